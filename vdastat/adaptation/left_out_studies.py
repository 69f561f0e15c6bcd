"""What leaving out each study showed: how confident to be in a new one, and how often it errs.

A new lab blurs the measurements, so the temperature is set on the left-out rows. Plain temperature
scaling also evens out the classes' shares. That suits studies whose mixes differ, but it would make
a class that is rare in every study look commoner than it is. There the shares keep their full
weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.adaptation import cohort
from vdastat.adaptation.reference import Reference
from vdastat.adaptation.shift import estimate_shift
from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.matrices import dense, filled
from vdastat.model_selection.folds import Split
from vdastat.models.candidates import Candidates
from vdastat.models.predictor import LinearPredictor
from vdastat.prediction.conformal import RowScores, nonconformity_of
from vdastat.prediction.decision_rules import Rule
from vdastat.prediction.probabilities import (
    best_inverse_temperature,
    grid_losses,
    log_probabilities,
)
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.training_data import TrainingData

_NEVER = -1e6  # the evidence for a class that a fold did not train on
_RARE = 0.5  # A class is rare if it has less than this part of an even share.


@dataclass(frozen=True)
class Transfer:
    """Calls on each row by the model that did not see its study."""

    is_wrong: Array  # (points, rows)
    inverse_temperature_within: Floats  # (points,) of the ordinary folds
    keeps_shares: bool  # whether the temperature leaves the classes' log shares unscaled
    confusion: Floats | None = None  # (points, k, k); None in an older file, as is the next
    within_weights: Floats | None = None  # (rows,) with which the ordinary folds were scored
    # The rest is for the one point that was chosen in fitting, and None if it cannot be adapted.
    point: int | None = None
    is_wrong_adapted: Array | None = None  # (rows,)
    was_adapted: Bools | None = None  # (rows,) False where a fold's model had no measurement
    confusion_adapted: Floats | None = None
    inverse_temperature: float | None = None  # of the adapted model
    nonconformity: Array | None = None  # (rows,) as in `CalibrationRows`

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


def log_shares(data: TrainingData, rows: Ints) -> Floats:
    """The prior of a decision rule that was fitted on `rows`."""
    totals = np.bincount(data.codes[rows], data.weights.fitting[rows], len(data.geometry.vertices))
    return np.log(np.maximum(totals / totals.sum(), 1e-300))


def _has_a_steady_rare_class(data: TrainingData, splits: Sequence[Split]) -> bool:
    """Whether a class is rare in every study, and the others' mix always beats even shares."""
    own, others = (
        np.array([log_shares(data, rows) for rows in side]) + np.log(len(data.geometry.vertices))
        for side in ([split.test for split in splits], [split.train for split in splits])
    )
    is_foretold = (np.exp(own) * others).sum(axis=1) > 0
    return bool((own < np.log(_RARE)).all(axis=0).any() and is_foretold.all())


@dataclass(frozen=True)
class _Evidence:
    """The left-out rows' class scores, parted from what the temperature must not scale."""

    rows: Ints
    scores: Floats  # (points, k, rows) with each row's best class at 0
    log_priors: Floats  # (k, rows)

    @classmethod
    def of(
        cls, data: TrainingData, split: Split, scores: Floats, keeps_shares: bool
    ) -> "_Evidence":
        shares = log_shares(data, split.train)[:, None]
        unscaled = np.tile(shares * keeps_shares, len(split.test))
        scores = np.where(shares > np.log(1e-200), scores - unscaled, _NEVER)
        return cls(split.test, scores - scores.max(axis=1, keepdims=True), unscaled)

    @classmethod
    def join(cls, parts: Sequence["_Evidence"]) -> "_Evidence":
        arrays = zip(*((part.rows, part.scores, part.log_priors) for part in parts), strict=True)
        return cls(*(np.concatenate(own, axis=-1) for own in arrays))

    def calibrated(self, data: TrainingData) -> tuple[Floats, Floats]:
        """Each point's inverse temperature, and its log probabilities (points, k, rows)."""
        codes, cases = data.codes[self.rows], np.arange(len(self.rows))
        weights = data.weights.scoring[self.rows] * (self.scores[0, codes, cases] > _NEVER / 2)
        log_loss, _ = grid_losses(
            self.scores[:, None], codes, None, weights, len(codes), self.log_priors
        )
        inverse_temperature = best_inverse_temperature(log_loss)[0][:, 0]
        scores = self.scores * inverse_temperature[:, None, None] + self.log_priors
        return inverse_temperature, log_probabilities(scores - scores.max(1, keepdims=True), 1.0)

    def outcome(self, data: TrainingData, logs: Floats) -> tuple[Array, Floats]:
        """Which of all the rows are wrong (points, rows), and the confusion (points, k, k)."""
        k, codes, calls = logs.shape[1], data.codes[self.rows], logs.argmax(axis=1)
        is_wrong = np.zeros((len(logs), len(data.codes)), bool)
        is_wrong[:, self.rows] = calls != codes
        counts = data.weights.counts[self.rows]
        confusion = [np.bincount(codes * k + own, counts, k * k) for own in calls]
        return is_wrong, np.reshape(confusion, (-1, k, k))


def calibrated_for_new_study(
    data: TrainingData,
    splits: Sequence[Split],
    folds: Sequence[RowScores],
    rule: Ints,
    has_prior: bool,
    within: Floats,
) -> tuple[Transfer, Floats, list[RowScores]]:
    """The left-out calls, each point's inverse temperature, and the scores that go with that.

    `within` holds the inverse temperatures of the ordinary folds. The nearest vertex has no prior.
    """
    points, keeps_shares = (
        np.arange(len(rule)),
        has_prior and _has_a_steady_rare_class(data, splits),
    )
    evidence = _Evidence.join(
        [
            _Evidence.of(data, split, fold.scores[points, rule].astype(float), keeps_shares)
            for split, fold in zip(splits, folds, strict=True)
        ]
    )
    inverse_temperature, logs = evidence.calibrated(data)
    is_wrong, confusion = evidence.outcome(data, logs)
    scores = (logs - logs.max(axis=1, keepdims=True)) / inverse_temperature[:, None, None]
    scores = np.broadcast_to(scores[:, None], (len(rule), rule.max() + 1, *scores.shape[1:]))
    distances = np.hstack([fold.class_distance for fold in folds])
    transfer = Transfer(is_wrong, within, keeps_shares, confusion)
    return transfer, inverse_temperature, [RowScores(evidence.rows, scores, distances)]


def adapted_transfer(
    transfer: Transfer,
    data: TrainingData,
    folds: Sequence[tuple[StudyFold, int]],
    point: int,
    rule: int,
) -> Transfer:
    """With what adapting each fold, at its own match of `point`, did for its left-out study."""
    was_adapted, parts = np.zeros(len(data.codes), bool), []
    for fold, own_point in folds:
        scores, change = _adapted_scores(data, fold, own_point, rule)
        was_adapted[fold.split.test] = change is not None
        if change is not None:  # The cohort's own mix is evidence, as its measurements are.
            scores = scores + change[:, None] / transfer.inverse_temperature_within[point]
        parts.append(_Evidence.of(data, fold.split, scores, transfer.keeps_shares))
    if not was_adapted.any():
        return transfer
    evidence = _Evidence.join(parts)
    inverse_temperature, logs = evidence.calibrated(data)
    is_wrong, confusion = evidence.outcome(data, logs)
    is_own = data.codes[evidence.rows] == np.arange(logs.shape[1])[:, None]
    nonconformity = np.zeros(len(data.codes), np.float32)
    nonconformity[evidence.rows] = nonconformity_of(logs[0], is_own)
    return replace(
        transfer,
        point=point,
        is_wrong_adapted=is_wrong[0],
        was_adapted=was_adapted,
        confusion_adapted=confusion[0],
        inverse_temperature=float(inverse_temperature[0]),
        nonconformity=nonconformity,
    )


def _adapted_scores(
    data: TrainingData, fold: StudyFold, point: int, rule: int
) -> tuple[Floats, Floats | None]:
    """The rule's scores (1, k, rows) once the shift is undone, and any log change in the prior."""
    linear, rows = fold.candidates.predictor(point), fold.split.test
    assert isinstance(linear, LinearPredictor)
    reference = fold.reference.for_columns(linear.columns, data.is_ratio)
    pipeline, measured, covariates = cohort.left_out(data, fold.pipeline, rows, reference)
    x, change = dense(data.prepared(pipeline, rows, linear.columns).measured).copy(), None
    reference = reference.at(is_seen := ~np.isnan(measured).all(axis=0))
    if (is_shifted := np.isin(linear.columns, reference.columns)).sum() > data.is_ratio:
        unlabelled, slopes = np.full(len(x), -1), reference.slopes_of(linear)
        shift = estimate_shift(reference, slopes, measured[:, is_seen], covariates, unlabelled)
        offsets = shift.offsets[np.searchsorted(reference.columns, linear.columns[is_shifted])]
        x[:, is_shifted] = x[:, is_shifted] / shift.scale - offsets
        change = shift.change_of_prior(reference)
    x = filled(x, linear.center)  # The imputed values are the training means, which have not moved.
    return fold.rules[rule].at(point).scores(linear.coordinates(x)[None]), change
