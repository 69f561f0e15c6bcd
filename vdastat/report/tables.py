"""Tables that several reports share, each kept to the width of a screen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Floats, Ints
from vdastat.report.document import WIDTH, Grid
from vdastat.wording import counted, percent, shown

_MOST_CLASSES = 10


def fits_across(first_column: Sequence[str], header: Sequence[str], cell: int) -> bool:
    """Whether a table with these row labels and column heads fits a screen."""
    widths = [max(len(text) + 2, cell) + 2 for text in header]
    return max(map(len, first_column)) + sum(widths) <= WIDTH


def confusion_counts(truth: Ints, predicted: Ints, k: int, counts: Floats | None = None) -> Array:
    """Of the rows that were given one of the classes."""
    is_class = (predicted >= 0) & (predicted < k)
    cells, counts = (truth * k + predicted)[is_class], None if counts is None else counts[is_class]
    return whole_if_possible(np.bincount(cells, counts, k * k).reshape(k, k))


def confusion_title(n_without_class: float, title: str = "Confusion") -> str:
    rest = f", without {counted(round(n_without_class), 'row')} that got no class"
    return title + rest if n_without_class else title


def whole_if_possible(counts: Array) -> Array:
    rounded = np.round(counts)
    return rounded.astype(np.int64) if np.abs(counts - rounded).max() < 1e-6 else counts


def count_text(count: Any) -> str:
    return f"{count:.1f}" if isinstance(count, float) else str(count)


def confusion_frame(counts: Array, labels: Sequence[Any]) -> pd.DataFrame:
    return pd.DataFrame(counts, pd.Index(labels, name="true"), pd.Index(labels, name="predicted"))


def confusion_grid(
    counts: Array, labels: Sequence[Any], what: str, n_worst: int = _MOST_CLASSES
) -> Grid:
    """The whole table, or for many classes the worst ones and what they are taken for."""
    counts = whole_if_possible(counts)
    names, sizes = [shown(label) for label in labels], counts.sum(axis=1)
    errors = np.where(sizes > 0, 1 - counts.diagonal() / np.maximum(sizes, 1e-300), np.nan)
    numbers = [f"({c + 1})" for c in range(len(names))]
    numbered = [f"{number} {name}" for number, name in zip(numbers, names, strict=True)]
    for sides, heads in ((names, names), (numbered, numbers)):
        if fits_across(sides, [*heads, "error"], len(count_text(counts.max()))):
            rows = [
                [side, *map(count_text, counts[c]), percent(errors[c])]
                for c, side in enumerate(sides)
            ]
            return Grid(rows, ["", *heads, "error"], f"{what} (rows true, columns predicted)", "lr")
    mistaken, rows = np.where(np.eye(len(names), dtype=bool), 0, counts), []
    for c in np.argsort(-errors, kind="stable")[:n_worst]:
        rival = names[mistaken[c].argmax()] if mistaken[c].any() else ""
        rows.append([names[c], f"{sizes[c]:,.0f}", percent(errors[c]), rival])
    caption = f"{what}: the classes with the highest error"
    return Grid(rows, ["class", "cases", "error", "most often taken for"], caption, "lrrl")


def aligned_numbers(values: Floats, digits: int = 3) -> list[list[str]]:
    """A matrix with shared decimals, enough to give its largest entry that many digits."""
    largest = np.abs(values).max()
    decimals = int(np.clip(digits - 1 - np.floor(np.log10(largest)), 0, 12)) if largest > 0 else 0
    return [[f"{value:z.{decimals}f}" for value in row] for row in values]


def guessing_fact(totals: Array, labels: Sequence[Any]) -> list[str]:
    """The error to beat, from the classes' weighted `totals`."""
    error, commonest = 1 - totals.max() / totals.sum(), shown(labels[int(totals.argmax())])
    return ["Guessing", f"errs {percent(error)}, by always calling {commonest}"]
