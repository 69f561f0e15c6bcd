"""Cholesky factors that precondition the Newton system.

The Hessian is a stiff part of low rank (one radial term per case on the dead zone's rim), a
mild tangential part, and the penalty's blocks. It is factored either by coordinate, or by rim
case through the Woodbury identity when coordinates far outnumber cases.
"""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.matrices import CHUNK_ENTRIES
from vdastat.solver.compiled.blas import add_gram, cholesky
from vdastat.solver.compiled.jit import favour_size, never_inline, part
from vdastat.solver.compiled.linear import fill
from vdastat.solver.compiled.reader import load
from vdastat.solver.compiled.state import Cases, Quadratic, Reader
from vdastat.solver.signals import STOP

_STACK_DEPTH = 128  # rows to gather before BLAS is worth calling


@part
def _positive(values: Floats) -> Ints:
    """The positions of the positive values."""
    favour_size()
    out, count = np.empty(len(values), np.int64), 0
    for i in range(len(values)):
        out[count] = i
        count += values[i] > 0
    return out[:count]


@part
def _gather_scaled(line: Floats, places: Ints, scales: Floats, out: Floats) -> None:
    favour_size()
    for i in range(len(places)):
        out[i] = line[np.uintp(places[i])] * scales[i]


@part
def _weigh_block(
    cases: Cases,
    first: int,
    free: Ints,
    rim: Ints,
    block: Floats,
    radial_root: Floats,
    roots: Floats,
) -> None:
    """Turn `block` into the tangential part's square root; `radial_root` gets the radial's."""
    never_inline()
    m = len(cases.unit)
    for i in range(len(rim)):
        root = np.sqrt(cases.radial[first + rim[i]])
        for axis in range(m):
            roots[axis, i] = root * cases.unit[axis, first + rim[i]]
    for row in range(len(free)):
        _gather_scaled(block[free[row] // m], rim, roots[free[row] % m], radial_root[row])
    for i in range(block.shape[1]):
        roots[0, i] = np.sqrt(cases.tangent[first + i])
    for slot in range(len(block) if m > 1 else 0):
        for i in range(block.shape[1]):
            block[slot, i] *= roots[0, i]


@part
def _assemble(quad: Quadratic, free: Ints, shared: Floats, hessian: Floats, keys: Ints) -> None:
    """Add the tangential part, the same on every axis, and the penalty's blocks."""
    favour_size()
    m = len(quad.free) // len(quad.columns)
    group = group_start = 0
    for row in range(len(free)):
        q = free[row]
        keys[row] = q % m
        for other in range(row + 1 if m > 1 else 0):
            if keys[other] == keys[row]:
                hessian[row, other] += shared[q // m, np.uint32(free[other]) // np.uint32(m)]
        while q >= quad.starts[group + 1]:
            group, group_start = group + 1, row
        hessian[row, row] += quad.diagonal[q] + quad.norm_curvature[group]
        hessian[row, row] *= 1 + 1e-12
        for other in range(group_start, row + 1):
            hessian[row, other] -= (
                quad.norm_curvature[group] * quad.unit_coef[q] * quad.unit_coef[free[other]]
            )
    for row in range(len(free)):
        keys[row] += quad.columns[free[row] // m] * m


@part
def factor_by_coordinate(x: Reader, cases: Cases, quad: Quadratic) -> tuple[Floats, Ints]:
    """The Hessian's factor and its keys, both empty if it is not positive definite."""
    favour_size()
    m, n = cases.unit.shape
    free = _positive(quad.free)
    size, width = len(free), len(quad.columns)
    lower, shared, scratch = np.empty((size + 1, size)), np.empty((width, width)), np.empty(4)
    hessian, keys = lower[:-1], np.empty(size, np.int64)
    fill(hessian.reshape(size * size), 0.0)
    fill(shared.reshape(width * width), 0.0)
    height = max(CHUNK_ENTRIES // (size + 1), 64)
    for first in range(0, n, height):
        if x.signals[STOP]:
            break
        count = min(height, n - first)
        block, radial_root = np.empty((width, count)), np.empty((size, count))
        rim = _positive(cases.radial[first : first + count])
        load(x, quad.columns, first, block)
        _weigh_block(cases, first, free, rim, block, radial_root, np.empty((m, count)))
        add_gram(radial_root, len(rim), True, hessian, scratch)
        add_gram(block, count if m > 1 else 0, True, shared, scratch)
    _assemble(quad, free, shared, hessian, keys)
    return (lower, keys) if cholesky(hessian, scratch) else (lower[:1], keys[:0])


@part
def _stack_column(
    line: Floats,
    units: Floats,
    inverse: Floats,
    rank_one: Floats,
    stack: Floats,
    rank_one_row: Floats,
) -> int:
    """Write a row of `stack` for each free coordinate of one column; return how many."""
    never_inline()
    depth = 0
    for axis in range(len(units)):
        if inverse[axis] > 0:
            root, loading = np.sqrt(inverse[axis]), rank_one[axis]
            for i in range(len(line)):
                stack[depth, i] = root * line[i] * units[axis, i]
            for i in range(len(line)):
                rank_one_row[i] += loading / root * stack[depth, i]
            depth += 1
    return depth


@part
def factor_by_case(
    x: Reader, cases: Cases, quad: Quadratic, inverse: Floats, rank_one: Floats
) -> tuple[Floats, Ints]:
    """The factor of the Woodbury system over the rim cases, given the inverted blocks."""
    favour_size()
    m, n = cases.unit.shape
    rim = _positive(cases.radial)
    size, width = len(rim), max(min(CHUNK_ENTRIES // n, 64), 1)
    lower, block, scratch = np.empty((size + 1, size)), np.empty((width, n)), np.empty(4)
    stack, rows = np.empty((_STACK_DEPTH + m + 1, size)), np.empty((m + 3, size))
    system, units, line, rank_one_row, ones = (
        lower[:-1],
        rows[:m],
        rows[m],
        rows[m + 1],
        rows[m + 2],
    )
    fill(system.reshape(size * size), 0.0)
    for i in range(size):
        system[i, i], rank_one_row[i], ones[i] = 1 / cases.radial[rim[i]], 0.0, 1.0
    for axis in range(m):
        _gather_scaled(cases.unit[axis], rim, ones, units[axis])
    depth = group = 0
    for slot in range(len(quad.columns)):
        if slot % width == 0:
            if x.signals[STOP]:
                break
            load(x, quad.columns[slot : slot + width], 0, block)
        _gather_scaled(block[slot % width], rim, ones, line)
        q = slot * m
        depth += _stack_column(line, units, inverse[q:], rank_one[q:], stack[depth:], rank_one_row)
        if q + m == quad.starts[group + 1]:
            if quad.norm_curvature[group] > 0:
                for i in range(size):
                    stack[depth, i], rank_one_row[i] = rank_one_row[i], 0.0
                depth += 1
            group += 1
        if depth >= _STACK_DEPTH or slot == len(quad.columns) - 1:
            add_gram(stack, depth, False, system, scratch)
            depth = 0
    return (lower, rim) if cholesky(system, scratch) else (lower[:1], rim[:0])
