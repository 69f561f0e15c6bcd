"""What a panel's search learns once from its rows. docs/panel-search.md derives the constants."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.solver.fitter import Fitter
from vdastat.solver.signals import raise_if_stopped
from vdastat.weights import effective_cases

# Sample correlations count half when there are this many cases for each unit of log(columns).
_CASES_FOR_HALF_TRUST = 8
# The less the correlations are trusted, the larger the ridge on each variance.
_LEAST_RIDGE, _RIDGE_PER_SHRINKAGE = 0.02, 0.6
_BHATTACHARYYA = 8  # Two Gaussians at a Mahalanobis distance d overlap by exp(-d^2 / 8).
# Genes shift together between studies, so a panel cannot average that noise away as it does the
# noise within a study. It therefore counts this many times.
_SHARED_NOISE = 3
# For ratios, a row's unknown level is given this many typical SDs, to outweigh any gene's noise.
_LOADING = 2
# A column is another's copy if they correlate this highly, unless what is left of it has an F
# statistic above the second number.
_NEARLY_SAME, _CLEAR_SIGNAL = 0.99, 10


@dataclass(frozen=True)
class Shrinkage:
    """With few cases for many columns, correlations are shrunk and variances get a ridge."""

    trust: float  # multiplies the covariances between columns

    @classmethod
    def of(cls, n_cases: int, n_columns: int) -> "Shrinkage":
        return cls(n_cases / (n_cases + _CASES_FOR_HALF_TRUST * np.log(max(n_columns, 1))))

    @property
    def ridge(self) -> float:
        return _LEAST_RIDGE + _RIDGE_PER_SHRINKAGE * (1 - self.trust)

    @property
    def scale(self) -> float:
        """Of a squared distance, in the overlap. The ridge shortens distances, so this falls."""
        return _BHATTACHARYYA * max(self.trust, 0.5)

    def applied(self, covariances: Floats, variances: Floats) -> Floats:
        """To square blocks (..., width, width) with these `variances`."""
        shrunk, diagonal = self.trust * covariances, np.arange(variances.shape[-1])
        shrunk[..., diagonal, diagonal] = variances + self.ridge
        return shrunk


@dataclass(frozen=True)
class WideTerms:
    """The terms that have some one number of columns, above 1."""

    terms: Ints
    columns: Ints  # (terms, width)
    covariances: Floats  # (terms, width, width) within classes
    # Under pure noise, a term's squared distance is about `unit` times a chi-square.
    freedom: Floats  # (terms,)
    unit: Floats  # (terms,)


class ClassMoments:
    """The classes' means and the columns' covariances, with every column's variance taken as 1."""

    def __init__(self, training: Fitter) -> None:
        self.training, variance = training, training.matrix.variance[:-1]
        self.unit = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
        self.unit *= training.is_usable
        self.shrinkage = Shrinkage.of(training.n_cases, int(np.count_nonzero(self.unit)))
        self.n_effective = effective_cases(training.weights)  # copies of a row share its luck
        self.classes = np.unique(training.codes)
        membership = (training.codes == self.classes[:, None]) * training.weights
        self.shares = membership.sum(axis=1)
        sums = training.matrix.correlate(membership)[:-1].T * self.unit
        self.means, self.n_contrasts = self._usable(sums / self.shares[:, None])
        self.within = np.maximum((self.unit > 0) - self.shares @ self.means**2, 0.0)
        self.noise = _SHARED_NOISE * training.noise  # which no other column explains
        self.loading = self._loading()
        self.pairs = np.column_stack(np.triu_indices(len(self.classes), 1))
        self._correlations: dict[int, Floats] = {}  # worked out as they are needed
        widths = np.bincount(training.problem.term_of_column)
        self.starts = np.r_[0, np.cumsum(widths)]  # of each term's columns
        self.wide_terms = [self._wide(widths, width) for width in np.unique(widths[widths > 1])]

    def _usable(self, means: Floats) -> tuple[Floats, int]:
        """The part of the means that a model can use, and its degrees of freedom."""
        vertices = self.training.problem.geometry.vertices[self.classes]
        if vertices.shape[1] >= len(self.classes) - 1:
            return means, len(self.classes) - 1
        # Ordered classes lie on a line, so only the means' trend along it is of any use.
        position = vertices[:, 0] - self.shares @ vertices[:, 0]
        trend = (self.shares * position) @ means / (self.shares @ position**2)
        return np.outer(position, trend), 1

    def _loading(self) -> Floats:
        """For a panel of ratios: what one unknown level, added to a whole row, does to each column.

        Only terms of both signs can cancel it, so the search looks for those.
        """
        problem, spread = self.training.problem, self.training.scaling.spread
        if not (is_moved := problem.is_ratio & (self.unit > 0)).any():
            return np.zeros(len(spread))
        return _LOADING * np.median(spread[is_moved]) * is_moved / np.where(is_moved, spread, 1)

    def _wide(self, widths: Ints, width: int) -> WideTerms:
        terms = np.flatnonzero(widths == width)
        columns = self.starts[terms, None] + np.arange(width)
        blocks = (self.training.matrix.block(own) * self.unit[own, None] for own in columns)
        totals = np.stack([(block * self.training.weights) @ block.T for block in blocks])
        means = self.means[:, columns]
        between = np.einsum("c,cti,ctj->tij", self.shares, means, means)
        # Satterthwaite's chi-square for a sum of them, weighted by this matrix's eigenvalues.
        ratio = np.linalg.solve(self.shrinkage.applied(totals, np.ones(columns.shape)), totals)
        first = np.maximum(np.einsum("tii->t", ratio), 1e-12)
        second = np.maximum(np.einsum("tij,tji->t", ratio, ratio), 1e-24)
        return WideTerms(terms, columns, totals - between, first**2 / second, second / first)

    @cached_property
    def discount(self) -> Floats:
        """One over each term's penalty factor; 0 if it is unpenalised."""
        factors = self.training.term_factors
        return np.divide(1, factors, out=np.zeros(len(factors)), where=factors > 0)

    @cached_property
    def has_equal_factors(self) -> bool:
        return bool(np.isin(self.discount, [0, self.discount.max()]).all())

    @cached_property
    def contrasts(self) -> Floats:
        """(pairs, classes)."""
        return self.differences(np.eye(len(self.classes)))

    @property
    def varies(self) -> Bools:
        """For each term."""
        return np.add.reduceat(self.unit, self.starts[:-1]) > 0

    def columns_of(self, terms: Ints) -> Ints:
        """The columns of `terms` that vary, ascending."""
        spans = [range(self.starts[term], self.starts[term + 1]) for term in sorted(terms)]
        columns = np.array([column for span in spans for column in span], np.int64)
        return columns[self.unit[columns] > 0]

    def differences(self, by_class: Floats) -> Floats:
        """For each pair of classes."""
        first, second = self.pairs.T
        return by_class[first] - by_class[second]

    def correlations(self, columns: Ints) -> Floats:
        """Of `columns` with every column, over all the classes: (len(columns), p)."""
        matrix, known = self.training.matrix, self._correlations
        for column in columns.tolist():
            if column not in known:
                raise_if_stopped(self.training.signals)
                weighted = matrix.block(np.array([column])) * self.training.weights
                known[column] = matrix.correlate(weighted)[:-1, 0] * self.unit * self.unit[column]
        return np.array([known[j] for j in columns.tolist()]).reshape(-1, len(self.unit))

    def covariances(self, columns: Ints) -> Floats:
        """Of `columns` with every column, within classes."""
        return self.correlations(columns) - (self.means[:, columns].T * self.shares) @ self.means

    def copies_of(self, column: int) -> Ints:
        """The columns that repeat this one within classes, and add nothing between them."""
        correlations = self.correlations(np.array([column]))[0]
        near = np.flatnonzero(np.abs(correlations) > _NEARLY_SAME)
        if len(near) == 1:
            return near
        covariance = (
            correlations[near] - (self.means[:, column] * self.shares) @ self.means[:, near]
        )
        slope = covariance / max(self.within[column], 1e-12)
        left_within = self.within[near] - slope * covariance
        left_between = self.shares @ (self.means[:, near] - self.means[:, [column]] * slope) ** 2
        repeats = left_within <= (1 - _NEARLY_SAME**2) * self.within[near]
        limit = _CLEAR_SIGNAL * self.n_contrasts * left_within / self.n_effective
        return near[(repeats & (left_between <= limit)) | (np.abs(correlations[near]) > 1 - 1e-9)]
