"""Reading a CSR or CSC matrix and multiplying by it, with the centring kept implicit."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.matrices import CHUNK_ENTRIES
from vdastat.solver.compiled.foreign import peek
from vdastat.solver.compiled.jit import favour_size, never_inline, part
from vdastat.solver.compiled.linear import add_scaled, dot, fill
from vdastat.solver.compiled.state import BY_ROW, PACKED, Matrix
from vdastat.solver.compiled.stored_values import read
from vdastat.solver.signals import STOP

_GATHER, _SCATTER, _COPY = range(3)
_CACHED_ENTRIES = 2 * CHUNK_ENTRIES


@part
def _decode(x: Matrix, line: int) -> int:
    """Put one compressed line's wanted entries in `x.lines` and `x.scratch`; return how many.

    Each entry's place is its case along a column, or its slot among the wanted columns along a row.
    """
    never_inline()
    storage, lookup, count = x.storage, x.lookup, 0
    places, values = x.lines, x.scratch
    for stored in range(x.pointers[line], x.pointers[line + 1]):
        address = storage.indices + stored * storage.column_stride
        index = (
            peek(address, 0, np.int32) if storage.index_bytes == 4 else peek(address, 0, np.int64)
        )
        place = lookup[np.uintp(index)]
        if place >= 0:
            value = read(storage.values + stored * storage.row_stride, storage.dtype)
            places[np.uintp(count)], values[np.uintp(count)] = place, value
            count += 1
    return count


@part
def _apply(places: Ints, values: Floats, own: Floats, others: Floats, gather: bool) -> None:
    """Add the line times `others` to `own`, or `own` along the line to `others`.

    `others` has a row per axis. Three axes go at a time, so that their sums stay in registers.
    """
    never_inline()
    m = len(own)
    for axis in range(0, m, 3):
        second, third = min(axis + 1, m - 1), min(axis + 2, m - 1)
        xa, xb, xc = others[axis], others[second], others[third]
        if gather and second == axis:
            a = 0.0
            for i in range(len(places)):
                a += values[i] * xa[np.uintp(places[i])]
            own[axis] += a
        elif gather:
            a = b = c = 0.0
            for i in range(len(places)):
                place = np.uintp(places[i])
                a += values[i] * xa[place]
                b += values[i] * xb[place]
                c += values[i] * xc[place]
            own[axis] += a
            own[second] += b if second > axis else 0.0
            own[third] += c if third > second else 0.0
        else:
            for each in range(axis, third + 1):
                line, share = others[each], own[each]
                for i in range(len(places) if share != 0 else 0):
                    line[np.uintp(places[i])] += values[i] * share


@part
def _visit(
    x: Matrix, columns: Ints, by_column: Floats, by_case: Floats, job: int, first: int
) -> None:
    """Do `job` along each compressed line; `by_column` is (m, columns) unless copying."""
    favour_size()
    layout, lookup, rows, gain, signals = x.storage.layout, x.lookup, x.rows, x.gain, x.signals
    pointers, entry_cases, entry_values = x.pointers, x.entry_cases, x.entry_values
    compressed_columns = layout != BY_ROW
    own, others = (by_column, by_case) if compressed_columns else (by_case, by_column)
    for slot in range(0 if compressed_columns else len(columns)):
        lookup[columns[slot]] = slot
    for major in range(len(columns) if compressed_columns else by_case.shape[1]):
        line = columns[major] if compressed_columns else rows[first + major]
        if line == len(pointers) - 1 or signals[STOP]:  # the intercept stores nothing
            continue
        if layout == PACKED:
            begin, end = pointers[line], pointers[line + 1]
            places, values = entry_cases[begin:end], entry_values[begin:end]
        else:
            places, values = x.lines[: _decode(x, line)], x.scratch
        if job != _COPY:
            _apply(places, values, own[:, major], others, job == _GATHER)
        for i in range(len(places) if job == _COPY else 0):
            slot, case = (major, places[i] - first) if compressed_columns else (places[i], major)
            if 0 <= case < by_case.shape[1]:
                by_case[slot, case] += values[i] * gain[columns[slot]]
    for slot in range(0 if compressed_columns else len(columns)):
        lookup[columns[slot]] = -1


def load(x: Matrix, columns: Ints, first: int, out: Floats) -> None:
    """As `reading.load`."""
    favour_size()
    for slot in range(len(columns)):
        fill(out[slot], 0.0)
        for term in range(len(x.by_case)):
            multiple = x.by_column[term, columns[slot]] * x.gain[columns[slot]]
            add_scaled(out[slot], multiple, x.by_case[term][first:])
    _visit(x, columns, out, out, _COPY, first)


@part
def _centre(
    left: Floats, right: Floats, columns: Ints, by_slot: Floats, by_case: Floats, combine: bool
) -> None:
    """Add to a product what the outer product of `left` and `right[columns]` contributes."""
    total = 0.0 if combine else dot(left, by_case)
    for slot in range(len(columns)):
        if combine:
            total += by_slot[slot] * right[columns[slot]]
        else:
            by_slot[slot] += total * right[columns[slot]]
    if combine:
        add_scaled(by_case, total, left)


@part
def multiply(
    x: Matrix, columns: Ints, values: Floats, mask: Floats, by_case: Floats, combine: bool
) -> None:
    """As `reading.multiply`."""
    favour_size()
    (m, n), width, gain = by_case.shape, len(columns), x.gain
    raw = x.scratch[len(x.lines) : len(x.lines) + m * width].reshape((m, width))
    for axis in range(m):
        for slot in range(width):
            raw[axis, slot] = values[slot * m + axis] * gain[columns[slot]] if combine else 0.0
        if combine:
            fill(by_case[axis], 0.0)
    gather = combine != (x.storage.layout != BY_ROW)
    # Each column sweeps over all the cases, so if they outgrow the cache, go an axis at a time.
    together = 1 if x.storage.layout == PACKED and m * n > _CACHED_ENTRIES else m
    for axis in range(0, m, together):
        own, cases = raw[axis : axis + together], by_case[axis : axis + together]
        _visit(x, columns, own, cases, _GATHER if gather else _SCATTER, 0)
    for axis in range(m):
        for term in range(len(x.by_case)):
            _centre(x.by_case[term], x.by_column[term], columns, raw[axis], by_case[axis], combine)
        for slot in range(0 if combine else width):
            values[slot * m + axis] = raw[axis, slot] * gain[columns[slot]]
