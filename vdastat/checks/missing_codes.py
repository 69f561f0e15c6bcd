"""Values and labels that stand for missing ones, such as 999 and "[Not Available]"."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from vdastat.array_types import Floats
from vdastat.checks.measurements import Measurements
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES
from vdastat.errors import listing

_NINES = re.compile(r"-?(9{2,}(\.9+)?|9{2,}[78]|8{3,}|7{3,})|-9")
_MISSING_LABEL = re.compile(
    r"[\W_]*(n[./]?a|nan|null|missing|unknown|not[ _](available|applicable|evaluated|reported)"
    r"|no[ _]data|-+|\?+|\.)[\W_]*",
    re.IGNORECASE,
)
_FEWEST_OTHERS = 8  # values, to show a column's true range
_MANY_TIES = 5  # Measurements seldom tie this often at one far value.
_FEWEST_DISTINCT = 10  # With fewer values, a column is a scale whose steps may be uneven.


def missing_code(values: Measurements) -> str:
    """A value at the end of some columns, which lies far from the rest of each."""
    sample, is_raw = values.sample, values.value_kind in (COUNTS, INTENSITIES)
    if len(sample) <= _FEWEST_OTHERS:
        return ""
    if is_raw:  # A 0 is not detected, and no code.
        sample = np.where(sample == 0, np.nan, sample)
    for sign in (1, -1):
        if (code := _code_at_end(sign * sample, sign, is_raw, values.value_kind == CT)) is None:
            continue
        places = np.flatnonzero((sample == code).any(axis=0))
        remedy = f"pass undetected=[{code:g}], or set it to missing"
        if not len(values.block.terms):  # These are covariates, which `undetected` does not reach.
            remedy = "set it to missing"
        elif code >= 40 and not values.block.raw_kinds & {CT} and np.nanmedian(sample) < 40:
            remedy += ". For Ct values, also pass preprocess='ct'" if len(places) > 5 else ""
        return (
            f"The value {code:g} in {values.listed(places, 3)} stands apart from all the others, "
            f"and is read as a measurement. If it means missing or not detected, {remedy}."
        )
    return ""


def _code_at_end(signed: Floats, sign: int, is_raw: bool, is_ct: bool) -> float | None:
    """Among the largest values of the columns of `signed`, which are `sign` times the data's."""
    ends = np.fmax.reduce(signed)
    is_end = signed == ends
    ties, (levels, level_of) = is_end.sum(axis=0), np.unique(ends, return_inverse=True)
    n_cells = np.bincount(level_of, ties)
    if is_ct and sign > 0 and np.sum(signed == (last := np.fmax.reduce(ends))) >= _MANY_TIES:
        # The last cycle needs no gap, since a true Ct is seldom a whole number.
        others = signed[signed < last]
        if last % 1 == 0 and np.sum(others % 1 == 0) < 0.2 * len(others):
            return float(last)
    is_round = (np.abs(levels) >= 9) & (levels.round(1) == levels)
    candidates = np.flatnonzero((levels != 0) & ((n_cells >= _MANY_TIES) | is_round))
    texts = {i: f"{sign * levels[i]:.12g}" for i in candidates}
    is_nines = {i: bool(_NINES.fullmatch(text)) for i, text in texts.items()}
    for i in sorted(candidates, key=lambda i: -n_cells[i]):
        if not (is_nines[i] or n_cells[i] >= _MANY_TIES):
            continue
        own = np.flatnonzero(level_of == i)[:200]
        if not is_nines[i] and (ties[own].max() < 2 or 2 * ties[own].sum() > signed[:, own].size):
            continue
        rest, end = np.where(is_end[:, own], np.nan, signed[:, own]), levels[i]
        if (
            is_raw
            and sign * end > 0
            and not (sign * rest <= 0).any()
            and (sign < 0 or not is_nines[i])
        ):
            rest, end = sign * np.log(sign * rest), sign * np.log(sign * end)
        nearest = np.fmax.reduce(rest)
        gap, width = end - nearest, nearest - np.fmin.reduce(rest)
        if is_nines[i]:  # The more often it recurs, the smaller the gap that gives it away.
            is_apart = gap > width * np.where(ties[own] >= 3, 1 / 3, 10 if is_raw else 3)
            is_apart &= (~np.isnan(rest)).sum(axis=0) >= _FEWEST_OTHERS
        else:
            n_distinct = (np.diff(np.sort(rest, axis=0), axis=0) > 0).sum(axis=0) + 1
            is_apart = (gap > width) & (n_distinct >= _FEWEST_DISTINCT)
        if np.mean(is_apart & (width > 0)) >= 0.5:
            return float(sign * levels[i])
    return None


def missing_label(what: str, labels: Iterable[Any]) -> str:
    """`what` has these `labels`, as classes or as levels."""
    texts = {label: f"{label:g}" if type(label) is float else str(label) for label in labels}
    odd = [label for label, text in texts.items() if _MISSING_LABEL.fullmatch(text)]
    if len(texts) < _FEWEST_DISTINCT:  # Among many numbered classes, one may well be 99.
        odd += [label for label, text in texts.items() if _NINES.fullmatch(text)]
    if not odd or (set(texts.values()) >= {"-", "+"} and odd == ["-"]):
        return ""
    return (
        f"{what} has {listing(odd)}, which is taken as a value of its own. If it means missing, "
        "set it to missing first, as read_csv's na_values= does."
    )
