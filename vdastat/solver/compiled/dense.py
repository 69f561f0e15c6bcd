"""Reading a dense matrix of any type and layout, and multiplying by it a tile at a time."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.solver.compiled.jit import always_inline, favour_size, never_inline, part
from vdastat.solver.compiled.linear import fill
from vdastat.solver.compiled.state import Matrix
from vdastat.solver.compiled.stored_values import read
from vdastat.solver.signals import STOP

TILE_COLUMNS, TILE_ROWS = 64, 2048  # 1 MB, to stay in the cache while every axis uses it

Three = tuple[Floats, Floats, Floats]
Four = tuple[float, float, float, float]


@part
def load(x: Matrix, columns: Ints, first: int, out: Floats) -> None:
    """As `reading.load`."""
    favour_size()
    storage, all_rows, cache, cached_at = x.storage, x.rows, x.cache, x.cached_at
    centers, gains = x.center, x.gain
    # Eight rows at a time fill a cache line of `out`, whichever way the source is laid out.
    height = 8 if abs(storage.column_stride) < abs(storage.row_stride) else out.shape[1]
    for top in range(0, out.shape[1], height):
        rows = all_rows[first + top : first + min(top + height, out.shape[1])]
        for slot in range(len(columns)):
            column, line = columns[slot], out[slot][top:]
            if cached_at[column] >= 0:  # The intercept always is.
                cached = cache[cached_at[column]][first + top :]
                for i in range(len(rows)):
                    line[i] = cached[i]
                continue
            center, gain = centers[column], gains[column]
            origin = storage.values + column * storage.column_stride
            for i in range(len(rows)):
                value = read(origin + rows[i] * storage.row_stride, storage.dtype)
                line[i] = (value - center) * gain


@part
def _combine_three_axes(
    tile: Floats, lines: Ints, offset: int, by_column: Floats, axis: int, fitted: Three
) -> None:
    """Add to the `fitted` values of three axes, from `axis` on, four columns to a pass."""
    never_inline()
    u, v, w = fitted
    for slot in range(0, len(lines), 4):
        xa, xb, xc, xd = lines[slot], lines[slot + 1], lines[slot + 2], lines[slot + 3]
        ua, ub, uc, ud = _four_values(by_column, slot, axis)
        va, vb, vc, vd = _four_values(by_column, slot, axis + 1)
        wa, wb, wc, wd = _four_values(by_column, slot, axis + 2)
        for i in range(len(u)):
            j = np.uintp(offset + i)
            a, b, c, d = tile[xa, j], tile[xb, j], tile[xc, j], tile[xd, j]
            u[i] += ua * a + ub * b + uc * c + ud * d
            v[i] += va * a + vb * b + vc * c + vd * d
            w[i] += wa * a + wb * b + wc * c + wd * d


@part
def _correlate_three_axes(
    tile: Floats, lines: Ints, offset: int, by_column: Floats, axis: int, by_case: Three
) -> None:
    """Add to `by_column` the products with three axes, from `axis` on, four columns to a pass."""
    never_inline()
    u, v, w = by_case
    for slot in range(0, len(lines), 4):
        xa, xb, xc, xd = lines[slot], lines[slot + 1], lines[slot + 2], lines[slot + 3]
        ua = ub = uc = ud = va = vb = vc = vd = wa = wb = wc = wd = 0.0
        for i in range(len(u)):
            j = np.uintp(offset + i)
            a, b, c, d = tile[xa, j], tile[xb, j], tile[xc, j], tile[xd, j]
            ua, ub, uc, ud = ua + u[i] * a, ub + u[i] * b, uc + u[i] * c, ud + u[i] * d
            va, vb, vc, vd = va + v[i] * a, vb + v[i] * b, vc + v[i] * c, vd + v[i] * d
            wa, wb, wc, wd = wa + w[i] * a, wb + w[i] * b, wc + w[i] * c, wd + w[i] * d
        _add_four_values(by_column, slot, axis, (ua, ub, uc, ud))
        _add_four_values(by_column, slot, axis + 1, (va, vb, vc, vd))
        _add_four_values(by_column, slot, axis + 2, (wa, wb, wc, wd))


@part
def _four_values(table: Floats, row: int, axis: int) -> Four:
    always_inline()
    return table[row, axis], table[row + 1, axis], table[row + 2, axis], table[row + 3, axis]


@part
def _add_four_values(table: Floats, row: int, axis: int, values: Four) -> None:
    always_inline()
    table[row, axis] += values[0]
    table[row + 1, axis] += values[1]
    table[row + 2, axis] += values[2]
    table[row + 3, axis] += values[3]


@part
def _is_mostly_wanted(wanted: Floats) -> bool:
    """Going by a tile's first few columns, since either answer gives the right product."""
    favour_size()
    count = 0
    for slot in range(4):
        for axis in range(wanted.shape[1]):
            count += wanted[slot, axis] != 0
    return bool(2 * count > 4 * wanted.shape[1])


@part
def _multiply_tile(
    tile: Floats,
    lines: Ints,
    offset: int,
    by_column: Floats,
    wanted: Floats,
    by_case: Floats,
    first: int,
    count: int,
    combine: bool,
) -> None:
    """Multiply by the wanted (column, axis) pairs of a tile, four columns to a pass.

    Reading the tile takes longer than the arithmetic. So where most pairs are wanted, each pass
    serves three axes, and only the columns and axes left over are taken one axis at a time.
    """
    never_inline()
    m, last, fours = len(by_case), first + count, lines[: len(lines) // 4 * 4]
    in_threes = m // 3 * 3 if m >= 3 and len(fours) and _is_mostly_wanted(wanted) else 0
    for axis in range(0, in_threes, 3):
        three = (
            by_case[axis][first:last],
            by_case[axis + 1][first:last],
            by_case[axis + 2][first:last],
        )
        if combine:
            _combine_three_axes(tile, fours, offset, by_column, axis, three)
        else:
            _correlate_three_axes(tile, fours, offset, by_column, axis, three)
    for axis in range(m):
        cases = by_case[axis][first:last]
        slot = len(fours) if axis < in_threes else 0
        while slot < len(lines):
            a = b = c = d = slot
            found = 0
            while slot < len(lines) and found < 4:
                if wanted[slot, axis] != 0:
                    a, b, c, d = slot, a, b, c
                    found += 1
                slot += 1
            if found == 0:
                break
            xa, xb, xc, xd = lines[a], lines[b], lines[c], lines[d]
            if combine:
                wa = by_column[a, axis]
                wb = by_column[b, axis] if found > 1 else 0.0
                wc = by_column[c, axis] if found > 2 else 0.0
                wd = by_column[d, axis] if found > 3 else 0.0
                for i in range(count):
                    j = np.uintp(offset + i)
                    cases[i] += (
                        wa * tile[xa, j] + wb * tile[xb, j] + wc * tile[xc, j] + wd * tile[xd, j]
                    )
            else:
                wa = wb = wc = wd = 0.0
                for i in range(count):
                    j = np.uintp(offset + i)
                    wa += cases[i] * tile[xa, j]
                    wb += cases[i] * tile[xb, j]
                    wc += cases[i] * tile[xc, j]
                    wd += cases[i] * tile[xd, j]
                by_column[a, axis] += wa
                by_column[b, axis] += wb if found > 1 else 0.0
                by_column[c, axis] += wc if found > 2 else 0.0
                by_column[d, axis] += wd if found > 3 else 0.0


@part
def multiply_chunk(
    x: Matrix, columns: Ints, by_column: Floats, wanted: Floats, by_case: Floats, combine: bool
) -> None:
    """Add the product with up to `TILE_COLUMNS` columns, from the cache if it has them all."""
    n, cached_at, lines = by_case.shape[1], x.cached_at, x.lines[: len(columns)]
    for first in range(0, n, TILE_ROWS):
        count = min(TILE_ROWS, n - first)
        tile, offset, is_cached = x.cache, first, True
        for slot in range(len(columns)):
            lines[slot] = cached_at[columns[slot]]
            is_cached &= lines[slot] >= 0
        if not is_cached:
            tile, offset = x.scratch[: len(columns) * count].reshape((len(columns), count)), 0
            load(x, columns, first, tile)
            for slot in range(len(columns)):
                lines[slot] = slot
        _multiply_tile(tile, lines, offset, by_column, wanted, by_case, first, count, combine)


def load_cached(x: Matrix, columns: Ints, first: int, out: Floats) -> None:
    """As `load`, if the cache holds every column. That leaves much less to compile."""
    cache = x.cache
    for slot in range(len(columns)):
        line, cached = out[slot], cache[columns[slot]][first:]
        for i in range(len(line)):
            line[i] = cached[i]


def multiply_cached(
    x: Matrix, columns: Ints, values: Floats, mask: Floats, by_case: Floats, combine: bool
) -> None:
    """As `reading.multiply`, if the cache holds every column."""
    (m, n), cache = by_case.shape, x.cache
    by_column, wanted = values.reshape((len(columns), m)), mask.reshape((len(columns), m))
    fill(by_case.reshape(m * n) if combine else values, 0.0)
    for left in range(0, len(columns), TILE_COLUMNS):
        lines, own, own_wanted = (
            columns[left : left + TILE_COLUMNS],
            by_column[left:],
            wanted[left:],
        )
        for first in range(0, 0 if x.signals[STOP] else n, TILE_ROWS):
            count = min(TILE_ROWS, n - first)
            _multiply_tile(cache, lines, first, own, own_wanted, by_case, first, count, combine)
