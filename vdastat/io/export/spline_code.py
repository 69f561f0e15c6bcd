"""Polynomials and splines as steps."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vdastat.array_types import Floats
from vdastat.io.export.program import Op, Program


def polynomial(program: Program, label: str, x: Op, n: int, state: Mapping[str, Any]) -> list[Op]:
    """`n` orthogonal columns, by their three-term recurrence; or powers, if nothing was learned."""
    if not state:
        return [Op("power", x, degree + 1) for degree in range(n)]
    centres, norms = state["alpha"], state["norms2"]
    monic: list[Any] = [1]
    for i in range(n):
        value = (x - centres[i]) * monic[i]
        if i:
            value -= Op("*", monic[i - 1], norms[i] / norms[i - 1])
        monic.append(program.step(f"degree {i + 1} of {label}", value))
    return [monic[i] / np.sqrt(norms[i]) for i in range(1, n + 1)]


def spline(
    program: Program, label: str, x: Op, knots: Any, basis: Callable[[Floats], Floats]
) -> list[Op]:
    """Each column of `basis` as a polynomial between each two knots, and beyond the outer ones."""
    degree = int(np.sum(np.equal(knots, knots[0]))) - 1  # at most: the ends repeat degree + 1 times
    knots = np.unique(knots)
    reach = np.ptp(knots) or 1.0
    edges = np.r_[knots[0] - reach, knots, knots[-1] + reach]
    starts, widths = edges[:-1], np.diff(edges)
    # A polynomial is fixed by degree + 1 of its values.
    shares = (np.arange(degree + 1) + 0.5) / (degree + 1)
    values = [basis(start + width * shares) for start, width in zip(starts, widths, strict=True)]
    coefficients = np.linalg.solve(np.vander(shares), values)  # (pieces, falling powers, columns)

    piece = program.step(f"piece of {label}", Op("count_up_to", x, list(knots)) + 1)
    along = (x - Op("pick", piece, list(starts))) / Op("pick", piece, list(widths))
    along = program.step(f"place in the piece of {label}", along)
    columns = []
    for highest, *others in coefficients.T:
        column = Op("pick", piece, list(highest))
        for coefficient in others:
            column = column * along + Op("pick", piece, list(coefficient))
        columns.append(column)
    return columns
