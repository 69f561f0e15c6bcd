"""Prediction sets, typicality, and the warning about new data. Name parts to run only those."""

import itertools
import warnings

import numpy as np
import pandas as pd
from common import (
    run_parts,
    show,
    verdict,
)
from data_sets import (
    SMALL,
    TALL,
    WIDE,
    Suite,
    outer_folds,
    read_matrix,
)

from vdastat import vda_matrix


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
    run_parts(__doc__, sets, unknown, drift)
