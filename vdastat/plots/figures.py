"""The figures of a fitted model: what each plot is given to draw."""

import textwrap
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.cells import annotations_of
from vdastat.design.formula import columns_of
from vdastat.design.table import is_table
from vdastat.effects.contrasts import with_effects
from vdastat.errors import VDAError, check_count, warn
from vdastat.matrices import blocks, dense
from vdastat.model_selection.stability_selection import Stability
from vdastat.model_selection.tuning import CHOICES
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model, NewRows, Offer
from vdastat.plots import cases, grids, paths, sizes
from vdastat.plots.by_study import plot_studies
from vdastat.plots.effects import plot_odds_ratios
from vdastat.plots.heatmap import UNPENALISED, plot_heatmap
from vdastat.plots.projection import plane_of
from vdastat.plots.style import figure_of, panels, short_names
from vdastat.preprocessing.new_data import read_for
from vdastat.preprocessing.steps.detection_limits import DetectionLimits
from vdastat.report import coefficients
from vdastat.report.equation import explanation_frame
from vdastat.report.stability_summary import MOST_NAMED
from vdastat.report.summary import held_out_confusion, metric_name
from vdastat.report.tables import confusion_counts, confusion_title
from vdastat.results.labelled_rows import labelled_calls, split_codes
from vdastat.subsampling import subsample
from vdastat.wording import counted

_PLOTTED_CUTOFFS = (0.6, 0.75, 0.9)
_MOST_NAMED_SUMS = 8  # Of a stack with more candidates, only the single members are drawn.
_MOST_CASES_DRAWN = 1000
_LARGEST_SHOWN = 8  # of very many classes, in the vertex picture
_STAND_INS = ("size", "confusion", "heatmap")


def path(model: Model, ax: Axes | None, top: int) -> Axes:
    model.require(Offer.PATH, "plot_path()")
    points, terms, norms = coefficients.sizes_along_run(model)
    names = [model.setup.design.term_names[term] for term in terms]
    lambdas, here = model.candidates.path.lambdas[points], int(model.point - points[0])
    is_covariate, top = ~model.setup.groups.is_penalised[terms], check_count("top", top, 0)
    unit = coefficients.class_scale(model)[1]
    return paths.plot_path(ax, lambdas, norms, names, is_covariate, here, top, unit)


def cv(fitted: Fitted, ax: Axes | None) -> Axes:
    fitted.model.require_folds("plot_cv()")
    model, metric = fitted.model, metric_name(fitted.model.setup.metric)
    scores = model.tuned.scores
    if (members := model.candidates.members) is not None:
        counts = members.is_offered.sum(axis=1)
        points = np.flatnonzero(
            (counts == 1) | (counts == counts.max()) | (len(counts) <= _MOST_NAMED_SUMS)
        )
        names, place = [model.run_name(point) for point in points.tolist()], len(points) - 1
        return paths.plot_named(ax, names, scores.mean[points], scores.se[points], place, metric)
    if model.cv_axis is not None:
        detail, label = model.cv_axis
        x = model.candidates.details[detail]
        return paths.plot_setting(ax, x, scores.mean, scores.se, model.point, (label, metric))
    if _tries_sizes_alone(model):
        labels = "number of terms", metric
        return paths.plot_setting(ax, model.sizes, scores.mean, scores.se, model.point, labels)
    _, firsts = np.unique(model.candidates.run_of_point, return_index=True)
    names = [model.run_name(point) for point in firsts]
    marks = {paths.THIS_MODEL: model.point} | {how: model.point_by(how) for how in CHOICES}
    frame = coefficients.path_frame(model)
    frame["n_selected"] -= (~model.setup.groups.is_penalised[model.terms]).sum()
    return paths.plot_cv(ax, frame, marks, metric, names if all(names) else ())


def _tries_sizes_alone(model: Model) -> bool:
    """Whether a search chose the terms, and every size of them has the same penalty."""
    return bool(model.reasons()) and not np.ptp(model.candidates.path.lambdas, axis=0).any()


def size(fitted: Fitted, ax: Axes | None) -> Axes:
    fitted.model.require_folds("plot_size()")
    fitted.model.require(Offer.SELECTION, "plot_size()")
    model, scores = fitted.model, fitted.model.tuned.scores
    is_shown = model.neighbours & (model.sizes >= min(model.sizes.max(), 1))
    own_size, counts = int(model.sizes[model.point]), np.unique(model.sizes[is_shown])
    best = [model.tuned.best_of(np.flatnonzero(is_shown & (model.sizes == n))) for n in counts]
    points = np.where(counts == own_size, model.point, best)
    confusion = scores.confusion[points]
    rows = confusion.sum(axis=2)
    by_class = 1 - confusion.diagonal(axis1=1, axis2=2) / np.where(rows > 0, rows, np.nan)
    errors = scores.error[points], scores.error_se[points], by_class
    return sizes.plot_size(ax, counts, *errors, model.setup.classes.labels, own_size)


def _has_classes(model: Model, data: Any) -> bool:
    """Whether new rows come with a response: as a pair, or with all its columns."""
    if not is_table(data):
        return isinstance(data, tuple | Artist)  # `split_codes` explains misplaced axes
    table, response = annotations_of(data), model.setup.response or model.setup.classes.name
    return all(name in table for name in columns_of(response))


def _new_rows(model: Model, data: Any) -> tuple[NewRows, Ints, Ints, Bools]:
    """Rows, the places of those that can be drawn, each row's class, and if it is predicted."""
    data, codes = split_codes(model, data) if _has_classes(model, data) else (data, np.array(-1))
    rows = model.read(data)
    calls = model.calls(rows)
    has_no_class = (codes < 0) & ~rows.is_lost & ((calls < 0) | (calls >= len(model.setup.classes)))
    kept = np.flatnonzero(~rows.is_lost & ~has_no_class)
    if has_no_class.any():
        warn(f"Left out {counted(int(has_no_class.sum()), 'unlabelled row')} that got no class.")
    if not len(kept):
        raise VDAError("No row has the values that the model needs, so there is nothing to draw.")
    if rows.is_lost.any():
        warn(f"Left out {counted(int(rows.is_lost.sum()), 'row')} with a missing value.")
    is_predicted = np.broadcast_to(codes < 0, rows.is_lost.shape)
    return rows, kept, np.where(is_predicted, calls, codes), is_predicted


def _drawn_rows(fitted: Fitted, data: Any, purpose: str) -> tuple[Floats, Ints, Bools]:
    """Their coordinates and classes, and whether each class is only predicted."""
    if data is None:
        batch, rows = fitted.prepared_rows(purpose), fitted.model.setup.sample.used
        return (
            fitted.model.coordinates_of(batch, rows),
            fitted.codes[rows],
            np.zeros(len(rows), bool),
        )
    new, rows, codes, is_predicted = _new_rows(fitted.model, data)
    return new.coordinates[rows], codes[rows], is_predicted[rows]


def vertices(
    fitted: Fitted, data: Any, ax: Axes | None, axes: Any = None, classes: Any = None
) -> Axes:
    model, setup = fitted.model, fitted.model.setup
    drawn, coloured = _drawn_rows(fitted, data, "plot_vertices()"), np.arange(len(setup.classes))
    if len(coloured) > cases.MOST_COLOURED and setup.geometry.vertices.shape[1] > 1:
        coloured = np.sort(np.argsort(-setup.sample.class_counts, kind="stable")[:_LARGEST_SHOWN])
        if classes is None and axes is None:
            classes = [setup.classes.labels[c] for c in coloured]
    plane = plane_of(model, axes, classes)
    if classes is not None and len(coloured) < len(setup.classes):
        coloured = np.unique([setup.classes.position("classes", label) for label in classes])
    return cases.plot_vertices(
        ax, *drawn, setup.classes.labels, setup.geometry, model.classify, plane, coloured
    )


def log_odds(fitted: Fitted, data: Any, ax: Axes | None) -> Axes:
    model, (coordinates, codes, is_predicted) = fitted.model, _drawn_rows(fitted, data, "plot()")
    scores, costs, cut = model.scores(coordinates), model.rule.cost_matrix, 0.0
    if costs is not None:
        cut = float(
            np.log(np.maximum([costs[0, 1] - costs[0, 0], costs[1, 0] - costs[1, 1]], 1e-300))
            @ [1, -1]
        )
    labels = model.setup.classes.labels
    ax = cases.plot_log_odds(ax, scores[:, 1] - scores[:, 0], codes, is_predicted, labels, cut)
    ax.set_title(ax.get_title() + (" of the training rows" if data is None else ""))
    return ax


def suited(name: str, model: Model) -> str:
    """The figure to draw for `name`. Effects say more than a spline's or a factor's slopes.

    The vertex picture says little of two classes, and cannot be read with very many.
    """
    k = len(model.setup.classes)
    if name == "coef" and model.effects:
        return "effects"
    if (
        name != "vertices"
        or (2 < k <= cases.MOST_COLOURED)
        or (k > 2 and model.setup.geometry.vertices.shape[1] == 1)
    ):
        return name
    return "log odds" if k == 2 else "classes"


def heatmap(fitted: Fitted, data: Any, ax: Axes | None, top: int) -> Axes:
    model, setup, columns = fitted.model, fitted.model.setup, fitted.model.predictor.columns
    if not len(columns):
        raise VDAError("No term is selected, so there is nothing to draw. Lower the penalty.")
    places = np.sort(coefficients.by_importance(model, check_count("top", top)))
    drawn = columns[places]
    is_apart = coefficients.is_covariate(setup, drawn)
    order = np.argsort(is_apart, kind="stable")
    headings = np.where(is_apart, UNPENALISED, coefficients.block_headings(setup, drawn))
    if data is None:
        x, codes, rows = (
            fitted.prepared_rows("plot_heatmap()").measured,
            fitted.codes,
            setup.sample.used,
        )
        is_predicted = np.zeros(len(codes), bool)
    else:
        new, rows, codes, is_predicted = _new_rows(model, data)
        x = new.measured
    rows, _ = subsample(rows, codes, _MOST_CASES_DRAWN)
    values = np.vstack([dense(block) for _, block in blocks(x, rows, places, 0)])
    scaling = model.candidates.scaling
    scores = (values - scaling.center[drawn]) / scaling.spread[drawn]
    return plot_heatmap(
        ax,
        scores[:, order],
        _undetected(fitted, data, rows)[:, places[order]] & ~np.isnan(scores[:, order]),
        codes[rows],
        is_predicted[rows],
        [setup.design.column_names[j] for j in drawn[order]],
        headings[order].tolist(),
        setup.classes.labels,
        "Selected terms"
        + (f", leading {len(drawn)} of {len(columns):,}" if len(drawn) < len(columns) else ""),
    )


def _undetected(fitted: Fitted, data: Any, rows: Ints) -> Bools:
    """Which of the model's values were not detected, in these rows of `data` or of training."""
    model, columns = fitted.model, fitted.model.predictor.columns
    if not model.pipeline.find(DetectionLimits):
        return np.zeros((len(rows), len(columns)), bool)
    if data is None:
        assert fitted.held is not None
        return model.pipeline.undetected(
            fitted.held.read(rows, model.pipeline.needs(columns)), columns
        )
    data = data[0] if isinstance(data, tuple) else data
    batch, _ = read_for(model.pipeline, model.setup.source, data, columns)
    return model.pipeline.undetected(batch, columns)[rows]


def studies(model: Model, ax: Any, top: int) -> Figure:
    setup, reference = model.setup, model.tuned.reference
    model.require(Offer.TRAINING, "plot_studies()")
    if reference is None or not len(reference.by_study):
        raise VDAError("plot_studies() needs several studies. Fit again with study=.")
    columns = model.predictor.columns[coefficients.by_importance(model)]
    columns = columns[np.isin(columns, reference.columns)][: check_count("top", top)]
    if not len(columns):
        raise VDAError("No measurement is selected, so there is nothing to draw.")
    own = reference.at(np.searchsorted(reference.columns, columns))
    means = (own.by_study - own.shares @ own.means) / np.sqrt(own.variances)
    names = [setup.design.column_names[j] for j in columns]
    return plot_studies(ax, means, names, setup.sample.study_labels, setup.classes.labels)


def explanation(model: Model, row: Any, ax: Axes | None, top: int) -> Axes:
    frame = explanation_frame(model, row)
    if len(frame) != 1:
        raise VDAError(f"plot_explain() draws one row, not {len(frame):,}. Pass data.iloc[[0]].")
    if frame.isna().any(axis=None):
        raise VDAError("This row lacks a value that the model needs, so it has no explanation.")
    leader, runner_up, call = (
        each.iloc[0] for each in (frame.leader, frame.runner_up, frame.predicted)
    )
    title = "\nagainst ".join(short_names([leader, runner_up]))
    if pd.isna(call) or call != leader:
        title += "; no call" if pd.isna(call) else f"; called {short_names([call])[0]}"
    elif model.rule.cost_matrix is not None:
        title += f", by the rule's {'cut-off' if model.rule.cut_off else 'costs'}"
    title = f"Row {short_names([frame.index[0]])[0]}: {title}"
    return grids.plot_explanation(ax, frame.iloc[0], title, check_count("top", top))


def coef(model: Model, ax: Axes | None, top: int) -> Axes:
    model.require(Offer.COEFFICIENTS, "plot_coef()")
    to_classes, unit = coefficients.class_scale(model)
    leading = coefficients.leading_columns(
        model, model.linear.slopes @ to_classes, check_count("top", top)
    )
    return grids.plot_coef(ax, *leading, len(model.predictor.columns), unit)


def confusion(model: Model, data: Any, ax: Axes | None) -> Axes:
    labels = model.setup.classes.labels
    if data is None:
        counts, title = held_out_confusion(model)
        return grids.plot_confusion(ax, counts, labels, textwrap.fill(title, 32))
    codes, calls = labelled_calls(model, *split_codes(model, data))
    counts = confusion_counts(codes, calls, len(labels))
    return grids.plot_confusion(ax, counts, labels, confusion_title(len(codes) - counts.sum()))


def class_errors(model: Model, ax: Axes | None) -> Axes:
    counts, _ = held_out_confusion(model)
    kind = "Held-out" if model.tuned.cross_validated else "Training"
    return grids.plot_class_errors(ax, counts, model.setup.classes.labels, f"{kind} error by class")


def _rows_that_fit(fitted: Fitted) -> int:
    """In one panel of the overview, which grows with the number of classes."""
    return int(np.clip(len(fitted.model.setup.classes), 15, 40))


# How each figure that a kind of model can name is drawn, from the model, some rows and the axes.
BY_NAME: dict[str, Callable[[Fitted, Any, Axes | None], Axes]] = {
    "path": lambda fitted, _, ax: path(fitted.model, ax, top=10),
    "cv": lambda fitted, _, ax: cv(fitted, ax),
    "size": lambda fitted, _, ax: size(fitted, ax),
    "coef": lambda fitted, _, ax: coef(fitted.model, ax, _rows_that_fit(fitted) if ax else 20),
    "effects": lambda fitted, _, ax: plot_odds_ratios(
        fitted.model, ax, _rows_that_fit(fitted) if ax else 20
    ),
    "confusion": lambda fitted, _, ax: confusion(fitted.model, None, ax),
    "vertices": vertices,
    "log odds": log_odds,
    "classes": lambda fitted, _, ax: class_errors(fitted.model, ax),
    "heatmap": lambda fitted, data, ax: heatmap(
        fitted, data, ax, _rows_that_fit(fitted) if ax else 50
    ),
}


def _overview_names(fitted: Fitted, data: Any) -> list[str]:
    """The kind's four figures. Others stand in for those that cannot be drawn or have one point."""
    model, run = fitted.model, fitted.model.candidates.run_of_point
    has_rows, has_folds = data is not None or fitted.held is not None, model.tuned.cross_validated
    has_sizes = model.offers(Offer.SELECTION) and np.ptp(model.sizes[model.neighbours]) > 0
    is_useful = {
        "path": (run == run[model.point]).sum() > 1 and not model.reasons(),  # a search has none
        "cv": has_folds and len(run) > 1 and not _tries_sizes_alone(model),
        "size": has_folds and has_sizes,
        "vertices": has_rows,
        "log odds": has_rows,
        "heatmap": has_rows and len(model.terms) > 0,
    }
    wanted = [suited(name, model) for name in model.overview]
    spares = (n for n in _STAND_INS if n not in wanted and is_useful.get(n, True))
    names = [name if is_useful.get(name, True) else next(spares, "") for name in wanted]
    return list(filter(None, names))


def overview(fitted: Fitted, data: Any, ax: Any) -> Figure:
    fitted = with_effects(fitted)
    model, names = fitted.model, _overview_names(fitted, data)
    labels, rows = model.setup.classes.labels, 1 if ax is None and len(names) <= 2 else 2
    extra = grids.name_inches(labels)
    crowd = max(len(labels) - 12, 0)  # of names, along an axis or in a legend
    axes = panels(ax, rows, 2, (11.5 + extra + crowd / 5, (8.5 + extra + crowd / 6) * rows / 2))
    for name, own in zip_longest(names, axes):
        if name is None:
            own.set_axis_off()
        elif name == "confusion" and not model.tuned.cross_validated and _has_classes(model, data):
            confusion(model, data, own)
        else:
            BY_NAME[name](fitted, data, own)
    for letter, own in zip("abcd", axes[: len(names)] if ax is None else [], strict=False):
        own.annotate(
            letter, (0, 1), (-18, 8), "axes fraction", "offset points", weight="bold", size=13
        )
    return figure_of(axes[0])


def stability(outcome: Stability, ax: Any) -> Figure:
    found = outcome.frequencies
    names = [outcome.group_name(group) for group in found.groups]
    stable = np.searchsorted(
        found.groups, outcome.stable_groups[np.isin(outcome.stable_groups, found.groups)]
    ).tolist()
    bounds = {
        cutoff: np.array([outcome.bound.pfer(q, cutoff) for q in found.mean_entered])
        for cutoff in sorted({*_PLOTTED_CUTOFFS, outcome.cutoff})
    }
    axes = panels(ax, 1, 2, (10.5, 4.4))
    lines = found.lambdas, found.probabilities, names, stable[:MOST_NAMED]
    paths.plot_stability(axes, *lines, outcome.cutoff, found.mean_entered, bounds)
    return figure_of(axes[0])
