"""Products with a matrix that repeats some of its columns, as overlapping groups need.

Each stored column is multiplied once, however many of the solver's columns stand for it.
"""

from typing import Any

from vdastat.array_types import Floats, Ints
from vdastat.solver.compiled import by_rows, sparse
from vdastat.solver.compiled.jit import part
from vdastat.solver.compiled.state import Matrix


@part
def _multiply_once_each(
    multiply: Any, x: Matrix, columns: Ints, values: Floats, by_case: Floats, combine: bool
) -> None:
    m, origin, count = len(by_case), x.origin, 0
    slot_of, stored = x.slot_of_stored, x.stored_columns
    merged, mask = x.stored_values[0], x.stored_values[1]
    for place in range(len(columns)):
        column = origin[columns[place]]
        if slot_of[column] < 0:
            slot_of[column], stored[count] = count, column
            for axis in range(m):
                merged[count * m + axis], mask[count * m + axis] = 0.0, 1.0
            count += 1
        for axis in range(m if combine else 0):
            merged[slot_of[column] * m + axis] += values[place * m + axis]
    multiply(x, stored[:count], merged[: count * m], mask[: count * m], by_case, combine)
    for place in range(0 if combine else len(columns)):
        for axis in range(m):
            values[place * m + axis] = merged[slot_of[origin[columns[place]]] * m + axis]
    for column in stored[:count]:
        slot_of[column] = -1


def multiply_dense(
    x: Matrix, columns: Ints, values: Floats, mask: Floats, by_case: Floats, combine: bool
) -> None:
    """As `reading.multiply`, however the dense matrix is laid out."""
    _multiply_once_each(by_rows.multiply, x, columns, values, by_case, combine)


def multiply_sparse(
    x: Matrix, columns: Ints, values: Floats, mask: Floats, by_case: Floats, combine: bool
) -> None:
    """As `reading.multiply`."""
    _multiply_once_each(sparse.multiply, x, columns, values, by_case, combine)
