"""How often `compare` and `infer` find something at the 5% level, rightly and wrongly.

Under "alike", two models get separate columns that are equally good. Under "baseline", pure noise
is set against `y ~ 1`, whose Brier score is truly better, so only a win for noise is an alarm.
"""

import warnings

import numpy as np
import pandas as pd
from common import run_parts, show, verdict
from joblib import Parallel, delayed
from unequal_studies import COLLECTIONS

from vdastat import Penalty, VDAError, compare, cross_validate, vda, vda_matrix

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
UNTUNED, TUNED = MODEL | {"inner_cv": False}, {"n_terms": 5, "inner_cv": 3, "n_jobs": 1}


def draw(n, p, shift, generator):
    x = generator.standard_normal((n, p))
    x[:, :5] += (shift * (np.arange(n) % 2))[:, None]
    return x


def nested_alarms(shape, signal, options, seed):
    warnings.simplefilter("ignore")
    (n, p), generator = SHAPES[shape], np.random.default_rng(seed)
    codes = np.arange(n) % 2
    first, second = (
        cross_validate("y ~ 1", {"y": codes}, inner_cv=False, n_jobs=1)
        if shift is None
        else cross_validate(draw(n, p, shift, generator), codes, **options)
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


def alarms_across_studies(collection, seed):
    """Two models that are equally good, each on its own copy of the same labs' genes."""
    warnings.simplefilter("ignore")
    first = collection.draw(seed)
    second = first.copy()
    for lab, rows in first.groupby("study"):  # The same classes and ages, with other lab effects.
        twin = collection.rows((seed, 7, lab), 3000)
        twin = pd.concat([twin[twin["y"] == c][: (rows["y"] == c).sum()] for c in (1, 0)])
        second.loc[rows.index] = twin.assign(study=lab).set_axis(rows.index)
    results = [
        cross_validate("y ~ .", d, inner_cv=False, **collection.options) for d in (first, second)
    ]
    return compare(first=results[0], second=results[1]).table.loc["second", "p_value"] < 0.05


def alarms_of_infer(collection, seed):
    """Whether any gene without an effect is found, in new rows from the same labs."""
    warnings.simplefilter("ignore")
    fit = vda("y ~ .", collection.draw(seed), **collection.options | {"cv": False})
    try:
        table = fit.infer(collection.draw(seed, seed=1)).table
    except VDAError:  # Separated classes are refused, which raises no alarm.
        return pd.Series({"infer": False})
    real = [f"g{j}" for j in range(5 if collection.effect else 0)] + ["age"] * bool(
        collection.effect
    )
    return pd.Series({"infer": (table["p_adjusted"].drop(real, errors="ignore") < 0.05).any()})


def alarms_in_unequal_groups(sizes, seed):
    """Two markers that are equally good, though each is better in some groups."""
    warnings.simplefilter("ignore")
    generator, groups = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    codes = np.arange(len(groups)) % 2
    fit = vda_matrix(draw(len(codes), 5, 0.5, generator), codes, **MODEL)
    first, second = (
        fit.assess(
            draw(len(codes), 5, generator.normal(0.5, 0.25, len(sizes))[groups], generator),
            codes,
            groups=groups,
        )
        for _ in range(2)
    )
    return compare(first=first, second=second).table.loc["second", "p_value"] < 0.05


def report(works, replicates):
    rates = {
        name: 100
        * pd.DataFrame(
            Parallel(2)(delayed(work)(*setting, seed) for seed in range(replicates))
        ).mean()
        for name, (work, *setting) in works.items()
    }
    table = pd.DataFrame(rates).T
    show("P below 0.05, %", table, 1)
    verdict("False alarms, highest", table[~table.index.str.contains("power")].max(axis=None), 7)


def one_study(replicates=200):
    works = {f"{s}: {g}": (nested_alarms, s, g, UNTUNED) for s in SHAPES for g in SIGNALS}
    for signal in ("alike, none", "alike, strong"):
        works[f"wide, tuned: {signal}"] = nested_alarms, "wide", signal, TUNED
    works |= {f"{n} test rows: alike": (alarms_on_test_rows, n, 1) for n in (24, 100)}
    report(works | {"100 test rows: power": (alarms_on_test_rows, 100, 2)}, replicates)


def studies(replicates=200):
    report({str(each): (alarms_across_studies, each) for each in COLLECTIONS}, replicates)


def groups(replicates=1000):
    sizes = [[200, 20, 20, 20, 20], [100, 30], [120, 60, 30], [160, 80, 40, 40, 20, 20, 20, 20]]
    report({str(each): (alarms_in_unequal_groups, each) for each in sizes}, replicates)


def terms(replicates=500):
    report({str(each): (alarms_of_infer, each) for each in COLLECTIONS}, replicates)


if __name__ == "__main__":
    run_parts(__doc__, one_study, studies, groups, terms)
