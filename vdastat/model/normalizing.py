"""Normalising the training rows, and choosing how for `normalize="auto"`."""

from dataclasses import replace

import numpy as np

from vdastat.array_types import Floats
from vdastat.design.normalization import Normalization
from vdastat.model.setup import Setup
from vdastat.offset_matrix import dense
from vdastat.search.thinning import thinned
from vdastat.selection.folds import Split, dealt_splits, study_splits
from vdastat.solver.problem import Problem
from vdastat.solver.studies import StudyEffects
from vdastat.wording import percent

_FEWEST_COLUMNS = 50  # for a row's own mean and SD to be steady enough to prefer
_CLEAR_LEAD = 0.04  # in error, beyond its standard error, since a few folds are noisy
_TRIAL_COLUMNS, _TRIAL_ROWS, _TRIAL_ENTRIES = 50, 600, 5_000_000
_NAMES = {None: "none", "zscore": "z-scores", "rank": "ranks"}


def normalized(setup: Setup, problem: Problem) -> tuple[Setup, Problem]:
    """As `setup.normalize` asks. Only the rows in use have a say in "auto"."""
    method, reason = setup.normalize, ""
    if method == "auto":
        method, reason = _best_method(setup, problem)
    if method is None:
        return replace(setup, why_normalized=reason), problem
    normalization = _learned(method, setup, problem)
    setup = replace(setup, normalization=normalization, why_normalized=reason)
    return setup, setup.problem(problem.x, problem.codes)


def _learned(method: str, setup: Setup, problem: Problem) -> Normalization:
    design, used = setup.design.subset(setup.measured_terms), setup.sample.used
    x = problem.x if len(used) == len(problem.codes) else problem.x[used]
    x = x if setup.is_measurement.all() else x[:, np.flatnonzero(setup.is_measurement)]
    return Normalization.learn(method, design, x.tocsr() if hasattr(x, "tocsr") else x)


def _best_method(setup: Setup, problem: Problem) -> tuple[str | None, str]:
    """By the held-out error of a quick classifier: in left-out studies, if there are several."""
    places = np.flatnonzero(setup.is_measurement)
    if len(places) < 3:
        return None, "the number of measured columns, which is too small"
    budget = int(np.clip(_TRIAL_ENTRIES // len(places), 100, _TRIAL_ROWS))
    rows, _ = thinned(setup.sample.used, problem.codes, budget)
    raw, everyone = dense(problem.x[rows][:, places]), np.arange(len(rows))
    study = np.zeros(len(rows), np.int64) if problem.study is None else problem.study[rows]
    trial = replace(
        problem, codes=problem.codes[rows], weights=problem.weights.take(rows), study=study
    )
    groups = None if setup.sample.cv_groups is None else setup.sample.cv_groups[rows]
    dealer = replace(setup.dealer, n_folds=5, groups=groups)
    by_study = study_splits(study, everyone)
    splits = by_study or dealt_splits("cv", "auto", 1, everyone, trial.codes, dealer)
    by_fold = {}
    for method in _NAMES:
        x = raw if method is None else Normalization.among_present(method, raw)
        by_fold[method] = np.array([_trial_error(replace(trial, x=x), split) for split in splits])
    errors = {method: float(own.mean()) for method, own in by_fold.items()}
    usual = "zscore" if len(places) >= _FEWEST_COLUMNS else None
    leads = {method: by_fold[usual] - own for method, own in by_fold.items()}
    rivals = [m for m, lead in leads.items() if lead.mean() - _se(lead) > _CLEAR_LEAD]
    best = min(rivals or [usual], key=lambda method: errors[method])
    listed = ", ".join(f"{_NAMES[method]} {percent(error)}" for method, error in errors.items())
    reason = (
        f"a quick classifier's error in left-out {'studies' if by_study else 'folds'}: {listed}"
    )
    return best, reason + f"; nothing clearly beat {_NAMES[usual]}, the safer choice" * (not rivals)


def _se(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _trial_error(trial: Problem, split: Split) -> float:
    """Of the nearest class mean on the most telling columns, with the classes counted equally."""
    effects, classes = StudyEffects.of(trial, split.train), np.unique(trial.codes[split.train])
    variance = effects.within + effects.noise
    scale = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
    center = effects.means.mean(axis=0)
    means = (effects.means - center) * scale
    per_class = max(_TRIAL_COLUMNS // len(classes), 1)
    top = np.unique(np.argsort(-np.abs(means), axis=1)[:, :per_class])
    x: Floats = np.nan_to_num((trial.x[np.ix_(split.test, top)] - center[top]) * scale[top])
    scores = x @ means[:, top].T - (means[:, top] ** 2).sum(axis=1) / 2
    truth = trial.codes[split.test]
    weights = trial.weights.describing[split.test]
    weights = weights / np.bincount(truth, weights)[truth]
    return float(np.average(classes[scores.argmax(axis=1)] != truth, weights=weights))
