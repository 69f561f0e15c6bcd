"""Stacking (Wolpert 1992; Breiman 1996): several tuned fits, added up into one linear predictor.

It takes two passes over the same folds. The first fits every member's paths, and the held-out rows
choose each member's point and weight. The second adds up what each fold had fitted, and solves
nothing. The sums then get their rule, calibration and scores as any other candidates do.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.optimize
import scipy.special

from vdastat.array_types import Bools, Floats, Ints
from vdastat.model_selection.default_rule import choose_point
from vdastat.model_selection.tuning import Trial
from vdastat.models.candidates import Candidates, Members, Search, runs_of
from vdastat.models.kinds.path import PathSearch
from vdastat.prediction.conformal import RowScores
from vdastat.prediction.decision_rules import Rule
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Path

# Members are much alike, so few rows say little about their weights. Each has a normal prior with
# this SD, around the equal weights that add up to 1.
_WEIGHT_SD = 0.5
# A column of small SD is penalised more. This caps that factor, as it may just have other units.
_LARGEST_FACTOR = 4.0


@dataclass(frozen=True)
class Member:
    """One fit of a stack, which is tuned on its own."""

    name: str
    search: PathSearch
    is_barred: Bools | None = None  # the columns that it may not use
    spread_power: int = 0  # of the factor by which a quiet column is penalised more

    def fitter(self, training: Fitter) -> Fitter:
        if self.spread_power:
            training = _heeding_spread(training, self.spread_power)
        return training if self.is_barred is None else training.without(self.is_barred)

    def planned(self, training: Fitter) -> "Member":
        return replace(self, search=self.search.planned(self.fitter(training)))


def _heeding_spread(training: Fitter, power: int) -> Fitter:
    """With quiet columns penalised more.

    Standardising blows up a column that is mostly measurement noise. Dividing by its SD plus the
    median SD would not, and a penalty factor does the same.
    """
    spread = training.scaling.spread
    if not (training.problem.standardize and spread.any()):
        return training
    factors = 1 + np.median(spread[spread > 0]) / np.maximum(spread, 1e-300)
    factors = np.minimum(factors, _LARGEST_FACTOR) / 2
    return training.with_factors(training.problem.grouping.means_of(factors) ** power)


@dataclass(frozen=True)
class StackSearch(Search):
    """The first pass: every point of every member."""

    kind: str
    members: Sequence[Member]
    is_offered: Bools  # (sums, members): the members of each sum that is to be a candidate
    choose: str
    fold_slack: float = 1
    is_costly: bool = False

    must_be_linear = keeps_fold_models = True

    @classmethod
    def like(
        cls,
        default: PathSearch,
        kind: str,
        members: Sequence[Member],
        is_offered: Bools,
        choose: str,
    ) -> Self:
        """One whose folds are those of the `default` search."""
        return cls(kind, members, is_offered, choose, default.fold_slack, default.is_costly)

    @property
    def n_points(self) -> int:
        return sum(member.search.n_points for member in self.members)

    def planned(self, training: Fitter) -> "StackSearch":
        return replace(self, members=[member.planned(training) for member in self.members])

    def fit(self, training: Fitter, in_fold: bool) -> Candidates:
        # No member's order of entry is reported, so each is fitted as in a fold.
        parts = [own.search.fit(own.fitter(training), in_fold=True) for own in self.members]
        paths = [part.path for part in parts]
        first_runs = np.cumsum([0, *(part.run_of_point[-1] + 1 for part in parts)])
        owners = runs_of(paths)
        runs = np.concatenate([part.run_of_point for part in parts]) + first_runs[owners]
        details = {"member": owners.astype(float)}
        return Candidates(self.kind, Path.join(paths), training.scaling, runs, [], details)

    def rehearsed(self, tune: Callable[[Search], Any]) -> Search:
        trial: Trial = tune(self)
        tuned, points = trial.tuned, self._best_points(trial)
        temperatures = tuned.scores.inverse_temperature[points]
        weights = self.is_offered / self.is_offered.sum(axis=1, keepdims=True)
        if (held_out := trial.row_scores) is not None:
            joined = RowScores.join([fold.take(points) for fold in held_out.folds])
            scores = joined.scores[:, 0] * temperatures[:, None, None]
            codes = held_out.codes[joined.rows]
            by_row = held_out.weights[joined.rows] * joined.is_learned
            for own, is_offered in zip(weights, self.is_offered, strict=True):
                own[is_offered] = stacking_weights(scores[is_offered], codes, by_row, trial.n_cases)
        (rule,) = tuned.rules.values()
        fits = {b"": _Fits.of(tuned.candidates, rule, points)}
        for rows, models, match in trial.fold_models:
            fits[rows.tobytes()] = _Fits.of(models.candidates, models.rules[0], match[points])
        return _Sums(self, fits, weights * temperatures, self.fold_slack)

    def details(self, weights: Floats, terms: Sequence[Ints]) -> dict[str, Floats]:
        """More columns of `fit.path`, from the sums' weights and the members' terms."""
        return {}

    def _best_points(self, trial: Trial) -> Ints:
        """Of each member. With no folds it is the last."""
        candidates, scores, points = trial.tuned.candidates, trial.tuned.scores, []
        sizes = np.diff(candidates.path.offsets)
        for member in range(len(self.members)):
            own = np.flatnonzero(candidates.details["member"] == member)
            judged = scores.mean[own], scores.se[own], sizes[own], candidates.run_of_point[own]
            points.append(own[choose_point(self.choose, *judged) if trial.row_scores else -1])
        return np.array(points)


def stacking_weights(scores: Floats, codes: Ints, by_row: Floats, n_cases: int) -> Floats:
    """The weights, none negative, under which the sum of `scores` has the least log loss.

    `scores` are (members, k, rows), and each class has a free intercept. The rows count as
    `n_cases` in all against the prior.
    """
    n_members, k, _ = scores.shape
    if n_members == 1 or not by_row.any():
        return np.full(n_members, 1 / n_members)
    by_row = by_row / by_row.sum() * n_cases
    is_own = codes == np.arange(k)[:, None]

    def loss_and_gradient(parameters: Floats) -> tuple[float, Floats]:
        weights, intercepts = np.split(parameters, [n_members])
        logs = scipy.special.log_softmax(np.tensordot(weights, scores, 1) + intercepts[:, None], 0)
        residuals, pull = (np.exp(logs) - is_own) * by_row, (weights - 1 / n_members) / _WEIGHT_SD
        gradient = np.r_[np.tensordot(scores, residuals, 2) + pull / _WEIGHT_SD, residuals.sum(1)]
        return -(logs * is_own).sum(axis=0) @ by_row + pull @ pull / 2, gradient

    start = np.r_[np.full(n_members, 1 / n_members), np.zeros(k)]
    bounds = [(0, None)] * n_members + [(None, None)] * k
    found = scipy.optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds)
    weights = found.x[:n_members]
    return weights if weights.any() else start[:n_members]


@dataclass(frozen=True)
class _Fits:
    """The members' chosen points, as one set of training rows gave them."""

    points: Sequence[Path]
    gains: Floats  # how fast each one's class scores change with its coordinates

    @classmethod
    def of(cls, candidates: Candidates, rule: Rule, points: Ints) -> "_Fits":
        slopes = [rule.as_linear(point)[0] for point in points]
        gains = np.array([np.linalg.norm(own - own.mean(axis=0)) for own in slopes])
        return cls([candidates.path.only(point) for point in points], gains)


@dataclass(frozen=True)
class _Sums(Search):
    """The second pass: a point for each row of `multipliers`.

    It is a weighted mean of the members' coordinates, once those have been brought to one spread.
    With two classes that is just the sum of their class scores.
    """

    stack: StackSearch
    fits: Mapping[bytes, _Fits]  # by a fold's training rows; those on all the rows have no key
    multipliers: Floats  # (sums, members) of the members' class scores
    fold_slack: float = 1

    def fit(self, training: Fitter, in_fold: bool) -> Candidates:
        fits, is_offered = (
            self.fits[training.rows.tobytes() if in_fold else b""],
            self.stack.is_offered,
        )
        members = Path.join(fits.points)
        slopes = members.dense_slopes(training.matrix.p + 1)  # The last row is the intercept's.
        squares = np.array([(training.matrix.combine(own) ** 2).sum(axis=0) for own in slopes])
        spreads = np.sqrt(squares @ training.weights)
        weights = self.multipliers * fits.gains * spreads
        weights = np.where(weights.any(axis=1, keepdims=True), weights, is_offered)
        weights /= weights.sum(axis=1, keepdims=True)
        sums = []
        for own, is_own in zip(weights, is_offered, strict=True):
            to_one_spread = (own @ spreads) / np.where(spreads > 0, spreads, np.inf)
            coef = np.tensordot(own * to_one_spread, slopes, axes=1)
            coef[-1] = own @ members.intercepts
            objective, gap = own @ members.objective, members.gap[is_own].max()
            sums.append(Path.single(np.zeros(3), coef, objective, gap))
        terms = [np.unique(training.problem.term_of_column[own.columns]) for own in fits.points]
        names = [member.name for member in self.stack.members]
        return Candidates(
            self.stack.kind,
            training.with_parents(Path.join(sums)),
            training.scaling,
            run_of_point=np.arange(len(sums)),
            arrivals=[np.empty(0, np.int64)] * len(sums),
            details=self.stack.details(weights, terms),
            members=Members(names, is_offered, weights, np.array([len(own) for own in terms])),
        )
