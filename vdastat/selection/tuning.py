"""Running a search on all rows and on each fold, and choosing among its candidates."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import ConvergenceWarning, warn
from vdastat.search.candidates import Candidates, GroupUsage, Search
from vdastat.selection.decision import Rule
from vdastat.selection.folds import Split, folds_per_repeat
from vdastat.selection.held_out import HeldOut, RowScores, witnesses
from vdastat.selection.parallel import Runner, one_blas_thread
from vdastat.selection.pooling import Scores, Witnessed, pool
from vdastat.selection.profile import ClassProfile
from vdastat.selection.scoring import Scorer, Tally
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Path, Problem

CHOICES = ("min", "1se")
_LOOSEST_FOLD_TOL = 1e-2  # beyond this, a fold's scores would show it


@dataclass(frozen=True)
class Tuning:
    metric: str
    choose: str
    decision: str


@dataclass(frozen=True)
class Tuned:
    """Candidates, with all that it takes to choose one, and to predict and report with it."""

    candidates: Candidates
    rules: dict[str, Rule]
    scores: Scores
    frequency: Floats | None  # along `candidates.usage`: the share of folds that selected the term
    fold_misses: int  # points of the folds that did not converge
    profile: ClassProfile | None  # None in a model from release 0.1.0, as is `held_out`
    held_out: HeldOut | None
    group_frequency: Floats | None  # as `frequency`, along `candidates.groups`

    @property
    def cross_validated(self) -> bool:
        return self.frequency is not None

    def term_counts(self, term_of_column: Ints) -> Ints:
        """How many terms each point selects."""
        if term_of_column[-1] + 1 == len(term_of_column):  # each term is one column
            points, _ = self.candidates.usage
            return np.bincount(points, minlength=len(self.candidates))
        return np.diff(self.candidates.selections(term_of_column).indptr).astype(np.int64)

    def best_of(self, points: Ints) -> int:
        """The one of least mean score; without cross-validation, the last."""
        return int(points[self.scores.mean[points].argmin() if self.cross_validated else -1])

    def rule_name(self, point: int) -> str:
        return list(self.rules)[self.scores.rule[point]]

    def log_probabilities(self, point: int, coordinates: Floats) -> Floats:
        rule = self.rules[self.rule_name(point)]
        return rule.log_probabilities(point, coordinates, self.scores.sharpness[point])


@dataclass(frozen=True)
class _Job:
    """What the fits on all rows and on each fold have in common."""

    search: Search
    rules: list[str]
    n_cases: int
    is_witness: Bools


@dataclass(frozen=True)
class _Whole:
    candidates: Candidates
    rules: list[Rule]
    profile: ClassProfile
    tally: Tally | None  # of the training rows, if there are no folds


@dataclass(frozen=True)
class _Fold:
    run_of_point: Ints
    tally: Tally
    by_row: RowScores
    selections: scipy.sparse.csr_array
    groups: GroupUsage | None
    misses: int


@dataclass
class _Ready:
    """A fitter that a thread may reuse, but that another process has to build for itself."""

    fitter: Fitter | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Ready, ()


def tune(
    problem: Problem,
    rows: Ints,
    search: Search,
    splits: Sequence[Split],
    rules: list[str],
    metric: str,
    runner: Runner,
) -> Tuned:
    """Fit `rows`; with `splits`, score every candidate on rows that it was not fitted on."""
    n_cases, geometry = problem.weights.n_cases(rows), problem.geometry
    counts = witnesses(rows, problem.codes, len(geometry.vertices))
    with one_blas_thread():
        # Only `ready` holds the fitter, so its standardised copy goes as soon as it has served.
        ready = _Ready(runner.call(Fitter, problem, rows, runner.signals))
        job = _Job(runner.call(search.planned, ready.fitter), rules, n_cases, counts > 0)
        whole, folds = _fit_all(problem, job, rows, splits, ready, runner)
        matches = [_matching_points(whole.candidates.run_of_point, f.run_of_point) for f in folds]
        tallies = [fold.tally.take(match) for fold, match in zip(folds, matches, strict=True)]
        by_row = [fold.by_row.take(match) for fold, match in zip(folds, matches, strict=True)]
        scores = pool(
            tallies if whole.tally is None else [whole.tally],
            rules,
            metric,
            geometry.loss_at_centre,
            folds_per_repeat(splits),
            Witnessed(by_row, problem.codes, problem.weights.scoring * counts) if folds else None,
            problem.weights.counts,
        )
        held_out = None
        if folds:
            weights = problem.weights.describing * counts
            held_out = HeldOut.of(by_row, problem.codes, weights, scores.rule, scores.sharpness)
    return Tuned(
        candidates=whole.candidates,
        rules=dict(zip(rules, whole.rules, strict=True)),
        scores=scores,
        frequency=_frequency(whole.candidates, folds, matches, problem) if folds else None,
        fold_misses=sum(fold.misses for fold in folds),
        profile=whole.profile,
        held_out=held_out,
        group_frequency=_group_frequency(whole.candidates.groups, folds, matches),
    )


def count_misses(path: Path, tol: float) -> int:
    return int(np.count_nonzero(~(path.gap <= tol)))


def warn_of_misses(count: int, where: str, tol: float) -> None:
    if count:
        warn(
            f"{count} point{'s' * (count > 1)} {where} did not converge to tol={tol:g}. "
            "Raise tol or the penalty, or keep standardize=True and solver='newton'.",
            ConvergenceWarning,
        )


def _fit_all(
    problem: Problem, job: _Job, rows: Ints, splits: Sequence[Split], ready: _Ready, runner: Runner
) -> tuple[_Whole, list[_Fold]]:
    fit_whole = functools.partial(_fit_whole, ready=ready, in_sample=not splits)
    if not splits:
        total = job.search.n_points
        return runner.watch("Fitting", total, fit_whole, problem, job, rows, runner.signals), []
    parts = [(fit_whole, rows), *((_fit_fold, split) for split in splits)]
    tasks = [(function, problem, job, part, runner.signals) for function, part in parts]
    whole, *folds = runner.map("Cross-validating", tasks)
    return whole, folds


def _fit_whole(
    problem: Problem, job: _Job, rows: Ints, signals: Ints, *, ready: _Ready, in_sample: bool
) -> _Whole:
    training, ready.fitter = ready.fitter or Fitter(problem, rows, signals), None
    candidates = job.search.fit(training, in_fold=False)
    scorer = Scorer(training, candidates, job.rules)
    tally = scorer.tally_in_sample() if in_sample else None
    return _Whole(candidates, scorer.rules, scorer.profile(), tally)


def _fit_fold(problem: Problem, job: _Job, split: Split, signals: Ints) -> _Fold:
    looser = min(problem.tol * job.search.fold_slack, _LOOSEST_FOLD_TOL)
    problem = replace(problem, tol=max(problem.tol, looser))
    training = Fitter(problem, split.train, signals)
    candidates = job.search.fit(training, in_fold=True)
    scorer = Scorer(training, candidates, job.rules)
    return _Fold(
        candidates.run_of_point,
        scorer.tally(split.test, job.n_cases),
        scorer.row_scores(split.test[job.is_witness[split.test]]),
        candidates.selections(problem.term_of_column),
        candidates.groups,
        count_misses(candidates.path, problem.tol),
    )


def _matching_points(run_of_point: Ints, run_of_fold_point: Ints) -> Ints:
    """The fold's point for each of the whole's; a run that ended sooner repeats its last."""
    position = np.arange(len(run_of_point)) - np.searchsorted(run_of_point, run_of_point)
    first = np.searchsorted(run_of_fold_point, run_of_point)
    last = np.searchsorted(run_of_fold_point, run_of_point, side="right") - 1
    return np.minimum(first + position, last)


def _frequency(
    candidates: Candidates, folds: Sequence[_Fold], matches: Sequence[Ints], problem: Problem
) -> Floats:
    points, columns = candidates.usage
    terms, counts = problem.term_of_column[columns], np.zeros(len(points))
    for fold, match in zip(folds, matches, strict=True) if len(points) else ():
        counts += fold.selections[match[points], terms]
    return counts / len(folds)


def _group_frequency(
    usage: GroupUsage | None, folds: Sequence[_Fold], matches: Sequence[Ints]
) -> Floats | None:
    if usage is None or not folds:
        return None
    counts = np.zeros(len(usage.points))
    for fold, match in zip(folds, matches, strict=True):
        assert fold.groups is not None
        selected = set(zip(fold.groups.points.tolist(), fold.groups.groups.tolist(), strict=True))
        counts += [pair in selected for pair in zip(match[usage.points], usage.groups, strict=True)]
    return counts / len(folds)
