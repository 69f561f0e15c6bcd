"""The quadratic model of the objective around the current coefficients."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.solver.compiled.certificate import group_lambdas, thresholded
from vdastat.solver.compiled.jit import favour_size, part
from vdastat.solver.compiled.linear import add_scaled
from vdastat.solver.compiled.state import Cases, Groups, Lambdas, Quadratic, box_quadratic

_LEAST_DAMPING = 1e-11  # of the loss's curvature, to keep collinear columns solvable


@part
def blank_quadratic(room: Quadratic, groups: Groups, moving: Ints, m: int) -> Quadratic:
    """As much of `room` as the groups in `moving` need."""
    favour_size()
    width = 0
    for group in moving:
        for member in range(groups.starts[group], groups.starts[group + 1]):
            room.columns[width] = groups.members[member]
            width += 1
    size = width * m
    return box_quadratic(
        room.columns[:width],
        room.starts[: len(moving) + 1],
        room.norm_curvature[: len(moving)],
        room.start[:size],
        room.descent[:size],
        room.sign[:size],
        room.free[:size],
        room.unit_coef[:size],
        room.diagonal[:size],
        room.variance[:size],
        room.step[:size],
    )


@part
def fill_quadratic(
    quad: Quadratic,
    groups: Groups,
    moving: Ints,
    cases: Cases,
    coef: Floats,
    neg_grad: Floats,
    at: Lambdas,
    damping: float,
) -> None:
    """Set up the model over the groups in `moving`; `neg_grad` is minus the loss's gradient."""
    favour_size()
    m = coef.shape[1]
    curvature = 1e-300
    for i in range(len(cases.weights)):
        curvature += cases.tangent[i] + cases.radial[i] / m
    q, steepest = 0, 0.0
    for index in range(len(moving)):
        group = moving[index]
        quad.starts[index] = q
        lasso, euclidean, ridge = group_lambdas(groups, group, at)
        _, norm, _ = thresholded(groups, group, coef, 0.0)
        excess_norm = 0.0  # of the gradient, beyond what the lasso absorbs
        if norm == 0:
            _, excess_norm, _ = thresholded(groups, group, neg_grad, lasso)
        for member in range(groups.starts[group], groups.starts[group + 1]):
            column = groups.members[member]
            variance = groups.variance[column] if groups.variance[column] > 0 else 1.0
            for axis in range(m):
                value, downhill = coef[column, axis], neg_grad[column, axis]
                side = 1.0 if (value if value != 0 else downhill) > 0 else -1.0
                free = value != 0 or abs(downhill) > lasso or lasso == 0
                downhill = downhill - side * lasso if free else 0.0
                unit_coef = (
                    value / norm if norm > 0 else downhill / excess_norm if excess_norm > 0 else 0.0
                )
                quad.start[q], quad.sign[q] = value, side if lasso > 0 else 0.0
                quad.descent[q] = downhill - euclidean * unit_coef - 2 * ridge * value
                quad.free[q], quad.unit_coef[q] = free, unit_coef
                quad.diagonal[q], quad.variance[q] = 2 * ridge, variance
                steepest = max(steepest, quad.descent[q] * quad.descent[q] / variance)
                q += 1
        if norm == 0:  # an entering group: guess the norm that it will reach
            curvature_here = curvature * quad.variance[q - 1] + 2 * ridge
            norm = min((excess_norm - euclidean) / curvature_here, cases.delta)
        quad.norm_curvature[index] = euclidean / norm if euclidean > 0 and norm > 0 else 0.0
    quad.starts[len(moving)] = q
    floor = max(damping * np.sqrt(steepest), _LEAST_DAMPING * curvature)
    add_scaled(quad.diagonal, floor, quad.variance)


@part
def pin_crossers(quad: Quadratic, step: Floats) -> int:
    """Hold at zero whatever the step carries through it; return how many coordinates."""
    favour_size()
    pinned = 0
    for group in range(len(quad.norm_curvature)):
        along = 0.0
        for q in range(quad.starts[group], quad.starts[group + 1]):
            along += quad.unit_coef[q] * (quad.start[q] + step[q])
        crossed = quad.norm_curvature[group] > 0 and along < 0
        for q in range(quad.starts[group], quad.starts[group + 1]):
            if quad.free[q] != 0 and (crossed or quad.sign[q] * (quad.start[q] + step[q]) < 0):
                quad.free[q], step[q] = 0.0, -quad.start[q]
                pinned += 1
    return pinned
