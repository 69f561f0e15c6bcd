"""The checks that are run on new rows, for predictions and for tests alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Ints
from vdastat.checks import failed_samples, normalized_rows, scale, totals
from vdastat.checks.absent_blocks import absent_block
from vdastat.checks.copies import twins
from vdastat.checks.drift import drift
from vdastat.checks.measurements import CheckedRows, Measurements
from vdastat.checks.missing_codes import code_in
from vdastat.checks.other_matrix import better_matrix
from vdastat.design.blocks import Block
from vdastat.design.value_kinds import COUNTS, READY
from vdastat.model_selection.tuning import Tuned
from vdastat.models.setup import Setup
from vdastat.preprocessing.new_data import read_for
from vdastat.preprocessing.step import Batch, BlockStep, Step
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.steps.detection_limits import DetectionLimits
from vdastat.preprocessing.steps.normalization import RowNormalization
from vdastat.preprocessing.steps.row_kinds import RowKinds


@dataclass(frozen=True)
class Checked:
    """New rows that have been through the pipeline."""

    batch: Batch
    index: "pd.Index[Any]"
    is_failed: Bools
    findings: list[str]


def check_new_rows(
    data: Any,
    columns: Ints,
    setup: Setup,
    tuned: Tuned,
    can_adapt: bool,
    places: Ints | None = None,
) -> Checked:
    """Prepare the model's `columns`, on the rows at `places` or else on all.

    It refuses rows that the steps cannot do justice to.
    """
    pipeline, names, findings = tuned.pipeline, setup.source.column_names, list[str]()
    if places is None:
        findings.append(absent_block(data, columns, setup, can_adapt))
    raw, index = read_for(pipeline, setup.source, data, columns)
    if places is not None:
        raw, index = raw.take(places), index[places]

    def inspect(step: Step, batch: Batch, wanted: Ints) -> None:
        if isinstance(step, BlockStep) and np.isin(wanted, step.columns).any():
            found = _before_step(step, batch, wanted, names, index)
            findings.extend(map(setup.blocks[step.block].introduce, found))

    batch = pipeline.apply(raw, columns, inspect)
    is_failed = np.zeros(len(index), bool) if batch.is_failed is None else batch.is_failed
    findings.append(failed_samples.failed_without_answer(is_failed, index))
    sound = np.flatnonzero(~is_failed)
    x = batch.measured[sound] if is_failed.any() else batch.measured
    findings.append(drift(x, sound, index, columns, setup, tuned, can_adapt))
    if places is None and not pipeline.describe_scale(columns, setup.blocks):
        findings.append(better_matrix(data, batch.measured, columns, setup.design, tuned))
    own = raw.on(pipeline.outputs[columns])
    for number, block in enumerate(setup.blocks):
        step = pipeline.find(RowKinds, number)
        if not (step and step.has_several):
            value_kind = step.trained[0] if step else READY
            findings.append(code_in(own, block, value_kind, names, index, sound))
    return Checked(batch, index, is_failed, list(filter(None, findings)))


def _before_step(
    step: BlockStep, batch: Batch, wanted: Ints, names: Sequence[str], index: "pd.Index[Any]"
) -> list[str]:
    match step:
        case RowKinds():
            return [scale.wrong_in_new_rows(step, batch, names)]
        case LogCounts() if batch.is_of(COUNTS).any():
            return totals.new_totals(step, batch, wanted, names)
        case DetectionLimits():
            return [
                failed_samples.nearly_failed(step, batch, index),
                failed_samples.unmeasured_in_batch(step, batch, names),
            ]
        case RowNormalization() if step.method != "ratio":
            thin = normalized_rows.thin_rows(step, batch, names)
            return [normalized_rows.wild_values(step, batch, names), thin]
    return []


def repeated_cases(checked: Checked, setup: Setup, rows: Ints, codes: Ints, remedy: str) -> str:
    """Among the labelled `rows`, which are taken for separate cases."""
    x, everyone = checked.batch.measured, np.arange(len(checked.index))
    known = CheckedRows(x, (), rows, checked.index, everyone, codes)
    # A column that is made from others says nothing more of who a row is.
    plain = np.flatnonzero(
        setup.source.is_plain[setup.source.term_of_column[checked.batch.columns]]
    )
    values = Measurements(known, Block(columns=plain, value_kinds=[READY]))
    return twins(values, lambda first, second: first != second, remedy) if len(plain) else ""
