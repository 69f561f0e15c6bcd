"""Small vector and block operations of the Newton system."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.solver.compiled.jit import favour_size, never_inline, part
from vdastat.solver.compiled.state import Quadratic


@part
def fill(values: Floats, value: float) -> None:
    never_inline()
    for i in range(len(values)):
        values[i] = value


@part
def dot(left: Floats, right: Floats) -> float:
    never_inline()
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@part
def add_scaled(values: Floats, multiple: float, other: Floats) -> None:
    never_inline()
    for i in range(len(values)):
        values[i] += multiple * other[i]


@part
def add_penalty_curvature(quad: Quadratic, vector: Floats, out: Floats) -> None:
    """Add the penalty's and the damping's Hessian times `vector`; zero what is not free."""
    favour_size()
    for group in range(len(quad.norm_curvature)):
        along = 0.0
        for q in range(quad.starts[group], quad.starts[group + 1]):
            along += quad.unit_coef[q] * vector[q]
        for q in range(quad.starts[group], quad.starts[group + 1]):
            across = quad.norm_curvature[group] * (vector[q] - along * quad.unit_coef[q])
            out[q] = quad.free[q] * (out[q] + quad.diagonal[q] * vector[q] + across)


@part
def invert_blocks(
    quad: Quadratic, mask: Floats, curvature: float, inverse: Floats, rank_one: Floats
) -> None:
    """Invert each group's block of the Hessian, taking `curvature` for the loss's.

    By Sherman and Morrison the inverse is diag(inverse) + rank_one rank_one'.
    """
    favour_size()
    for group in range(len(quad.norm_curvature)):
        norm_curvature, slack = quad.norm_curvature[group], 0.0
        for q in range(quad.starts[group], quad.starts[group + 1]):
            plain = quad.diagonal[q] + curvature * quad.variance[q]
            inverse[q] = mask[q] / (plain + norm_curvature)
            slack += quad.unit_coef[q] * quad.unit_coef[q] * (inverse[q] * plain + 1 - mask[q])
        size = np.sqrt(norm_curvature / slack) if norm_curvature > 0 else 0.0
        for q in range(quad.starts[group], quad.starts[group + 1]):
            rank_one[q] = size * inverse[q] * quad.unit_coef[q]


@part
def solve_blocks(
    quad: Quadratic, inverse: Floats, rank_one: Floats, vector: Floats, out: Floats
) -> None:
    favour_size()
    for group in range(len(quad.norm_curvature)):
        along = 0.0
        for q in range(quad.starts[group], quad.starts[group + 1]):
            along += rank_one[q] * vector[q]
        for q in range(quad.starts[group], quad.starts[group + 1]):
            out[q] = inverse[q] * vector[q] + along * rank_one[q]


@part
def solve_factored(factor: Floats, values: Floats) -> None:
    """Overwrite `values` with the solution of (factor factor') z = values."""
    never_inline()
    for row in range(len(factor)):
        total = 0.0
        for other in range(row):
            total += factor[row, other] * values[other]
        values[row] = (values[row] - total) / factor[row, row]
    for row in range(len(factor) - 1, -1, -1):
        solved = values[row] = values[row] / factor[row, row]
        for other in range(row):
            values[other] -= solved * factor[row, other]
