"""The compiled products with a dense matrix, against NumPy's."""

import numpy as np
import pytest

from vdastat.solver.compiled.dense import TILE_COLUMNS, TILE_ROWS
from vdastat.solver.dense_matrix import CopiedDenseMatrix, DenseMatrix


@pytest.mark.parametrize("kind", [CopiedDenseMatrix, DenseMatrix])
@pytest.mark.parametrize("n_axes", [1, 2, 3, 5, 7])
def test_products_take_in_the_rows_columns_and_axes_that_are_left_over(kind, n_axes):
    random, n = np.random.default_rng(n_axes), TILE_ROWS + 5
    x = np.asfortranarray(random.normal(size=(n, 2 * TILE_COLUMNS)))
    matrix = kind(x, np.arange(n), np.full(n, 1 / n), True, np.zeros(2, np.int64))
    standardised, by_case = (x - x.mean(axis=0)) / x.std(axis=0), random.normal(size=(n_axes, n))
    for count in (1, 3, 4, 7, TILE_COLUMNS + 6):
        columns = random.permutation(x.shape[1])[:count]
        found = matrix.compiled_correlate(by_case, columns)
        np.testing.assert_allclose(found, (by_case @ standardised[:, columns]).T, atol=1e-9)
        for share in (0.2, 0.8):  # Products skip the zeros where there are many.
            coef = random.normal(size=(count, n_axes)) * (random.random((count, n_axes)) < share)
            found = matrix.compiled_combine(coef, columns)
            np.testing.assert_allclose(found, (standardised[:, columns] @ coef).T, atol=1e-9)
