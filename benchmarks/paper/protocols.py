"""One replicate of one setting, tuned as the paper does it and as the default does it."""

import functools

import numpy as np
from common import strict_about_convergence
from data_sets import CANCERS, read_frame

from vdastat import PenaltyPath, cross_validate, datasets, vda, vda_matrix
from vdastat.matrices import blocks

# A table's settings, and the paper's number of replicates. Table 4 has one partition in the paper.
SETTINGS = {
    1: ({f"k={k}, d={d}": {"example": 1, "k": k, "d": d} for k in (4, 8) for d in (1, 2, 3)}, 100),
    2: ({f"p={p}": {"example": 2, "p": p} for p in (10, 20, 40, 80, 160)}, 100),
    3: ({f"example {example}": {"example": example} for example in (3, 4, 5, 6)}, 50),
    4: (["wine", "glass", "zoo", "lymphography"], 10),
    5: (CANCERS.names, 50),
}
TEST_ROWS = {1: 20_000, 2: 30_000, 3: 1000}


def grids(min_ratio):
    """The paper does not give its grids. These were fixed before any result was seen."""
    path = functools.partial(PenaltyPath, n=70, min_ratio=min_ratio)
    mixed = [path(share, 1 - share) for share in (0.1, 0.3, 0.5, 0.7)]
    return {"LE": mixed, "L": path(lasso=1), "E": path(euclidean=1)}


def replicate(table, setting, seed):
    """`[table, setting, seed, [method, error, variables], ...]`."""
    strict_about_convergence()
    scores = _simulated(table, setting, seed) if table <= 3 else _real(table, setting, seed)
    return [table, setting, seed, *([name, float(e), float(n)] for name, (e, n) in scores.items())]


def _simulated(table, setting, seed):
    draw = functools.partial(datasets.simulate, **SETTINGS[table][0][setting])
    train, test = draw(random_state=2 * seed), draw(n=TEST_ROWS[table], random_state=2 * seed + 1)
    y, x, truth, new = train.pop("y"), train.to_numpy(), test.pop("y"), test.to_numpy()
    fit, scores = functools.partial(vda_matrix, x, y, n_jobs=1), {}
    for method, penalty in grids(0.02).items():
        scores[method] = best_on_test(fit(penalty, cv=False, decision="vertex"), new, truth)
    if setting.startswith("k=8"):
        scores["calibrated"] = best_on_test(fit(cv=False, decision="calibrated"), new, truth)
    cross_validated = {"default": "auto"}
    if table == 3:  # These examples include correlated columns, where the ridge's share matters.
        cross_validated["tuned ridge"] = "euclidean+ridge"
    for method, penalty in cross_validated.items():
        chosen = fit(penalty, random_state=seed)
        scores[method] = np.mean(chosen.predict(new) != truth), len(chosen.selected)
    return scores


def best_on_test(fit, x, labels):
    """The least test error along the path, and the variables there.

    Tuning on test data is no part of the public interface, so this reaches inside.
    """
    tuned, codes = fit._model.tuned, np.searchsorted(fit.classes, labels)
    (rule,), wrong = tuned.rules.values(), 0
    predictor = tuned.candidates.predictor()
    for rows, block in blocks(x, np.arange(len(x)), predictor.columns, predictor.width):
        values = predictor.coordinates(block)
        scores = rule.scores(
            values.reshape(len(rows), len(tuned.candidates), -1).transpose(1, 0, 2)
        )
        tied = (scores == 0).sum(axis=1)  # a tie at the top is a guess
        wrong += (1 - (scores[:, codes[rows], np.arange(len(rows))] == 0) / tied).sum(axis=1)
    return wrong.min() / len(x), fit.path["n_selected"][wrong.argmin()]


@functools.cache
def _data(table, name):
    data = datasets.load(name) if table == 4 else read_frame(name)
    return data.rename(columns={data.columns[0]: "label"}) if table == 4 else data


def _real(table, name, seed):
    data, scores = _data(table, name), {}
    options = {"cv": 10 if table == 4 else 3, "random_state": seed, "n_jobs": 1}
    penalties = {"R": "ridge", **grids(0.001)} if table == 4 else grids(0.02)
    for method, penalty in penalties.items():
        fit = vda("label ~ .", data, penalty, metric="error", decision="vertex", **options)
        scores[method] = fit.path["cv_error"].min(), len(fit.selected)
    nested = cross_validate("label ~ .", data, **options)
    scores["default"] = nested.error, nested.folds["n_selected"].median()
    return scores
