"""Ridge on a few columns, as a panel needs: Newton's method in NumPy, which compiles nothing.

The Hessian is small enough to write out and solve. docs/solver.md derives it, and the duality gap.
Very many rows are read in bands, so that only one array of rows by axes is ever held.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack

from vdastat.array_types import Floats
from vdastat.matrices import chunks
from vdastat.penalty import RIDGE, selects
from vdastat.solver import newton
from vdastat.solver.compiled.certificate import TINY_OBJECTIVE
from vdastat.solver.iterate import Objective
from vdastat.solver.problem import Path
from vdastat.solver.signals import SOLVED, raise_if_stopped

# Beyond these, the compiled solver is so much faster that it is worth the wait to compile it.
_MOST_COEFFICIENTS, _MOST_HESSIAN_WORK, _MOST_POINTS = 300, 1e8, 10
# From this many residuals, which are rows times axes, the compiled solver needs too much memory.
_MANY_RESIDUALS, _MOST_COEFFICIENTS_IN_BANDS = 1 << 21, 1500
_RIM_ROWS_PER_COEFFICIENT = 10  # A sample of so many gives the Hessian well enough for a step.
_SUFFICIENT_DECREASE = 0.01  # Armijo's share of the gain that the slope promises
_ROUNDING = 1e-13  # lets through the last steps, whose gain is too small to see
_MOST_HALVINGS = 30
_LEAST_DAMPING = 1e-8  # times the steepest gradient

Bands = Iterable[tuple[slice, Floats]]  # ranges of rows, each with its values (p + 1, rows)


def _is_small(objective: Objective) -> bool:
    size = (objective.matrix.p + 1) * objective.geometry.vertices.shape[1]
    return size <= _MOST_COEFFICIENTS and objective.matrix.n * size**2 <= _MOST_HESSIAN_WORK


def suits(objective: Objective, lambdas: Floats) -> bool:
    """Whether to take this route. That depends on the shape and the penalty alone."""
    matrix, m = objective.matrix, objective.geometry.vertices.shape[1]
    is_tall = matrix.n * m >= _MANY_RESIDUALS and (matrix.p + 1) * m <= _MOST_COEFFICIENTS_IN_BANDS
    is_ridge = not selects(lambdas) and bool(lambdas[:, RIDGE].all())
    is_suited = _is_small(objective) or (is_tall and not matrix.has_copies)
    return is_suited and is_ridge and len(lambdas) <= _MOST_POINTS


class _BandsOnDemand:
    def __init__(self, objective: Objective) -> None:
        self._matrix = objective.matrix
        self._width = self._matrix.p + objective.geometry.vertices.shape[1]

    def __iter__(self) -> Iterator[tuple[slice, Floats]]:
        for rows in chunks(self._matrix.n, self._width):
            raise_if_stopped(self._matrix.signals)
            yield rows, self._matrix.row_block(rows)


def small_ridge_path(objective: Objective, lambdas: Floats, tol: float) -> Path:
    """Solve at each ridge lambda in turn, each from the last solution."""
    matrix, points = objective.matrix, []
    bands: Bands = _BandsOnDemand(objective)
    if _is_small(objective):
        bands = [(slice(None), matrix.block(np.arange(matrix.p + 1)))]
    coef = np.zeros((matrix.p + 1, objective.geometry.vertices.shape[1]))
    for row in lambdas:
        ridge = row[RIDGE] * objective.factor_of_column
        coef, value, gap = _solve(objective, bands, ridge, coef, tol)
        points.append(Path.single(row, coef, value, gap))
        matrix.signals[SOLVED] += 1
    return Path.join(points)


def _solve(
    objective: Objective, bands: Bands, ridge: Floats, coef: Floats, tol: float
) -> tuple[Floats, float, float]:
    """The coefficients (p + 1, m), the objective and its gap."""
    geometry, weights = objective.geometry, objective.weights
    variance = np.where(objective.matrix.variance > 0, objective.matrix.variance, 1.0)
    residual, distance = np.empty((coef.shape[1], len(weights))), np.empty(len(weights))

    def evaluate(coef: Floats) -> float:
        """The objective. This also sets `residual` and `distance`."""
        for rows, x in bands:
            residual[:, rows] = own = _targets(objective, rows) - coef.T @ x
            distance[rows] = np.sqrt(np.einsum("ij,ij->j", own, own))
        return float(weights @ geometry.loss(distance) + np.vdot(coef, ridge[:, None] * coef))

    value, damping = evaluate(coef), 1.0
    for steps in range(newton.MAX_STEPS + 1):
        raise_if_stopped(objective.matrix.signals)
        slope, curvature = geometry.derivatives(distance)
        tangent = weights * slope / np.maximum(distance, 1e-300)
        # The residuals are not needed again, so their array is turned into the gradient's.
        residual_grad = np.multiply(residual, tangent, out=residual)
        gap = relative_gap(objective, bands, ridge, residual_grad, objective.basis, value)
        if gap <= tol or steps == newton.MAX_STEPS:
            break

        # The loss is flat or straight away from the rim, so the step is damped (Levenberg).
        radial = weights * curvature - tangent
        radial = radial if _is_small(objective) else _sample_of_rim(radial, coef.size)
        neg_grad, hessian = _derivatives(bands, residual_grad, tangent, radial, len(coef))
        descent = neg_grad - 2 * ridge[:, None] * coef
        steepest = np.sqrt((descent**2 / variance[:, None]).max())
        diagonal = 2 * ridge + (damping * steepest + 1e-14) * variance
        hessian[np.diag_indices(coef.size)] += np.repeat(diagonal, coef.shape[1])
        step = lapack.dposv(hessian, descent.ravel())[1].reshape(coef.shape)

        promised, length = _SUFFICIENT_DECREASE * np.vdot(step, descent), 1.0
        for _ in range(_MOST_HALVINGS):
            trial = evaluate(coef + length * step)
            if trial <= value * (1 + _ROUNDING) - length * promised:
                coef, value = coef + length * step, trial
                break
            length /= 2
        else:
            evaluate(coef)
        damping = max(damping / 5, _LEAST_DAMPING) if length == 1 else damping * 2 / length
    return coef, value, gap


def _targets(objective: Objective, rows: slice) -> Floats:
    return objective.geometry.vertices.T.take(objective.codes[rows], axis=1)


def _sample_of_rim(radial: Floats, n_coefficients: int) -> Floats:
    """Evenly spaced rows of the rim, where `radial` is positive, stand in for all of them."""
    rim, sample = np.flatnonzero(radial > 0), np.zeros(len(radial))
    stride = max(len(rim) // (_RIM_ROWS_PER_COEFFICIENT * n_coefficients), 1)
    sample[rim[::stride]] = stride * radial[rim[::stride]]
    return sample


def _derivatives(
    bands: Bands, residual_grad: Floats, tangent: Floats, radial: Floats, n_columns: int
) -> tuple[Floats, Floats]:
    """Minus the loss's gradient in the coefficients, and its Hessian.

    A case's loss curves by `tangent` in every direction, and by `radial` more along its residual.
    """
    m = len(residual_grad)
    neg_grad, shared = np.zeros((n_columns, m)), np.zeros((n_columns, n_columns))
    hessian = np.zeros((n_columns * m, n_columns * m))
    for rows, x in bands:
        neg_grad += x @ residual_grad[:, rows].T
        shared += (x * tangent[rows]) @ x.T
        curved = np.flatnonzero(radial[rows])
        unit = residual_grad[:, rows][:, curved]
        unit /= np.maximum(np.sqrt(np.einsum("ij,ij->j", unit, unit)), 1e-300)
        by_coefficient = (x[:, None, curved] * unit).reshape(len(hessian), len(curved))
        hessian += (by_coefficient * radial[rows][curved]) @ by_coefficient.T
    for axis in range(m):
        hessian[axis::m, axis::m] += shared
    return neg_grad, hessian


def relative_gap(
    objective: Objective,
    bands: Bands,
    ridge: Floats,
    residual_grad: Floats,
    basis: Floats,
    value: float,
) -> float:
    """How far `value` can be above the optimum, as a share of it, under ridge alone.

    The dual point is `residual_grad` (m, n), less its projection on the unpenalised columns, whose
    span is `basis`.
    """
    weights, on_basis = objective.weights, residual_grad @ basis.T
    slopes, correlation = np.empty(len(weights)), np.zeros((len(ridge), len(residual_grad)))
    along_targets = 0.0
    for rows, x in bands:
        point = residual_grad[:, rows] - on_basis @ (basis[:, rows] * weights[rows])
        slopes[rows] = np.sqrt(np.einsum("ij,ij->j", point, point)) / weights[rows]
        correlation += x @ point.T
        along_targets += np.vdot(point, _targets(objective, rows))
    shrink = 1 / max(slopes.max(), 1.0)  # The loss is nowhere steeper than 1.
    by_column = np.einsum("ij,ij->i", correlation, correlation)
    lower = (
        shrink * along_targets
        - weights @ objective.geometry.conjugate(np.minimum(shrink * slopes, 1.0))
        - shrink**2 * (by_column[ridge > 0] / (4 * ridge[ridge > 0])).sum()
    )
    return float(max(value - max(lower, 0.0), 0.0) / max(value, TINY_OBJECTIVE))
