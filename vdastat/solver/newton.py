"""The default solver: Newton steps along a path, compiled or in BLAS as suits the problem."""

import contextlib

import numpy as np

from vdastat.array_types import Bools, Floats
from vdastat.penalty import selecting_part, selects
from vdastat.solver import many_axes
from vdastat.solver.compiled.state import Itinerary
from vdastat.solver.null_fit import NullFit
from vdastat.solver.problem import NEVER, Ending, Path

MAX_STEPS = 500
# Constants that fall faster than this get waypoints in between, which are solved roughly.
# A wide rim changes the solution more smoothly, and ridge alone still more, so they stride further.
_LONGEST_STRIDE, _LONGEST_SMOOTH_STRIDE, _LONGEST_RIDGE_STRIDE = 0.8, 0.5, 0.3
_ROWS_PER_COLUMN = 50  # from here the loss is nearly quadratic, so ridge needs no lead-in
_WAYPOINT_TOL, _MOST_WAYPOINTS = 0.1, 100


def newton_path(null: NullFit, lambdas: Floats, tol: float, ending: Ending) -> Path:
    """Solve at each row of `lambdas`, as far as `ending`."""
    matrix, top = null.objective.matrix, 1.0
    if selects(lambdas[0]) or (lambdas[0].any() and matrix.n < _ROWS_PER_COLUMN * matrix.p):
        top = max(null.largest(lambdas[0]), 1.0)
    stride = _LONGEST_SMOOTH_STRIDE if null.objective.geometry.has_wide_rim else _LONGEST_STRIDE
    points, is_asked = _with_waypoints(lambdas, top, stride)
    tolerances = np.where(is_asked, tol, max(tol, _WAYPOINT_TOL))
    ends = np.where(is_asked, ending.groups, NEVER.groups), null.loss_at(ending)
    iterate, step = null.start(points[0]), contextlib.nullcontext(0)
    if many_axes.suits(null.objective, lambdas):
        step = many_axes.BlasStep(iterate).address()  # type: ignore[assignment]
    with step as address:
        path = iterate.follow(Itinerary(points, tolerances, *ends, MAX_STEPS, address))
    return path.keep(is_asked[: len(path)])


def _with_waypoints(lambdas: Floats, top: float, stride: float) -> tuple[Floats, Bools]:
    """`lambdas` with extra points that keep each warm start near, and which were asked for."""
    previous = np.vstack([lambdas[:1] * top, lambdas[:-1]])
    both = (lambdas > 0) & (previous > 0)
    ratios = np.divide(lambdas, previous, out=np.ones_like(lambdas), where=both)
    longest = np.where(selecting_part(lambdas) > 0, stride, _LONGEST_RIDGE_STRIDE)
    strides = np.log(ratios.min(axis=1)) / np.log(longest)
    counts = np.clip(np.ceil(strides), 1, _MOST_WAYPOINTS).astype(int)
    counts[0] += top > 1
    owner = np.repeat(np.arange(len(lambdas)), counts)
    remaining = np.cumsum(counts)[owner] - 1 - np.arange(len(owner))
    spans = np.maximum(counts - (np.arange(len(counts)) == 0), 1)
    points = lambdas[owner] / ratios[owner] ** (remaining / spans[owner])[:, None]
    return points, remaining == 0
