"""Preparing a CSR or CSC matrix: its columns' moments, and a private copy of some rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from vdastat.array_types import Array, Floats, Ints
from vdastat.offset_matrix import OffsetMatrix
from vdastat.pieces import pieces

_MOST_PACKED_ENTRIES = 1 << 24  # 256 MB


def packed_copy(source: Any, rows: Ints) -> Any:
    """Just `rows`, by column, in the solver's own types; None if that would take too much room."""
    entries = np.diff(source.indptr)[rows].sum() if source.format == "csr" else source.nnz
    if entries > _MOST_PACKED_ENTRIES:
        return None
    packed = source[rows].tocsc()
    packed.data, packed.indices = packed.data.astype(float), packed.indices.astype(np.int64)
    return packed


def _stored_entries(source: Any) -> Iterator[tuple[Array, Array, Floats]]:
    """Rows, columns and values of a CSR or CSC matrix, a bounded piece at a time."""
    for part in pieces(source.nnz, width=3):
        first, last = part.start, part.stop
        top, bottom = np.searchsorted(source.indptr, [first, last - 1], side="right")
        lengths = np.diff(np.clip(source.indptr[top - 1 : bottom + 1], first, last))
        major, minor = np.repeat(np.arange(top - 1, bottom), lengths), source.indices[first:last]
        values = source.data[first:last].astype(float)
        yield (major, minor, values) if source.format == "csr" else (minor, major, values)


def moments(source: Any, rows: Ints, weights: Floats) -> tuple[Floats, Floats]:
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


def without_holes(x: OffsetMatrix, rows: Ints, weights: Floats) -> Any:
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
