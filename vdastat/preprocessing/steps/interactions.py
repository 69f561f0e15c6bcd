"""An interaction enters the model as what it adds to its main effects.

The product of age and BMI is mostly a sum of the two, so a penalty would pick it to get both for
the price of one. Here each product is replaced by its residual from least squares on its
lower-order terms. That leaves the set of possible fits as it was, and makes the penalty blind to
where any variable has its zero.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, mul
from typing import Any, Self

import numpy as np
import scipy.sparse

from vdastat.array_types import Floats, Ints
from vdastat.column_moments import is_varying
from vdastat.design.products import ProductColumns
from vdastat.errors import VDAError
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Numbers, Positions, Record
from vdastat.matrices import chunks, dense
from vdastat.preprocessing.step import Batch, LearningRows, Recipe, Step

_COLLINEAR = 1e-10  # A smaller eigenvalue of the parents' correlations is taken to be 0.
# A residual is rounding error if it has less than these shares of the product's variance, and of
# its squared mean.
_ROUNDING = 1e-20, 1e-28


@dataclass(frozen=True)
class Interactions(Step):
    """Multiplies the prepared main effects, and takes out what the lower-order terms explain.

    It runs after imputation, so a missing value has one stand-in in every term.
    """

    name, position = "interactions", 95
    saved = Record(
        columns=Positions("columns read", "products"),
        factors=Positions("columns read", "products", "factors"),
        gains=Numbers(float, "products", "factors"),
        offsets=Numbers(float, "products", "factors"),
        constants=Numbers(float, "products"),
        targets=Positions("products", "product weights"),
        sources=Positions("columns read", "product weights"),
        weights=Numbers(float, "product weights"),
    )

    # These four are as in `ProductColumns`.
    columns: Ints
    factors: Ints
    gains: Floats
    offsets: Floats
    # A residual is its constant plus a weighted sum of main effects and of plain products.
    constants: Floats
    targets: Ints  # the residual that each weight is for, as a position in `columns`
    sources: Ints  # the column that it multiplies
    weights: Floats

    @classmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: LearningRows) -> Self | None:
        if (products := recipe.products) is None:
            return None
        none = np.empty(0, np.int64)
        plain = cls(*products.definition, np.zeros(0), none, none, np.zeros(0))
        read = np.union1d(products.columns, products.parents)
        values = plain._plain_values(batch, read)
        weights, constants = _residual_weights(values, training, read, products)
        own = np.searchsorted(read, products.columns)
        entries = weights[own].tocoo()
        targets, sources = entries.row.astype(np.int64), read[entries.col]
        return cls(*products.definition, constants[own], targets, sources, entries.data)

    @property
    def made_columns(self) -> Ints:
        return self.columns

    def _weights_for(self, columns: Ints) -> tuple[Ints, Ints, Any]:
        """The residuals among `columns`, the columns that they add up, and those weights."""
        own = np.flatnonzero(np.isin(self.columns, columns))
        weights = self._all_weights[own]
        read = np.unique(weights.indices)
        return own, read, weights[:, read]

    @cached_property
    def _all_weights(self) -> Any:
        shape = len(self.columns), self.sources.max(initial=0) + 1
        return scipy.sparse.csr_array((self.weights, (self.targets, self.sources)), shape)

    def _factors_of(self, read: Ints) -> Ints:
        return self.factors[np.isin(self.columns, read)].ravel()

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        _, read, _ = self._weights_for(columns)
        extra = np.setdiff1d(np.r_[read, self._factors_of(read)], columns)
        return np.union1d(columns, extra) if len(extra) else columns

    def _plain_values(self, batch: Batch, read: Ints) -> Floats:
        """The columns `read` (columns, rows), with each product made from its factors."""

        def work() -> Floats:
            is_own, is_product = np.isin(self.columns, read), np.isin(read, self.columns)
            factors, gains, offsets = self.factors[is_own], self.gains[is_own], self.offsets[is_own]
            held = np.union1d(read[~is_product], factors)
            given = dense(batch.on(held).x).T.copy()
            values, places = np.empty((len(read), given.shape[1])), np.flatnonzero(is_product)
            values[~is_product] = given[np.searchsorted(held, read[~is_product])]
            for part in chunks(len(factors), given.shape[1] * factors.shape[1]):
                own = given[np.searchsorted(held, factors[part])]
                values[places[part]] = (own * gains[part, :, None] + offsets[part, :, None]).prod(1)
            return values

        # The products owe nothing to the training rows, so folds that share a batch share them.
        return batch.remembered(
            (self.name, read.tobytes(), self.gains.tobytes(), self.offsets.tobytes()), work
        )

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        own, read, weights = self._weights_for(columns)

        def make(given: Batch) -> Floats:
            residuals = weights @ self._plain_values(given, read)
            residuals += self.constants[own, None]
            return np.asarray(residuals.T)

        return batch.with_made(columns, self.columns[own], make)

    def on_plain_products(self, columns: Ints, slopes: Floats) -> tuple[Floats, Floats]:
        """What slopes on the residuals add to the intercept, and the slopes on plain products.

        `columns` must hold the parents of each interaction that it holds.
        """
        own, read, weights = self._weights_for(columns)
        places, plain = np.searchsorted(columns, self.columns[own]), slopes.copy()
        plain[places] = 0.0
        plain[np.searchsorted(columns, read)] += weights.T @ slopes[places]
        added, plain = self._multiplied_out(columns, plain)
        return added + self.constants[own] @ slopes[places], plain

    def _multiplied_out(self, columns: Ints, slopes: Floats) -> tuple[Floats, Floats]:
        """`adapt` gives factors a gain and an offset. Those parts go to the lower-order terms."""
        is_moved = (self.gains > 0) & ((self.gains != 1) | (self.offsets != 0))
        own, added = np.flatnonzero(np.isin(self.columns, columns)), np.zeros(slopes.shape[1])
        if not is_moved[own].any():
            return added, slopes
        # A column goes by the set of its factors, where ~j stands for 1 less column j.
        factors = np.where(self.gains < 0, ~self.factors, self.factors)
        places = np.searchsorted(columns, self.columns[own])
        place_of = {frozenset([j]): place for place, j in enumerate(columns.tolist())}
        for i, place in zip(own, places, strict=True):
            place_of[frozenset(factors[i, self.gains[i] != 0])] = place
        plain = slopes.copy()
        plain[places] = 0.0
        for i, place in zip(own, places, strict=True):
            fixed, slots = factors[i, ~is_moved[i] & (self.gains[i] != 0)], is_moved[i]
            for stays in itertools.product([True, False], repeat=slots.sum()):
                left = frozenset([*fixed, *factors[i, slots][list(stays)]])
                parts = np.where(stays, self.gains[i, slots], self.offsets[i, slots])
                slope = slopes[place] * parts.prod()
                if len(left) == 1 and min(left) < 0:
                    added, left, slope = added + slope, frozenset([~min(left)]), -slope
                if not left:
                    added = added + slope
                elif left in place_of:
                    plain[place_of[left]] += slope
                else:
                    raise VDAError(
                        "adapt() cannot move a measurement within an interaction that lacks some "
                        "of its lower-order terms. Write the interaction with *, and fit again."
                    )
        return added, plain

    def describe(self) -> str:
        return (
            "Each interaction was penalised as its residual from least squares on its lower-order "
            "terms, and could enter only with them."
        )

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        own, read, weights = self._weights_for(columns)
        plain = [self._plain_op(values, j) for j in read]
        residuals = {}
        for row, place in enumerate(own):
            entries = weights[[row]]
            terms = [plain[j] * w for j, w in zip(entries.indices, entries.data, strict=True)]
            constant = Op("+", 0, self.constants[place])
            residuals[self.columns[place]] = reduce(add, terms, constant)
        return values | residuals

    def _plain_op(self, values: dict[int, Op], column: int) -> Op:
        if column not in self.columns:
            return values[column]
        place = np.searchsorted(self.columns, column)
        slots = zip(self.factors[place], self.gains[place], self.offsets[place], strict=True)
        factors = [
            values[j] if (gain, offset) == (1, 0) else values[j] * gain + offset
            for j, gain, offset in slots
            if gain
        ]
        return reduce(mul, factors)

    def shifted(self, scale: Floats, offsets: Floats) -> Self:
        """It undoes the lab's shift in what it reads, so the residuals are as in training."""
        moved = self.weights * offsets[self.sources]
        return replace(
            self,
            gains=self.gains / scale[self.factors],
            offsets=self.offsets - self.gains * offsets[self.factors],
            constants=self.constants - np.bincount(self.targets, moved, len(self.columns)),
            weights=self.weights / scale[self.sources],
        )


def _residual_weights(
    values: Floats, training: LearningRows, read: Ints, products: ProductColumns
) -> tuple[Any, Floats]:
    """The sparse matrix and the constants that turn the columns `read` into their residuals.

    A high-order term is regressed on its parents' residuals, which are far less collinear than
    their plain products.
    """
    shares = training.weights.fitting[training.rows]
    shares = shares / shares.sum()
    means, is_kept = np.zeros(len(read)), np.ones(len(read), bool)
    residuals = np.empty((len(read), len(shares)))  # Only those of the parents are ever written.
    is_parent, entries = np.isin(read, products.parents), []
    for own, parents in _regressions(products, read, len(shares)):
        y = values[own].take(training.rows, axis=2)
        means[own] = y @ shares
        y -= means[own][..., None]
        y *= np.sqrt(shares)
        least = _ROUNDING[0] * _squares(y) + _ROUNDING[1] * means[own] ** 2
        x = residuals[parents]
        slopes = _least_squares(x, y)
        y -= slopes @ x
        left = _squares(y)
        is_kept[own] = left > least if parents.size else is_varying(means[own], left)
        residuals[own[is_parent[own]]] = y[is_parent[own]] * is_kept[own[is_parent[own]], None]
        cells = np.broadcast_arrays(slopes, own[:, :, None], parents[:, None, :])
        entries.append([cell.ravel() for cell in cells])
    slopes, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    on_parents = scipy.sparse.csr_array((slopes, (rows, columns)), (len(read),) * 2)
    weights = kept = scipy.sparse.csr_array(scipy.sparse.diags_array(is_kept.astype(float)))
    # Each round writes out one more order of the parents' residuals in terms of plain products.
    for _ in range(products.highest_order - 1):
        weights = kept - kept @ on_parents @ weights
    weights.eliminate_zeros()
    return weights, -(weights @ means)


def _regressions(products: ProductColumns, read: Ints, n_rows: int) -> Iterator[tuple[Ints, Ints]]:
    """Columns and what to regress them on, a few terms at a time, as positions in `read`."""
    main_effects = np.setdiff1d(products.parents, products.columns)[:, None]
    for own, parents in [(main_effects, main_effects[:, :0]), *products.alike]:
        for part in chunks(len(own), n_rows * (own.shape[1] + parents.shape[1])):
            yield np.searchsorted(read, own[part]), np.searchsorted(read, parents[part])


def _squares(x: Floats) -> Floats:
    return np.asarray(np.einsum("tjr,tjr->tj", x, x))


def _least_squares(x: Floats, y: Floats) -> Floats:
    """For each term, the slopes (y's columns, x's columns) of least norm on the standard scale."""
    if not x.shape[1]:
        return np.zeros((*y.shape[:2], 0))
    gram = x @ x.swapaxes(1, 2)
    norms = np.sqrt(np.einsum("tii->ti", gram))
    units = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    scales = units[:, :, None] * units[:, None, :]
    inverse = np.linalg.pinv(gram * scales, _COLLINEAR, hermitian=True) * scales
    return np.asarray(y @ x.swapaxes(1, 2) @ inverse)
