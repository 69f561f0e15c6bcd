"""How the path loop reads its matrix, whatever the storage.

`dense`, `by_rows` and `sparse` supply functions that do the work. A `Reader` points to them, so
each storage's code is compiled only when it is first used.
"""

from typing import Any

import numba
from numba import types

from vdastat.array_types import Floats, Ints
from vdastat.solver.compiled.jit import IS_INTERPRETED, entry, part, pointer_to
from vdastat.solver.compiled.state import Matrix, Reader, box_matrix


@entry
def _boxed(matrix: Matrix) -> Any:
    return box_matrix(*matrix)


def reader_of(matrix: Matrix, load: Any, multiply: Any, signals: Ints, density: float) -> Reader:
    """Compiles the storage's `load` and `multiply`, or takes them from the cache."""
    if IS_INTERPRETED:
        return Reader(matrix, load, multiply, signals, density)
    box = _boxed(matrix)
    ints, flat, table = types.int64[::1], types.float64[::1], types.float64[:, ::1]
    load_type = types.void(numba.typeof(box), ints, types.int64, table)
    multiply_type = types.void(numba.typeof(box), ints, flat, flat, table, types.boolean)
    pointers = pointer_to(load, load_type), pointer_to(multiply, multiply_type)
    return Reader(box, *pointers, signals, density)


@part
def load(x: Reader, columns: Ints, first: int, out: Floats) -> None:
    """Fill `out` (columns, cases) with standardised values, from case `first` on."""
    origin = x.matrix.origin
    if len(origin):
        stored = x.matrix.stored_columns[: len(columns)]
        for slot in range(len(columns)):
            stored[slot] = origin[columns[slot]]
        columns = stored
    x.load(x.matrix, columns, first, out)


@part
def multiply(
    x: Reader, columns: Ints, values: Floats, mask: Floats, by_case: Floats, combine: bool
) -> None:
    """Set `by_case` (m, n) to X values if `combine`, else `values` (a * m,) to X' by_case.

    Coordinates at which `mask` is 0 may be skipped.
    """
    x.multiply(x.matrix, columns, values, mask, by_case, combine)


@part
def keep_in_cache(x: Reader, columns: Ints) -> None:
    """Cache `columns` while there is room."""
    matrix = x.matrix
    origin, cache, cached_at, used = (
        matrix.origin,
        matrix.cache,
        matrix.cached_at,
        matrix.cache_used,
    )
    for slot in range(len(columns) if used[0] < len(cache) else 0):
        column = origin[columns[slot]] if len(origin) else columns[slot]
        if used[0] < len(cache) and cached_at[column] < 0:
            load(x, columns[slot : slot + 1], 0, cache[used[0] : used[0] + 1])
            cached_at[column] = used[0]
            used[0] += 1


@entry
def run_load(x: Reader, columns: Ints, out: Floats) -> None:
    """`load`, for calls from Python."""
    load(x, columns, 0, out)


@entry
def run_multiply(
    x: Reader, columns: Ints, values: Floats, mask: Floats, by_case: Floats, combine: bool
) -> None:
    """`multiply`, for calls from Python."""
    multiply(x, columns, values, mask, by_case, combine)
