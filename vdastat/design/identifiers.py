"""Columns that name rows, subjects or batches, and that get swept up with the predictors."""

import re

import numpy as np
import pandas as pd

from vdastat.design.cells import CellTable
from vdastat.design.columns import read_column, refuse_disguised
from vdastat.design.table import Table
from vdastat.errors import listing, warn

_SAVED_INDEX = re.compile(r"Unnamed: \d+|index|level_\d+|__index_level_\d+__|")


def find_identifiers(table: Table, swept: set[str]) -> set[str]:
    """Columns that only name their rows. Those that merely might are kept, with a warning."""
    saved = set(filter(_SAVED_INDEX.fullmatch, swept))
    if isinstance(table, CellTable):  # only its genes are swept up
        return set()
    _warn_of_row_numbers(table, swept - saved)
    found, n = set(), len(table)
    for name in sorted(swept & (table.special | saved)) if n >= 5 else ():
        values = read_column(name, column := table.column(name))
        present = values[~pd.isna(values)]
        distinct = len(set(present.tolist()))
        if values.dtype != object:
            if name in saved and distinct == len(present) > 0 and (present % 1 == 0).all():
                found.add(name)
            continue
        if not isinstance(column.dtype, pd.CategoricalDtype):
            refuse_disguised(name, values)
        if distinct == len(present) >= 5:
            found.add(name)
        elif distinct >= max(len(present) / 2, 20):
            warn(
                f"Column {name!r} has {distinct} levels in {n} rows and may be an identifier. "
                f"If so, leave it out, or pass cv_groups={name!r}."
            )
    if found:
        warn(
            f"Left out {listing(sorted(found))}: an identifier or a saved index, different in "
            "every row. Drop it from the data to silence this, or name it in a formula to keep it."
        )
    return found


def _warn_of_row_numbers(table: Table, swept: set[str]) -> None:
    whole = [
        n
        for n, dtype in zip(table.names, table.dtypes, strict=True)
        if dtype.kind in "iu" and n in swept
    ]
    if whole and len(table) >= 20:
        top = table.frame.iloc[:20, table.positions(whole)].to_numpy(float)
        if counters := [whole[j] for j in np.flatnonzero((np.diff(top, axis=0) == 1).all(axis=0))]:
            warn(
                f"Column {listing(counters)} counts the rows, like an identifier or a saved index. "
                "It is used as a predictor; leave it out unless it is one."
            )
