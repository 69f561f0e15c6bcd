"""Class profiles and held-out scores, which a model from release 0.1.0 has to work out anew."""

from dataclasses import replace

import numpy as np

from vdastat.fitting.fitted import Fitted
from vdastat.kinds.path import PathSearch
from vdastat.model.model import Model
from vdastat.model.training import train
from vdastat.search.runs import Run
from vdastat.selection.held_out import HeldOut
from vdastat.selection.scoring import Scorer
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Problem


def completed(fitted: Fitted) -> Fitted:
    """With what an old model lacks, from the rows at hand. Its predictions stay as they were."""
    model, problem = fitted.model, fitted.held
    if model.tuned.profile is not None or problem is None:
        return fitted
    profile = model.setup.runner().on_all_rows(
        problem, lambda training: Scorer(training, model.candidates, []).profile()
    )
    held_out = _cross_validate_again(model, problem) if model.tuned.cross_validated else None
    tuned = replace(model.tuned, profile=profile, held_out=held_out)
    return replace(fitted, model=replace(model, tuned=tuned))


def _cross_validate_again(model: Model, problem: Problem) -> HeldOut | None:
    setup, candidates = model.setup, model.candidates
    run_of_point, constants = candidates.run_of_point, candidates.path.constants
    search = _SameRuns(
        [], runs=[Run(constants[run_of_point == r]) for r in np.unique(run_of_point)]
    )
    return train(setup, problem, search, setup.runner()).tuned.held_out


class _SameRuns(PathSearch):
    def planned(self, training: Fitter) -> PathSearch:
        return self
