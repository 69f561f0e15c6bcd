"""The means of cells of one class in one study, and what covariates explain within those cells."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.matrices import chunks, dense, submatrix

_ROWS_PER_COVARIATE = 5  # With fewer, the slopes would be mostly noise.


@dataclass(frozen=True)
class CovariateEffects:
    """An analysis of covariance: each column's slopes on the covariates, within the cells.

    A covariate that never varies within a cell cannot be told from the cells, and gets slope 0.
    """

    means: Floats  # (covariates,)
    by_cell: Floats  # (cells, covariates) the cells' means less those
    slopes: Floats  # (covariates, columns)
    uncertainty: Floats  # (covariates, covariates) of a column's slopes, per unit of its variance
    explained: Floats  # (columns,) the variance within cells that they account for

    @classmethod
    def of(cls, x: Any, z: Floats, rows: Ints, cell: Ints, weights: Floats) -> Self:
        """`z` holds the covariates on `rows`, as `cell` and `weights` do. Both may have holes."""
        n, shares = len(rows), weights / weights.sum()
        if not z.shape[1]:
            none = np.empty((cell.max() + 1, 0)), np.empty((0, x.shape[1])), np.empty((0, 0))
            return cls(np.empty(0), *none, np.zeros(x.shape[1]))
        z_by_cell, z_within = cell_moments(z, np.arange(n), cell, weights)
        spread = np.sqrt(np.where(z_within > 0, z_within, np.inf))
        z = np.nan_to_num(z - z_by_cell[cell]) / spread
        inverse = np.linalg.pinv((z.T * shares) @ z, rcond=1e-8, hermitian=True)
        x_by_cell, _ = cell_moments(x, rows, cell, weights)
        products, present = np.zeros((z.shape[1], x.shape[1])), np.zeros(x.shape[1])
        for part in chunks(n, x.shape[1]):
            residuals = dense(x[rows[part]]) - x_by_cell[cell[part]]
            products += (z[part].T * shares[part]) @ np.nan_to_num(residuals)
            present += shares[part] @ ~np.isnan(residuals)
        products /= np.maximum(present, 1e-300)
        slopes, means = inverse @ products, np.bincount(cell, shares) @ z_by_cell
        return cls(
            means=means,
            by_cell=z_by_cell - means,
            slopes=slopes / spread[:, None],
            uncertainty=inverse / np.outer(spread, spread) * (shares @ shares),
            explained=(slopes * products).sum(axis=0),
        )


def covariates_on(x: Any, rows: Ints, columns: Ints) -> tuple[Ints, Floats]:
    """As many of `columns` as these rows can support, from the first, and their values."""
    columns = columns[: len(rows) // _ROWS_PER_COVARIATE]
    return columns, dense(submatrix(x, rows, columns)) if len(columns) else np.empty((len(rows), 0))


def cell_moments(x: Any, rows: Ints, cell: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Each cell's means (cells, p) and the variances within cells (p,), of measured values."""
    totals, sums = np.zeros((2, cell.max() + 1, x.shape[1]))
    squares, origin = np.zeros(x.shape[1]), np.nan_to_num(dense(x[rows[:1]]))
    for part in chunks(len(rows), x.shape[1]):
        values = dense(x[rows[part]])  # a copy
        values -= origin
        is_missing = np.isnan(values)
        values[is_missing] = 0.0
        membership = (cell[part] == np.arange(len(sums))[:, None]) * weights[part]
        totals += membership @ ~is_missing if is_missing.any() else membership.sum(axis=1)[:, None]
        sums += membership @ values
        squares += weights[part] @ np.square(values, out=values)
    overall = np.maximum(totals.sum(axis=0), 1e-300)
    means = np.where(totals > 0, sums / np.maximum(totals, 1e-300), sums.sum(axis=0) / overall)
    within = (squares - (sums * means).sum(axis=0)) / overall
    return means + origin, np.where(within > 1e-12 * squares / overall, within, 0.0)
