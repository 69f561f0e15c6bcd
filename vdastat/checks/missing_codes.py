"""Values and labels that stand for missing ones, such as 999 and "[Not Available]"."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.checks.measurements import CheckedRows, Measurements
from vdastat.design.blocks import Block
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES
from vdastat.errors import listing
from vdastat.preprocessing.step import Batch

_NINES = [10**n - less for n in range(2, 10) for less in (1, 0.1, 0.01)] + [888, 8888, 997, 998]
_NINES = [-9, *_NINES, *(-code for code in _NINES)]
_BESIDE_NINES = [-8, -7, 777, 7777]
_MOST_COLUMNS = 200  # Of those that end on one value, this many show whether it stands apart.
_MISSING_LABEL = re.compile(
    r"[\W_]*(n[./]?a|nan|null|missing|unknown|not[ _](available|applicable|evaluated|reported)"
    r"|no[ _]data|-+|\?+|\.)[\W_]*",
    re.IGNORECASE,
)
_LEAST_CODE = 9  # A value nearer to 0 is likelier to have been clipped.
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
    found = _last_cycle(sample) if values.value_kind == CT else None
    if not (found := found or _code_at_end(sample, 1, is_raw) or _code_at_end(sample, -1, is_raw)):
        return ""
    code, places = found
    has_code = sample[:, (sample == code).any(axis=0)]
    is_inside = ((has_code > code).any(axis=0) & (has_code < code).any(axis=0)).any()
    codes = f"[{code:g}]" if values.block.name is None else f"{{{values.block.name!r}: [{code:g}]}}"
    remedy = f"pass undetected={codes}, or set it to missing"
    # `undetected` does not reach covariates, and would also take the value where it is ordinary.
    if is_inside or not len(values.block.terms):
        remedy = "set it to missing there"
    elif values.value_kind != CT and len(places) > 5 and 10 < np.nanmedian(sample) < 40 <= code:
        remedy += ". For Ct values, also pass preprocess='ct'"
    return (
        f"The value {code:g} in {values.listed(places, 3)} stands apart from all the others, and "
        f"is read as a measurement. If it means missing or not detected, {remedy}."
    )


def code_in(
    raw: Batch,
    block: Block,
    value_kind: str,
    names: Sequence[str],
    index: "pd.Index[Any]",
    rows: Ints,
) -> str:
    """The same for some `rows` of new data, on those of the block's columns that were read."""
    places = np.flatnonzero(np.isin(raw.columns, block.columns))
    if not (len(places) and len(rows)):
        return ""
    known = CheckedRows(raw.x, [names[j] for j in raw.columns], rows, index, np.arange(len(index)))
    block = replace(block, columns=places, value_kinds=[value_kind])
    return block.introduce(missing_code(Measurements(known, block)))


def _last_cycle(sample: Floats) -> tuple[float, Ints] | None:
    """It needs no gap to give it away, since a true Ct is seldom a whole number."""
    last = float(np.fmax.reduce(sample, axis=None))
    others = sample[sample < last]
    is_code = last % 1 == 0 and np.sum(others % 1 == 0) < 0.2 * len(others)
    if not (is_code and np.sum(sample == last) >= _MANY_TIES):
        return None
    return last, np.flatnonzero((sample == last).any(axis=0))


def _code_at_end(sample: Floats, sign: int, is_raw: bool) -> tuple[float, Ints] | None:
    """The code and its columns: among their largest values if `sign` is 1, or else their least."""
    ends = (np.fmax if sign > 0 else np.fmin).reduce(sample)
    if sign > 0 and not is_raw and not (np.abs(ends) >= _LEAST_CODE).any():
        return None
    levels, level_of = np.unique(ends, return_inverse=True)
    n_cells = np.bincount(level_of, (sample == ends).sum(axis=0))
    commonest = [i for i in np.argsort(-n_cells)[:3] if n_cells[i] >= _MANY_TIES and levels[i]]
    large = np.flatnonzero(np.abs(levels) >= _LEAST_CODE)
    for i in [*large[np.isin(levels[large], _NINES)], *commonest]:
        places = np.flatnonzero(level_of == i)[:_MOST_COLUMNS]
        if np.mean(is_apart := _stands_apart(sample[:, places], levels[i], sign, is_raw)) >= 0.5:
            return float(levels[i]), places[is_apart]
    return None


def _stands_apart(columns: Floats, code: float, sign: int, is_raw: bool) -> Bools:
    """In which of the `columns`, at whose end it is."""
    ties, rest = (columns == code).sum(axis=0), np.where(columns == code, np.nan, columns)
    if code in _NINES:  # Tables often have several, such as 999 for unknown and 998 for refused.
        rest = np.where(np.isin(rest, [*_NINES, *_BESIDE_NINES]), np.nan, rest)
    is_positive = not (rest < 0).any()
    # On a short scale such as -1, 0, 1, 2, the -1 is one of its steps.
    is_scale = (rest == 0).any() and len(np.unique(rest)) < _FEWEST_DISTINCT
    is_nines = code in _NINES or (code == -1 and is_positive and not is_scale)
    if is_raw and is_positive and code > 0 and not (is_nines and sign > 0):
        rest, code = np.log(rest), np.log(code)  # Raw values spread by folds.
    elif abs(code) < _LEAST_CODE and not (code < 0 and is_positive):
        return np.zeros(len(ties), bool)
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    gap, width = code - high if sign > 0 else low - code, high - low
    if is_nines:  # The more often it recurs, the smaller the gap that gives it away.
        is_apart = gap > width * np.where(ties >= 3, 1 / 3, 10 if is_raw else 3)
        return np.asarray(is_apart & (width > 0) & (len(columns) - ties >= _FEWEST_OTHERS))
    n_distinct = (np.diff(np.sort(rest, axis=0), axis=0) > 0).sum(axis=0) + 1
    is_minority = ties.max() > 1 and 2 * ties.sum() < columns.size
    return np.asarray((gap > width) & (n_distinct >= _FEWEST_DISTINCT) & is_minority)


def missing_label(what: str, labels: Iterable[Any]) -> str:
    """`what` has these `labels`, as classes or as levels."""
    texts = {label: str(label) for label in labels}
    odd = [label for label, text in texts.items() if _MISSING_LABEL.fullmatch(text)]
    if len(texts) < _FEWEST_DISTINCT:  # Among many numbered classes, one may well be 99.
        odd += [label for label in texts if label in _NINES]
    if not odd or (set(texts.values()) >= {"-", "+"} and odd == ["-"]):
        return ""
    return (
        f"{what} has {listing(odd)}, which is taken as a value of its own. If it means missing, "
        "set it to missing first, as read_csv's na_values= does."
    )
