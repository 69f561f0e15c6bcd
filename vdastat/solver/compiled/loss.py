"""The quartic-smoothed epsilon-insensitive loss: its derivatives and its conjugate."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.solver.compiled.jit import always_inline, favour_size, never_inline, part
from vdastat.solver.compiled.linear import fill
from vdastat.solver.compiled.state import Cases, Dual


@part
def smoothed(distance: float, epsilon: float, delta: float) -> tuple[float, float, float]:
    """The loss at `distance` from the vertex, with its first and second derivatives."""
    always_inline()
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


@part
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


@part
def differentiate(cases: Cases) -> float:
    """Refresh the derivatives from the residuals, and return the mean loss."""
    never_inline()
    residual, unit, residual_grad = cases.residual, cases.unit, cases.residual_grad
    weights, tangent, radial, inverse = cases.weights, cases.tangent, cases.radial, cases.scratch
    (m, n), epsilon, delta = residual.shape, cases.epsilon, cases.delta
    lengths_after(residual, residual, 0.0, inverse)
    total = 0.0
    for i in range(n):
        distance, weight = inverse[i], weights[i]
        value, slope, curvature = smoothed(distance, epsilon, delta)
        total += weight * value
        inverse[i] = 1 / distance if distance > 0 else 0.0
        tangent[i] = weight * slope * inverse[i]
        radial[i] = weight * curvature - (tangent[i] if m > 1 else 0.0)
    for axis in range(m):
        for i in range(n):
            unit[axis, i] = residual[axis, i] * inverse[i]
            residual_grad[axis, i] = residual[axis, i] * tangent[i]
    if m == 1:  # no direction is at right angles to the residual
        fill(tangent, 0.0)
    return total


@part
def loss_after(cases: Cases, change: Floats, length: float) -> float:
    """The mean loss once the fitted values have moved by `length * change`."""
    favour_size()
    weights, epsilon, delta, scratch = cases.weights, cases.epsilon, cases.delta, cases.scratch
    lengths_after(cases.residual, change, length, scratch)
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * smoothed(scratch[i], epsilon, delta)[0]
    return total


@part
def apply_curvature(cases: Cases, change: Floats, along: Floats, with_tangent: bool) -> None:
    """Multiply `change` (m, n) in place by each case's Hessian; `along` (n,) is scratch.

    Without the tangent part, leave in `along` just each case's radial component.
    """
    never_inline()
    unit, tangent, radial = cases.unit, cases.tangent, cases.radial
    m, n = change.shape
    for i in range(n):
        along[i] = 0.0
    for axis in range(m):
        for i in range(n):
            along[i] += unit[axis, i] * change[axis, i]
    for axis in range(m if with_tangent else 0):
        for i in range(n):
            change[axis, i] = tangent[i] * change[axis, i] + radial[i] * along[i] * unit[axis, i]


@part
def dual_loss(cases: Cases, dual: Dual, lengths: Floats, shrink: float) -> float:
    """The loss's share of the dual objective at `shrink` times the dual point, of `lengths`."""
    favour_size()
    residual_grad, weights, epsilon = cases.residual_grad, cases.weights, cases.epsilon
    delta, vertices, codes = cases.delta, dual.vertices, dual.codes
    total = 0.0
    for axis in range(len(vertices)):
        for i in range(len(lengths)):
            total += shrink * residual_grad[axis, i] * vertices[axis, codes[i]]
    for i in range(len(lengths)):
        slope = min(shrink * lengths[i] / weights[i], 1.0)
        if slope > 0:  # the distance at which the loss has this slope is the root of a cubic
            distance = epsilon + 2 * delta * np.sin(np.arcsin(2 * slope - 1) / 3)
            value = smoothed(distance, epsilon, delta)[0]
            total -= weights[i] * (slope * distance - value)
    return total
