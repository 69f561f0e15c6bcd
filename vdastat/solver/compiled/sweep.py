"""The paper's cyclic coordinate descent: one Newton step per coefficient, with step halving."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.penalty import EUCLIDEAN, LASSO, RIDGE
from vdastat.solver.compiled.jit import entry, part
from vdastat.solver.compiled.loss import smoothed
from vdastat.solver.compiled.state import Cases

_HALVINGS = 40


@part
def _block_penalty(values: Floats, move: Floats, length: float, lambdas: Floats) -> float:
    total = squares = 0.0
    for q in range(len(values)):
        value = values[q] + length * move[q]
        total, squares = total + abs(value), squares + value * value
    return float(
        lambdas[LASSO] * total + lambdas[EUCLIDEAN] * np.sqrt(squares) + lambdas[RIDGE] * squares
    )


@part
def _loss_along(
    cases: Cases, change: Floats, length: float, squares: Floats
) -> tuple[float, float, float]:
    """The loss and its two derivatives once the fit has moved by `length * change`."""
    value = slope = curvature = 0.0
    for i in range(len(squares)):
        along = size = 0.0
        for axis in range(len(change)):
            along += cases.residual[axis, i] * change[axis, i]
            size += change[axis, i] * change[axis, i]
        distance = np.sqrt(max(squares[i] - length * (2 * along - length * size), 1e-300))
        loss, first, second = smoothed(distance, cases.epsilon, cases.delta)
        radial = (along - length * size) / distance
        value += cases.weights[i] * loss
        slope -= cases.weights[i] * first * radial
        bent = second * radial * radial + first / distance * (size - radial * radial)
        curvature += cases.weights[i] * bent
    return value, slope, curvature


@part
def _spread(block: Floats, move: Floats, change: Floats) -> None:
    """Set `change` to the fitted values of the flat coefficients `move`."""
    m, n = change.shape
    for axis in range(m):
        for i in range(n):
            change[axis, i] = 0.0
        for slot in range(len(block)):
            if move[slot * m + axis] != 0:
                for i in range(n):
                    change[axis, i] += move[slot * m + axis] * block[slot, i]


@part
def _halve_into(
    cases: Cases,
    values: Floats,
    move: Floats,
    change: Floats,
    length: float,
    lambdas: Floats,
    squares: Floats,
    before: float,
    tries: int,
) -> None:
    """Take the step, halved until the objective falls below `before`."""
    for _try in range(tries):
        loss = _loss_along(cases, change, length, squares)[0]
        if loss + _block_penalty(values, move, length, lambdas) <= before:
            for q in range(len(values)):
                values[q] += length * move[q]
            for i in range(len(squares)):
                squares[i] = 0.0
                for axis in range(len(change)):
                    cases.residual[axis, i] -= length * change[axis, i]
                    squares[i] += cases.residual[axis, i] * cases.residual[axis, i]
            return
        length /= 2


@part
def _update_coordinate(
    cases: Cases,
    block: Floats,
    values: Floats,
    q: int,
    lambdas: Floats,
    move: Floats,
    change: Floats,
    squares: Floats,
) -> None:
    others = 0.0
    for other in range(len(values)):
        move[other] = other == q
        others += values[other] * values[other] * (other != q)
    _spread(block, move, change)
    loss, slope, curvature = _loss_along(cases, change, 0.0, squares)
    value, kink = values[q], lambdas[LASSO]
    slope, curvature = slope + 2 * lambdas[RIDGE] * value, curvature + 2 * lambdas[RIDGE]
    if others == 0:  # alone in its group, the Euclidean penalty is a lasso
        kink += lambdas[EUCLIDEAN]
    else:
        norm = np.sqrt(others + value * value)
        slope += lambdas[EUCLIDEAN] * value / norm
        curvature += lambdas[EUCLIDEAN] * others / (norm * norm * norm)
    curvature = max(curvature, 1e-3 * abs(slope), 1e-300)
    unshrunk = value - slope / curvature
    length = np.sign(unshrunk) * max(abs(unshrunk) - kink / curvature, 0.0) - value
    if length != 0:
        before = loss + _block_penalty(values, move, 0.0, lambdas)
        tries = _HALVINGS
        _halve_into(cases, values, move, change, length, lambdas, squares, before, tries)


@part
def _test_zero_group(
    cases: Cases,
    block: Floats,
    values: Floats,
    lambdas: Floats,
    move: Floats,
    change: Floats,
    squares: Floats,
) -> bool:
    """Move a whole group to or from zero when that descends; say whether it is non-zero.

    One coordinate at a time, a group can stick at zero, or creep toward it for ever.
    """
    m, n = change.shape
    active = False
    for q in range(len(values)):
        active |= values[q] != 0
        move[q] = -values[q]
    excess_squares = 0.0
    for q in range(0 if active else len(values)):
        neg_grad = 0.0
        for i in range(n):
            distance = np.sqrt(max(squares[i], 1e-300))
            case_slope = (
                cases.weights[i] * smoothed(distance, cases.epsilon, cases.delta)[1] / distance
            )
            neg_grad += case_slope * cases.residual[q % m, i] * block[q // m, i]
        move[q] = np.sign(neg_grad) * max(abs(neg_grad) - lambdas[LASSO], 0.0)
        excess_squares += move[q] * move[q]
    if not active and np.sqrt(excess_squares) <= lambdas[EUCLIDEAN]:
        return False
    _spread(block, move, change)
    loss, _, curvature = _loss_along(cases, change, 0.0, squares)
    before = loss + _block_penalty(values, move, 0.0, lambdas)
    gain = excess_squares - lambdas[EUCLIDEAN] * np.sqrt(excess_squares)
    length = (
        1.0 if active else gain / max(curvature + 2 * lambdas[RIDGE] * excess_squares, 1e-3 * gain)
    )
    tries = 1 if active else _HALVINGS
    _halve_into(cases, values, move, change, length, lambdas, squares, before, tries)
    return _block_penalty(values, move, 0.0, lambdas) > 0


@entry
def sweep(
    cases: Cases, block: Floats, starts: Ints, lambdas: Floats, coef: Floats, history: Floats
) -> None:
    """Cycle over the groups of `block` (a, n), once for each row of `history`.

    `coef` is flat, `lambdas` has a row per group, and `history` receives the iterates.
    """
    m, n = cases.residual.shape
    move, change, squares = np.empty(len(coef)), np.empty((m, n)), np.zeros(n)
    for i in range(n):
        for axis in range(m):
            squares[i] += cases.residual[axis, i] * cases.residual[axis, i]
    for cycle in range(len(history)):
        for group in range(len(lambdas)):
            columns, own = block[starts[group] : starts[group + 1]], lambdas[group]
            values = coef[starts[group] * m : starts[group + 1] * m]
            if own[EUCLIDEAN] == 0 or _test_zero_group(
                cases, columns, values, own, move, change, squares
            ):
                for q in range(len(values)):
                    _update_coordinate(cases, columns, values, q, own, move, change, squares)
        for q in range(len(coef)):
            history[cycle, q] = coef[q]
