"""Intervals from cross-validation, whose calls share their training rows. See docs/intervals.md."""

from dataclasses import replace

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.model.model import Model
from vdastat.model.setup import Setup
from vdastat.report.intervals import Estimate, Sampling, wilson
from vdastat.selection.folds import folds_per_repeat
from vdastat.weights import effective_cases

# What a classifier at chance adds to the variance: on few columns, and then on wide data.
_NARROW_INFLATION, _WIDE_INFLATION = 0.40, 1.7
_INFLATION_PER_CLASS = 5  # over the cases: with few to a class, a fold's model is much the worse
_SLOPE_INFLATION, _SLOPE_AT_CHANCE = 1.2, 0.4  # scores follow luck more closely than calls do
_STUDY_INFLATION, _STUDY_CAUTION = 1.0, 0.05
# With this few cases a class, the odds of an error fall at most as this power of the cases.
_FEW_PER_CLASS, _STEEPEST_LEARNING = 10, 3
_NOTABLE_PESSIMISM = 0.3


def held_out_sampling(
    setup: Setup, rows: Ints, shares: Floats, error: float, by_study: bool = False
) -> Sampling:
    """For calls on `rows`, each with its share of its row's weight, that erred this much."""
    sample = setup.sample
    weights = sample.weights.scoring[rows] * shares
    if by_study:  # a study is large, so the spread between studies shows what its rows share
        assert sample.study is not None
        return Sampling(weights, rows, sample.study[rows], _STUDY_INFLATION, _STUDY_CAUTION)
    groups = None if sample.cv_groups is None else sample.cv_groups[rows]
    more = _SLOPE_INFLATION + _SLOPE_AT_CHANCE * _nearness_to_chance(setup, error) * (
        1 - setup.wideness
    )
    shared = inflation(setup, error)
    return Sampling(
        weights, rows, groups, shared, slope_inflation=more, pessimism=_pessimism(setup)
    )


def _nearness_to_chance(setup: Setup, error: float) -> float:
    totals = setup.sample.class_counts * setup.sample.weights.of_class
    return float(min(error / max(1 - totals.max() / totals.sum(), 1e-12), 1.0))


def inflation(setup: Setup, error: float) -> float:
    """By what shared training rows multiply a held-out measure's variance.

    Rows that happen to agree teach each other's folds to call them rightly. That matters most
    where the model follows luck: near chance, and with many columns for its cases.
    """
    nearness_to_chance, k = _nearness_to_chance(setup, error), len(setup.classes)
    wide = _WIDE_INFLATION * setup.wideness + _INFLATION_PER_CLASS * k / len(setup.sample.used)
    return float(1 + _NARROW_INFLATION * nearness_to_chance + wide * nearness_to_chance ** (1 / 3))


def _pessimism(setup: Setup) -> float:
    """How much worse a fold's model may be for lacking part of each class, in log odds."""
    counts, n_folds = setup.sample.class_counts, max(folds_per_repeat(setup.sample.splits), 2)
    share_kept = 1 - 1 / np.clip(counts, 2, n_folds)  # of a held-out row's own class
    scarcity = min(_FEW_PER_CLASS / counts.mean(), 1.0) ** 2
    return float(-_STEEPEST_LEARNING * scarcity * np.average(np.log(share_kept), weights=counts))


def has_scarce_classes(setup: Setup) -> bool:
    """Whether that can outweigh what the choice of a model gains."""
    return _pessimism(setup) > _NOTABLE_PESSIMISM


def times_tested(setup: Setup) -> Ints:
    tested = np.concatenate([split.test for split in setup.sample.splits])
    return np.bincount(tested, minlength=len(setup.sample.origin))


def summary_error(model: Model) -> Estimate:
    """The chosen candidate's error. The upper limit allows for its having been chosen."""
    setup, scores = model.setup, model.tuned.scores
    error, times = float(scores.error[model.point]), times_tested(setup)
    rows, ceiling = np.flatnonzero(times), min(error + scores.optimism, 1.0)
    if scores.times_wrong is None:  # from an older file; each group counts as one case
        groups = None if setup.sample.cv_groups is None else setup.sample.cv_groups[rows]
        n = effective_cases(setup.sample.weights.scoring[rows], groups)
        return wilson(error, n / inflation(setup, error))
    wrong = scores.times_wrong[model.point, rows]
    shares = np.r_[wrong, times[rows] - wrong] / np.tile(times[rows], 2)
    sampling = held_out_sampling(setup, np.tile(rows, 2), shares, ceiling)
    found = sampling.error(np.arange(len(shares)) < len(rows))
    return replace(found, value=error, high=min(found.high + scores.optimism, 1.0))


def transfer_error(model: Model) -> Estimate:
    """With each study left out. The studies are the units, so a few give a wide interval."""
    transfer, rows = model.tuned.transfer, model.setup.sample.used
    assert transfer is not None
    is_wrong = transfer.is_wrong[model.point]
    if model.adaptation and transfer.is_wrong_adapted is not None:
        is_wrong = transfer.is_wrong_adapted
    sampling = held_out_sampling(
        model.setup, rows, np.ones(len(rows)), is_wrong[rows].mean(), by_study=True
    )
    return sampling.share(is_wrong[rows], np.ones(len(rows), bool))


def leading_error(model: Model) -> Estimate:
    """The one that a summary calls the CV error."""
    return transfer_error(model) if model.tuned.transfer else summary_error(model)
