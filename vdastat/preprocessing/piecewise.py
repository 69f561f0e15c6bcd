"""A spline's columns as polynomials between its knots, a form that any scorer can work out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from vdastat.array_types import Floats
from vdastat.io.export.program import Op, Program


@dataclass(frozen=True)
class Piecewise:
    """There is a piece between each two knots, and one beyond each of the outer ones."""

    knots: Floats  # ascending
    coefficients: (
        Floats  # (pieces, falling powers, columns), for the share of the way along a piece
    )

    @classmethod
    def of(cls, basis: Callable[[Floats], Floats], knots: Any, degree: int) -> Self:
        # A polynomial is fixed by degree + 1 of its values.
        knots, shares = np.unique(knots), (np.arange(degree + 1) + 0.5) / (degree + 1)
        pieces = zip(*_starts_and_widths(knots), strict=True)
        values = [basis(start + width * shares) for start, width in pieces]
        return cls(knots, np.linalg.solve(np.vander(shares), values))

    def values(self, x: Floats) -> Floats:
        """(rows, columns), with NaN where `x` is."""
        starts, widths = _starts_and_widths(self.knots)
        piece = np.searchsorted(self.knots, x, side="right")
        powers = np.vander((x - starts[piece]) / widths[piece], self.coefficients.shape[1])
        return np.asarray(np.einsum("rp,rpc->rc", powers, self.coefficients[piece]))

    def export(self, program: Program, label: str, x: Op) -> list[Op]:
        starts, widths = _starts_and_widths(self.knots)
        piece = program.step(f"piece of {label}", Op("count_up_to", x, list(self.knots)) + 1)
        along = (x - Op("pick", piece, list(starts))) / Op("pick", piece, list(widths))
        along = program.step(f"place in the piece of {label}", along)
        columns = []
        for highest, *others in self.coefficients.T:
            column = Op("pick", piece, list(highest))
            for coefficient in others:
                column = column * along + Op("pick", piece, list(coefficient))
            columns.append(column)
        return columns


def _starts_and_widths(knots: Floats) -> tuple[Floats, Floats]:
    reach = np.ptp(knots) or 1.0
    edges = np.r_[knots[0] - reach, knots, knots[-1] + reach]
    return edges[:-1], np.diff(edges)
