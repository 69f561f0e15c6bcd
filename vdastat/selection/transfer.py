"""What leaving out each study showed: its error as it is, and once the model is adapted to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from vdastat.array_types import Array, Floats, Ints
from vdastat.offset_matrix import dense
from vdastat.search.candidates import Candidates
from vdastat.search.predictor import LinearPredictor
from vdastat.selection.decision import Rule
from vdastat.selection.held_out import surprise_at
from vdastat.selection.reference import Reference
from vdastat.selection.shift import estimate_shift
from vdastat.solver.problem import Problem

_SHARPNESSES = 2.0 ** np.arange(-7, 7, 0.25)


@dataclass(frozen=True)
class Transfer:
    """Calls on each row by the model that did not see its study."""

    is_wrong: Array  # (points, rows)
    sharpness_within: Floats  # (points,) at which a change of prior is weighed against the scores
    # The rest is for the one point that was chosen in fitting, and None if it cannot be adapted.
    point: int | None = None
    is_wrong_adapted: Array | None = None  # (rows,)
    sharpness: float | None = None  # of the adapted model
    surprise: Array | None = None  # (rows,) as in `HeldOut`


@dataclass(frozen=True)
class StudyFold:
    """The candidates from all studies but one."""

    test: Ints
    candidates: Candidates
    rules: list[Rule]
    reference: Reference


def adapted_transfer(
    transfer: Transfer,
    problem: Problem,
    folds: Sequence[tuple[StudyFold, int]],
    point: int,
    rule: int,
) -> Transfer:
    """With what adapting each fold, at its own match of `point`, did for its left-out study."""
    parts = [_adapted_scores(problem, fold, own_point, rule) for fold, own_point in folds]
    scores, priors = (np.hstack(each) for each in zip(*parts, strict=True))
    rows = np.concatenate([fold.test for fold, _ in folds])
    is_own = problem.codes[rows] == np.arange(len(scores))[:, None]
    is_learned = np.isfinite(priors[is_own.argmax(axis=0), np.arange(len(rows))])
    scores = np.where(np.isfinite(priors), scores + priors / transfer.sharpness_within[point], -1e6)
    weights = problem.weights.scoring[rows] * is_learned
    # As in the folds, a little of each label goes elsewhere, so that no sharpness is flawless.
    targets = (is_own + np.isfinite(priors) / (len(rows) * len(scores))) * weights
    logs = [log_softmax(sharpness * scores, axis=0) for sharpness in _SHARPNESSES]
    best = int(np.argmax([(targets * each).sum() for each in logs]))
    is_wrong, surprise = (
        np.zeros(len(problem.codes), bool),
        np.zeros(len(problem.codes), np.float32),
    )
    is_wrong[rows] = logs[best].argmax(axis=0) != problem.codes[rows]
    surprise[rows] = surprise_at(logs[best], is_own)
    return Transfer(
        transfer.is_wrong,
        transfer.sharpness_within,
        point,
        is_wrong,
        float(_SHARPNESSES[best]),
        surprise,
    )


def _adapted_scores(
    problem: Problem, fold: StudyFold, point: int, rule: int
) -> tuple[Floats, Floats]:
    """The rule's scores (k, rows) once the shift is undone, and the log change in the prior."""
    reference, linear = fold.reference, fold.candidates.predictor(point)
    assert isinstance(linear, LinearPredictor)
    cohort = problem.x[fold.test]
    x, change = dense(cohort[:, linear.columns]).copy(), np.where(reference.cases > 0, 0.0, -np.inf)
    measured = dense(cohort[:, reference.columns])
    is_seen = ~np.isnan(measured).all(axis=0)
    reference, is_shifted = (
        reference.at(is_seen),
        np.isin(linear.columns, reference.columns[is_seen]),
    )
    if is_shifted.any():
        places = np.searchsorted(reference.columns, linear.columns[is_shifted])
        slopes = reference.slopes_of(linear)
        shift = estimate_shift(reference, slopes, measured[:, is_seen], np.full(len(x), -1))
        x[:, is_shifted] = x[:, is_shifted] / shift.scale - shift.offsets[places]
        change += np.log((shift.prior + 1e-300) / (reference.shares + 1e-300))
    scores = fold.rules[rule].at(point).scores(linear.coordinates(x)[None])[0]
    return scores, np.tile(change[:, None], len(x))
