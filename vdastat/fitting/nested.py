"""Nested cross-validation: the whole of tuning, repeated inside each outer fold."""

from dataclasses import dataclass, replace
from typing import Any

from vdastat.array_types import Floats, Ints
from vdastat.model.setup import Setup
from vdastat.model.training import train
from vdastat.search.candidates import Search
from vdastat.search.predictor import coordinates_of
from vdastat.selection.folds import Split, dealt_splits
from vdastat.selection.parallel import Runner
from vdastat.selection.tuning import count_misses, warn_of_misses
from vdastat.solver.problem import Problem


@dataclass(frozen=True)
class OuterFold:
    """The model chosen from one fold's training rows, and what it makes of the others."""

    probabilities: Floats  # (test rows, k)
    scores: Floats  # their logs, with no floor
    terms: Ints  # largest first
    constants: Floats
    rule: str
    misses: int


def outer_folds(setup: Setup, problem: Problem, search: Search, inner_cv: Any) -> list[OuterFold]:
    """`setup` has the outer folds. `inner_cv` is a count, "auto" or False."""
    # The columns are built, so other processes need none of the formula's own functions.
    portable, runner = replace(setup, design=replace(setup.design, context={})), setup.runner()
    tasks = []
    for split in setup.sample.splits:
        inner = []
        if inner_cv is not False:
            inner = dealt_splits("inner_cv", inner_cv, 1, split.train, problem.codes, setup.dealer)
        own = portable.on(split.train, inner)
        tasks.append((_fit_outer, own, problem, search, split, runner.nested))
    folds = runner.map("Outer folds", tasks)
    warn_of_misses(sum(fold.misses for fold in folds), "in the outer folds", problem.tol)
    return folds


def _fit_outer(
    setup: Setup, problem: Problem, search: Search, split: Split, runner: Runner
) -> OuterFold:
    model = train(setup, problem, search, runner)
    coordinates = coordinates_of(model.predictor, problem.x, split.test)
    return OuterFold(
        model.probabilities(coordinates),
        model.scores(coordinates),
        model.candidates.ranked_terms(model.point, problem.term_of_column),
        model.constants,
        model.tuned.rule_name(model.point),
        model.tuned.fold_misses + count_misses(model.candidates.path, problem.tol),
    )
