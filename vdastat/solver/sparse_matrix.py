"""A CSR or CSC matrix for the solver. Centring would make it dense, so that is kept implicit."""

from typing import Any

import numpy as np
import scipy.sparse

from vdastat.array_types import Floats, Ints
from vdastat.column_moments import column_moments, shares_of
from vdastat.matrices import OffsetMatrix, chunks
from vdastat.solver.compiled import copies, sparse
from vdastat.solver.compiled.state import BY_COLUMN, BY_ROW, PACKED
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
        super().__init__(x, rows, signals)
        self.density = self.source.nnz / np.prod(self.source.shape, dtype=float)
        self.product_cost = _SPARSE_ENTRY_COST * self.density
        mean, variance = column_moments(x, shares_of(rows, x.shape[0], weights))
        self._set_scaling(mean, variance, rescale)
        # The centred values are the stored ones plus `by_case.T @ by_column`.
        by_case, by_column = np.ones((1, self.n)), np.append(-mean, 1.0)[None]
        if isinstance(x, OffsetMatrix):
            by_case = np.vstack([by_case, x.by_row[rows].T])
            by_column = np.vstack([by_column, np.pad(x.by_column, ((0, 0), (0, 1)))])
        self.view = self.view._replace(
            by_case=np.ascontiguousarray(by_case), by_column=np.ascontiguousarray(by_column)
        )
        self._point_at_values()

    def _point_at_values(self) -> None:
        source, view, is_by_column = self.source, self.view, self.source.format == "csc"
        storage = view.storage._replace(
            layout=BY_COLUMN if is_by_column else BY_ROW,
            values=source.data.ctypes.data,
            row_stride=source.data.strides[0],
            column_stride=source.indices.strides[0],
            indices=source.indices.ctypes.data,
            index_bytes=source.indices.itemsize,
        )
        lookup = np.full(source.shape[0] if is_by_column else self.p + 1, -1, np.int64)
        if is_by_column:
            lookup[view.rows] = np.arange(self.n)
        self.view = view._replace(
            storage=storage,
            pointers=source.indptr.astype(np.int64),
            lookup=lookup,
            lines=np.empty(np.diff(source.indptr).max(), np.int64),
        )

    def _compiled_functions(self) -> tuple[Any, Any]:
        return sparse.load, copies.multiply_sparse if self.has_copies else sparse.multiply

    def _scratch_size(self, m: int) -> int:
        return len(self.view.lines) + len(self.view.center) * m


class PackedSparseMatrix(SparseMatrix):
    """Holds a copy of its rows by column, which SciPy can multiply by."""

    def _point_at_values(self) -> None:
        values, cases, pointers = _packed(self.source, self.view.rows)
        self.view = self.view._replace(
            storage=self.view.storage._replace(layout=PACKED),
            pointers=pointers,
            entry_cases=cases,
            entry_values=values,
        )
        # The same arrays as a matrix with a row for each column. The intercept's is empty.
        arrays = values, cases, np.append(pointers, pointers[-1])
        self._transposed = scipy.sparse.csr_array(arrays, shape=(self.p + 1, self.n))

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


def _packed(source: Any, rows: Ints) -> tuple[Floats, Ints, Ints]:
    """The arrays of `source[rows]` as CSC: its values, their cases, and the columns' starts.

    Compressed rows are turned a band at a time, since whole copies would double the memory.
    """
    bands = list(chunks(len(rows), source.nnz // source.shape[0]))
    if source.format == "csc" or len(bands) == 1:
        whole = source[rows].tocsc()
        return (
            whole.data.astype(float),
            whole.indices.astype(np.int64),
            whole.indptr.astype(np.int64),
        )
    n_columns = source.shape[1]
    counts = sum(np.bincount(source[rows[band]].indices, minlength=n_columns) for band in bands)
    pointers = np.r_[0, np.cumsum(counts)].astype(np.int64)
    values, cases = np.empty(pointers[-1]), np.empty(pointers[-1], np.int64)
    next_free = pointers[:-1].copy()
    for band in bands:
        block = source[rows[band]].tocsc()
        lengths = np.diff(block.indptr)
        places = np.repeat(next_free - block.indptr[:-1], lengths) + np.arange(block.nnz)
        values[places], cases[places] = block.data, block.indices + band.start
        next_free += lengths
    return values, cases, pointers
