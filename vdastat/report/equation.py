"""The classifier as an equation, and one call as a sum of the terms' contributions."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats
from vdastat.design.formula import columns_in, label_of
from vdastat.errors import VDAError
from vdastat.matrices import dense
from vdastat.models.model import Model, Offer
from vdastat.preprocessing.steps.detection_limits import DetectionLimits
from vdastat.preprocessing.steps.study_offsets import StudyOffsets
from vdastat.report.coefficients import unused_name
from vdastat.report.document import WIDTH, Report, wrapped_sum
from vdastat.report.own_printing import print_as, table_html
from vdastat.report.preprocessing_facts import knots_by_spline
from vdastat.report.storable import involves_anndata, labels_of, storable
from vdastat.wording import shown

_MOST_FLOORS = 100


def why_no_equation(model: Model) -> str | None:
    if not model.offers(Offer.COEFFICIENTS):
        return model.lacks[Offer.COEFFICIENTS]
    if not model.tuned.rules[model.tuned.rule_name(model.point)].is_linear:
        return "its decision rule is curved. For a linear one, fit again with decision='linear'."
    return None


def class_scores(model: Model, purpose: str) -> tuple[Floats, Floats]:
    """The scores at the columns' means (k,), and their slopes (columns, k), on the data's scale.

    Coordinates are linear in the columns, and the rule's scores are linear in the coordinates.
    """
    if reason := why_no_equation(model):
        raise VDAError(f"{purpose} needs an equation, and there is none: {reason}")
    linear, tuned = model.linear, model.tuned
    slopes, intercepts = tuned.rules[tuned.rule_name(model.point)].as_linear(model.point)
    calibration = tuned.scores.calibration[model.point]
    at_means = calibration.logits((slopes @ linear.intercept + intercepts)[:, None])[:, 0]
    if model.rule.prior is not None:
        if model.floor:
            raise VDAError(
                f"{purpose} cannot write a prior on top of the floor that this older model keeps. "
                "Fit it again."
            )
        at_means = model.under_prior(at_means[None])[0]
    by_column = calibration.inverse_temperature * linear.slopes @ slopes.T
    return at_means - at_means.mean(), by_column - by_column.mean(axis=1, keepdims=True)


def _equation_text(equation: pd.DataFrame) -> str:
    """One formula for two classes, or else the table, and then any notes."""
    is_formula = equation.shape[1] == 2
    text = log_odds_formula(equation) if is_formula else repr(pd.DataFrame(equation))
    return "\n".join([text, *(textwrap.fill(note, WIDTH) for note in notes_of(equation))])


def _equation_html(equation: pd.DataFrame) -> str:
    if equation.shape[1] == 2:
        formula = " ".join(log_odds_formula(equation).split())
        return Report("Equation", [formula, *notes_of(equation)]).to_html()
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in notes_of(equation))
    return table_html(equation) + notes


def notes_of(equation: pd.DataFrame) -> list[str]:
    return [
        equation.attrs[name]
        for name in ("inputs", "knots", "undetected", "studies", "rule", "floor")
        if name in equation.attrs
    ]


def digits_for(equation: pd.DataFrame) -> int:
    """A large intercept cancels large terms, which then need more digits to give the same risks."""
    return 6 + int(np.log10(max(np.abs(equation.iloc[0].to_numpy(float)).max() / 10, 1)))


def log_odds_formula(equation: pd.DataFrame) -> str:
    """Of the class that is not the reference."""
    own, other = (1, 0) if not equation.iloc[:, 0].any() else (0, 1)
    intercept, *slopes = equation.iloc[:, own] - equation.iloc[:, other]
    labels = [shown(name) for name in labels_of(equation)]
    digits = digits_for(equation)
    terms = [
        f"{'-' if slope < 0 else '+'} {abs(slope):.{digits}g} * {shown(name)}"
        for name, slope in zip(equation.index[1:], slopes, strict=True)
    ]
    return wrapped_sum(
        f"log odds of {labels[own]} against {labels[other]} = {intercept:.{digits}g}", terms
    )


def equation_frame(model: Model, reference: Any = None) -> pd.DataFrame:
    classes, (at_means, slopes) = model.setup.classes, class_scores(model, "equation()")
    values = model.on_own_values(at_means, slopes)
    if reference is not None or len(classes) == 2:
        against = 0 if reference is None else classes.position("reference", reference)
        values = values - values[:, [against]]
    names = model.setup.design.column_names
    rows = [unused_name("Intercept", names), *(names[j] for j in model.linear.columns)]
    equation = storable(pd.DataFrame(values, rows, classes.labels), involves_anndata(model.setup))
    if inputs := model.scale:
        covariates = _terms_as_they_are(model)
        raw = ", ".join(shown(model.setup.design.term_names[term]) for term in covariates)
        equation.attrs["inputs"] = f"The measurements in it are {inputs}."
        if raw:
            equation.attrs["inputs"] += f" These enter as they are: {raw}."
    selected = [model.setup.design.terms[term] for term in model.terms]
    labels = {label_of(atom) for term in selected for atom in term}
    if knots := [
        f"{shown(n)} has {text}." for n, text in knots_by_spline(model).items() if n in labels
    ]:
        equation.attrs["knots"] = " ".join(knots)
    if floors := _floors_text(model):
        equation.attrs["undetected"] = f"The floors, on that scale, are: {floors}."
    if (offsets := model.pipeline.find(StudyOffsets)) and offsets.column is not None:
        equation.attrs["studies"] = (
            f"It is for a new lab. A row whose {shown(offsets.column)} names a training study "
            "first gets that study's offsets, which export() writes out."
        )
    if facts := model.rule.facts(classes.labels):
        equation.attrs["rule"] = " ".join(f"{what}: {text}." for what, text in facts)
    if model.floor:
        rest = 1 - model.floor * len(classes)
        equation.attrs["floor"] = f"A probability is {model.floor:.6g} + {rest:.6g} * the softmax."
    print_as(equation, _equation_text, _equation_html)
    return equation


def _terms_as_they_are(model: Model) -> list[int]:
    """The model's terms that owe nothing to a block's steps."""
    pipeline, by_column = model.pipeline, model.setup.design.term_of_column
    changed = np.concatenate(
        [step.columns for step in pipeline.block_steps if step.describe_scale(step.columns)]
    )
    own = model.linear.columns
    is_changed = np.isin(pipeline.outputs[own], changed)
    for place in np.flatnonzero(~model.setup.design.is_plain[by_column[own]]):
        is_changed[place] = np.isin(pipeline.needs(own[[place]], has_totals=True), changed).any()
    return np.setdiff1d(model.terms, by_column[own[is_changed]]).tolist()


def _floors_text(model: Model) -> str:
    """Of the model's own columns. A long list is left to the scorers, which hold them all."""
    names = model.setup.source.column_names
    read = set(columns_in(model.setup.design.terms[term] for term in model.terms))
    floors = [
        f"{shown(names[j])} {floor:.6g}"
        for step in model.pipeline.find_all(DetectionLimits)
        for j, floor in zip(step.columns.tolist(), step.floors, strict=True)
        if step.is_learned and names[j] in read
    ]
    return (
        "in the scorers that export() writes" if len(floors) > _MOST_FLOORS else ", ".join(floors)
    )


def explanation_frame(model: Model, data: Any) -> pd.DataFrame:
    at_means, slopes = class_scores(model, "explain()")
    design, classes, rows = model.setup.design, model.setup.classes, model.read(data)
    logs, first = (
        model.scores(rows.coordinates),
        model.rule.best_class(model.probabilities(rows.coordinates)),
    )
    second = np.where(first[:, None] == np.arange(len(classes)), -np.inf, logs).argmax(axis=1)
    by_column = (dense(rows.x) - model.linear.center) * (slopes.T[first] - slopes.T[second])
    owner = np.searchsorted(model.terms, design.term_of_column[model.linear.columns])
    values = np.zeros((len(first), 1 + len(model.terms)))
    values[:, 0] = at_means[first] - at_means[second]
    np.add.at(values.T, 1 + owner, by_column.T)
    values[rows.is_lost | np.isnan(values).any(axis=1)] = np.nan  # or a stand-in called it
    names = [design.term_names[term] for term in model.terms]
    frame = pd.DataFrame(values, rows.index, [unused_name("baseline", names), *names])
    frame = storable(frame, involves_anndata(model.setup, data))
    leaders = {"predicted": model.rule.decode(model.calls(rows), classes, rows.index)} | {
        name: classes.decode(np.where(rows.is_lost, -1, codes), rows.index)
        for name, codes in (("leader", first), ("runner_up", second))
    }
    # The classes are attributes and not columns, so that each row still sums to its log odds.
    print_as(frame, _explanation_text, _explanation_html, **leaders)
    return frame


def _with_leaders(explanation: pd.DataFrame) -> pd.DataFrame:
    frame = pd.DataFrame(explanation, copy=True)
    is_leader_called = vars(explanation)["predicted"].equals(vars(explanation)["leader"])
    names = ["predicted", "runner_up"] if is_leader_called else ["predicted", "leader", "runner_up"]
    for place, name in enumerate(names):
        frame.insert(place, name, vars(explanation)[name].array, allow_duplicates=True)
    return frame


def _explanation_text(explanation: pd.DataFrame) -> str:
    return repr(_with_leaders(explanation))


def _explanation_html(explanation: pd.DataFrame) -> str:
    return table_html(_with_leaders(explanation))
