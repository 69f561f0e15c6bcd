"""`solver="mm"`: Lange and Wu's majorise-minimise algorithm for ridge on the unsmoothed loss."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.penalty import RIDGE
from vdastat.solver.iterate import Iterate, Objective, span
from vdastat.solver.newton import MAX_STEPS
from vdastat.solver.problem import Path
from vdastat.solver.signals import raise_if_stopped
from vdastat.solver.small_ridge import relative_gap

# A high floor at first lets cases leave the dead zone's edge, where MM would hold them.
_FLOORS = np.maximum(0.03 * 0.75 ** np.arange(60), 1e-9)
_SMOOTHINGS = 0.03 * 0.3 ** np.arange(17)


def majorise(residual: Floats, epsilon: float, floor: float) -> tuple[Floats, Floats]:
    """Weights w and centres c such that w ||r - c||^2 + constant touches the loss from above."""
    distance = np.linalg.norm(residual, axis=1)
    far = distance >= 2 * epsilon
    weight = 1 / np.where(far, 2 * distance, 4 * np.maximum(np.abs(distance - epsilon), floor))
    share = np.clip(2 * epsilon / np.maximum(distance, 1e-300) - 1, 0.0, 1.0)
    return weight, share[:, None] * residual


def mm_path(objective: Objective, lambdas: Floats, tol: float) -> Path:
    """Solve at each ridge lambda in turn, each from the last solution."""
    x = objective.matrix.block(np.arange(objective.matrix.p + 1)).T
    iterate, points = Iterate(objective), []
    for row in lambdas:
        for floor in _FLOORS:
            raise_if_stopped(objective.matrix.signals)
            _step(iterate, x, row[RIDGE] * objective.factor_of_column, floor)
            point = _certified(iterate, x, row)
            if point.gap[0] <= tol:
                break
        else:
            point = _finished(iterate, x, point, tol)
        points.append(point)
    return Path.join(points)


def _step(iterate: Iterate, x: Floats, ridge: Floats, floor: float) -> None:
    """One weighted ridge regression. The surrogate's gradient is left as the dual point."""
    cases, target = iterate.cases, iterate.objective.target.T
    weight, centre = majorise(cases.residual.T, cases.epsilon, floor)
    weighted = x.T * (cases.weights * weight)
    system = weighted @ x + np.diag(ridge)
    # A trace of shrinkage toward the old iterate keeps collinear free columns solvable.
    anchor = 1e-13 * system.diagonal() + 1e-300
    right = weighted @ (target - centre) + anchor[:, None] * iterate.coef
    iterate.coef[:] = np.linalg.solve(system + np.diag(anchor), right)
    cases.residual[:] = (target - x @ iterate.coef).T
    cases.residual_grad[:] = 2 * cases.weights * weight * (cases.residual - centre.T)


def _certified(iterate: Iterate, x: Floats, row: Floats) -> Path:
    """The iterate as a point of the path, with its gap under the unsmoothed loss."""
    objective, cases = iterate.objective, iterate.cases
    ridge, basis = row[RIDGE] * objective.factor_of_column, objective.basis
    if not row[RIDGE]:  # every column is unpenalised
        basis = span(objective.matrix, np.arange(x.shape[1]), cases.weights)
    loss = cases.weights @ objective.geometry.loss(np.linalg.norm(cases.residual, axis=0))
    value = float(loss + ridge @ (iterate.coef**2).sum(axis=1))
    gap = relative_gap(objective, [(slice(None), x.T)], ridge, cases.residual_grad, basis, value)
    return Path.single(row, iterate.coef, value, gap)


def _finished(iterate: Iterate, x: Floats, best: Path, tol: float) -> Path:
    """MM crawls once cases sit on the edge; close the gap with ever less smoothing instead."""
    row = best.lambdas[0]
    smoothed_tol = tol / 4 if row[RIDGE] else tol * 1e-4  # with no ridge it bounds a gradient
    for delta in _SMOOTHINGS[iterate.cases.epsilon > _SMOOTHINGS]:
        iterate.cases = iterate.cases._replace(delta=float(delta))
        iterate.solve(row, smoothed_tol, MAX_STEPS)
        best = min(best, _certified(iterate, x, row), key=lambda point: point.gap[0])
        if best.gap[0] <= tol:
            break
    return best
