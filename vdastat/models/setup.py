"""What is settled before solving: the design, the rows, the folds and the options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.blocks import Block, is_in_blocks
from vdastat.design.dataset import Omitted
from vdastat.design.formula import Atom, columns_in
from vdastat.design.groups import TermGroups
from vdastat.design.measured_terms import bases_of
from vdastat.design.products import ProductColumns
from vdastat.design.response import Classes
from vdastat.design.terms import Design
from vdastat.hierarchy import Hierarchy
from vdastat.model_selection.default_rule import Plan
from vdastat.model_selection.folds import Split, Splitter
from vdastat.model_selection.parallel import Runner
from vdastat.models.candidates import Search
from vdastat.models.panel_search.request import PanelRequest
from vdastat.preprocessing.step import Recipe
from vdastat.preprocessing.training_data import TrainingData
from vdastat.solver.geometry import Geometry
from vdastat.solver.problem import Grouping
from vdastat.weights import Weights

REFITTED = "refitted on the stable terms"  # how such a model's call ends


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
    lacks: Bools | None = None  # (rows, blocks), if some rows that were kept lack a whole block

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
    blocks: Sequence[Block]
    metric: str
    choose: str
    decision: str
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
    formula: str | None = None
    study_column: str | None = None  # that `study` named
    count_column: str | None = None  # that `freq_weights` named
    wider_design: Design | None = None  # if the steps read more terms than the model has
    findings: Sequence[str] = ()  # what the checks said of the training data
    # False in a file from before release 0.5.0, whose terms are all made from the raw values.
    has_hierarchy: bool = True

    @property
    def source(self) -> Design:
        """The design whose columns are read from the data, and handed to the pipeline."""
        return self.wider_design or self.design

    @cached_property
    def own_terms(self) -> Bools:
        """Which terms of `source` are the model's."""
        if self.wider_design is None:
            return np.ones(len(self.design.terms), bool)
        return self.wider_design.has_terms_of(self.design)

    def in_blocks(self, blocks: Sequence[Block]) -> Bools:
        """Which of the model's columns are measurements of these blocks."""
        term_of_column = self.source.term_of_column
        return is_in_blocks(blocks, len(term_of_column))[self.own_terms[term_of_column]]

    @cached_property
    def reads_block(self) -> Bools:
        """(blocks, terms): whether each of the model's terms reads a column of each block."""
        every = np.arange(len(self.source.terms))
        return np.array([np.isin(every, block.terms)[self.own_terms] for block in self.blocks])

    @property
    def has_layers(self) -> bool:
        """Whether its terms come from several blocks."""
        return len(self.blocks) > 1 and bool(self.reads_block.any(axis=1).sum() > 1)

    def blocks_behind(self, columns: Ints) -> Bools:
        """The blocks from which some of these columns of the model are made."""
        return np.asarray(self.reads_block[:, self.design.term_of_column[columns]].any(axis=1))

    def columns_reading(self, is_meant: Bools) -> Bools:
        """Which of the model's columns are made from one of the blocks that are marked."""
        return np.asarray(self.reads_block[is_meant].any(axis=0))[self.design.term_of_column]

    @cached_property
    def is_measurement(self) -> Bools:
        """For each of the model's columns, whether a lab may shift it."""
        return self.in_blocks(self.blocks)

    @cached_property
    def is_ratio(self) -> Bools:
        """For each of the model's columns, whether it is among those whose slopes sum to zero."""
        return self.in_blocks([block for block in self.blocks if block.normalize == "ratio"])

    @property
    def has_ratios(self) -> bool:
        return bool(self.is_ratio.any())

    @cached_property
    def is_covariate(self) -> Bools:
        """For each term. One that is made from a measurement shifts with it, and so is none."""
        design, names = self.design, self.source.column_names
        is_covariate = np.bincount(design.term_of_column, self.is_measurement) == 0
        if len(built := np.flatnonzero(~design.is_plain & self.groups.is_penalised)):
            measured = {names[j] for block in self.blocks for j in block.columns}
            is_covariate[built] = [
                measured.isdisjoint(columns_in([design.terms[t]])) for t in built
            ]
        return is_covariate

    @property
    def hierarchy(self) -> Hierarchy:
        return self.design.hierarchy if self.has_hierarchy else Hierarchy()

    @property
    def asked_sizes(self) -> list[int]:
        """What `n_terms` stands for; empty without it."""
        return [] if self.panel is None else self.panel.sizes.tolist()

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
        source, by_column = self.source, self.design.term_of_column
        outputs = np.flatnonzero(self.own_terms[source.term_of_column])
        # With few rows only the first covariates are allowed for, so the unpenalised ones lead.
        covariates = np.flatnonzero(self.is_covariate[by_column])
        order = np.argsort(self.groups.is_penalised[by_column[covariates]], kind="stable")
        return Recipe(
            blocks=self.blocks,
            n_read=len(source.term_of_column),
            outputs=outputs,
            impute=self.impute,
            fills_blocks=self.sample.lacks is not None,
            study_column=self.study_column,
            study_labels=self.sample.study_labels,
            covariates=outputs[covariates[order]].tolist(),
            bases=bases_of(source, self.blocks) if self.has_hierarchy else (),
            products=ProductColumns.of(source, self.own_terms) if self.has_hierarchy else None,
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
            self.is_ratio,
            self.standardize,
            self.solver,
            self.tol,
            hierarchy=self.hierarchy,
            recipe=self.recipe,
            lacks=self.sample.lacks,
            study=self.sample.study if self.plan.has_studies else None,
        )

    @property
    def is_refit_of_stable_terms(self) -> bool:
        return self.call.endswith(REFITTED)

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
