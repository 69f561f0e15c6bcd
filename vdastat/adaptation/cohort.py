"""Reading a new cohort: the steps that suit its values, and warnings if those look wrong."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from vdastat.adaptation.reference import Reference
from vdastat.array_types import Floats, Ints
from vdastat.design.arrays import row_name
from vdastat.design.value_kinds import (
    CT,
    INTENSITIES,
    KINDS,
    LARGEST_LOG,
    NAMES,
    READY,
    argument_for,
    ct_note,
    recognise,
)
from vdastat.errors import VDAError, warn
from vdastat.matrices import column_sums, dense
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.row_ranges import RowRanges, refuse_impossible
from vdastat.preprocessing.step import MOST_ABSENT_TO_ADAPT, Batch, Recipe, TrainingRows
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.steps.normalization import RowNormalization
from vdastat.preprocessing.steps.row_kinds import RowKinds
from vdastat.preprocessing.training_data import TrainingData
from vdastat.weights import Weights

_ENOUGH_ROWS = 10  # A column that none of this many rows detects is taken as not measured.
_USUAL_CT = (10, 45)  # Nearly all Ct values lie between these.
_LEVEL = 0.01  # of the test that the cohort's high columns are the training data's low ones
_ABSURD = 10  # A value this many SDs from its column's median is no measurement.
_UNLOGGED_SPREAD = 10  # Logs from two labs never differ this many times in spread.


def cohort_kind(pipeline: Pipeline, recipe: Recipe, batch: Batch, preprocess: str) -> str:
    """The kind of a batch's values. `preprocess` is a kind, "auto", or "same" as in training."""
    step = pipeline.find(RowKinds)
    places = np.flatnonzero(recipe.is_measurement[batch.columns])
    found = recognise(batch.x, np.arange(batch.x.shape[0]), places)
    if preprocess == "same":
        preprocess = READY if step is None else "auto" if step.is_auto else step.kinds[0]
    if preprocess != "auto":
        if preprocess == READY and found != READY and not recipe.looked_raw:
            _warn_of_kind(preprocess, found)
        elif step and step.kinds == [preprocess] and (other := step.other_kind_of(batch)):
            _warn_of_kind(preprocess, other)
        return preprocess
    if found != READY:
        return found
    # A few rows or columns do not show their kind alone, so they are compared with training.
    if step is None:
        step = RowKinds(
            batch.columns[places], [READY], [], LARGEST_LOG, True, True, True, places[:0], False
        )
    if len(step.kinds) == 1:
        return step.other_kind_of(batch) or step.kinds[0]
    return KINDS[int(np.bincount(step.told(batch), minlength=1).argmax())]


def _warn_of_kind(taken: str, found: str) -> None:
    warn(
        f"The cohort was read as {NAMES[taken]}, but it looks like {NAMES[found]}. Pass "
        f"{argument_for(found)} to adapt().{ct_note(found)}"
    )


def pipeline_for(
    pipeline: Pipeline, recipe: Recipe, batch: Batch, kind: str, names: Sequence[str] | None
) -> tuple[Pipeline, Batch]:
    """The steps for a lab that measured this raw batch, and the part of it that was measured.

    Given the `names` of the data's columns, the steps also check the batch.
    """
    n_rows, measurements = batch.x.shape[0], np.flatnonzero(recipe.is_measurement)
    kinds = np.full(n_rows, KINDS.index(kind))
    if names is not None:
        refuse_impossible(batch, measurements, kinds, names)
    if kind in (INTENSITIES, CT) and n_rows >= _ENOUGH_ROWS:
        n_detected = column_sums(batch.x, np.ones((1, n_rows)), lambda values: values > 0)[0]
        batch = batch.on(batch.columns[(n_detected > 0) | ~recipe.is_measurement[batch.columns]])
    converting, converted = [], batch
    if (kind != READY or pipeline.find(RowKinds)) and n_rows:
        own = replace(recipe, kinds=(kind,), recognises=False)
        codes = np.zeros(n_rows, np.int64)
        everyone = TrainingRows(
            np.arange(n_rows), codes, Weights.of(np.ones(n_rows), np.ones(1), codes)
        )
        for step_kind in Pipeline.types_before(RowNormalization):
            step = step_kind.learn(own, converted, everyone)
            if isinstance(step, LogCounts):
                step = _counts_step(
                    step, pipeline.find(LogCounts), converted, len(measurements), names
                )
            if step:
                converting.append(step)
                converted = step.apply(converted, converted.columns)
    later = [
        s.for_cohort(converted, names)
        for s in pipeline.steps
        if s.position >= RowNormalization.position
    ]
    return replace(pipeline, steps=converting + later), batch


def _counts_step(
    own: LogCounts,
    trained: LogCounts | None,
    batch: Batch,
    n_measured: int,
    names: Sequence[str] | None,
) -> LogCounts:
    """Counts are scaled as they were in training, if any were, so that this causes no shift."""
    if trained is not None and trained.is_learned:
        return trained.for_cohort(batch, names)
    if (
        names is not None
        and own.takes_totals
        and len(own.columns) < (1 - MOST_ABSENT_TO_ADAPT) * n_measured
    ):
        raise VDAError(
            f"The cohort has {len(own.columns):,} of the {n_measured:,} measured columns, and a "
            "total over so few would depend on the class. Add the others, or fit a panel with "
            "normalize='ratio', which needs only its own columns."
        )
    return own


def prepared_cohort(pipeline: Pipeline, batch: Batch, columns: Ints) -> Floats:
    """The model's `columns`, with NaN for those that the batch lacks and for rows that failed."""
    is_present = np.isin(pipeline.outputs[columns], batch.columns)
    x = np.full((batch.x.shape[0], len(columns)), np.nan)
    prepared = pipeline.apply(batch, columns[is_present])
    x[:, is_present] = dense(prepared.measured)
    if prepared.is_failed is not None:
        x[prepared.is_failed] = np.nan
    return x


def left_out(
    data: TrainingData, pipeline: Pipeline, rows: Ints, reference: Reference
) -> tuple[Pipeline, Floats, Floats]:
    """A training study as a cohort: its steps, and the reference's columns and covariates."""
    assert data.study is not None
    recipe, needed = data.recipe, pipeline.needs(reference.columns)
    batch = replace(data.read(rows, needed), study=None)
    kind = recipe.kinds[data.study[rows[0]]] if recipe.kinds else READY
    pipeline, batch = pipeline_for(pipeline, recipe, batch, kind, None)
    covariates = data.prepared(pipeline, rows, reference.covariates).measured
    return pipeline, prepared_cohort(pipeline, batch, reference.columns), covariates


def without_absurd_values(
    x: Floats, reference: Reference, names: Sequence[str], index: "pd.Index[Any]"
) -> Floats:
    """One wild value would move its column's mean, and so the calls of the whole cohort."""
    frame = pd.DataFrame(x)
    gaps = (frame - frame.median()).abs()
    spread = np.sqrt(
        reference.variances + np.ptp(reference.means[reference.cases > 0], axis=0) ** 2
    )
    # A column that is mostly at one value, as single cells' are, has rare values far from it.
    is_judged = (gaps.quantile(0.5) > 0).to_numpy()
    distances = (
        np.nan_to_num(gaps / np.fmax(spread, gaps.quantile(0.9, interpolation="lower"))) * is_judged
    )
    if not (is_absurd := distances > _ABSURD).any():
        return x
    row, place = np.unravel_index(distances.argmax(), x.shape)
    warn(
        f"{is_absurd.sum():,} of the cohort's values lie far from all the others, and were left "
        f"out in adapting. The worst is {names[int(reference.columns[place])]!r} in "
        f"{row_name(index, int(row))}. Correct it, or set it to missing."
    )
    return np.where(is_absurd, np.nan, x)


def warn_of_wrong_scale(raw: Batch, recipe: Recipe, x: Floats, reference: Reference) -> None:
    """For a cohort that was taken as ready: notice Ct that was not negated, or a missing log."""
    is_seen = ~np.isnan(x).all(axis=0)
    if not is_seen.any():
        return
    x, own = x[:, is_seen], reference.at(is_seen)
    values = dense(raw.x[:: len(x) // 200 + 1])[:, recipe.is_measurement[raw.columns]]
    levels = np.nanmean(x, axis=0), own.shares @ own.means
    agreement = _agreement(*levels)
    is_like_ct = (
        np.mean((values > _USUAL_CT[0]) & (values < _USUAL_CT[1])) > 0.9 * np.mean(values > 0) > 0
    )
    is_far = recipe.normalize is None and np.median(levels[0] - levels[1]) > _USUAL_CT[0]
    surely = -scipy.special.ndtri(_LEVEL)
    if agreement < -surely or (is_like_ct and agreement < surely * is_far):
        warn(
            "The cohort's values seem to fall where the training values rise, as Ct values do. "
            "Then most calls will be wrong. If they are Ct, pass preprocess='ct' to adapt()."
        )
    spread = np.median(np.nanstd(x, axis=0) / np.sqrt(own.variances))
    is_large = (
        np.median(RowRanges.of(raw, np.flatnonzero(recipe.is_measurement)).highest) > LARGEST_LOG
    )
    was_small = np.abs(own.means).max() < LARGEST_LOG
    if is_large and was_small and spread > _UNLOGGED_SPREAD and len(raw.columns) < 50:
        warn(
            f"The cohort's values spread {spread:,.0f} times as wide as the training values, as if "
            "they were not logged. If so, pass preprocess='counts' or 'intensities' to adapt()."
        )


def _agreement(ours: Floats, theirs: Floats) -> float:
    """The correlation of two sets of column means, as Fisher's z; 0 if there are too few."""
    if len(ours) < 3 or not (np.ptp(ours) and np.ptp(theirs)):
        return 0.0
    correlation = np.clip(np.corrcoef(ours, theirs)[0, 1], -0.999, 0.999)
    return float(np.arctanh(correlation) * np.sqrt(max(len(ours) - 3, 0.5)))
