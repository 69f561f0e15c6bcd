"""The duality gap on a working set, and the screening that extends it to every column."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.solver.compiled.jit import always_inline, entry, favour_size, never_inline, part
from vdastat.solver.compiled.linear import fill
from vdastat.solver.compiled.loss import dual_loss, lengths_after
from vdastat.solver.compiled.reader import multiply
from vdastat.solver.compiled.state import Cases, Dual, Groups, Lambdas, Reader, box_groups

# Below this an objective counts as zero, and gaps are taken relative to it.
TINY_OBJECTIVE = 1e-10


@part
def group_lambdas(groups: Groups, group: int, at: Lambdas) -> tuple[float, float, float]:
    always_inline()
    factor = groups.factor[group]
    return at.lasso * factor, at.euclidean * factor * groups.size_weight[group], at.ridge * factor


@part
def thresholded(
    groups: Groups, group: int, values: Floats, threshold: float
) -> tuple[float, float, float]:
    """The sum, Euclidean norm and maximum of a group's soft-thresholded absolute values."""
    always_inline()
    total = squares = largest = 0.0
    for member in range(groups.starts[group], groups.starts[group + 1]):
        for axis in range(values.shape[1]):
            excess = max(abs(values[groups.members[member], axis]) - threshold, 0.0)
            total += excess
            squares += excess * excess
            largest = max(largest, excess)
    return total, np.sqrt(squares), largest


@part
def entry_score(groups: Groups, group: int, correlation: Floats, at: Lambdas) -> float:
    """By what the lambdas must be multiplied to just hold this group at zero."""
    favour_size()
    lasso, euclidean, _ = group_lambdas(groups, group, at)
    total, norm, largest = thresholded(groups, group, correlation, 0.0)
    if lasso == 0:
        return norm / euclidean if euclidean > 0 else np.inf
    if euclidean == 0 or norm == 0:
        return largest / lasso
    # Newton's method on a convex, falling function, from a point left of its root.
    score = largest / (lasso + euclidean)
    for _iteration in range(50):
        total, norm, _ = thresholded(groups, group, correlation, score * lasso)
        if norm == 0:
            break
        step = (norm - score * euclidean) / (lasso * total / norm + euclidean)
        score += step
        if step <= 1e-8 * score:
            break
    return score


@part
def entry_scores(
    groups: Groups, chosen: Ints, correlation: Floats, at: Lambdas, scores: Floats
) -> None:
    """Set the `chosen` entries of `scores`."""
    favour_size()
    for group in chosen:
        held = at.euclidean * groups.factor[group] * groups.size_weight[group]
        if at.lasso > 0 or held == 0:
            scores[group] = entry_score(groups, group, correlation, at)
            continue
        squares = 0.0  # the usual case, written out because a call costs more than it does
        for member in range(groups.starts[group], groups.starts[group + 1]):
            for axis in range(correlation.shape[1]):
                value = correlation[groups.members[member], axis]
                squares += value * value
        scores[group] = np.sqrt(squares) / held


@entry
def score_groups(
    groups: Groups, chosen: Ints, correlation: Floats, at: Lambdas, scores: Floats
) -> None:
    """`entry_scores`, for calls from Python."""
    entry_scores(box_groups(*groups), chosen, correlation, at, scores)


@part
def penalty_value(groups: Groups, working: Ints, coef: Floats, at: Lambdas) -> float:
    favour_size()
    value = 0.0
    for group in working:
        lasso, euclidean, ridge = group_lambdas(groups, group, at)
        total, norm, _ = thresholded(groups, group, coef, 0.0)
        value += lasso * total + euclidean * norm + ridge * norm * norm
    return value


@part
def columns_of(groups: Groups, chosen: Ints) -> Ints:
    favour_size()
    count = 0
    for group in chosen:
        count += groups.starts[group + 1] - groups.starts[group]
    columns = np.empty(count, np.int64)
    count = 0
    for group in chosen:
        for member in range(groups.starts[group], groups.starts[group + 1]):
            columns[count] = groups.members[member]
            count += 1
    return columns


@part
def correlate(x: Reader, columns: Ints, by_case: Floats, out: Floats) -> None:
    """Set the rows `columns` of `out` (p + 1, m) to those columns times `by_case`."""
    favour_size()
    m = len(by_case)
    values, everything = np.empty(len(columns) * m), np.empty(len(columns) * m)
    fill(everything, 1.0)
    multiply(x, columns, values, everything, by_case, False)
    for slot in range(len(columns)):
        for axis in range(m):
            out[columns[slot], axis] = values[slot * m + axis]


@part
def project(cases: Cases, dual: Dual) -> None:
    """Make the loss's gradient a dual point, by projecting it off the unpenalised columns."""
    never_inline()
    point, weights, basis = cases.residual_grad, cases.weights, dual.basis
    m, n = point.shape
    for axis in range(m):
        for direction in range(len(basis)):
            share = 0.0
            for i in range(n):
                share += basis[direction, i] * point[axis, i]
            for i in range(n):
                point[axis, i] -= share * weights[i] * basis[direction, i]


@part
def _ridge_conjugate(
    groups: Groups, working: Ints, correlation: Floats, at: Lambdas, divisor: float
) -> float:
    """The penalties' share of the dual objective, at the dual point over `divisor`."""
    favour_size()
    total = 0.0
    for group in working:
        lasso, euclidean, ridge = group_lambdas(groups, group, at)
        _, norm, _ = thresholded(groups, group, correlation, lasso * divisor)
        excess = max(norm / divisor - euclidean, 0.0)
        total += excess * excess / (4 * ridge) if ridge > 0 else 0.0
    return total


@part
def relative_gap(
    groups: Groups, working: Ints, cases: Cases, dual: Dual, at: Lambdas, objective: float
) -> float:
    """The relative duality gap, given that no group outside `working` wants to enter."""
    favour_size()
    lengths, largest = cases.scratch, 1.0
    lengths_after(cases.residual_grad, cases.residual_grad, 0.0, lengths)
    for i in range(len(lengths)):
        largest = max(largest, lengths[i] / cases.weights[i])
    shrink, conjugate = 1 / largest, 0.0
    if at.ridge > 0:
        conjugate = _ridge_conjugate(groups, working, dual.correlation, at, largest)
    elif at.lasso + at.euclidean > 0:
        scores = np.empty(len(groups.factor))
        entry_scores(groups, working, dual.correlation, at, scores)
        for group in working:
            if groups.factor[group] > 0:
                shrink = min(shrink, 1 / scores[group])
    lower = max(dual_loss(cases, dual, lengths, shrink) - conjugate, 0.0)
    return max(objective - lower, 0.0) / max(objective, TINY_OBJECTIVE)


@part
def loosen_bounds(groups: Groups, cases: Cases, dual: Dual, at: Lambdas) -> None:
    """Carry every group's bound over to the current dual point, without touching the data.

    Write the point as a multiple of the screened one plus a remainder. A score is a norm, so
    it grows by at most the remainder's size times the group's own (Cauchy-Schwarz).
    """
    never_inline()
    point, weights, screened, bound = cases.residual_grad, cases.weights, dual.screened, dual.bound
    m, n = point.shape
    old = cross = 0.0
    for axis in range(m):
        for i in range(n):
            old += screened[axis, i] * screened[axis, i] / weights[i]
            cross += screened[axis, i] * point[axis, i] / weights[i]
    multiple = max(cross / old if old > 0 else 0.0, 1e-12)
    total = largest = 0.0
    for axis in range(m):
        squares = 0.0
        for i in range(n):
            rest = point[axis, i] - multiple * screened[axis, i]
            squares += rest * rest / weights[i]
            screened[axis, i] = point[axis, i]
        total += squares
        largest = max(largest, squares)
    # The lasso alone looks at one axis at a time.
    remainder = np.sqrt(total if at.euclidean > 0 else largest)
    factor, size_weight, spread = groups.factor, groups.size_weight, groups.spread
    for group in range(len(bound)):
        held = factor[group] * (at.lasso + at.euclidean * size_weight[group])
        bound[group] = multiple * bound[group] + remainder * spread[group] / held
