"""The quartic-smoothed epsilon-insensitive loss: its derivatives and its conjugate."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.solver.jit import favour_size, leaf, never_inline
from vdastat.solver.kernels.linear import fill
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
def lengths_after(values: Floats, change: Floats, length: float, out: Floats) -> None:
    """Each case's Euclidean norm of `values - length * change`, which are (m, n)."""
    never_inline()
    fill(out, 0.0)
    for axis in range(len(values)):
        for i in range(len(out)):
            moved = values[axis, i] - length * change[axis, i]
            out[i] += moved * moved
    for i in range(len(out)):
        out[i] = np.sqrt(out[i])


@leaf
def differentiate(cases: Cases) -> float:
    """Refresh the derivatives from the residuals, and return the mean loss."""
    never_inline()
    (m, n), residual, inverse = cases.residual.shape, cases.residual, cases.scratch
    lengths_after(residual, residual, 0.0, cases.scratch)
    total = 0.0
    for i in range(n):
        distance, weight = cases.scratch[i], cases.weights[i]
        value, slope, curvature = smoothed(distance, cases.epsilon, cases.delta)
        total += weight * value
        inverse[i] = 1 / distance if distance > 0 else 0.0
        cases.tangent[i] = weight * slope * inverse[i]
        cases.radial[i] = weight * curvature - (cases.tangent[i] if m > 1 else 0.0)
    for axis in range(m):
        for i in range(n):
            cases.unit[axis, i] = residual[axis, i] * inverse[i]
            cases.residual_grad[axis, i] = residual[axis, i] * cases.tangent[i]
    if m == 1:  # no direction is at right angles to the residual
        fill(cases.tangent, 0.0)
    return total


@leaf
def loss_after(cases: Cases, change: Floats, length: float) -> float:
    """The mean loss once the fitted values have moved by `length * change`."""
    favour_size()
    lengths_after(cases.residual, change, length, cases.scratch)
    total = 0.0
    for i in range(len(cases.weights)):
        total += cases.weights[i] * smoothed(cases.scratch[i], cases.epsilon, cases.delta)[0]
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
def dual_loss(cases: Cases, dual: Dual, lengths: Floats, shrink: float) -> float:
    """The loss's share of the dual objective at `shrink` times the dual point, of `lengths`."""
    favour_size()
    total = 0.0
    for axis in range(len(dual.vertices)):
        for i in range(len(lengths)):
            total += shrink * cases.residual_grad[axis, i] * dual.vertices[axis, dual.codes[i]]
    for i in range(len(lengths)):
        slope = min(shrink * lengths[i] / cases.weights[i], 1.0)
        if slope > 0:  # the distance at which the loss has this slope is the root of a cubic
            distance = cases.epsilon + 2 * cases.delta * np.sin(np.arcsin(2 * slope - 1) / 3)
            value = smoothed(distance, cases.epsilon, cases.delta)[0]
            total -= cases.weights[i] * (slope * distance - value)
    return total
