"""Bare matrices: accepting them without a copy, and finding their holes."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from vdastat.array_types import Bools, Ints
from vdastat.errors import VDAError, plain
from vdastat.matrices import chunks

# The types that the solver reads in place.
_READABLE = {np.dtype(name) for name in ("f8", "f4", "i1", "u1", "i2", "u2", "i4", "i8", "?")}


def _refuse_unless_matrix(data: Any) -> None:
    """NumPy would take any sequence apart, however long that takes."""
    suspect = data
    for _ in range(2):
        if isinstance(suspect, list | tuple) and len(suspect):
            suspect = suspect[0]
    is_cell = suspect is not data and (np.isscalar(suspect) or not hasattr(suspect, "__len__"))
    is_array = isinstance(suspect, list | tuple | range | memoryview) or hasattr(
        suspect, "__array__"
    )
    if hasattr(suspect, "var_names") or not (is_cell or is_array):
        raise VDAError(
            f"X must be an array, a sparse matrix, a data frame or an AnnData object, but it "
            f"{'is' if suspect is data else 'holds'} a {type(suspect).__name__}. Pass one of those."
        )


def as_matrix(data: Any) -> Any:
    """`data` as a 2-D array, or as a CSR or CSC matrix; the same object whenever possible."""
    if scipy.sparse.issparse(data):
        matrix = data
    else:
        _refuse_unless_matrix(data)
        try:
            matrix = (
                np.ma.filled(data.astype(float), np.nan)
                if np.ma.isMaskedArray(data)
                else np.asarray(data)
            )
        except ValueError as error:
            raise VDAError(f"X must have rows of equal length: {error}") from error
    if matrix.ndim != 2:
        raise VDAError(
            f"X must have rows and columns, but its shape is {matrix.shape}. "
            "Use X.reshape(-1, 1) for one column, or X.reshape(1, -1) for one row."
        )
    if scipy.sparse.issparse(matrix):
        if matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsc()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
    if matrix.dtype in _READABLE:
        return matrix
    if matrix.dtype.kind in "biuf":
        return matrix.astype(float)
    if matrix.dtype.kind == "O" and not any(isinstance(value, str) for value in matrix.flat):
        try:
            return np.where(pd.isna(matrix), np.nan, matrix).astype(float)
        except (TypeError, ValueError):
            pass
    raise VDAError(
        f"X holds values of type {matrix.dtype} that are not real numbers. "
        "Convert it, or pass a data frame, whose text columns become factors."
    )


def rows_of(x: Any, rows: Ints) -> Any:
    """`x` itself if `rows` are all of its rows in order, else a copy of them."""
    is_whole = len(rows) == x.shape[0] and (np.diff(rows) > 0).all()
    return as_matrix(x if is_whole else x[rows])


def _non_finite(x: Any) -> Iterator[tuple[Ints, Ints, Bools]]:
    """Rows and columns of the NaN and infinite entries, and which are infinite, in chunks."""
    if x.dtype.kind != "f":
        return
    if scipy.sparse.issparse(x):
        for part in chunks(x.nnz):
            places = part.start + np.flatnonzero(~np.isfinite(x.data[part]))
            major, minor = np.searchsorted(x.indptr, places, side="right") - 1, x.indices[places]
            rows, columns = (major, minor) if x.format == "csr" else (minor, major)
            yield rows, columns, np.isinf(x.data[places])
        return
    flipped = abs(x.strides[0]) < abs(x.strides[1])
    lines = x.T if flipped else x
    for part in chunks(*lines.shape):
        chunk, first = lines[part], part.start
        if not (finite := np.isfinite(chunk)).all():
            major, minor = np.nonzero(~finite)
            rows, columns = (minor, major + first) if flipped else (major + first, minor)
            yield rows, columns, np.isinf(chunk[major, minor])


def find_missing(x: Any, names: Sequence[str], index: "pd.Index[Any]") -> tuple[Bools, Ints]:
    """Which rows hold NaN, and how many each column holds. Infinity is refused."""
    incomplete, counts = np.zeros(x.shape[0], bool), np.zeros(x.shape[1], np.int64)
    for rows, columns, infinite in _non_finite(x):
        if infinite.any():
            first = infinite.argmax()
            name, where = names[columns[first]], row_name(index, int(rows[first]))
            raise VDAError(
                f"Column {name!r} is infinite in {where}. Replace it, by NaN if need be."
            )
        incomplete[rows] = True
        np.add.at(counts, columns, 1)
    return incomplete, counts


def side_by_side(blocks: Sequence[Any], order: Ints) -> Any:
    """The blocks' columns joined, with column j moved to `order[j]`; sparse if any block is."""
    if any(scipy.sparse.issparse(block) for block in blocks):
        joined = scipy.sparse.hstack(
            [scipy.sparse.csc_array(block) for block in blocks], format="csc"
        )
    else:
        joined = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    return as_matrix(joined if (np.diff(order) > 0).all() else joined[:, np.argsort(order)])


def shape_of(value: Any) -> tuple[int, ...] | None:
    """None if its rows differ in length."""
    try:
        return np.shape(value)
    except ValueError:
        return None


def row_name(index: "pd.Index[Any]", position: int) -> str:
    label = plain(index[position])
    same = isinstance(label, int) and label == position
    return f"row {position}" if same else f"row {label!r} (position {position})"


def rows_named(index: "pd.Index[Any]", positions: Ints) -> str:
    """The first few."""
    named = ", ".join(row_name(index, int(position)) for position in positions[:3])
    return f"{named}, ..." if len(positions) > 3 else named


def are_among(names: Iterable[Any], members: set[str]) -> Bools:
    """Like `np.isin`, and much faster for text."""
    return np.fromiter(map(members.__contains__, names), bool)
