"""How well every candidate does on some rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.matrices import blocks, chunks
from vdastat.models.candidates import Candidates
from vdastat.models.predictor import Predictor, coordinates_of
from vdastat.prediction.class_profile import ClassProfile
from vdastat.prediction.conformal import RowScores
from vdastat.prediction.decision_rules import CURVED_RULES, Moments, Rule, assume_shares
from vdastat.prediction.logit import fit_logit
from vdastat.prediction.probabilities import Calibration, calibrate
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.training_data import PreparedFitter, TrainingData
from vdastat.solver.problem import Problem
from vdastat.solver.signals import raise_if_stopped
from vdastat.subsampling import subsample

_LOGIT_ROWS = 10_000  # ample for a logit on the coordinates alone
_TEMPERATURE_ROWS = 1000  # About this many training rows calibrate a fit that has no folds.


@dataclass(frozen=True)
class Tally:
    """The scored rows, and weighted sums over them."""

    rows: Ints
    codes: Ints  # (rows,)
    weights: Floats  # (rows,)
    predicted: Array  # (points, rules, rows)
    loss: Floats  # (points,)
    wrong: Floats  # (points, rules, k) by true class
    log_loss: Floats  # (points, rules)
    brier: Floats  # (points, rules)

    @classmethod
    def of(
        cls, scored: RowScores, calibration: Calibration, data: Problem, weights: Floats
    ) -> "Tally":
        """From rows that were held out. `weights` has an entry for every row of the data."""
        codes, weights = data.codes[scored.rows], weights[scored.rows]
        logs = calibration.log_probabilities(scored.scores)
        chances, own = np.exp(logs), logs[:, :, codes, np.arange(len(codes))]
        brier = np.einsum("prkn,prkn->prn", chances, chances) - 2 * np.exp(own) + 1
        return replace(
            cls.of_calls(scored.rows, codes, weights, logs),
            loss=scored.loss @ weights,
            log_loss=-own @ (weights * scored.is_learned),
            brier=np.maximum(brier, 0.0) @ weights,
        )

    @classmethod
    def of_calls(cls, rows: Ints, codes: Ints, weights: Floats, logits: Floats) -> "Tally":
        """With the errors alone, and every loss left at 0."""
        n_points, n_rules, k, _ = logits.shape
        predicted = logits.argmax(axis=2).astype(np.min_scalar_type(k))
        wrong = (predicted != codes) @ ((codes[:, None] == np.arange(k)) * weights[:, None])
        by_rule = np.zeros((n_points, n_rules))
        return cls(rows, codes, weights, predicted, np.zeros(n_points), wrong, by_rule, by_rule)

    @staticmethod
    def join(parts: Sequence["Tally"]) -> "Tally":
        """One tally of all the parts' rows."""
        if len(parts) == 1:
            return parts[0]
        by_row = {
            name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name in ("rows", "codes", "weights", "predicted")
        }
        sums = {
            name: np.sum([getattr(part, name) for part in parts], axis=0)
            for name in ("loss", "wrong", "log_loss", "brier")
        }
        return Tally(**by_row, **sums)


class CandidateScorer:
    """Fits the decision rules on the candidates' training rows, and describes those rows."""

    def __init__(
        self, training: PreparedFitter, candidates: Candidates, names: Sequence[str]
    ) -> None:
        self.names = names
        self.training, self.problem, self.candidates = training, training.problem, candidates
        self.predictor, self.rows = candidates.predictor(), training.rows
        self.k, self.n_cases = len(self.problem.geometry.vertices), training.n_cases
        fitting = self.problem.weights.fitting
        shares, codes = fitting / fitting[self.rows].sum(), self.problem.codes
        by_chunk = self._training_coordinates(self.rows)
        in_sample = ((z, codes[part], shares[part]) for part, z in by_chunk)
        moments = Moments.of(in_sample, self.k, any(name in CURVED_RULES for name in names))
        vertices = self.problem.geometry.vertices
        self.rules = [
            self._fit_logit() if name == "logit" else Rule.fit(name, moments, vertices)
            for name in names
        ]
        self.shares = moments.shares

    def _fit_logit(self) -> Rule:
        rows, counts = subsample(self.rows, self.problem.codes, _LOGIT_ROWS)
        weights, codes = self.problem.weights.fitting[rows] * counts, self.problem.codes[rows]
        n_cases, fits = self.problem.weights.n_cases(rows), []
        for point in range(len(self.candidates)):
            raise_if_stopped(self.training.signals)
            coordinates = coordinates_of(self.candidates.predictor(point), self.problem.x, rows)
            fits.append(fit_logit(coordinates, codes, weights / weights.sum(), self.k, n_cases))
        slopes, intercepts = zip(*fits, strict=True)
        return Rule.from_linear(np.array(slopes), np.array(intercepts))

    def _training_blocks(self, x: Any, rows: Ints) -> Iterator[tuple[Ints, Any]]:
        for part, block in blocks(x, rows, self.predictor.columns, self.predictor.width):
            raise_if_stopped(self.training.signals)
            yield part, block

    def _training_coordinates(self, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        for part, block in self._training_blocks(self.problem.x, rows):
            yield part, _by_point(self.predictor, block, self.problem)

    def profile(self) -> ClassProfile:
        """Of the training rows."""
        codes, weights = self.problem.codes, self.problem.weights.describing
        by_class = (
            (block, (codes[part] == np.arange(self.k)[:, None]) * weights[part])
            for part, block in self._training_blocks(self.training.measured, self.rows)
        )
        columns, scaling = self.predictor.columns, self.candidates.scaling
        return ClassProfile.of(by_class, columns, scaling, self.n_cases)

    def for_held_out_rows(self) -> "FoldModels":
        return FoldModels(
            self.training.pipeline, self.candidates, self.rules, self.profile(), self.shares > 0
        )

    def in_sample(self) -> tuple[Calibration, Tally]:
        """From the training rows, for want of folds. No choice needs the losses, so they are 0."""
        codes, weights = self.problem.codes, self.problem.weights.scoring
        some, counts = subsample(self.rows, codes, _TEMPERATURE_ROWS)
        scores = np.concatenate(
            [_class_scores(self.rules, z) for _, z in self._training_coordinates(some)], axis=-1
        )
        shares = self.shares if assume_shares(self.names) else None
        calibration = calibrate(scores, codes[some], weights[some] * counts, self.n_cases, shares)
        by_chunk: Iterable[tuple[Ints, Floats]] = [(some, scores)]
        if len(some) < len(self.rows):
            coordinates = self._training_coordinates(self.rows)
            by_chunk = ((rows, _class_scores(self.rules, z)) for rows, z in coordinates)
        tallies = [
            Tally.of_calls(rows, codes[rows], weights[rows], calibration.logits(scores))
            for rows, scores in by_chunk
        ]
        return calibration, Tally.join(tallies)


@dataclass(frozen=True)
class FoldModels:
    """A fold's candidates, with all that it takes to score the rows that they did not see."""

    pipeline: Pipeline
    candidates: Candidates
    rules: list[Rule]
    profile: ClassProfile
    is_learned: Bools  # (k,) whether the training rows had the class

    def scores_of(
        self, data: TrainingData, rows: Ints, signals: Ints, with_distances: bool = True
    ) -> Iterator[RowScores]:
        """A chunk of `rows` at a time. They go through the pipeline just as new rows do."""
        candidates, profile, geometry = self.candidates, self.profile, data.geometry
        # Usually one preparation of the rows serves every candidate. Ratios need one for each.
        predictors, uses = [candidates.predictor()], [candidates.uses(profile.columns)]
        width = max(predictors[0].width, len(profile.columns))
        if self.pipeline.depends_on_columns:
            predictors = [candidates.predictor(i) for i in range(len(candidates))]
            uses = [np.ones((1, len(predictor.columns))) for predictor in predictors]
        for part in (rows[chunk] for chunk in chunks(len(rows), width)):
            by_predictor, distances = [], []
            for predictor, own_uses in zip(predictors, uses, strict=True):
                raise_if_stopped(signals)
                x = data.prepared(self.pipeline, part, predictor.columns).x
                by_predictor.append(_by_point(predictor, x, data))
                if with_distances:
                    own = profile.on(predictor.columns)
                    distances.append(own.class_distance(x, own_uses, candidates.scaling))
                else:
                    distances.append(np.zeros((len(own_uses), len(part))))
            codes, coordinates = data.codes[part], np.concatenate(by_predictor)
            yield RowScores(
                part,
                self.is_learned[codes],
                _class_scores(self.rules, coordinates),
                geometry.loss(np.linalg.norm(geometry.vertices[codes] - coordinates, axis=2)),
                np.minimum(np.vstack(distances), np.finfo(np.float32).max).astype(np.float32),
            )


def _by_point(predictor: Predictor, block: Any, data: Problem) -> Floats:
    """The coordinates of some rows: (points, rows, m)."""
    m = data.geometry.vertices.shape[1]
    return predictor.coordinates(block).reshape(block.shape[0], -1, m).transpose(1, 0, 2)


def _class_scores(rules: Sequence[Rule], coordinates: Floats) -> Floats:
    """(points, rules, k, rows)."""
    return np.stack([rule.scores(coordinates) for rule in rules], axis=1)
