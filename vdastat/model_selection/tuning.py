"""Running a search on all rows and on each fold, and choosing among its candidates."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from vdastat.adaptation.left_out_studies import (
    StudyFold,
    Transfer,
    calibrated_for_new_study,
)
from vdastat.adaptation.reference import Reference
from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import ConvergenceWarning, warn
from vdastat.model_selection.default_rule import first_lowest
from vdastat.model_selection.folds import Split, folds_per_repeat, study_splits
from vdastat.model_selection.parallel import Runner, one_blas_thread
from vdastat.model_selection.pooling import PooledRowScores, Scores, pool
from vdastat.model_selection.scoring import CandidateScorer, FoldModels, Tally
from vdastat.models.candidates import Candidates, GroupUsage, Search
from vdastat.models.predictor import LinearPredictor
from vdastat.prediction.class_profile import ClassProfile
from vdastat.prediction.conformal import CalibrationRows, RowScores, calibration_counts
from vdastat.prediction.decision_rules import Rule, assume_shares
from vdastat.prediction.probabilities import Calibration, calibrate
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.training_data import PreparedFitter, TrainingData
from vdastat.solver.problem import Path
from vdastat.weights import at_one_mix

CHOICES = ("min", "1se")
_FEW_POINTS = 10  # A fit with no folds and more points than this is there to be looked at.
_SCORES_FOR_RISKS = 40_000  # With few classes, more rows set the risks than the sets need.
_LOOSEST_FOLD_TOL = 1e-2  # beyond this, a fold's scores would show it


@dataclass(frozen=True)
class Tuned:
    """Candidates, with all that it takes to choose one, and to predict and report with it."""

    pipeline: Pipeline  # as learned from all the rows
    candidates: Candidates
    rules: dict[str, Rule]
    scores: Scores
    frequency: Floats | None  # along `candidates.usage`: the share of folds that selected the term
    fold_misses: int  # points of the folds that did not converge
    profile: ClassProfile | None  # None in a model from release 0.1.0, as is `held_out`
    held_out: CalibrationRows | None
    group_frequency: Floats | None  # as `frequency`, along `candidates.groups`
    reference: Reference | None = None  # None in an older file, or for a long path with no folds
    transfer: Transfer | None = None  # if there were several studies

    @property
    def cross_validated(self) -> bool:
        return self.frequency is not None

    def term_counts(self, term_of_column: Ints) -> Ints:
        """How many terms each point selects."""
        if term_of_column.max(initial=-1) + 1 == len(term_of_column):  # each term is one column
            points, _ = self.candidates.usage
            return np.bincount(points, minlength=len(self.candidates))
        return np.diff(self.candidates.selections(term_of_column).indptr).astype(np.int64)

    def best_of(self, points: Ints) -> int:
        """The one of least mean score; without cross-validation, the last."""
        return int(points[first_lowest(self.scores.mean[points]) if self.cross_validated else -1])

    def rule_name(self, point: int) -> str:
        return list(self.rules)[self.scores.rule[point]]

    def log_probabilities(self, point: int, coordinates: Floats) -> Floats:
        """(rows, k), from one point's coordinates (rows, m)."""
        scores = self.rules[self.rule_name(point)].at(point).scores(coordinates[None])[0]
        return self.scores.calibration[point].log_probabilities(scores).T


@dataclass(frozen=True)
class Trial:
    """A search's result, with what its folds leave for any further step."""

    tuned: Tuned
    left_out: list[tuple[StudyFold, Ints]]  # each study's fold, and its match of every point
    fold_models: list[tuple[Ints, FoldModels, Ints]]  # if kept: training rows, models and match
    row_scores: PooledRowScores | None  # None without folds
    n_cases: int  # that were held out, each counted once


@dataclass(frozen=True)
class _Job:
    """What the fits on all rows and on each fold have in common."""

    search: Search
    rules: list[str]
    is_calibration_row: Bools


@dataclass(frozen=True)
class _Whole:
    """What the fit on all the rows leaves."""

    pipeline: Pipeline
    candidates: Candidates
    rules: list[Rule]
    profile: ClassProfile
    reference: Reference | None
    shares: Floats  # of the classes
    in_sample: tuple[Calibration, Tally] | None  # if there are no folds


@dataclass(frozen=True)
class _Fold:
    """What the fit on one fold leaves. Its models are let go, unless they have more to do."""

    run_of_point: Ints
    match: Ints  # for each point of the fit on all the rows, the fold's own
    by_row: RowScores | None  # of its calibration rows, which in a small fold may be none
    is_unfinished: bool  # whether it has other rows to score, once those have calibrated it
    models: FoldModels | None
    selections: scipy.sparse.csr_array
    groups: GroupUsage | None
    misses: int
    left_out: StudyFold | None  # if its test rows are a whole study

    def matched_with(self, run_of_point: Ints) -> "_Fold":
        """With the points of the fit on all the rows. A run that ended sooner repeats its last."""
        position = np.arange(len(run_of_point)) - np.searchsorted(run_of_point, run_of_point)
        first = np.searchsorted(self.run_of_point, run_of_point)
        last = np.searchsorted(self.run_of_point, run_of_point, side="right") - 1
        match = np.minimum(first + position, last)
        return replace(self, match=match, by_row=self.by_row and self.by_row.take(match))


@dataclass
class _Ready:
    """A fitter that a thread may reuse, but that another process has to build for itself."""

    fitter: PreparedFitter | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Ready, ()


def tune(
    data: TrainingData,
    rows: Ints,
    search: Search,
    splits: Sequence[Split],
    rules: list[str],
    metric: str,
    runner: Runner,
) -> Trial:
    """Fit `rows`; with `splits`, score every candidate on rows that it was not fitted on.

    With several studies, each is also left out, and sets the confidence.
    """
    data, runner = data.shared(), runner.for_fits_on(data)
    weights, codes, geometry = data.weights, data.codes, data.geometry
    by_study = study_splits(data.study, rows) if splits else []
    is_tested = np.zeros(len(codes), bool)
    for split in (*splits, *by_study):
        is_tested[split.test] = True
    tested, k = rows[is_tested[rows]], len(geometry.vertices)
    counts = calibration_counts(tested, codes, k, _SCORES_FOR_RISKS // k)
    scoring = weights.scoring
    if by_study and data.study is not None:
        scoring = at_one_mix(weights.on(rows).scoring, codes, data.study)
    with one_blas_thread():
        # Only `ready` holds the fitter, so its standardised copy goes as soon as it has served.
        ready = _Ready(runner.call(PreparedFitter, data, rows, runner.signals))
        planned = runner.call(search.planned, ready.fitter)
        job = _Job(planned, rules, counts > 0)
        whole, folds = _fit_all(data, job, rows, splits, by_study, ready, runner)
        run_of_point = whole.candidates.run_of_point
        folds = [fold.matched_with(run_of_point) for fold in folds]
        within, between = folds[: len(splits)], folds[len(splits) :]
        by_row = [fold.by_row for fold in within if fold.by_row]
        shares = whole.shares if assume_shares(rules) else None
        if whole.in_sample:
            calibration, tallies = whole.in_sample[0], [whole.in_sample[1]]
        else:
            joined = RowScores.join(by_row)
            own = (scoring * counts)[joined.rows] * joined.is_learned
            n_cases = weights.n_cases(rows)
            calibration = calibrate(
                joined.scores, codes[joined.rows], own, n_cases, shares, search.is_short
            )
            tallies = _tallies(data, splits, within, calibration, scoring, runner)
        row_scores = PooledRowScores(by_row, codes, scoring * counts) if folds else None
        scores = pool(
            tallies,
            calibration,
            rules,
            metric,
            geometry.loss_at_centre,
            folds_per_repeat(splits),
            row_scores,
            weights.counts,
        )
        held_out = transfer = None
        counts = calibration_counts(tested, codes, k) * weights.describing
        if by_study:
            counts = _by_study(counts, codes, by_study)
            by_row = [fold.by_row for fold in between if fold.by_row]
            transfer, calibration = calibrated_for_new_study(
                data, RowScores.join(by_row), scores.rule, shares, scores.inverse_temperature
            )
            transfer = replace(transfer, within_weights=scoring)
            scores = scores.calibrated(calibration)
        if search.is_calibrated:
            scores = scores.calibrated(Calibration.none(*scores.intercepts.shape))
        if folds:
            study = data.study if by_study else None
            held_out = CalibrationRows.of(
                by_row, codes, counts, scores.rule, scores.calibration, study
            )
    tuned = Tuned(
        pipeline=whole.pipeline,
        candidates=whole.candidates,
        rules=dict(zip(rules, whole.rules, strict=True)),
        scores=scores,
        frequency=_frequency(whole.candidates, within, data) if folds else None,
        fold_misses=sum(fold.misses for fold in folds),
        profile=whole.profile,
        held_out=held_out,
        group_frequency=_group_frequency(whole.candidates.groups, within),
        reference=whole.reference,
        transfer=transfer,
    )
    left_out = [(fold.left_out, fold.match) for fold in between if fold.left_out]
    fold_models = [
        (weights.used_among(split.train), fold.models, fold.match)
        for split, fold in zip([*splits, *by_study], folds, strict=True)
        if fold.models
    ]
    return Trial(tuned, left_out, fold_models, row_scores, weights.n_cases(tested))


def _tallies(
    data: TrainingData,
    splits: Sequence[Split],
    folds: Sequence[_Fold],
    calibration: Calibration,
    weights: Floats,
    runner: Runner,
) -> list[Tally]:
    """Every held-out row's part in the scores, once the calibration has settled its call."""
    tasks: list[tuple[Any, ...]] = [
        (_tally, data, split.test, fold, calibration, weights, runner.signals)
        for split, fold in zip(splits, folds, strict=True)
    ]
    if any(fold.is_unfinished for fold in folds):
        return runner.map("Scoring", tasks)
    return [_tally(*arguments) for _, *arguments in tasks]


def _tally(
    data: TrainingData,
    rows: Ints,
    fold: _Fold,
    calibration: Calibration,
    weights: Floats,
    signals: Ints,
) -> Tally:
    if not fold.is_unfinished:
        assert fold.by_row is not None
        return Tally.of(fold.by_row, calibration, data, weights)
    # The scores of very many rows are too large to keep, so they are worked out now.
    assert fold.models is not None
    parts = fold.models.scores_of(data, rows, signals, with_distances=False)
    return Tally.join([Tally.of(p.take(fold.match), calibration, data, weights) for p in parts])


def _by_study(counts: Floats, codes: Ints, by_study: Sequence[Split]) -> Floats:
    """Counts that weigh the studies alike, without rows of a class that no other study has."""
    counts = counts.copy()
    for split in by_study:
        counts[split.test] *= np.isin(codes[split.test], codes[split.train])
        counts[split.test] /= max(counts[split.test].sum(), 1e-300)
    return counts


def count_misses(path: Path, tol: float) -> int:
    return int(np.count_nonzero(~(path.gap <= tol)))


def warn_of_misses(count: int, where: str, tol: float) -> None:
    if count:
        warn(
            f"{count} point{'s' if count > 1 else ''} {where} did not converge to tol={tol:g}. "
            "Raise tol or the penalty, or keep standardize=True and solver='newton'.",
            ConvergenceWarning,
        )


def _fit_all(
    data: TrainingData,
    job: _Job,
    rows: Ints,
    splits: Sequence[Split],
    by_study: Sequence[Split],
    ready: _Ready,
    runner: Runner,
) -> tuple[_Whole, list[_Fold]]:
    fit_whole = functools.partial(_fit_whole, ready=ready, in_sample=not splits)
    if not splits:
        total = job.search.n_points
        return runner.watch("Fitting", total, fit_whole, data, job, rows, runner.signals), []
    parts: list[tuple[Any, Any]] = [(fit_whole, rows), *((_fit_fold, split) for split in splits)]
    parts += [(functools.partial(_fit_fold, is_study=True), split) for split in by_study]
    tasks = [(function, data, job, part, runner.signals) for function, part in parts]
    whole, *folds = runner.map("Cross-validating", tasks)
    return whole, folds


def _fit_whole(
    data: TrainingData, job: _Job, rows: Ints, signals: Ints, *, ready: _Ready, in_sample: bool
) -> _Whole:
    training, ready.fitter = ready.fitter or PreparedFitter(data, rows, signals), None
    candidates = job.search.fit(training, in_fold=False)
    scorer = CandidateScorer(training, candidates, job.rules)
    # A long path with no folds is fitted to be looked at, and should stay quick.
    is_final = not in_sample or len(candidates) <= _FEW_POINTS
    reference = Reference.of(training, scorer.predictor.columns) if is_final else None
    return _Whole(
        training.pipeline,
        candidates,
        scorer.rules,
        scorer.profile(),
        reference,
        scorer.shares,
        scorer.in_sample() if in_sample else None,
    )


def _fit_fold(
    data: TrainingData, job: _Job, split: Split, signals: Ints, is_study: bool = False
) -> _Fold:
    looser = min(data.tol * job.search.fold_slack, _LOOSEST_FOLD_TOL)
    data = replace(data, tol=max(data.tol, looser))
    training = PreparedFitter(data, split.train, signals)
    candidates = job.search.fit(training, in_fold=True)
    scorer = CandidateScorer(training, candidates, job.rules)
    left_out = None
    if is_study and isinstance(scorer.predictor, LinearPredictor):
        reference = Reference.of(training, scorer.predictor.columns)
        left_out = StudyFold(split, training.pipeline, candidates, scorer.rules, reference)
    models, rows = scorer.for_held_out_rows(), split.test
    rows = rows if is_study else rows[job.is_calibration_row[rows]]
    is_unfinished = len(rows) < len(split.test)
    return _Fold(
        candidates.run_of_point,
        np.arange(len(candidates)),
        RowScores.join(list(models.scores_of(data, rows, signals))) if len(rows) else None,
        is_unfinished,
        models if is_unfinished or job.search.keeps_fold_models else None,
        candidates.selections(data.term_of_column),
        candidates.groups,
        count_misses(candidates.path, data.tol),
        left_out,
    )


def _frequency(candidates: Candidates, folds: Sequence[_Fold], data: TrainingData) -> Floats:
    points, columns = candidates.usage
    terms, counts = data.term_of_column[columns], np.zeros(len(points))
    for fold in folds if len(points) else ():
        counts += fold.selections[fold.match[points], terms]
    return counts / len(folds)


def _group_frequency(usage: GroupUsage | None, folds: Sequence[_Fold]) -> Floats | None:
    if usage is None or not folds:
        return None
    counts = np.zeros(len(usage.points))
    for fold in folds:
        assert fold.groups is not None
        selected = set(zip(fold.groups.points.tolist(), fold.groups.groups.tolist(), strict=True))
        pairs = zip(fold.match[usage.points], usage.groups, strict=True)
        counts += [pair in selected for pair in pairs]
    return counts / len(folds)
