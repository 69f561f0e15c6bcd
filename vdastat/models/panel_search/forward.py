"""How far apart some columns hold each pair of classes, and what another term would add.

Classes are taken as Gaussian with one covariance S. A pair's squared distance on the columns so
far is d^2 = (mean_a - mean_b)' S^-1 (mean_a - mean_b). Entering a column is a step of Cholesky's
factorisation of S: what is left of every other column is its part that the entered ones do not
explain, and a further term adds the squared distance of that part alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.matrices import chunks
from vdastat.models.panel_search.class_moments import ClassMoments, WideTerms
from vdastat.solver.fitter import Fitter

_COVARIATE_RIDGE = 1e-3  # only keeps collinear covariates solvable


@dataclass(frozen=True)
class Separation:
    """The state of a search, once some terms have entered."""

    moments: ClassMoments
    distances: Floats  # (pairs,) squared
    means: Floats  # (classes, p) less what the entered columns explain
    unexplained: Floats  # (p,) variances within classes, likewise, with the ridge
    covariate_factor: Floats  # (columns, p) rows of the Cholesky factor, for unpenalised terms
    factor: Floats  # and for the others
    is_copy: Bools  # (p,) of an entered column

    @classmethod
    def at_start(cls, training: Fitter) -> "Separation":
        """With covariates entered unshrunk, so that a term gets no credit for what they say."""
        moments = ClassMoments(training)
        p, outside = len(moments.unit), moments.noise + moments.loading**2
        unexplained = moments.within + moments.shrinkage.ridge + outside
        no_rows, distances = np.empty((0, p)), np.zeros(len(moments.pairs))
        empty = cls(
            moments, distances, moments.means, unexplained, no_rows, no_rows, np.zeros(p, bool)
        )
        columns = moments.columns_of(np.flatnonzero(training.term_factors == 0))
        covariances = moments.covariances(columns)
        covariances[np.arange(len(columns)), columns] += _COVARIATE_RIDGE
        adjusted = empty._entered(columns, covariances)
        return replace(adjusted, covariate_factor=adjusted.factor, factor=no_rows)

    def with_terms(self, terms: Ints) -> "Separation":
        """The separation once `terms` have entered too."""
        columns, covariates = self.moments.columns_of(terms), self.covariate_factor
        covariances = self.moments.covariances(columns)
        if len(covariates):
            covariances -= covariates[:, columns].T @ covariates
        own, shrinkage = covariances[:, columns], self.moments.shrinkage
        covariances *= shrinkage.trust
        variances = np.maximum(own.diagonal(), 0.0) + self.moments.noise[columns]
        covariances[:, columns] = shrinkage.applied(own, variances)
        if (loading := self.moments.loading[columns]).any():
            covariances += np.outer(loading, self.moments.loading)
        return self._entered(columns, covariances - self.factor[:, columns].T @ self.factor)

    def _entered(self, columns: Ints, covariances: Floats) -> "Separation":
        """Given what is left of the covariances of `columns` with every column."""
        if not len(columns):
            return self
        own, is_copy = covariances[:, columns], self.is_copy.copy()
        whitener = own**-0.5 if len(columns) == 1 else np.linalg.inv(np.linalg.cholesky(own))
        rows, white_means = np.dot(whitener, covariances), self.means[:, columns] @ whitener.T
        for column in columns.tolist():
            is_copy[self.moments.copies_of(column)] = True
        return Separation(
            self.moments,
            distances=self.distances + (self.moments.differences(white_means) ** 2).sum(axis=1),
            means=self.means - np.dot(white_means, rows),
            unexplained=self.unexplained - np.einsum("ij,ij->j", rows, rows),
            covariate_factor=self.covariate_factor,
            factor=np.concatenate([self.factor, rows]),
            is_copy=is_copy,
        )

    @cached_property
    def urgency(self) -> Floats:
        """Each pair's part in the overlap, sqrt(share_a share_b) exp(-d^2 / scale).

        A pair that is already apart stops counting, and the square root lets a small class count.
        """
        moments, beyond_nearest = self.moments, self.distances - self.distances.min(initial=np.inf)
        weights = np.sqrt(moments.shares[moments.pairs].prod(axis=1))
        overlap = weights * np.exp(-beyond_nearest / moments.shrinkage.scale)
        return overlap / overlap.sum()

    def overlap_removed(self, gains: Floats) -> Floats:
        """The share of the overlap that each pair loses, if its d^2 grows by `gains`."""
        return -self.urgency * np.expm1(-gains / self.moments.shrinkage.scale)

    def merits(self) -> Floats:
        """For each term, the share of the overlap that it would remove, over its penalty factor."""
        merits = self._column_merits(self.moments.starts[:-1])
        for wide in self.moments.wide_terms:
            merits[wide.terms] = self.overlap_removed(self._gains(wide)).sum(axis=1)
        return merits * self.moments.discount

    def best_term(self, is_open: Bools) -> int:
        """The open term of most merit. If each term is one column, a bound rules out most."""
        moments, discount = self.moments, self.moments.discount
        if moments.wide_terms:
            return int(np.where(is_open, self.merits(), -1.0).argmax())
        # As 1 - exp(-g) <= g, merit <= mean gain / scale, where the mean is weighted by urgency.
        weighted = np.dot((moments.contrasts.T * self.urgency) @ moments.contrasts, self.means)
        mean_gains = np.einsum("cj,cj->j", weighted, self.means)
        mean_gains /= np.maximum(self.unexplained, 1e-12)
        mean_gains[self.is_copy] = 0.0
        bounds = np.where(is_open, mean_gains * discount, -1.0)
        leader = np.array([bounds.argmax()])
        if len(moments.pairs) == 1 and moments.has_equal_factors:  # merit then rises with the bound
            return int(leader[0])
        to_beat = self._column_merits(leader) * discount[leader]
        is_rival = bounds >= (1 - 1e-6) * moments.shrinkage.scale * to_beat
        is_rival[leader] = True
        rivals = np.flatnonzero(is_rival)
        return int(rivals[(self._column_merits(rivals) * discount[rivals]).argmax()])

    def _column_merits(self, columns: Ints) -> Floats:
        """The share of the overlap that each of `columns` would remove on its own."""
        alone = self.means[:, columns] / np.sqrt(np.maximum(self.unexplained[columns], 1e-12))
        merits, scale = np.empty(len(columns)), self.moments.shrinkage.scale
        for part in chunks(len(columns), 2 * len(self.urgency)):
            gains = self.moments.differences(alone[:, part]) ** 2
            merits[part] = -self.urgency @ np.expm1(gains * (-1 / scale))
        return np.where(self.is_copy[columns], 0.0, merits)

    def _gains(self, wide: WideTerms) -> Floats:
        """What terms of one width add to each pair's d^2, less their luck: (terms, pairs)."""

        def explained_by(factor: Floats) -> Floats:
            return np.einsum("rti,rtj->tij", factor[:, wide.columns], factor[:, wide.columns])

        moments, adjusted = self.moments, wide.covariances - explained_by(self.covariate_factor)
        variances = np.maximum(np.einsum("tii->ti", adjusted), 0.0) + moments.noise[wide.columns]
        covariances = moments.shrinkage.applied(adjusted, variances) - explained_by(self.factor)
        covariances += 1e-9 * np.eye(wide.columns.shape[1])  # singular once entered
        means = np.where(self.is_copy[wide.columns], 0.0, self.means[:, wide.columns])
        differences = moments.differences(means).transpose(1, 2, 0)
        gains = (differences * np.linalg.solve(covariances, differences)).sum(axis=1)

        # Noise in more columns parts the classes more. The root of a chi-square has a mean near
        # sqrt(freedom - 1/2) and a fixed spread, so a shift gives one column's equal in rarity.
        between = gains @ moments.shares[moments.pairs].prod(axis=1)
        root = np.sqrt(np.maximum(moments.n_effective * between / wide.unit, 1e-300))
        contrasts = max(moments.n_contrasts, 1)
        luck = np.sqrt(contrasts * wide.freedom - 0.5) - np.sqrt(contrasts - 0.5)
        return gains * (np.maximum(root - luck, 0.0) / root)[:, None] ** 2


@dataclass(frozen=True)
class Ranking:
    """Penalised terms in the order that they were chosen."""

    terms: Ints
    separates: Ints  # (terms, 2) the pair of classes that each did most to part


@dataclass(frozen=True)
class Places:
    """How many terms each block may have. The last entry is for the terms of no block."""

    block_of_term: Ints
    by_block: Ints

    def left_after(self, terms: Sequence[int]) -> Ints:
        """For each term, in its own block."""
        left = self.by_block.copy()
        np.subtract.at(left, self.block_of_term[list(terms)], 1)
        return left[self.block_of_term]


def forward_search(
    training: Fitter, size: int, keep: Ints, exclude: Ints, places: Places | None = None
) -> Ranking:
    """`keep`, then the term that helps most, and so on; fewer than `size` if no more vary."""
    separation = Separation.at_start(training)
    is_open = eligible(separation, np.r_[keep, exclude])
    terms, separates, waiting = list[int](), [], keep.tolist()
    for step in range(size):
        room: Any = size - step
        if places is not None:
            room = np.minimum(room, places.left_after(terms))
            is_open &= room > 0
        if not (waiting or is_open.any()):
            break
        waiting = waiting or _next_terms(separation, is_open, room)
        term = waiting.pop(0)
        after = separation.with_terms(np.array([term]))
        removed = separation.overlap_removed(after.distances - separation.distances)
        # A fold may hold one class alone, and so no pair.
        pair = separation.moments.pairs[removed.argmax()] if len(removed) else [0, 0]
        terms.append(term)
        separates.append(separation.moments.classes[pair])
        separation, is_open[term] = after, False
    return Ranking(np.array(terms, np.int64), np.array(separates, np.int64).reshape(-1, 2))


def _next_terms(separation: Separation, is_open: Bools, room: int | Ints) -> list[int]:
    """The best open term, after any of its parents that are not yet in the panel.

    An interaction must have room for them, and is judged by the merit of all of them for each place
    that they take.
    """
    hierarchy = separation.moments.training.problem.hierarchy
    if not hierarchy:
        return [separation.best_term(is_open)]
    merits = separation.merits() * is_open
    places = 1 + hierarchy.sums_over_parents(is_open)
    per_place = (merits + hierarchy.sums_over_parents(merits)) / places
    # Weak parents must not carry an interaction that is weaker still.
    per_place = np.minimum(per_place, merits)
    best = int(np.where(is_open & (places <= room), per_place, -1.0).argmax())
    return [term for term in hierarchy.with_parents([best]).tolist() if is_open[term]]


def eligible(separation: Separation, taken: Ints) -> Bools:
    is_open = separation.moments.varies & (separation.moments.discount > 0)
    is_open[taken] = False
    return is_open
