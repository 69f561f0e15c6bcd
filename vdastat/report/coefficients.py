"""A model's coefficients and path as labelled frames."""

from itertools import compress

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.models.model import Model, Offer
from vdastat.models.setup import Setup
from vdastat.penalty import NAMES
from vdastat.report.own_printing import noted
from vdastat.wording import shown


def axis_names(model: Model) -> list[str]:
    return [f"axis{axis + 1}" for axis in range(model.setup.geometry.vertices.shape[1])]


def params_frame(model: Model, standardized: bool = False) -> pd.DataFrame:
    linear, names = model.linear, model.setup.design.column_names
    values = np.zeros((len(names) + 1, len(linear.intercept)))
    values[np.r_[0, linear.columns + 1]] = (
        np.vstack([linear.intercept, _standardised_slopes(model)])
        if standardized
        else model.on_own_values(linear.intercept, linear.slopes)
    )
    return pd.DataFrame(values, [unused_name("Intercept", names), *names], axis_names(model))


def unused_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name = f"({name})"
    return name


def _standardised_slopes(model: Model) -> Floats:
    return model.linear.slopes * model.candidates.scaling.spread[model.linear.columns, None]


def is_covariate(setup: Setup, columns: Ints) -> Bools:
    """Whether each column is unpenalised."""
    return ~setup.groups.is_penalised[setup.design.term_of_column[columns]]


def by_importance(model: Model, top: int | None = None) -> Ints:
    """Positions among the model's columns: the `top` penalised ones, then as many covariates.

    The largest standardised coefficients come first. Nothing shrinks a covariate, so its size
    cannot be ranked against those of the others; covariates keep the data's order.
    """
    if model.offers(Offer.COEFFICIENTS):
        sizes = np.linalg.norm(_standardised_slopes(model), axis=1)
    else:  # the spread of the class means stands in
        profile = model.profile("This plot")
        sizes = profile.means.std(axis=0) / model.candidates.scaling.spread[profile.columns]
    order = np.argsort(-sizes, kind="stable")
    is_apart = is_covariate(model.setup, model.predictor.columns[order])
    return np.r_[order[~is_apart][:top], np.sort(order[is_apart][:top])]


def block_headings(setup: Setup, columns: Ints) -> list[str]:
    """For each column, the blocks that it is made from; all empty if the model has but one."""
    if not setup.has_layers:
        return [""] * len(columns)
    names = [shown(block.name) for block in setup.blocks]
    reads = setup.reads_block[:, setup.design.term_of_column[columns]].T
    return [" and ".join(compress(names, own)) or "in no block" for own in reads]


def leading_columns(
    model: Model, slopes: Floats, top: int
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """`slopes` per standard deviation, of the `top` penalised columns and of the covariates.

    The former's blocks come with them.
    """
    setup, order = model.setup, by_importance(model, top)
    columns = model.linear.columns[order]
    pulls = slopes[order] * model.candidates.scaling.spread[columns, None]
    names = [setup.design.column_names[j] for j in columns]
    frame, is_apart = pd.DataFrame(pulls, names, setup.classes.labels), is_covariate(setup, columns)
    return frame.loc[~is_apart], frame.loc[is_apart], block_headings(setup, columns[~is_apart])


def path_frame(model: Model) -> pd.DataFrame:
    tuned, path, scores = model.tuned, model.candidates.path, model.tuned.scores
    held_out = {"cv_mean": scores.mean, "cv_se": scores.se, "cv_error": scores.error}
    return pd.DataFrame(
        {
            **dict(zip(NAMES, path.lambdas.T, strict=True)),
            "n_selected": model.term_counts,
            "objective": path.objective,
            "gap": path.gap,
            **(held_out if tuned.cross_validated else {}),
            "converged": path.gap <= model.setup.tol,
            "run": model.candidates.run_of_point,
            **model.candidates.details,
            "penalty": np.array(model.penalty_names)[model.candidates.run_of_point],
        }
    )


def with_covariates_marked(frame: pd.DataFrame, setup: Setup, terms: Ints) -> pd.DataFrame:
    """`frame`, which has a row for each of `terms`, and `unpenalised` if any term is."""
    is_penalised = setup.groups.is_penalised
    return frame if is_penalised.all() else frame.assign(unpenalised=~is_penalised[terms])


def term_label(setup: Setup, term: int, name: str | None = None) -> str:
    """How a printed table calls a term, or its column `name`."""
    label = shown(setup.design.term_names[term] if name is None else name)
    is_penalised = setup.groups.factor[setup.groups.group_of_term[term]] > 0
    return label if is_penalised else f"{label} (unpenalised)"


def column_labels(setup: Setup, columns: Ints) -> list[str]:
    design = setup.design
    return [term_label(setup, design.term_of_column[j], design.column_names[j]) for j in columns]


def class_scale(model: Model) -> tuple[Floats, str]:
    """What turns slopes on the axes into those of the classes (m, k), and what they then measure.

    Where there is an equation they are its own, and with two classes the first is the reference.
    """
    tuned, point = model.tuned, model.point
    rule, vertices = tuned.rules[tuned.rule_name(point)], model.setup.geometry.vertices
    if not (rule.is_linear and model.linear.slopes.any()):
        return vertices.T, "discriminant score"
    by_class = tuned.scores.inverse_temperature[point] * rule.as_linear(point)[0].T
    if len(vertices) == 2:
        return by_class - by_class[:, :1], "log odds"
    return by_class - by_class.mean(axis=1, keepdims=True), "class score"


def _sizes(model: Model, per_sd: Floats) -> Floats:
    """The squared size of each row of slopes, on the scale of `class_scale`."""
    to_classes = class_scale(model)[0]
    return np.asarray(((per_sd @ to_classes[:, int(to_classes.shape[1] == 2) :]) ** 2).sum(axis=1))


def term_sizes(model: Model) -> Floats:
    """The norm of each selected term's coefficients per SD, on the scale of `class_scale`."""
    return _norm_by_term(model, _sizes(model, _standardised_slopes(model)))


def _norm_by_term(model: Model, squares: Floats) -> Floats:
    """From the squared size of each selected column."""
    owner = np.searchsorted(model.terms, model.setup.design.term_of_column[model.linear.columns])
    return np.sqrt(np.bincount(owner, squares, len(model.terms)))


def coef_path_frame(model: Model) -> pd.DataFrame:
    to_classes, unit = class_scale(model)
    path, scaling = model.candidates.path, model.candidates.scaling
    names, labels = model.setup.design.column_names, model.setup.classes.labels
    per_sd = path.slopes * (scaling.gain * scaling.spread)[path.columns, None]
    values = np.zeros((len(path), len(names), len(labels)))
    values[path.point_of_entry, path.columns] = per_sd @ to_classes
    if len(labels) == 2:
        return noted(pd.DataFrame(values[..., 1], columns=names), f"In {unit} per SD.")
    columns = pd.MultiIndex.from_product([names, labels], names=["column", "class"])
    return noted(pd.DataFrame(values.reshape(len(path), -1), columns=columns), f"In {unit} per SD.")


def term_effects(model: Model) -> Floats:
    """The norm of each selected term's standardised coefficients."""
    return _norm_by_term(model, (_standardised_slopes(model) ** 2).sum(axis=1))


def _group_names(model: Model) -> list[str | None]:
    """For each selected term, the selected groups that hold it."""
    setup, usage = model.setup, model.candidates.groups
    groups, terms = setup.groups.memberships
    is_shown = groups < len(setup.groups.names)
    if usage is not None:
        is_shown &= np.isin(groups, usage.groups[usage.points == model.point])
    names: dict[int, list[str]] = {}
    for group, term in sorted(
        zip(groups[is_shown].tolist(), terms[is_shown].tolist(), strict=True)
    ):
        names.setdefault(term, []).append(setup.groups.names[group])
    return [", ".join(names[term]) if term in names else None for term in model.terms.tolist()]


def selection_frame(model: Model) -> pd.DataFrame:
    setup, terms = model.setup, model.terms
    slopes, design, columns = _standardised_slopes(model), setup.design, model.predictor.columns
    squares, owner = (slopes**2).sum(axis=1), design.term_of_column[columns]
    by_size = np.lexsort((-squares, owner))
    largest = by_size[np.searchsorted(owner[by_size], terms)]  # each term's largest column
    pulls, index = slopes[largest] @ setup.geometry.vertices.T, pd.RangeIndex(len(terms))
    effects = term_effects(model)
    frame = pd.DataFrame(
        {
            "effect": effects,
            "entry": _entry_order(model),
            "toward": setup.classes.decode(np.where(effects, pulls.argmax(axis=1), -1), index),
            "away": setup.classes.decode(np.where(effects, pulls.argmin(axis=1), -1), index),
            "frequency": fold_frequencies(model),
        }
    )
    if design.encodings:
        frame["column"] = [design.column_names[j] for j in columns[largest]]
    if setup.has_layers:
        frame["block"] = block_headings(setup, columns[largest])
    if setup.groups.names:
        frame["group"] = _group_names(model)
    frame.index = pd.Index([design.term_names[term] for term in terms], name="term")
    frame = with_covariates_marked(frame, setup, terms)
    frame["size"] = term_sizes(model)
    return frame.sort_values("effect", ascending=False, kind="stable")


def fold_frequencies(model: Model) -> Floats:
    """The share of the folds that selected each of the model's terms; NaN without folds."""
    frequencies = np.full(len(model.terms), np.nan)
    if model.tuned.frequency is not None:
        points, columns = model.candidates.usage
        terms = model.setup.design.term_of_column[columns[points == model.point]]
        frequencies[np.searchsorted(model.terms, terms)] = model.tuned.frequency[
            points == model.point
        ]
    return frequencies


def _entry_order(model: Model) -> "pd.arrays.IntegerArray":
    """1 for the first penalised term to enter, 0 for unpenalised ones; missing under ridge."""
    groups = model.setup.groups
    arrivals = model.candidates.arrivals[model.candidates.run_of_point[model.point]]
    arrivals = arrivals[groups.is_penalised[arrivals]]
    order = np.zeros(len(groups.group_of_term), np.int64)
    order[arrivals] = np.arange(1, len(arrivals) + 1)
    unknown = np.full(len(model.terms), not model.has_entry_order)
    return pd.arrays.IntegerArray(order[model.terms], unknown)


def sizes_along_run(model: Model) -> tuple[Ints, Ints, Floats]:
    """The points of the model's run, the terms that it ever selects, and their sizes there."""
    in_run = model.candidates.run_of_point == model.candidates.run_of_point[model.point]
    path, scaling = model.candidates.path.keep(in_run), model.candidates.scaling
    terms, rows = np.unique(model.setup.design.term_of_column[path.columns], return_inverse=True)
    squares = _sizes(model, path.slopes * (scaling.gain * scaling.spread)[path.columns, None])
    sums = np.bincount(rows * len(path) + path.point_of_entry, squares, len(terms) * len(path))
    return np.flatnonzero(in_run), terms, np.sqrt(sums).reshape(len(terms), len(path))
