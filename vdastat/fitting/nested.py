"""Nested cross-validation: the whole of fitting, repeated inside each outer fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.fitting.adapting import adapted_to, reference_of
from vdastat.model.model import Model, Offer
from vdastat.model.normalizing import normalized
from vdastat.model.population import Population, decide
from vdastat.model.setup import Setup
from vdastat.model.training import train
from vdastat.offset_matrix import dense
from vdastat.search.candidates import Search
from vdastat.search.predictor import coordinates_of
from vdastat.search.thinning import thinned
from vdastat.selection.folds import Split, dealt_splits
from vdastat.selection.parallel import Runner
from vdastat.selection.tuning import count_misses, warn_of_misses
from vdastat.solver.problem import Problem
from vdastat.solver.studies import in_one_study

_ROWS_TO_COMPARE = 1000


@dataclass(frozen=True)
class OuterFold:
    """The model chosen from one fold's training rows, and what it makes of the others."""

    probabilities: Floats  # (test rows, k)
    calls: Ints
    scores: Floats  # their logs, with no floor
    adapted: Ints | None  # the calls after `adapt`, if the rows are a left-out study
    terms: Ints  # largest first
    constants: Floats
    rule: str
    normalization: str | None
    misses: int
    call_rates: Floats  # (k,) on a sample of all the rows, to compare one model with another
    spread: float  # of its log probabilities there


def outer_folds(
    setup: Setup,
    problem: Problem,
    search: Search,
    splits: Sequence[Split],
    inner_cv: Any,
    population: Population,
) -> list[OuterFold]:
    """`inner_cv` is a count, "auto" or False."""
    # The columns are built, so other processes need none of the formula's own functions.
    portable, runner = replace(setup, design=replace(setup.design, context={})), setup.runner()
    tasks, dealer = [], setup.dealer_for(search)
    for split in splits:
        inner = []
        if inner_cv is not False:
            inner = dealt_splits("inner_cv", inner_cv, 1, split.train, problem.codes, dealer)
        own = portable.in_fold(split, inner, problem.codes)
        tasks.append((_fit_outer, own, problem, search, split, population, runner.nested))
    folds = runner.map("Outer folds", tasks)
    warn_of_misses(sum(fold.misses for fold in folds), "in the outer folds", problem.tol)
    return folds


def _fit_outer(
    setup: Setup,
    problem: Problem,
    search: Search,
    split: Split,
    population: Population,
    runner: Runner,
) -> OuterFold:
    problem = replace(problem, weights=split.weighted(problem.weights, problem.codes))
    setup, problem = normalized(setup, problem)
    model, adapted = train(setup, problem, search, runner), None
    if (
        problem.study is not None
        and np.isin(problem.study[split.test], problem.study[split.train]).any()
    ):
        problem = in_one_study(problem, split.train)
    elif problem.study is not None and model.offers(Offer.COEFFICIENTS):
        adapted = _adapted_calls(model, problem, split.test, population)
    coordinates = coordinates_of(model.predictor, problem.x, split.test)
    rows, counts = thinned(problem.weights.used, problem.codes, _ROWS_TO_COMPARE)
    chances = model.probabilities(
        coordinates_of(model.predictor, problem.x, rows), population.prior
    )
    probabilities = model.probabilities(coordinates, population.prior)
    logs = np.log(np.maximum(chances, 1e-100))
    return OuterFold(
        probabilities,
        decide(probabilities, population.costs),
        model.scores(coordinates, population.prior),
        adapted,
        model.candidates.ranked_terms(model.point, problem.term_of_column),
        model.constants,
        model.tuned.rule_name(model.point),
        setup.normalization.method if setup.normalization else None,
        model.tuned.fold_misses + count_misses(model.candidates.path, problem.tol),
        np.bincount(decide(chances, population.costs), counts, logs.shape[1]) / counts.sum(),
        float(np.sqrt((logs - logs.mean(axis=1, keepdims=True)).var(axis=0).mean())),
    )


def _adapted_calls(model: Model, problem: Problem, rows: Ints, population: Population) -> Ints:
    reference = reference_of(model)
    x = dense(problem.x[rows][:, reference.columns])
    if (
        np.isin(reference.columns[~np.isnan(x).all(axis=0)], model.linear.columns).sum()
        > problem.is_ratio
    ):
        model = adapted_to(model, reference, x, np.full(len(rows), -1))
    coordinates = coordinates_of(model.predictor, problem.x, rows)
    return model.classify(coordinates, population.prior, population.costs)
