"""Plots along the penalty: coefficients, cross-validation and selection probabilities."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.penalty import NAMES
from vdastat.plots import style

_MOST_LINES = 2000
_MOST_CURVES = 10
THIS_MODEL = "this model"
_MARK_STYLES = {"min": ("o", "--"), "1se": ("s", ":"), THIS_MODEL: ("*", "-")}
_SIZE_TICKS = 7
_COVARIATE_LOOK: dict[str, Any] = {"color": "#666666", "linestyle": ":"}


def _draw_lines(
    ax: Axes, x: Floats, heights: Floats, looks: Mapping[int, dict[str, Any]], names: Sequence[str]
) -> None:
    """A line per row of `heights`: those that have `looks` are named, and the rest faint."""
    named = list(looks)
    rest = np.delete(heights, named, axis=0)
    rest = rest[np.argsort(-rest.max(axis=1))[:_MOST_LINES]]
    segments = np.stack([np.broadcast_to(x, rest.shape), rest], axis=2)
    ax.add_collection(LineCollection(list(segments), colors=style.FAINT, linewidths=0.6))
    for row, look in looks.items():
        ax.plot(x, heights[row], marker="o" if len(x) == 1 else "", linewidth=1.5, **look)
    ax.autoscale_view()
    colours = [look["color"] for look in looks.values()]
    style.label_ends(ax, x[-1], heights[named, -1], [names[row] for row in named], colours)


def _in_colour(rows: Iterable[int]) -> dict[int, dict[str, Any]]:
    return {row: style.line_look(index) for index, row in enumerate(rows)}


def plot_path(
    ax: Axes | None,
    lambdas: Floats,
    sizes: Floats,
    names: Sequence[str],
    is_covariate: Bools,
    point: int,
    top: int,
    unit: str,
) -> Axes:
    """`sizes` (terms, points) along one run, of which `point` is the model in use."""
    ax = style.axes_or_new(ax)
    x = style.penalty_axis(ax, lambdas, style.leading_constant(lambdas))
    ax.axvline(x[point], color=style.INK, linestyle="--", linewidth=0.9)
    order = np.lexsort((-sizes.max(axis=1), -sizes[:, point]))
    looks = _in_colour(order[~is_covariate[order]][:top])
    looks |= dict.fromkeys(order[is_covariate[order]][:top], _COVARIATE_LOOK)
    divisor, note = style.covariate_scale(sizes[~is_covariate], sizes[is_covariate])
    _draw_lines(ax, x, np.where(is_covariate[:, None], sizes / divisor, sizes), looks, names)
    ax.set_ylabel(
        f"size, in {unit} per SD" + (f"\ngrey, dotted: {note}" if is_covariate.any() else "")
    )
    ax.set_title("Paths (dashed: this model)")
    return ax


def plot_cv(
    ax: Axes | None,
    path: pd.DataFrame,
    marks: Mapping[str, int],
    metric: str,
    names: Sequence[str] = (),
) -> Axes:
    """Curves for `path`, or a heat map if it is a grid. Runs may have `names`."""
    ax = style.axes_or_new(ax)
    label = metric
    varying = [name for name in NAMES if path[name].nunique() > 1]
    is_grid = len(varying) == 2 and np.prod(path[varying].nunique()) == len(path)
    if is_grid and not names and not path.duplicated(varying).any():
        _draw_grid(ax, path, varying, marks, label)
    else:
        _draw_curves(ax, path, marks, label, names)
    ax.set_title("Cross-validation")
    return ax


def plot_setting(
    ax: Axes | None, x: Array, mean: Floats, se: Floats, point: int, labels: tuple[str, str]
) -> Axes:
    """The best held-out score at each value of a setting that is not a penalty."""
    ax = style.axes_or_new(ax)
    order = np.lexsort((mean, x))
    best = order[np.diff(x[order], prepend=-np.inf) > 0]
    ax.errorbar(x[best], mean[best], se[best], color=style.colour(0), marker="o", elinewidth=0.4)
    mark = ax.plot(x[point], mean[point], "*", ms=12, zorder=5, **_mark_look(THIS_MODEL))
    style.legend(ax, mark, [THIS_MODEL], loc="best")
    if x.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set(xlabel=labels[0], ylabel=f"{labels[1]} ± 1 SE", title="Cross-validation")
    return ax


def plot_named(
    ax: Axes | None, names: Sequence[str], mean: Floats, se: Floats, point: int, metric: str
) -> Axes:
    """The held-out score of each of a few models."""
    ax = style.axes_or_new(ax, (6.4, max(1.6 + 0.3 * len(names), 3.0)))
    ax.errorbar(
        mean, np.arange(len(names)), xerr=se, fmt="o", color=style.colour(0), elinewidth=0.8
    )
    ax.axvline(mean[point], color=style.INK, linestyle="--", linewidth=0.9)
    ax.plot(mean[point], point, "*", ms=12, zorder=5, **_mark_look(THIS_MODEL))
    style.name_ticks(ax.yaxis, names)
    ax.set(xlabel=f"{metric} ± 1 SE", ylim=(len(names) - 0.4, -0.6), title="Cross-validation")
    return ax


def _draw_curves(
    ax: Axes, path: pd.DataFrame, marks: Mapping[str, int], label: str, names: Sequence[str]
) -> None:
    lambdas = path[list(NAMES)].to_numpy()
    runs = [np.asarray(rows) for rows in path.groupby("run").indices.values()]
    if len(runs) == len(path) and not names:  # a list of single penalties makes one curve
        runs = [np.arange(len(path))]
    x = _shared_axis(ax, lambdas, runs)
    mean, se, handles, labels = path["cv_mean"].to_numpy(), path["cv_se"].to_numpy(), [], []
    own = next(rows for rows in runs if marks[THIS_MODEL] in rows)
    for index, rows in enumerate(runs):
        look: dict[str, Any] = {"color": style.colour(index), "marker": style.marker(index)}
        bars = se[rows] if rows is own else None  # Those of every path would hide the curves.
        drawn = ax.errorbar(x[rows], mean[rows], bars, lw=1, elinewidth=0.4, ms=2.5, **look)
        if 1 < len(runs) <= _MOST_CURVES:
            handles.append(drawn.lines[0])
            labels.append(names[index] if names else path["penalty"].iloc[rows[0]])
    for name, point in marks.items():
        shape, dashes = _MARK_STYLES[name]
        if name == THIS_MODEL or point != marks[THIS_MODEL]:
            ax.axvline(x[point], color=style.INK, linestyle=dashes, linewidth=0.9)
        handles += ax.plot(x[point], mean[point], shape, ms=9, zorder=5, **_mark_look(name))
        labels.append(_mark_name(path, name, point))
    style.legend(ax, handles, labels, loc="best", framealpha=1)
    ax.set_ylabel(f"{label} ± 1 SE" + (" on this model's path" if len(runs) > 1 else ""))
    if not names:  # a named run holds the same terms throughout
        _count_terms_on_top(ax, x[own], path["n_selected"].to_numpy()[own])


def _shared_axis(ax: Axes, lambdas: Floats, runs: Sequence[Ints]) -> Floats:
    """One lambda, if every run has it. Otherwise each run is stretched over the whole axis."""
    along = style.leading_constant(lambdas[max(runs, key=len)])
    if len(runs) == 1 or all(lambdas[rows[0], along] > 0 for rows in runs):
        return style.penalty_axis(ax, lambdas, along)
    x = np.empty(len(lambdas))
    for rows in runs:
        x[rows] = np.linspace(0, 1, len(rows))
    ax.set_xticks([0, 0.5, 1], ["largest", "middle", "smallest"])
    ax.set_xlabel("lambda, within each path's own range")
    return x


def _count_terms_on_top(ax: Axes, x: Floats, counts: Any) -> None:
    """The number of terms at some points of this model's run, far enough apart to read."""
    scale = ax.xaxis.get_transform()
    places, width = scale.transform(x), np.ptp(scale.transform(np.array(ax.get_xlim())))
    ticks = [0]
    for point in range(1, len(x)):
        if np.abs(places[point] - places[ticks]).min() >= width / _SIZE_TICKS:
            ticks.append(point)
    top = ax.secondary_xaxis("top")
    texts = {x[point]: f"{counts[point]:,}" for point in ticks}
    top.xaxis.set_major_formatter(FuncFormatter(lambda value, _: texts.get(value, "")))
    top.xaxis.set_major_locator(style.RoomyTicks([x[ticks]]))
    top.xaxis.set_minor_locator(NullLocator())
    top.set_xlabel("terms on this model's path", fontsize=style.LABEL_POINTS + 1)


def _mark_look(name: str) -> dict[str, Any]:
    return {"mfc": "black" if name == THIS_MODEL else "none", "mec": "black"}


def _mark_name(path: pd.DataFrame, name: str, point: int) -> str:
    return f"{name}: {path['n_selected'].iloc[point]:,} selected"


def _draw_grid(
    ax: Axes, path: pd.DataFrame, varying: list[str], marks: Mapping[str, int], label: str
) -> None:
    across, down = varying
    table = path.pivot(index=down, columns=across, values="cv_mean")
    image = ax.imshow(table, cmap="cividis_r", norm=PowerNorm(0.4), origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=label)
    for axis, name, values in ((ax.xaxis, across, table.columns), (ax.yaxis, down, table.index)):
        ticks = np.arange(0, len(values), len(values) // 8 + 1)
        axis.set_ticks(ticks, [f"{value:.2g}" for value in values[ticks]])
        axis.set_label_text(f"{name} lambda")
    ax.tick_params("x", labelrotation=90)
    handles = []
    for name, point in marks.items():
        row = path.iloc[point]
        place = np.searchsorted(table.columns, row[across]), np.searchsorted(table.index, row[down])
        size = {THIS_MODEL: 7, "min": 10, "1se": 13}[name]
        look = {
            "ms": size,
            "mfc": "black" if name == THIS_MODEL else "white",
            "mec": "black",
            "zorder": 20 - size,
        }
        handles += ax.plot(*place, _MARK_STYLES[name][0], **look)  # type: ignore[arg-type]
    style.legend(ax, handles, [_mark_name(path, *mark) for mark in marks.items()], loc="best")


def plot_stability(
    axes: Sequence[Axes],
    lambdas: Floats,
    probabilities: Floats,
    names: Sequence[str],
    stable: Sequence[int],
    cutoff: float,
    mean_entered: Floats,
    bounds: Mapping[float, Floats],
) -> None:
    """Probability paths on the left; the mean selected and the bound by cutoff on the right."""
    left, right = map(style.axes_or_new, axes)
    along = style.leading_constant(lambdas)
    if lambdas.any() and (np.diff(lambdas[:, along]) < 0).all():
        x, _ = (style.penalty_axis(ax, lambdas, along) for ax in axes)
    else:
        by_size = not lambdas.any()
        x = np.arange(len(lambdas), dtype=float) + by_size
        for ax in axes:
            ax.set_xlabel("terms found by the search" if by_size else "grid point")
    left.set(
        ylim=(-0.02, 1.05),
        ylabel=f"selection probability (dashed: cutoff {cutoff:g})",
        title="Stability paths",
    )
    left.plot(x[[0, -1]], [cutoff] * 2, color=style.INK, linestyle="--", linewidth=0.9)
    _draw_lines(left, x, probabilities, _in_colour(stable), names)

    handles, labels = right.plot(x, mean_entered, color="black"), ["mean number selected so far, q"]
    for index, (level, values) in enumerate(bounds.items()):
        look = {"color": style.colour(index), "marker": style.marker(index), "markevery": 0.15}
        handles += right.plot(x, values, "--", markersize=4, linewidth=1.2, **look)  # type: ignore[arg-type]
        labels.append(f"false positives at most, cutoff {level:g}")
    style.legend(right, handles, labels, loc="upper left", frameon=False)
    right.set(ylabel="terms", title="Selected and expected false")
    right.set_ylim(0, max(1.35 * mean_entered.max(), 1))
