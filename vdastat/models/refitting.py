"""Other models from the same fit: at other penalties, of a given size, or on fewer terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from vdastat.array_types import Bools
from vdastat.design.arrays import as_matrix
from vdastat.errors import VDAError, check_choice, check_count, is_auto
from vdastat.model_selection.default_rule import is_smooth, paper_geometry
from vdastat.model_selection.scoring import CandidateScorer
from vdastat.model_selection.tuning import CHOICES
from vdastat.models.fitted import Fitted
from vdastat.models.kinds.path import PathSearch
from vdastat.models.model import Model, Offer
from vdastat.models.runs import Run
from vdastat.models.training import refitted, train, warn_of_unpredicted
from vdastat.penalty import Penalty, PenaltyLike, PenaltyPath, has_smooth_loss
from vdastat.prediction.conformal import CalibrationRows
from vdastat.preprocessing.training_data import TrainingData
from vdastat.solver.fitter import Fitter


def at(fitted: Fitted, which: Any, n_terms: Any, data: Any) -> Fitted:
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
    fitted: Fitted, data: TrainingData, wanted: Bools, penalty: PenaltyLike, note: str
) -> Fitted:
    """The same rows, folds and options with only the `wanted` terms."""
    setup = fitted.model.setup
    if setup.has_ratios:
        raise VDAError("Ratios need a panel. Fit again with keep= the stable terms, and n_terms=.")
    smaller = replace(
        setup,
        call=f"{setup.call}, {note}",
        design=setup.design.subset(wanted),
        panel=None,
        groups=setup.groups.subset(wanted),
    )
    if is_smooth(setup.geometry) and not (is_auto(penalty) or has_smooth_loss(penalty)):
        smaller = replace(smaller, geometry=paper_geometry(setup.geometry.vertices))
    columns, pipeline = np.flatnonzero(wanted[setup.design.term_of_column]), fitted.model.pipeline
    x, own = data.x, pipeline.outputs[columns]
    if len(pipeline.needs(columns)) > len(own):  # The steps read other columns too, so all stay.
        smaller = replace(smaller, wider_design=setup.source)
    else:
        is_read = np.isin(np.arange(x.shape[1]), own)
        is_term = np.bincount(setup.source.term_of_column, is_read) > 0
        blocks = [block.among(is_term, is_read) for block in setup.blocks]
        smaller, x = replace(smaller, wider_design=None, blocks=blocks), as_matrix(x[:, own])
    data = smaller.training_data(x, data.codes)
    return Fitted.of(refitted(smaller, data, penalty), data, fitted.index, fitted.inputs)


def completed(fitted: Fitted) -> Fitted:
    """With what an old model lacks, from the rows at hand. Its predictions stay as they were."""
    model, data = fitted.model, fitted.held
    if model.tuned.profile is not None or data is None:
        return fitted
    profile = model.setup.runner().on_all_rows(
        data, lambda training: CandidateScorer(training, model.candidates, []).profile()
    )
    held_out = _cross_validate_again(model, data) if model.tuned.cross_validated else None
    tuned = replace(model.tuned, profile=profile, held_out=held_out)
    return replace(fitted, model=replace(model, tuned=tuned))


def _cross_validate_again(model: Model, data: TrainingData) -> CalibrationRows | None:
    setup, candidates = model.setup, model.candidates
    run_of_point, lambdas = candidates.run_of_point, candidates.path.lambdas
    search = _SameRuns([], runs=[Run(lambdas[run_of_point == r]) for r in np.unique(run_of_point)])
    return train(setup, data, search, setup.runner()).tuned.held_out


class _SameRuns(PathSearch):
    """A search whose lambdas are given, and not planned from the rows."""

    def planned(self, training: Fitter) -> PathSearch:
        return self
