"""Noticing new rows that were not measured as the training rows were.

A model extrapolates with full confidence, so a wrong unit gives answers that look sound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vdastat.adaptation.reference import Reference
from vdastat.adaptation.shift import distance_from_mixes
from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.arrays import row_name
from vdastat.design.terms import Design
from vdastat.errors import listing
from vdastat.matrices import CHUNK_ENTRIES, chunks, dense
from vdastat.model_selection.tuning import Tuned
from vdastat.models.setup import Setup
from vdastat.prediction.class_profile import ClassProfile
from vdastat.solver.problem import Scaling

RowNamer = Callable[[int], str]

# These limits only decide when to warn, and change no prediction. They are set so that ordinary
# test sets almost never raise a warning; `benchmarks/guards.py` measures that.
_FEWEST_ROWS = 200  # Of a large batch, at least this many rows are looked at.
_MOST_COMPARED = 200  # Comparing a batch's mean costs the cube of the columns, so they are capped.
_MANY_TERMS = 5  # A row that lacks this many terms at once is no accident.
_BATCH = 8  # With fewer rows, a single column cannot be judged.
# A value is outside if it is this many SDs beyond the training range. A spline's columns grow much
# faster than its input, so they get a wider margin.
_MARGIN, _BASIS_MARGIN = 1.0, 30.0
_ABSURD = 100.0  # A column whose median is this many SDs outside is wrong, however few the rows.
# One value is enough for a warning if it lies outside by this many times the training range.
_ABSURD_RANGES = 2.0
# Unless the studies were named, batches of one lab may differ by this much, in squared SDs.
_SHIFT_PER_COLUMN, _LEAST_SHIFT = 0.12, 1.0
_SHRUNKEN = 0.03  # A spread this small, against the tightest class's, suggests other units.


@dataclass(frozen=True)
class _Batch:
    """Some new rows on the model's numeric columns, and what training showed of those."""

    values: Floats  # (rows, columns)
    beyond: Floats  # SDs outside the training range, less the margin; negative inside
    profile: ClassProfile | None

    @property
    def is_large(self) -> bool:
        return len(self.values) >= _BATCH


def drift(
    x: Any,
    rows: Ints,
    index: "pd.Index[Any]",
    columns: Ints,
    setup: Setup,
    tuned: Tuned,
    can_adapt: bool,
) -> str:
    """`x` holds the model's `columns`, on these `rows` of the new data."""
    if not (x.shape[0] and len(columns)):
        return ""
    scaling, profile = tuned.candidates.scaling, tuned.profile
    stride = max(x.shape[0] // max(CHUNK_ENTRIES // len(columns), _FEWEST_ROWS), 1)
    values, names = dense(x[::stride]), setup.design.column_names
    complaints = _missing(values, columns, setup.design) if setup.impute else []
    moved = _cohort_shift(values, columns, setup, tuned.reference)
    is_numeric = ~setup.design.is_factor_term[setup.design.term_of_column[columns]]
    stray = _stray_rows(x, lambda i: row_name(index, int(rows[i])), columns, setup, tuned)
    columns = columns[is_numeric]
    batch = _batch(values[:, is_numeric], columns, setup, scaling, profile and profile.on(columns))
    if setup.plan.has_studies and tuned.reference is not None:
        batch = _within_studies(batch, columns, scaling, tuned.reference)
    checks = {
        "lie far outside their training range": _outside,
        "are all zero, as they were not in training": _zero_filled,
        "vary far less than in any training class": _shrunken,
    }
    for what, check in checks.items() if len(columns) else ():
        badness = check(batch)
        if worst := [names[columns[j]] for j in np.argsort(-badness, kind="stable") if badness[j]]:
            complaints.append(f"the values of {listing(worst)} {what}")
    if stray and not complaints:
        return (
            f"{stray} Its call may be wrong however confident it looks. Correct it, or set it to "
            "missing."
        )
    if moved:
        complaints.append(
            f"{listing(moved)} {'has' if len(moved) == 1 else 'have'} shifted, by more than any "
            "mix of classes explains"
        )
    if not complaints:
        return ""
    remedy = ""
    if can_adapt:
        remedy = (
            " If it comes from another lab, use fit.adapt(data). Do not if the patients themselves "
            "differ, as older ones do, since adapting would take their real risk away."
        )
    return (
        f"The new data is unlike the training data: {'; '.join(complaints)}. Predictions may "
        "be wrong however confident they look. Check units, logs and normalisation, and that "
        f"absent values were not filled in.{remedy}"
    )


def _stray_rows(x: Any, name_of: RowNamer, columns: Ints, setup: Setup, tuned: Tuned) -> str:
    """A sentence on the first row, if any, that has an absurd measurement or nothing but zeros."""
    places = np.flatnonzero(setup.is_measurement[columns])
    if tuned.profile is None or not len(places):
        return ""
    columns, scaling = columns[places], tuned.candidates.scaling
    profile = tuned.profile.on(columns)
    lowest, highest = scaling.center[columns] + scaling.spread[columns] * profile.reach
    # A column that is mostly 0 has not shown its range, so the usual one of the others counts too.
    width = np.maximum(
        highest - lowest, np.median(highest - lowest) * (profile.shares @ profile.at_zero > 0.5)
    )
    is_zero_odd = (lowest > 0).sum() + (highest < 0).sum() >= min(len(places), _MANY_TERMS) > 1
    for part in chunks(x.shape[0], x.shape[1]):
        values = dense(x[part])[:, places]
        beyond = np.nan_to_num(
            np.maximum(lowest - values, values - highest) / np.maximum(width, 1e-300)
        )
        if is_zero_odd and (is_empty := (values == 0).all(axis=1)).any():
            where = name_of(part.start + int(is_empty.argmax()))
            return f"Every measurement of the model is 0 in {where}, as in a failed sample."
        if beyond.max() > _ABSURD_RANGES:
            row, place = np.unravel_index(beyond.argmax(), beyond.shape)
            name, where = (
                setup.design.column_names[columns[place]],
                name_of(part.start + int(row)),
            )
            return f"{name!r} lies far outside its training range in {where}."
    return ""


def _cohort_shift(
    values: Floats, columns: Ints, setup: Setup, reference: Reference | None
) -> list[str]:
    """The columns that moved most, if the batch's mean is far from every mix of the classes."""
    if reference is None or len(values) < _BATCH:
        return []
    is_usable = np.isin(columns, reference.columns) & (np.isnan(values).mean(axis=0) < 0.5)
    if not len(places := np.flatnonzero(is_usable)):
        return []
    places = places[:: len(places) // _MOST_COMPARED + 1]
    own = reference.at(np.searchsorted(reference.columns, columns[places])).for_columns(columns)
    explained = own.explained_by(values[:, np.searchsorted(columns, own.covariates)])
    distance, gaps = distance_from_mixes(
        own, values[:, places] - explained, setup.is_ratio[own.columns]
    )
    allowance = 0 if len(own.by_study) else max(_SHIFT_PER_COLUMN * len(places), _LEAST_SHIFT)
    # The nearest mix spreads one column's shift over the others, so each must have moved itself.
    moves = np.abs(np.nanmean(values[:, places] - explained, axis=0) - own.shares @ own.means)
    sizes = np.minimum(np.abs(gaps), moves / np.sqrt(own.variances))
    order = np.argsort(-sizes, kind="stable")[:3]
    worst = columns[places][order[sizes[order] >= sizes.max() / 2]]
    return [setup.design.column_names[j] for j in worst] if distance > allowance else []


def _within_studies(batch: _Batch, columns: Ints, scaling: Scaling, reference: Reference) -> _Batch:
    """The training range is the average study's, so it is widened to take in each one's."""
    is_known, reach = np.isin(columns, reference.columns), np.zeros(len(columns))
    own = reference.at(np.searchsorted(reference.columns, columns[is_known]))
    farthest = np.nan_to_num(np.abs(own.by_study - own.means)).max(axis=(0, 1), initial=0)
    reach[is_known] = farthest / scaling.spread[own.columns]
    return _Batch(batch.values, batch.beyond - reach, batch.profile)


def _missing(values: Floats, columns: Ints, design: Design) -> list[str]:
    has_many_terms = len(np.unique(design.term_of_column[columns])) >= _MANY_TERMS
    is_missing, complaints = np.isnan(values), []
    is_empty = is_missing.all(axis=0)
    if is_empty.any() and (len(values) >= _BATCH or is_empty.mean() > 0.5):
        empty = listing(design.column_names[j] for j in columns[is_empty])
        complaints.append(f"{empty} is wholly missing, and was imputed")
    elif is_missing.all(axis=1).mean() > (0 if has_many_terms else 0.5):
        complaints.append("some rows have none of the model's values, and were wholly imputed")
    return complaints


def _batch(
    values: Floats, columns: Ints, setup: Setup, scaling: Scaling, profile: ClassProfile | None
) -> _Batch:
    if profile is None:  # a class of share s has its mean within 1 / sqrt(s) SDs of the centre
        counts = setup.sample.class_counts
        highest: Any = 3 + np.sqrt(counts.sum() / max(counts.min(), 1))
        lowest = -highest
    else:
        lowest, highest = profile.reach
    scores = (values - scaling.center[columns]) / np.maximum(scaling.spread[columns], 1e-300)
    is_basis = setup.design.widths[setup.design.term_of_column[columns]] > 1
    beyond = np.maximum(lowest - scores, scores - highest) - np.where(
        is_basis, _BASIS_MARGIN, _MARGIN
    )
    return _Batch(values, np.nan_to_num(beyond, nan=-1.0), profile)


def _outside(batch: _Batch) -> Floats:
    """Each column's badness, or 0. One stray value is ordinary; many together are not."""
    is_outside = batch.beyond > 0
    shares, distances = is_outside.mean(axis=0), np.maximum(batch.beyond, 0).mean(axis=0)
    is_bad: Bools = np.median(batch.beyond, axis=0) > _ABSURD
    if batch.is_large:
        is_bad |= shares > 0.5 + 2.5 / len(is_outside)
    if is_outside.sum() >= 3 and shares.mean() > 0.1 + 0.4 / len(is_outside):
        is_bad |= shares > 0
    return is_bad * distances


def _zero_filled(batch: _Batch) -> Floats:
    is_zero = (np.nan_to_num(batch.values, nan=1.0) == 0).all(axis=0)
    if batch.profile is None:
        return np.zeros(len(is_zero))
    cases, at_zero = batch.profile.cases[:, None], batch.profile.at_zero
    # The log chance of so many zeros in a row, in the class where it is highest.
    rate = ((at_zero * cases + at_zero.mean(axis=0) + 0.01) / (cases + 1.01)).max(axis=0)
    rarity = -min(len(batch.values), 30) * np.log(rate) * is_zero
    is_never_zero = is_zero & ~at_zero.any(axis=0)
    is_bad = (rarity > 20) & batch.is_large
    return rarity * (is_bad | (is_never_zero & (is_never_zero.sum() >= 3)))


def _shrunken(batch: _Batch) -> Floats:
    if batch.profile is None or not batch.is_large:
        return np.zeros(batch.values.shape[1])
    spread = np.fmax.reduce(batch.values) - np.fmin.reduce(batch.values)
    tightest = np.sqrt(batch.profile.variances.min(axis=0))
    is_bad = (spread > 0) & (spread < 2 * _SHRUNKEN * tightest)
    return np.where(is_bad, tightest / np.where(is_bad, spread, 1), 0.0)
