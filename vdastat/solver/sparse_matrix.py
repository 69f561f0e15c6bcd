"""A CSR or CSC matrix for the solver. Centring would make it dense, so that is kept implicit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from vdastat.array_types import Array, Floats, Ints
from vdastat.offset_matrix import OffsetMatrix
from vdastat.pieces import pieces
from vdastat.solver.kernels import copies, sparse
from vdastat.solver.kernels.state import BY_COLUMN, BY_ROW, PACKED
from vdastat.solver.matrix import StandardisedMatrix

_MOST_PACKED_ENTRIES = 1 << 24  # 256 MB
_SPARSE_ENTRY_COST = 4  # in dense entries


def sparse_matrix(
    x: Any, rows: Ints, weights: Floats, rescale: bool, signals: Ints
) -> StandardisedMatrix:
    """`x` may be an `OffsetMatrix`."""
    stored = x.sparse if isinstance(x, OffsetMatrix) else x
    entries = np.diff(stored.indptr)[rows].sum() if stored.format == "csr" else stored.nnz
    kind = PackedSparseMatrix if entries <= _MOST_PACKED_ENTRIES else SparseMatrix
    return kind(x, rows, weights, rescale, signals)


class SparseMatrix(StandardisedMatrix):
    """Reads the values where they lie."""

    def __init__(self, x: Any, rows: Ints, weights: Floats, rescale: bool, signals: Ints) -> None:
        is_offset = isinstance(x, OffsetMatrix)
        super().__init__(_without_holes(x, rows, weights) if is_offset else x, rows, signals)
        self.density = self.source.nnz / np.prod(self.source.shape, dtype=float)
        self.product_cost = _SPARSE_ENTRY_COST * self.density
        mean, variance = self._prepare(weights)
        # The solver's values are the stored ones plus `by_case.T @ by_column`.
        by_case, by_column = np.ones((1, self.n)), np.append(-mean, 1.0)[None]
        if is_offset:
            offset_means = weights @ x.by_row[rows]
            centred = x.by_row[rows] - offset_means
            mean = mean + offset_means @ x.by_column
            variance = self._variance_with_offsets(variance, centred, x.by_column, weights)
            by_case = np.vstack([by_case, centred.T])
            by_column = np.vstack([by_column, np.pad(x.by_column, ((0, 0), (0, 1)))])
        self.view = self.view._replace(
            by_case=np.ascontiguousarray(by_case), by_column=np.ascontiguousarray(by_column)
        )
        self._set_scaling(mean, variance, rescale)

    def _prepare(self, weights: Floats) -> tuple[Floats, Floats]:
        """Point the view at the stored values, and return their means and variances."""
        source, view, is_by_column = self.source, self.view, self.source.format == "csc"
        storage = view.storage._replace(
            layout=BY_COLUMN if is_by_column else BY_ROW,
            values=source.data.ctypes.data,
            row_stride=source.data.strides[0],
            column_stride=source.indices.strides[0],
            indices=source.indices.ctypes.data,
            index_bytes=source.indices.itemsize,
        )
        lookup = np.full(source.shape[0] if is_by_column else self.p + 1, -1)
        if is_by_column:
            lookup[view.rows] = np.arange(self.n)
        self.view = view._replace(
            storage=storage,
            pointers=source.indptr.astype(np.int64),
            lookup=lookup,
            lines=np.empty(np.diff(source.indptr).max(), np.int64),
        )
        return _moments(source, view.rows, weights)

    def _variance_with_offsets(
        self, variance: Floats, centred: Floats, loadings: Floats, weights: Floats
    ) -> Floats:
        """By var(a + b) = var(a) + 2 cov(a, b) + var(b), where b is `centred @ loadings`."""
        weighted = np.zeros((self.source.shape[0], centred.shape[1]))
        weighted[self.view.rows] = own = centred * weights[:, None]
        covariances = 2 * (self.source.T @ weighted).T + own.T @ centred @ loadings
        total = variance + (covariances * loadings).sum(axis=0)
        return np.where(total > 1e-12 * variance, total, 0.0)

    def _compiled_functions(self) -> tuple[Any, Any]:
        return sparse.load, copies.multiply_sparse if self.has_copies else sparse.multiply

    def _scratch_size(self, m: int) -> int:
        return len(self.view.lines) + len(self.view.center) * m


class PackedSparseMatrix(SparseMatrix):
    """Holds a copy of its rows by column, which SciPy can multiply by."""

    def _prepare(self, weights: Floats) -> tuple[Floats, Floats]:
        packed = self.source[self.view.rows].tocsc()
        values, cases = packed.data.astype(float), packed.indices.astype(np.int64)
        pointers = packed.indptr.astype(np.int64)
        mean, variance = _moments(packed, np.arange(self.n), weights)
        holes = np.flatnonzero(np.isnan(values))
        values[holes] = mean[np.searchsorted(pointers, holes, side="right") - 1]
        self.view = self.view._replace(
            storage=self.view.storage._replace(layout=PACKED),
            pointers=pointers,
            entry_cases=cases,
            entry_values=values,
        )
        # The same arrays as a matrix with a row for each column. The intercept's is empty.
        arrays = values, cases, np.append(pointers, pointers[-1])
        self._transposed = scipy.sparse.csr_array(arrays, shape=(self.p + 1, self.n))
        return mean, variance

    def block(self, columns: Ints) -> Floats:
        view, stored = self.view, self._stored(columns)
        values = self._transposed[stored].toarray() + view.by_column[:, stored].T @ view.by_case
        return values * view.gain[stored, None]

    def correlate(self, by_case: Floats, columns: Ints | None = None) -> Floats:
        view = self.view
        sums = self._transposed @ by_case.T + view.by_column.T @ (view.by_case @ by_case.T)
        return (sums * view.gain[:, None])[self._stored(columns)]

    def combine(self, coef: Floats, columns: Ints | None = None) -> Floats:
        view, stored, transposed = self.view, self._stored(columns), self._transposed
        if columns is None:
            coef, stored = self._summed_over_copies(coef), slice(None)
        else:
            transposed = transposed[stored]
        scaled = coef * view.gain[stored, None]
        return (transposed.T @ scaled).T + (view.by_column[:, stored] @ scaled).T @ view.by_case


def _stored_entries(source: Any) -> Iterator[tuple[Array, Array, Floats]]:
    """Rows, columns and values of a CSR or CSC matrix, a bounded piece at a time."""
    for part in pieces(source.nnz, width=3):
        first, last = part.start, part.stop
        top, bottom = np.searchsorted(source.indptr, [first, last - 1], side="right")
        lengths = np.diff(np.clip(source.indptr[top - 1 : bottom + 1], first, last))
        major, minor = np.repeat(np.arange(top - 1, bottom), lengths), source.indices[first:last]
        values = source.data[first:last].astype(float)
        yield (major, minor, values) if source.format == "csr" else (minor, major, values)


def _moments(source: Any, rows: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Weighted means and variances on `rows`, where NaN stands for the mean."""
    p = source.shape[1]
    by_row = np.zeros(source.shape[0])
    by_row[rows] = weights
    total, absent, stored, squares, count = np.zeros((5, p))
    for row, column, values in _stored_entries(source):
        missing, weight = np.isnan(values), by_row[row]
        total += np.bincount(column, weight * np.where(missing, 0, values), p)
        absent += np.bincount(column, weight * missing, p)
        stored += np.bincount(column, weight, p)
        count += np.bincount(column, weight > 0, p)
    mean = total / np.maximum(1 - absent, 1e-300)
    for row, column, values in _stored_entries(source):
        squares += np.bincount(column, by_row[row] * np.nan_to_num(values - mean[column]) ** 2, p)
    return mean, squares + np.where(count < len(rows), np.maximum(1 - stored, 0), 0) * mean**2


def _without_holes(x: OffsetMatrix, rows: Ints, weights: Floats) -> Any:
    """The sparse part, with each NaN set so that the whole entry is its column's mean on `rows`."""
    holes = np.flatnonzero(np.isnan(x.sparse.data))
    if not len(holes):
        return x.sparse
    filled, by_row = x.sparse.astype(float), np.zeros(x.shape[0])
    major, minor = np.searchsorted(filled.indptr, holes, side="right") - 1, filled.indices[holes]
    row, column = (major, minor) if filled.format == "csr" else (minor, major)
    # First make those entries 0, to sum the others.
    filled.data[holes] = -(x.by_row[row] * x.by_column.T[column]).sum(axis=1)
    by_row[rows] = weights
    totals = by_row @ filled + by_row @ x.by_row @ x.by_column
    measured = 1 - np.bincount(column, by_row[row], x.shape[1])
    filled.data[holes] += (totals / np.maximum(measured, 1e-12))[column]
    return filled
