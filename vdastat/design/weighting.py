"""The arguments `weights`, `freq_weights` and `class_weight`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.design.alignment import per_row
from vdastat.design.arrays import row_name
from vdastat.design.columns import read_column
from vdastat.design.response import Classes
from vdastat.design.table import Table
from vdastat.errors import VDAError, check_number, plain

_MOST_CASES, _MOST_ENTRIES = 10_000_000, 250_000_000  # that freq_weights may make; 2 GB
_MOST_TABLE_COLUMNS, _MOST_TABLE_VALUES = 200, 20
# With this many columns, and fewer rows than this to each, a linear model can remember a row.
_MANY_COLUMNS, _ROWS_PER_COLUMN = 10, 5


def read_weights(argument: str, given: Any, index: "pd.Index[Any]", table: Table | None) -> Floats:
    if given is None:
        return np.ones(len(index))
    name = given if isinstance(given, str) else argument
    weights = read_column(name, per_row(argument, given, index, table))
    if weights.dtype == object:
        raise VDAError(f"{argument} must be numbers, but {name!r} holds text or categories.")
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise VDAError(
            f"{argument} must be finite and at least 0, but {row_name(index, int(bad.argmax()))} "
            f"has {plain(weights[bad.argmax()])}."
        )
    if not (weights > 0).any():
        raise VDAError(f"{argument} are all zero or missing. Give some rows a positive weight.")
    return weights


def read_frequencies(given: Any, index: "pd.Index[Any]", table: Table | None, width: int) -> Floats:
    """How many cases each row of `width` columns stands for; NaN if that is missing."""
    counts = read_weights("freq_weights", given, index, table)
    if (is_fraction := counts % 1 > 0).any():
        raise VDAError(
            f"freq_weights count cases, but {row_name(index, int(is_fraction.argmax()))} has "
            f"{plain(counts[is_fraction.argmax()])}. For weights that are no counts, use weights=."
        )
    total = np.nansum(counts)
    if total > len(index) and (total > _MOST_CASES or total * width > _MOST_ENTRIES):
        raise VDAError(
            f"freq_weights stand for {total:,.0f} cases, too many to hold as rows. Divide them "
            "by a common number and round, or pass them as weights= with a single Penalty."
        )
    return counts


def is_table_of_counts(x: Any, codes: Ints, rows: Ints) -> bool:
    """Whether the rows look like cells: discrete, distinct, and often alike but for the class."""
    if x.shape[1] > _MOST_TABLE_COLUMNS:
        return False
    cells = pd.DataFrame(x[rows].toarray() if hasattr(x, "toarray") else x[rows])
    is_discrete = cells.nunique().max() <= _MOST_TABLE_VALUES
    are_distinct = not cells.assign(y=codes[rows]).duplicated().any()
    return bool(is_discrete and are_distinct and cells.duplicated().mean() > 0.1)


def are_copies_telling(x: Any, origin: Ints, used: Ints, has_kernel: bool) -> bool:
    """Whether a model could know a row by its values, so that its copies must stay in one fold.

    The cases in a cell of a table are separate people who happen to agree. Rows of many
    measurements never agree by chance, and a model with that many columns, or a kernel, can
    remember each one.
    """
    rows = used[np.unique(origin[used], return_index=True)[1]]
    n, p = len(rows), x.shape[1]
    is_flexible = (p >= _MANY_COLUMNS and _ROWS_PER_COLUMN * p > n) or (
        has_kernel and n > _MOST_TABLE_VALUES
    )
    if len(rows) == len(used) or not is_flexible:
        return False
    mixed = x @ np.random.default_rng(0).random(p)  # Rows that differ get different mixtures.
    return len(np.unique(np.asarray(mixed)[rows], equal_nan=False)) > n / 2


def weights_by_class(class_weight: Any, classes: Classes, codes: Ints, weights: Floats) -> Floats:
    """Each class's multiplier of the case weights."""
    multipliers = np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(codes, weights, len(classes))
        return np.asarray(totals.mean() / totals, float)
    if not isinstance(class_weight, Mapping | pd.Series | None):
        raise VDAError(
            f"class_weight must be 'balanced' or map classes to weights, not {class_weight!r}."
        )
    for label, value in () if class_weight is None else class_weight.items():
        multipliers[classes.position("class_weight", label)] = check_number(
            f"class_weight[{label!r}]", value, positive=True
        )
    return multipliers
