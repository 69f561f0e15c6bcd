"""Arguments with one value per row. They are matched by position, so their names must agree."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.design.table import Table
from vdastat.errors import VDAError, listing, plain, warn


def per_row(
    argument: str, value: Any, index: "pd.Index[Any]", table: Table | None, n_columns: int = -1
) -> "pd.Series[Any]":
    """An argument with one value for each row in `index`: a column's name, or a sequence."""
    if isinstance(value, str):
        if table is None:
            raise VDAError(
                f"{argument}={value!r} names a column, but X has no names. Pass the values."
            )
        return table.column(value, f"The {argument} column")
    is_list = isinstance(value, list | tuple) and 0 < len(value) != len(index)
    if is_list and table is not None and all(isinstance(v, str) and v in table for v in value):
        raise VDAError(
            f"{argument} lists the columns {listing(value)}, and takes only one. For labels, "
            f"combine them first: data[{list(value)!r}].astype(str).agg('/'.join, axis=1)."
        )
    column = _as_series(argument, value)
    if len(column) != len(index):
        is_flipped = len(column) == (n_columns if table is None else len(table.predictors))
        raise VDAError(
            f"{argument} has {len(column)} values for {len(index)} rows. Give one per row."
            + (
                " It has one per column: if the cases are in columns, transpose X, as X.T."
                if is_flipped
                else ""
            )
        )
    if isinstance(value, pd.Series | pd.DataFrame):
        if table is not None and _is_reordered(value.index, index):
            raise VDAError(
                f"{argument} has the data's index in another order, and rows are matched by "
                f"position. Pass {argument}.loc[data.index], or {argument}.to_numpy() if the "
                "order is right."
            )
        if table is not None or not _is_unnamed(index):
            warn_if_misaligned(argument, value.index, index)
    return column


def _as_series(argument: str, value: Any) -> "pd.Series[Any]":
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(value)
    masked = np.ma.isMaskedArray(value)
    array = np.array(
        value.tolist() if masked else value,
        dtype=object if masked or isinstance(value, list | tuple) else None,
    )
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise VDAError(f"{argument} must have one value per row, but its shape is {array.shape}.")
    return pd.Series(array).infer_objects() if array.dtype == object else pd.Series(array)


def _is_reordered(own: "pd.Index[Any]", index: "pd.Index[Any]") -> bool:
    return not own.equals(index) and set(own) == set(index)


def _is_unnamed(index: "pd.Index[Any]") -> bool:
    return index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def warn_if_misaligned(argument: str, own: "pd.Index[Any]", index: "pd.Index[Any]") -> None:
    """Warn if a name that both have sits at different positions."""
    if len(own) != len(index) or own.equals(index):
        return
    # Numbering some rows afresh does not disturb their order.
    if any(_is_unnamed(a) and b.is_monotonic_increasing for a, b in [(own, index), (index, own)]):
        return
    ours, theirs = (pd.Index([str(name).strip() for name in names]) for names in (own, index))
    if (is_moved := (ours != theirs) & ours.isin(theirs)).any():
        here = int(is_moved.argmax())
        warn(
            f"{argument} and the data share {is_moved.sum():,} row names at different positions: "
            f"{plain(own[here])!r} is at {here} in {argument} and at "
            f"{(theirs == ours[here]).argmax()} in the data. Rows are matched by position. Give "
            f"both the same names in the same order, or pass {argument}.to_numpy() if the order "
            "is right."
        )
