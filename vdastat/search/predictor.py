"""Predictors: from raw rows to vertex coordinates, without standardising the whole matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse

from vdastat.array_types import Floats, Ints
from vdastat.offset_matrix import OffsetMatrix, dense
from vdastat.pieces import pieces
from vdastat.solver.problem import Path, Scaling

_SPARSE_SAVING = 8  # a sparse block is taken to need this many times less memory


class Predictor(Protocol):
    """Maps some design columns to the coordinates of one candidate, or of several side by side."""

    @property
    def columns(self) -> Ints:
        """The design columns that it reads, ascending."""

    @property
    def width(self) -> int:
        """How many numbers it holds for each row while it works."""

    def coordinates(self, block: Any) -> Floats:
        """(rows, candidates * m) from `columns` on some rows. NaN counts as the training mean."""


@dataclass(frozen=True)
class LinearPredictor:
    """Coordinates `intercept + (block - center) @ slopes`."""

    columns: Ints
    center: Floats
    slopes: Floats  # (len(columns), candidates * m), on the data's scale
    intercept: Floats

    @classmethod
    def of(cls, path: Path, scaling: Scaling) -> Self:
        """Every point of `path` at once."""
        m = path.intercepts.shape[1]
        used = np.zeros(len(scaling.gain), bool)
        used[path.columns] = True
        columns = np.flatnonzero(used)
        slopes = np.zeros((len(columns), len(path), m))
        slopes[(np.cumsum(used) - 1)[path.columns], path.point_of_entry] = path.slopes
        slopes *= scaling.gain[columns, None, None]
        flat = slopes.reshape(len(columns), len(path) * m)
        return cls(columns, scaling.center[columns], flat, path.intercepts.ravel())

    @property
    def width(self) -> int:
        return len(self.intercept)

    def coordinates(self, block: Any) -> Floats:
        if not scipy.sparse.issparse(block):
            return centred(block, self.center) @ self.slopes + self.intercept
        shift = self.intercept - self.center @ self.slopes
        return filled(block, self.center) @ self.slopes + shift


def filled(block: Any, center: Floats) -> Any:
    """A sparse copy of `block` with `center` for NaN."""
    block = block.astype(float).tocsr()
    holes = np.isnan(block.data)
    block.data[holes] = center[block.indices[holes]]
    return block


def centred(block: Any, center: Floats) -> Floats:
    """A dense copy of `block` less `center`, with 0 for NaN."""
    values = dense(block) - center
    values[np.isnan(values)] = 0.0
    return values


def blocks(x: Any, rows: Ints, columns: Ints, width: int) -> Iterator[tuple[Ints, Any]]:
    """Some of `rows` at a time, and `x` there; few enough for `width` numbers to a row."""
    is_sparse = scipy.sparse.issparse(x)
    width = max(width, len(columns) // (_SPARSE_SAVING if is_sparse else 1), 1)
    for piece in pieces(max(len(rows), 1), width):
        part = rows[piece]
        if isinstance(x, OffsetMatrix):
            yield part, x[part][:, columns].toarray()
        elif not is_sparse and abs(x.strides[0]) < abs(x.strides[1]):  # read it as it lies
            yield part, x.T[np.ix_(columns, part)].T
        elif not is_sparse:
            yield part, x[np.ix_(part, columns)]
        elif x.format == "csc" and len(columns) * x.shape[0] < len(part) * x.shape[1]:
            yield part, x[:, columns][part]
        else:
            yield part, x[part][:, columns]


def coordinates_of(predictor: Predictor, x: Any, rows: Ints, columns: Ints | None = None) -> Floats:
    """The coordinates of `rows` of `x`, which has the predictor's columns at `columns`."""
    columns = predictor.columns if columns is None else columns
    parts = blocks(x, rows, columns, predictor.width)
    return np.concatenate([predictor.coordinates(block) for _, block in parts])
