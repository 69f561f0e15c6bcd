"""Intervals from cross-validation, whose calls share their training rows. See docs/intervals.md."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.metrics.intervals import Estimate, Sampling, wilson
from vdastat.model_selection.folds import Split, folds_per_repeat
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.weights import effective_cases

_FEW_CASES = 5  # A fold then lacks a fifth or more of the class.
SCARCE_CLASSES = (
    f"most cases are in classes of {_FEW_CASES} or fewer, and each fold trains without much of "
    "those. So the cross-validated error is often too high, and its interval cannot be trusted"
)
# Every study has many errors, so the spread between studies needs little help from the assumption
# that a study is one case. This takes the place of `intervals._CAUTION`.
_STUDY_CAUTION = 0.05


def nadeau_bengio(splits: Sequence[Split]) -> float:
    """By what shared training rows multiply the variance of a held-out measure.

    This is the correction of Nadeau and Bengio (2003), which for K folds is 1 + K / (K - 1).
    Repeats reuse the same rows, so they are not taken to lower it.
    """
    tested, trained = np.sum([(len(split.test), len(split.train)) for split in splits], axis=0)
    return float(1 + folds_per_repeat(splits) * tested / trained)


def held_out_sampling(setup: Setup, rows: Ints, shares: Floats, by_study: bool = False) -> Sampling:
    """For calls on `rows`, each with its share of its row's weight."""
    sample = setup.sample
    weights = sample.weights.scoring[rows] * shares
    if by_study:  # A study is large, so the spread between studies shows what its rows share.
        assert sample.study is not None
        return Sampling(weights, rows, sample.study[rows], caution=_STUDY_CAUTION)
    groups = None if sample.cv_groups is None else sample.cv_groups[rows]
    return Sampling(weights, rows, groups, nadeau_bengio(sample.splits))


def has_scarce_classes(setup: Setup) -> bool:
    """Whether most rows are in classes so small that a fold lacks much of their training."""
    counts = setup.sample.class_counts
    return bool(2 * counts[counts <= _FEW_CASES].sum() > counts.sum())


def scarcity_facts(setup: Setup) -> list[list[str]]:
    """A line for a summary, if no interval can be trusted. No correction is known that works."""
    text = "in such small classes the error is often too high; its interval cannot be trusted"
    return [["Caution", text]] * has_scarce_classes(setup)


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
    sampling = held_out_sampling(setup, np.tile(rows, 2), shares)
    return replace(sampling.error(np.arange(len(shares)) < len(rows)), value=error)


def transfer_error(model: Model) -> Estimate:
    """With each study left out. The studies are the units, so a few give a wide interval."""
    transfer, rows = model.tuned.transfer, model.setup.sample.used
    assert transfer is not None
    is_wrong = transfer.is_wrong[model.point]
    if model.adaptation and transfer.is_wrong_adapted is not None:
        is_wrong = transfer.is_wrong_adapted
    sampling = held_out_sampling(model.setup, rows, np.ones(len(rows)), by_study=True)
    return sampling.share(is_wrong[rows], np.ones(len(rows), bool))


def leading_error(model: Model) -> Estimate:
    """The one that a summary calls the CV error."""
    return transfer_error(model) if model.tuned.transfer else summary_error(model)
