"""The quartic-smoothed epsilon-insensitive loss: its derivatives and its conjugate."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.solver.jit import favour_size, leaf, never_inline
from vdastat.solver.kernels.state import Cases, Dual


@leaf
def smoothed(distance: float, epsilon: float, delta: float) -> tuple[float, float, float]:
    """The loss at `distance` from the vertex, with its first and second derivatives."""
    if distance <= epsilon - delta:
        return 0.0, 0.0, 0.0
    if distance >= epsilon + delta:
        return distance - epsilon, 1.0, 0.0
    depth = (distance - epsilon) / delta + 1
    square = depth * depth
    return (
        delta * square * depth * (4 - depth) / 16,
        square * (3 - depth) / 4,
        0.75 * depth * (2 - depth) / delta,
    )


@leaf
def differentiate(cases: Cases) -> float:
    """Refresh the derivatives from the residuals, and return the mean loss."""
    favour_size()
    m, n = cases.residual.shape
    total = 0.0
    for i in range(n):
        squares = 0.0
        for axis in range(m):
            squares += cases.residual[axis, i] * cases.residual[axis, i]
        distance = np.sqrt(squares)
        value, slope, curvature = smoothed(distance, cases.epsilon, cases.delta)
        weight = cases.weights[i]
        inverse = 1 / distance if distance > 0 else 0.0
        total += weight * value
        cases.tangent[i] = weight * slope * inverse if m > 1 else 0.0
        cases.radial[i] = weight * curvature - cases.tangent[i]
        for axis in range(m):
            cases.unit[axis, i] = cases.residual[axis, i] * inverse
            cases.residual_grad[axis, i] = weight * slope * cases.unit[axis, i]
    return total


@leaf
def loss_after(cases: Cases, change: Floats, length: float) -> float:
    """The mean loss once the fitted values have moved by `length * change`."""
    favour_size()
    m, n = change.shape
    total = 0.0
    for i in range(n):
        squares = 0.0
        for axis in range(m):
            moved = cases.residual[axis, i] - length * change[axis, i]
            squares += moved * moved
        total += cases.weights[i] * smoothed(np.sqrt(squares), cases.epsilon, cases.delta)[0]
    return total


@leaf
def apply_curvature(cases: Cases, change: Floats, along: Floats, with_tangent: bool) -> None:
    """Multiply `change` (m, n) in place by each case's Hessian; `along` (n,) is scratch.

    Without the tangent part, leave in `along` just each case's radial component.
    """
    never_inline()
    m, n = change.shape
    for i in range(n):
        along[i] = 0.0
    for axis in range(m):
        for i in range(n):
            along[i] += cases.unit[axis, i] * change[axis, i]
    for axis in range(m if with_tangent else 0):
        for i in range(n):
            change[axis, i] = (
                cases.tangent[i] * change[axis, i]
                + cases.radial[i] * along[i] * cases.unit[axis, i]
            )


@leaf
def dual_loss(cases: Cases, dual: Dual, shrink: float) -> float:
    """The loss's share of the dual objective at `shrink` times the dual point."""
    favour_size()
    point = cases.residual_grad
    m, n = point.shape
    total = 0.0
    for i in range(n):
        squares = 0.0
        for axis in range(m):
            squares += point[axis, i] * point[axis, i]
            total += shrink * point[axis, i] * dual.vertices[axis, dual.codes[i]]
        slope = min(shrink * np.sqrt(squares) / cases.weights[i], 1.0)
        # The distance at which the loss has this slope: the root of a cubic.
        distance = cases.epsilon + 2 * cases.delta * np.sin(np.arcsin(2 * slope - 1) / 3)
        value = smoothed(distance, cases.epsilon, cases.delta)[0]
        total -= cases.weights[i] * (slope * distance - value)
    return total
