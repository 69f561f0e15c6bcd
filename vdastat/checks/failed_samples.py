"""Samples in which next to nothing was measured, and columns that were never measured."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats
from vdastat.checks.measurements import Measurements
from vdastat.design.arrays import row_name, rows_named
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES, READY
from vdastat.errors import listing
from vdastat.matrices import column_sums, row_maxima, row_sums
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.steps.detection_limits import DetectionLimits
from vdastat.wording import counted

_FEW_DETECTED = 0.1  # as a share of the columns that are usually detected
_FAILED_DEPTH = 0.01  # as a share of the median total
_MANY_COLUMNS = 20  # With fewer, a row of zeros in an ordinary table may be just as meant.
_LEVEL = 0.001  # the chance of finding some column unmeasured in a sound study or batch
_USUALLY_DETECTED = 0.8


def failed_in_training(values: Measurements) -> str:
    rows, is_failed = values.rows, np.zeros(values.rows.x.shape[0], bool)
    for own, value_kind in zip(rows.by_study, values.block.value_kinds, strict=True):
        if not len(own):  # The study lacks this block.
            continue
        if value_kind == COUNTS:
            is_failed[own] = values.sums[own] < _FAILED_DEPTH * np.median(values.sums[own])
        elif value_kind != READY:
            usual = np.quantile(values.n_detected[own], 0.25)
            is_failed[own] = (usual >= 5) & (values.n_detected[own] <= _FEW_DETECTED * usual)
            is_failed[own] |= _are_flat(rows.x, values.is_own)[own]
        elif values.n_columns >= _MANY_COLUMNS and (values.sums[own] == 0).any():
            usual = np.median(values.n_detected[own])
            is_failed[own] = (usual >= _MANY_COLUMNS / 2) & (values.n_detected[own] == 0)
    if not is_failed.any():
        return ""
    return (
        f"Next to nothing was measured in {counted(int(is_failed.sum()), 'row')}: "
        f"{rows.named(np.flatnonzero(is_failed))}. If they are failed samples, drop them from the "
        "data."
    )


def _are_flat(x: Any, is_own: Bools) -> Bools:
    """The rows with one value above 0 throughout, as a blank has where 40 stands for no Ct."""
    highest = row_maxima(x, is_own)
    is_flat = np.isclose(row_sums(x, is_own), is_own.sum() * highest, rtol=1e-12, atol=0)
    return np.asarray(is_flat & (highest > 0) & (is_own.sum() >= 3))


def failed_without_answer(is_failed: Bools, index: "pd.Index[Any]") -> str:
    """Of the new rows that the steps found to have failed."""
    if not is_failed.any():
        return ""
    return (
        f"The model's measurements show nothing in {is_failed.sum():,} of {len(index):,} rows, "
        f"first {row_name(index, int(is_failed.argmax()))}. They look like failed samples, and get "
        "no answer. Measure them again."
    )


def nearly_failed(step: DetectionLimits, batch: Batch, index: "pd.Index[Any]") -> str:
    """New rows that still get an answer, as they are not quite empty."""
    is_own = np.isin(batch.columns, step.columns)
    rates = step.miss_rates[np.isin(step.columns, batch.columns)]
    n_detected = row_sums(batch.x, is_own, lambda values: values > 0)
    is_sparse = (n_detected > 0) & (n_detected <= _FEW_DETECTED * (1 - rates).sum())
    # In a small panel, one stray well is suspect if no class ever misses all the others.
    misses_rest = np.log(np.sort(rates)[1:]).sum() < np.log(_LEVEL)
    is_stray = (n_detected == 1) & batch.lacks_controls.get(step.block, misses_rest)
    is_odd = _are_flat(batch.x, is_own) | is_sparse | is_stray
    if not len(odd := np.flatnonzero(is_odd & batch.is_of(step.value_kind))):
        return ""
    return (
        f"Next to nothing was detected, or one value fills every column, in "
        f"{rows_named(index, odd)}. They may be failed samples, whose calls mean little. If one "
        "value means not detected, name it in undetected=."
    )


def is_unmeasured(n_detected: Floats, n_rows: int, miss_rates: Floats) -> Bools:
    """The columns that no row detects, where chance cannot explain that."""
    is_unlikely = n_rows * np.log(miss_rates) < np.log(_LEVEL / max(len(miss_rates), 1))
    return np.asarray((n_detected == 0) & is_unlikely)


def unmeasured_in_batch(step: DetectionLimits, batch: Batch, names: Sequence[str]) -> str:
    is_own, is_of_kind = np.isin(batch.columns, step.columns), batch.is_of(step.value_kind)
    rates = step.miss_rates[np.isin(step.columns, batch.columns)]
    n_detected = column_sums(batch.x, is_of_kind[None].astype(float), lambda values: values > 0)[
        0, is_own
    ]
    absent = batch.columns[is_own][is_unmeasured(n_detected, int(is_of_kind.sum()), rates)]
    if not (len(absent) and n_detected.any()):
        return ""
    return (
        f"No row has a value of {listing(names[j] for j in absent)}, which nearly every training "
        "row had, so it is read as low. If it was not measured, drop the column and use "
        "fit.adapt(data)."
    )


def unmeasured_in_study(values: Measurements) -> str:
    """A table that was joined from several studies has holes or zeros where one lacked a column."""
    rows, raw = values.rows, values.rows_of(COUNTS, INTENSITIES, CT)
    if rows.study is None or rows.codes is None or not (values.block.preprocess and len(raw)):
        return ""
    shape = len(rows.studies), len(rows.classes)
    membership = np.zeros((np.prod(shape), rows.x.shape[0]))
    membership[np.ravel_multi_index((rows.study[raw], rows.codes[raw]), shape), raw] = 1.0
    sizes = membership.sum(axis=1).reshape(*shape, 1)
    detected = column_sums(rows.x, membership, lambda own: own > 0)[:, values.is_own]
    detected = detected.reshape(*shape, -1)
    for study, label in enumerate(rows.studies):
        # Only the classes that this study has can say how often it should have found a column.
        has = sizes[study, :, 0] > 0
        n_others, found = ((own.sum(axis=0) - own[study])[has] for own in (sizes, detected))
        rates = ((n_others - found + 0.5) / (n_others + 1)).max(axis=0, initial=0.0) + ~has.any()
        is_absent = is_unmeasured(detected[study].sum(axis=0), int(sizes[study].sum()), rates)
        if len(absent := values.block.columns[is_absent & (rates < 1 - _USUALLY_DETECTED)]):
            return (
                f"Study {label!r} has no value of {listing(rows.names[j] for j in absent)}, which "
                "nearly every other row has, so it is read as low there. If that study did not "
                "measure it, leave the column out."
            )
    return ""
