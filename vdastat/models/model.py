"""One candidate of a tuned search, and what it makes of new rows."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from vdastat.adaptation.shift import Adaptation
from vdastat.array_types import Bools, Floats, Ints
from vdastat.checks.new_rows import check_new_rows
from vdastat.errors import VDAError, warn, warn_of_all
from vdastat.matrices import blocks, chunks
from vdastat.model_selection.default_rule import CHOICE, choose_point
from vdastat.model_selection.selection_frequencies import Selector
from vdastat.model_selection.tuning import CHOICES, Tuned
from vdastat.models.candidates import Candidates, Search
from vdastat.models.leading_effects import Effect
from vdastat.models.predictor import LinearPredictor, Predictor, coordinates_of
from vdastat.models.row_hashes import Fingerprints
from vdastat.models.setup import Setup
from vdastat.penalty import name_of_run, selects
from vdastat.prediction.call_rule import CallRule
from vdastat.prediction.class_profile import ClassProfile
from vdastat.prediction.conformal import CalibrationRows
from vdastat.prediction.priors_and_costs import shifted
from vdastat.prediction.probabilities import with_floor
from vdastat.preprocessing.new_data import read_for
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.steps.interactions import Interactions
from vdastat.preprocessing.training_data import TrainingData
from vdastat.solver.geometry import touching_radius
from vdastat.wording import lambdas_text


@dataclass(frozen=True)
class NewRows:
    """New data on the model's columns, once it has been through the pipeline."""

    x: Any
    measured: Any  # the same, before any imputation
    coordinates: Floats  # (rows, m) NaN where `is_lost`
    is_lost: Bools  # for want of a needed value, or because the sample failed
    index: "pd.Index[Any]"
    findings: Sequence[str] = ()  # of the checks
    # Rows that lack a block, and the candidate whose held-out scores are to set their limits.
    stand_ins: Sequence[tuple[Ints, int]] = ()


class Rows(Protocol):
    """A model's training rows, which one that was loaded may not have."""

    @property
    def are_held(self) -> bool: ...

    def training_rows(self, data: Any, purpose: str) -> TrainingData: ...


class Offer(Enum):
    """What some kinds of model have and others lack. An error names it by its value."""

    COEFFICIENTS = "a coefficient for each term"
    PENALTY = "one penalty"
    PATH = "terms that enter along a path"
    SELECTION = "terms that enter one by one"
    TRAINING = "the scale of the training rows"


@dataclass(frozen=True)
class Model:
    """What a model file holds.

    Each kind of model is a subclass in `kinds/`, which overrides what it must of the
    first three groups of members below. No other code asks which kind it has.
    """

    setup: Setup
    tuned: Tuned
    point: int
    chosen_by: str  # "min", "1se", "last", "given" or "size"; in an older file, "thrift"
    fingerprints: Sequence[Fingerprints] = ()  # taken when the training rows are let go
    adaptation: Adaptation | None = None
    rule: CallRule = dataclasses.field(default_factory=CallRule)
    effects: Sequence[Effect] = ()  # the leading ones, worked out for a summary or a file
    procedure: Search | None = None  # to repeat the fit on other rows; a file does not keep it

    # How a kind is asked for, and what it offers.

    kinds: ClassVar[dict[str, type["Model"]]] = {}  # by the `kind` of their candidates
    precedence: ClassVar[int] = 0  # among the kinds that a call could be asking for
    lacks: ClassVar[dict[Offer, str]] = {}  # why, and the way out

    def __init_subclass__(cls, kind: str | None) -> None:
        if kind is not None:
            Model.kinds[kind] = cls

    @classmethod
    def search(cls, setup: Setup, penalty: Any) -> Search | None:
        """How to fit this kind, if the options and `penalty=` ask for it."""
        return None

    @property
    def is_whole(self) -> bool:
        """Whether a file has given it all that this kind needs."""
        return self.offers(Offer.COEFFICIENTS) == (self.candidates.basis is None)

    # How it describes itself.

    overview: ClassVar[tuple[str, ...]] = ("path", "cv", "vertices", "coef")  # in `plot()`
    figures: ClassVar[tuple[str, ...]] = ("heatmap", "vertices", "coef", "size", "cv")  # reported
    cv_axis: ClassVar[tuple[str, str] | None] = None  # a detail to plot scores against; its label
    usual_top: ClassVar[int] = 10  # terms in a summary
    certificate_caveat: ClassVar[str] = ""

    def fit_facts(self) -> list[list[str]]:
        """Labelled facts on what was fitted."""
        geometry, text = self.setup.geometry, lambdas_text(self.lambdas)
        if not np.isclose(geometry.epsilon, touching_radius(geometry.vertices), rtol=1e-3):
            text += f"; epsilon {geometry.epsilon:.4g}, delta {geometry.delta:.4g}"
        return [["Penalty", text]]

    def headlines(self) -> list[list[str]]:
        """Labelled facts to lead the summary."""
        return []

    def expected_error(self) -> list[list[str]]:
        """A labelled fact to lead the errors, if the folds scored a model with more columns."""
        return []

    def notes(self) -> list[list[str]]:
        """Labelled facts on how this candidate was reached."""
        return []

    def method(self) -> str:
        """What a methods section should add to VDA itself."""
        return ""

    def run_name(self, point: int) -> str:
        """What sets a point's run apart, if it is not the penalty."""
        return ""

    @property
    def penalty_names(self) -> list[str]:
        """Of each run."""
        lambdas, runs = self.candidates.path.lambdas, self.candidates.run_of_point
        return [name_of_run(own) for own in np.split(lambdas, np.flatnonzero(np.diff(runs)) + 1)]

    def rivals(self) -> list[int]:
        """The best point of each penalty that the folds chose among."""
        return []

    def advice_on_rare(self) -> str:
        """What to do if it never predicts some class."""
        return "To give small classes more say, pass class_weight='balanced'."

    def reasons(self) -> dict[int, str]:
        """For terms that were chosen one at a time, in that order: what each is needed for."""
        return {}

    @property
    def kept_terms(self) -> Ints:
        """The penalised terms that it had to hold."""
        return np.empty(0, np.int64)

    @property
    def excluded_terms(self) -> Ints:
        return np.empty(0, np.int64)

    def rivals_of(self, term: int) -> Bools:
        """The terms that could have had this one's place."""
        return ~np.isin(np.arange(len(self.setup.design.terms)), self.excluded_terms)

    @property
    def has_entry_order(self) -> bool:
        return selects(self.lambdas)

    @property
    def has_duality_gap(self) -> bool:
        """With no penalty and a smoothed loss there is no useful bound."""
        return bool(self.lambdas.any()) or self.setup.solver == "mm"

    @property
    def sizes(self) -> Ints:
        """Each point's size, as `at(n_terms=)` counts it."""
        return self.term_counts

    @property
    def neighbours(self) -> Bools:
        """The points that differ from this one only in size."""
        return self.candidates.run_of_point == self.candidates.run_of_point[self.point]

    # How it moves among its candidates, and beyond them.

    def point_by(self, how: str) -> int:
        """The point of least mean score, or for "1se" the simplest within one SE of it."""
        if not self.tuned.cross_validated:
            return len(self.candidates) - 1
        scores = self.tuned.scores
        return choose_point(how, scores.mean, scores.se, self.term_counts, self.runs_by_size)

    @property
    def runs_by_size(self) -> Ints:
        """Labels of the points. Among those with one label, an earlier point is a simpler model."""
        return self.candidates.run_of_point

    def chosen(self) -> "Model":
        """At the candidate that the options choose."""
        how = CHOICE if self.setup.choose == "auto" else self.setup.choose
        how = how if self.tuned.cross_validated else "last"
        return self.moved(self.point_by(how), how if len(self.candidates) > 1 else "given")

    def at_size(self, n_terms: int, rows: Rows) -> "Model":
        """The best point with `n_terms` terms, or with a warning the next smaller."""
        if self.sizes.min() > n_terms:
            raise VDAError(
                f"n_terms={n_terms}, but the smallest model on the path has {self.sizes.min():,} "
                "terms. Fit a path that selects, such as penalty='euclidean'."
            )
        size = self.sizes[self.sizes <= n_terms].max()
        if size < n_terms:
            could_solve = not rows.are_held and self.sizes.max() > n_terms
            remedy = " Pass data= to solve between its points." if could_solve else ""
            warn(f"No model on the path has exactly {n_terms} terms; this one has {size}.{remedy}")
        return self.moved(self.tuned.best_of(np.flatnonzero(self.sizes == size)), "size")

    def on_blocks(self, is_allowed: Bools) -> "Model | None":
        """A candidate that needs none of the other blocks, if this kind keeps such ones."""
        return None

    def chosen_like(self, other: "Model") -> "Model":
        """At the candidate that answers to that of a model of other rows or columns."""
        if other.chosen_by in CHOICES and self.tuned.cross_validated:
            return self.moved(self.point_by(other.chosen_by), other.chosen_by)
        if other.chosen_by == "size":
            gaps = np.abs(self.sizes - other.sizes[other.point])
            return self.moved(self.tuned.best_of(np.flatnonzero(gaps == gaps.min())), "size")
        return self

    def setup_of_point(self) -> Setup:
        """What to keep of the setup when this point is solved again under another penalty."""
        return self.setup

    def selector(self, data: TrainingData, penalty: Any, q: int | None, is_own_q: bool) -> Selector:
        """What stability selection runs on each half. `q` may be the user's own."""
        self.require(Offer.SELECTION, "stability()")
        raise VDAError("stability() needs a path or a panel. Fit again with penalty left out.")

    # The rest is the same for every kind.

    def offers(self, offer: Offer) -> bool:
        return offer not in self.lacks

    def require(self, offer: Offer, purpose: str) -> None:
        if not self.offers(offer):
            raise VDAError(f"{purpose} needs {offer.value}, and {self.lacks[offer]}")

    def moved(self, point: int, chosen_by: str) -> "Model":
        effects = self.effects if point == self.point else ()
        return dataclasses.replace(self, point=point, chosen_by=chosen_by, effects=effects)

    @property
    def candidates(self) -> Candidates:
        return self.tuned.candidates

    @property
    def pipeline(self) -> Pipeline:
        return self.tuned.pipeline

    @property
    def scale(self) -> str:
        """What its measurements stand for; empty if they are the data's own values."""
        return self.pipeline.describe_scale(self.predictor.columns, self.setup.blocks)

    @property
    def lambdas(self) -> Floats:
        return np.asarray(self.candidates.path.lambdas[self.point])

    @cached_property
    def predictor(self) -> Predictor:
        return self.candidates.predictor(self.point)

    def detail(self, name: str) -> float:
        return float(self.candidates.details[name][self.point])

    @property
    def linear(self) -> LinearPredictor:
        self.require(Offer.COEFFICIENTS, "A table or plot of coefficients")
        assert isinstance(self.predictor, LinearPredictor)
        return self.predictor

    def on_own_values(self, at_means: Floats, slopes: Floats) -> Floats:
        """A linear function of the model's columns, as an intercept and then a slope for each.

        In it, an interaction is the plain product, and not the residual that was fitted.
        """
        linear, step = self.linear, self.pipeline.find(Interactions)
        intercept = at_means - linear.center @ slopes
        if step is not None:
            added, slopes = step.on_plain_products(self.pipeline.outputs[linear.columns], slopes)
            intercept = intercept + added
        return np.vstack([intercept, slopes])

    @cached_property
    def terms(self) -> Ints:
        """The selected terms, in the design's order."""
        return np.unique(self.setup.design.term_of_column[self.predictor.columns])

    @cached_property
    def term_counts(self) -> Ints:
        return self.tuned.term_counts(self.setup.design.term_of_column)

    @property
    def unpredicted_classes(self) -> list[Any]:
        """The labels that no scored row was given, though some had them."""
        counts = self.tuned.scores.confusion[self.point]
        is_missed = (counts.sum(axis=0) == 0) & (counts.sum(axis=1) > 0)
        return [self.setup.classes.labels[c] for c in np.flatnonzero(is_missed)]

    def prepare(self, data: object, columns: Ints) -> Batch:
        """Some of the design's `columns` for new data, unchecked, and as if of no known study."""
        raw, _ = read_for(self.pipeline, self.setup.source, data, columns)
        return self.pipeline.apply(dataclasses.replace(raw, named_study=None), columns)

    def read(self, data: object, *, warns: bool = True) -> NewRows:
        """The model's columns for new rows, with a warning of whatever the checks find."""
        rows = self.read_rows(data)
        if warns:
            warn_of_all(rows.findings)
        return rows

    def read_rows(self, data: object, places: Ints | None = None) -> NewRows:
        """Those at `places`, or else all of them."""
        can_adapt, columns = self.offers(Offer.COEFFICIENTS), self.predictor.columns
        checked = check_new_rows(data, columns, self.setup, self.tuned, can_adapt, places)
        batch, coordinates = checked.batch, self.coordinates_of(checked.batch)
        is_lost = np.isnan(coordinates).any(axis=1) | checked.is_failed
        coordinates[is_lost] = np.nan
        return NewRows(
            batch.x, batch.measured, coordinates, is_lost, checked.index, checked.findings
        )

    def coordinates_in(self, data: TrainingData, rows: Ints) -> Floats:
        """The discriminant scores of some rows that were read for training."""
        columns = self.predictor.columns
        parts = (rows[chunk] for chunk in chunks(len(rows), len(columns)))
        batches = (data.prepared(self.pipeline, part, columns) for part in parts)
        return np.concatenate([self.coordinates_of(batch) for batch in batches])

    def coordinates_of(self, batch: Batch, rows: Ints | None = None) -> Floats:
        """The discriminant scores of prepared rows; NaN for a row that lacks a needed value."""
        rows = np.arange(batch.x.shape[0]) if rows is None else rows
        return coordinates_of(self.predictor, batch.x, rows, np.arange(len(batch.columns)))

    @property
    def floor(self) -> float:
        """The least probability of any class. It is 0 except in some models of release 0.3.0."""
        return float(self.tuned.scores.floor[self.point])

    def scores(self, coordinates: Floats) -> Floats:
        """Log probabilities with no floor, for ranking rows."""
        return self.under_prior(self.tuned.log_probabilities(self.point, coordinates))

    def probabilities(self, coordinates: Floats) -> Floats:
        return self.probabilities_from(self.tuned.log_probabilities(self.point, coordinates))

    def probabilities_from(self, logs: Floats) -> Floats:
        """From log probabilities (rows, k) that assume the training shares."""
        return np.exp(self.under_prior(with_floor(logs, self.floor)))

    def under_prior(self, logs: Floats) -> Floats:
        prior = self.rule.prior
        return logs if prior is None else shifted(logs, self.trained_shares, prior)

    @property
    def trained_shares(self) -> Floats:
        """The class shares that the probabilities assume, with all the weights counted in."""
        sample = self.setup.sample
        if self.tuned.profile is None and sample.weights.are_equal:
            return sample.class_counts / sample.class_counts.sum()
        totals = self.profile("prior=").shares * sample.weights.of_class
        return totals / totals.sum()

    def classify(self, coordinates: Floats) -> Ints:
        """The rule's calls, as far as the coordinates alone decide them."""
        return self.rule.calls(self.probabilities(coordinates))

    def calls(self, rows: NewRows) -> Ints:
        typicality = None if self.rule.min_typicality is None else self.typicality(rows)
        return self.rule.calls(self.probabilities(rows.coordinates), typicality)

    def typicality(self, rows: NewRows) -> Floats:
        held_out, profile = self.held_out("typicality()"), self.profile("typicality()")
        width, scaling = len(profile.columns), self.candidates.scaling
        chunks = blocks(rows.x, np.arange(len(rows.index)), np.arange(width), 2 * width)
        parts = [profile.class_distance(block, np.ones((1, width)), scaling) for _, block in chunks]
        shares = held_out.share_as_distant(self.point, np.hstack(parts)[0])
        return np.where(rows.is_lost, np.nan, shares)

    def profile(self, purpose: str) -> ClassProfile:
        """Of the model's own columns."""
        if self.tuned.profile is None:
            raise _too_old(purpose)
        return self.tuned.profile.on(self.predictor.columns)

    def held_out(self, purpose: str) -> CalibrationRows:
        self.require_folds(purpose)
        if self.tuned.held_out is None:
            raise _too_old(purpose)
        return self.tuned.held_out

    def require_folds(self, purpose: str) -> None:
        if not self.tuned.cross_validated:
            raise VDAError(f"{purpose} needs cross-validation. Fit again with cv=10.")


def _too_old(purpose: str) -> VDAError:
    return VDAError(
        f"{purpose} needs figures that a model saved by vdastat 0.1.0 does not hold. Give it its "
        "training rows once, with vdastat.load(path, data=...) or fit.at('min', data=...)."
    )
