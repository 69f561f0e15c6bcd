"""Telling the training rows from new ones, without keeping them."""

import contextlib
import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from vdastat.array_types import Array, Floats, Ints
from vdastat.design.encoding import NUMBER
from vdastat.design.formula import columns_in
from vdastat.design.terms import Design
from vdastat.errors import VDAError
from vdastat.matrices import dense
from vdastat.models.model import Model
from vdastat.models.row_hashes import Fingerprints
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.training_data import TrainingData

_MOST_COLUMNS, _MOST_SETS = 64, 4  # These keep the hashes a small part of a model file.
_FALSE_ALARM = 1e-4  # This is the chance of taking new rows for training rows, and refusing them.
_GRIDS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # in standard deviations
_DEPENDENCE = 10  # correlated columns tie together up to this many times more often


def telling_columns(model: Model) -> list[Ints]:
    """The model's own columns; then more sets, until every candidate holds one of them."""
    sets, (points, columns) = [model.predictor.columns[:_MOST_COLUMNS]], model.candidates.usage
    sizes = np.bincount(points, minlength=len(model.candidates))
    is_covered = sizes == 0
    while len(sets) < _MOST_SETS:
        is_member = np.zeros(len(model.candidates.scaling.center), bool)
        is_member[sets[-1]] = True
        held = np.bincount(points, is_member[columns], len(sizes))
        is_covered |= (held == len(sets[-1])) & (held > 0)
        if is_covered.all():
            break
        smallest = np.flatnonzero(~is_covered)[sizes[~is_covered].argmin()]
        sets.append(np.sort(columns[points == smallest])[:_MOST_COLUMNS])
    return sets


def take_fingerprints(model: Model, block: Any, codes: Ints, columns: Ints) -> Fingerprints:
    """From `block`, the design's `columns` on all the rows."""
    used = model.setup.sample.used
    return _fingerprints(model, dense(block[used]), codes[used], columns)


def fingerprints_of_anchors(adapted: Model, data: Any, codes: Ints) -> Fingerprints | None:
    """Of the rows of a cohort that were labelled."""
    columns = adapted.predictor.columns
    columns = columns[adapted.setup.is_measurement[columns]][:_MOST_COLUMNS]
    if not (codes >= 0).any():
        return None
    x = dense(adapted.prepare(data, columns).measured)
    return _fingerprints(adapted, x[codes >= 0], codes[codes >= 0], columns)


def kept_through_adapting(model: Model, sets: Sequence[Fingerprints]) -> list[Fingerprints]:
    """With the training scale, which the adapted model will no longer have."""
    scaling = model.candidates.scaling
    return [
        replace(own, center=scaling.center[own.columns], spread=scaling.spread[own.columns])
        for own in sets
    ]


def _fingerprints(model: Model, x: Floats, codes: Ints, columns: Ints) -> Fingerprints:
    scores = _scores(model, x, columns)
    hashes = _hashes(scores, codes)
    coarse = np.sort(_coarse_hashes(scores, codes), axis=1)
    return Fingerprints(columns, np.sort(hashes), _digest(hashes), coarse, _tie_chance(x, codes))


def digest_of(model: Model, data: TrainingData, columns: Ints) -> str:
    """The `digest` alone, which is enough to tell whether rows are the same and in order."""
    used, (block,) = model.setup.sample.used, snapshots_of(model, data, [columns])
    return _digest(_hashes(_scores(model, dense(block[used]), columns), data.codes[used]))


def snapshots_of(model: Model, data: TrainingData, sets: Sequence[Ints]) -> list[Any]:
    """For each set of columns, a copy of its prepared values, with their holes."""
    if model.pipeline.depends_on_columns and model.pipeline.find(LogCounts):
        # The total is over a set's own columns, as it will be when a row is looked up.
        return [data.as_new_rows(model.pipeline, own, knows_study=False).measured for own in sets]
    columns = np.unique(np.concatenate(sets))
    if model.pipeline.depends_on_columns:  # A row must hash alike whichever set it is in.
        columns = np.arange(len(model.pipeline.outputs))
    x = data.as_new_rows(model.pipeline, columns, knows_study=False).measured
    return [x[:, np.searchsorted(columns, own)] for own in sets]


def _digest(hashes: Array) -> str:
    return hashlib.sha256(hashes.tobytes()).hexdigest()


def _scores(model: Model, x: Floats, columns: Ints, known: Fingerprints | None = None) -> Floats:
    scaling, is_ratio = model.candidates.scaling, model.setup.is_ratio[columns]
    if is_ratio.any():  # Only their differences count.
        x = x - is_ratio * np.nan_to_num(x[:, is_ratio]).mean(axis=1, keepdims=True)
    center, spread = scaling.center[columns], scaling.spread[columns]
    if known is not None and known.center is not None and known.spread is not None:
        center, spread = known.center, known.spread
    scores = (x - center) / np.maximum(spread, 1e-300)
    return np.clip(np.nan_to_num(scores, nan=-2e9), -2e9, 2e9)


def _hashes(scores: Floats, codes: Ints) -> Array:
    # Rounding to 1e-8 lets a row be recognised after a trip through a text file.
    rows = np.column_stack([np.round(scores * 1e8 + np.pi), codes]).astype("<i8", order="C")
    digests = (hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in rows)
    return np.frombuffer(b"".join(digests), "<u8")


def _coarse_hashes(scores: Floats, codes: Ints) -> Array:
    """For each of `_GRIDS`, the cell of three mixtures of the columns: (grids, rows).

    Among many columns, rounding would always push some value into the next cell. Among three
    mixtures it seldom does.
    """
    mixtures = np.sin(np.outer(np.arange(1, scores.shape[1] + 1) ** 2, [1.0, 2.3, 3.7]))
    mixed = scores @ mixtures / np.sqrt(max(scores.shape[1], 1) / 2)
    hashes = np.empty((len(_GRIDS), len(codes)), np.uint32)
    for level, grid in enumerate(_GRIDS):
        cells = np.column_stack([np.round(mixed / grid + np.pi), codes]).astype("<i8", order="C")
        hashes[level] = [zlib.crc32(cell) for cell in cells]
    return hashes


def _tie_chance(x: Floats, codes: Ints) -> float:
    """The chance that two rows of one class agree throughout, if the columns are independent."""
    n_pairs, chance = max((np.bincount(codes) ** 2).sum() - len(codes), 1), 1.0
    for column in x.T:
        repeats = pd.DataFrame({"value": column, "class": codes}).value_counts(dropna=False)
        ties = (repeats**2).sum() - len(codes)
        chance *= 1e-8 if _has_many_digits(column) else min((ties + 2) / n_pairs, 1.0)
    return chance


def _has_many_digits(column: Floats) -> bool:
    """Whether two rows would all but never agree in it."""
    is_distinct = len(np.unique(column)) == len(column)
    return is_distinct and bool((np.round(column, 8) != column).any())


def count_known_rows(
    model: Model, sets: Sequence[Fingerprints], data: Any, codes: Ints, beyond_doubt: bool = False
) -> int:
    """How many labelled rows of `data` are among `sets`, or 0 if chance explains the matches.

    For matches that are `beyond_doubt`, chance is allowed to work on closely related columns.
    """
    for known in sets:
        if len(known.columns) or not len(model.terms):
            with contextlib.suppress(VDAError):  # its columns need not be there
                return _count_matches(model, known, data, codes, beyond_doubt)
    return 0


def _count_matches(
    model: Model, known: Fingerprints, data: Any, codes: Ints, beyond_doubt: bool
) -> int:
    x = dense(model.prepare(data, known.columns).measured)[codes >= 0]
    scores, codes = _scores(model, x, known.columns, known), codes[codes >= 0]
    hashes = _hashes(scores, codes)
    if len(hashes) == len(known.hashes) and (np.sort(hashes) == known.hashes).all():
        return len(hashes)
    tie_chance = _tie_chance(x, codes) if known.tie_chance is None else known.tie_chance
    # Related columns tell no more than one of them would, so three are then counted as one.
    power = 1 / 3 if beyond_doubt else 1.0
    is_precise = any(map(_has_many_digits, np.unique(x, axis=0).T))
    counts = [_surprising_matches(hashes, known.hashes, tie_chance ** (1 if is_precise else power))]
    dimensions = min(_count_numbers(model.setup.design, known.columns), 3)
    if known.coarse is not None:
        for grid, new, old in zip(_GRIDS, _coarse_hashes(scores, codes), known.coarse, strict=True):
            by_chance = (tie_chance + grid**dimensions) ** power + 2.0**-32
            counts.append(_surprising_matches(new, old, by_chance))
    return max(counts)


def _count_numbers(design: Design, columns: Ints) -> int:
    """The numeric variables behind some columns. A spline or an interaction adds no other."""
    atoms = {atom for term in design.term_of_column[columns] for atom in design.terms[term]}
    return len(columns_in([(a,) for a in atoms if design.encodings.get(a, NUMBER).levels is None]))


def _surprising_matches(new: Array, known: Array, pair_chance: float) -> int:
    """How many of `new` are `known`, if that is more than chance explains.

    A new row matches about as often as a training row has a twin. If none has, the columns'
    own ties give a closer bound.
    """
    if not (matches := int(np.isin(new, known).sum())):
        return 0
    _, repeats = np.unique(known, return_counts=True)
    twins, singles = int(repeats[repeats > 1].sum()), int((repeats == 1).sum())
    # Twins come at least in pairs, so they are half as much evidence as their number.
    chance = scipy.special.betaincinv(twins / 2 + 1, singles / 2 + 1e-9, 0.99)
    if twins == 0:
        chance = min(chance, _DEPENDENCE * pair_chance * len(known))
    return matches if scipy.special.bdtrc(matches - 1, len(new), chance) < _FALSE_ALARM else 0
