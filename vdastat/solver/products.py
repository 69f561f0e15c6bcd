"""Products with the columns that a Newton step moves, in single precision.

Only the step's direction depends on them. Residuals and the certificate stay in double precision.
"""

import numpy as np

from vdastat.array_types import Array, Floats, Ints
from vdastat.matrices import chunks
from vdastat.solver.matrix import StandardisedMatrix

_MOST_BYTES = 1 << 29  # for each fit that runs at once
_DENSE_ABOVE = 0.02  # sparser matrices are multiplied faster where they lie


class Products:
    """Keeps a dense copy of every column that has moved, while that pays and there is room."""

    def __init__(self, matrix: StandardisedMatrix) -> None:
        self.matrix = matrix
        self.columns = self._slots = np.empty(0, np.int64)
        self._slot_of = np.full(matrix.p + 1, -1, np.int64)
        self._copy: Array | None = np.empty((0, matrix.n), np.float32)
        self._used = 0
        if matrix.density < _DENSE_ABOVE:
            self._copy = None

    def select(self, columns: Ints) -> None:
        """Make the products that follow be with `columns`."""
        self.columns, new = columns, columns[self._slot_of[columns] < 0]
        if self._copy is not None and len(new):
            self._append(new)
        if self._copy is not None:
            self._bring_to_front(columns)
        self._slots = self._slot_of[columns]

    def _bring_to_front(self, columns: Ints) -> None:
        """Swap those of `columns` that lie further back with ones that no longer move."""
        assert self._copy is not None
        is_in_front = (self._slot_of >= 0) & (self._slot_of < len(columns))
        coming = columns[~is_in_front[columns]]
        is_in_front[columns] = False
        for pair in np.c_[coming, np.flatnonzero(is_in_front)]:
            slots = self._slot_of[pair]
            self._copy[slots], self._slot_of[pair] = self._copy[slots[::-1]], slots[::-1]

    def _append(self, columns: Ints) -> None:
        assert self._copy is not None
        n, needed = self.matrix.n, self._used + len(columns)
        room = min(_MOST_BYTES // (4 * n), self.matrix.p + 1)
        if needed > room:
            self._copy = None
            return
        if needed > len(self._copy):
            larger = np.empty((min(2 * needed, room), n), np.float32)
            larger[: self._used] = self._copy[: self._used]
            self._copy = larger
        self._slot_of[columns] = np.arange(self._used, needed)
        for part in chunks(len(columns), n):
            self._copy[self._slot_of[columns[part]]] = self.matrix.block(columns[part])
        self._used = needed

    def combine(self, coef: Array) -> Array:
        """The fitted values (m, n) of `coef` (columns, m)."""
        if self._copy is None:
            return self.matrix.compiled_combine(coef.astype(float), self.columns).astype(np.float32)
        by_slot = np.empty_like(coef)
        by_slot[self._slots] = coef
        return by_slot.T @ self._copy[: len(coef)]

    def correlate(self, by_case: Array) -> Array:
        """The columns times `by_case` (m, n): (columns, m)."""
        if self._copy is None:
            return self.matrix.compiled_correlate(by_case.astype(float), self.columns).astype(
                np.float32
            )
        return (self._copy[: len(self._slots)] @ by_case.T)[self._slots]

    @property
    def has_gram(self) -> bool:
        return self._copy is not None

    def gram(self, weights: Floats, rows: Ints) -> Floats:
        """X' diag(weights) X over `rows`."""
        assert self._copy is not None
        weighted = self._copy[: len(self._slots)].take(rows, axis=1)[self._slots]
        weighted *= np.sqrt(weights[rows], dtype="f4")
        return (weighted @ weighted.T).astype(float)
