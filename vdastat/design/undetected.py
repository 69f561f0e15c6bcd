"""The words that instruments write where they detected nothing."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from vdastat.design.cells import CellTable
from vdastat.design.columns import as_objects, is_declared_factor
from vdastat.design.table import Table

# In capitals, as they are compared.
CT_WORDS = ("UNDETERMINED", "UNDET.", "NO CT", "NO CQ")
WORDS = (*CT_WORDS, "UNDETECTED", "ND", "N.D.", "N/A", "NA", "NAN")


def with_words_as_missing(table: Table, names: Iterable[str], may_be_ct: bool = True) -> Table:
    """A table in which those of `names` that hold only numbers and such words are numeric.

    One such word makes `read_csv` take a whole column for text, so numbers may be text too.
    `preprocess="auto"` would take Ct for logs, so there the words of qPCR are left to be refused.
    """
    if isinstance(table, CellTable):  # Its measurements are in a matrix of numbers.
        return table
    converted, words = {}, set(WORDS).difference(() if may_be_ct else CT_WORDS)
    for name in table.special.intersection(names).difference(table.repeated):
        column = table.column(name)
        if is_declared_factor(column) or column.dtype.kind != "O":
            continue
        values = as_objects(column)
        values[[isinstance(v, str) and v.strip().upper() in words for v in values]] = None
        try:
            converted[table.positions([name])[0]] = np.array(values, float)
        except (TypeError, ValueError):
            continue  # It is a factor, or is refused later for what else it holds.
    if not converted:
        return table
    columns = {j: converted.get(j, table.frame.iloc[:, j].array) for j in range(len(table.names))}
    return Table(pd.DataFrame(columns, table.index).set_axis(table.frame.columns, axis=1))
