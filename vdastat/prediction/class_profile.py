"""What each class looks like on the selected columns, and how unlike them all a row is."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from vdastat.array_types import Floats, Ints
from vdastat.matrices import dense, filled
from vdastat.solver.problem import Scaling

_CASES_FOR_VARIANCE = 10  # a class's own variance counts half once it has this many cases


def _sums(block: Any, membership: Floats, center: Floats) -> Floats:
    """By class, over the measured values: their weight, the sums of `block - center` and of its
    square, and the weights of those above zero and at zero. (5, k, columns)."""
    totals = membership.sum(axis=1, keepdims=True)
    if scipy.sparse.issparse(block):
        whole = filled(block.astype(float).tocsr(), center)
        sums, squares = membership @ whole, membership @ whole.power(2)
        sums, squares = sums - totals * center, squares - center * (2 * sums - totals * center)
    else:
        values = _centred(block, center)
        sums, squares = membership @ values, membership @ values**2
    measured = totals - membership @ (block != block)
    at_zero = totals - membership @ (block != 0)
    return np.array([measured, sums, squares, membership @ (block > 0), at_zero])


def _extremes(block: Any, center: Floats) -> tuple[Floats, Floats]:
    if not scipy.sparse.issparse(block) or not len(center):
        values = dense(block)
        return np.fmin.reduce(values), np.fmax.reduce(values)
    block = filled(block, center)
    return dense(block.min(axis=0)).ravel(), dense(block.max(axis=0)).ravel()


@dataclass(frozen=True)
class ClassProfile:
    """Moments by class of the measured values, in the columns that any candidate uses."""

    columns: Ints  # (u,) ascending
    cases: Floats  # (k,) the classes' shares of the weight, times the number of cases
    means: Floats  # (k, u) on the data's scale
    variances: Floats  # (k, u)
    above_zero: Floats  # (k, u) shares of the rows
    at_zero: Floats  # (k, u)
    reach: Floats  # (2, u) the lowest and highest value, in SDs from the mean, rounded outward
    measured: Floats  # (k, u) the share of the rows that are not missing

    @classmethod
    def of(
        cls, chunks: Iterable[tuple[Any, Floats]], columns: Ints, scaling: Scaling, n_cases: int
    ) -> Self:
        """From blocks (rows, u), each with its rows' weights by class (k, rows)."""
        center = scaling.center[columns]
        totals = by_column = np.zeros(())
        lowest, highest = center, center
        for block, membership in chunks:
            totals = totals + membership.sum(axis=1)
            by_column = by_column + _sums(block, membership, center)
            low, high = _extremes(block, center)
            lowest, highest = np.fmin(lowest, low), np.fmax(highest, high)
        measured = by_column[0] / np.maximum(totals, 1e-300)[:, None]
        shifts, squares, above_zero, at_zero = by_column[1:] / np.where(
            measured > 1e-9, by_column[0], np.inf
        )
        reach = (np.array([lowest, highest]) - center) / np.maximum(scaling.spread[columns], 1e-300)
        return cls(
            columns,
            cases=n_cases * totals / totals.sum(),
            means=center + shifts,
            variances=np.maximum(squares - shifts**2, 0.0),
            above_zero=above_zero,
            at_zero=at_zero.round(12).clip(0, 1),
            reach=np.array([np.floor(2 * reach[0]), np.ceil(2 * reach[1])]) / 2,
            measured=measured.round(9).clip(0, 1),
        )

    @property
    def shares(self) -> Floats:
        return self.cases / self.cases.sum()

    def on(self, columns: Ints) -> "ClassProfile":
        """The profile of some of its columns."""
        at = np.searchsorted(self.columns, columns)
        by_column = self.means, self.variances, self.above_zero, self.at_zero, self.reach
        own = (values[:, at] for values in (*by_column, self.measured))
        return ClassProfile(columns, self.cases, *own)

    def class_distance(self, block: Any, uses: Floats, scaling: Scaling) -> Floats:
        """How far rows are from their nearest class: (sets of columns, rows).

        `uses` (sets, u) is 1 at each set's columns. For class c this is the squared distance to
        its mean, in standard deviations, over the same for a typical member of c.
        """
        center, spread = scaling.center[self.columns], scaling.spread[self.columns]
        weights = (uses / np.maximum(spread, 1e-150) ** 2).T
        trust = (self.cases / (self.cases + _CASES_FOR_VARIANCE))[:, None]
        variances = trust * self.variances + (1 - trust) * (self.shares @ self.variances)
        typical = variances @ weights + 1e-9
        values, nearest = dense(block) - center, np.full((block.shape[0], len(uses)), np.inf)
        for c in np.flatnonzero(self.cases):
            distances = (values - (self.means[c] - center)) ** 2 @ weights
            nearest = np.minimum(nearest, distances / typical[c])
        return nearest.T


def _centred(block: Any, center: Floats) -> Floats:
    """A dense copy of `block` less `center`. A missing value is 0, so that it adds to no sum."""
    values = dense(block) - center
    values[np.isnan(values)] = 0.0
    return values
