"""ROC, calibration and decision curves."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vdastat.array_types import Floats
from vdastat.metrics.calls import Calls, brier_scores
from vdastat.metrics.intervals import Estimate
from vdastat.metrics.study_calls import StudyCalls
from vdastat.plots import style
from vdastat.wording import shown

_MOST_CURVES = 12
_MOST_BINS, _CASES_PER_BIN = 10, 20
_DIAGONAL, _MODEL = "_diagonal", "_model"  # Labels that no legend shows, to count earlier plots by.


def _unit_square(ax: Axes | None, width: float) -> tuple[Axes, int]:
    """The axes, and how many of these plots they already hold. Each leaves its diagonal."""
    ax = style.axes_or_new(ax, (width, 4.6))
    turn = sum(line.get_label() == _DIAGONAL for line in ax.lines)
    ax.plot([0, 1], [0, 1], "--", color=style.FAINT, linewidth=0.9, zorder=0, label=_DIAGONAL)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    return ax, turn


def _entries(
    ax: Axes, handles: list[Any], texts: list[str], label: object, turn: int
) -> tuple[list[Any], list[str]]:
    """The legend so far, and then these entries under the user's `label` or their number."""
    if label is not None or turn:
        prefix = f"({turn + 1}) " if label is None else f"{shown(label)}, "
        texts = [prefix + text for text in texts]
    if (old := ax.get_legend()) is None:
        return handles, texts
    return [*old.legend_handles, *handles], [*(text.get_text() for text in old.texts), *texts]


def _roc_curve(calls: Calls, c: int) -> tuple[Floats, Floats]:
    """For left-out studies it is the mean of their own curves, as the AUC is."""
    if isinstance(calls, StudyCalls):
        grid, sizes = np.linspace(0, 1, 201), calls.auc_by_study(c)[1]
        curves = [np.interp(grid, *_roc_curve(own, c)) for own in compress(calls.parts, sizes)]
        return np.r_[0, grid], np.r_[0, np.average(curves, axis=0, weights=sizes[sizes > 0])]
    _, level = np.unique(-calls.log_odds[:, c], return_inverse=True)
    false, true = (
        np.r_[0, np.cumsum(np.bincount(level, calls.weights * is_kind))]
        for is_kind in (calls.truth != c, calls.truth == c)
    )
    return false / false[-1], true / true[-1]


def plot_roc(ax: Axes | None, calls: Calls, label: object = None) -> Axes:
    """With many classes, the lowest curves get a colour and a name. Dots mark the calls made.

    A later plot on the same axes takes a new colour, or new dashes if colours stand for classes.
    """
    positive = calls.positive_class
    classes = range(len(calls.labels)) if positive is None else [positive]
    areas = {c: auc for c in classes if not np.isnan((auc := calls.auc(c)).value)}
    named = sorted(sorted(areas, key=lambda c: areas[c].value)[:_MOST_CURVES])
    (ax, turn), handles = _unit_square(ax, 7.4 if positive is None else 5.0), list[Any]()
    for c in areas:
        curve = _roc_curve(calls, c)
        if c not in named:
            ax.plot(*curve, color=style.FAINT, lw=0.7, zorder=1)
            continue
        look = style.line_look(turn)
        if positive is None:
            index = c if len(classes) <= _MOST_CURVES else named.index(c)
            look = {"color": style.colour(index), "linestyle": style.dash(turn)}
        handles += ax.plot(*curve, lw=1.4, **look)
        found = calls.diagnostics(c)
        ax.plot(1 - found["specificity"].value, found["sensitivity"].value, marker="o", **look)
    names = style.short_names([calls.labels[c] for c in named])
    if positive is None:
        texts = [f"{name}: {areas[c].value:.3f}" for name, c in zip(names, named, strict=True)]
        title = "AUC" + (
            f", lowest {len(named)} of {len(areas)}" if len(named) < len(areas) else ""
        )
        style.side_legend(ax, *_entries(ax, handles, texts, label, turn), title=title)
    elif areas:
        texts = [f"{names[0]}: AUC {areas[positive].as_number()}"]
        style.legend(ax, *_entries(ax, handles, texts, label, turn), loc="lower right")
    ax.set(xlabel="1 - specificity", ylabel="sensitivity", title="ROC (dots: the calls made)")
    return ax


def plot_calibration(ax: Axes | None, calls: Calls, label: object = None) -> Axes:
    """Of the positive class, or else of each row's most probable one, in bins of probability."""
    (ax, turn), positive = _unit_square(ax, 5.0), calls.positive_class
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
    bars = np.nan_to_num([[e.value - e.low, e.high - e.value] for _, e in points]).T
    x, y = [mean for mean, _ in points], [share.value for _, share in points]
    drawn = ax.errorbar(x, y, bars, marker="o", elinewidth=0.8, **style.line_look(turn))
    texts = [f"Brier score {calls.mean(brier_scores(calls.truth, calls.probabilities)):.3f}"]
    texts[0] += ", summed over classes"
    style.legend(ax, *_entries(ax, [drawn.lines[0]], texts, label, turn), loc="upper left")
    what = (
        "the most probable class" if positive is None else style.short_names(calls.labels)[positive]
    )
    ax.set_xlabel(f"predicted probability of {what}", **style.LITERAL)
    ax.set(
        ylabel="observed share" + (" (bars: 95% interval)" if bars.any() else ""),
        title="Calibration",
    )
    return ax


def plot_decision_curve(
    ax: Axes | None, calls: Calls, table: pd.DataFrame, label: object = None
) -> Axes:
    """The lines for all and for none are drawn once, with the first model."""
    ax, table = style.axes_or_new(ax, (5.6, 4.6)), table.sort_index()
    turn = sum(line.get_label() == _MODEL for line in ax.lines)
    handles = ax.plot(table["model"], lw=1.6, label=_MODEL, **style.line_look(turn))
    text = "the model" if label is None else shown(label)
    handles, texts = _entries(ax, handles, [text], None, turn if label is None else 0)
    if not turn:
        handles = [*ax.plot(table["all"], "--", color=style.INK, lw=1), *handles]
        handles.insert(1, ax.axhline(0, color=style.FAINT, lw=1))
        texts = ["act on all", "act on none", *texts]
        assert calls.positive_class is not None
        # No model can gain more than the share of positive rows, and large losses say nothing more.
        most = max(calls.mean(calls.truth == calls.positive_class), 0.01)
        name = style.short_names(calls.labels)[calls.positive_class]
        ax.set_xlabel(f"threshold probability of {name}", **style.LITERAL)
        ax.set(ylim=(-0.15 * most, 1.1 * most), ylabel="net benefit", title="Decision curve")
    style.legend(ax, handles, texts, loc="best")
    return ax
