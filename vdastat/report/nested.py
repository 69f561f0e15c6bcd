"""The outer folds of nested cross-validation, as tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.errors import VDAError
from vdastat.fitting.nested import OuterFold
from vdastat.model.population import Population
from vdastat.model.setup import Setup
from vdastat.penalty import NAMES
from vdastat.report.calls import Calls, brier_scores
from vdastat.report.held_out import held_out_sampling
from vdastat.report.storable import involves_anndata
from vdastat.report.studies import study_frame
from vdastat.selection.decision import decision_of
from vdastat.selection.folds import Split


def weighted_for(setup: Setup, codes: Ints, population: Population) -> Setup:
    """With the rows scored as if their classes had the shares in any prior."""
    if (prior := population.prior) is None:
        return setup
    if not prior.all():
        raise VDAError("prior is 0 for some class. Give it a share, or leave its rows out.")
    weights = setup.sample.weights
    of_class = prior / np.bincount(codes, weights.describing)
    weights = replace(weights, fitting=weights.describing * of_class[codes], of_class=of_class)
    return replace(setup, sample=replace(setup.sample, weights=weights))


def fold_frame(setup: Setup, codes: Ints, folds: Sequence[OuterFold]) -> pd.DataFrame:
    rows = []
    for split, fold in zip(setup.sample.splits, folds, strict=True):
        truth, weights = codes[split.test], setup.sample.weights.scoring[split.test]
        rows.append(
            {
                "repeat": split.repeat,
                "nobs": len(truth),
                "error": np.average(fold.calls != truth, weights=weights),
                "brier": np.average(brier_scores(truth, fold.probabilities), weights=weights),
                "n_selected": len(fold.terms),
                **dict(zip(NAMES, fold.constants, strict=True)),
                "decision": decision_of(fold.rule),
            }
        )
    frame = pd.DataFrame(rows)
    if setup.normalize == "auto":
        frame["normalize"] = [fold.normalization or "none" for fold in folds]
    return frame


def held_out_calls(
    setup: Setup,
    codes: Ints,
    folds: Sequence[OuterFold],
    whole: OuterFold,
    positive: int | None,
    population: Population,
    index: "pd.Index[Any]",
) -> Calls:
    """Every held-out prediction. Repeats average a row's calls, and add no cases."""
    rows = np.concatenate([split.test for split in setup.sample.splits])
    probabilities = np.vstack([fold.probabilities for fold in folds])
    scores, weights = np.vstack([fold.scores for fold in folds]), setup.sample.weights
    if not any(len(fold.terms) for fold in folds):  # only the folds' mixes would rank the rows
        scores = np.zeros_like(scores)
    error = np.average(probabilities.argmax(axis=1) != codes[rows], weights=weights.scoring[rows])
    return Calls(
        truth=codes[rows],
        predicted=np.concatenate([fold.calls for fold in folds]),
        probabilities=probabilities,
        scores=scores,
        sampling=held_out_sampling(
            setup, rows, 1 / np.bincount(rows)[rows], float(error), setup.plan.has_studies
        ),
        counts=weights.counts[rows],
        labels=setup.classes.labels,
        is_ordered=setup.is_ordered,
        positive=positive,
        n_known=len(setup.classes),
        names=index[setup.sample.origin[rows]],
        population=population,
        is_for_anndata=involves_anndata(setup),
        folds=np.repeat(np.arange(len(folds)), [len(fold.calls) for fold in folds]),
        more_calls=whole.call_rates - np.mean([fold.call_rates for fold in folds], axis=0),
        slope_multiples=_slope_multiples(folds, whole),
    )


def _slope_multiples(folds: Sequence[OuterFold], whole: OuterFold) -> tuple[float, ...]:
    """A model whose log odds spread twice as wide as the folds' has half their slope."""
    spreads = np.array([fold.spread for fold in folds])
    if not (whole.spread > 1e-9 and spreads.any()):
        return (1.0,)
    return 1.0, float(spreads @ spreads / spreads.sum() / whole.spread)


def probability_frame(setup: Setup, calls: Calls, index: "pd.Index[Any]") -> pd.DataFrame:
    """Each row's mean held-out probabilities; missing if it was never held out."""
    sums = np.zeros((len(index), len(calls.labels)))
    np.add.at(sums, setup.sample.origin[calls.rows], calls.probabilities)
    totals = np.where(sums.any(axis=1), sums.sum(axis=1), np.nan)
    return pd.DataFrame(sums / totals[:, None], index, setup.classes.labels)


def ranked_frequencies(setup: Setup, folds: Sequence[OuterFold]) -> tuple[Ints, "pd.Series[float]"]:
    """The terms by how many folds selected them, and then by their rank there; and those shares."""
    names = pd.Index(setup.design.term_names, name="term")
    times, prominence = np.zeros((2, len(names)))
    for fold in folds:
        times[fold.terms] += 1
        prominence[fold.terms] += 1 / np.arange(1, len(fold.terms) + 1)
    ranked = np.lexsort((-prominence, -times))
    return ranked, pd.Series(times / len(folds), names, name="frequency").iloc[ranked]


def nested_studies(
    setup: Setup,
    codes: Ints,
    by_study: Sequence[Split],
    left_out: Sequence[OuterFold],
    within: Sequence[OuterFold],
) -> pd.DataFrame:
    def share_wrong(splits: Sequence[Split], calls: Sequence[Ints | None]) -> Floats:
        wrong, times = np.zeros((2, len(codes)))
        for split, own in zip(splits, calls, strict=True):
            if own is not None:
                wrong[split.test] += own != codes[split.test]
                times[split.test] += 1
        return wrong / np.where(times, times, np.nan)

    wrong = {
        "within": share_wrong(setup.sample.splits, [fold.calls for fold in within]),
        "left_out": share_wrong(by_study, [fold.calls for fold in left_out]),
        "adapted": share_wrong(by_study, [fold.adapted for fold in left_out]),
    }
    return study_frame(setup, wrong)
