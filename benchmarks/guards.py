"""Prediction sets, typicality, and the checks on the data. Name parts to run only those."""

import itertools
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from common import (
    interleaved,
    run_parts,
    seconds,
    show,
    verdict,
)
from data_sets import (
    COLLECTIONS,
    LAYERED,
    RAW,
    RAW_COLLECTIONS,
    SMALL,
    TABLES,
    TALL,
    WIDE,
    Suite,
    options_for,
    outer_folds,
    read_frame,
    read_matrix,
)
from sklearn.model_selection import KFold

from vdastat import VDAWarning, vda, vda_matrix
from vdastat.checks.training import check_training_data


def is_noticed(fit, x):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.predict(x)
    return any("unlike the training" in str(warning.message) for warning in caught)


def drift():
    rows = {}
    for name in [*WIDE, *TALL, *SMALL]:
        (x, codes), trials = read_matrix(name), []
        for train, test in outer_folds(name)[:3]:
            for size in (None, 8):
                fit, new = vda_matrix(x[train], codes[train], n_terms=size), x[test]
                is_absent = np.isin(np.arange(x.shape[1]), [int(t[1:]) for t in fit.selected[::3]])
                batches = {
                    "test set": [new],
                    "one class": [new[codes[test] == c] for c in np.unique(codes[test])],
                    "one row": new[:60, None],
                    "times 10": [10 * new],
                    "over 100": [new / 100],
                    "plus 8 SD": [new + 8 * x.std(axis=0)],
                    "a third zero": [new * ~is_absent],
                }
                trials.append(
                    {k: np.mean([is_noticed(fit, b) for b in v]) for k, v in batches.items()}
                )
        rows[name] = 100 * pd.DataFrame(trials).mean()
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    show("Batches that raise the warning, %", table, 1)
    verdict("Ordinary batches, highest mean", table.loc["mean"].iloc[:3].max(), 1)


def said_by(work):
    """What it gives, and the warnings on the way."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = work()
    return result, [str(warning.message) for warning in caught if warning.category is VDAWarning]


def findings():
    """Public data is not spotless, so each finding is printed, to be judged."""
    n_fits = n_batches = 0
    for name in WIDE + TALL + SMALL + TABLES + RAW + COLLECTIONS + RAW_COLLECTIONS + LAYERED:
        data = read_frame(name, with_subjects=True)
        options, said = options_for(name, data) | {"n_terms": 3 if data.shape[1] < 12 else 8}, []
        folds = KFold(3, shuffle=True, random_state=0).split(data)
        for train, test in folds:
            fit, _ = said_by(partial(vda, "label ~ .", data.iloc[train], **options))
            said += [f"fit: {finding}" for finding in fit._model.setup.findings]
            for batch in (test, test[:10], test[:1]):
                said += [f"batch: {m}" for m in said_by(partial(fit.predict, data.iloc[batch]))[1]]
            n_fits, n_batches = n_fits + 1, n_batches + 3
        for start, same in itertools.groupby(sorted(said), key=lambda text: text[:24]):
            print(
                f"- {name}, {len(same := list(same))} of {3 if start[0] == 'f' else 9}: {same[0]}"
            )
    print(f"\nThese are all the findings, in {n_fits} fits and {n_batches} batches.")


def time_of_checks():
    rows = {}
    for name in WIDE + RAW + TALL:
        data = read_frame(name, with_subjects=True)
        fit = partial(vda, "label ~ .", data, n_terms=10, n_jobs=1, **options_for(name, data))
        with mock.patch("vdastat.options.check_training_data", wraps=check_training_data) as spy:
            fit()
        checks = partial(check_training_data, *spy.call_args.args)
        times = interleaved({"checks": partial(seconds, checks), "fit": partial(seconds, fit)}, 3)
        rows[name] = 100 * times["checks"] / (times["fit"] - times["checks"])
    show("What the checks add to a panel's time, %", table := pd.Series(rows, name="checks"), 1)
    verdict("Most", table.max(), 15)


def sets():
    """The default model on the outer folds."""
    rows = {}
    for name in [*WIDE, *TALL]:
        (x, codes), trials = read_matrix(name), []
        for train, test in outer_folds(name):
            fit, own = vda_matrix(x[train], codes[train]), (np.arange(len(test)), codes[test])
            overall, by_class = (
                fit.predict_set(x[test], by_class=b).to_numpy() for b in (False, True)
            )
            smallest = codes[test] == np.bincount(codes).argmin()
            trials.append(
                {
                    "coverage, %": 100 * overall[own].mean(),
                    "size": overall.sum(axis=1).mean(),
                    "smallest class, %": 100 * overall[own][smallest].mean(),
                    "by class: smallest class, %": 100 * by_class[own][smallest].mean(),
                    "by class: size": by_class.sum(axis=1).mean(),
                    "typicality below 0.05, %": 100 * (fit.typicality(x[test]) < 0.05).mean(),
                }
            )
        rows[name] = pd.DataFrame(trials).mean()
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    show("Sets at level 0.9, and typicality of known classes", table)
    verdict(
        "Points of coverage from 90", abs(table.loc["mean", "coverage, %"] - 90), 3, of=WIDE + TALL
    )


def unknown():
    """Each class is left out in turn, and told from held-out rows of the others."""
    from sklearn.metrics import roc_auc_score

    rows = {}
    for name in (suite := Suite.of("srbct lymphoma zeisel", "khan")):
        (x, codes), areas = read_matrix(name), []
        for c, (train, test) in itertools.product(np.unique(codes), outer_folds(name)[:3]):
            known, new = train[codes[train] != c], np.union1d(test, np.flatnonzero(codes == c))
            typicality = vda_matrix(x[known], codes[known]).typicality(x[new])
            areas.append((c, roc_auc_score(codes[new] != c, typicality)))
        by_class = pd.DataFrame(areas).groupby(0)[1].mean()
        rows[name] = {"mean AUC": by_class.mean(), "worst class": by_class.min()}
    table = pd.DataFrame(rows).T
    show("Typicality of a class that was left out", table, 3)
    verdict(
        "Mean AUC on srbct and lymphoma, lower", table["mean AUC"][:2].min(), 0.9, True, of=suite
    )


if __name__ == "__main__":
    run_parts(__doc__, sets, unknown, drift, findings, time_of_checks)
