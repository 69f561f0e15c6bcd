"""The checks that are run on a cohort, before a model is adapted to it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from vdastat.adaptation.reference import Reference
from vdastat.array_types import Bools, Floats
from vdastat.checks import normalized_rows, totals
from vdastat.design.arrays import row_name
from vdastat.design.blocks import Block
from vdastat.design.value_kinds import LARGEST_LOG, NAMES, READY, argument_for, ct_note, recognise
from vdastat.errors import VDAError
from vdastat.matrices import dense
from vdastat.preprocessing.row_ranges import RowRanges
from vdastat.preprocessing.step import MOST_ABSENT_TO_ADAPT, Batch, BlockStep
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.steps.normalization import RowNormalization
from vdastat.preprocessing.steps.row_kinds import RowKinds

_USUAL_CT = (10, 45)  # Nearly all Ct values lie between these.
_LEVEL = 0.01  # of the test that the cohort's high columns are the training data's low ones
_ABSURD = 10  # A value this many SDs from its column's median is no measurement.
_UNLOGGED_SPREAD = 10  # Logs from two labs never differ this many times in spread.


def wrong_kind(taken: str, block: Block, step: RowKinds | None, batch: Batch) -> str:
    """The cohort's values were `taken` to be of some kind. `step` is the trained model's."""
    places, found = np.flatnonzero(np.isin(batch.columns, block.columns)), None
    if taken == READY and not block.looked_raw:
        found = recognise(batch.x, np.arange(batch.x.shape[0]), places)
    if found in (None, READY):
        found = step.other_kind_of(batch) if step and step.trained == [taken] else None
    if found is None:
        return ""
    return (
        f"The cohort was read as {NAMES[taken]}, but it looks like {NAMES[found]}. Pass "
        f"{argument_for(found)} to adapt().{ct_note(found)}"
    )


def before_step(step: BlockStep, block: Block, batch: Batch, names: Sequence[str]) -> str:
    """It refuses a cohort that lacks too much of what a step runs over."""
    if isinstance(step, RowNormalization) and step.method != "ratio":
        normalized_rows.absent_columns(step, step.has_values(batch), names, MOST_ABSENT_TO_ADAPT)
        return normalized_rows.wild_values(step, batch, names)
    if isinstance(step, LogCounts) and step.takes_totals and step.block not in batch.totals:
        totals.absent_counts(step, batch, names, MOST_ABSENT_TO_ADAPT)
        if len(step.columns) < (1 - MOST_ABSENT_TO_ADAPT) * len(block.columns):
            raise VDAError(
                f"The cohort has {len(step.columns):,} of the {len(block.columns):,} measured "
                "columns, and a total over so few would depend on the class. Add the others, or "
                "fit a panel with normalize='ratio', which needs only its own columns."
            )
    return ""


def absurd_values(
    x: Floats, reference: Reference, names: Sequence[str], index: "pd.Index[Any]"
) -> tuple[Bools, str]:
    """Where they are, and the finding. One would move its column's mean, and so every call."""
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
        return is_absurd, ""
    row, place = np.unravel_index(distances.argmax(), x.shape)
    return is_absurd, (
        f"{is_absurd.sum():,} of the cohort's values lie far from all the others, and were left "
        f"out in adapting. The worst is {names[int(reference.columns[place])]!r} in "
        f"{row_name(index, int(row))}. Correct it, or set it to missing."
    )


def wrong_scale(raw: Batch, block: Block, x: Floats, reference: Reference) -> str:
    """For a cohort that was taken as ready: notice Ct that was not negated, or a missing log."""
    is_seen = ~np.isnan(x).all(axis=0)
    if not is_seen.any():
        return ""
    x, own = x[:, is_seen], reference.at(is_seen)
    values = dense(raw.x[:: len(x) // 200 + 1])[:, np.isin(raw.columns, block.columns)]
    levels = np.nanmean(x, axis=0), own.shares @ own.means
    agreement = _agreement(*levels)
    is_like_ct = (
        np.mean((values > _USUAL_CT[0]) & (values < _USUAL_CT[1])) > 0.9 * np.mean(values > 0) > 0
    )
    is_far = block.normalize is None and np.median(levels[0] - levels[1]) > _USUAL_CT[0]
    surely = -scipy.special.ndtri(_LEVEL)
    if agreement < -surely or (is_like_ct and agreement < surely * is_far):
        return (
            "The cohort's values seem to fall where the training values rise, as Ct values do. "
            "Then most calls will be wrong. If they are Ct, pass preprocess='ct' to adapt()."
        )
    spread = np.median(np.nanstd(x, axis=0) / np.sqrt(own.variances))
    is_large = np.median(RowRanges.of(raw, block.columns).highest) > LARGEST_LOG
    was_small = np.abs(own.means).max() < LARGEST_LOG
    if is_large and was_small and spread > _UNLOGGED_SPREAD and values.shape[1] < 50:
        return (
            f"The cohort's values spread {spread:,.0f} times as wide as the training values, as if "
            "they were not logged. If so, pass preprocess='counts' or 'intensities' to adapt()."
        )
    return ""


def _agreement(ours: Floats, theirs: Floats) -> float:
    """The correlation of two sets of column means, as Fisher's z; 0 if there are too few."""
    if len(ours) < 3 or not (np.ptp(ours) and np.ptp(theirs)):
        return 0.0
    correlation = np.clip(np.corrcoef(ours, theirs)[0, 1], -0.999, 0.999)
    return float(np.arctanh(correlation) * np.sqrt(max(len(ours) - 3, 0.5)))
