"""The loop over a path: predict, correct by Newton steps, screen, record."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.penalty import EUCLIDEAN, LASSO, RIDGE
from vdastat.solver.compiled.certificate import (
    TINY_OBJECTIVE,
    columns_of,
    correlate,
    loosen_bounds,
    penalty_value,
    project,
    relative_gap,
)
from vdastat.solver.compiled.foreign import call_python
from vdastat.solver.compiled.jit import entry, favour_size, part
from vdastat.solver.compiled.linear import add_scaled, dot
from vdastat.solver.compiled.loss import differentiate, loss_after
from vdastat.solver.compiled.newton_step import newton_step, no_factor
from vdastat.solver.compiled.quadratic import blank_quadratic, fill_quadratic
from vdastat.solver.compiled.reader import keep_in_cache, multiply
from vdastat.solver.compiled.state import (
    ENDS_PATH,
    FILLED,
    GAP,
    OBJECTIVE,
    Cases,
    Groups,
    Itinerary,
    Lambdas,
    PathLog,
    Reader,
    Workspace,
    box_cases,
    box_dual,
    box_groups,
    box_quadratic,
    box_working_set,
)
from vdastat.solver.compiled.working_set import (
    admit,
    choose_movers,
    doubtful_groups,
    enrol,
    is_active,
    score_entrants,
    score_growth,
)
from vdastat.solver.signals import SOLVED, STOP

_SUFFICIENT_DECREASE = 0.01  # Armijo's share of the gain that the slope promises
_ROUNDING, _ROUNDING_PER_CASE = 1e-13, 1e-16  # let through the last steps, whose gain is unseen
_SHORTEST_STEP, _SHORTEST_EXTRAPOLATION = 1e-4, 0.5
_POOR_STEP = 0.1  # after one this short, the rest of a point's steps are solved finely
_FARTHEST_REACH = 3  # times the last move, beyond which it says little of the next
_PATIENCE = 10  # steps after which a point is hard: damping may vanish, and only the gap counts
# A step solves its system well enough to bring the gap to this share of `tol`, within limits.
_GAP_SHARE, _FINEST_ACCURACY, _ROUGHEST_ACCURACY = 0.3, 0.01, 0.1
# Damping, in units of the steepest gradient. Full steps lower it, and short ones raise it.
_LEAST_DAMPING, _DAMPING_AFTER_FAILURE, _MOST_AT_START = 0.05, 2.0, 10.0


@part
def _descend(
    groups: Groups,
    working: Ints,
    cases: Cases,
    coef: Floats,
    columns: Ints,
    start: Floats,
    step: Floats,
    change: Floats,
    at: Lambdas,
    slope: float,
) -> float:
    """Take the longest of 1, 1/2, 1/4 ... of `step` that descends, and return that length.

    `change` is what it does to the fitted values. An extrapolation has no known `slope`.
    """
    favour_size()
    m, shortest = len(change), _SHORTEST_STEP if slope > 0 else _SHORTEST_EXTRAPOLATION
    before = loss_after(cases, change, 0.0) + penalty_value(groups, working, coef, at)
    limit, length = before * (1 + _ROUNDING + _ROUNDING_PER_CASE * len(cases.weights)), 1.0
    while True:
        for slot in range(len(columns)):
            for axis in range(m):
                coef[columns[slot], axis] = start[slot * m + axis] + length * step[slot * m + axis]
        value = loss_after(cases, change, length) + penalty_value(groups, working, coef, at)
        if length == 0 or value <= limit - _SUFFICIENT_DECREASE * length * slope:
            break
        length = length / 2 if length > shortest else 0.0
    for axis in range(m):
        add_scaled(cases.residual[axis], -length, change[axis])
    return length


@part
def _extrapolate(
    groups: Groups,
    working: Ints,
    coef: Floats,
    earlier: Floats,
    points: Floats,
    start: Floats,
    step: Floats,
) -> bool:
    """Continue the last move, stopping at zero, if the last three `points` lead one way.

    `earlier` becomes `coef`.
    """
    favour_size()
    ahead = behind = 0.0
    for penalty in range(3 if len(points) >= 3 else 0):
        ahead += points[-1, penalty] - points[-2, penalty]
        behind += points[-2, penalty] - points[-3, penalty]
    reach = ahead / behind if behind != 0 and 0 < ahead / behind < _FARTHEST_REACH else 0.0
    q = 0
    for group in working:
        first, along, penalised = q, 0.0, groups.factor[group] > 0
        for member in range(groups.starts[group], groups.starts[group + 1]):
            column = groups.members[member]
            for axis in range(coef.shape[1]):
                value = start[q] = coef[column, axis]
                step[q] = reach * (value - earlier[column, axis]) if value != 0 else 0.0
                if penalised and points[-1, LASSO] > 0 and value * (value + step[q]) < 0:
                    step[q] = -value
                along += value * (value + step[q])
                earlier[column, axis] = value
                q += 1
        for place in range(first, q if penalised and along < 0 else first):
            step[place] = -start[place]
    return reach > 0


@part
def _keep(
    groups: Groups, working: Ints, columns: Ints, coef: Floats, log: PathLog, point: int
) -> int:
    """Log the non-zero columns, and return the number of active penalised groups."""
    favour_size()
    kept, active = int(log.report[point - 1, FILLED]) if point else 0, 0
    for column in columns:
        log.columns[kept], nonzero = column, False
        for axis in range(coef.shape[1]):
            log.values[kept, axis] = coef[column, axis]
            nonzero |= coef[column, axis] != 0
        kept += nonzero
    for group in working:
        active += groups.factor[group] > 0 and is_active(groups, group, coef)
    log.report[point, FILLED] = kept
    return active


@part
def _next_damping(damping: float, length: float, is_hard: bool) -> float:
    if length == 1:
        return max(damping / 3, 1e-8 if is_hard else _LEAST_DAMPING)
    raised = damping if is_hard else max(damping, _DAMPING_AFTER_FAILURE)
    return min(raised * (3 if length >= 1 / 4 else 10), 1e12)


@entry
def follow_path(x: Reader, workspace: Workspace, itinerary: Itinerary, log: PathLog) -> int:
    """Solve at each point, starting from `coef`; `dual.bound` must hold for the first.

    Returns the number of points recorded, which falls short when the path ends or `log` is full.
    It is -1 if a step in Python failed.
    """
    favour_size()
    groups, cases = box_groups(*workspace.groups), box_cases(*workspace.cases)
    dual, ws = box_dual(*workspace.dual), box_working_set(*workspace.ws)
    coef, room = workspace.coef, box_quadratic(*workspace.room)
    points, tolerances, stop_at, stop_loss, max_steps, python_step = itinerary
    m, change = coef.shape[1], np.empty(cases.residual.shape)
    factor, damping = no_factor(), 1.0
    for point in range(len(points)):
        here, tol, alone = points[point], tolerances[point], points[point, LASSO] == np.inf
        at = Lambdas(0.0 if alone else here[LASSO], here[EUCLIDEAN], here[RIDGE])
        sparse = at.lasso + at.euclidean > 0

        # Predict the working set and the coefficients from the points before.
        growth = score_growth(points[point - 1], here) if point else 1.0
        size = enrol(groups, ws, dual.bound, coef, growth, not (sparse or alone))
        working = ws.groups[:size]
        columns = columns_of(groups, working)
        keep_in_cache(x, columns)
        start, step = room.start[: len(columns) * m], room.step[: len(columns) * m]
        if _extrapolate(groups, working, coef, ws.earlier, points[: point + 1], start, step):
            multiply(x, columns, step, step, change, True)
            _descend(groups, working, cases, coef, columns, start, step, change, at, 0.0)

        steps, screened, damping = 0, not sparse, min(damping, _MOST_AT_START)
        is_stuck = False
        while True:
            # Certify on the working set. With no penalty, the gradient stands in for the gap.
            loss = differentiate(cases)
            objective = loss + penalty_value(groups, working, coef, at)
            correlate(x, columns, cases.residual_grad, ws.neg_grad)
            project(cases, dual)
            if len(dual.basis) > 1:
                correlate(x, columns, cases.residual_grad, dual.correlation)
            highest, gap = score_entrants(groups, ws, working, coef, at)
            if sparse or at.ridge > 0:
                gap = relative_gap(groups, working, cases, dual, at, objective)
            if x.signals[STOP]:
                return point

            # A missing group can cost less than tol, but the selection should be right too.
            complete = highest <= 1 + tol or steps > _PATIENCE or objective < TINY_OBJECTIVE
            if (gap <= tol and complete) or steps >= max_steps:
                if screened:
                    break
                # Screen the other groups, and admit those that want to enter.
                loosen_bounds(groups, cases, dual, at)
                ahead = score_growth(here, points[min(point + 1, len(points) - 1)])
                doubtful = ws.chosen[: doubtful_groups(ws, dual.bound, ahead)]
                correlate(x, columns_of(groups, doubtful), cases.residual_grad, dual.correlation)
                size = admit(groups, ws, len(working), working, dual, at)
                size = admit(groups, ws, size, doubtful, dual, at)
                if size == len(working):
                    break
                working, screened = ws.groups[:size], True
                columns = columns_of(groups, working)
                keep_in_cache(x, columns)
                continue

            # Take a Newton step, as far as it descends.
            movers = ws.chosen[: choose_movers(ws, working, highest)]
            quad = blank_quadratic(room, groups, movers, m)
            fill_quadratic(quad, groups, movers, cases, coef, ws.neg_grad, at, damping)
            needed = 0.0 if is_stuck else _GAP_SHARE * tol / max(gap, 1e-300)
            accuracy = min(max(needed, _FINEST_ACCURACY), _ROUGHEST_ACCURACY)
            if not python_step:
                factor = newton_step(x, cases, quad, accuracy, ws.slot_of, factor)
            elif not call_python(python_step, len(movers), accuracy):
                return -1
            moved, start, step = quad.columns, quad.start, quad.step
            slope, length = dot(quad.descent, step), 0.0
            if slope > 0:
                multiply(x, moved, step, step, change, True)
                length = _descend(
                    groups, working, cases, coef, moved, start, step, change, at, slope
                )
            damping = _next_damping(damping, length, steps >= _PATIENCE)
            is_stuck |= length < _POOR_STEP  # a rough direction may not descend at any length
            steps, screened = steps + 1, not sparse

        used = log.report[point - 1, FILLED] if point else 0.0
        if x.signals[STOP] or used + len(columns) > len(log.columns):
            return point
        log.report[point, OBJECTIVE], log.report[point, GAP] = objective, gap
        active = _keep(groups, working, columns, coef, log, point)
        x.signals[SOLVED] += tol <= tolerances[-1]  # looser points are only waypoints
        log.report[point, ENDS_PATH] = active >= stop_at[point] and loss <= stop_loss
        if log.report[point, ENDS_PATH]:
            return point + 1
    return len(points)
