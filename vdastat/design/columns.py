"""What a column holds: numbers or the levels of a factor. Fitting and prediction both ask here."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Array
from vdastat.errors import VDAError, listing, plain, warn

# What instruments write where they detected nothing, in capitals.
CT_WORDS = ("UNDETERMINED", "UNDET.", "UNDET", "NO CT", "NO CQ")
OTHER_WORDS = ("UNDETECTED", "ND", "N.D.", "N/A", "NA", "NAN")

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_NEARLY_NUMBER = re.compile(
    r"\s*[<>≤≥~$€£(]?=?\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%€)-]?\s*"
)
_BAND = re.compile(
    rf"\s*(([<>≤≥]=?|{_NUMBER}\s*(-|\u2013|to|-<))\s*{_NUMBER}|{_NUMBER}\s*\+)\s*%?\s*"
)
_MOST_BANDS = 12
_DATE_TEXT = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})([T ][\d:.+Z-]+)?\s*")
_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)


def as_objects(column: "pd.Series[Any]") -> Array:
    """The values as Python objects, with None for what is missing or blank."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return column.to_numpy().astype(object)
    values = column.astype(object).to_numpy(copy=True)
    blank = [isinstance(value, str) and not value.strip() for value in values]
    values[pd.isna(values) | np.array(blank, bool)] = None
    return values


def read_column(name: str, column: "pd.Series[Any]") -> Array:
    """Floats with NaN for numbers; objects with None for a factor."""
    dtype = column.dtype
    declared = is_declared_factor(column)
    if not declared and dtype.kind in "biuf":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    values = as_objects(column)
    if declared:
        return values
    examples = {type(value): value for value in values[::-1] if value is not None}
    for example in examples.values():
        if isinstance(example, _TIMES):
            raise _date_error(name)
        if not isinstance(example, (*_NUMBERS, str)):
            raise VDAError(
                f"Column {name!r} holds {type(example).__name__} values such as {example!r}. "
                "Convert it to numbers or text, or leave it out."
            )
    if any(isinstance(example, str) for example in examples.values()):
        return values
    return np.array([np.nan if value is None else float(value) for value in values], float)


def is_declared_factor(column: "pd.Series[Any]") -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or str(column.dtype).startswith(
        "dictionary<"
    )


def _date_error(name: str) -> VDAError:
    return VDAError(
        f"Column {name!r} holds dates or times. Turn it into a number, such as days since a "
        "start date, or into a Categorical, or leave it out."
    )


def refuse_disguised(name: str, values: Array) -> None:
    """Stop text that is really numbers or dates from becoming a factor."""
    present = [value for value in values if value is not None]
    distinct = list(dict.fromkeys(present))
    if distinct and all(
        isinstance(value, str) and _DATE_TEXT.fullmatch(value) for value in distinct
    ):
        raise _date_error(name)
    numeric = {v for v in distinct if not isinstance(v, str) or _NEARLY_NUMBER.fullmatch(v)}
    if 2 * len(numeric) <= len(distinct) and 2 * sum(v in numeric for v in present) <= len(present):
        return
    # A few recurring ranges, such as <=20, 20-50 and >50, are levels.
    bands = {v for v in distinct if isinstance(v, str) and _BAND.fullmatch(v)}
    if len(bands) >= len(numeric - bands) and len(distinct) <= min(_MOST_BANDS, len(present) / 2):
        return
    raise VDAError(
        f"Column {name!r} looks like numbers but holds text, first {first_non_number(values)!r}. "
        "Convert it with pandas.to_numeric (read_csv takes decimal= and na_values=), "
        "or with .astype('category') if its values are categories." + undetected_hint(values)
    )


def undetected_hint(values: Array) -> str:
    """The words that a model already takes have been replaced, so it never advises those."""
    word = first_non_number(values)
    if not isinstance(word, str) or re.fullmatch(r"[-+]?[\d.,\s]+", word):
        return ""
    if word.strip().upper() in CT_WORDS:
        return " If these are Ct values, pass preprocess='ct'."
    return f" If it means not detected, pass undetected={[word]!r} to vda() or adapt()."


def first_non_number(values: Array) -> object:
    texts = [value for value in values if isinstance(value, str)]
    offenders = [text for text in texts if not re.fullmatch(_NUMBER, text)]
    return (offenders or texts or [value for value in values if value is not None])[0]


def as_level(value: object) -> object:
    """A value in the form that levels are kept in: text, a boolean or a number."""
    value = plain(value)
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value if value is None or isinstance(value, str | int) else str(value)


def ordered_levels(values: Iterable[object], order: Iterable[object] | None) -> list[object]:
    """The levels in use: in a Categorical's own `order`, else sorted."""
    used = {as_level(value) for value in set(values)} - {None}
    if order is not None:
        return [level for level in map(as_level, order) if level in used]
    return sorted(used, key=lambda level: (isinstance(level, str), level))


def warn_of_lookalikes(what: str, levels: Iterable[object]) -> None:
    spellings: dict[str, list[object]] = {}
    for level in levels:
        text = unicodedata.normalize("NFKC", str(level)).casefold().rstrip(".")
        spellings.setdefault("".join(filter(str.isprintable, text)).replace(" ", ""), []).append(
            level
        )
    if alike := [group for group in spellings.values() if len(group) > 1]:
        merged = {plain(other): plain(first) for first, *others in alike for other in others}
        warn(
            f"{what} has values that differ only by case, spaces or the like: "
            f"{'; '.join(map(listing, alike[:5]))}. They are kept apart; if they mean the same, "
            f"use .astype(object).replace({merged!r}) on it first."
        )
