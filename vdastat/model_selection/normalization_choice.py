"""`normalize="auto"`: choosing among none, z-scores and ranks, by a quick classifier."""

from dataclasses import replace
from typing import Any

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.design.blocks import Block
from vdastat.matrices import dense, submatrix
from vdastat.model_selection.folds import Split, stratified_splits, study_splits
from vdastat.models.setup import Setup
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.step import Batch, LearningRows, Recipe
from vdastat.preprocessing.steps.study_offsets import StudyEffects, StudyOffsets
from vdastat.preprocessing.training_data import TrainingData
from vdastat.subsampling import subsample
from vdastat.wording import percent

_FEWEST_COLUMNS = 50  # for a row's own mean and SD to be steady enough that z-scores are preferred
_CLEAR_GAIN = 0.04  # in error, beyond its standard error, for another choice; a few folds are noisy
_TRIAL_COLUMNS, _TRIAL_ROWS, _TRIAL_ENTRIES = 50, 600, 5_000_000  # These keep the trial quick.
_NAMES = {None: "none", "zscore": "z-scores", "rank": "ranks"}


def with_normalization_chosen(setup: Setup, data: TrainingData) -> tuple[Setup, TrainingData]:
    """Only the rows in use have a say."""
    if all(block.normalize != "auto" for block in setup.blocks):
        return setup, data
    blocks = list(setup.blocks)
    for number, block in enumerate(blocks):
        if block.normalize == "auto":
            method, reason = _best_method(setup, block, data)
            blocks[number] = replace(block, normalize=method, why_normalized=reason)
    setup = replace(setup, blocks=blocks)
    return setup, replace(data, recipe=setup.recipe)


def _best_method(setup: Setup, block: Block, data: TrainingData) -> tuple[str | None, str]:
    """By the held-out error of a quick classifier: in left-out studies, if there are several."""
    places = block.columns
    if len(places) < 3:
        return None, "the number of measured columns, which is too small"
    budget = int(np.clip(_TRIAL_ENTRIES // len(places), 100, _TRIAL_ROWS))
    rows, _ = subsample(setup.sample.used, data.codes, budget)
    raw, everyone = Batch.of(dense(submatrix(data.x, rows, places))), np.arange(len(rows))
    study = np.zeros(len(rows), np.int64) if data.study is None else data.study[rows]
    trial = LearningRows(everyone, data.codes[rows], data.weights.take(rows))
    groups = None if setup.sample.cv_groups is None else setup.sample.cv_groups[rows]
    splitter = replace(setup.splitter, n_folds=5, groups=groups)
    by_study = study_splits(study, everyone)
    splits = by_study or stratified_splits("cv", "auto", 1, everyone, trial.codes, splitter)

    def prepared(batch: Batch, preprocess: str | None, normalize: str | None) -> Any:
        # The steps use no labels, so here they are learned once. The classifier skips any holes.
        own = replace(block, columns=batch.columns, preprocess=preprocess, normalize=normalize)
        return Pipeline.learn(
            Recipe([own], len(places), batch.columns), batch, trial, before=StudyOffsets.position
        )[1].x

    # Each study is converted from its own kind of value, but keeps its offsets.
    logs, by_fold = Batch.of(prepared(replace(raw, study=study), block.preprocess, None)), {}
    for method in _NAMES:
        x = prepared(logs, None, method)
        by_fold[method] = np.array([_trial_error(x, study, trial, split) for split in splits])
    errors = {method: float(own.mean()) for method, own in by_fold.items()}
    usual = "zscore" if len(places) >= _FEWEST_COLUMNS else None
    gains = {method: by_fold[usual] - own for method, own in by_fold.items()}
    rivals = [m for m, gain in gains.items() if gain.mean() - _se(gain) > _CLEAR_GAIN]
    best = min(rivals or [usual], key=lambda method: errors[method])
    listed = ", ".join(f"{_NAMES[method]} {percent(error)}" for method, error in errors.items())
    held_out = "studies" if by_study else "folds"
    reason = f"a nearest-mean classifier's error in left-out {held_out}: {listed}"
    if not rivals and errors[usual] > min(errors.values()):
        reason += f"; nothing clearly beat the usual choice, {_NAMES[usual]}"
    return best, reason


def _se(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _trial_error(x: Floats, study: Ints, trial: LearningRows, split: Split) -> float:
    """Of the nearest class mean on the most telling columns, with the classes counted equally."""
    effects = StudyEffects.of(x, study, replace(trial, rows=split.train))
    classes = np.unique(trial.codes[split.train])
    variance = effects.within + effects.noise
    scale = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
    center = effects.means.mean(axis=0)
    means = (effects.means - center) * scale
    per_class = max(_TRIAL_COLUMNS // len(classes), 1)
    top = np.unique(np.argsort(-np.abs(means), axis=1)[:, :per_class])
    tested = np.nan_to_num((x[np.ix_(split.test, top)] - center[top]) * scale[top])
    scores = tested @ means[:, top].T - (means[:, top] ** 2).sum(axis=1) / 2
    truth = trial.codes[split.test]
    weights = trial.weights.describing[split.test]
    weights = weights / np.bincount(truth, weights)[truth]
    return float(np.average(classes[scores.argmax(axis=1)] != truth, weights=weights))
