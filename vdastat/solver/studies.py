"""What differs between studies, beyond their mix of classes. docs/studies.md derives it.

In each column, a cell of one class in one study has the mean

    class mean + the study's offset + an interaction.

The offsets are taken out of the training rows. They and the interactions then count as noise, since
the next study will have its own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.offset_matrix import dense, with_offsets
from vdastat.pieces import pieces
from vdastat.solver.problem import Problem

_PRIOR_FREEDOM = 1  # the other columns say as much of a column's variance as one more study
_LOUDEST = 0.9  # the quantile at which columns are capped, in finding what is usual


@dataclass(frozen=True)
class StudyEffects:
    studies: Ints  # those with training rows
    offsets: Floats  # (studies, p) averaging 0
    means: Floats  # (classes, p) of the classes that are present
    within: Floats  # (p,) variance within cells
    noise: Floats  # (p,) variance of a new study's offset and interactions

    @classmethod
    def of(cls, problem: Problem, rows: Ints) -> "StudyEffects":
        assert problem.study is not None
        studies, study = np.unique(problem.study[rows], return_inverse=True)
        classes, code = np.unique(problem.codes[rows], return_inverse=True)
        cells, cell = np.unique(study * len(classes) + code, return_inverse=True)
        weights = problem.weights.describing[rows]
        totals = np.bincount(cell, weights)
        sizes = totals**2 / np.bincount(cell, weights**2)  # effective cases
        means, within = cell_moments(problem.x, rows, cell, weights)
        within *= len(rows) / max(len(rows) - len(cells), 1)

        # Least squares on class and study, with each cell weighted by its size.
        of_study, of_class = np.divmod(cells, len(classes))
        indicators = np.hstack([np.eye(len(classes))[of_class], np.eye(len(studies))[of_study]])
        solver = np.linalg.pinv(indicators * np.sqrt(sizes)[:, None]) * np.sqrt(sizes)
        centring = np.eye(len(studies)) - 1 / len(studies)
        to_offsets = centring @ solver[len(classes) :]
        to_residuals = np.eye(len(cells)) - indicators @ solver
        offsets = to_offsets @ means
        class_means = (solver[: len(classes)] + solver[len(classes) :].mean(axis=0)) @ means
        novelty = 1 + 1 / len(studies)  # a new study also differs from the estimated average
        between = novelty * _excess(to_offsets, means, sizes, within)
        root_shares = np.sqrt(sizes / sizes.mean())[:, None]
        interaction = novelty * _excess(root_shares * to_residuals, means, sizes, within)
        return cls(studies, offsets, class_means, within, between + interaction)


def _excess(contrasts: Floats, means: Floats, sizes: Floats, within: Floats) -> Floats:
    """The variance among `contrasts @ means`, less what sampling the cells explains.

    A few studies tell little of one column, so each is pulled toward the usual share of `within`.
    """
    freedom = np.linalg.matrix_rank(contrasts, tol=1e-8)
    if not freedom or not within.any():
        return np.zeros(len(within))
    by_chance = (contrasts**2 / sizes).sum() * within
    own = (((contrasts @ means) ** 2).sum(axis=0) - by_chance) / freedom
    ratios = own[within > 0] / within[within > 0]
    usual = max(np.minimum(ratios, np.quantile(ratios, _LOUDEST)).mean(), 0.0) * within
    return np.maximum(freedom * own + _PRIOR_FREEDOM * usual, 0.0) / (freedom + _PRIOR_FREEDOM)


def cell_moments(x: Any, rows: Ints, cell: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Each cell's means (cells, p) and the variances within cells (p,), of measured values."""
    totals, sums = np.zeros((2, cell.max() + 1, x.shape[1]))
    squares, origin = np.zeros(x.shape[1]), np.nan_to_num(dense(x[rows[:1]]))
    for part in pieces(len(rows), x.shape[1]):
        values = dense(x[rows[part]])  # a copy
        values -= origin
        is_missing = np.isnan(values)
        values[is_missing] = 0.0
        membership = (cell[part] == np.arange(len(sums))[:, None]) * weights[part]
        totals += membership @ ~is_missing if is_missing.any() else membership.sum(axis=1)[:, None]
        sums += membership @ values
        squares += weights[part] @ np.square(values, out=values)
    overall = np.maximum(totals.sum(axis=0), 1e-300)
    means = np.where(totals > 0, sums / np.maximum(totals, 1e-300), sums.sum(axis=0) / overall)
    within = (squares - (sums * means).sum(axis=0)) / overall
    return means + origin, np.where(within > 1e-12 * squares / overall, within, 0.0)


def in_one_study(problem: Problem, rows: Ints) -> Problem:
    """The problem with the studies of `rows` moved to their average. Other studies stay put."""
    assert problem.study is not None
    effects = StudyEffects.of(problem, rows)
    membership, is_moved = problem.study[:, None] == effects.studies, problem.is_measurement
    x = with_offsets(problem.x, membership.astype(float), -effects.offsets * is_moved)
    return replace(problem, x=x, noise=effects.noise * is_moved)
