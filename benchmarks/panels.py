"""Panels beside their peers, on the same outer folds."""

import itertools

import numpy as np
import pandas as pd
from common import (
    run_parts,
    show,
    strict_about_convergence,
    verdict,
)
from data_sets import (
    TALL,
    WIDE,
    Suite,
    outer_folds,
    read_matrix,
)
from joblib import Parallel, delayed
from peers.classifiers import error_of, lasso_panel, t_test_panel

from vdastat import Penalty, cross_validate, datasets, vda, vda_matrix


def errors_of(name, size):
    strict_about_convergence()
    (x, codes), folds = read_matrix(name), outer_folds(name)
    nested = cross_validate(x, codes, n_terms=size, cv=folds, n_jobs=1)
    errors = {"vdastat": nested.folds["error"].mean()}
    for label, peer in {"glmnet": lasso_panel, "t-tests": t_test_panel}.items():
        by_fold = (error_of(peer(x[a], codes[a], x[b], size), codes[b]) for a, b in folds)
        errors[label] = pd.Series(by_fold).mean()
    smallest = nested.per_class.loc[np.bincount(codes).argmin()]
    return errors | {"our smallest class": 1 - smallest["recall"]}


def compare(suite, sizes):
    """Our mean error over the better peer's, at each size."""
    tasks = list(itertools.product(suite, sizes))
    rows = Parallel(2)(delayed(errors_of)(*task) for task in tasks)
    show("Error, %", table := 100 * pd.DataFrame(rows, pd.MultiIndex.from_tuples(tasks)), 1)
    show("Mean error, %, by the number of terms", mean := table.groupby(level=1).mean(), 1)
    return mean["vdastat"] / mean[["glmnet", "t-tests"]].min(axis=1)


def wide():
    ratios = compare(WIDE, (5, 10, 20))
    verdict("Error over the better peer's, highest", ratios.max(), 1, of=WIDE)
    verdict("Error over the better peer's, mean", ratios.mean(), 0.95, of=WIDE)


def tall():
    ratios = compare(TALL, (10, 20, 50))
    verdict("Error over the better peer's, highest", ratios.max(), 0.85, of=TALL)
    verdict("Error over the better peer's, mean", ratios.mean(), 0.75, of=TALL)


def unseen():
    """These sets had no part in the making of the search."""
    compare(Suite.of("nakayama satellite sonar vehicle", "lymphography"), (5, 10))


def khan():
    test = datasets.load("khan_test")
    predicted = vda("tumor ~ .", datasets.load("khan"), n_terms=10).predict(test)
    verdict("Khan's test tumours wrong", (predicted != test["tumor"]).sum(), 1)
    verdict("Classes predicted", predicted.nunique(), 4, True)


def enumeration():
    """Three of ten correlated columns, judged by the objective of one ridge VDA fit."""
    ranks, subsets = [], list(itertools.combinations(range(10), 3))
    options = {"penalty": Penalty(ridge=0.5), "cv": False, "n_jobs": 1}
    for seed in range(50):
        generator, codes = np.random.default_rng(seed), np.arange(120) % 3
        x = generator.standard_normal((120, 10)) + 0.7 * generator.standard_normal((120, 1))
        x += generator.normal(0, 0.6, (3, 10))[codes]
        objectives = np.array([vda_matrix(x[:, s], codes, **options).objective for s in subsets])
        found = tuple(int(name[1:]) for name in vda_matrix(x, codes, n_terms=3).selected)
        own = objectives[subsets.index(found)]
        ranks.append({"rank": 1 + (objectives < own).sum(), "excess": own / objectives.min() - 1})
    table = pd.DataFrame(ranks)
    print(f"\n- The best of 120 subsets in {(table['rank'] == 1).mean():.0%} of 50 problems")
    print(f"- Among the best five in {(table['rank'] <= 5).mean():.0%}")
    print(f"- Objective above the best by {table['excess'].mean():.1%} on average")


if __name__ == "__main__":
    run_parts(__doc__, wide, tall, unseen, khan, enumeration)
