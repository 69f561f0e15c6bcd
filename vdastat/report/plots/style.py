"""What the plots share: colours, axes, and labels that stay text and stay apart."""

import colorsys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from vdastat.array_types import Floats
from vdastat.errors import VDAError
from vdastat.penalty import NAMES, RIDGE
from vdastat.wording import shown

# Okabe and Ito's colours stay distinct under every common colour blindness; Tol's follow them.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#332288", "#8C8C8C", "#44AA99", "#AA4499", "#663300"),
)
_GOLDEN = (5**0.5 - 1) / 2
_LONGEST_NAME = 26
_MARKERS = "os^DvP<X>*h"
_DASHES = ("-", "--", ":")
_TICKS_PER_DECADE = ((0.7, range(1, 10)), (1.3, (1, 2, 5)), (2.5, (1, 3)), (np.inf, (1,)))
FAINT, INK = "#BBBBBB", "#333333"
LABEL_POINTS = 8
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # dollar signs are not maths


def colour(index: int) -> str:
    if index < len(_COLOURS):
        return _COLOURS[index]
    return to_hex(colorsys.hls_to_rgb(index * _GOLDEN % 1, (0.35, 0.5, 0.65)[index % 3], 0.7))


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def dash(index: int) -> str:
    return _DASHES[index // len(_COLOURS) % len(_DASHES)]


def short_names(names: Sequence[object]) -> list[str]:
    """Names with the middle of long ones left out, unless two would then look the same."""
    texts, half = [shown(name) for name in names], _LONGEST_NAME // 2
    short = [t if len(t) <= _LONGEST_NAME else f"{t[:half]}…{t[1 - half :]}" for t in texts]
    return [
        cut if short.count(cut) == 1 else whole for cut, whole in zip(short, texts, strict=True)
    ]


_is_detached = ContextVar("is_detached", default=False)


@contextmanager
def detached_figures() -> Iterator[None]:
    """Within this, new figures are unknown to pyplot, so no window or notebook shows them."""
    token = _is_detached.set(True)
    try:
        yield
    finally:
        _is_detached.reset(token)


def new_figure(size: tuple[float, float]) -> Figure:
    if _is_detached.get():
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def figure_of(ax: Axes) -> Figure:
    return ax.figure.figure  # a subfigure's `figure` is the whole one, and so is the whole one's


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    if not isinstance(ax, Axes | None):
        raise VDAError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax = new_figure(size).subplots() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> list[Axes]:
    """Axes for a plot of several panels: new, the caller's, or inside the caller's one."""
    if ax is None:
        return list(new_figure(size).subplots(rows, columns, squeeze=False).ravel())
    if isinstance(ax, Axes):
        ax.set_axis_off()
        cells = [(c / columns, 1 - (r + 1) / rows) for r in range(rows) for c in range(columns)]
        width, height = 0.8 / columns, 0.75 / rows
        return [ax.inset_axes((x + width / 6, y + height / 5, width, height)) for x, y in cells]
    if len(given := list(np.ravel(ax))) != rows * columns:
        raise VDAError(f"ax must be one Axes or {rows * columns} of them, not {len(given)}.")
    return given


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], **options: Any) -> None:
    # matplotlib hides labels that start with an underscore, so the real ones go in afterwards.
    box = ax.legend(handles, ["?"] * len(handles), fontsize=LABEL_POINTS, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=shown(label), **LITERAL)


def _length_in_points(axis: Any) -> float:
    box, inches = axis.axes.get_position(), figure_of(axis.axes).get_size_inches()
    return float(72 * (box.width * inches[0] if axis.axis_name == "x" else box.height * inches[1]))


def class_legend(ax: Axes, handles: Sequence[Any], names: Sequence[object], **options: Any) -> None:
    """Beside the axes, in as many columns as it takes."""
    per_column = max(int(_length_in_points(ax.yaxis) / (1.7 * LABEL_POINTS)), 4)
    columns = -(-len(names) // per_column)
    legend(ax, handles, short_names(names), ncols=columns, columnspacing=0.6, **BESIDE, **options)


def name_ticks(axis: Any, names: Sequence[object], slant: bool = False) -> None:
    texts = short_names(names)
    crowded = slant and len(texts) * max(map(len, texts), default=0) > 30
    options = {"rotation": 90} if crowded else {}
    size = float(np.clip(0.6 * _length_in_points(axis) / max(len(texts), 1), 3, LABEL_POINTS + 1))
    axis.set_ticks(range(len(texts)), texts, fontsize=size, **options, **LITERAL)


def log_axis(ax: Axes, values: Any) -> None:
    """A logarithmic x axis with plain numbers, as many as suit the range of `values`."""
    ax.set_xscale("log")
    decades = np.log10(values.max() / values.min())
    steps = next(steps for widest, steps in _TICKS_PER_DECADE if decades <= widest)
    ax.xaxis.set_major_locator(LogLocator(subs=list(steps)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def penalty_axis(ax: Axes, constants: Floats, along: int) -> Floats:
    """Label the x axis by one constant, falling to the right, and return its values."""
    values = constants[:, along]
    if values.min() > 0:
        log_axis(ax, values)
    ax.xaxis.set_inverted(True)
    ax.set_xlabel(f"{NAMES[along].replace('euc', 'Euc')} constant")
    return values


def leading_constant(constants: Floats) -> int:
    """The constant to plot a run against: one that varies, and one that selects if possible."""
    varies = np.ptp(constants, axis=0) > 0
    return max(
        range(3), key=lambda i: (varies[i], i != RIDGE and constants[0, i] > 0, constants[0, i])
    )


def label_ends(ax: Axes, x: float, heights: Floats, names: Sequence[object]) -> None:
    """Name lines at their right ends, in a margin inside the axes, spread so as not to overlap."""
    if not len(names):
        return
    box, to_points = ax.get_position(), 72 * figure_of(ax).get_size_inches()
    texts = short_names(names)
    room = min((0.7 * LABEL_POINTS * max(map(len, texts)) + 22) / (box.width * to_points[0]), 0.55)
    low, high = sorted(ax.get_xlim())
    ax.spines["bottom"].set_bounds(low, high)
    for minor in (False, True):  # the margin is not part of the scale
        ax.set_xticks([t for t in ax.get_xticks(minor=minor) if low <= t <= high], minor=minor)
    scale = ax.xaxis.get_transform()
    left, right = scale.transform(np.array(ax.get_xlim()))
    ax.set_xlim(*scale.inverted().transform(np.array([left, left + (right - left) / (1 - room)])))
    bottom, top = ax.get_ylim()
    line = 1.45 * LABEL_POINTS / (box.height * to_points[1])
    gap = min(line, 1 / len(names))
    places = spread_out((heights - bottom) / (top - bottom), gap)
    for index, text in enumerate(texts):
        tie = {"arrowstyle": "-", "color": FAINT, "lw": 0.7, "relpos": (0, 0.5), "shrinkB": 1}
        ax.annotate(
            "", (x, heights[index]), (1.015 - room, places[index]), "data", "axes fraction", tie
        )
        size = LABEL_POINTS * gap / line
        style = {"fontsize": size, "color": colour(index), "va": "center", **LITERAL}
        ax.text(1.02 - room, places[index], text, transform=ax.transAxes, **style)


def spread_out(wanted: Floats, gap: float) -> Floats:
    """Places within 0 to 1, in the order of `wanted` and near it, at least `gap` apart."""
    order, steps = np.argsort(wanted, kind="stable"), gap * np.arange(len(wanted))
    slack = wanted[order] - steps
    level = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    places = np.empty(len(wanted))
    places[order] = np.clip(level, gap / 2, 1 - gap / 2 - steps[-1]) + steps
    return places
