"""What the plots share: colours, axes, and labels that stay text and stay apart."""

import colorsys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from vdastat.array_types import Bools, Floats, Ints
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
_DASHES = ("-", "--", ":", "-.")
_STEPS_IN_A_DECADE = ((1, 2, 5), (1, 3), (1,))
FAINT, INK = "#BBBBBB", "#333333"
LABEL_POINTS = 8
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
TIE = {"arrowstyle": "-", "color": FAINT, "lw": 0.7, "shrinkA": 0, "shrinkB": 1}  # to a name
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # dollar signs are not maths


def colour(index: int) -> str:
    if index < len(_COLOURS):
        return _COLOURS[index]
    return to_hex(colorsys.hls_to_rgb(index * _GOLDEN % 1, (0.35, 0.5, 0.65)[index % 3], 0.7))


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def dash(turn: int) -> str:
    return _DASHES[turn % len(_DASHES)]


def line_look(index: int) -> dict[str, Any]:
    """Once the distinct colours are used up, dashes tell the lines apart."""
    return {"color": colour(index), "linestyle": dash(index // len(_COLOURS))}


def covariate_scale(terms: Floats, covariates: Floats) -> tuple[float, str]:
    """A round divisor that keeps covariates from dwarfing the other terms, and their heading."""
    largest = np.abs(terms).max(initial=0)
    ratio = np.abs(covariates).max(initial=0) / largest if largest else 0
    if ratio <= 1.5:
        return 1, "unpenalised"
    decade = 10 ** np.floor(np.log10(ratio))
    divisor = next(step * decade for step in (1, 2, 5, 10) if step * decade >= ratio)
    return divisor, f"unpenalised, at 1/{divisor:,.0f} scale"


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
        width, height = 0.6 / columns, 0.68 / rows  # the rest is for names and legends
        return [ax.inset_axes((x + width / 4, y + height / 4, width, height)) for x, y in cells]
    if len(given := list(np.ravel(ax))) != rows * columns:
        raise VDAError(f"ax must be one Axes or {rows * columns} of them, not {len(given)}.")
    return given


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], **options: Any) -> None:
    # matplotlib hides labels that start with an underscore, so the real ones go in afterwards.
    box = ax.legend(handles, ["?"] * len(handles), fontsize=LABEL_POINTS, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=shown(label), **LITERAL)


def colour_bar(ax: Axes, image: Any, label: str, **options: Any) -> None:
    """An inset stays beside its axes even when another panel's legend widens the margin."""
    ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.04, 1)), label=label, **options)


def length_in_points(axis: Any) -> float:
    box, inches = axis.axes.get_position(), figure_of(axis.axes).get_size_inches()
    return float(72 * (box.width * inches[0] if axis.axis_name == "x" else box.height * inches[1]))


def side_legend(ax: Axes, handles: Sequence[Any], texts: Sequence[str], **options: Any) -> None:
    """Beside the axes, in as many columns as it takes."""
    per_column = max(int(length_in_points(ax.yaxis) / (1.5 * LABEL_POINTS)), 4)
    columns = -(-len(texts) // per_column)
    legend(ax, handles, texts, ncols=columns, columnspacing=0.6, **BESIDE, **options)


def name_size(axis: Any, count: int) -> float:
    """The size of type at which `count` names fit along an axis, which layout may yet shorten."""
    return float(np.clip(0.65 * length_in_points(axis) / max(count, 1), 3, LABEL_POINTS + 1))


def name_ticks(axis: Any, names: Sequence[object], slant: bool = False) -> None:
    texts = short_names(names)
    crowded = slant and len(texts) * max(map(len, texts), default=0) > 30
    options = {"rotation": 90} if crowded else {}
    size = name_size(axis, len(texts))
    axis.set_ticks(range(len(texts)), texts, fontsize=size, **options, **LITERAL)


def under_headings(headings: Sequence[str]) -> tuple[Ints, dict[int, str]]:
    """The rows in an order that brings each heading's together, and where those are to go.

    The order has -1 for the empty row that takes a heading. Rows with none come first.
    """
    order, places = list[int](), {}
    for heading in sorted(dict.fromkeys(headings), key=bool):
        if heading:
            places[len(order)] = heading
            order.append(-1)
        order += [row for row, own in enumerate(headings) if own == heading]
    return np.array(order, np.int64), places


def write_headings(ax: Axes, places: Mapping[int, str]) -> None:
    where = ax.get_yaxis_transform()
    for row, heading in places.items():
        ax.axhspan(row - 0.5, row + 0.5, color="#EEEEEE", linewidth=0, zorder=2.2)
        look = {"ha": "center", "va": "center", "size": LABEL_POINTS, **LITERAL}
        ax.text(0.5, row, heading, transform=where, **look)
        tick = ax.yaxis.get_major_ticks()[row]
        tick.tick1line.set_visible(False)
        tick.label1.set_visible(False)


def predicted_note(is_predicted: Bools, look: str) -> str:
    """A line for the title, if any row lacks its class and so has that `look`."""
    if is_predicted.all():
        return "\nunlabelled rows, by predicted class"
    return f"\n{look}: unlabelled, by predicted class" if is_predicted.any() else ""


class RoomyTicks(Locator):
    """The first of several sets of x ticks whose labels stay apart, or the last one thinned.

    It chooses when drawn, since only then is the width of the axes known.
    """

    def __init__(self, choices: Sequence[Floats]) -> None:
        self.choices = [np.sort(ticks) for ticks in choices]

    def __call__(self) -> Any:
        last = self.choices[-1]
        subsample = [last[::stride] for stride in range(2, len(last) + 1)]
        return next((ticks for ticks in [*self.choices, *subsample] if self._fit(ticks)), last)

    def _fit(self, ticks: Floats) -> bool:
        axis: Any = self.axis
        pixels = axis.axes.get_xaxis_transform().transform(np.c_[ticks, 0 * ticks])[:, 0]
        letters = np.array([len(text) + 1 for text in axis.major.formatter.format_ticks(ticks)])
        size = axis.majorTicks[0].label1.get_size() * figure_of(axis.axes).dpi / 72
        widths = 0.65 * size * letters
        return bool((np.abs(np.diff(pixels)) >= (widths[1:] + widths[:-1]) / 2).all())


def log_axis(ax: Axes, values: Any) -> None:
    """A logarithmic x axis with plain numbers, as many as there is room for."""
    ax.set_xscale("log")
    low, high = values.min(), values.max()
    if np.isclose(low, high, atol=0):
        ax.set_xlim(low / 2, high * 2)  # there is no range to scale to
        choices = [np.array([low])]
    else:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        rounds = [np.outer(decades, steps).ravel() for steps in _STEPS_IN_A_DECADE]
        choices = [ticks[(ticks >= 0.999 * low) & (ticks <= 1.001 * high)] for ticks in rounds]
        # A short range holds too few of those, and is nearly linear.
        even = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
        choices = [ticks for ticks in choices if len(ticks) >= 2] or [
            even[(even >= low) & (even <= high)]
        ]
    digits = 3 if low == high else 6
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.{digits}g}"))
    ax.xaxis.set_major_locator(RoomyTicks(choices))
    ax.xaxis.set_minor_locator(NullLocator())


def penalty_axis(ax: Axes, lambdas: Floats, along: int) -> Floats:
    """Label the x axis by one lambda, falling to the right, and return its values."""
    values = lambdas[:, along]
    if values.min() > 0:
        log_axis(ax, values)
    ax.xaxis.set_inverted(True)
    ax.set_xlabel(f"{NAMES[along].replace('euc', 'Euc')} lambda")
    return values


def leading_constant(lambdas: Floats) -> int:
    """The lambda to plot a run against: one that varies, and one that selects if possible."""
    varies = np.ptp(lambdas, axis=0) > 0
    return max(range(3), key=lambda i: (varies[i], i != RIDGE and lambdas[0, i] > 0, lambdas[0, i]))


def label_ends(
    ax: Axes, x: float, heights: Floats, names: Sequence[object], colours: Sequence[str]
) -> None:
    """Name lines at their right ends, in a margin inside the axes, spread so as not to overlap."""
    if not len(names):
        return
    box, to_points = ax.get_position(), 72 * figure_of(ax).get_size_inches()
    texts = short_names(names)
    room = min((0.7 * LABEL_POINTS * max(map(len, texts)) + 22) / (box.width * to_points[0]), 0.55)
    low, high = sorted(ax.get_xlim())
    ax.spines["bottom"].set_bounds(low, high)
    if ax.get_xscale() == "linear":  # the margin is not part of the scale
        ticks = ax.get_xticks()
        ax.xaxis.set_major_locator(RoomyTicks([ticks[(ticks >= low) & (ticks <= high)]]))
    scale = ax.xaxis.get_transform()
    left, right = scale.transform(np.array(ax.get_xlim()))
    ax.set_xlim(*scale.inverted().transform(np.array([left, left + (right - left) / (1 - room)])))
    bottom, top = ax.get_ylim()
    line = 1.45 * LABEL_POINTS / (box.height * to_points[1])
    gap = min(line, 1 / len(names))
    places = spread_out((heights - bottom) / (top - bottom), gap)
    for index, text in enumerate(texts):
        ax.annotate(
            "", (x, heights[index]), (1.015 - room, places[index]), "data", "axes fraction", TIE
        )
        size = LABEL_POINTS * gap / line
        style = {"fontsize": size, "color": colours[index], "va": "center", **LITERAL}
        ax.text(1.02 - room, places[index], text, transform=ax.transAxes, **style)


def spread_out(wanted: Floats, gap: float) -> Floats:
    """Places within 0 to 1, in the order of `wanted` and near it, at least `gap` apart."""
    order, steps = np.argsort(wanted, kind="stable"), gap * np.arange(len(wanted))
    slack = wanted[order] - steps
    level = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    places = np.empty(len(wanted))
    places[order] = np.clip(level, gap / 2, 1 - gap / 2 - steps[-1]) + steps
    return places
