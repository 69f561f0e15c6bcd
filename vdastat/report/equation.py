"""The classifier as an equation, and one call as a sum of the terms' contributions."""

import html
import textwrap
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from vdastat.array_types import Floats
from vdastat.errors import VDAError
from vdastat.model.model import Model, Offer
from vdastat.report.coefficients import unused_name
from vdastat.report.document import WIDTH, Report, wrapped_sum
from vdastat.report.storable import Storable, has_good_names
from vdastat.report.studies import inputs_text
from vdastat.search.predictor import centred
from vdastat.wording import shown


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
    sharpness = tuned.scores.sharpness[model.point]
    at_means = sharpness * (slopes @ linear.intercept + intercepts)
    by_column = sharpness * linear.slopes @ slopes.T
    return at_means - at_means.mean(), by_column - by_column.mean(axis=1, keepdims=True)


class _Printed(Storable):
    """A frame that prints in its own way, until its rows are moved or renamed in place."""

    _metadata: ClassVar[list[str]] = ["_rows", "predicted", "runner_up"]  # type: ignore[misc]
    _rows: "pd.Index[Any]"

    def __init__(self, values: Floats, rows: Any, columns: Any) -> None:
        super().__init__(values, rows, columns)
        object.__setattr__(self, "_rows", self.index)

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame if has_good_names(self) else Storable

    @property
    def _is_as_made(self) -> bool:
        return self.index is getattr(self, "_rows", None)


class Equation(_Printed):
    """A frame of coefficients. For two classes it prints as one formula, and any notes follow."""

    def __repr__(self) -> str:
        is_formula = self.shape[1] == 2 and self._is_as_made
        text = log_odds_formula(self) if is_formula else repr(pd.DataFrame(self))
        return "\n".join([text, *(textwrap.fill(note, WIDTH) for note in notes_of(self))])

    def _repr_html_(self) -> Any:
        if self.shape[1] == 2 and self._is_as_made:
            formula = " ".join(log_odds_formula(self).split())
            return Report("Equation", [formula, *notes_of(self)]).to_html()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in notes_of(self))
        return (pd.DataFrame(self)._repr_html_() or "") + notes  # type: ignore[operator]


def notes_of(equation: pd.DataFrame) -> list[str]:
    return [equation.attrs[name] for name in ("inputs", "floor") if name in equation.attrs]


def log_odds_formula(equation: pd.DataFrame) -> str:
    """Of the class that is not the reference."""
    own, other = (1, 0) if not equation.iloc[:, 0].any() else (0, 1)
    intercept, *slopes = equation.iloc[:, own] - equation.iloc[:, other]
    labels = [shown(label) for label in equation.columns]
    terms = [
        f"{'-' if slope < 0 else '+'} {abs(slope):.6g} * {shown(name)}"
        for name, slope in zip(equation.index[1:], slopes, strict=True)
    ]
    return wrapped_sum(
        f"log odds of {labels[own]} against {labels[other]} = {intercept:.6g}", terms
    )


def equation_frame(model: Model, reference: Any = None) -> Equation:
    classes, (at_means, slopes) = model.setup.classes, class_scores(model, "equation()")
    values = np.vstack([at_means - model.linear.center @ slopes, slopes])
    if reference is not None or len(classes) == 2:
        against = 0 if reference is None else classes.position("reference", reference)
        values = values - values[:, [against]]
    names = model.setup.design.column_names
    rows = [unused_name("Intercept", names), *(names[j] for j in model.linear.columns)]
    equation = Equation(values, rows, classes.labels)
    if inputs := inputs_text(model.setup):
        covariates = model.terms[~model.setup.measured_terms[model.terms]]
        raw = ", ".join(shown(model.setup.design.term_names[term]) for term in covariates)
        equation.attrs["inputs"] = f"The measurements in it are {inputs}." + (
            f" These are not measurements, and enter as they are: {raw}." * bool(raw)
        )
    if model.floor:
        rest = 1 - model.floor * len(classes)
        equation.attrs["floor"] = f"A probability is {model.floor:.6g} + {rest:.6g} * the softmax."
    return equation


class Explanation(_Printed):
    """A frame of contributions, which also knows each row's two leading classes."""

    predicted: "pd.Series[Any]"
    runner_up: "pd.Series[Any]"

    def _with_classes(self) -> pd.DataFrame:
        frame = pd.DataFrame(self, copy=True)
        if self._is_as_made:
            frame.insert(0, "runner_up", self.runner_up.array, allow_duplicates=True)
            frame.insert(0, "predicted", self.predicted.array, allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        return repr(self._with_classes())

    def _repr_html_(self) -> Any:
        return self._with_classes()._repr_html_()  # type: ignore[operator]


def explanation_frame(model: Model, data: Any) -> Explanation:
    at_means, slopes = class_scores(model, "explain()")
    design, classes, rows = model.setup.design, model.setup.classes, model.read(data)
    logs = model.tuned.log_probabilities(model.point, rows.coordinates)
    first, second = np.argsort(-logs, axis=1, kind="stable")[:, :2].T
    by_column = centred(rows.x, model.linear.center) * (slopes.T[first] - slopes.T[second])
    owner = np.searchsorted(model.terms, design.term_of_column[model.linear.columns])
    values = np.zeros((len(first), 1 + len(model.terms)))
    values[:, 0] = at_means[first] - at_means[second]
    np.add.at(values.T, 1 + owner, by_column.T)
    values[rows.is_lost] = np.nan
    names = [design.term_names[term] for term in model.terms]
    frame = Explanation(values, rows.index, [unused_name("baseline", names), *names])
    for name, codes in (("predicted", first), ("runner_up", second)):
        # pandas would take these for columns, if some terms had the same names
        object.__setattr__(
            frame, name, classes.decode(np.where(rows.is_lost, -1, codes), rows.index)
        )
    return frame
