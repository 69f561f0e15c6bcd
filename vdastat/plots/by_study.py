"""Each selected term, by class, in each study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vdastat.array_types import Floats
from vdastat.plots import style


def plot_studies(
    ax: Any, means: Floats, names: Sequence[str], studies: Sequence[Any], classes: Sequence[Any]
) -> Figure:
    """`means` is (studies, classes, terms), in SDs within classes."""
    columns = min(len(names), 4 if len(classes) <= 12 else 2)
    rows, room = -(-len(names) // columns), 0.07 * max(map(len, style.short_names(classes)))
    width = max(2.3, 0.13 * len(classes))
    axes = style.panels(ax, rows, columns, (width * columns + 2, 1.8 * rows + 0.8 + room))
    # One scale for all, or a term with no effect would look as steep as the rest.
    low, high = np.nanmin(means), np.nanmax(means)
    margin = 0.07 * (high - low) or 1.0
    for term, (own, name) in enumerate(zip(axes, style.short_names(names), strict=False)):
        handles = []
        for study, by_class in enumerate(means[:, :, term]):
            look: dict[str, Any] = {"color": style.colour(study), "marker": style.marker(study)}
            present = np.flatnonzero(~np.isnan(by_class))
            handles += style.axes_or_new(own).plot(present, by_class[present], lw=1, ms=4, **look)
        own.set_title(name, fontsize=10, **style.LITERAL)
        own.set(xlim=(-0.4, len(classes) - 0.6), ylim=(low - margin, high + margin))
        style.name_ticks(own.xaxis, classes, slant=True)
        own.tick_params(labelbottom=term + columns >= len(names), labelsize=style.LABEL_POINTS)
        if term % columns == 0:
            own.set_ylabel("mean, in SDs", fontsize=9)
        if term == columns - 1:
            style.legend(own, handles, style.short_names(studies), title="study", **style.BESIDE)
    for spare in axes[len(names) :]:
        spare.set_axis_off()
    return style.figure_of(axes[0])
