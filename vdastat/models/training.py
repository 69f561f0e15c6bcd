"""From a setup and its rows to a model: the one procedure behind every fit."""

from dataclasses import replace
from functools import partial
from typing import Any

from vdastat.adaptation.left_out_studies import adapted_transfer
from vdastat.design.response import FEW_MEMBERS
from vdastat.errors import listing, warn
from vdastat.model_selection.parallel import Runner, one_blas_thread
from vdastat.model_selection.tuning import count_misses, tune, warn_of_misses
from vdastat.models.candidates import Search
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.prediction.decision_rules import assume_shares, rule_names
from vdastat.preprocessing.training_data import TrainingData


def search_for(setup: Setup, penalty: Any) -> Search:
    """Of the kind of model that the options and a `penalty=` argument ask for."""
    kinds = sorted(Model.kinds.values(), key=lambda kind: -kind.precedence)
    return next(search for kind in kinds if (search := kind.search(setup, penalty)))


def train(setup: Setup, data: TrainingData, search: Search, runner: Runner) -> Model:
    """Search, cross-validate and choose, with no warnings, as it may run in another process."""
    sample, n_axes = setup.sample, setup.geometry.vertices.shape[1]
    rules = rule_names(setup.decision, bool(sample.splits), setup.plan, n_axes, search)
    run = partial(
        tune,
        data,
        sample.used,
        splits=sample.splits,
        rules=rules,
        metric=setup.metric,
        runner=runner,
    )
    trial = run(search.rehearsed(run))
    tuned, left_out = trial.tuned, trial.left_out
    if tuned.held_out and sample.cv_groups is not None and not tuned.transfer:
        tuned = replace(tuned, held_out=tuned.held_out.in_groups(sample.cv_groups))
    model = Model.kinds[tuned.candidates.kind](setup, tuned, 0, "given", procedure=search).chosen()
    if tuned.transfer is None or not left_out:
        return model
    folds = [(fold, match[model.point]) for fold, match in left_out]
    rule = tuned.scores.rule[model.point]
    shares = model.trained_shares if assume_shares(rules) else None
    with one_blas_thread():
        transfer = adapted_transfer(tuned.transfer, data, folds, model.point, rule, shares)
    return replace(model, tuned=replace(tuned, transfer=transfer))


def fit_model(setup: Setup, data: TrainingData, search: Search) -> Model:
    model = train(setup, data, search, setup.runner())
    warn_of_misses(count_misses(model.candidates.path, setup.tol), "of the path", setup.tol)
    warn_of_misses(model.tuned.fold_misses, "in the cross-validation folds", setup.tol)
    return model


def refitted(setup: Setup, data: TrainingData, penalty: Any) -> Model:
    """The same rows, folds and options under another penalty."""
    return fit_model(setup, data, search_for(setup, penalty))


def warn_of_unpredicted(model: Model) -> None:
    """A short model can serve the large classes and quietly give up on a small one."""
    setup = model.setup
    is_tiny = dict(zip(setup.classes.labels, setup.sample.class_counts <= FEW_MEMBERS, strict=True))
    classes = listing(c for c in model.unpredicted_classes if not is_tiny[c])  # those were named
    if classes and len(model.terms) and model.tuned.cross_validated:
        warn(f"In cross-validation this model never predicts {classes}. {model.advice_on_rare()}")
