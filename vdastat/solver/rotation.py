"""Ridge alone with more columns than rows: the same problem in at most n rotated columns."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.solver.matrix import StandardisedMatrix
from vdastat.solver.problem import Grouping, Path

_MOST_ROWS = 4000  # beyond this, the eigenvectors cost more than they save
# The Gram matrix squares the columns' sizes, so very unequal ones would be lost in rounding.
_WIDEST_VARIANCE_RATIO = 1e8


def column_shares(matrix: StandardisedMatrix, grouping: Grouping) -> Floats | None:
    """One over each column's ridge factor (0 if unpenalised), or None if rotating will not do."""
    factor = grouping.factor[grouping.group_of_column]
    shares = np.divide(1, factor, out=np.zeros_like(factor), where=factor > 0)
    sizes = shares * matrix.variance[:-1]
    sizes = sizes[sizes > 0]
    if len(sizes) <= matrix.n or matrix.n > _MOST_ROWS:
        return None
    return shares if sizes.max() <= _WIDEST_VARIANCE_RATIO * sizes.min() else None


class Rotation:
    """The penalised columns' principal components, followed by the unpenalised columns."""

    def __init__(self, matrix: StandardisedMatrix, shares: Floats) -> None:
        self.matrix, self.shares = matrix, shares
        gram = np.zeros((matrix.n, matrix.n))
        for part in matrix.column_blocks():
            block = matrix.block(np.arange(part.start, part.stop)) * np.sqrt(shares[part, None])
            gram += block.T @ block
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-13 * values[-1]
        self.loadings = vectors[:, kept] / np.sqrt(values[kept])
        self.unpenalised = np.flatnonzero(shares == 0)
        self.x = np.hstack([self.loadings * values[kept], matrix.block(self.unpenalised).T])
        self.factors = np.r_[np.ones(kept.sum()), np.zeros(len(self.unpenalised))]

    def restore(self, path: Path) -> Path:
        """A path in the rotated columns, as one in the original columns."""
        (n_points, m), rank = path.intercepts.shape, self.loadings.shape[1]
        rotated = path.dense_slopes(self.x.shape[1])
        by_case = (self.loadings @ rotated[:, :rank]).transpose(1, 0, 2).reshape(self.matrix.n, -1)
        slopes = np.empty((n_points, self.matrix.p, m))
        for part in self.matrix.column_blocks():
            block = self.matrix.block(np.arange(part.start, part.stop)) * self.shares[part, None]
            slopes[:, part] = (block @ by_case).reshape(-1, n_points, m).transpose(1, 0, 2)
        slopes[:, self.unpenalised] = rotated[:, rank:]
        varying = np.flatnonzero(self.matrix.variance[:-1] > 0)
        return path.with_slopes(
            varying, slopes if len(varying) == self.matrix.p else slopes[:, varying]
        )
