"""`CVResults`, the outcome of nested cross-validation."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.errors import VDAError
from vdastat.metrics.calls import Calls, brier_scores
from vdastat.metrics.cv_intervals import held_out_sampling, nadeau_bengio, scarcity_facts
from vdastat.metrics.study_calls import StudyCalls
from vdastat.model_selection.folds import Split, folds_per_repeat
from vdastat.model_selection.nested_validation import OuterFold
from vdastat.model_selection.pooling import mean_and_se
from vdastat.models.setup import Setup
from vdastat.penalty import NAMES
from vdastat.prediction.call_rule import CallRule
from vdastat.prediction.decision_rules import decision_of
from vdastat.report.coefficients import term_label
from vdastat.report.document import Grid, Report
from vdastat.report.storable import involves_anndata, storable
from vdastat.report.study_tables import ERRORS_BY_STUDY, study_frame, study_grid
from vdastat.report.summary import data_facts, folds_text, summed_over
from vdastat.results.assessment import Validation
from vdastat.weights import at_one_mix
from vdastat.wording import counted, percent

_MOST_LISTED = 10
_WITHIN_EACH = "The AUC and calibration were measured within each study, and then averaged."
_FOR_A_NEW_ONE = (
    " Outside the table by study, an interval is where a new study's result should fall. A measure "
    "that too few studies have gets none."
)


class CVResults(Validation):
    """The honest error of a whole fitting procedure, made by `cross_validate`.

    It has the measures and plots of `Validation`, weighted as the error is. Their intervals
    allow for the training rows that the folds share, and for `cv_groups`.

    Attributes:
        error: The weighted share of held-out rows misclassified.
        error_se: The spread between folds, as a standard error. It is too small for an interval.
        error_interval: A 95% interval for the error of the model that `vda` fits on all the rows.
        brier: The weighted mean Brier score of the held-out rows.
        folds: A row per outer fold: its `repeat`, `nobs`, `error` and `brier`, and the
            `n_selected`, lambdas and `decision` of its model.
        probabilities: Each row's out-of-fold class probabilities, averaged over repeats.
        predictions: Each row's call from those; missing if it was never held out.
        selection_frequency: The share of the folds that selected each term, highest first.
        studies: With several studies, each one's error, as in `VDAResults.study_table`; else None.
            Everything else is then of the left-out studies as they are, with no `adapt`.
            The AUC is then the mean of each study's own, and each interval is where a new study's
            result should fall. With fewer than four studies the intervals are NaN.
    """

    def __init__(
        self,
        setup: Setup,
        codes: Ints,
        index: "pd.Index[Any]",
        folds: Sequence[OuterFold],
        whole: OuterFold,
        positive: int | None,
        studies: pd.DataFrame | None,
        rule: CallRule,
    ) -> None:
        self._setup = setup.without_context()
        self._inner_folds = sorted({fold.n_inner_folds for fold in folds})
        sample = setup.sample
        calls = held_out_calls(setup, codes, folds, whole, positive, rule, index)
        self._validate(calls)
        if studies is not None and isinstance(calls, StudyCalls):
            own = [part.auc() for part in calls.parts]
            studies[["auc", "auc_low", "auc_high"]] = [[auc.value, *auc.interval] for auc in own]
        self._studies, self.studies = studies, None if studies is None else studies[ERRORS_BY_STUDY]
        self.folds = fold_frame(setup, codes, folds)
        totals = np.array([sample.weights.scoring[split.test].sum() for split in sample.splits])
        wrong = (self.folds["error"].to_numpy() * totals)[:, None]
        self.error_se = float(mean_and_se(wrong, totals, folds_per_repeat(sample.splits))[1][0])
        self.probabilities = storable(probability_frame(setup, calls, index), calls.is_for_anndata)
        self.predictions = setup.classes.decode(rule.calls(self.probabilities.to_numpy()), index)
        self._ranked, self.selection_frequency = ranked_frequencies(setup, folds)
        self._report = self._describe(setup, self._ranked)

    def _with_positive(self, positive: int) -> "CVResults":
        other = copy.copy(self)
        other._calls = replace(self._calls, positive=positive)
        other._measure_positive_class()
        other._report = other._describe(self._setup, self._ranked)
        return other

    @property
    def _error_text(self) -> str:
        if reason := self._calls.why_no_interval:
            return f"{percent(self.error)}; {reason}"
        low, high = map(percent, self.error_interval)
        new = " for a new study" if self.studies is not None else ""
        return f"{percent(self.error)}, 95% interval{new} {low} to {high}"

    def _describe(self, setup: Setup, ranked: Ints) -> Report:
        splits, errors, sizes = setup.sample.splits, self.folds["error"], self.folds["n_selected"]
        spread = f"folds from {percent(errors.min())} to {percent(errors.max())}"
        counts = f"median {sizes.median():,g}, from {sizes.min():,} to {sizes.max():,} terms"
        if sizes.nunique() == 1:
            counts = f"{counted(sizes.min(), 'term')} in every fold"
        outer = folds_text(splits) + (", one for each study" if self.studies is not None else "")
        how = "tuned" if any(self._inner_folds) else "fitted, with no tuning,"
        facts = [
            ["Call", setup.call],
            *data_facts(setup),
            ["Outer folds", f"{outer}, each {how} on its own training rows"],
            ["Selected", counts],
            ["Error", f"{self._error_text}; {spread}"],
            *scarcity_facts(setup),
            *self._validation_facts(),
        ]
        title = "Held-out confusion" + summed_over(splits)
        blocks: list[Grid | str] = [Grid(facts), *self._validation_grids(title)]
        if self._studies is not None:
            blocks.insert(1, study_grid(self._studies))
            blocks.append(
                _WITHIN_EACH + (_FOR_A_NEW_ONE if not self._calls.why_no_interval else "")
            )
        leading = self.selection_frequency.head(_MOST_LISTED)
        if rows := [
            [term_label(setup, t), f"{share:.0%}"]
            for t, share in zip(ranked, leading, strict=False)
            if share
        ]:
            blocks.append(Grid(rows, ["", "of folds"], "Most often selected", "lr"))
        if np.ptp(setup.sample.weights.of_class):
            blocks.append(
                "Class weights or the prior set the classes' shares in every measure, predictive "
                "values too, but not in the confusion table."
            )
        return Report("Nested cross-validation", blocks)

    def study_table(self) -> pd.DataFrame:
        """`studies`, with each one's own 95% limits, and with its `auc` when left out.

        Example:
            >>> from vdastat import cross_validate, datasets
            >>> pooled = datasets.simulate(4, n=300, p=20).assign(lab=["a", "b"] * 150)
            >>> nested = cross_validate("y ~ .", pooled, n_terms=5, study="lab", cv=2, inner_cv=2)
            >>> nested.study_table().index.tolist()
            ['a', 'b']
        """
        if self._studies is None:
            raise VDAError("study_table() needs several studies. Pass study= to cross_validate.")
        return self._studies.copy()

    def summary(self) -> Report:
        """The error, the confusion table and the terms most often selected.

        Example:
            >>> from vdastat import cross_validate, datasets
            >>> nested = cross_validate("tumor ~ .", datasets.load("khan"), n_terms=5, cv=3)
            >>> report = nested.summary()
        """
        return self._report

    def __repr__(self) -> str:
        return f"<CVResults: error {self._error_text}>"

    def _repr_html_(self) -> str:
        return self._report.to_html()


def weighted_for(setup: Setup, codes: Ints, rule: CallRule) -> Setup:
    """With the rows scored as if their classes had the shares in any prior."""
    if (prior := rule.prior) is None:
        return setup
    if not prior.all():
        raise VDAError("prior is 0 for some class. Give it a share, or leave its rows out.")
    weights, study = setup.sample.weights, setup.sample.study
    by_row = weights.describing
    if study is not None:  # Each study stands for that population too, and keeps its size.
        cell = study * len(prior) + codes
        in_cell = np.maximum(np.bincount(cell, by_row)[cell], 1e-300)
        by_row = by_row * prior[codes] * np.bincount(study, by_row)[study] / in_cell
    by_row = by_row * (prior / np.bincount(codes, by_row))[codes]
    weights = replace(
        weights, fitting=by_row, of_class=prior / np.bincount(codes, weights.describing)
    )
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
                **dict(zip(NAMES, fold.lambdas, strict=True)),
                "decision": decision_of(fold.rule),
            }
        )
    frame = pd.DataFrame(rows)
    for number, block in enumerate(setup.blocks):
        if block.normalize == "auto":
            name = "normalize" if block.name is None else f"normalize {block.name}"
            frame[name] = [fold.normalizations[number] or "none" for fold in folds]
    return frame


def held_out_calls(
    setup: Setup,
    codes: Ints,
    folds: Sequence[OuterFold],
    whole: OuterFold,
    positive: int | None,
    rule: CallRule,
    index: "pd.Index[Any]",
) -> Calls:
    """Every held-out prediction. Repeats average a row's calls, and add no cases."""
    rows = np.concatenate([split.test for split in setup.sample.splits])
    probabilities = np.vstack([fold.probabilities for fold in folds])
    scores, weights = np.vstack([fold.scores for fold in folds]), setup.sample.weights
    if not any(len(fold.terms) for fold in folds):  # only the folds' mixes would rank the rows
        scores = np.zeros_like(scores)
    by_study = setup.plan.has_studies
    more_calls = whole.call_rates - np.mean([fold.call_rates for fold in folds], axis=0)
    return (StudyCalls if by_study else Calls)(
        truth=codes[rows],
        predicted=np.concatenate([fold.calls for fold in folds]),
        probabilities=probabilities,
        scores=scores,
        sampling=held_out_sampling(
            setup, rows, weights.scoring[rows] / np.bincount(rows)[rows], by_study
        ),
        counts=weights.counts[rows],
        labels=setup.classes.labels,
        is_ordered=setup.is_ordered,
        positive=positive,
        n_known=len(setup.classes),
        names=index[setup.sample.origin[rows]],
        rule=rule,
        is_for_anndata=involves_anndata(setup),
        folds=np.repeat(np.arange(len(folds)), [len(fold.calls) for fold in folds]),
        fold_inflation=nadeau_bengio(setup.sample.splits),
        more_calls=None if by_study else more_calls,
        slope_multiples=(1.0,) if by_study else _slope_multiples(folds, whole),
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
    assert setup.sample.study is not None
    return study_frame(
        setup, wrong, at_one_mix(setup.sample.weights.scoring, codes, setup.sample.study)
    )
