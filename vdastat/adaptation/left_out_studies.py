"""What leaving out each study showed: its error as it is, and once the model is adapted to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vdastat.adaptation.reference import Reference
from vdastat.adaptation.shift import estimate_shift
from vdastat.array_types import Array, Floats, Ints
from vdastat.matrices import filled
from vdastat.models.candidates import Candidates
from vdastat.models.predictor import LinearPredictor
from vdastat.prediction.conformal import nonconformity_of
from vdastat.prediction.decision_rules import Rule
from vdastat.prediction.probabilities import (
    best_inverse_temperature,
    grid_losses,
    log_probabilities,
)
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.training_data import TrainingData


@dataclass(frozen=True)
class Transfer:
    """Calls on each row by the model that did not see its study."""

    is_wrong: Array  # (points, rows)
    inverse_temperature_within: Floats  # (points,) of the ordinary folds; it weighs a new prior
    # The rest is for the one point that was chosen in fitting, and None if it cannot be adapted.
    point: int | None = None
    is_wrong_adapted: Array | None = None  # (rows,)
    inverse_temperature: float | None = None  # of the adapted model
    nonconformity: Array | None = None  # (rows,) as in `CalibrationRows`


@dataclass(frozen=True)
class StudyFold:
    """The candidates from all studies but one."""

    test: Ints
    pipeline: Pipeline
    candidates: Candidates
    rules: list[Rule]
    reference: Reference


def adapted_transfer(
    transfer: Transfer,
    data: TrainingData,
    folds: Sequence[tuple[StudyFold, int]],
    point: int,
    rule: int,
) -> Transfer:
    """With what adapting each fold, at its own match of `point`, did for its left-out study."""
    parts = [_adapted_scores(data, fold, own_point, rule) for fold, own_point in folds]
    scores, priors = (np.hstack(each) for each in zip(*parts, strict=True))
    rows = np.concatenate([fold.test for fold, _ in folds])
    is_own = data.codes[rows] == np.arange(len(scores))[:, None]
    is_learned = np.isfinite(priors[is_own.argmax(axis=0), np.arange(len(rows))])
    scores = np.where(
        np.isfinite(priors), scores + priors / transfer.inverse_temperature_within[point], -1e6
    )
    weights = data.weights.scoring[rows] * is_learned
    scores -= scores.max(axis=0)
    log_loss, _ = grid_losses(scores[None, None], data.codes[rows], None, weights, len(rows))
    inverse_temperature = float(best_inverse_temperature(log_loss)[0][0, 0])
    logs = log_probabilities(scores, inverse_temperature)
    is_wrong, nonconformity = (
        np.zeros(len(data.codes), bool),
        np.zeros(len(data.codes), np.float32),
    )
    is_wrong[rows] = logs.argmax(axis=0) != data.codes[rows]
    nonconformity[rows] = nonconformity_of(logs, is_own)
    return Transfer(
        transfer.is_wrong,
        transfer.inverse_temperature_within,
        point,
        is_wrong,
        inverse_temperature,
        nonconformity,
    )


def _adapted_scores(
    data: TrainingData, fold: StudyFold, point: int, rule: int
) -> tuple[Floats, Floats]:
    """The rule's scores (k, rows) once the shift is undone, and the log change in the prior."""
    reference, linear = fold.reference, fold.candidates.predictor(point)
    assert isinstance(linear, LinearPredictor)
    x = data.prepared(fold.pipeline, fold.test, linear.columns).measured
    measured = data.prepared(fold.pipeline, fold.test, reference.columns).measured
    change = np.where(reference.cases > 0, 0.0, -np.inf)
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
    x = filled(x, linear.center)  # The imputed values are the training means, which have not moved.
    scores = fold.rules[rule].at(point).scores(linear.coordinates(x)[None])[0]
    return scores, np.tile(change[:, None], len(x))
