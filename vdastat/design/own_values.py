"""The user's own values of those variables that a design does not hold as they are."""

from typing import Any

import pandas as pd

from vdastat.array_types import Ints
from vdastat.design.cells import table_of
from vdastat.design.formula import columns_in
from vdastat.design.terms import Design


def own_values(design: Design, data: Any, rows: Ints | slice = slice(None)) -> pd.DataFrame | None:
    """A copy of the factors, the booleans, and whatever a formula computes with."""
    if data is None or not design.reads_by_name(data):
        return None
    table = table_of(data, design.assay)
    names = columns_in(
        [term for term, is_plain in zip(design.terms, design.is_plain, strict=True) if not is_plain]
    )
    flags = {
        name for name, dtype in zip(table.names, table.dtypes, strict=True) if dtype.kind == "b"
    }
    names += flags.intersection(design.term_names).difference(names) if flags else []
    columns = {
        name: table.column(name).array[rows]
        for name in names
        if name in table and name not in table.repeated
    }
    return pd.DataFrame(columns, copy=True)
