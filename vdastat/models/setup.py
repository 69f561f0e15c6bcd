"""What is settled before solving: the design, the rows, the folds and the options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.dataset import Omitted
from vdastat.design.formula import Atom, columns_in
from vdastat.design.groups import TermGroups
from vdastat.design.products import ProductColumns
from vdastat.design.response import Classes
from vdastat.design.terms import Design
from vdastat.design.value_kinds import READY
from vdastat.hierarchy import Hierarchy
from vdastat.model_selection.default_rule import Plan
from vdastat.model_selection.folds import Split, Splitter
from vdastat.model_selection.parallel import Runner
from vdastat.model_selection.tuning import Tuning
from vdastat.models.candidates import Search
from vdastat.models.panel_search.request import PanelRequest
from vdastat.preprocessing.step import Recipe
from vdastat.preprocessing.training_data import TrainingData
from vdastat.solver.geometry import Geometry
from vdastat.solver.problem import Grouping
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

    def mean_by_study(self, by_row: Floats, weights: Floats | None = None) -> Floats:
        """Over the rows that are not NaN, with the weights for scoring unless others are given."""
        assert self.study is not None
        weights = (self.weights.scoring if weights is None else weights) * ~np.isnan(by_row)
        totals = np.bincount(self.study, weights)
        return np.bincount(self.study, weights * np.nan_to_num(by_row)) / np.where(
            totals, totals, np.nan
        )

    def is_mostly_in_classes_of(self, size: int) -> bool:
        """Whether most cases are in classes of at most this size."""
        counts = self.class_counts
        return bool(2 * counts[counts <= size].sum() > counts.sum())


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
    preprocess: str | None = None
    # What each study's values are; with no `preprocess`, what they look like. Empty in an older
    # file.
    value_kinds: Sequence[str] = ()
    has_other_totals: bool = False  # as in `Recipe`
    normalize: str | None = None  # as asked for
    normalization: str | None = None  # the same, once "auto" has been settled
    why_normalized: str = ""
    formula: str | None = None
    study_column: str | None = None  # that `study` named
    count_column: str | None = None  # that `freq_weights` named
    wider_design: Design | None = None  # if it was refitted on fewer terms than its steps read
    # False in a file from before release 0.5.0, whose interactions are penalised as plain products.
    has_hierarchy: bool = True

    @property
    def source(self) -> Design:
        """The design whose columns are read from the data, and handed to the pipeline."""
        return self.wider_design or self.design

    @cached_property
    def measured_terms(self) -> Bools:
        """Those that a lab may shift: plain, numeric and penalised. The rest are covariates."""
        return self.design.is_plain & self.groups.is_penalised

    @cached_property
    def is_measurement(self) -> Bools:
        """The same by column."""
        return self.measured_terms[self.design.term_of_column]

    @cached_property
    def covariates(self) -> Ints:
        """The columns of unpenalised terms, and then of factors, splines and computed terms.

        A term that is made from a measurement shifts along with it, and so is no covariate.
        """
        design, is_free = self.design, ~self.groups.is_penalised
        is_other = ~design.is_plain & ~is_free
        measured = (
            set(compress(design.term_names, self.measured_terms)) if is_other.any() else set()
        )
        for term in np.flatnonzero(is_other):
            is_other[term] = measured.isdisjoint(columns_in([design.terms[term]]))
        return np.concatenate(
            [np.flatnonzero(own[design.term_of_column]) for own in (is_free, is_other)]
        )

    @property
    def hierarchy(self) -> Hierarchy:
        return self.design.hierarchy if self.has_hierarchy else Hierarchy()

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

    @cached_property
    def recipe(self) -> Recipe:
        source, is_own = self.source, np.ones(len(self.source.terms), bool)
        if self.wider_design is not None:
            is_own = self.wider_design.has_terms_of(self.design)
        outputs = np.flatnonzero(is_own[source.term_of_column])
        is_measurement = source.is_plain[source.term_of_column]
        is_measurement[outputs] = self.is_measurement
        return Recipe(
            is_measurement,
            outputs,
            self.normalization,
            self.impute,
            covariates=outputs[self.covariates].tolist(),
            kinds=tuple(self.value_kinds) if self.preprocess else (),
            has_other_totals=self.has_other_totals,
            recognises=self.preprocess == "auto",
            looked_raw=not self.preprocess and bool(set(self.value_kinds) - {READY}),
            products=ProductColumns.of(source, is_own) if self.has_hierarchy else None,
        )

    def training_data(self, x: Any, codes: Ints) -> TrainingData:
        """`x` holds the columns of `source`, as they were read."""
        return TrainingData(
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
            is_ratio=self.normalize == "ratio",
            hierarchy=self.hierarchy,
            recipe=self.recipe,
            study=self.sample.study if self.plan.has_studies else None,
        )

    @property
    def is_ordered(self) -> bool:
        """Whether the classes have an order, declared by the labels or by the vertices."""
        k, m = self.geometry.vertices.shape
        return self.classes.ordered or m < k - 1

    @property
    def splitter(self) -> Splitter:
        return Splitter(self.plan.n_folds(), self.sample.cv_groups, self.seed)

    def splitter_for(self, search: Search) -> Splitter:
        """Of the folds that tune `search`."""
        return replace(self.splitter, n_folds=self.plan.n_folds(search.is_costly))

    def in_fold(self, outer: Split, inner: list[Split]) -> "Setup":
        """The same plan on the training rows of an outer fold."""
        weights = self.sample.weights.on(outer.train)
        return replace(self, sample=replace(self.sample, weights=weights, splits=inner))

    def without_context(self) -> "Setup":
        """Without the caller's functions that the formula names, which may not pickle."""
        wider = self.wider_design and replace(self.wider_design, context={})
        return replace(self, design=replace(self.design, context={}), wider_design=wider)

    def runner(self) -> Runner:
        return Runner(self.n_jobs, self.progress)
