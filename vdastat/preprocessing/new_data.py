"""Reading the columns that a pipeline needs from the user's new data."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.design.cells import annotations_of, table_of
from vdastat.design.columns import read_column
from vdastat.design.table import is_table
from vdastat.design.terms import Design
from vdastat.design.undetected import with_words_as_missing
from vdastat.design.value_kinds import READY
from vdastat.errors import VDAError
from vdastat.io.export.program import TOTAL
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.row_ranges import RowRanges
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.steps.row_kinds import RowKinds

_ENOUGH_OTHERS = 20  # columns, for a row that detects none of them to have failed


def read_for(
    pipeline: Pipeline, design: Design, data: Any, columns: Ints
) -> tuple[Batch, "pd.Index[Any]"]:
    """What it takes to prepare the model's `columns`, and the data's index."""
    totals = given_totals(design, data) if pipeline.takes_totals else None
    needed = pipeline.needs(columns, totals is not None)
    data = readable(design, data) if pipeline.takes_words else data
    batch, index = read_batch(design, data, pipeline.outputs[columns], needed, totals)
    return _with_failures(pipeline, design, data, batch), index


def _with_failures(pipeline: Pipeline, design: Design, data: Any, batch: Batch) -> Batch:
    """A class can lack all of a panel. Then the data's other columns show whether a row failed."""
    if (kinds := pipeline.find(RowKinds)) is None or kinds.kinds == [READY]:
        return batch
    is_read = np.isin(batch.columns, kinds.columns)
    if (
        not 0 < is_read.sum() < len(kinds.columns)
        or RowRanges.of(batch, kinds.columns).highest.all()
    ):
        return batch
    try:
        whole, _ = read_batch(design, data, batch.columns, np.union1d(batch.columns, kinds.columns))
    except VDAError:  # The model does not need those columns, so they may hold anything.
        return batch
    if len(whole.columns) - len(batch.columns) < _ENOUGH_OTHERS:
        return batch
    ranges = RowRanges.of(whole, kinds.columns)
    return batch.with_failed(ranges.highest == ranges.lowest)


def read_batch(
    design: Design, data: Any, required: Ints, needed: Ints, totals: Floats | None = None
) -> tuple[Batch, "pd.Index[Any]"]:
    """The `required` columns of `design`, with those of the `needed` ones that `data` has."""
    if len(needed) > len(required):
        is_present = design.has_columns(data)[design.term_of_column[needed]]
        required = np.union1d(required, needed[is_present])
    x, index = design.new_columns(data, required)
    return Batch(x, required, totals=totals), index


def readable(design: Design, data: Any) -> Any:
    """`data` with missing values for words such as "Undetermined" in its numeric columns."""
    if not is_table(data):
        return data
    names = (name for name, plain in zip(design.term_names, design.is_plain, strict=True) if plain)
    return with_words_as_missing(table_of(data, design.assay), names)


def given_totals(design: Design, data: Any) -> Floats | None:
    """The column of totals, if the data has that in place of most of the counts.

    With the counts at hand it is ignored, since it may be a total over other genes.
    """
    if not is_table(data) or TOTAL in design.term_names:
        return None
    table = annotations_of(data)
    if TOTAL not in table or design.has_columns(data)[design.is_plain].mean() >= 0.5:
        return None
    totals = read_column(TOTAL, table.column(TOTAL))
    if totals.dtype == object or np.isinf(totals).any():
        raise VDAError(
            f"Column {TOTAL!r} must hold finite numbers. Convert it with pandas.to_numeric."
        )
    return totals
