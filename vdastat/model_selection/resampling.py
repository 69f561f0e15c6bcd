"""The whole of a fit again, on resampled rows, on fewer rows or on shuffled classes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from vdastat.array_types import Ints
from vdastat.errors import VDAError, warn
from vdastat.model_selection.folds import seed_from, stratified_splits
from vdastat.model_selection.nested_validation import trained_anew
from vdastat.model_selection.parallel import Runner
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.prediction.call_rule import CallRule
from vdastat.preprocessing.training_data import TrainingData
from vdastat.weights import Weights

Result = TypeVar("Result")

_MOST_DRAWS = 1000  # to find a resample that has every class


def _has_given_folds(setup: Setup, codes: Ints) -> bool:
    """Whether they differ from those that the fit would have drawn."""
    if len(own := setup.sample.splits) < 2:
        return bool(own)
    repeats, rows = own[-1].repeat + 1, setup.sample.used
    count = min(len(own) // repeats, len(rows))
    drawn = stratified_splits("cv", count, repeats, rows, codes, setup.splitter)
    return count < len(rows) and not np.array_equal(drawn[0].test, own[0].test)


@dataclass(frozen=True)
class Resampling:
    """A fitted model, with all that it takes to repeat its selection and its tuning."""

    model: Model
    data: TrainingData
    seed: int
    runner: Runner

    @classmethod
    def of(
        cls, fitted: Fitted, purpose: str, random_state: Any, n_jobs: Any, progress: Any
    ) -> "Resampling":
        """The last three default to the fit's own."""
        model, setup = fitted.model, fitted.model.setup
        if model.procedure is None:
            raise VDAError(
                f"{purpose} repeats the whole fit, which a model that was loaded or adapted does "
                f"not keep. Use the original fit, or run its call again: {setup.call}"
            )
        if setup.is_refit_of_stable_terms:
            raise VDAError(
                f"{purpose} would not repeat the stability selection that chose these terms. Use "
                "the fit that it was run on."
            )
        data = fitted.training_rows(None, purpose).shared()
        if setup.sample.cv_groups is None and _has_given_folds(setup, data.codes):
            warn(
                f"{purpose} cannot reuse the folds that you gave, and draws its own, row by row. "
                "If yours keep related rows together, fit with cv_groups=, or noise will pass for "
                "signal."
            )
        runner = Runner(
            setup.n_jobs if n_jobs is None else n_jobs,
            setup.progress if progress is None else progress,
        )
        seed = setup.seed if random_state is None else seed_from(random_state)
        return cls(model, data, seed, runner)

    @property
    def setup(self) -> Setup:
        """As it was before the rows had their say."""
        setup = self.model.setup
        blocks = [replace(b, normalize="auto") if b.why_normalized else b for b in setup.blocks]
        return replace(setup, blocks=blocks)

    @property
    def subjects(self) -> Ints:
        """For each row in use, its independent unit, from 0."""
        sample = self.model.setup.sample
        units = sample.used if sample.cv_groups is None else sample.cv_groups[sample.used]
        return np.unique(units, return_inverse=True)[1]

    @property
    def studies(self) -> Ints:
        """For each row in use."""
        sample = self.model.setup.sample
        return (
            np.zeros(len(sample.used), np.int64)
            if sample.study is None
            else sample.study[sample.used]
        )

    @property
    def study_of_subject(self) -> Ints:
        return self.studies[np.unique(self.subjects, return_index=True)[1]]

    def refit(self, weights: Weights, codes: Ints, needs_folds: bool = False) -> Model:
        """On as many folds as the fit had, if the classes allow, drawn for these rows."""
        setup, data, splits = self.setup, replace(self.data, weights=weights, codes=codes), []
        own, splitter, repeats = setup.sample.splits, replace(setup.splitter, seed=self.seed), 1
        if own:
            repeats = own[-1].repeat + 1
            splitter = replace(splitter, n_folds=len(own) // repeats)
        if own or needs_folds:
            splits = stratified_splits("cv", "auto", repeats, weights.used, codes, splitter)
        setup = replace(setup, sample=replace(setup.sample, weights=weights, splits=splits))
        assert self.model.procedure is not None
        model = trained_anew(setup, data, self.model.procedure, self.runner.nested)
        return replace(model.chosen_like(self.model), rule=CallRule(prior=self.model.rule.prior))

    def bootstrap(self, count: int, measure: Callable[[Model], Result]) -> list[Result]:
        generator = np.random.default_rng(self.seed)
        tasks = [(self._on_resample, self._times_drawn(generator), measure) for _ in range(count)]
        return self.runner.map("Bootstrap", tasks)

    def _on_resample(self, times: Ints, measure: Callable[[Model], Result]) -> Result:
        # A row's copies become its weight, and so they stay in one fold.
        return measure(self.refit(self.data.weights.repeated(times), self.data.codes))

    def _times_drawn(self, generator: np.random.Generator) -> Ints:
        """For each row. Subjects are drawn within studies, until two of each class are there."""
        subjects, used = self.subjects, self.data.weights.used
        codes, study_of = self.data.codes[used], self.study_of_subject
        by_study = [np.flatnonzero(study_of == study) for study in np.unique(study_of)]
        is_of_class = np.zeros((len(study_of), codes.max() + 1), bool)
        is_of_class[subjects, codes] = True
        for _ in range(_MOST_DRAWS):
            drawn = np.concatenate([generator.choice(own, len(own)) for own in by_study])
            times = np.bincount(drawn, minlength=len(study_of))
            if (is_of_class[times > 0].sum(axis=0) >= np.minimum(is_of_class.sum(axis=0), 2)).all():
                by_row = np.zeros(len(self.data.codes), np.int64)
                by_row[used] = times[subjects]
                return by_row
        raise VDAError("The classes are too small for a bootstrap to keep them all. Merge some.")
