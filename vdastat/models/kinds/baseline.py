"""`y ~ 1`: the model with no terms, which gives every row the classes' shares."""

from typing import Any, ClassVar

import numpy as np

from vdastat.models.candidates import Candidates, Search
from vdastat.models.model import Model, Offer
from vdastat.models.setup import Setup
from vdastat.solver.fitter import Fitter

_NO_TERMS = "this baseline has no terms. Add some to the formula."


class BaselineModel(Model, kind="baseline"):
    """The model to beat: it knows only how common each class is."""

    precedence = 100  # whatever else was asked for needs terms
    lacks: ClassVar[dict[Offer, str]] = dict.fromkeys([Offer.PATH, Offer.SELECTION], _NO_TERMS)
    overview = figures = ("confusion",)

    @classmethod
    def search(cls, setup: Setup, penalty: Any) -> Search | None:
        return None if setup.design.terms else InterceptOnly()

    def fit_facts(self) -> list[list[str]]:
        return [["Baseline", "every row gets the classes' shares"]]


class InterceptOnly(Search):
    """Fits the one candidate that has no terms."""

    is_calibrated = True

    def fit(self, training: Fitter, in_fold: bool) -> Candidates:
        path = training.path(np.array([[0.0, 0.0, 1.0]]))  # a ridge gives it a duality gap
        no_terms = np.empty(0, np.int64)
        return Candidates("baseline", path, training.scaling, np.zeros(1, np.int64), [no_terms])
