"""A sparse matrix plus a few dense terms, which together would be too large to write out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from vdastat.array_types import Floats


@dataclass(frozen=True)
class OffsetMatrix:
    """`sparse + by_row @ by_column`. Normalised rows and studies' offsets both give one."""

    sparse: Any  # CSR or CSC
    by_row: Floats  # (rows, terms)
    by_column: Floats  # (terms, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape  # type: ignore[no-any-return]

    @property
    def nbytes(self) -> int:
        return int(self.sparse.data.nbytes)

    def __getitem__(self, key: Any) -> "OffsetMatrix":
        """Some rows, as `x[rows]`, or some columns, as `x[:, columns]`."""
        if isinstance(key, tuple):
            return OffsetMatrix(self.sparse[key], self.by_row, self.by_column[key])
        return OffsetMatrix(self.sparse[key], self.by_row[key], self.by_column)

    def toarray(self) -> Floats:
        return np.asarray(self.sparse.toarray() + self.by_row @ self.by_column)


def with_offsets(x: Any, by_row: Floats, by_column: Floats) -> Any:
    """`x + by_row @ by_column`, written out only if `x` is."""
    if isinstance(x, OffsetMatrix):
        by_row, by_column = np.hstack([x.by_row, by_row]), np.vstack([x.by_column, by_column])
        return OffsetMatrix(x.sparse, by_row, by_column)
    if scipy.sparse.issparse(x):
        return OffsetMatrix(x, by_row, by_column)
    total = by_row @ by_column
    total += x
    return total


def dense(block: Any) -> Floats:
    return np.asarray(block.toarray() if hasattr(block, "toarray") else block, float)
