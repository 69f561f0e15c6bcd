"""Held-out error against the number of terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from vdastat.array_types import Floats, Ints
from vdastat.plots import style

_MOST_CLASSES = 12
_LOG_ABOVE = 25  # the ratio of the largest size to the smallest


def plot_size(
    ax: Axes | None,
    sizes: Ints,
    error: Floats,
    error_se: Floats,
    by_class: Floats,
    labels: Sequence[Any],
    own_size: int,
) -> Axes:
    """`by_class` is (sizes, k). With many classes, only the worst get a colour and a name."""
    ax = style.axes_or_new(ax, (7.2, 4.4))
    overall = ax.errorbar(
        sizes, error, np.nan_to_num(error_se), color="black", lw=2, elinewidth=0.7
    )
    overall.lines[0].set(marker="o", markersize=4, zorder=5)
    at_own_size = np.nan_to_num(by_class[np.abs(sizes - own_size).argmin()])
    named = np.sort(np.argsort(-at_own_size, kind="stable")[:_MOST_CLASSES])
    handles: list[Any] = [overall.lines[0]]
    for c in range(len(labels)):
        if c in named:
            index = len(handles) - 1  # among the named, which thus get the most distinct colours
            look: dict[str, Any] = {"color": style.colour(index), "marker": style.marker(index)}
            handles += ax.plot(sizes, by_class[:, c], lw=0.9, markersize=3.5, **look)
        else:
            ax.plot(sizes, by_class[:, c], color=style.FAINT, lw=0.5, marker=".", ms=2, zorder=1)
    handles.append(ax.axvline(own_size, color=style.INK, linestyle="--", linewidth=0.9))
    names = ["all (bars: 1 SE)", *(labels[c] for c in named), "this model"]
    style.side_legend(ax, handles, style.short_names(names))
    if sizes.max() > _LOG_ABOVE * max(sizes.min(), 1) > 0 and sizes.min() > 0:
        style.log_axis(ax, sizes)
    elif len(sizes) == 1:
        ax.set_xticks(sizes)
    else:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.yaxis.set_major_formatter(
        PercentFormatter(1, decimals=0 if np.nanmax(by_class) > 0.1 else 1)
    )
    ax.set_ylim(-0.02 * (top := min(max(ax.get_ylim()[1], 0.05), 1.03)), top)
    ax.set(xlabel="number of terms", ylabel="held-out error", title="Error by size")
    return ax


def plot_learning_curve(ax: Any, table: pd.DataFrame) -> Figure:
    axes, x = style.panels(ax, 1, 3, (10.5, 3.4)), table["n_cases"]
    labels = {"error": "held-out error, %", "auc": "held-out AUC", "brier": "held-out Brier score"}
    for own, (name, label) in zip(map(style.axes_or_new, axes), labels.items(), strict=True):
        mean, sd = (
            table[column] * (100 if name == "error" else 1) for column in (name, f"{name}_sd")
        )
        own.plot(x, mean, "o-", color=style.colour(0))
        highest = np.minimum(mean + sd, 1) if name == "auc" else mean + sd
        own.fill_between(
            x, np.maximum(mean - sd, 0), highest, color=style.colour(0), alpha=0.15, lw=0
        )
        own.set(xlabel="training cases", ylabel=f"{label} ± 1 SD")
    return style.figure_of(axes[0])
