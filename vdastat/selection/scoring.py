"""How well every candidate does on some rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Array, Floats, Ints
from vdastat.search.candidates import Candidates
from vdastat.search.predictor import blocks, coordinates_of
from vdastat.search.thinning import thinned
from vdastat.selection.decision import Moments, Rule
from vdastat.selection.held_out import RowScores
from vdastat.selection.logit import fit_logit
from vdastat.selection.profile import ClassProfile
from vdastat.solver.fitter import Fitter
from vdastat.solver.signals import raise_if_stopped

# Scores are multiplied by a sharpness before the softmax. Each one tried doubles the last.
SHARPNESSES = 2.0 ** np.arange(-7, 8)
_LOGIT_ROWS = 10_000  # ample for a logit on the coordinates alone
_SHARPNESS_ROWS = 1000  # about this many training rows set it, when none are held out


@dataclass(frozen=True)
class Tally:
    """The scored rows, and weighted sums over them."""

    rows: Ints
    codes: Ints  # (rows,)
    weights: Floats  # (rows,)
    predicted: Array  # (points, rules, rows)
    loss: Floats  # (points,)
    wrong: Floats  # (points, rules, k) by true class
    log_loss: Floats  # (points, rules, sharpnesses)
    brier: Floats  # (points, rules, sharpnesses)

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


class Scorer:
    """Fits the decision rules on the candidates' training rows, then scores other rows."""

    def __init__(self, training: Fitter, candidates: Candidates, names: Sequence[str]) -> None:
        self.problem, self.signals, self.candidates = training.problem, training.signals, candidates
        self.predictor, self.rows = candidates.predictor(), training.rows
        self.k, self.n_cases = len(self.problem.geometry.vertices), training.n_cases
        fitting = self.problem.weights.fitting
        shares, codes = fitting / fitting[self.rows].sum(), self.problem.codes
        pieces = ((z, codes[part], shares[part]) for part, z in self._pieces(self.rows))
        moments = Moments.of(pieces, self.k, self.n_cases, "quadratic" in names)
        vertices = self.problem.geometry.vertices
        self.rules = [
            self._fit_logit() if name == "logit" else Rule.fit(name, moments, vertices)
            for name in names
        ]
        self.learned = moments.shares > 0

    def _fit_logit(self) -> Rule:
        rows, counts = thinned(self.rows, self.problem.codes, _LOGIT_ROWS)
        weights, codes = self.problem.weights.fitting[rows] * counts, self.problem.codes[rows]
        n_cases, fits = self.problem.weights.n_cases(rows), []
        for point in range(len(self.candidates)):
            raise_if_stopped(self.signals)
            coordinates = coordinates_of(self.candidates.predictor(point), self.problem.x, rows)
            fits.append(fit_logit(coordinates, codes, weights / weights.sum(), self.k, n_cases))
        slopes, intercepts = zip(*fits, strict=True)
        return Rule.from_linear(np.array(slopes), np.array(intercepts))

    def _blocks(self, rows: Ints, width: int = 0) -> Iterator[tuple[Ints, Any]]:
        width = max(width, self.predictor.width)
        for part, block in blocks(self.problem.x, rows, self.predictor.columns, width):
            raise_if_stopped(self.signals)
            yield part, block

    def _coordinates(self, block: Any) -> Floats:
        """(points, rows, m)."""
        m = self.problem.geometry.vertices.shape[1]
        coordinates = self.predictor.coordinates(block).reshape(-1, len(self.candidates), m)
        return coordinates.transpose(1, 0, 2)

    def _pieces(self, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        """A bounded number of rows at a time, with their coordinates."""
        for part, block in self._blocks(rows):
            yield part, self._coordinates(block)

    def _scores(self, coordinates: Floats) -> Floats:
        """(points, rules, k, rows)."""
        return np.stack([rule.scores(coordinates) for rule in self.rules], axis=1)

    def profile(self) -> ClassProfile:
        """Of the training rows."""
        codes, weights = self.problem.codes, self.problem.weights.describing
        pieces = (
            (block, (codes[part] == np.arange(self.k)[:, None]) * weights[part])
            for part, block in self._blocks(self.rows)
        )
        return ClassProfile.of(
            pieces, self.predictor.columns, self.candidates.scaling, self.n_cases
        )

    def row_scores(self, rows: Ints) -> RowScores:
        profile, scores, strangeness = self.profile(), [], []
        uses = self.candidates.uses(profile.columns)
        for _, block in self._blocks(rows, width=2 * len(profile.columns)):
            scores.append(self._scores(self._coordinates(block)).astype(np.float32))
            strangeness.append(profile.strangeness(block, uses, self.candidates.scaling))
        capped = np.minimum(np.hstack(strangeness), np.finfo(np.float32).max)
        return RowScores(rows, np.concatenate(scores, axis=3), capped.astype(np.float32))

    def tally(self, rows: Ints, n_cases: int) -> Tally:
        """Score held-out `rows`; `n_cases` in all will have a say in the sharpness."""
        return Tally.join([self._tally_piece(*piece, n_cases) for piece in self._pieces(rows)])

    def tally_in_sample(self) -> Tally:
        """Score the training rows. Nothing is chosen by them, so this leaves out the losses."""
        parts, generator = [], np.random.default_rng(0)
        for rows, coordinates in self._pieces(self.rows):
            codes, weights = self.problem.codes[rows], self.problem.weights.scoring[rows]
            scores = self._scores(coordinates)
            predicted, wrong = _errors(scores, codes, weights)
            some = generator.random(len(codes)) * len(self.rows) < _SHARPNESS_ROWS
            log_loss, brier = _by_sharpness(
                scores.compress(some, axis=3), codes[some], None, weights[some], self.n_cases
            )
            parts.append(
                Tally(
                    rows, codes, weights, predicted, np.zeros(len(scores)), wrong, log_loss, brier
                )
            )
        return Tally.join(parts)

    def _tally_piece(self, rows: Ints, coordinates: Floats, n: int) -> Tally:
        codes, weights = self.problem.codes[rows], self.problem.weights.scoring[rows]
        geometry = self.problem.geometry
        distance = np.linalg.norm(geometry.vertices[codes] - coordinates, axis=2)
        scores = self._scores(coordinates)
        predicted, wrong = _errors(scores, codes, weights)
        # A class that the training rows lack says nothing about confidence.
        log_loss, brier = _by_sharpness(scores, codes, weights, weights * self.learned[codes], n)
        loss = geometry.loss(distance) @ weights
        return Tally(rows, codes, weights, predicted, loss, wrong, log_loss, brier)


def _errors(scores: Floats, codes: Ints, weights: Floats) -> tuple[Array, Floats]:
    """The predicted classes, and the weight of the wrong ones by true class."""
    k = scores.shape[2]
    predicted = scores.argmax(axis=2).astype(np.min_scalar_type(k))
    return predicted, (predicted != codes) @ ((codes[:, None] == np.arange(k)) * weights[:, None])


def _by_sharpness(
    scores: Floats, codes: Ints, weights: Floats | None, log_loss_weights: Floats, n: int
) -> tuple[Floats, Floats]:
    """Summed log loss and Brier score at each sharpness t, from scores (points, rules, k, rows).

    With odds exp(t s), their total T, and the odds o of the row's own class:
    log loss = log T - t s_own, and Brier = sum(odds^2) / T^2 - 2 o / T + 1. Without `weights`
    the Brier score is left at 0.
    """
    cases = np.arange(len(codes))
    is_own = codes == np.arange(scores.shape[2])[:, None]
    own_score, rival_score = scores[:, :, codes, cases], np.where(is_own, -np.inf, scores).max(2)
    # As in Platt scaling, 1 / (n + 2) of each label goes to its rival, so that flawless folds do
    # not lead to certainty.
    target = (own_score + (rival_score - own_score) / (n + 2)) @ log_loss_weights
    odds, own = np.exp(SHARPNESSES[0] * scores), np.exp(SHARPNESSES[0] * own_score)
    log_loss, brier = np.zeros((2, *target.shape, len(SHARPNESSES)))
    total = odds.sum(axis=2)
    for step, sharpness in enumerate(SHARPNESSES):
        log_loss[..., step] = np.log(total) @ log_loss_weights - sharpness * target
        odds *= odds  # these squares are also the next step's odds
        squares = odds.sum(axis=2)
        if weights is not None:
            brier[..., step] = ((squares / total - 2 * own) / total + 1) @ weights
            own *= own
        total = squares
    return log_loss, brier
