"""Splines and polynomials, with R's arguments and R's columns. Each learns into its `_state`."""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, natural_cubic_spline, poly, stateful_transform

from vdastat.array_types import Floats


def _knots(x: Any, count: int, knots: Any, boundary: Any) -> tuple[float, Floats, float]:
    """The inner knots between the outer two: those given, or `count` at the quantiles."""
    x = np.asarray(x, float)
    if boundary is not None and np.shape(boundary) != (2,):
        raise ValueError("Boundary.knots must be two numbers, such as c(0, 100)")
    lower, upper = (np.nanmin(x), np.nanmax(x)) if boundary is None else sorted(boundary)
    if knots is None:
        shares = np.linspace(0, 1, max(count, 0) + 2)[1:-1]
        knots = np.quantile(x[(x >= lower) & (x <= upper)], shares)
    return float(lower), np.sort(np.atleast_1d(knots)).astype(float), float(upper)


@stateful_transform
def b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
    **options: Any,
) -> Any:
    # formulaic refuses new values beyond the outer knots; R continues the end pieces.
    options = {"extrapolation": "extend", "include_intercept": intercept, **options}
    if knots is not None or Boundary_knots is not None:
        count = (df or 0) - degree - options["include_intercept"]
        if not _state:
            lower, knots, upper = _knots(x, count, knots, Boundary_knots)
            options = {"lower_bound": lower, "upper_bound": upper, **options}
        df = None
    return basis_spline(x, df, knots, degree, _state=_state, **options)


@stateful_transform
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Cubic B-splines, combined so as to be straight at the outer knots and beyond them."""
    from scipy.interpolate import BSpline  # slow to import

    # Models saved by release 0.2.0 have one of two other bases.
    if "unchanged" in _state:
        return x
    if "constraints" in _state:
        return natural_cubic_spline(x, knots=[], constraints="center", _state=_state)
    if not _state:
        lower, inner, upper = _knots(x, (df or 1) - 1 - intercept, knots, Boundary_knots)
        if lower == upper:  # a constant, which gets zero coefficients
            upper += 1
        if ((inner < lower) | (inner > upper)).any():
            raise ValueError(f"knots must lie from {lower:g} to {upper:g}; see Boundary.knots")
        # A knot on the upper boundary, as ties can put there, leaves no basis.
        _state["knots"] = [lower] * 4 + inner[inner < upper].tolist() + [upper] * 4
    knots, first = np.array(_state["knots"]), 0 if intercept else 1
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, first:], 3)
    x = np.asarray(x, float)
    inside = np.clip(x, knots[0], knots[-1])
    values = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    curvature = splines(knots[[0, -1]], 2) + 0.0  # the sign of a zero would steer the QR
    return values @ np.linalg.qr(curvature.T, "complete")[0][:, 2:]


@stateful_transform
def polynomial(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    if np.ndim(degree):
        raise ValueError("poly takes one column; for two, write poly(a, 2) * poly(b, 2)")
    if not (raw or _state) and degree >= max(count := len(np.unique(x)), 2):
        raise ValueError(f"the degree must be less than the number of distinct values, {count}")
    return poly(x, degree, raw, _state=_state)
