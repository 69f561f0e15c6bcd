"""Tables drawn as heat maps or bars: coefficients, contributions and confusion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vdastat.array_types import Array
from vdastat.plots import style
from vdastat.report.tables import count_text, whole_if_possible

_MOST_NUMBERED = 15


def name_inches(labels: Sequence[Any]) -> float:
    """The room that upright names take."""
    return 0.07 * max(map(len, style.short_names(labels)))


def draw_bars(ax: Axes, values: "pd.Series[float]", label: str) -> Axes:
    """A bar for each value, the first on top."""
    ax.barh(np.arange(len(values)), values, color=[style.colour(int(v > 0)) for v in values])
    ax.axvline(0, color=style.INK, linewidth=0.8)
    style.name_ticks(ax.yaxis, list(values.index))
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.set_xlabel(label, **style.LITERAL)
    ax.locator_params("x", nbins=6)
    return ax


def plot_explanation(ax: Axes | None, parts: "pd.Series[float]", title: str, top: int) -> Axes:
    """`parts` is one row of `explain`: the baseline, then the terms."""
    terms = parts.iloc[1:].sort_values(key=lambda values: -values.abs(), kind="stable")
    rest = {f"{len(terms) - top:,} other terms": terms.iloc[top:].sum()} if len(terms) > top else {}
    bars = pd.concat([terms.iloc[:top], pd.Series(rest, dtype=float), parts.iloc[:1]])
    ax = style.axes_or_new(ax, (6.4, max(1.6 + 0.22 * len(bars), 3.0)))
    ax.set_title(title, **style.LITERAL)
    return draw_bars(ax, bars, f"part of the log odds, which sum to {parts.sum():.2f}")


def plot_coef(
    ax: Axes | None,
    terms: pd.DataFrame,
    covariates: pd.DataFrame,
    blocks: Sequence[str],
    n_columns: int,
    unit: str,
) -> Axes:
    """The two frames hold the leading rows, by class, of `n_columns` that are not zero.

    `blocks` has a heading for each of the terms, or empty text.
    """
    n_drawn = len(terms) + len(covariates)
    divisor, heading = style.covariate_scale(terms.to_numpy(), covariates.to_numpy())
    order, headings = style.under_headings([*blocks, *[heading] * len(covariates)])
    values = np.vstack([terms, covariates / divisor, np.zeros(terms.shape[1])])
    names = np.array([*terms.index, *covariates.index, ""], object)
    coef = pd.DataFrame(values[order], names[order], terms.columns)
    height = max(1.8 + 0.2 * len(coef), 3.0) + name_inches(list(coef.columns))
    ax = style.axes_or_new(ax, (max(6.4, 2.4 + 0.17 * coef.shape[1]), height))
    ax.set_title(
        "Coefficients" + (f", largest {n_drawn} of {n_columns:,}" if n_drawn < n_columns else "")
    )
    if coef.empty:
        ax.text(0.5, 0.5, "No term is selected", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    if coef.shape[1] == 2:
        towards = style.short_names(list(coef.columns))[1]
        draw_bars(ax, coef.iloc[:, 1], f"{unit} per SD, toward\n{towards}")
    else:
        draw_cells(ax, coef, f"{unit} per SD")
    style.write_headings(ax, headings)
    return ax


def draw_cells(ax: Axes, coef: pd.DataFrame, label: str) -> None:
    reach = np.abs(coef.to_numpy()).max()
    image = ax.imshow(coef.to_numpy(), cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    style.colour_bar(ax, image, label)
    style.name_ticks(ax.xaxis, list(coef.columns), slant=True)
    style.name_ticks(ax.yaxis, list(coef.index))
    ax.spines[:].set_visible(False)


def plot_class_errors(ax: Axes | None, counts: Array, labels: Sequence[Any], title: str) -> Axes:
    """Of many classes, the worst are named, beside the class that each is most often taken for."""
    ax, sizes = style.axes_or_new(ax, (6.4, 4.8)), counts.sum(axis=1)
    errors, mistaken = (
        1 - counts.diagonal() / np.maximum(sizes, 1e-300),
        counts * (1 - np.eye(len(sizes))),
    )
    worst = [c for c in np.argsort(-errors, kind="stable") if sizes[c]][:_MOST_NUMBERED]
    names = style.short_names(labels)
    ax.barh(np.arange(len(worst)), 100 * errors[worst], color=style.colour(0))
    style.name_ticks(ax.yaxis, [labels[c] for c in worst])
    for place, c in enumerate(worst):
        if mistaken[c].any():
            usual = f" {names[mistaken[c].argmax()]}"
            ax.text(
                100 * errors[c], place, usual, va="center", size=style.LABEL_POINTS, **style.LITERAL
            )
    ax.set(ylim=(len(worst) - 0.4, -0.6), xlim=(0, 130 * max(errors[worst].max(), 0.05)))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(100, ax.get_xlim()[1])])
    ax.set_xlabel("error, %; beside each bar, the usual mistake")
    ax.set_title(f"{title}: the worst {len(worst)} of {len(labels)}")
    return ax


def plot_confusion(ax: Axes | None, counts: Array, labels: Sequence[Any], title: str) -> Axes:
    ax = style.axes_or_new(
        ax, (5.6 + (extra := name_inches(labels) + len(labels) / 12), 4.4 + extra)
    )
    counts = whole_if_possible(counts)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    style.colour_bar(ax, image, "share of the true class")
    size = min(9, 190 / (len(labels) * len(count_text(counts.max()))))
    for (row, column), count in np.ndenumerate(counts) if len(labels) <= _MOST_NUMBERED else ():
        ink = "white" if shares[row, column] > 0.55 else "black" if count else style.FAINT
        ax.text(column, row, count_text(count), ha="center", va="center", color=ink, fontsize=size)
    style.name_ticks(ax.xaxis, labels, slant=True)
    style.name_ticks(ax.yaxis, labels)
    ax.spines[:].set_visible(False)
    ax.set(xlabel="predicted", ylabel="true", title=title)
    return ax
