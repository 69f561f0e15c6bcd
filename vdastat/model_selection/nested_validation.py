"""Nested cross-validation: the whole of fitting, repeated inside each outer fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.adaptation import cohort
from vdastat.adaptation.adapt import adapted_to, can_adapt, reference_of
from vdastat.array_types import Floats, Ints
from vdastat.model_selection.folds import Split, stratified_splits
from vdastat.model_selection.normalization_choice import with_normalization_chosen
from vdastat.model_selection.parallel import Runner
from vdastat.model_selection.tuning import count_misses, warn_of_misses
from vdastat.models.candidates import Search
from vdastat.models.model import Model, Offer
from vdastat.models.setup import Setup
from vdastat.models.training import train
from vdastat.prediction.call_rule import CallRule
from vdastat.preprocessing.training_data import TrainingData
from vdastat.subsampling import subsample

_ROWS_TO_COMPARE = 1000  # These are enough to see how two models' calls and confidence differ.


@dataclass(frozen=True)
class OuterFold:
    """The model chosen from one fold's training rows, and what it makes of the others."""

    probabilities: Floats  # (test rows, k)
    calls: Ints
    scores: Floats  # their logs, with no floor
    adapted: Ints | None  # the calls after `adapt`, if the rows are a left-out study
    terms: Ints  # largest first
    lambdas: Floats
    rule: str
    normalizations: list[str | None]  # of the blocks
    n_inner_folds: int
    misses: int
    call_rates: Floats  # (k,) on a sample of all the rows, to compare one model with another
    spread: float  # the standard deviation of its log probabilities there


def outer_folds(
    setup: Setup,
    data: TrainingData,
    search: Search,
    splits: Sequence[Split],
    inner_cv: Any,
    rule: CallRule,
) -> list[OuterFold]:
    """`inner_cv` is a count, "auto" or False."""
    portable, runner, data = setup.without_context(), setup.runner(), data.shared()
    tasks, splitter = [], setup.splitter_for(search)
    for split in splits:
        inner = []
        if inner_cv is not False:
            inner = stratified_splits("inner_cv", inner_cv, 1, split.train, data.codes, splitter)
        own = portable.in_fold(split, inner)
        tasks.append((_fit_outer, own, data, search, split, rule, runner.nested))
    folds = runner.map("Outer folds", tasks)
    warn_of_misses(sum(fold.misses for fold in folds), "in the outer folds", data.tol)
    return folds


def trained_anew(setup: Setup, data: TrainingData, search: Search, runner: Runner) -> Model:
    """With every choice that the rows in use have a say in."""
    return train(*with_normalization_chosen(setup, data), search, runner)


def _fit_outer(
    setup: Setup,
    data: TrainingData,
    search: Search,
    split: Split,
    rule: CallRule,
    runner: Runner,
) -> OuterFold:
    model, adapted = replace(trained_anew(setup, data, search, runner), rule=rule), None
    setup, data = model.setup, replace(data, recipe=model.setup.recipe)
    is_new_study = (
        data.study is not None and data.study[split.test[0]] not in data.study[split.train]
    )
    if is_new_study and model.offers(Offer.COEFFICIENTS):
        adapted = _adapted_calls(model, data, split.test)
    coordinates = model.coordinates_in(data, split.test)
    rows, counts = subsample(data.weights.used, data.codes, _ROWS_TO_COMPARE)
    chances = model.probabilities(model.coordinates_in(data, rows))
    probabilities = model.probabilities(coordinates)
    logs = np.log(np.maximum(chances, 1e-100))
    return OuterFold(
        probabilities,
        rule.calls(probabilities),
        model.scores(coordinates),
        adapted,
        model.candidates.ranked_terms(model.point, data.term_of_column),
        model.lambdas,
        model.tuned.rule_name(model.point),
        [block.normalize for block in setup.blocks],
        len(setup.sample.splits),
        model.tuned.fold_misses + count_misses(model.candidates.path, data.tol),
        np.bincount(rule.calls(chances), counts, logs.shape[1]) / counts.sum(),
        float(np.sqrt((logs - logs.mean(axis=1, keepdims=True)).var(axis=0).mean())),
    )


def _adapted_calls(model: Model, data: TrainingData, rows: Ints) -> Ints | None:
    reference = reference_of(model)
    pipeline, x, covariates = cohort.left_out(data, model.pipeline, rows, reference)
    if not can_adapt(model, reference, x):
        return None
    plain = replace(model, tuned=replace(model.tuned, pipeline=pipeline), rule=CallRule())
    model = replace(
        adapted_to(plain, reference, x, covariates, np.full(len(rows), -1)), rule=model.rule
    )
    return model.classify(model.coordinates_in(data, rows))
