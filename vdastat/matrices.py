"""Working on large and sparse matrices a chunk at a time, without making them dense."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from vdastat.array_types import Array, Bools, Floats, Ints

# 2 MB of float64: enough to hide Python's overhead, and small enough to stay in the cache.
CHUNK_ENTRIES = 1 << 18
_SPARSE_SAVING = 8  # A sparse block is taken to need this many times less memory.


def chunks(count: int, width: int = 1) -> Iterator[slice]:
    """Ranges that cover `count` lines of `width` entries each."""
    step = max(CHUNK_ENTRIES // max(width, 1), 1)
    for first in range(0, count, step):
        yield slice(first, min(first + step, count))


@dataclass(frozen=True)
class OffsetMatrix:
    """`sparse + by_row @ by_column`. Normalised rows and studies' offsets both give one."""

    sparse: Any  # CSR or CSC
    by_row: Floats  # (rows, terms)
    by_column: Floats  # (terms, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape  # type: ignore[no-any-return]

    @property
    def nbytes(self) -> int:
        return int(self.sparse.data.nbytes)

    def __getitem__(self, key: Any) -> "OffsetMatrix":
        """Some rows, as `x[rows]`, or some columns, as `x[:, columns]`."""
        if isinstance(key, tuple):
            return OffsetMatrix(self.sparse[key], self.by_row, self.by_column[key])
        return OffsetMatrix(self.sparse[key], self.by_row[key], self.by_column)

    def toarray(self) -> Floats:
        # A row whose offset is NaN loses only the columns that the offset reaches.
        offsets = np.nan_to_num(self.by_row) @ self.by_column
        offsets[np.isnan(self.by_row) @ (self.by_column != 0)] = np.nan
        return np.asarray(self.sparse.toarray() + offsets)


def with_offsets(x: Any, by_row: Floats, by_column: Floats) -> Any:
    """`x + by_row @ by_column`, written out only if `x` is."""
    if isinstance(x, OffsetMatrix):
        by_row, by_column = np.hstack([x.by_row, by_row]), np.vstack([x.by_column, by_column])
        return OffsetMatrix(x.sparse, by_row, by_column)
    if scipy.sparse.issparse(x):
        return OffsetMatrix(x, by_row, by_column)
    total = room_for(x, x.shape[1])
    for part in chunks(*x.shape):
        total[part] = x[part] + by_row[part] @ by_column
    return total


def with_columns(x: Any, places: Ints, values: Floats) -> Any:
    """A copy of `x` with `values` in the columns at `places`, which no offset may reach."""
    if isinstance(x, OffsetMatrix):
        return replace(x, sparse=with_columns(x.sparse, places, values))
    if scipy.sparse.issparse(x):
        order = np.arange(x.shape[1])
        order[places] = x.shape[1] + np.arange(len(places))
        return scipy.sparse.hstack([x, type(x)(values)], format=x.format)[:, order]
    out, others = np.empty(x.shape, order="F"), np.delete(np.arange(x.shape[1]), places)
    out[:, others], out[:, places] = x[:, others], values
    return out


def dense(block: Any) -> Floats:
    return np.asarray(block.toarray() if hasattr(block, "toarray") else block, float)


def submatrix(x: Any, rows: Ints, columns: Ints) -> Any:
    """A copy of part of `x`, read in the order that suits its storage. It is sparse if `x` is."""
    if isinstance(x, OffsetMatrix):
        return x[rows][:, columns].toarray()
    if isinstance(x, np.ndarray):
        lies_by_columns = abs(x.strides[0]) < abs(x.strides[1])
        lines, chosen, within = (x.T, columns, rows) if lies_by_columns else (x, rows, columns)
        # Whole lines are much quicker to copy, if most of each is wanted.
        is_most = 2 * len(within) > lines.shape[1]
        part = lines[chosen].take(within, axis=1) if is_most else lines[np.ix_(chosen, within)]
        return part.T if lies_by_columns else part
    if x.format == "csc" and len(columns) * x.shape[0] < len(rows) * x.shape[1]:
        return x[:, columns][rows]
    return x[rows][:, columns]


def blocks(x: Any, rows: Ints, columns: Ints, width: int) -> Iterator[tuple[Ints, Any]]:
    """Some of `rows` at a time, and `x` there; few enough for `width` numbers to a row."""
    width = max(width, len(columns) // (_SPARSE_SAVING if scipy.sparse.issparse(x) else 1), 1)
    for chunk in chunks(max(len(rows), 1), width):
        yield rows[chunk], submatrix(x, rows[chunk], columns)


def is_memory_map(array: Any) -> bool:
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return array is not None and type(array).__name__ in ("memmap", "mmap")


def room_for(source: Any, width: int, dtype: Any = float) -> Array:
    """An empty array for something made from each row of `source`.

    A memory map may not fit in memory, so a large result of one goes to a temporary file.
    """
    shape = source.shape[0], width
    if is_memory_map(source) and source.shape[0] * width > CHUNK_ENTRIES:
        with tempfile.TemporaryFile() as file:
            return np.memmap(file, dtype, "w+", shape=shape)
    return np.empty(shape, dtype)


def stored_entries(x: Any) -> Iterator[tuple[slice, Array, Array]]:
    """Some of a CSR or CSC matrix's stored entries at a time, with their rows and columns."""
    for part in chunks(x.nnz, width=3):
        first, last = part.start, part.stop
        top, bottom = np.searchsorted(x.indptr, [first, last - 1], side="right")
        lengths = np.diff(np.clip(x.indptr[top - 1 : bottom + 1], first, last))
        major, minor = np.repeat(np.arange(top - 1, bottom), lengths), x.indices[part]
        yield (part, major, minor) if x.format == "csr" else (part, minor, major)


def sparse_blocks(x: Any) -> Iterator[tuple[slice, slice, Any]]:
    """A CSR or CSC matrix as float64, in bands of whole rows or columns, with where each lies."""
    firsts = np.searchsorted(x.indptr, np.arange(0, x.nnz, CHUNK_ENTRIES), side="right") - 1
    for first, last in pairwise(np.unique(np.r_[firsts, len(x.indptr) - 1])):
        band, stored = slice(first, last), slice(x.indptr[first], x.indptr[last])
        arrays = (
            x.data[stored].astype(float),
            x.indices[stored],
            x.indptr[first : last + 1] - stored.start,
        )
        if x.format == "csr":
            yield band, slice(None), type(x)(arrays, shape=(last - first, x.shape[1]))
        else:
            yield slice(None), band, type(x)(arrays, shape=(x.shape[0], last - first))


def with_stored_values(x: Any, values: Array) -> Any:
    """A sparse matrix with the pattern of `x`, which is shared, and other stored values."""
    return type(x)((values, x.indices, x.indptr), shape=x.shape)


def has_holes(x: Any) -> bool:
    """Whether any value is NaN."""
    stored = x.sparse if isinstance(x, OffsetMatrix) else x
    values = stored.data if scipy.sparse.issparse(stored) else stored
    # NaN spreads through a maximum, which needs no temporary array.
    return values.dtype.kind == "f" and values.size > 0 and bool(np.isnan(values.max()))


def holes_in(x: Any) -> Any:
    """A matrix that is True where `x` is NaN, and sparse if `x` is."""
    stored = x.sparse if isinstance(x, OffsetMatrix) else x
    if scipy.sparse.issparse(stored):
        return with_stored_values(stored, np.isnan(stored.data))
    return np.isnan(stored)


def filled(x: Any, by_column: Floats) -> Any:
    """`x` with each NaN replaced by its column's value. With no NaN, it is not copied."""
    if not has_holes(x):
        return x
    if isinstance(x, np.ndarray):
        out = room_for(x, x.shape[1], x.dtype)
        for part in chunks(*x.shape):
            out[part] = np.where(np.isnan(x[part]), by_column, x[part])
        return out
    stored = x.sparse if isinstance(x, OffsetMatrix) else x
    values = stored.data.astype(float)
    for part, rows, columns in stored_entries(stored):
        is_hole = np.isnan(values[part])
        rows, columns = rows[is_hole], columns[is_hole]
        wanted = by_column[columns]
        if isinstance(x, OffsetMatrix):
            wanted = wanted - (x.by_row[rows] * x.by_column.T[columns]).sum(axis=1)
        values[part][is_hole] = wanted
    stored = with_stored_values(stored, values)
    return replace(x, sparse=stored) if isinstance(x, OffsetMatrix) else stored


def sums_over_holes(x: Any, by_column: Any) -> Floats:
    """For each row, the sum of `by_column` (columns, any) over the columns that it lacks."""
    sums = np.zeros((x.shape[0], by_column.shape[1]))
    if not has_holes(x):
        return sums
    if not isinstance(x, np.ndarray):
        return np.asarray(holes_in(x) @ by_column.astype(float))
    for part in chunks(*x.shape):
        sums[part] = np.isnan(x[part]) @ by_column.astype(float)
    return sums


# The next three skip missing values. `change` is done to each value first, and must leave 0 as 0.
Change = Callable[[Floats], Any]


def _changed(values: Any, change: Change | None) -> Floats:
    values = np.asarray(values, float)
    values = values if change is None else np.asarray(change(values), float)
    return np.where(np.isnan(values), 0.0, values) if has_holes(values) else values


def row_sums(x: Any, is_counted: Bools, change: Change | None = None) -> Floats:
    """Over the columns that `is_counted`."""
    sums = np.zeros(x.shape[0])
    if isinstance(x, np.ndarray):
        for part in chunks(*x.shape):
            sums[part] = _changed(x[part], change) @ is_counted
        return sums
    for rows, columns, block in sparse_blocks(x):
        sums[rows] += with_stored_values(block, _changed(block.data, change)) @ is_counted[columns]
    return sums


def row_maxima(x: Any, is_counted: Bools, change: Change | None = None) -> Floats:
    """Over the columns that `is_counted`, and never below 0."""
    maxima = np.zeros(x.shape[0])
    if isinstance(x, np.ndarray):
        for part in chunks(*x.shape):
            maxima[part] = _changed(x[part], change).max(axis=1, where=is_counted, initial=0.0)
        return maxima
    for part, rows, columns in stored_entries(x):
        if (values := _changed(x.data[part], change)).max() > 0:
            np.maximum.at(maxima, rows, values * is_counted[columns])
    return maxima


def column_sums(x: Any, weights: Floats, change: Change | None = None) -> Floats:
    """For each set of row `weights` (sets, rows): (sets, columns)."""
    sums = np.zeros((len(weights), x.shape[1]))
    if isinstance(x, np.ndarray):
        for part in chunks(*x.shape):
            sums += weights[:, part] @ _changed(x[part], change)
        return sums
    for rows, columns, block in sparse_blocks(x):
        sums[:, columns] += weights[:, rows] @ with_stored_values(
            block, _changed(block.data, change)
        )
    return sums
