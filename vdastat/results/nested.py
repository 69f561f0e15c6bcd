"""`CVResults`, the outcome of nested cross-validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.fitting.nested import OuterFold
from vdastat.model.population import Population, decide
from vdastat.model.setup import Setup
from vdastat.report import nested
from vdastat.report.assessment import Validation
from vdastat.report.coefficients import term_label
from vdastat.report.document import Grid, Report
from vdastat.report.storable import storable
from vdastat.report.studies import study_grid
from vdastat.report.summary import data_facts, folds_text, summed_over
from vdastat.selection.folds import folds_per_repeat
from vdastat.selection.pooling import mean_and_se
from vdastat.wording import counted, percent

_MOST_LISTED = 10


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
            `n_selected`, constants and `decision` of its model.
        probabilities: Each row's out-of-fold class probabilities, averaged over repeats.
        predictions: Each row's call from those; missing if it was never held out.
        selection_frequency: The share of the folds that selected each term, highest first.
        studies: With several studies, each one's error, as in `VDAResults.study_table`; else None.
            Everything else is then of the left-out studies as they are, with no `adapt`.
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
        population: Population,
    ) -> None:
        self._setup, self.studies = setup, studies
        sample, calls = (
            setup.sample,
            nested.held_out_calls(setup, codes, folds, whole, positive, population, index),
        )
        self._validate(calls)
        self.folds = nested.fold_frame(setup, codes, folds)
        totals = np.array([sample.weights.scoring[split.test].sum() for split in sample.splits])
        wrong = (self.folds["error"].to_numpy() * totals)[:, None]
        self.error_se = float(mean_and_se(wrong, totals, folds_per_repeat(sample.splits))[1][0])
        self.probabilities = storable(
            nested.probability_frame(setup, calls, index), calls.is_for_anndata
        )
        self.predictions = setup.classes.decode(
            decide(self.probabilities.to_numpy(), population.costs), index
        )
        ranked, self.selection_frequency = nested.ranked_frequencies(setup, folds)
        self._report = self._describe(setup, ranked)

    @property
    def _error_text(self) -> str:
        low, high = map(percent, self.error_interval)
        return f"{percent(self.error)}, 95% interval {low} to {high}"

    def _describe(self, setup: Setup, ranked: Ints) -> Report:
        splits, errors, sizes = setup.sample.splits, self.folds["error"], self.folds["n_selected"]
        spread = f"folds from {percent(errors.min())} to {percent(errors.max())}"
        counts = f"median {sizes.median():,g}, from {sizes.min():,} to {sizes.max():,} terms"
        if sizes.nunique() == 1:
            counts = f"{counted(sizes.min(), 'term')} in every fold"
        outer = folds_text(splits) + ", one for each study" * (self.studies is not None)
        facts = [
            ["Call", setup.call],
            *data_facts(setup),
            ["Outer folds", f"{outer}, each tuned on its own training rows"],
            ["Selected", counts],
            ["Error", f"{self._error_text}; {spread}"],
            *self._validation_facts(),
        ]
        title = "Held-out confusion" + summed_over(splits)
        blocks: list[Grid | str] = [Grid(facts), *self._validation_grids(title)]
        if self.studies is not None:
            blocks.insert(1, study_grid(self.studies))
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

    def summary(self) -> Report:
        """The error, the confusion table and the terms most often selected."""
        return self._report

    def __repr__(self) -> str:
        return f"<CVResults: error {self._error_text}>"

    def _repr_html_(self) -> str:
        return self._report.to_html()
