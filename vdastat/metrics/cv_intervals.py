"""Intervals from cross-validation, whose calls share their training rows. See docs/intervals.md."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.metrics.intervals import Estimate, Sampling, wilson
from vdastat.metrics.study_calls import share_in_new_study
from vdastat.model_selection.folds import TINY_CLASS, Split, folds_per_repeat
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.weights import effective_cases

SCARCE_CLASSES = (
    f"most cases are in classes of {TINY_CLASS} or fewer, and each fold trains without much of "
    "those. So the cross-validated error is often too high, and its interval cannot be trusted"
)


def nadeau_bengio(splits: Sequence[Split]) -> float:
    """By what shared training rows multiply the variance of a held-out measure.

    This is the correction of Nadeau and Bengio (2003), which for K folds is 1 + K / (K - 1).
    Repeats reuse the same rows, so they are not taken to lower it.
    """
    tested, trained = np.sum([(len(split.test), len(split.train)) for split in splits], axis=0)
    return float(1 + folds_per_repeat(splits) * tested / trained)


def held_out_sampling(
    setup: Setup, rows: Ints, weights: Floats, by_study: bool = False
) -> Sampling:
    """For calls on `rows`. A left-out study is a test set of one model, and needs no more."""
    sample = setup.sample
    groups = None if sample.cv_groups is None else sample.cv_groups[rows]
    if by_study:
        return Sampling(weights, rows, groups)
    return Sampling(
        weights, rows, groups, nadeau_bengio(sample.splits), setup.plan.has_many_columns
    )


def has_scarce_classes(setup: Setup) -> bool:
    """Whether most rows are in classes so small that a fold lacks much of their training."""
    return setup.sample.is_mostly_in_classes_of(TINY_CLASS)


def scarcity_facts(setup: Setup) -> list[list[str]]:
    """A line for a summary, if no interval can be trusted. No correction is known that works."""
    text = "in such small classes the error is often too high; its interval cannot be trusted"
    return [["Caution", text]] if has_scarce_classes(setup) else []


def times_tested(setup: Setup) -> Ints:
    tested = np.concatenate([split.test for split in setup.sample.splits])
    return np.bincount(tested, minlength=len(setup.sample.origin))


def summary_error(model: Model) -> Estimate:
    """The chosen candidate's held-out error."""
    setup, scores = model.setup, model.tuned.scores
    error, times = float(scores.error[model.point]), times_tested(setup)
    rows = np.flatnonzero(times)
    if scores.times_wrong is None:  # An older file has no calls by row, so a group is one case.
        groups = None if setup.sample.cv_groups is None else setup.sample.cv_groups[rows]
        n = effective_cases(setup.sample.weights.scoring[rows], groups)
        return wilson(error, n / nadeau_bengio(setup.sample.splits))
    # Each row makes two calls, a wrong one and a right one, weighted by how often it was each.
    wrong = scores.times_wrong[model.point, rows]
    shares = np.r_[wrong, times[rows] - wrong] / np.tile(times[rows], 2)
    sampling = held_out_sampling(
        setup, np.tile(rows, 2), shares * np.tile(within_weights(model)[rows], 2)
    )
    return replace(sampling.error(np.arange(len(shares)) < len(rows)), value=error)


def within_weights(model: Model) -> Floats:
    """Those with which the ordinary folds were scored."""
    transfer = model.tuned.transfer
    if transfer is None or transfer.within_weights is None:
        return model.setup.sample.weights.scoring
    return transfer.within_weights


def shows_adapted_error(model: Model) -> bool:
    """Whether it is an adapted model, for which every left-out study was adapted to as well."""
    wrong = model.tuned.transfer.adapted_errors(model.point) if model.tuned.transfer else None
    if wrong is None or model.adaptation is None:
        return False
    return not np.isnan(wrong[model.setup.sample.used]).any()


def transfer_error(model: Model) -> Estimate:
    """With each study left out. Its interval is for a new study, or NaN if there are too few."""
    transfer, sample, rows = model.tuned.transfer, model.setup.sample, model.setup.sample.used
    assert transfer is not None and sample.study is not None
    wrong = transfer.adapted_errors(model.point) if shows_adapted_error(model) else None
    is_wrong = (transfer.is_wrong[model.point] if wrong is None else wrong == 1)[rows]
    sampling = held_out_sampling(model.setup, rows, sample.weights.scoring[rows], by_study=True)
    return share_in_new_study(sampling, sample.study[rows], is_wrong, np.ones(len(rows), bool))


def leading_error(model: Model) -> Estimate:
    """The one that a summary calls the CV error."""
    return transfer_error(model) if model.tuned.transfer else summary_error(model)
