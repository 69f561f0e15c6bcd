"""How well every candidate does on some rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.matrices import blocks, chunks
from vdastat.models.candidates import Candidates
from vdastat.models.predictor import Predictor, coordinates_of
from vdastat.prediction.class_profile import ClassProfile
from vdastat.prediction.conformal import RowScores
from vdastat.prediction.decision_rules import CURVED_RULES, Moments, Rule
from vdastat.prediction.logit import fit_logit
from vdastat.prediction.probabilities import grid_losses
from vdastat.preprocessing.training_data import Training
from vdastat.solver.signals import raise_if_stopped
from vdastat.subsampling import subsample

_LOGIT_ROWS = 10_000  # ample for a logit on the coordinates alone
_TEMPERATURE_ROWS = 1000  # About this many training rows set it, when none are held out.


@dataclass(frozen=True)
class Tally:
    """The scored rows, and weighted sums over them."""

    rows: Ints
    codes: Ints  # (rows,)
    weights: Floats  # (rows,)
    predicted: Array  # (points, rules, rows)
    loss: Floats  # (points,)
    wrong: Floats  # (points, rules, k) by true class
    log_loss: Floats  # (points, rules, inverse temperatures)
    brier: Floats  # (points, rules, inverse temperatures)

    def take(self, points: Ints) -> "Tally":
        by_point = ("predicted", "loss", "wrong", "log_loss", "brier")
        return replace(self, **{name: getattr(self, name)[points] for name in by_point})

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
    """Fits the decision rules on the candidates' training rows, then scores held-out rows.

    Those come from the data as it was read, and go through the pipeline just as new rows do.
    """

    def __init__(self, training: Training, candidates: Candidates, names: Sequence[str]) -> None:
        self.training, self.problem, self.candidates = training, training.problem, candidates
        self.predictor, self.rows = candidates.predictor(), training.rows
        self.k, self.n_cases = len(self.problem.geometry.vertices), training.n_cases
        fitting = self.problem.weights.fitting
        shares, codes = fitting / fitting[self.rows].sum(), self.problem.codes
        in_sample = ((z, codes[part], shares[part]) for part, z in self._training_coordinates())
        moments = Moments.of(in_sample, self.k, any(name in CURVED_RULES for name in names))
        vertices = self.problem.geometry.vertices
        self.rules = [
            self._fit_logit() if name == "logit" else Rule.fit(name, moments, vertices)
            for name in names
        ]
        self.learned = moments.shares > 0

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

    def _training_blocks(self, x: Any) -> Iterator[tuple[Ints, Any]]:
        for part, block in blocks(x, self.rows, self.predictor.columns, self.predictor.width):
            raise_if_stopped(self.training.signals)
            yield part, block

    def _training_coordinates(self) -> Iterator[tuple[Ints, Floats]]:
        for part, block in self._training_blocks(self.problem.x):
            yield part, self._coordinates(self.predictor, block)

    def _coordinates(self, predictor: Predictor, block: Any) -> Floats:
        """(points, rows, m)."""
        m = self.problem.geometry.vertices.shape[1]
        return predictor.coordinates(block).reshape(block.shape[0], -1, m).transpose(1, 0, 2)

    def _scores(self, coordinates: Floats) -> Floats:
        """(points, rules, k, rows)."""
        return np.stack([rule.scores(coordinates) for rule in self.rules], axis=1)

    def profile(self) -> ClassProfile:
        """Of the training rows."""
        codes, weights = self.problem.codes, self.problem.weights.describing
        by_class = (
            (block, (codes[part] == np.arange(self.k)[:, None]) * weights[part])
            for part, block in self._training_blocks(self.training.measured)
        )
        columns, scaling = self.predictor.columns, self.candidates.scaling
        return ClassProfile.of(by_class, columns, scaling, self.n_cases)

    def held_out(
        self, rows: Ints, weights: Floats, is_calibration_row: Bools, n_cases: int
    ) -> tuple[Tally, RowScores]:
        """Score `rows`. In all the folds together, `n_cases` will have a say in the temperature."""
        training, profile, tallies, by_row = self.training, self.profile(), [], []
        # Usually one preparation of the rows serves every candidate. Ratios need one for each.
        predictors, uses = [self.predictor], [self.candidates.uses(profile.columns)]
        if training.pipeline.depends_on_columns:
            predictors = [self.candidates.predictor(i) for i in range(len(self.candidates))]
            uses = [np.ones((1, len(predictor.columns))) for predictor in predictors]
        for chunk in chunks(len(rows), max(self.predictor.width, len(profile.columns))):
            part, coordinates, distances = rows[chunk], [], []
            is_kept = is_calibration_row[part]
            for predictor, own_uses in zip(predictors, uses, strict=True):
                raise_if_stopped(training.signals)
                x = training.data.prepared(training.pipeline, part, predictor.columns).x
                coordinates.append(self._coordinates(predictor, x))
                own = profile.on(predictor.columns)
                distances.append(own.class_distance(x[is_kept], own_uses, training.scaling))
            scores = self._scores(joined := np.concatenate(coordinates))
            tallies.append(self._tally(part, weights[part], joined, scores, n_cases))
            by_row.append(RowScores.of(part[is_kept], scores[..., is_kept], np.vstack(distances)))
        return Tally.join(tallies), RowScores.join(by_row)

    def tally_in_sample(self) -> Tally:
        """Score the training rows. Nothing is chosen by them, so this leaves out the losses."""
        parts, generator = [], np.random.default_rng(0)
        for rows, coordinates in self._training_coordinates():
            codes, weights = self.problem.codes[rows], self.problem.weights.scoring[rows]
            scores = self._scores(coordinates)
            predicted, wrong = _errors(scores, codes, weights)
            some = generator.random(len(codes)) * len(self.rows) < _TEMPERATURE_ROWS
            log_loss, brier = grid_losses(
                scores.compress(some, axis=3), codes[some], None, weights[some], self.n_cases
            )
            parts.append(
                Tally(
                    rows, codes, weights, predicted, np.zeros(len(scores)), wrong, log_loss, brier
                )
            )
        return Tally.join(parts)

    def _tally(
        self, rows: Ints, weights: Floats, coordinates: Floats, scores: Floats, n: int
    ) -> Tally:
        codes, geometry = self.problem.codes[rows], self.problem.geometry
        distance = np.linalg.norm(geometry.vertices[codes] - coordinates, axis=2)
        predicted, wrong = _errors(scores, codes, weights)
        # A class that the training rows lack says nothing about confidence.
        log_loss, brier = grid_losses(scores, codes, weights, weights * self.learned[codes], n)
        loss = geometry.loss(distance) @ weights
        return Tally(rows, codes, weights, predicted, loss, wrong, log_loss, brier)


def _errors(scores: Floats, codes: Ints, weights: Floats) -> tuple[Array, Floats]:
    """The predicted classes, and the weight of the wrong ones by true class."""
    k = scores.shape[2]
    predicted = scores.argmax(axis=2).astype(np.min_scalar_type(k))
    return predicted, (predicted != codes) @ ((codes[:, None] == np.arange(k)) * weights[:, None])
