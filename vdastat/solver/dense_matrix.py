"""A dense matrix for the solver: a standardised copy if there is room, or else read in place."""

from typing import Any

import numpy as np

from vdastat.array_types import Array, Floats, Ints
from vdastat.matrices import is_memory_map
from vdastat.solver.compiled import by_rows, copies, dense
from vdastat.solver.compiled.dense import TILE_COLUMNS, TILE_ROWS
from vdastat.solver.matrix import StandardisedMatrix, gains

# Each fit that runs at once may take this much for a copy of float64 values in memory, and less for
# any others, which the user may have stored compactly on purpose.
_COPY_BYTES, _COMPACT_COPY_BYTES = 1 << 30, 1 << 27
_CACHE_BYTES = 1 << 27  # for the working columns, where there is no copy


def dense_matrix(
    source: Array, rows: Ints, weights: Floats, rescale: bool, signals: Ints
) -> StandardisedMatrix:
    is_plain = source.dtype == np.float64 and not is_memory_map(source)
    has_room = 8 * len(rows) * source.shape[1] <= (_COPY_BYTES if is_plain else _COMPACT_COPY_BYTES)
    kind = CopiedDenseMatrix if has_room else DenseMatrix
    return kind(source, rows, weights, rescale, signals)


class DenseMatrix(StandardisedMatrix):
    """Reads the values where they lie, and caches only the columns that the solver works on."""

    def __init__(
        self, source: Array, rows: Ints, weights: Floats, rescale: bool, signals: Ints
    ) -> None:
        super().__init__(source, rows, signals)
        down, across = source.strides
        self._lies_by_rows = abs(across) < abs(down)
        storage = self.view.storage._replace(
            values=source.ctypes.data, row_stride=down, column_stride=across
        )
        self.view = self.view._replace(storage=storage, lines=np.empty(TILE_COLUMNS, np.int64))
        mean, variance = self._prepare(weights, rescale)
        self._set_scaling(mean, variance, rescale)

    def _prepare(self, weights: Floats, rescale: bool) -> tuple[Floats, Floats]:
        """Set up the cache, and return the columns' means and variances."""
        view, (mean, variance) = self.view, np.empty((2, self.p))
        if self.source.dtype.kind != "f" and self._lies_by_rows and self.p >= by_rows.SPAN:
            for part in self.column_blocks(by_rows.SPAN):
                by_rows.moments(
                    view.storage, view.rows, weights, part.start, mean[part], variance[part]
                )
        else:
            for part in self.column_blocks():
                block = np.empty((part.stop - part.start, self.n))
                mean[part], variance[part] = self._read_centred(part, weights, block)
        capacity = min(_CACHE_BYTES, self.source.nbytes // 4) // (8 * self.n)
        cache = np.empty((capacity + 1, self.n))
        cache[0], view.cached_at[-1] = 1.0, 0
        self.view = view._replace(cache=cache)
        return mean, variance

    def _read_centred(self, part: slice, weights: Floats, out: Floats) -> tuple[Floats, Floats]:
        """Fill `out` with some columns less their means. Returns those, and their variances."""
        if self._lies_by_rows:
            out[:] = self.source[self.view.rows, part].T
        else:
            out[:] = self.source.T[part].take(self.view.rows, axis=1)
        mean = out @ weights
        out -= mean[:, None]
        return mean, np.square(out) @ weights

    def _compiled_functions(self) -> tuple[Any, Any]:
        return dense.load, copies.multiply_dense if self.has_copies else by_rows.multiply

    def _scratch_size(self, m: int) -> int:
        return max(TILE_COLUMNS * min(TILE_ROWS, self.n), by_rows.SCRATCH_SIZE)


class CopiedDenseMatrix(DenseMatrix):
    """Holds every standardised column in its cache, where NumPy can multiply by them."""

    def _prepare(self, weights: Floats, rescale: bool) -> tuple[Floats, Floats]:
        cache, (mean, variance) = np.empty((self.p + 1, self.n)), np.empty((2, self.p))
        for part in self.column_blocks():
            mean[part], variance[part] = self._read_centred(part, weights, cache[part])
            cache[part] *= gains(mean[part], variance[part], rescale)[:, None]
        cache[-1] = 1.0
        self.view = self.view._replace(
            cache=cache,
            cached_at=np.arange(len(cache), dtype=np.int64),
            cache_used=np.array([len(cache)], np.int64),
        )
        return mean, variance

    def _compiled_functions(self) -> tuple[Any, Any]:
        return (
            dense.load_cached,
            copies.multiply_dense if self.has_copies else dense.multiply_cached,
        )

    def block(self, columns: Ints) -> Floats:
        return self.view.cache[self._stored(columns)]

    def correlate(self, by_case: Floats, columns: Ints | None = None) -> Floats:
        if columns is None:
            return (self.view.cache @ by_case.T)[self._stored(None)]
        return self.block(columns) @ by_case.T

    def combine(self, coef: Floats, columns: Ints | None = None) -> Floats:
        if columns is None:
            return self._summed_over_copies(coef).T @ self.view.cache
        return coef.T @ self.block(columns)
