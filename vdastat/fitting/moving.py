"""Other models from the same fit: at other constants, of a given size, or on fewer terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from vdastat.array_types import Bools
from vdastat.design.arrays import as_matrix
from vdastat.errors import VDAError, check_choice, check_count
from vdastat.fitting.evidence import completed
from vdastat.fitting.fitted import Fitted
from vdastat.model.model import Offer
from vdastat.model.training import refitted, warn_of_unpredicted
from vdastat.penalty import Penalty, PenaltyLike, PenaltyPath
from vdastat.selection.tuning import CHOICES
from vdastat.solver.problem import Problem


def move(fitted: Fitted, which: Any, n_terms: Any, data: Any) -> Fitted:
    """What the arguments of `VDAResults.at` ask for."""
    if (which is None) == (n_terms is None):
        raise VDAError("at() takes one of 'min', '1se', a Penalty, or n_terms=.")
    if data is not None or isinstance(which, Penalty | PenaltyPath):
        fitted = completed(fitted.with_rows(data, "at()"))
    model = fitted.model
    if isinstance(which, Penalty | PenaltyPath):
        assert fitted.held is not None
        model.require(Offer.PENALTY, "at(Penalty)")
        return fitted.with_model(refitted(model.setup_of_point(), fitted.held, which))
    if which is None:
        model.require(Offer.SELECTION, "at(n_terms=)")
        model = model.at_size(check_count("n_terms", n_terms, 0), fitted)
        warn_of_unpredicted(model)
        return fitted.with_model(model)
    if not isinstance(which, str):
        raise VDAError(f"at({which!r}) is unclear. Write at(n_terms=...) or at(Penalty(...)).")
    check_choice("which", which, CHOICES)
    fitted.model.require_folds(f"at({which!r})")
    return fitted.with_model(model.moved(model.point_by(which), which))


def on_terms(
    fitted: Fitted, problem: Problem, wanted: Bools, penalty: PenaltyLike, note: str
) -> Fitted:
    """The same rows, folds and options with only the `wanted` terms."""
    setup = fitted.model.setup
    if setup.normalize == "ratio":
        raise VDAError("Ratios need a panel. Fit again with keep= the stable terms, and n_terms=.")
    smaller = replace(
        setup,
        call=f"{setup.call}, {note}",
        design=setup.design.subset(wanted),
        panel=None,
        groups=setup.groups.subset(wanted),
    )
    x = problem.x[:, np.flatnonzero(wanted[setup.design.term_of_column])]
    problem = smaller.problem(
        x if setup.normalization else as_matrix(x), problem.codes, is_raw=False
    )
    return Fitted.of(refitted(smaller, problem, penalty), problem, fitted.index)
