"""Which groups the Newton steps look at, and which of those may move.

A function that picks groups lists them in `ws` and returns how many there are.
"""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.penalty import EUCLIDEAN, LASSO
from vdastat.solver.compiled.certificate import entry_scores, thresholded
from vdastat.solver.compiled.jit import always_inline, favour_size, part
from vdastat.solver.compiled.state import Dual, Groups, Lambdas, WorkingSet

# Groups whose entry score is expected to pass this are watched.
WATCH_ABOVE = 0.99
_LOWEST_CHECKED = 0.7  # before a long stride, checking every group that might enter would not pay
_FEW_ENTRANTS = 5  # may always move at once, and a quarter of the active groups besides


@part
def is_active(groups: Groups, group: int, coef: Floats) -> bool:
    always_inline()
    absolute_sum, _, _ = thresholded(groups, group, coef, 0.0)
    return groups.factor[group] == 0 or absolute_sum > 0


@part
def score_growth(old: Floats, new: Floats) -> float:
    """By how much an entry score can grow from one row of lambdas to another."""
    lasso = old[LASSO] / new[LASSO] if old[LASSO] > 0 else 0.0
    euclidean = old[EUCLIDEAN] / new[EUCLIDEAN] if old[EUCLIDEAN] > 0 else 0.0
    return max(lasso, euclidean) if old[LASSO] + old[EUCLIDEAN] > 0 else np.inf


@part
def enrol(
    groups: Groups, ws: WorkingSet, bound: Floats, coef: Floats, growth: float, everyone: bool
) -> int:
    """Start a point's working set: groups lately active, and those likely to enter."""
    favour_size()
    size, enrolled = 0, ws.enrolled
    for group in range(len(bound)):
        bound[group] *= growth
        wanted = everyone or WATCH_ABOVE < bound[group] < np.inf
        if enrolled[group] and not wanted:
            wanted = is_active(groups, group, coef) or is_active(groups, group, ws.earlier)
            enrolled[group] = wanted
        if wanted:
            enrolled[group], ws.groups[size] = 1, group
            size += 1
    return size


@part
def score_entrants(
    groups: Groups, ws: WorkingSet, working: Ints, coef: Floats, at: Lambdas
) -> tuple[float, float]:
    """The highest entry score of an inactive group, and the largest standardised gradient."""
    favour_size()
    highest = steepest = 0.0
    is_sparse = at.lasso + at.euclidean > 0
    if is_sparse:
        entry_scores(groups, working, ws.neg_grad, at, ws.scores)
    for group in working:
        if is_sparse and not is_active(groups, group, coef):
            highest = max(highest, ws.scores[group])
        else:
            ws.scores[group] = np.inf
        if not is_sparse and at.ridge == 0 and groups.spread[group] > 0:
            _, _, gradient = thresholded(groups, group, ws.neg_grad, 0.0)
            steepest = max(steepest, gradient / groups.spread[group])
    return highest, steepest


@part
def choose_movers(ws: WorkingSet, working: Ints, highest: float) -> int:
    """The active groups and the highest-scoring entrants: a crowd would mostly be pinned again."""
    favour_size()
    threshold = 1 + 1e-10
    for _attempt in range(12):
        count = active = 0
        for group in working:
            ws.chosen[count] = group
            count += ws.scores[group] > threshold
            active += ws.scores[group] == np.inf
        if count - active <= _FEW_ENTRANTS + active // 4:
            break
        threshold += 0.2 * (highest - threshold)
    return count


@part
def doubtful_groups(ws: WorkingSet, bound: Floats, growth_ahead: float) -> int:
    """The groups outside the working set that might enter here or at the next point."""
    favour_size()
    threshold, count = max(min(WATCH_ABOVE / growth_ahead, 1.0), _LOWEST_CHECKED), 0
    for group in range(len(bound)):
        ws.chosen[count] = group
        count += not (ws.enrolled[group] or bound[group] <= threshold)
    return count


@part
def admit(groups: Groups, ws: WorkingSet, size: int, checked: Ints, dual: Dual, at: Lambdas) -> int:
    """Give `checked` their exact scores and enrol the violators; return the new size."""
    favour_size()
    entry_scores(groups, checked, dual.correlation, at, dual.bound)
    for group in checked:
        if dual.bound[group] > 1 and not ws.enrolled[group]:
            ws.enrolled[group], ws.groups[size] = 1, group
            size += 1
    return size
