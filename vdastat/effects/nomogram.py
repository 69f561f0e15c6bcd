"""A model as a sum of points, and the risks for their total."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vdastat.array_types import Floats
from vdastat.design.formula import columns_in
from vdastat.effects.cases import ObservedCases, Variable
from vdastat.effects.contrasts import selected_variables
from vdastat.effects.what_if import WhatIf
from vdastat.errors import VDAError, listing
from vdastat.models.model import Model, Offer

MOST_POINTS = 100  # of the variable that matters most
_MOST_VARIABLES = 20


@dataclass(frozen=True)
class Nomogram:
    """The one discriminant score is `at_zero + per_point * total points`."""

    what_if: WhatIf
    variables: list[Variable]
    least: dict[str, float]  # each variable's part in that score, where it gives no points
    per_point: float
    at_zero: float

    @classmethod
    def of(cls, cases: ObservedCases) -> "Nomogram":
        model = cases.model
        _refuse_what_is_no_sum(model)
        what_if, names = WhatIf(model, cases), selected_variables(model)
        if any(map(what_if.moves_others, names)):
            raise VDAError(
                "A nomogram gives points for each variable alone, and under a total or a "
                "normalisation each measurement moves the others. Use export() for a scorer."
            )
        variables = [cases.variable(name) for name in names]
        # More points mean a later class, whichever way the score runs.
        ends = model.scores(np.array([[0.0], [1.0]]))
        sign = 1.0 if np.diff(ends[:, -1] - ends[:, 0])[0] > 0 else -1.0
        parts = {own.name: sign * _parts(what_if, own.name, own.every_value) for own in variables}
        if not (widest := max(np.ptp(own) for own in parts.values())) > 0:
            raise VDAError("No variable varies in these rows, so there is nothing to draw.")
        least = {name: sign * float(own.min()) for name, own in parts.items()}
        at_zero = float(what_if.mean(what_if.as_they_are)[0]) + sum(least.values())
        variables.sort(key=lambda own: -np.ptp(parts[own.name]))
        return cls(what_if, variables, least, sign * widest / MOST_POINTS, at_zero)

    def points(self, name: str, values: Any) -> Floats:
        return (_parts(self.what_if, name, values) - self.least[name]) / self.per_point

    def risks(self, totals: Floats) -> Floats:
        """(totals, k - 1): the probability of each class after the first, or of any later one."""
        chances = self.what_if.model.probabilities(
            (self.at_zero + self.per_point * totals)[:, None]
        )
        return np.asarray(1 - chances.cumsum(axis=1)[:, :-1])


def _parts(what_if: WhatIf, name: str, values: Any) -> Floats:
    """How far each value moves the score, from the rows' mean."""
    mean = what_if.mean(what_if.as_they_are)[0]
    return np.array([what_if.mean(what_if.coordinates({name: own}))[0] - mean for own in values])


def _refuse_what_is_no_sum(model: Model) -> None:
    design = model.setup.design
    model.require(Offer.COEFFICIENTS, "plot_nomogram()")
    if model.setup.geometry.vertices.shape[1] > 1:
        raise VDAError(
            f"A nomogram has one total, and {len(model.setup.classes)} unordered classes need "
            "several. Use plot_effects(), or for grades fit with vertices='ordered'."
        )
    joint = [design.term_names[t] for t in model.terms if len(columns_in([design.terms[t]])) > 1]
    if joint:
        raise VDAError(
            f"A nomogram gives points for each variable alone, and {listing(joint)} joins several. "
            "Use plot_effects(by=), or fit again without that."
        )
    if not 0 < (count := len(selected_variables(model))) <= _MOST_VARIABLES:
        raise VDAError(
            f"A nomogram takes 1 to {_MOST_VARIABLES} variables, and this model has {count:,}. Fit "
            "a panel, with n_terms."
        )
