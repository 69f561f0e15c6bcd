"""The Newton step with many rows and axes: conjugate gradients in single precision, by BLAS.

The path loop calls it in place of the compiled step, and does all the rest as usual.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from vdastat.array_types import Array, Bools, Floats
from vdastat.penalty import LASSO, RIDGE
from vdastat.solver.compiled.foreign import Callback
from vdastat.solver.compiled.newton_step import MAX_ITERATIONS, PINNING_ROUNDS
from vdastat.solver.iterate import Iterate, Objective
from vdastat.solver.preconditioner import GroupQuadratic, Preconditioner, row_dots
from vdastat.solver.products import Products
from vdastat.solver.signals import raise_if_stopped

# Below these, Python's cost shows. A residual has an entry for each row and axis.
_FEWEST_ROWS, _FEWEST_RESIDUALS, _FEWEST_AXES, _FEWEST_COORDINATES = 300, 1200, 3, 300
# What single precision can hold: columns' variances, and damping beside the loss's curvature.
_WIDEST_VARIANCE, _LEAST_DAMPING = 1e4, 1e-6
# Pinning may undo this share of a step's gain, times the squared accuracy, and not be made up for.
_HARMLESS_SHARE = 0.05
_ROUGHER = 3  # times the accuracy asked for, since an iteration here costs more beside the rest


def suits(objective: Objective, lambdas: Floats) -> bool:
    """Whether these lambdas are solved faster with this step than with the compiled one."""
    matrix, m = objective.matrix, objective.geometry.vertices.shape[1]
    has_few_rows = matrix.n < _FEWEST_ROWS and matrix.n * m < _FEWEST_RESIDUALS
    if has_few_rows or m < _FEWEST_AXES or matrix.p * m < _FEWEST_COORDINATES:
        return False
    variance = matrix.variance[:-1][matrix.variance[:-1] > 0]
    if lambdas[:, LASSO].any() or not lambdas.any(axis=1).all() or not len(variance):
        return False
    # Under ridge, tiny columns do no harm.
    smallest = variance.max() if lambdas[:, RIDGE].all() else variance.min()
    return bool(smallest > 1 / _WIDEST_VARIANCE and variance.max() < _WIDEST_VARIANCE)


class BlasStep:
    """Reads the quadratic model from the iterate's `room`, and writes the step there."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._products, self._preconditioner = Products(iterate.objective.matrix), Preconditioner()

    @contextmanager
    def address(self) -> Iterator[int]:
        """Where the path loop can call `take`. An error cannot pass through it, so it is kept."""
        errors: list[BaseException] = []

        def guarded(n_groups: int, accuracy: float) -> bool:
            try:
                self.take(n_groups, accuracy)
            except BaseException as error:
                errors.append(error)
            return not errors

        callback = Callback(guarded)
        try:
            # ctypes.cast would tie the callback in a cycle, and the iterate's arrays with it.
            yield ctypes.c_void_p.from_address(ctypes.addressof(callback)).value or 0
        finally:
            if errors:
                raise errors[0]

    def take(self, n_groups: int, accuracy: float) -> None:
        room, cases = self._iterate.room, self._iterate.cases
        m = len(cases.unit)
        starts = room.starts[: n_groups + 1] // m
        width, group = starts[-1], np.repeat(np.arange(n_groups), np.diff(starts))

        def by_column(flat: Floats) -> Floats:
            return flat[: width * m].reshape(width, m)

        start, variance = by_column(room.start), by_column(room.variance)[:, 0]
        size = max(float(np.abs(by_column(room.descent)).max()), 1e-30)  # the unit of the step
        floor = max(_LEAST_DAMPING * (cases.tangent + cases.radial / m).sum(), 1e-12)
        arrays = {
            "start": start / size,
            "descent": by_column(room.descent) / size,
            "unit_coef": by_column(room.unit_coef),
            "norm_curvature": np.minimum(room.norm_curvature[group], 1e9),
            "diagonal": np.maximum(by_column(room.diagonal)[:, 0], floor * variance),
            "variance": variance,
            "unit": cases.unit,
            "tangent": cases.tangent,
            "radial": cases.radial,
        }
        singles = {name: values.astype(np.float32) for name, values in arrays.items()}
        self._products.select(room.columns[:width].copy())
        quad = GroupQuadratic(self._products, starts[:-1], group, **singles)
        step, is_pinned = _minimise(quad, self._preconditioner, _ROUGHER * accuracy)
        by_column(room.step)[:] = np.where(is_pinned[:, None], -start, step.astype(float) * size)


def _minimise(
    quad: GroupQuadratic, precondition: Preconditioner, accuracy: float
) -> tuple[Array, Bools]:
    """The step that minimises `quad`, and the columns that it would carry through zero.

    Those are pinned there, and the rest is solved again.
    """
    precondition.prepare(quad)
    step, is_pinned = np.zeros_like(quad.descent), np.zeros(len(quad.group), bool)
    for _ in range(PINNING_ROUNDS):
        taken = _conjugate_gradients(quad, precondition, step, is_pinned, accuracy)
        precondition.charge(taken)
        crossers = _crossers(quad, step) & ~is_pinned
        is_disturbed = _matters(quad, step, crossers, accuracy)
        is_pinned |= crossers
        step[crossers] = -quad.start[crossers]
        if not is_disturbed:
            break
    return step, is_pinned


def _crossers(quad: GroupQuadratic, step: Array) -> Bools:
    return (quad.along_coef(quad.start + step) < 0) & (quad.norm_curvature > 0)


def _matters(quad: GroupQuadratic, step: Array, crossers: Bools, accuracy: float) -> bool:
    """Whether pinning `crossers` would undo enough of the step's gain to solve the rest again."""
    overshoot = (quad.start + step)[crossers]
    curvature = quad.case_curvature.sum() * quad.variance + quad.diagonal
    lost = curvature[crossers] @ row_dots(overshoot, overshoot)
    return bool(lost > _HARMLESS_SHARE * accuracy**2 * np.vdot(step, quad.descent))


def _conjugate_gradients(
    quad: GroupQuadratic,
    precondition: Preconditioner,
    step: Array,
    is_pinned: Bools,
    accuracy: float,
) -> int:
    """Improve `step` in place, until it is solved or carries too much through zero."""
    remainder = quad.descent - quad.hessian_times(step) if step.any() else quad.descent.copy()
    remainder[is_pinned] = 0
    direction, previous = np.zeros_like(step), 1.0
    goal = accuracy**2 * np.vdot(quad.descent, quad.descent)
    for taken in range(1, MAX_ITERATIONS):
        raise_if_stopped(quad.products.matrix.signals)
        preconditioned = precondition(remainder)
        preconditioned[is_pinned] = 0
        energy = np.vdot(remainder, preconditioned)
        direction = preconditioned + energy / previous * direction
        product = quad.hessian_times(direction)
        product[is_pinned] = 0
        curvature = np.vdot(direction, product)
        if not (energy > 0 and curvature > 0):
            break
        step += energy / curvature * direction
        remainder -= energy / curvature * product
        previous = energy
        # Nash and Sofer's test: the model has all but stopped falling, whatever the remainder.
        last_gain, gain = energy**2 / curvature, np.vdot(step, quad.descent + remainder)
        has_stalled = taken > 2 and taken * last_gain < accuracy * gain
        if has_stalled or np.vdot(remainder, remainder) <= goal:
            break
        if taken % 3 == 0 and _matters(quad, step, _crossers(quad, step) & ~is_pinned, accuracy):
            break
    return taken
