"""Paired differences from a first model, as a forest plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from vdastat.plots import style


def plot_comparison(
    ax: Any, table: pd.DataFrame, reference: str, measures: Mapping[str, str]
) -> Figure:
    models = table.index.unique("model")
    axes, places = style.panels(ax, 1, 3, (9, 1.5 + 0.35 * len(models))), np.arange(len(models))
    for own, (measure, name) in zip(axes, measures.items(), strict=True):
        rows = table.xs(measure, level="measure")
        style.axes_or_new(own).axvline(0, color=style.FAINT)
        own.hlines(places, rows["low"], rows["high"], color=style.colour(0))
        own.plot(rows["difference"], places, "o", color=style.colour(0))
        own.set_title(f"{name}: {'higher' if measure == 'auc' else 'lower'} is better", fontsize=10)
        own.set_xlabel(f"difference from {style.short_names([reference])[0]}", **style.LITERAL)
        own.xaxis.set_major_locator(MaxNLocator(4))
        own.spines["left"].set_visible(False)
        own.margins(x=0.15)
        own.set(ylim=(len(models) - 0.5, -0.5), yticks=[])
    axes[0].xaxis.set_major_formatter(PercentFormatter(1))
    style.name_ticks(axes[0].yaxis, list(models))
    return style.figure_of(axes[0])
