"""A user's matrix as the solver sees it: some rows, standardised on reading."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.column_moments import is_varying
from vdastat.matrices import CHUNK_ENTRIES, OffsetMatrix, dense
from vdastat.solver.compiled.reader import reader_of, run_load, run_multiply
from vdastat.solver.compiled.state import DENSE, Matrix, Reader, Storage
from vdastat.solver.compiled.stored_values import DTYPES
from vdastat.solver.problem import Scaling
from vdastat.solver.signals import raise_if_stopped

_WIDEST_BLOCK = 512  # columns, so that a cache line of each stays at hand while rows are read
_NONE = np.empty(0, np.int64)


class StandardisedMatrix(ABC):
    """Rows of a dense or sparse matrix, centred and scaled, with the intercept as column p.

    The methods here use compiled readers, which take the values from where they lie. A subclass
    that can afford a copy of its rows overrides them with NumPy or SciPy, so that nothing has to
    be compiled until a path is fitted. No value may be missing.
    """

    density = 1.0  # the share of the entries that are stored
    product_cost = 1.0  # as a share of a dense product's

    def __init__(self, given: Any, rows: Ints, signals: Ints) -> None:
        self.given, source = given, given.sparse if isinstance(given, OffsetMatrix) else given
        self.source, self.signals = source, signals  # `view` points into the source's memory.
        self.n, self.p = len(rows), source.shape[1]
        kind, size = source.dtype.kind, source.dtype.itemsize
        self.view = Matrix(
            storage=Storage(DENSE, DTYPES.index("u1" if kind == "b" else f"{kind}{size}")),
            pointers=_NONE,
            entry_cases=_NONE,
            entry_values=np.empty(0),
            rows=np.array(rows, np.int64),
            lookup=_NONE,
            center=np.empty(0),
            by_case=np.empty((0, 0)),
            by_column=np.empty((0, 0)),
            gain=np.empty(0),
            cached_at=np.full(self.p + 1, -1, np.int64),
            cache=np.empty((0, self.n)),
            cache_used=np.ones(1, np.int64),
            scratch=np.empty(0),
            lines=_NONE,
            origin=_NONE,
            slot_of_stored=_NONE,
            stored_columns=_NONE,
            stored_values=np.empty((2, 0)),
            signals=signals,
        )
        self._readers: dict[int, Reader] = {}  # by the number of axes

    def _set_scaling(self, mean: Floats, variance: Floats, rescale: bool) -> None:
        gain = gains(mean, variance, rescale)
        self.scaling = Scaling(mean, gain, np.sqrt(variance))
        self.variance = np.append(variance * gain**2, 1.0)
        # The intercept is read as a column of zeros with a mean of -1.
        self.view = self.view._replace(center=np.append(mean, -1.0), gain=np.append(gain, 1.0))

    @abstractmethod
    def _compiled_functions(self) -> tuple[Any, Any]:
        """The `load` and `multiply` that suit this storage."""

    @abstractmethod
    def _scratch_size(self, m: int) -> int:
        """The room that they need to multiply by m axes at once."""

    def reader(self, m: int) -> Reader:
        """For compiled code that multiplies by m axes at once."""
        if m not in self._readers:
            n_values = len(self.view.center) * m if self.has_copies else 0
            view = self.view._replace(
                scratch=np.empty(self._scratch_size(m)), stored_values=np.empty((2, n_values))
            )
            load, multiply = self._compiled_functions()
            self._readers[m] = reader_of(view, load, multiply, self.signals, self.product_cost)
        return self._readers[m]

    def with_copies(self, copied: Ints) -> Self:
        """This matrix with the columns `copied` again after its own. No value is duplicated."""
        wider, origin = copy.copy(self), np.r_[np.arange(self.p), copied, self.p]
        wider.view = self.view._replace(
            origin=origin,
            slot_of_stored=np.full(self.p + 1, -1, np.int64),
            stored_columns=np.empty_like(origin),
        )
        wider.p, wider.variance, wider._readers = len(origin) - 1, self.variance[origin], {}
        return wider

    @property
    def has_copies(self) -> bool:
        return len(self.view.origin) > 0

    def _stored(self, columns: Ints | None) -> Ints | slice:
        """The stored columns behind `columns`, where None means all of them and the intercept."""
        wanted = slice(None) if columns is None else columns
        return self.view.origin[wanted] if self.has_copies else wanted

    def _summed_over_copies(self, coef: Floats) -> Floats:
        """The stored columns' coefficients, from those of all the solver's columns."""
        if not self.has_copies:
            return coef
        total = np.zeros((len(self.view.center), coef.shape[1]))
        np.add.at(total, self.view.origin, coef)
        return total

    def column_blocks(self, width: int | None = None) -> Iterator[slice]:
        """Ranges of columns; by default small enough to hold densely."""
        width = width or max(min(CHUNK_ENTRIES // self.n, _WIDEST_BLOCK), 1)
        for left in range(0, self.p, width):
            raise_if_stopped(self.signals)
            yield slice(left, min(left + width, self.p))

    def row_block(self, part: slice) -> Floats:
        """Some rows of every standardised column and the intercept, if there are no copies."""
        values = dense(self.given[self.view.rows[part]])
        block = np.ones((self.p + 1, len(values)))
        block[:-1] = ((values - self.scaling.center) * self.scaling.gain).T
        return block

    def block(self, columns: Ints) -> Floats:
        """Standardised `columns`, one to a row: (len(columns), n)."""
        out = np.empty((len(columns), self.n))
        run_load(self.reader(1), np.array(columns, np.int64), out)
        return out

    def correlate(self, by_case: Floats, columns: Ints | None = None) -> Floats:
        """`columns`, by default all and the intercept, times `by_case` (m, n): (columns, m)."""
        return self.compiled_correlate(by_case, columns)

    def combine(self, coef: Floats, columns: Ints | None = None) -> Floats:
        """The fitted values (m, n) of `coef` (columns, m)."""
        return self.compiled_combine(coef, columns)

    def _as_compiled(self, columns: Ints | None) -> Ints:
        """The readers take int64, and NumPy 1's own integers have 32 bits on Windows."""
        return np.asarray(np.arange(self.p + 1) if columns is None else columns, np.int64)

    def compiled_correlate(self, by_case: Floats, columns: Ints | None) -> Floats:
        columns = self._as_compiled(columns)
        out, by_case = np.empty(len(columns) * len(by_case)), np.ascontiguousarray(by_case)
        run_multiply(self.reader(len(by_case)), columns, out, np.ones_like(out), by_case, False)
        return out.reshape(len(columns), len(by_case))

    def compiled_combine(self, coef: Floats, columns: Ints | None) -> Floats:
        columns = self._as_compiled(columns)
        out, flat = np.empty((coef.shape[1], self.n)), coef.ravel()
        run_multiply(self.reader(len(out)), columns, flat, flat, out, True)
        return out


def gains(mean: Floats, variance: Floats, rescale: bool) -> Floats:
    """What each centred column is multiplied by. It is 0 for a constant column."""
    varies = is_varying(mean, variance)
    return varies / np.sqrt(np.where(varies & rescale, variance, 1.0))
