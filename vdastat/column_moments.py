"""Weighted means and variances of a matrix's columns, however it is stored.

`weights` has an entry for every row and sums to 1. A row of weight 0 takes no part.
"""

from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.matrices import (
    OffsetMatrix,
    chunks,
    column_sums,
    filled,
    has_holes,
    holes_in,
    sparse_blocks,
    with_stored_values,
)

_CONSTANT_BELOW = 1e-12  # A standard deviation this small beside the mean is rounding error.


def shares_of(rows: Ints, n_rows: int, weights: Floats | float = 1.0) -> Floats:
    """Weights for the functions here, in which `rows` alone count."""
    shares = np.zeros(n_rows)
    shares[rows] = weights
    return shares / shares.sum()


def is_varying(mean: Floats, variance: Floats) -> Bools:
    return np.sqrt(variance) > _CONSTANT_BELOW * np.abs(mean)


def column_means(x: Any, weights: Floats) -> Floats:
    """Of the values that are not missing; 0 for a column that has none."""
    return _sums(x, weights) / _present_shares(x, weights)


def column_moments(x: Any, weights: Floats) -> tuple[Floats, Floats]:
    """The means and variances of the values that are not missing."""
    present = _present_shares(x, weights)
    mean = _sums(x, weights) / present
    if not isinstance(x, np.ndarray):
        return mean, _sparse_variances(filled(x, mean), weights, mean) / present
    squares = np.zeros(len(mean))
    for part in chunks(*x.shape):
        squares += weights[part] @ np.square(filled(x[part] - mean, np.zeros(len(mean))))
    return mean, squares / present


def _present_shares(x: Any, weights: Floats) -> Floats:
    if not has_holes(x):
        return np.ones(x.shape[1])
    if isinstance(x, np.ndarray):
        present = sum(weights[part] @ ~np.isnan(x[part]) for part in chunks(*x.shape))
    else:
        present = 1 - _sums(holes_in(x), weights)
    return np.where(present > 1e-12, present, np.inf)


def _sums(x: Any, weights: Floats) -> Floats:
    """With a missing value counted as 0."""
    if isinstance(x, OffsetMatrix):
        x = filled(x, np.zeros(x.shape[1]))
        return _sums(x.sparse, weights) + weights @ x.by_row @ x.by_column
    return column_sums(x, weights[None])[0]


def _sparse_variances(x: Any, weights: Floats, mean: Floats) -> Floats:
    """Of a sparse matrix or an `OffsetMatrix`, with no value missing."""
    if isinstance(x, OffsetMatrix):  # var(a + b) = var(a) + 2 cov(a, b) + var(b)
        stored = _sparse_variances(x.sparse, weights, _sums(x.sparse, weights))
        centred = x.by_row - weights @ x.by_row
        weighted = centred * weights[:, None]
        covariances = 2 * (x.sparse.T @ weighted).T + weighted.T @ centred @ x.by_column
        total = stored + (covariances * x.by_column).sum(axis=0)
        return np.where(total > 1e-12 * stored, total, 0.0)
    squares, stored_weight, stored_count = np.zeros((3, len(mean)))
    is_used = 1.0 * (weights > 0)
    for rows, columns, block in sparse_blocks(x):
        is_by_row = block.format == "csr"
        block.data -= (
            mean[block.indices] if is_by_row else np.repeat(mean[columns], np.diff(block.indptr))
        )
        squares[columns] += weights[rows] @ with_stored_values(block, block.data**2)
        pattern = with_stored_values(block, np.ones(block.nnz))
        stored_weight[columns] += weights[rows] @ pattern
        stored_count[columns] += is_used[rows] @ pattern
    has_zeros = stored_count < np.count_nonzero(weights)
    return squares + np.where(has_zeros, np.maximum(1 - stored_weight, 0), 0) * mean**2
