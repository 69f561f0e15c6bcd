"""Stand-ins for a model's terms, and what each swap costs in held-out error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.matrices import blocks, dense
from vdastat.model_selection.folds import Splitter, stratified_splits
from vdastat.models.panel_search.forward import Separation, eligible
from vdastat.preprocessing.training_data import PreparedFitter
from vdastat.solver.signals import raise_if_stopped
from vdastat.subsampling import subsample

_MOST_ROWS = 5000  # these give an error to within a point
_CALLS = 500  # folds are repeated until there are about this many held-out calls


@dataclass(frozen=True)
class Swap:
    """One term of a panel replaced by another."""

    term: int
    substitute: int
    correlation: float  # the largest in size between their columns
    cost: float  # the rise in error
    cost_of_dropping: float  # the same, with no substitute


def best_swaps(
    training: PreparedFitter,
    panel: Ints,
    allowed: Mapping[int, Bools],
    top: int,
    splitter: Splitter,
) -> list[Swap]:
    """For each term in `allowed`, the `top` rivals that best complete the rest of `panel`."""
    empty = Separation.at_start(training)
    rivals, is_outside, moments = {}, eligible(empty, panel), empty.moments
    for term, is_allowed in allowed.items():
        is_open = is_outside & is_allowed
        is_lacking = is_outside | (np.arange(len(is_open)) == term)
        is_rival = is_open & (training.problem.hierarchy.sums_over_parents(is_lacking) == 0)
        merits = np.where(is_rival, empty.with_terms(panel[panel != term]).merits(), -1.0)
        rivals[term] = np.argsort(-merits, kind="stable")[: min(top, is_rival.sum())]
    whole = np.r_[panel, np.flatnonzero(training.term_factors == 0)]
    columns = moments.columns_of(np.unique(np.concatenate([whole, *rivals.values()])))
    judge, swaps = HeldOutDiscriminant(training, columns, splitter), list[Swap]()
    error = judge.error(moments.columns_of(whole))
    for term, others in rivals.items():
        rest, own = whole[whole != term], []
        dropping = judge.error(moments.columns_of(rest)) - error
        for other in others.tolist():
            between = _correlation(
                training, *(moments.columns_of(np.array([t])) for t in (term, other))
            )
            cost = judge.error(moments.columns_of(np.append(rest, other))) - error
            own.append(Swap(term, other, between, cost, dropping))
        swaps += sorted(own, key=lambda swap: swap.cost)
    return swaps


def _correlation(training: PreparedFitter, first: Ints, second: Ints) -> float:
    """The largest in size, over the rows where all of these columns were measured."""
    values = dense(training.measured[:, np.r_[first, second]][training.rows])
    weights = training.problem.weights.describing[training.rows] * ~np.isnan(values).any(axis=1)
    if np.count_nonzero(weights) < 3:
        return np.nan
    covariance = np.cov(np.nan_to_num(values).T.copy(), aweights=weights)
    spreads = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    between = (covariance / np.outer(spreads, spreads))[: len(first), len(first) :].ravel()
    return float(between[np.abs(between).argmax()])


class HeldOutDiscriminant:
    """Cross-validates linear discriminant analysis on any of `columns`, which is quick to redo."""

    def __init__(self, training: PreparedFitter, columns: Ints, splitter: Splitter) -> None:
        problem, self._columns, self._signals = training.problem, columns, training.signals
        rows, counts = subsample(training.rows, problem.codes, _MOST_ROWS)
        parts = blocks(problem.x, rows, columns, len(columns))
        center, spread = training.scaling.center[columns], training.scaling.spread[columns]
        x = np.vstack([dense(block) - center for _, block in parts]) / spread
        codes, weights = problem.codes[rows], problem.weights.scoring[rows] * counts
        self._folds, repeats = [], -(-_CALLS // len(rows))
        for split in stratified_splits("cv", "auto", repeats, rows, problem.codes, splitter):
            train, test = np.searchsorted(rows, split.train), np.searchsorted(rows, split.test)
            moments = _class_moments(x[train], codes[train], weights[train])
            self._folds.append((moments, len(train), x[test], codes[test], weights[test]))

    def error(self, columns: Ints) -> float:
        raise_if_stopped(self._signals)
        own, wrong, total = np.searchsorted(self._columns, columns), 0.0, 0.0
        for (classes, shares, means, within), n, x, codes, weights in self._folds:
            # Correlations count for less as the columns approach the cases in number.
            covariance = within[np.ix_(own, own)] * n / (n + 2 * len(own))
            np.fill_diagonal(covariance, within.diagonal()[own] + 1e-6)
            slopes = np.linalg.solve(covariance, means[:, own].T)
            scores = x[:, own] @ slopes + np.log(shares) - (means[:, own] * slopes.T).sum(1) / 2
            wrong += weights @ (classes[scores.argmax(axis=1)] != codes)
            total += weights.sum()
        return wrong / total


def _class_moments(x: Floats, codes: Ints, weights: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    """The classes that are present, their shares and means, and the covariance within them."""
    classes, codes = np.unique(codes, return_inverse=True)
    membership = (codes == np.arange(len(classes))[:, None]) * weights / weights.sum()
    shares = membership.sum(axis=1)
    means = membership @ x / shares[:, None]
    residuals = x - means[codes]
    return classes, shares, means, (residuals.T * weights) @ residuals / weights.sum()
