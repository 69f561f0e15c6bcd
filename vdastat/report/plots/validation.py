"""ROC and calibration curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vdastat.report.calls import Calls
from vdastat.report.intervals import Estimate
from vdastat.report.plots import style

_MOST_CURVES = 12
_MOST_BINS, _CASES_PER_BIN = 10, 20


def _unit_square(ax: Axes | None, width: float) -> Axes:
    ax = style.axes_or_new(ax, (width, 4.6))
    ax.plot([0, 1], [0, 1], color=style.FAINT, linestyle="--", linewidth=0.9, zorder=0)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    return ax


def plot_roc(ax: Axes | None, calls: Calls) -> Axes:
    """With many classes, the lowest curves get a colour and a name. Dots mark the calls made."""
    positive = calls.positive_class
    classes = range(len(calls.labels)) if positive is None else [positive]
    areas = {c: auc for c in classes if not np.isnan((auc := calls.auc(c)).value)}
    named = sorted(sorted(areas, key=lambda c: areas[c].value)[:_MOST_CURVES])
    ax, handles = _unit_square(ax, 7.4 if positive is None else 5.0), list[Any]()
    for c in areas:
        _, level = np.unique(-calls.log_odds[:, c], return_inverse=True)
        false, true = (
            np.r_[0, np.cumsum(np.bincount(level, calls.weights * is_kind))]
            for is_kind in (calls.truth != c, calls.truth == c)
        )
        colour, layer = (style.colour(c), 2) if c in named else (style.FAINT, 1)
        line = ax.plot(false / false[-1], true / true[-1], color=colour, lw=1.4, zorder=layer)
        if c in named:
            found, handles = calls.diagnostics(c), handles + line
            ax.plot(1 - found["specificity"].value, found["sensitivity"].value, "o", color=colour)
    names = style.short_names([calls.labels[c] for c in named])
    if positive is None:
        texts = [f"{name}: {areas[c].value:.3f}" for name, c in zip(names, named, strict=True)]
        style.legend(ax, handles, texts, title="AUC", **style.BESIDE)
    elif areas:
        style.legend(
            ax, handles, [f"{names[0]}: AUC {areas[positive].as_number()}"], loc="lower right"
        )
    ax.set(xlabel="1 - specificity", ylabel="sensitivity", title="ROC (dots: the calls made)")
    return ax


def plot_calibration(ax: Axes | None, calls: Calls) -> Axes:
    """Of the positive class, or else of each row's most probable one, in bins of probability."""
    ax, positive = _unit_square(ax, 5.0), calls.positive_class
    named = (
        calls.probabilities.argmax(axis=1)
        if positive is None
        else np.full(len(calls.truth), positive)
    )
    given = calls.probabilities[np.arange(len(named)), named]
    n_bins = int(np.clip(len(np.unique(calls.rows)) // _CASES_PER_BIN, 2, _MOST_BINS))
    # Confident rows crowd at the ends, which therefore get narrow bins.
    edges = np.unique(np.r_[np.linspace(0, 1, n_bins // 2 + 2)[1:-1], 0.05, 0.95])
    bins, points = np.searchsorted(edges, given), list[tuple[float, Estimate]]()
    for number in np.unique(bins[calls.weights > 0]):
        mean = np.average(given[bins == number], weights=calls.weights[bins == number])
        points.append((mean, calls.share(calls.truth == named, bins == number)))
    bars = np.array([[e.value - e.low, e.high - e.value] for _, e in points]).T
    ax.errorbar(
        [x for x, _ in points],
        [e.value for _, e in points],
        bars,
        fmt="o-",
        color=style.colour(0),
        elinewidth=0.8,
    )
    what = (
        "the most probable class" if positive is None else style.short_names(calls.labels)[positive]
    )
    ax.set_xlabel(f"predicted probability of {what}", **style.LITERAL)
    ax.set(ylabel="observed share (bars: 95% interval)", title="Calibration")
    return ax
