"""The selected columns on every case."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from vdastat.array_types import Bools, Floats, Ints
from vdastat.plots import style
from vdastat.plots.grids import name_inches

UNPENALISED = "unpenalised"  # the heading of the columns that keep their order
_COLOUR_LIMIT = 2.5  # standard deviations
_UNDETECTED = "0.55"  # a grey, which the colour scale never is
_CELLS: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}


def plot_heatmap(
    ax: Axes | None,
    scores: Floats,
    is_undetected: Bools,
    codes: Ints,
    is_predicted: Bools,
    names: Sequence[str],
    headings: Sequence[str],
    labels: Sequence[Any],
    title: str,
) -> Axes:
    """`scores` (cases, columns) are standardised. Columns go under their `headings`.

    Cases go across, by class, and within it those whose class `is_predicted` come last.
    """
    height = max(1.9 + 0.16 * (len(names) + len(set(headings)) - 1), 3.2) + name_inches(labels)
    ax = style.axes_or_new(ax, (max(8.0, 2.4 + 0.17 * len(labels)), height))
    cases = np.lexsort((is_predicted, codes))
    columns, places = style.under_headings(headings)
    for heading in set(headings) - {UNPENALISED}:
        is_own = np.array([j >= 0 and headings[j] == heading for j in columns])
        columns[is_own] = columns[is_own][_clustered(scores[:, columns[is_own]])]
    is_blank, row_names = (columns < 0)[:, None], [names[j] if j >= 0 else "" for j in columns]
    cells = np.where(is_blank, np.nan, scores[np.ix_(cases, columns)].T)
    marked = np.where(is_undetected[np.ix_(cases, columns)].T & ~is_blank, 1.0, np.nan)
    image = ax.imshow(cells, "RdBu_r", vmin=-_COLOUR_LIMIT, vmax=_COLOUR_LIMIT, **_CELLS)
    if is_undetected.any():
        ax.imshow(marked, ListedColormap([_UNDETECTED]), **_CELLS)
        title += "\ngrey: not detected"
    for edge in np.flatnonzero(np.diff(codes[cases])):
        ax.axvline(edge + 0.5, color="black", linewidth=0.6)
    style.name_ticks(ax.yaxis, row_names)
    style.write_headings(ax, places)
    ax.set(xticks=[], title=title + style.predicted_note(is_predicted, "pale"))
    ax.spines[:].set_visible(False)

    bar_height = 11 / style.length_in_points(ax.yaxis)
    bar = ax.inset_axes((0, -1.3 * bar_height, 1, bar_height))
    colours = ListedColormap([style.colour(c) for c in range(len(labels))])
    alpha = np.where(is_predicted[None, cases], 0.45, 1.0)
    bar.imshow(
        codes[None, cases], colours, vmin=-0.5, vmax=len(labels) - 0.5, alpha=alpha, **_CELLS
    )
    bar.set_axis_off()
    _name_blocks(bar, ax, codes, labels)
    style.colour_bar(ax, image, "SDs from the mean", extend="both")
    return ax


def _name_blocks(bar: Axes, ax: Axes, codes: Ints, labels: Sequence[Any]) -> None:
    """Name each class under its block. Names of narrow blocks move aside, on a tie."""
    present, counts = np.unique(codes, return_counts=True)
    middles = (np.cumsum(counts) - counts / 2) / len(codes)
    texts = style.short_names([labels[c] for c in present])
    size, width = style.name_size(ax.xaxis, len(texts)), 0.7 * style.length_in_points(ax.xaxis)
    level = 0.65 * size * (max(map(len, texts)) + 1) / width
    is_upright = level * len(texts) > 1
    gap = min(1.1 * size / width, 1 / len(texts)) if is_upright else level
    look: dict[str, Any] = {"ha": "center", "va": "top", "rotation": 90 if is_upright else 0}
    for text, middle, place in zip(texts, middles, style.spread_out(middles, gap), strict=True):
        bar.annotate("", (middle, 0), (place, -0.7), "axes fraction", arrowprops=style.TIE)
        bar.text(place, -0.8, text, transform=bar.transAxes, size=size, **look, **style.LITERAL)


def _clustered(scores: Floats) -> Ints:
    """The columns in the order of an average-linkage tree, so that similar ones are neighbours."""
    from scipy.cluster import hierarchy

    if scores.shape[1] < 3:
        return np.arange(scores.shape[1])
    clipped = np.clip(np.nan_to_num(scores.T), -_COLOUR_LIMIT, _COLOUR_LIMIT)
    return hierarchy.leaves_list(hierarchy.linkage(clipped, "average", optimal_ordering=True))
