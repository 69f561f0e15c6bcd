"""Reading the columns that a pipeline needs from the user's new data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.arrays import as_matrix
from vdastat.design.cells import annotations_of, table_of
from vdastat.design.columns import as_objects, read_column
from vdastat.design.formula import columns_in
from vdastat.design.table import is_table
from vdastat.design.terms import Design
from vdastat.design.undetected import Undetected
from vdastat.errors import VDAError
from vdastat.matrices import row_maxima
from vdastat.preprocessing.failed_rows import Conversion
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.steps.not_detected import NotDetected
from vdastat.preprocessing.steps.study_offsets import StudyOffsets


def read_for(
    pipeline: Pipeline, design: Design, data: Any, columns: Ints
) -> tuple[Batch, "pd.Index[Any]"]:
    """What it takes to prepare the model's `columns`, and the data's index."""
    needed, *stages = pipeline.stages(columns)
    controls = {
        step.block: own
        for step, wanted in zip(pipeline.steps, stages, strict=True)
        if isinstance(step, Conversion) and len(own := step.controls(wanted))
    }
    read = np.concatenate([needed, *controls.values()])
    data = readable(design, pipeline.find_all(NotDetected), data, read)
    x, held, index = read_columns(design, data, pipeline.outputs[columns], needed)
    lacks = {
        block: _lacks_all(design, data, own, len(index))
        for block, own in controls.items()
        if design.has_columns(data)[design.term_of_column[own]].all()
    }
    offsets, table = pipeline.find(StudyOffsets), annotations_of(data) if is_table(data) else None
    study, totals = (
        offsets.named_in(table) if offsets else None,
        given_totals(pipeline, design, data),
    )
    return Batch(x, held, named_study=study, totals=totals, lacks_controls=lacks), index


def read_columns(
    design: Design, data: Any, required: Ints, needed: Ints
) -> tuple[Any, Ints, "pd.Index[Any]"]:
    """The `required` columns and any `needed` ones that `data` has; their numbers; its index."""
    if len(needed) > len(required):
        is_present = design.has_columns(data)[design.term_of_column[needed]]
        required = np.union1d(required, needed[is_present])
    x, index = design.new_columns(data, required)
    return x, required, index


def readable(design: Design, steps: Sequence[NotDetected], data: Any, columns: Ints) -> Any:
    """`data` with stand-ins for the words and codes of "not detected", where `columns` read it."""
    if not steps:
        return data
    terms = [design.terms[term] for term in np.unique(design.term_of_column[columns])]
    names = columns_in(terms)
    if not design.reads_by_name(data):
        x = table_of(data, design.assay).matrix() if is_table(data) else data
        design.new_columns(x, columns[:0])  # This refuses a matrix of another shape.
        x, places = as_matrix(x), np.arange(len(design.terms))
        places = places if design.inputs is None else np.flatnonzero(design.inputs)
        for step in steps:
            x = step.undetected.in_matrix(x, places[step.columns])
        return x
    table = table_of(data, design.assay)
    factors = {a for a, own in design.encodings.items() if own.levels is not None}
    factors |= {name for own in design.encodings.values() for name in own.inputs.text}
    for step in steps:
        own = {design.column_names[j] for j in step.columns}
        table = step.undetected.in_table(table, own.intersection(names))
        table = Undetected(step.words).in_table(table, set(names) - factors)
    return table


def _lacks_all(design: Design, data: Any, controls: Ints, n_rows: int) -> Bools:
    """The rows that detect none of the `controls`."""
    if not design.reads_by_name(data):
        return row_maxima(design.new_columns(data, controls)[0], np.ones(len(controls), bool)) == 0
    # The model does not need these columns, so they may hold anything. Text shows no detection.
    table, is_detected = table_of(data, design.assay), np.zeros(n_rows, bool)
    for name in {design.column_names[j] for j in controls}.difference(table.repeated):
        values = pd.Series(as_objects(table.column(name))).astype(str)
        is_detected |= (pd.to_numeric(values, errors="coerce") > 0).to_numpy()
    return ~is_detected


def given_totals(pipeline: Pipeline, design: Design, data: Any) -> dict[int, Floats]:
    """For each block of counts, the data's column of totals if it has one."""
    totals, table = {}, annotations_of(data) if is_table(data) else None
    for step in pipeline.find_all(LogCounts):
        name = step.total_name
        if table is None or not step.takes_totals or name not in table or name in design.term_names:
            continue
        totals[step.block] = values = read_column(name, table.column(name))
        if values.dtype == object or np.isinf(values).any():
            raise VDAError(
                f"Column {name!r} must hold finite numbers. Convert it with pandas.to_numeric."
            )
    return totals
