"""The Newton step, by preconditioned conjugate gradients with crossers pinned at zero."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.solver.compiled.factor import factor_by_case, factor_by_coordinate
from vdastat.solver.compiled.jit import favour_size, part
from vdastat.solver.compiled.linear import (
    add_penalty_curvature,
    add_scaled,
    dot,
    fill,
    invert_blocks,
    solve_blocks,
    solve_factored,
)
from vdastat.solver.compiled.loss import apply_curvature
from vdastat.solver.compiled.quadratic import pin_crossers
from vdastat.solver.compiled.reader import multiply
from vdastat.solver.compiled.state import Cases, Factor, Quadratic, Reader
from vdastat.solver.signals import STOP

_LARGEST_FACTOR = 2000  # rows; 32 MB
_TRIFLING_FLOPS = 4e5  # an exact factor this cheap is always renewed
MAX_ITERATIONS = 400
PINNING_ROUNDS = 3  # after these, the line search deals with what still crosses zero
# An iteration's cost in operations of a factorisation, which runs at BLAS's full speed.
_PER_PRODUCT_ENTRY, _PER_COORDINATE = 8.0, 60.0
# A new factor is worth this many iterations before any has been lost for want of it.
_UPFRONT_BY_CASE, _UPFRONT_BY_COORDINATE, _UPFRONT_PER_PIN = 40.0, 4.0, 0.5
_LOST_BY_CASE = 16  # iterations, as that factor only approximates the tangential part
_SPARE_RIM_CASES = 8  # on so few, the two factors cost the same
# Rows of the work array, each as long as `quad`'s coefficients.
_REMAINDER, _DIRECTION, _PRODUCT, _PRECONDITIONED, _INVERSE, _RANK_ONE, _SPARE = range(7)


@part
def _locate(quad: Quadratic, keys: Ints, slot_of: Ints, places: Ints, uncovered: Floats) -> None:
    """Match the rows of a factor, perhaps an old one, with today's free coordinates."""
    favour_size()
    m = len(quad.free) // len(quad.columns)
    for slot in range(len(quad.columns)):
        slot_of[quad.columns[slot]] = slot
    for q in range(len(uncovered)):
        uncovered[q] = quad.free[q]
    for row in range(len(keys)):
        slot = slot_of[keys[row] // m]
        q = slot * m + keys[row] % m
        places[row] = -1
        if slot >= 0 and quad.free[q] != 0:
            places[row], uncovered[q] = q, 0.0
    for column in quad.columns:
        slot_of[column] = -1


@part
def _price_factors(
    cases: Cases, quad: Quadratic, density: float
) -> tuple[bool, float, float, float]:
    """Whether to factor by case, and the price in conjugate gradient iterations.

    Also the loss's mean tangential and radial curvature per coordinate.
    """
    favour_size()
    m, n = cases.unit.shape
    rim, tangent, radial = 0.0, 0.0, 0.0
    for i in range(n):
        rim += cases.radial[i] > 0
        tangent, radial = tangent + cases.tangent[i], radial + cases.radial[i] / m
    size, width = dot(quad.free, quad.free), len(quad.columns)
    products = _PER_PRODUCT_ENTRY * n * (density * size + 4 * m)
    iteration = products + _PER_COORDINATE * len(quad.free) + 4 * min(size, n) * min(size, n)
    by_coordinate = (size * size * (rim + size / 2) + (m > 1) * n * width * width) / iteration
    by_case = rim * rim * (size + width + rim / 2) / iteration
    if by_coordinate * iteration < _TRIFLING_FLOPS:
        return False, 0.0, tangent, radial
    dearer = by_coordinate > 2 * by_case + _LOST_BY_CASE
    dearer |= m == 1 and size > 1.5 * rim + _SPARE_RIM_CASES  # one axis has no tangential part
    if dearer or size > _LARGEST_FACTOR:
        return True, by_case if rim <= _LARGEST_FACTOR else np.inf, tangent, radial
    return False, by_coordinate, tangent, radial


@part
def _curve(
    x: Reader, cases: Cases, quad: Quadratic, vector: Floats, out: Floats, case_scratch: Floats
) -> None:
    """Set `out` to the Hessian times `vector`, on the free coordinates."""
    change = case_scratch[:-1]
    multiply(x, quad.columns, vector, vector, change, True)
    apply_curvature(cases, change, case_scratch[-1], True)
    multiply(x, quad.columns, out, quad.free, change, False)
    add_penalty_curvature(quad, vector, out)


@part
def _precondition(
    x: Reader,
    cases: Cases,
    quad: Quadratic,
    factor: Factor,
    places: Ints,
    work: Floats,
    case_scratch: Floats,
) -> None:
    """Apply the approximate inverse Hessian to the remainder."""
    remainder, preconditioned, change = work[_REMAINDER], work[_PRECONDITIONED], case_scratch[:-1]
    solve_blocks(quad, work[_INVERSE], work[_RANK_ONE], remainder, preconditioned)
    keys = factor.keys
    gathered = factor.lower[-1]
    if not factor.by_case:
        for row in range(len(keys)):
            gathered[row] = remainder[places[row]] if places[row] >= 0 else 0.0
        solve_factored(factor.lower[:-1], gathered)
        for row in range(len(keys)):
            if places[row] >= 0:
                preconditioned[places[row]] = gathered[row]
        return
    multiply(x, quad.columns, preconditioned, preconditioned, change, True)
    apply_curvature(cases, change, case_scratch[-1], False)
    for row in range(len(keys)):
        gathered[row] = case_scratch[-1, keys[row]]
    solve_factored(factor.lower[:-1], gathered)
    for axis in range(len(change)):
        fill(change[axis], 0.0)
        for row in range(len(keys)):
            change[axis, keys[row]] = gathered[row] * cases.unit[axis, keys[row]]
    multiply(x, quad.columns, work[_PRODUCT], quad.free, change, False)
    solve_blocks(quad, work[_INVERSE], work[_RANK_ONE], work[_PRODUCT], work[_SPARE])
    add_scaled(preconditioned, -1.0, work[_SPARE])


@part
def _iterate(
    x: Reader,
    cases: Cases,
    quad: Quadratic,
    factor: Factor,
    places: Ints,
    work: Floats,
    case_scratch: Floats,
    goal: float,
    allowed: float,
) -> tuple[int, int, bool]:
    """Improve the step until it is solved, something is pinned, or `allowed` iterations pass.

    Returns the iterations taken, the coordinates pinned, and whether `goal` was reached.
    """
    favour_size()
    step, remainder, product = quad.step, work[_REMAINDER], work[_PRODUCT]
    direction, preconditioned = work[_DIRECTION], work[_PRECONDITIONED]
    fill(remainder, 0.0)
    if dot(step, step) > 0:
        _curve(x, cases, quad, step, remainder, case_scratch)
    for q in range(len(step)):
        remainder[q], direction[q] = quad.free[q] * quad.descent[q] - remainder[q], 0.0
    previous, taken = 1.0, 0
    while taken < allowed and not x.signals[STOP]:
        _precondition(x, cases, quad, factor, places, work, case_scratch)
        energy = dot(remainder, preconditioned)
        for q in range(len(step)):
            direction[q] = preconditioned[q] + energy / previous * direction[q]
        _curve(x, cases, quad, direction, product, case_scratch)
        curvature = dot(direction, product)
        if not (energy > 0 and curvature > 0):
            return taken + 1, 0, True
        add_scaled(step, energy / curvature, direction)
        add_scaled(remainder, -energy / curvature, product)
        previous, taken = energy, taken + 1
        solved = dot(remainder, remainder) <= goal
        if solved or taken % 3 == 0:
            pinned = pin_crossers(quad, step)
            if solved or pinned:
                return taken, pinned, solved
    return taken, 0, False


@part
def no_factor() -> Factor:
    return Factor(np.empty((1, 0)), np.empty(0, np.int64), False, 0.0)


@part
def newton_step(
    x: Reader, cases: Cases, quad: Quadratic, accuracy: float, slot_of: Ints, factor: Factor
) -> Factor:
    """Set the step that minimises `quad`, and return the factor to offer the next call.

    A cheap factor is renewed at once; a dear one when its debt has reached its price.
    """
    favour_size()
    m, n = cases.unit.shape
    work, case_scratch = np.empty((7, len(quad.free))), np.empty((m + 1, n))
    inverse, rank_one, uncovered = work[_INVERSE], work[_RANK_ONE], work[_SPARE]
    fill(quad.step, 0.0)
    goal = accuracy * accuracy * dot(quad.descent, quad.descent)
    lower, keys, by_case, debt = factor
    rounds, iterations, pinned, fresh = 0, 0, 0, False
    while iterations < MAX_ITERATIONS and rounds <= PINNING_ROUNDS and not x.signals[STOP]:
        woodbury, price, tangent, radial = _price_factors(cases, quad, x.density)
        upfront = _UPFRONT_BY_CASE if woodbury else _UPFRONT_BY_COORDINATE
        if rounds:
            upfront = _UPFRONT_PER_PIN * pinned
        renew = price <= max(upfront, debt)
        if woodbury and (renew or (by_case and fresh)):
            invert_blocks(quad, quad.free, tangent, inverse, rank_one)
            if renew:
                lower, keys = factor_by_case(x, cases, quad, inverse, rank_one)
            by_case = len(keys) > 0
        elif renew:
            lower, keys = factor_by_coordinate(x, cases, quad)
            by_case = False
        elif by_case:  # a factor by case does not outlive its model
            lower, keys, by_case, _ = no_factor()
        if renew:
            debt, fresh = 0.0, True
        places = np.empty(len(keys), np.int64)
        if not by_case:
            _locate(quad, keys, slot_of, places, uncovered)
            invert_blocks(quad, uncovered, tangent + radial, inverse, rank_one)
        factor = Factor(lower, keys, by_case, debt)
        allowed = min(np.inf if fresh else price - debt + 1, MAX_ITERATIONS - iterations)
        taken, pinned, solved = _iterate(
            x, cases, quad, factor, places, work, case_scratch, goal, allowed
        )
        iterations, rounds = iterations + taken, rounds + (pinned > 0)
        debt += 0 if fresh else taken - 1
        if solved and pinned == 0:
            break
    pin_crossers(quad, quad.step)
    return Factor(lower, keys, by_case, debt)
