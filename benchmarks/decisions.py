"""Whether `with_rule` meets its target on new rows, and what coarser calls give."""

import warnings

import numpy as np
import pandas as pd
from common import (
    SIZES,
    lowest_coverage,
    run_parts,
    show,
    verdict,
)
from data_sets import (
    Suite,
    outer_folds,
    read_frame,
    read_subtypes,
)
from joblib import Parallel, delayed
from studies import RECIPE
from study_trials import trials_of

from vdastat import vda, vda_matrix
from vdastat.prediction.cut_offs import held_out_calls
from vdastat.report.rule_facts import achieved

SHAPES = {"narrow": (200, 8), "small": (40, 8), "wide": (60, 500)}
SHIFTS = {"weak": 0.6, "strong": 1.2}  # of five columns, in SDs


def draw(n, p, shift, seed):
    x, codes = np.random.default_rng(seed).standard_normal((n, p)), np.arange(n) % 2
    x[:, :5] += shift * codes[:, None]
    return x, codes


def one_setting(shape, shift, options, replicates):
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(replicates):
        x, codes = draw(2000, shape[1], shift, [seed, 1])
        fit = vda_matrix(*draw(*shape, shift, seed), n_jobs=1, **options).with_rule(sensitivity=0.9)
        is_right, row = fit.predict(x).to_numpy() == codes, {}
        for name, c in {"sensitivity": 1, "specificity": 0}.items():
            row[name] = is_right[codes == c].mean()
            (stated,) = achieved(fit._model, held_out_calls(fit._model), c)
            row[f"{name} covered"] = stated.low <= row[name] <= stated.high
        rows.append(row)
    return 100 * pd.DataFrame(rows).mean()


def simulated(replicates=200):
    models = {"panel": {"n_terms": 5}, "default": {}}
    settings = {
        f"{shape}, {signal}, {model}": (SHAPES[shape], shift, options)
        for shape in SHAPES
        for signal, shift in SHIFTS.items()
        for model, options in models.items()
    }
    rows = Parallel(2)(delayed(one_setting)(*each, replicates) for each in settings.values())
    show("Asked for a sensitivity of 90%", table := pd.DataFrame(rows, list(settings)), 1)
    verdict("Sensitivity, lowest", table["sensitivity"].min(), 88, True)
    verdict("Sensitivity, highest", table["sensitivity"].max(), 96)
    lowest_coverage("The summary's intervals, lowest", table.filter(like="covered"), 92, replicates)


def other_labs():
    suite, rows = Suite.of("breast_er", "simulated_two_classes", "cohorts/"), {}
    for trial in trials_of(*suite):
        for size, options in SIZES.items():
            fit = vda("label ~ .", trial.train, **RECIPE, **options)
            found = fit.adapt(trial.new).with_rule(sensitivity=0.9).assess(trial.new)
            rows[size, trial.study] = found.sensitivity, found.specificity
    table = 100 * pd.DataFrame(rows, ["sensitivity", "specificity"]).T
    show(f"{trial.collection}, asked for 90%", table, 1)
    for size, mean in table.groupby(level=0).mean().iterrows():
        verdict(f"{size}: sensitivity", mean["sensitivity"], 88, True, of=suite)
        verdict(f"{size}: specificity", mean["specificity"], 70, True, of=suite)


def subtypes():
    """A subtype's parent is the type that most of its training cells have."""
    if (fine := read_subtypes()) is None:
        return
    cells, (train, test) = read_frame("zeisel"), outer_folds("zeisel")[0]
    types = cells.pop("label")
    parents = types[train].groupby(fine[train]).agg(lambda own: f"type {own.mode()[0]}")
    fit = vda_matrix(cells.iloc[train], fine[train], n_terms=100)
    calls = fit.with_rule(min_probability=0.7, parents=parents).predict(cells.iloc[test])
    is_type, truth = calls.isin(parents), fine[test]
    is_wrong = calls != truth.where(~is_type, truth.map(parents))
    kinds = np.where(calls.isna(), "no call", np.where(is_type, "type", "subtype"))
    table = (
        is_wrong.where(calls.notna()).astype(float).groupby(kinds).agg(share="size", wrong="mean")
    )
    show("zeisel's subtypes at 0.7, with 100 genes, %", 100 * table / [len(test), 1], 1)


if __name__ == "__main__":
    run_parts(__doc__, simulated, other_labs, subtypes)
