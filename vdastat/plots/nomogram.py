"""A nomogram: a ruler of points, one for each variable, and those of the total and the risk."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from vdastat.array_types import Floats
from vdastat.effects.cases import ObservedCases, Variable
from vdastat.effects.nomogram import MOST_POINTS, Nomogram
from vdastat.models.fitted import Fitted
from vdastat.plots import style
from vdastat.report.effect_tables import value_texts

_RISKS = (0.5, 0.1, 0.9, 0.01, 0.99, 0.3, 0.7, 0.05, 0.95, 0.2, 0.8, 0.4, 0.6, 0.001, 0.999)
_LETTER = 1.3  # about the width of one, in points of the nomogram
_LINE = 0.3  # the height of a line of labels, where rulers are 1 apart

# A ruler's name, and then its marks in the order that they get a label if there is room.
Ruler = tuple[str, list[float], list[str]]


def plot_nomogram(fitted: Fitted, data: Any, ax: Axes | None) -> Axes:
    nomogram = Nomogram.of(ObservedCases.of(fitted, data, "plot_nomogram()"))
    tens = np.linspace(0, MOST_POINTS, 11)
    rulers: list[Ruler] = [("Points", tens.tolist(), [f"{own:g}" for own in tens])]
    for variable in nomogram.variables:
        rulers += _rulers_of(nomogram, variable)
    most = sum(nomogram.points(own.name, own.every_value).max() for own in nomogram.variables)
    totals = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(0, most)
    scale = MOST_POINTS / totals[-1]  # The totals are squeezed into the same width.
    rulers.append(("Total points", [scale * own for own in totals], [f"{own:g}" for own in totals]))
    labels, fine = (
        style.short_names(fitted.model.setup.classes.labels),
        np.linspace(0, totals[-1], 2001),
    )
    for c, risks in enumerate(nomogram.risks(fine).T, 1):
        places, reached = _crossings(fine, risks, _RISKS)
        name = f"Risk of {labels[c]}" + (" or above" if c < len(labels) - 1 else "")
        rulers.append(
            (name, [scale * own for own in places], [f"{100 * own:g}%" for own in reached])
        )
    marks = [_placed(places, texts) for _, places, texts in rulers]
    depths = [max([1, *(line for *_, line in own)]) for own in marks]
    rows = np.cumsum([0, *(1 + _LINE * (depth - 1) for depth in depths)])
    ax = style.axes_or_new(ax, (8.5, 0.8 + 0.5 * rows[-1]))
    for row, (_, places, _), own in zip(rows, rulers, marks, strict=False):
        _draw_ruler(ax, row, places, own)
    ax.set_yticks(rows[:-1], style.short_names([own[0] for own in rulers]), **style.LITERAL)
    ax.set(xticks=[], xlim=(-6, MOST_POINTS + 6), ylim=(rows[-1] - 0.4, -0.7))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _rulers_of(nomogram: Nomogram, variable: Variable) -> list[Ruler]:
    """A curve that turns back gets a ruler for each stretch, so that each can be read."""
    values = variable.grid((0, 1))
    points = nomogram.points(variable.name, values)
    if variable.levels is not None or len(values) <= 10:
        values = variable.every_value
        places = nomogram.points(variable.name, values).tolist()
        return [(variable.name, places, style.short_names(value_texts(values)))]
    moving = np.flatnonzero(np.abs(np.diff(points)) > 1e-9)
    turns = moving[1:][np.diff(np.sign(np.diff(points)[moving])) != 0]
    rulers = []
    for start, end in zip([0, *turns], [*turns, len(values) - 1], strict=True):
        low, high = values[start], values[end]
        ticks = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high)
        # The ends are rounded, so that each label is the value of its mark.
        decimals = 2 - int(np.floor(np.log10(values[-1] - values[0])))
        ends = [round(low, decimals), round(high, decimals)]
        marks = [*ends, *(float(tick) for tick in ticks if ends[0] < tick < ends[1])]
        texts = [f"{mark:z.12g}" for mark in np.round(marks, decimals + 2)]
        name = f"{variable.name}, {texts[0]} to {texts[1]}" if len(turns) else variable.name
        rulers.append((name, nomogram.points(variable.name, marks).tolist(), texts))
    if variable.may_be_missing:
        place = nomogram.points(variable.name, [np.nan]).tolist()
        rulers.append((variable.name, place, ["missing"]))
    return rulers


def _crossings(x: Floats, y: Floats, levels: Sequence[float]) -> tuple[list[float], list[float]]:
    places, reached = [], []
    for level in levels:
        for i in np.flatnonzero(np.diff(y >= level)):
            places.append(x[i] + (x[i + 1] - x[i]) * (level - y[i]) / (y[i + 1] - y[i]))
            reached.append(level)
    return places, reached


def _placed(places: Sequence[float], texts: Sequence[str]) -> list[tuple[float, str, int]]:
    """Each label on the first line with room: -1 is above the ruler, and 1, 2 and so on are below.

    A number that has no room next to the ruler is left out.
    """
    placed: list[tuple[float, str, int]] = []
    for place, text in zip(places, texts, strict=True):
        taken = {
            line
            for x, other, line in placed
            if abs(place - x) < _LETTER * (len(text) + len(other) + 2) / 2
        }
        line = next(line for line in (-1, *range(1, len(texts) + 1)) if line not in taken)
        if line <= 1 or not text.rstrip("%").replace(".", "").lstrip("-").isdigit():
            placed.append((place, text, line))
    return placed


def _draw_ruler(
    ax: Axes, row: float, places: Sequence[float], labels: Sequence[tuple[float, str, int]]
) -> None:
    if places:
        ax.hlines(row, min(places), max(places), color=style.INK, linewidth=1)
    for place, text, line in labels:
        end = row - 0.1 if line < 0 else row + 0.1 + _LINE * (line - 1)
        ax.vlines(place, row, end, color=style.INK, linewidth=0.8 if line <= 1 else 0.3)
        look: dict[str, Any] = {
            "ha": "center",
            "va": "top" if line > 0 else "bottom",
            "size": style.LABEL_POINTS,
            "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 0},
        }
        ax.text(place, end + 0.02 * np.sign(line), text, **look, **style.LITERAL)
