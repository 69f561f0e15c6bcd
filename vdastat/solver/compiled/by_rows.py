"""Passes over a dense matrix that is stored row by row, in the order that it lies in memory."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.solver.compiled.dense import TILE_COLUMNS, multiply_chunk
from vdastat.solver.compiled.jit import entry, part
from vdastat.solver.compiled.linear import fill
from vdastat.solver.compiled.state import Matrix, Storage
from vdastat.solver.compiled.stored_values import add_byte_rows, is_byte, read_centred
from vdastat.solver.signals import STOP

SPAN = 2048  # columns at a time
MOST_AXES = 4
SCRATCH_SIZE = (4 + MOST_AXES) * SPAN
_SHORTEST_RUN, _SPARSEST_RUN = 16, 40


@part
def _run_length(x: Matrix, columns: Ints) -> int:
    """How many leading `columns` lie so close that it pays to read all those between them too."""
    storage, intercept, count = x.storage, len(x.center) - 1, 1
    if abs(storage.column_stride) >= abs(storage.row_stride) or x.cached_at[columns[0]] >= 0:
        return 0
    limit = min(columns[0] + SPAN, intercept)
    while count < len(columns) and columns[count - 1] < columns[count] < limit:
        count += 1
    span = columns[count - 1] - columns[0] + 1
    return count if count >= _SHORTEST_RUN and span <= _SPARSEST_RUN * count else 0


@part
def _address(storage: Storage, rows: Ints, case: int, left: int) -> int:
    """Of a row's value in column `left`. Past the last row, it is that row's again."""
    row = rows[min(case, len(rows) - 1)]
    return storage.values + row * storage.row_stride + left * storage.column_stride


@part
def _correlate(x: Matrix, columns: Ints, by_case: Floats, out: Floats) -> None:
    """Set `out` (columns, m) to a run of columns times `by_case`, taking four rows at a time."""
    (m, n), left = by_case.shape, columns[0]
    span, storage, rows, center, gain = columns[-1] - left + 1, x.storage, x.rows, x.center, x.gain
    fill(x.scratch[: (4 + m) * span], 0.0)
    work = x.scratch[: (4 + m) * span].reshape((4 + m, span))
    xa, xb, xc, xd = work[0], work[1], work[2], work[3]
    # Bytes hold no large offset, so they are used as they lie, and centred at the end.
    in_place = is_byte(storage.dtype) and storage.column_stride == 1
    for top in range(0, n, 4):
        addresses = (
            _address(storage, rows, top, left),
            _address(storage, rows, top + 1, left),
            _address(storage, rows, top + 2, left),
            _address(storage, rows, top + 3, left),
        )
        for row in range(0 if in_place else min(4, n - top)):
            read_centred(
                addresses[row], storage.dtype, storage.column_stride, center[left:], work[row]
            )
        for axis in range(m):
            sums, own = work[4 + axis], by_case[axis]
            a, b = own[top], own[top + 1] if top + 1 < n else 0.0
            c, d = own[top + 2] if top + 2 < n else 0.0, own[top + 3] if top + 3 < n else 0.0
            if in_place:
                add_byte_rows(addresses, storage.dtype, (a, b, c, d), sums)
                continue
            for j in range(span):
                sums[j] += a * xa[j] + b * xb[j] + c * xc[j] + d * xd[j]
    for axis in range(m):
        total = 0.0
        for case in range(n if in_place else 0):
            total += by_case[axis, case]
        for slot, column in enumerate(columns):
            centred = work[4 + axis, column - left] - center[column] * total
            out[slot, axis] = centred * gain[column]


@part
def multiply(
    x: Matrix, columns: Ints, values: Floats, mask: Floats, by_case: Floats, combine: bool
) -> None:
    """As `reading.multiply`, for any dense matrix. It reads by rows wherever that pays."""
    m, n = by_case.shape
    by_column, wanted = values.reshape((len(columns), m)), mask.reshape((len(columns), m))
    fill(by_case.reshape(m * n) if combine else values, 0.0)
    left = 0
    while left < len(columns) and not x.signals[STOP]:
        run = 0 if combine or m > MOST_AXES else _run_length(x, columns[left:])
        if run:
            _correlate(x, columns[left : left + run], by_case, by_column[left:])
        else:
            chunk = columns[left : left + TILE_COLUMNS]
            multiply_chunk(x, chunk, by_column[left:], wanted[left:], by_case, combine)
        left += run or TILE_COLUMNS


@entry
def moments(
    storage: Storage, rows: Ints, weights: Floats, left: int, mean: Floats, squares: Floats
) -> None:
    """Weighted means and variances of the columns from `left` on."""
    line, dtype, step = np.empty(len(mean)), storage.dtype, storage.column_stride
    fill(mean, 0.0)
    fill(squares, 0.0)
    for case in range(len(weights)):
        # `squares` is still 0, so nothing is subtracted.
        read_centred(_address(storage, rows, case, left), dtype, step, squares, line)
        for j in range(len(line)):
            mean[j] += weights[case] * line[j]
    for case in range(len(weights)):
        read_centred(_address(storage, rows, case, left), dtype, step, mean, line)
        for j in range(len(line)):
            squares[j] += weights[case] * line[j] * line[j]
