"""How often `compare` finds a difference at the 5% level, when there is none and when there is.

Under "alike", two models get separate columns that are equally good. Under "baseline", pure noise
is set against `y ~ 1`, whose Brier score is truly better, so only a win for noise is an alarm.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import show, verdict
from joblib import Parallel, delayed

from vdastat import Penalty, compare, cross_validate, vda_matrix

SHAPES = {"wide": (60, 500), "narrow": (150, 5)}
# The shift in each of five columns, in SDs, for the first model and the second.
SIGNALS = {
    "baseline": (None, 0.0),
    "alike, none": (0.0, 0.0),
    "alike, weak": (0.6, 0.6),
    "alike, strong": (1.2, 1.2),
    "power, none to weak": (0.0, 0.6),
    "power, none to strong": (0.0, 1.2),
}
MODEL = {"penalty": Penalty(ridge=0.1), "n_terms": 5, "decision": "linear", "n_jobs": 1}


def draw(n, p, shift, generator):
    x = generator.standard_normal((n, p))
    x[:, :5] += shift * (np.arange(n) % 2)[:, None]
    return x


def nested_alarms(shape, signal, seed):
    warnings.simplefilter("ignore")
    (n, p), generator = SHAPES[shape], np.random.default_rng(seed)
    codes = np.arange(n) % 2
    first, second = (
        cross_validate("y ~ 1", {"y": codes}, inner_cv=False, n_jobs=1)
        if shift is None
        else cross_validate(draw(n, p, shift, generator), codes, inner_cv=False, **MODEL)
        for shift in SIGNALS[signal]
    )
    table = compare(first=first, second=second).table.loc["second"]
    is_counted = (table["difference"] < 0) | (table.index != "brier") | (signal != "baseline")
    return (table["p_value"] < 0.05) & is_counted


def alarms_on_test_rows(n, ratio, seed):
    """One model on two sets of columns, the second `ratio` times as telling."""
    warnings.simplefilter("ignore")
    generator, codes = np.random.default_rng(seed), np.arange(n) % 2
    fit = vda_matrix(draw(n, 5, 0.6, generator), codes, **MODEL)
    first, second = (fit.assess(draw(n, 5, 0.6 * r, generator), codes) for r in (1, ratio))
    return compare(first=first, second=second).table.loc["second", "p_value"] < 0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    asked = parser.parse_args()
    works = {f"{s}: {g}": (nested_alarms, s, g) for s in SHAPES for g in SIGNALS}
    works |= {f"{n} test rows: alike": (alarms_on_test_rows, n, 1) for n in (24, 100)}
    works |= {"100 test rows: power": (alarms_on_test_rows, 100, 2)}
    rates = {
        name: 100
        * pd.DataFrame(
            Parallel(asked.jobs)(delayed(work)(*setting, seed) for seed in range(asked.replicates))
        ).mean()
        for name, (work, *setting) in works.items()
    }
    table = pd.DataFrame(rates).T
    show("P below 0.05, %", table, 1)
    verdict("False alarms, highest", table[~table.index.str.contains("power")].max(axis=None), 7)
