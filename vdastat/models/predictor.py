"""Predictors: from prepared rows to discriminant scores, without standardising the whole matrix."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse

from vdastat.array_types import Floats, Ints
from vdastat.matrices import blocks, dense
from vdastat.solver.problem import Path, Scaling


class Predictor(Protocol):
    """Maps some design columns to the coordinates of one candidate, or of several side by side."""

    @property
    def columns(self) -> Ints:
        """The design columns that it reads, ascending."""

    @property
    def width(self) -> int:
        """How many numbers it holds for each row while it works."""

    def coordinates(self, block: Any) -> Floats:
        """(rows, candidates * m) from `columns` on some rows."""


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
            coordinates = (dense(block) - self.center) @ self.slopes
            coordinates += self.intercept
            return coordinates
        shift = self.intercept - self.center @ self.slopes
        return block @ self.slopes + shift


def coordinates_of(predictor: Predictor, x: Any, rows: Ints, columns: Ints | None = None) -> Floats:
    """The coordinates of `rows` of `x`, which has the predictor's columns at `columns`."""
    columns = predictor.columns if columns is None else columns
    parts = blocks(x, rows, columns, predictor.width)
    return np.concatenate([predictor.coordinates(block) for _, block in parts])
