"""Ridge on a few columns, as a panel needs: Newton's method in NumPy, which compiles nothing.

The Hessian is small enough to write out and solve. docs/solver.md derives it, and the duality gap.
"""

import numpy as np
from scipy.linalg import lapack

from vdastat.array_types import Floats
from vdastat.penalty import RIDGE, selects
from vdastat.solver import newton
from vdastat.solver.compiled.certificate import TINY_OBJECTIVE
from vdastat.solver.iterate import Objective
from vdastat.solver.problem import Path
from vdastat.solver.signals import SOLVED, raise_if_stopped

# Beyond these, the compiled solver is so much faster that it is worth the wait to compile it.
_MOST_COEFFICIENTS, _MOST_HESSIAN_WORK, _MOST_POINTS = 300, 1e8, 10
_SUFFICIENT_DECREASE = 0.01  # Armijo's share of the gain that the slope promises
_ROUNDING = 1e-13  # lets through the last steps, whose gain is too small to see
_MOST_HALVINGS = 30
_LEAST_DAMPING = 1e-8  # times the steepest gradient


def suits(objective: Objective, lambdas: Floats) -> bool:
    """Whether to take this route. That depends on the shape and the penalty alone."""
    size = (objective.matrix.p + 1) * objective.geometry.vertices.shape[1]
    is_small = size <= _MOST_COEFFICIENTS and objective.matrix.n * size**2 <= _MOST_HESSIAN_WORK
    is_ridge = not selects(lambdas) and bool(lambdas[:, RIDGE].all())
    return is_small and is_ridge and len(lambdas) <= _MOST_POINTS


def small_ridge_path(objective: Objective, lambdas: Floats, tol: float) -> Path:
    """Solve at each ridge lambda in turn, each from the last solution."""
    x = objective.matrix.block(np.arange(objective.matrix.p + 1))
    coef, points = np.zeros((len(x), objective.geometry.vertices.shape[1])), []
    for row in lambdas:
        coef, value, gap = _solve(objective, x, row[RIDGE] * objective.factor_of_column, coef, tol)
        points.append(Path.single(row, coef, value, gap))
        objective.matrix.signals[SOLVED] += 1
    return Path.join(points)


def _solve(
    objective: Objective, x: Floats, ridge: Floats, coef: Floats, tol: float
) -> tuple[Floats, float, float]:
    """The coefficients (p + 1, m), the objective and its gap. `x` has a row for each column."""
    geometry, weights, target = objective.geometry, objective.weights, objective.target
    variance = np.where(objective.matrix.variance > 0, objective.matrix.variance, 1.0)

    def evaluate(coef: Floats) -> tuple[Floats, Floats, float]:
        residual = target - coef.T @ x
        distance = np.sqrt(np.einsum("ij,ij->j", residual, residual))
        value = weights @ geometry.loss(distance) + np.vdot(coef, ridge[:, None] * coef)
        return residual, distance, float(value)

    residual, distance, value = evaluate(coef)
    damping = 1.0
    for steps in range(newton.MAX_STEPS + 1):
        raise_if_stopped(objective.matrix.signals)
        slope, curvature = geometry.derivatives(distance)
        distance = np.maximum(distance, 1e-300)
        tangent = weights * slope / distance
        residual_grad = residual * tangent
        gap = relative_gap(objective, x, ridge, residual_grad, objective.basis, value)
        if gap <= tol or steps == newton.MAX_STEPS:
            break

        # The loss is flat or straight away from the rim, so the step is damped (Levenberg).
        descent = x @ residual_grad.T - 2 * ridge[:, None] * coef
        steepest = np.sqrt((descent**2 / variance[:, None]).max())
        diagonal = 2 * ridge + (damping * steepest + 1e-14) * variance
        hessian = _hessian(x, residual / distance, tangent, weights * curvature, diagonal)
        step = lapack.dposv(hessian, descent.ravel())[1].reshape(coef.shape)

        promised, length = _SUFFICIENT_DECREASE * np.vdot(step, descent), 1.0
        for _ in range(_MOST_HALVINGS):
            trial = evaluate(coef + length * step)
            if trial[2] <= value * (1 + _ROUNDING) - length * promised:
                coef, (residual, distance, value) = coef + length * step, trial
                break
            length /= 2
        damping = max(damping / 5, _LEAST_DAMPING) if length == 1 else damping * 2 / length
    return coef, value, gap


def _hessian(
    x: Floats, unit: Floats, tangent: Floats, along_residual: Floats, diagonal: Floats
) -> Floats:
    """A case's loss curves by `along_residual` along `unit`, and by `tangent` at right angles."""
    m, size = len(unit), len(x) * len(unit)
    shared = (x * tangent) @ x.T
    shared[np.diag_indices(len(x))] += diagonal
    by_coefficient = (x[:, None] * unit).reshape(size, -1)
    hessian = (by_coefficient * (along_residual - tangent)) @ by_coefficient.T
    for axis in range(m):
        hessian[axis::m, axis::m] += shared
    return hessian


def relative_gap(
    objective: Objective,
    x: Floats,
    ridge: Floats,
    residual_grad: Floats,
    basis: Floats,
    value: float,
) -> float:
    """How far `value` can be above the optimum, as a share of it, under ridge alone.

    The dual point is `residual_grad` (m, n), less its projection on the unpenalised columns, whose
    span is `basis`.
    """
    weights = objective.weights
    point = residual_grad - (residual_grad @ basis.T) @ (basis * weights)
    slopes = np.sqrt(np.einsum("ij,ij->j", point, point)) / weights
    shrink = 1 / max(slopes.max(), 1.0)  # The loss is nowhere steeper than 1.
    correlation = x @ point.T
    by_column = np.einsum("ij,ij->i", correlation, correlation)
    lower = (
        shrink * np.vdot(point, objective.target)
        - weights @ objective.geometry.conjugate(np.minimum(shrink * slopes, 1.0))
        - shrink**2 * (by_column[ridge > 0] / (4 * ridge[ridge > 0])).sum()
    )
    return float(max(value - max(lower, 0.0), 0.0) / max(value, TINY_OBJECTIVE))
