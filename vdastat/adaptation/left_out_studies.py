"""What leaving out each study showed: how confident to be in a new one, and how often it errs.

A new lab blurs the measurements, so the temperature is set on the left-out rows. Intercepts from
those rows would mostly follow the mixes and shifts of a few studies, and would change the calls. So
they are fitted only to keep a class rare that is rare in every study.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.adaptation import cohort
from vdastat.adaptation.reference import Reference, has_usable_columns
from vdastat.adaptation.shift import estimate_shift
from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.matrices import filled
from vdastat.model_selection.folds import Split
from vdastat.models.candidates import Candidates
from vdastat.models.predictor import LinearPredictor
from vdastat.prediction.conformal import RowScores, nonconformity_of
from vdastat.prediction.decision_rules import Rule
from vdastat.prediction.probabilities import Calibration, calibrate
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.training_data import TrainingData

_RARE = 0.5  # A class is rare if it has less than this much of an even share.


@dataclass(frozen=True)
class Transfer:
    """Calls on each row by the model that did not see its study."""

    is_wrong: Array  # (points, rows)
    inverse_temperature_within: Floats  # (points,) of the ordinary folds
    # In some files from release 0.4.0, the rule's offsets undo the temperature on the log shares.
    keeps_shares: bool = False
    confusion: Floats | None = None  # (points, k, k); None in an older file, as is the next
    within_weights: Floats | None = None  # (rows,) with which the ordinary folds were scored
    # The rest is for the one point that was chosen in fitting, and None if it cannot be adapted.
    point: int | None = None
    is_wrong_adapted: Array | None = None  # (rows,)
    was_adapted: Bools | None = None  # (rows,) False where a fold's model had no measurement
    confusion_adapted: Floats | None = None
    inverse_temperature: float | None = None  # of the adapted model
    intercepts: Floats | None = None  # (k,) likewise; None in an older file
    nonconformity: Array | None = None  # (rows,) as in `CalibrationRows`
    mix_changes: Floats | None = None  # (studies, k) that adapting made in those scores' log shares

    def adapted_errors(self, point: int) -> Floats | None:
        """For each row, 1 if it was wrong once adapted to; NaN if its study was not adapted to."""
        if self.point != point or self.is_wrong_adapted is None:
            return None
        return np.where(
            True if self.was_adapted is None else self.was_adapted, self.is_wrong_adapted, np.nan
        )

    def at(self, point: int) -> "Transfer":
        by_point: dict[str, Any] = {
            "is_wrong": self.is_wrong[[point]],
            "inverse_temperature_within": self.inverse_temperature_within[[point]],
            "confusion": None if self.confusion is None else self.confusion[[point]],
        }
        if self.point == point:
            return replace(self, **by_point, point=0)
        return Transfer(
            **by_point, keeps_shares=self.keeps_shares, within_weights=self.within_weights
        )


@dataclass(frozen=True)
class StudyFold:
    """The candidates from all studies but one."""

    split: Split
    pipeline: Pipeline
    candidates: Candidates
    rules: list[Rule]
    reference: Reference


def _has_a_steady_rare_class(data: TrainingData, rows: Ints) -> bool:
    """Whether a class is rare in every study, and the others' mix always beats even shares."""
    assert data.study is not None
    study, k = np.unique(data.study[rows], return_inverse=True)[1], len(data.geometry.vertices)
    totals = np.zeros((study.max() + 1, k))
    np.add.at(totals, (study, data.codes[rows]), data.weights.fitting[rows])
    own, others = (
        k * each / each.sum(axis=1, keepdims=True) for each in (totals, totals.sum(axis=0) - totals)
    )
    is_foretold = (own * np.log(np.maximum(others, 1e-300))).sum(axis=1) > 0
    return bool((own < _RARE).all(axis=0).any() and is_foretold.all())


def _calibrated(
    data: TrainingData, rows: Ints, is_learned: Bools, scores: Floats, shares: Floats | None
) -> tuple[Calibration, Floats, Array, Floats]:
    """From the left-out rows' class scores (points, k, rows).

    It gives each point's calibration and log probabilities, which of all the rows are wrong
    (points, rows), and the confusion (points, k, k).
    """
    k, codes, counts = scores.shape[1], data.codes[rows], data.weights.counts[rows]
    weights = data.weights.scoring[rows] * is_learned
    shares = shares if _has_a_steady_rare_class(data, rows) else None
    calibration = calibrate(scores, codes, weights, len(codes), shares)
    logs = calibration.log_probabilities(scores)
    calls, is_wrong = logs.argmax(axis=1), np.zeros((len(logs), len(data.codes)), bool)
    is_wrong[:, rows] = calls != codes
    confusion = [np.bincount(codes * k + own, counts, k * k) for own in calls]
    return calibration, logs, is_wrong, np.reshape(confusion, (-1, k, k))


def calibrated_for_new_study(
    data: TrainingData, left_out: RowScores, rule: Ints, shares: Floats | None, within: Floats
) -> tuple[Transfer, Calibration]:
    """The left-out calls, and each point's calibration.

    `within` holds the inverse temperatures of the ordinary folds. `shares` are as in `calibrate`.
    """
    scores = left_out.scores[np.arange(len(rule)), rule]
    calibration, _, is_wrong, confusion = _calibrated(
        data, left_out.rows, left_out.is_learned, scores, shares
    )
    return Transfer(is_wrong, within, confusion=confusion), calibration


def adapted_transfer(
    transfer: Transfer,
    data: TrainingData,
    folds: Sequence[tuple[StudyFold, int]],
    point: int,
    rule: int,
    shares: Floats | None,
) -> Transfer:
    """With what adapting each fold, at its own match of `point`, did for its left-out study."""
    was_adapted, is_learned = np.zeros((2, len(data.codes)), bool)
    assert data.study is not None
    by_study, changes = [], np.zeros((data.study.max() + 1, len(data.geometry.vertices)))
    for fold, own_point in folds:
        train, test = fold.split.train, fold.split.test
        scores, change = _adapted_scores(data, fold, own_point, rule)
        was_adapted[test] = change is not None
        is_learned[test] = np.isin(data.codes[test], data.codes[train])
        if change is not None:  # The cohort's own mix is evidence, as its measurements are.
            scores = scores + change[:, None] / transfer.inverse_temperature_within[point]
            changes[data.study[test[0]]] = change
        by_study.append(scores)
    if not was_adapted.any():
        return transfer
    rows = np.concatenate([fold.split.test for fold, _ in folds])
    calibration, logs, is_wrong, confusion = _calibrated(
        data, rows, is_learned[rows], np.concatenate(by_study, axis=-1), shares
    )
    is_own = data.codes[rows] == np.arange(logs.shape[1])[:, None]
    nonconformity = np.zeros(len(data.codes), np.float32)
    nonconformity[rows] = nonconformity_of(logs[0], is_own)
    return replace(
        transfer,
        point=point,
        is_wrong_adapted=is_wrong[0],
        was_adapted=was_adapted,
        confusion_adapted=confusion[0],
        inverse_temperature=float(calibration.inverse_temperature[0]),
        intercepts=calibration.intercepts[0],
        nonconformity=nonconformity,
        mix_changes=changes,
    )


def _adapted_scores(
    data: TrainingData, fold: StudyFold, point: int, rule: int
) -> tuple[Floats, Floats | None]:
    """The rule's scores (1, k, rows) once the shift is undone, and any log change in the prior."""
    linear, rows = fold.candidates.predictor(point), fold.split.test
    assert isinstance(linear, LinearPredictor)
    reference = fold.reference.for_columns(linear.columns, data.is_ratio)
    pipeline, measured, covariates = cohort.left_out(data, fold.pipeline, rows, reference)
    scale, offsets, change = np.ones(len(pipeline.outputs)), np.zeros(len(pipeline.outputs)), None
    reference = reference.at(is_seen := ~np.isnan(measured).all(axis=0))
    if has_usable_columns(np.intersect1d(linear.columns, reference.columns), data.is_ratio):
        unlabelled, slopes = np.full(len(rows), -1), reference.slopes_of(linear)
        shift = estimate_shift(reference, slopes, measured[:, is_seen], covariates, unlabelled)
        scale[reference.columns], offsets[reference.columns] = shift.scale, shift.offsets
        pipeline = pipeline.shifted(scale, offsets, data.recipe.n_read)
        change = shift.change_of_prior(reference)
    x = data.prepared(pipeline, rows, linear.columns).x
    x = filled(x / scale[linear.columns] - offsets[linear.columns], linear.center)
    return fold.rules[rule].at(point).scores(linear.coordinates(x)[None]), change
