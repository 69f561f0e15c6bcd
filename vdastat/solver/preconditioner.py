"""The quadratic model of a step in BLAS, and its approximate inverses. See docs/solver.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from vdastat.array_types import Array, Floats, Ints
from vdastat.solver.products import Products

_FRESH_ITERATIONS = 3  # that a solve takes under a new shared inverse
# Once the ridge's curvature is this share of the loss's, it bounds the harm that correlated columns
# can do. Under a group penalty too, the shared inverse then saves no iterations.
_AMPLE_RIDGE = 0.03
_GRAM_ROWS_PER_COLUMN, _GRAM_ROW_SHARE = 8, 0.05  # a sample of this many rows will do
# A sample can miss a rare column, so this share of its expected curvature is added.
_FLOOR_OF_SAMPLE, _FLOOR_OF_ALL_ROWS = 0.05, 1e-3
# Costs, in float32 operations of a matrix product: of NumPy's passes over one case and axis, of
# Python's part in an iteration, and for each entry of an inverse, its passes and its arithmetic.
_PER_CASE_AND_AXIS, _PER_ITERATION, _PER_ENTRY, _PER_ENTRY_AND_COLUMN = 100, 3e6, 500, 10


def row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


@dataclass(frozen=True)
class GroupQuadratic:
    """The objective to second order, over a columns in f groups. Arrays are float32."""

    products: Products
    starts: Ints  # (f,) each group's first column
    group: Ints  # (a,) each column's group
    start: Array  # (a, m) the coefficients
    descent: Array  # (a, m) minus the gradient
    unit_coef: Array  # (a, m) each group's coefficients over their norm
    norm_curvature: Array  # (a,) the Euclidean penalty's, at right angles to unit_coef
    diagonal: Array  # (a,) curvature from ridge and damping
    variance: Array  # (a,)
    unit: Array  # (m, n) a case's Hessian is tangent * I + radial * unit unit'
    tangent: Array  # (n,)
    radial: Array  # (n,)

    def group_sums(self, by_column: Array) -> Array:
        is_single = len(self.starts) == len(self.group)
        return by_column if is_single else np.add.reduceat(by_column, self.starts)

    def along_coef(self, vector: Array) -> Array:
        """For each column, its group's component of `vector` along `unit_coef`."""
        return self.group_sums(row_dots(self.unit_coef, vector))[self.group]

    @cached_property
    def case_curvature(self) -> Array:
        """Each case's Hessian, averaged over directions."""
        return np.maximum(self.tangent + self.radial / len(self.unit), 0)

    def hessian_times(self, vector: Array) -> Array:
        change = self.products.combine(vector)
        along_residual = np.einsum("ij,ij->j", change, self.unit)
        change *= self.tangent
        change += self.unit * (self.radial * along_residual)
        product = self.products.correlate(change)
        product += (self.diagonal + self.norm_curvature)[:, None] * vector
        product -= (self.norm_curvature * self.along_coef(vector))[:, None] * self.unit_coef
        return product


class BlockInverse:
    """Inverts each group's block of the Hessian, as if the columns were uncorrelated."""

    def __init__(self, quad: GroupQuadratic) -> None:
        plain = quad.case_curvature.sum() * quad.variance + quad.diagonal
        self._quad, self._inverse = quad, 1 / (plain + quad.norm_curvature)
        # Sherman and Morrison: the inverse is diag(inverse) + rank_one rank_one'.
        slack = quad.group_sums(row_dots(quad.unit_coef, quad.unit_coef) * self._inverse * plain)
        size = np.sqrt(quad.norm_curvature / np.maximum(slack, 1e-30)[quad.group])
        self._rank_one = (size * self._inverse)[:, None] * quad.unit_coef

    def __call__(self, vector: Array) -> Array:
        quad = self._quad
        along = quad.group_sums(row_dots(self._rank_one, vector))[quad.group]
        return self._inverse[:, None] * vector + along[:, None] * self._rank_one


class SharedInverse:
    """Inverts the Hessian as if every axis had the same loss curvature, X' diag(mean) X.

    With A that matrix plus the penalties' diagonal, the Hessian is then A on each axis, less
    `norm_curvature` along each group's `unit_coef`. Woodbury's identity takes the latter out.
    """

    def __init__(self, quad: GroupQuadratic) -> None:
        self.columns, self._quad = quad.products.columns, quad
        n, width = len(quad.tangent), len(self.columns)
        rows = np.flatnonzero(quad.case_curvature)
        stride = max(len(rows) // int(_GRAM_ROWS_PER_COLUMN * width + _GRAM_ROW_SHARE * n), 1)
        shared = quad.products.gram(quad.case_curvature * stride, rows[::stride])
        share = _FLOOR_OF_SAMPLE if stride > 1 else _FLOOR_OF_ALL_ROWS
        floor = share * quad.case_curvature.sum() * quad.variance
        curvature = quad.norm_curvature.astype(float)
        shared[np.diag_indices(width)] += quad.diagonal + floor + curvature
        inverse = _inverse(shared)
        self._inverse, self._core = inverse.astype(np.float32), None
        if curvature.any():
            unit_coef = quad.unit_coef.astype(float)
            unit_coef /= np.sqrt(
                np.maximum(quad.group_sums(row_dots(unit_coef, unit_coef)), 1e-30)
            )[quad.group, None]
            core = -quad.group_sums(quad.group_sums(inverse * (unit_coef @ unit_coef.T)).T)
            core[np.diag_indices(len(core))] += 1 / np.maximum(curvature[quad.starts], 1e-12)
            self._core = _inverse(core).astype(np.float32)

    def __call__(self, vector: Array) -> Array:
        quad, solved = self._quad, self._inverse @ vector
        if self._core is not None:
            along = self._core @ quad.group_sums(row_dots(quad.unit_coef, solved))
            solved += self._inverse @ (along[quad.group, None] * quad.unit_coef)
        return solved


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix, which is overwritten."""
    factor, failed_at = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed_at:
        raise np.linalg.LinAlgError("not positive definite")
    lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    inverse = lower + lower.T
    inverse[np.diag_indices(len(inverse))] /= 2
    return inverse


class Preconditioner:
    """A shared inverse, renewed once its age has cost as many iterations as a new one would.

    Columns that it does not cover get the inverse of their block.
    """

    def __init__(self) -> None:
        self._shared: SharedInverse | None = None
        self._debt = 0.0  # iterations lost for want of a fresh one

    def prepare(self, quad: GroupQuadratic) -> None:
        (m, n), columns = quad.unit.shape, quad.products.columns
        width = len(columns)
        iteration = 4 * m * width * (n + width) + _PER_CASE_AND_AXIS * m * n + _PER_ITERATION
        gram_rows = min(n, _GRAM_ROWS_PER_COLUMN * width)
        price = width**2 * (gram_rows + _PER_ENTRY_AND_COLUMN * width + _PER_ENTRY) / iteration
        loss_curvature = quad.case_curvature.sum() * quad.variance.mean()
        if quad.norm_curvature.any() and np.median(quad.diagonal) > _AMPLE_RIDGE * loss_curvature:
            self._shared, self._debt = None, 0.0
        elif quad.products.has_gram and price < max(self._debt, 2):
            self._debt = 0.0
            try:
                self._shared = SharedInverse(quad)
            except np.linalg.LinAlgError:  # lost in rounding; blocks are slower but safe
                self._shared = None
        self._blocks = BlockInverse(quad)
        if self._shared is not None:
            _, self._here, self._there = np.intersect1d(
                columns, self._shared.columns, assume_unique=True, return_indices=True
            )

    def charge(self, iterations: int) -> None:
        """Count the iterations of one solve, beyond those that a fresh inverse would need."""
        self._debt += max(iterations - _FRESH_ITERATIONS, 0)

    def __call__(self, vector: Array) -> Array:
        solved = self._blocks(vector)
        if self._shared is not None:
            gathered = np.zeros((len(self._shared.columns), vector.shape[1]), np.float32)
            gathered[self._there] = vector[self._here]
            solved[self._here] = self._shared(gathered)[self._there]
        return solved
