"""What is settled before solving: the design, the rows, the folds and the options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Ints
from vdastat.design.dataset import Omitted
from vdastat.design.formula import Atom
from vdastat.design.groups import TermGroups
from vdastat.design.normalization import Normalization
from vdastat.design.response import Classes
from vdastat.design.terms import Design
from vdastat.geometry import Geometry
from vdastat.plan import Plan
from vdastat.search.candidates import Search
from vdastat.search.panels import PanelRequest
from vdastat.selection.folds import Dealer, Split
from vdastat.selection.parallel import Runner
from vdastat.selection.tiny_classes import with_boosts
from vdastat.selection.tuning import Tuning
from vdastat.solver.problem import Grouping, Problem
from vdastat.weights import Weights


@dataclass(frozen=True)
class Sample:
    """Which rows were fitted and how they were divided, but none of their values."""

    n_given: int  # rows of the user's data
    origin: Ints  # the position there of each row of the problem
    weights: Weights
    cv_groups: Ints | None
    splits: list[Split]
    class_counts: Ints
    omitted: Omitted
    study: Ints | None = None  # each row's position in `study_labels`
    study_labels: Sequence[Any] = ()

    @property
    def used(self) -> Ints:
        return self.weights.used

    def boosted_splits(self, codes: Ints) -> list[Split]:
        """The splits as they are fitted."""
        if not self.splits:
            return []
        return with_boosts(self.splits, codes, self.weights.fitting, self.cv_groups)


def plan_for(sample: Sample, design: Design) -> Plan:
    n_cases = sample.weights.n_cases(sample.used)
    return Plan(
        n_cases,
        len(sample.used),
        len(design.term_of_column),
        len(sample.class_counts),
        len(sample.study_labels) > 1,
    )


@dataclass(frozen=True)
class Setup:
    """Everything that is settled before solving."""

    call: str
    design: Design
    response: Atom | None  # None when the labels came separately
    classes: Classes
    groups: TermGroups
    geometry: Geometry
    sample: Sample
    plan: Plan
    tuning: Tuning
    max_terms: int | None
    impute: bool
    standardize: bool
    solver: str
    tol: float
    seed: int
    n_jobs: int | None
    progress: bool | None
    kernel: str | None = None
    panel: PanelRequest | None = None
    normalize: str | None = None  # as asked for
    normalization: Normalization | None = None  # as settled, once the rows have been seen
    why_normalized: str = ""
    formula: str | None = None
    count_column: str | None = None  # that `freq_weights` named

    @cached_property
    def measured_terms(self) -> Bools:
        """Those that a lab may shift: plain, numeric and penalised. The rest are covariates."""
        return self.design.is_plain & self.groups.is_penalised

    @cached_property
    def is_measurement(self) -> Bools:
        """The same by column."""
        return self.measured_terms[self.design.term_of_column]

    def grouping(self) -> Grouping:
        """The groups in terms of columns, with a copy of a term's for each further membership."""
        groups, widths = self.groups, self.design.widths
        further_groups, terms = groups.further.T
        sizes = widths[terms]
        shift = (np.cumsum(widths) - widths)[terms] - (np.cumsum(sizes) - sizes)
        copied = np.repeat(shift, sizes) + np.arange(sizes.sum())
        labels = np.r_[
            groups.group_of_term[self.design.term_of_column], np.repeat(further_groups, sizes)
        ]
        return Grouping.from_labels(labels, groups.factor, groups.size_weight, copied)

    def problem(self, x: Any, codes: Ints, *, is_raw: bool = True) -> Problem:
        if is_raw and self.normalization is not None:
            x = self.normalization.of_design(x, np.flatnonzero(self.is_measurement))
        return Problem(
            x,
            codes,
            self.sample.weights,
            self.design.term_of_column,
            self.grouping(),
            self.geometry,
            self.is_measurement,
            self.standardize,
            self.solver,
            self.tol,
            study=self.sample.study if len(self.sample.study_labels) > 1 else None,
            is_ratio=self.normalize == "ratio",
        )

    @property
    def is_ordered(self) -> bool:
        """Whether the classes have an order, declared by the labels or by the vertices."""
        k, m = self.geometry.vertices.shape
        return self.classes.ordered or m < k - 1

    @property
    def wideness(self) -> float:
        """From 0 to 1, which it reaches with one column for every two independent cases."""
        used, groups = self.sample.used, self.sample.cv_groups
        n_units = len(used if groups is None else np.unique(groups[used]))
        return min(2 * self.plan.n_columns / n_units, 1.0)

    @property
    def dealer(self) -> Dealer:
        return Dealer(self.plan.n_folds(), self.sample.cv_groups, self.seed)

    def dealer_for(self, search: Search) -> Dealer:
        """Of the folds that tune `search`."""
        return replace(self.dealer, n_folds=self.plan.n_folds(search.is_costly))

    def in_fold(self, outer: Split, inner: list[Split], codes: Ints) -> "Setup":
        """The same plan on the training rows of an outer fold."""
        weights = outer.weighted(self.sample.weights, codes).on(outer.train)
        return replace(self, sample=replace(self.sample, weights=weights, splits=inner))

    def runner(self) -> Runner:
        return Runner(self.n_jobs, self.progress)
