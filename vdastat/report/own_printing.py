"""Plain frames that print in a way of their own."""

import html
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from vdastat.report.document import WIDTH

Printer = Callable[[pd.DataFrame], str]


def print_as(frame: pd.DataFrame, text: Printer, as_html: Printer, **attributes: Any) -> None:
    """Make one frame print in its own way, until its rows or columns are changed in place.

    A subclass could do that too, but anndata cannot write one.
    """
    axes = frame.index, frame.columns
    attributes["to_string"] = partial(_to_string, frame, axes, text)
    attributes["_repr_html_"] = partial(_to_html, frame, axes, as_html)
    vars(frame).update(attributes, _metadata=list(attributes))  # pandas pickles what this lists.


def _is_as_made(frame: pd.DataFrame, axes: Any) -> bool:
    return frame.index is axes[0] and frame.columns is axes[1]


def _to_string(frame: pd.DataFrame, axes: Any, text: Printer, *given: Any, **options: Any) -> Any:
    # Printing a frame calls `to_string` with the display options.
    if _is_as_made(frame, axes) and {"max_rows", "show_dimensions", "line_width"} <= set(options):
        return text(frame)
    return pd.DataFrame.to_string(frame, *given, **options)


def _to_html(frame: pd.DataFrame, axes: Any, as_html: Printer) -> str:
    return as_html(frame) if _is_as_made(frame, axes) else table_html(frame)


def table_html(frame: pd.DataFrame) -> str:
    return pd.DataFrame(frame)._repr_html_() or ""  # type: ignore[operator]


def noted(frame: pd.DataFrame, note: str) -> pd.DataFrame:
    """`frame`, which now prints a note below it, and keeps that in its `attrs`."""
    frame.attrs["note"] = note
    print_as(frame, _text_with_note, _html_with_note)
    return frame


def _text_with_note(frame: pd.DataFrame) -> str:
    return f"{pd.DataFrame(frame)!r}\n{textwrap.fill(frame.attrs.get('note', ''), WIDTH)}"


def _html_with_note(frame: pd.DataFrame) -> str:
    return f"{table_html(frame)}<p>{html.escape(frame.attrs.get('note', ''))}</p>"
