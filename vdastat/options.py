"""The keyword options of the ways in: their defaults, their checks, and the setup they lead to."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from vdastat.checks.training import check_training_data, refuse_impossible_values
from vdastat.design.blocks import Block, read_blocks
from vdastat.design.dataset import Dataset, Reading, column_named_by
from vdastat.design.formula import label_of
from vdastat.design.groups import group_terms
from vdastat.design.measured_terms import bases_of
from vdastat.design.terms import Design
from vdastat.design.weighting import are_copies_telling, is_table_of_counts, weights_by_class
from vdastat.errors import (
    VDAError,
    check_choice,
    check_count,
    check_number,
    is_auto,
    is_named,
    listing,
    warn,
    warn_of_all,
)
from vdastat.model_selection.default_rule import METRIC, paper_geometry, smooth_geometry
from vdastat.model_selection.folds import (
    Split,
    make_splits,
    read_labels,
    seed_from,
    warn_of_telling_folds,
    warn_of_unlearnable,
)
from vdastat.model_selection.parallel import Runner
from vdastat.model_selection.pooling import METRICS
from vdastat.model_selection.tuning import CHOICES
from vdastat.models.candidates import Search
from vdastat.models.kinds.kernel import SHAPES
from vdastat.models.panel_search.arguments import read_request
from vdastat.models.setup import Sample, Setup, plan_for
from vdastat.models.training import search_for
from vdastat.penalty import has_exact_lambdas, has_smooth_loss
from vdastat.prediction.decision_rules import DECISIONS
from vdastat.preprocessing.training_data import TrainingData
from vdastat.r_arguments import refuse_unknown_options
from vdastat.solver.geometry import Geometry, ordered_line, regular_simplex, touching_radius
from vdastat.weights import Weights

Function = TypeVar("Function", bound=Callable[..., Any])

BY_ROW = ("weights", "freq_weights", "cv_groups", "study", "cv")  # These can be columns.
# `y ~ 1` has no terms for these options to act on.
_OF_BASELINE: dict[str, Any] = dict.fromkeys(
    ["n_terms", "keep", "exclude", "kernel", "penalty_factor", "groups"]
) | {"decision": "linear"}
_NAMED_CHOICES = {
    "metric": METRICS,
    "choose": ("auto", *CHOICES),
    "decision": DECISIONS,
    "vertices": ("simplex", "ordered"),
    "missing": ("drop", "raise", "impute"),
    "solver": ("auto", "newton", "coordinate", "mm"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """`vda` documents these."""

    n_terms: int | Sequence[int] | Mapping[str, int] | str | None = None
    keep: Any = None
    exclude: Any = None
    kernel: str | None = None
    cv: Any = "auto"
    cv_repeats: int = 1
    cv_groups: Any = None
    study: Any = None
    blocks: Mapping[str, Any] | None = None
    preprocess: str | Mapping[str, str | None] | None = None
    normalize: str | Mapping[str, str | None] | None = None
    undetected: Any = None
    metric: str = METRIC
    choose: str = "auto"
    decision: str = "auto"
    weights: Any = None
    freq_weights: Any = None
    class_weight: Any = None
    penalty_factor: Any = None
    groups: Mapping[str, Sequence[str]] | None = None
    epsilon: float | None = None
    delta: float | None = None
    vertices: str = "simplex"
    standardize: bool = True
    missing: str = "drop"
    layer: str | None = None
    use_raw: bool | None = None
    feature_names: Any = None
    solver: str = "auto"
    tol: float = 1e-4
    max_terms: int | None = None
    max_columns: int | None = None
    max_classes: int = 200
    random_state: Any = 0
    n_jobs: int | None = None
    progress: bool | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        refuse_unknown_options(given, [field.name for field in dataclasses.fields(cls)])
        options = cls(**given)
        for name, choices in _NAMED_CHOICES.items():
            check_choice(name, getattr(options, name), choices)
        for name in ("cv_repeats", "max_classes", "max_terms", "max_columns"):
            if (value := getattr(options, name)) is not None or getattr(cls, name) is not None:
                check_count(name, value)
        if options.kernel is not None:
            check_choice("kernel", options.kernel, list(SHAPES))
        read_blocks(options.blocks, options.preprocess, options.normalize, options.undetected)
        check_number("tol", options.tol, positive=True, below=1)
        if not isinstance(options.standardize, bool | np.bool_):
            raise VDAError(f"standardize must be True or False, not {options.standardize!r}.")
        Runner(options.n_jobs, options.progress)
        return options

    @property
    def reading(self) -> Reading:
        by_row = tuple(
            getattr(self, name) for name in BY_ROW if name != "cv" or not is_auto(self.cv)
        )
        shared = {name: getattr(self, name) for name in Reading._fields if hasattr(self, name)}
        return Reading(
            **shared,
            asked=read_blocks(self.blocks, self.preprocess, self.normalize, self.undetected),
            by_row=by_row,
            reserved={name for name in by_row if isinstance(name, str)},
        )

    @property
    def _choice(self) -> str:
        """A panel of automatic size is as short as the folds allow, unless `choose` says not."""
        return "1se" if is_auto(self.n_terms) and is_auto(self.choose) else self.choose

    def prepare(
        self, dataset: Dataset, penalty: Any, call: str
    ) -> tuple[Setup, TrainingData, Search]:
        own = self if dataset.design.terms else replace(self, **_OF_BASELINE)
        return own._prepare(dataset, penalty, call)

    def _prepare(
        self, dataset: Dataset, penalty: Any, call: str
    ) -> tuple[Setup, TrainingData, Search]:
        sample = self._sample(dataset)
        geometry = self._geometry(sample, penalty)
        if self.vertices == "ordered":
            _check_order(dataset)
        solver = self.solver if self.solver != "auto" else "newton" if geometry.delta else "mm"
        n_axes = None if has_exact_lambdas(penalty) else geometry.vertices.shape[1]
        _check_steps(dataset, self.n_terms is not None and self.kernel is None)
        refuse_impossible_values(dataset)
        groups = group_terms(dataset.design, self.groups, self.penalty_factor, n_axes)
        setup = Setup(
            call=call,
            formula=dataset.formula,
            design=dataset.design,
            response=dataset.response,
            classes=dataset.classes,
            groups=groups,
            geometry=geometry,
            sample=sample,
            plan=plan_for(sample, dataset.design),
            blocks=dataset.blocks,
            metric=self.metric,
            choose=self._choice,
            decision=self.decision,
            max_terms=self.max_terms,
            impute=self.missing == "impute",
            standardize=bool(self.standardize),
            solver=solver,
            tol=float(self.tol),
            seed=seed_from(self.random_state),
            n_jobs=self.n_jobs,
            progress=self.progress,
            kernel=self.kernel,
            wider_design=None if dataset.source is dataset.design else dataset.source,
            study_column=column_named_by(self.study, dataset.table),
            count_column=self.freq_weights if isinstance(self.freq_weights, str) else None,
        )
        data = setup.training_data(dataset.x, dataset.codes)
        setup = replace(
            setup, panel=read_request(setup, data, self.n_terms, self.keep, self.exclude)
        )
        search = search_for(setup, penalty)
        splits = self._splits(dataset, setup, search)
        has_groups = self.cv_groups is not None or self.freq_weights is not None
        warn_of_all(findings := check_training_data(dataset, splits, setup.impute, has_groups))
        return (
            replace(setup, sample=replace(sample, splits=splits), findings=findings),
            data,
            search,
        )

    def _sample(self, dataset: Dataset) -> Sample:
        """The rows, as yet without folds."""
        codes, classes, groups = dataset.codes, dataset.classes, self.cv_groups
        scaled = dataset.weights / dataset.weights.max()
        of_class = weights_by_class(self.class_weight, classes, codes, scaled)
        groups = None if groups is None else read_labels("cv_groups", groups, dataset)
        if (studies := dataset.studies) is not None:
            studies.check(dataset.used, codes, classes.labels, groups)
        if (
            groups is None
            and self.freq_weights is not None
            and are_copies_telling(dataset.x, dataset.origin, dataset.used, self.kernel is not None)
        ):
            groups = dataset.origin
        return Sample(
            n_given=len(dataset.index),
            origin=dataset.origin,
            weights=Weights.of(dataset.weights, of_class, codes),
            cv_groups=groups,
            splits=[],
            class_counts=np.bincount(codes[dataset.used], minlength=len(classes)),
            omitted=dataset.omitted,
            study=None if studies is None else studies.of_row,
            study_labels=[] if studies is None else studies.labels,
            lacks=dataset.lacks,
        )

    def _splits(self, dataset: Dataset, setup: Setup, search: Search) -> list[Split]:
        needless = is_auto(self.cv) and not search.needs_folds and self.cv_repeats == 1
        needless &= not setup.plan.has_studies
        if needless or self.cv is False or self.cv is None:
            if self.cv_repeats > 1 or self.choose == "1se":
                raise VDAError("cv_repeats and choose='1se' need cross-validation. Pass cv=10.")
            if len(setup.asked_sizes) > 1:
                raise VDAError(
                    "Choosing among sizes needs cross-validation. Pass cv=10, or one n_terms."
                )
            return []
        splits = make_splits(self.cv, self.cv_repeats, dataset, setup.splitter_for(search))
        warn_of_unlearnable(splits, dataset)
        warn_of_telling_folds(splits, dataset, setup.sample.cv_groups)
        is_counted = setup.sample.weights.copies is not None and self.freq_weights is None
        if is_counted and is_table_of_counts(dataset.x, dataset.codes, dataset.used):
            warn(
                "These weights look like a table's counts. weights= keeps each row whole in one "
                "fold, so every fold lacks just the cells that it is tested on. Pass the counts as "
                "freq_weights= instead."
            )
        is_drawn = is_auto(self.cv) or isinstance(self.cv, numbers.Number)
        if self.freq_weights is not None and not is_drawn and self.cv_groups is None:
            _warn_of_whole_cells(splits, dataset)
        return splits

    def _takes_smooth_loss(self, sample: Sample, penalty: Any) -> bool:
        if self.epsilon is not None or self.delta is not None or self.solver == "mm":
            return False
        if not is_named(penalty, "auto", "ensemble"):
            return has_smooth_loss(penalty)
        is_papers = (
            self.n_terms is not None  # Panels are no better for the smooth loss.
            or self.decision == "vertex"  # This rule would lose a class that lies between two.
            or len(sample.study_labels) > 1  # Its longer lists do worse once adapted to a new lab.
        )
        if self.kernel is not None or (self.vertices == "ordered" and is_papers):
            return len(sample.class_counts) > 2
        # In classes of two, each fold trains on one case, and cannot tell a short list from a long
        # one. The paper's loss then has the better short lists.
        return not (is_papers or sample.is_mostly_in_classes_of(2))

    def _geometry(self, sample: Sample, penalty: Any) -> Geometry:
        ordered = self.vertices == "ordered"
        vertices = (ordered_line if ordered else regular_simplex)(len(sample.class_counts))
        epsilon = touching_radius(vertices)
        if self._takes_smooth_loss(sample, penalty):
            return smooth_geometry(vertices)
        if self.epsilon is not None:
            epsilon = check_number("epsilon", self.epsilon, positive=True)
        delta = 0.0 if self.solver == "mm" else paper_geometry(vertices, epsilon).delta
        if self.delta is not None:
            delta = check_number("delta", self.delta, below=epsilon)
        if self.solver != "auto" and (self.solver == "mm") != (delta == 0):
            raise VDAError(
                f"solver={self.solver!r} cannot fit delta={delta:g}: 'mm' is for delta=0, and the "
                "others for a positive delta. Leave solver out."
            )
        geometry = Geometry(vertices, epsilon, delta)
        if geometry.loss_at_centre < 1e-12:
            raise VDAError(
                f"With epsilon={epsilon:g} and delta={delta:g} the centre lies in every dead zone, "
                "so a model with no terms has no loss. Pass an epsilon below 1, such as 0.9."
            )
        if epsilon > 1.001 * (touching := touching_radius(vertices)):
            warn(f"The dead zones overlap at epsilon={epsilon:g}; they touch at {touching:.4g}.")
        return geometry


def _warn_of_whole_cells(splits: list[Split], dataset: Dataset) -> None:
    origin, firsts = dataset.origin, np.unique(dataset.origin, return_index=True)[1]
    is_shared = np.concatenate([np.isin(origin[s.test], origin[s.train]) for s in splits])
    rows = np.intersect1d(firsts, dataset.used)
    if is_shared.mean() < 0.8 and is_table_of_counts(dataset.x, dataset.codes, rows):
        warn(
            "These folds keep the table's cells whole, so each lacks just the cells that it is "
            "tested on. Pass cv as a number, which parts them."
        )


def _check_steps(dataset: Dataset, is_linear_panel: bool) -> None:
    """Each block must have the measurements that its steps take."""
    for block in dataset.blocks:
        count, what = len(block.columns), "the plain numeric terms that are penalised"
        if block.name is not None:
            what = f"the numeric columns of block {block.name!r}"
        if block.preprocess not in (None, "auto") and not count:
            raise VDAError(f"preprocess works on {what}, and there are none. Leave it out.")
        fewest = {"ratio": 2, "zscore": 3, "rank": 3}.get(str(block.normalize), 0)
        if block.normalize == "ratio" and not is_linear_panel:
            raise VDAError(
                "normalize='ratio' makes a linear panel's slopes sum to zero. Pass n_terms= and no "
                "kernel, or use normalize='zscore'."
            )
        if count < fewest:
            raise VDAError(
                f"normalize={block.normalize!r} works over {what}, and needs at least {fewest}; "
                f"there are {count}. Leave it out."
            )
        if block.normalize == "ratio":
            _refuse_terms_of_ratios(dataset.source, block)


def _refuse_terms_of_ratios(source: Design, block: Block) -> None:
    factors = {atom for term in source.interactions for atom in source.terms[term]}
    factors |= {source.column_names[basis.source] for basis in bases_of(source, [block])}
    if names := [
        source.column_names[j] for j in block.columns if source.column_names[j] in factors
    ]:
        raise VDAError(
            "Under normalize='ratio' only sums of measurements have a meaning, so "
            f"{listing(names)} cannot be in an interaction or a spline. Leave that term out, or "
            "use normalize='zscore'."
        )


def _check_order(dataset: Dataset) -> None:
    """Classes on a line need an order that the user has given, or that numbers have."""
    classes, response = dataset.classes, dataset.response
    is_text = isinstance(classes.labels[0], str)
    remedy = (
        f"Make {classes.name!r} a pandas.Categorical with ordered=True and its categories in order."
    )
    if is_text and classes.dtype != "category":
        raise VDAError(f"vertices='ordered' needs the order of {listing(classes.labels)}. {remedy}")
    is_declared = classes.ordered or (response is not None and "levels=" in label_of(response))
    is_natural = not is_text and pd.Index(classes.labels).is_monotonic_increasing
    if not (is_declared or is_natural or len(classes) == 2):
        order = " < ".join(map(repr, classes.labels))
        warn(f"The classes have no declared order, so they are taken as {order}. {remedy}")


def lists_options(function: Function) -> Function:
    """Spell out `**options` in the signature that help() and editors show."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    shared = inspect.signature(Options).parameters
    rest = [each for name, each in shared.items() if name not in signature.parameters]
    function.__signature__ = signature.replace(parameters=own + rest)  # type: ignore[attr-defined]
    return function
