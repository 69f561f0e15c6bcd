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
from vdastat.wording import shown

_RISKS = (0.5, 0.1, 0.9, 0.01, 0.99, 0.3, 0.7, 0.05, 0.95, 0.2, 0.8, 0.4, 0.6, 0.001, 0.999)
_LETTER = 1.3  # about the width of one, in points of the nomogram

# A ruler's name, and then its marks in the order that they get a label if there is room.
Ruler = tuple[str, list[float], list[str]]


def plot_nomogram(fitted: Fitted, data: Any, ax: Axes | None) -> Axes:
    nomogram = Nomogram.of(ObservedCases.of(fitted, data, "plot_nomogram()"))
    tens = np.linspace(0, MOST_POINTS, 11)
    rulers: list[Ruler] = [("Points", tens.tolist(), [f"{own:g}" for own in tens])]
    for variable in nomogram.variables:
        rulers += _rulers_of(nomogram, variable)
    most = sum(nomogram.points(own.name, own.grid((0, 1))).max() for own in nomogram.variables)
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
    ax = style.axes_or_new(ax, (8.5, 0.8 + 0.5 * len(rulers)))
    for row, (_, places, texts) in enumerate(rulers):
        _draw_ruler(ax, row, places, texts)
    ax.set_yticks(
        range(len(rulers)), style.short_names([own[0] for own in rulers]), **style.LITERAL
    )
    ax.set(xticks=[], xlim=(-6, MOST_POINTS + 6), ylim=(len(rulers) - 0.4, -0.7))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _rulers_of(nomogram: Nomogram, variable: Variable) -> list[Ruler]:
    """A curve that turns back gets a ruler for each stretch, so that each can be read."""
    values = variable.grid((0, 1))
    points = nomogram.points(variable.name, values)
    if variable.levels is not None or len(values) <= 10:
        texts = [f"{value:g}" if isinstance(value, float) else shown(value) for value in values]
        return [(variable.name, points.tolist(), style.short_names(texts))]
    moving = np.flatnonzero(np.abs(np.diff(points)) > 1e-9)
    turns = moving[1:][np.diff(np.sign(np.diff(points)[moving])) != 0]
    rulers = []
    for start, end in zip([0, *turns], [*turns, len(values) - 1], strict=True):
        low, high = values[start], values[end]
        ticks = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high)
        ends = [float(f"{low:.3g}"), float(f"{high:.3g}")]
        marks = [*ends, *(float(tick) for tick in ticks if ends[0] < tick < ends[1])]
        name = f"{variable.name}, {ends[0]:g} to {ends[1]:g}" if len(turns) else variable.name
        places = nomogram.points(variable.name, marks).tolist()
        rulers.append((name, places, [f"{mark:g}" for mark in marks]))
    return rulers


def _crossings(x: Floats, y: Floats, levels: Sequence[float]) -> tuple[list[float], list[float]]:
    places, reached = [], []
    for level in levels:
        for i in np.flatnonzero(np.diff(y >= level)):
            places.append(x[i] + (x[i + 1] - x[i]) * (level - y[i]) / (y[i + 1] - y[i]))
            reached.append(level)
    return places, reached


def _draw_ruler(ax: Axes, row: int, places: Sequence[float], texts: Sequence[str]) -> None:
    """A label goes above the line, or else below. A number that has no room is left out."""
    if not places:
        return
    ax.hlines(row, min(places), max(places), color=style.INK, linewidth=1)
    taken: dict[int, list[tuple[float, float]]] = {-1: [], 1: []}
    for place, text in zip(places, texts, strict=True):
        reach = _LETTER * (len(text) + 1) / 2
        is_number = text.rstrip("%").replace(".", "").lstrip("-").isdigit()
        free = [s for s, own in taken.items() if all(abs(place - x) >= reach + r for x, r in own)]
        if free or not is_number:
            side = free[0] if free else 1
            lines = 0 if free else sum(abs(place - x) < reach + r for x, r in taken[side])
            taken[side].append((place, reach))
            ax.vlines(place, row, row + 0.1 * side, color=style.INK, linewidth=0.8)
            look: dict[str, Any] = {
                "ha": "center",
                "va": "top" if side > 0 else "bottom",
                "size": style.LABEL_POINTS,
            }
            ax.text(place, row + side * (0.12 + 0.2 * lines), text, **look, **style.LITERAL)
