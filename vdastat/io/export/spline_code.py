"""Polynomials and splines as steps."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vdastat.array_types import Floats
from vdastat.io.export.program import Op, Program
from vdastat.preprocessing.piecewise import Piecewise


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
    return Piecewise.of(basis, knots, degree).export(program, label, x)
