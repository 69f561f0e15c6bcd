"""Rows that lack a whole block, as when a layer was not measured on every patient."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Ints
from vdastat.design.blocks import Block
from vdastat.design.cells import table_of
from vdastat.design.columns import as_objects
from vdastat.design.formula import columns_in
from vdastat.design.table import Table
from vdastat.design.terms import Design
from vdastat.matrices import holes_in, row_sums

_FIRST_COLUMNS = 8  # Most rows have a value among so many, and need no further look.


def has_no_value(table: Table, names: Sequence[str]) -> Bools:
    """The rows in which each of these columns is missing or absent; none if there are no names."""
    rows = np.arange(len(table) if len(names) else 0)
    names = [name for name in names if name in table and name not in table.repeated]
    numeric = [name for name in names if name not in table.special]
    for part in (numeric[:_FIRST_COLUMNS], numeric[_FIRST_COLUMNS:]):
        if part and len(rows):
            rows = rows[is_all_missing(table.numeric_block(part, rows))]
    for name in table.special.intersection(names):
        if len(rows):
            rows = rows[pd.isna(as_objects(table.column(name).iloc[rows]))]
    return np.isin(np.arange(len(table)), rows)


def is_all_missing(x: Any) -> Bools:
    """For each row of a matrix."""
    n_holes = row_sums(holes_in(x), np.ones(x.shape[1], bool))
    return np.asarray((n_holes == x.shape[1]) & (n_holes > 0))


def columns_of_block(design: Design, block: Block) -> list[str]:
    """Those of the data, which its steps read or from which alone some term is made."""
    built = (columns_in([design.terms[t]]) for t in block.terms[~design.is_plain[block.terms]])
    plain: Ints = np.union1d(
        design.term_of_column[block.columns], block.terms[design.is_plain[block.terms]]
    )
    names = [design.term_names[term] for term in plain]
    return list(dict.fromkeys([*names, *(own[0] for own in built if len(own) == 1)]))


def lacking_blocks(design: Design, blocks: Sequence[Block], data: Any) -> pd.DataFrame:
    """For each new row and block, whether the row has no value of it."""
    if design.reads_by_name(data):
        table = table_of(data, design.assay)
        index, lacks = (
            table.index,
            [has_no_value(table, columns_of_block(design, b)) for b in blocks],
        )
    else:
        parts = [design.new_columns(data, np.union1d(b.columns, b.terms)) for b in blocks]
        index, lacks = parts[0][1], [is_all_missing(x) for x, _ in parts]
    return pd.DataFrame(np.column_stack(lacks), index, [block.name for block in blocks])
