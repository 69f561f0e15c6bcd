"""The whole fit on ever more of each outer fold's training rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.errors import VDAError, check_count
from vdastat.metrics.calls import brier_scores
from vdastat.metrics.intervals import mean_auc
from vdastat.model_selection.folds import Split, stratified_splits
from vdastat.model_selection.resampling import Resampling
from vdastat.prediction.call_rule import CallRule
from vdastat.prediction.conformal import nonconformity_of
from vdastat.weights import at_one_mix

MEASURES = ("error", "auc", "brier")
_N_SIZES, _N_FOLDS = 5, 5
_FEWEST_PER_CLASS = 4  # subjects, on average; with fewer, a fit cannot be tuned


def learning_folds(resampling: Resampling, sizes: Any, repeats: Any) -> pd.DataFrame:
    """A row for each size and outer fold. Within a fold, each sample holds the smaller ones."""
    setup, data = resampling.model.setup, resampling.data
    splitter = replace(setup.splitter, n_folds=_N_FOLDS, seed=resampling.seed)
    splits = stratified_splits(
        "cv", "auto", check_count("repeats", repeats), data.weights.used, data.codes, splitter
    )
    generator = np.random.default_rng(resampling.seed)
    sizes, tasks = _sizes(resampling, sizes, min(len(split.train) for split in splits)), []
    for split in splits:
        order, ends = _in_order(resampling, split, generator)
        for size in sizes:
            tasks.append(
                (
                    _measures,
                    resampling,
                    np.sort(order[: ends[np.abs(ends - size).argmin()]]),
                    split.test,
                )
            )
    table = pd.DataFrame(
        resampling.runner.map("Learning curve", tasks), columns=["n_cases", *MEASURES]
    )
    return table.assign(size=np.tile(sizes, len(splits)))


def _sizes(resampling: Resampling, given: Any, most: int) -> Ints:
    rows_per_subject = len(resampling.subjects) / (resampling.subjects.max() + 1)
    fewest = int(
        np.ceil(_FEWEST_PER_CLASS * len(resampling.model.setup.classes) * rows_per_subject)
    )
    if fewest >= most:
        raise VDAError(
            f"A learning curve needs over {fewest:,} training rows in each fold, and there are "
            f"{most:,}. Add cases, or merge classes."
        )
    if given is None:
        return np.unique(
            np.linspace(max(most / _N_SIZES, fewest), most, _N_SIZES).round().astype(np.int64)
        )
    sizes = np.unique(
        [check_count("Each of sizes", own) for own in np.ravel(np.array(given, object))]
    )
    if not len(sizes) or sizes[0] < fewest or sizes[-1] > most:
        raise VDAError(
            f"sizes must be from {fewest:,} to {most:,}, which is what a fold can train on. The "
            "curve is measured, and never extrapolated."
        )
    return sizes


def _in_order(
    resampling: Resampling, split: Split, generator: np.random.Generator
) -> tuple[Ints, Ints]:
    """The training rows, so that any first few are stratified; and where each subject ends."""
    places = np.searchsorted(resampling.data.weights.used, split.train)
    _, first, subjects = np.unique(
        resampling.subjects[places], return_index=True, return_inverse=True
    )
    codes = resampling.data.codes[split.train][first]
    # A subject's turn is its rank in its class, as a share. The studies take turns within that.
    turn = pd.Series(generator.random(len(first)))
    for strata in ([codes, resampling.studies[places][first]], codes):
        groups = turn.groupby(strata)
        turn = (groups.rank(method="first") - generator.random(len(first))) / groups.transform(
            "size"
        )
    turn[turn.groupby(codes).rank() <= 2] -= 1  # Even the smallest sample has two of each class.
    order = np.argsort(turn.to_numpy(), kind="stable")
    rows = split.train[np.argsort(np.argsort(order)[subjects], kind="stable")]
    return rows, np.cumsum(np.bincount(subjects)[order])


def _measures(resampling: Resampling, train: Ints, test: Ints) -> Floats:
    data = resampling.data
    model = replace(resampling.refit(data.weights.on(train), data.codes), rule=CallRule())
    coordinates, truth = model.coordinates_in(data, test), data.codes[test]
    weights = data.weights.scoring
    if data.study is not None:  # Otherwise, to recognise a study would be to know its usual class.
        weights = at_one_mix(weights, data.codes, data.study)
    weights = weights[test]
    chances, logs, auc = model.probabilities(coordinates), model.scores(coordinates).T, np.nan
    if len(np.unique(truth)) > 1:
        classes = np.arange(len(logs))
        log_odds = np.column_stack(
            [-nonconformity_of(logs, classes[:, None] == c) for c in classes]
        )
        auc = mean_auc(log_odds.round(8), truth, classes, weights)[0]
    wrong, brier = model.rule.calls(chances) != truth, brier_scores(truth, chances)
    return np.array(
        [len(train), np.average(wrong, weights=weights), auc, np.average(brier, weights=weights)]
    )
