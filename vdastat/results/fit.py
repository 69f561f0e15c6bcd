"""`VDAResults`, the object that a fit returns, and `load`."""

import io
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

from vdastat.adaptation.adapt import adapt
from vdastat.effects.contrasts import with_effects
from vdastat.errors import VDAError
from vdastat.io import files
from vdastat.model_selection.stability_selection import Request, run_stability
from vdastat.models.fitted import Fitted
from vdastat.models.refitting import at, completed
from vdastat.penalty import Penalty, PenaltyLike, PenaltyPath
from vdastat.prediction.call_rule import CallRule
from vdastat.prediction.cut_offs import following
from vdastat.results.describing import DescriptionMethods
from vdastat.results.effects import EffectMethods
from vdastat.results.evidence import EvidenceMethods
from vdastat.results.plotting import PlotMethods
from vdastat.results.predicting import PredictionMethods
from vdastat.results.stability import StabilityResults


class VDAResults(
    DescriptionMethods, EffectMethods, EvidenceMethods, PredictionMethods, PlotMethods
):
    """A fitted model, with the path that it was chosen from. It never changes once made.

    `vda`, `vda_matrix` and `load` make these. A model that was loaded or unpickled has no
    training rows, so methods that need them take `data=`: the frame, or the pair `(X, y)`.
    Methods that take new rows also take `layer=` and `use_raw=`, as `predict` does.
    """

    def __init__(self, fitted: Fitted, refit: "Callable[..., VDAResults] | None" = None) -> None:
        self._fitted, self._refit = fitted, refit

    def at(
        self,
        which: str | Penalty | PenaltyPath | None = None,
        *,
        n_terms: int | None = None,
        data: Any = None,
    ) -> "VDAResults":
        """Another of the models that were tried. Give `which` or `n_terms`.

        Args:
            which: `"min"`, `"1se"`, or a `Penalty`, which is solved exactly, on the same folds,
                and gives results with a path of their own.
            n_terms: The number of terms wanted. For a panel, that size of it. On a path, the
                point with that many, or with a warning the next smaller; a panel predicts better.
            data: The training data, if the model was loaded.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"))
            >>> len(fit.at("1se").selected) <= len(fit.selected)
            True
        """
        return self._with_own_rule(at(self._fitted, which, n_terms, data))

    def update(self, formula: str | None = None, **options: Any) -> "VDAResults":
        """Fit the same call again with changes, as in R.

        Args:
            formula: In it, `.` stands for that side of the old one: `". ~ . - age"`.
            options: Any of `vda`'s, `penalty` among them; or `data` for other rows, which for
                `vda_matrix` is the pair `(X, y)`.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> len(fit.update(n_terms=8).selected)
            8
        """
        if self._refit is None:
            raise VDAError(
                "update() repeats a call, which a model that was loaded, moved or adapted does not "
                f"keep. Update the original fit, or edit its call: {self._model.setup.call}"
            )
        updated = self._refit(self._fitted, formula, options)
        return self._with_own_rule(updated._fitted, updated._refit)

    def adapt(
        self,
        data: Any,
        y: Any = None,
        *,
        preprocess: str | Mapping[str, str | None] | None = "same",
        undetected: Any = None,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> "VDAResults":
        """A copy of this model that is corrected for the lab that measured `data`.

        It estimates how each measurement has shifted, without assuming the training mix of
        classes. The result predicts single rows, saves, and has its own `equation()`. Read its
        summary, whose line "Reliability" says whether you should label a few rows. Selected
        columns that the cohort lacks are estimated from the others, with a warning of the cost.

        Args:
            data: Rows from the new lab; a few dozen do well. Any class column in it is not read.
            y: Labels, or their column, with missing values where they are unknown; or a mapping
                from the names of a few rows to theirs. Even one for each class helps.
            preprocess: What the cohort's values are, as in `vda`; by default the same as in
                fitting. `None` says that they need no log. The result then takes values of this
                kind. In a mapping by block, a block that is not named stays the same.
            undetected: This lab's own values or words for "not detected", as in `vda`.

        Example:
            >>> from vdastat import datasets, vda
            >>> wine = datasets.load("wine")
            >>> fit = vda("cultivar ~ .", wine[::2], n_terms=4)
            >>> cohort = wine[1::2].assign(alcohol=wine["alcohol"] + 2)  # This lab reads high.
            >>> local = fit.adapt(cohort)
            >>> local.assess(cohort).error < 0.1
            True
        """
        adapted = adapt(self._fitted, self._new(data, layer, use_raw), y, preprocess, undetected)
        return self._with_own_rule(Fitted(adapted, None))

    def with_rule(
        self,
        *,
        threshold: float | None = None,
        sensitivity: float | None = None,
        specificity: float | None = None,
        positive: Any = None,
        prior: Any = None,
        costs: Any = None,
        min_probability: float | None = None,
        min_typicality: float | None = None,
        parents: Any = None,
    ) -> "VDAResults":
        """This model with another rule for its calls, in place of any that it had.

        `predict`, `assess`, reports, saved files and scorers all follow the rule. `adapt`, `at` and
        `update` keep it, and set a target's cut-off again. Only `prior` changes the probabilities.

        Args:
            threshold: For two classes, the probability from which a row is called positive.
            sensitivity: Or the share of positive rows that should be called so. The cut-off is set
                on held-out rows, and the summary says what it achieved there.
            specificity: Or the same for the negative rows.
            positive: The class that those three refer to. By default it is the second, with a
                warning unless the labels are booleans, or 0 and 1.
            prior: As for `predict_proba`.
            costs: As for `predict`. They imply a cut-off, so they cannot go with another.
            min_probability: A row gets no call, which is a missing value, if the class that it
                would get is less probable than this.
            min_typicality: Nor does it if its `typicality` is below this.
            parents: A mapping from classes to coarser labels, such as cell subtypes to types. A row
                that is too unsure of its class gets the parent whose classes together reach
                `min_probability`.

        Example:
            >>> from vdastat import datasets, vda
            >>> patients = datasets.simulate(4, n=400, p=10).query("y < 3")
            >>> screen = vda("y ~ .", patients[:130], n_terms=3)
            >>> screen = screen.with_rule(sensitivity=0.9, positive=2)
            >>> round(screen.assess(patients[130:]).sensitivity, 1)
            0.9
        """
        rule = CallRule.read(
            self._model.setup.classes,
            threshold=threshold,
            sensitivity=sensitivity,
            specificity=specificity,
            positive=positive,
            prior=prior,
            costs=costs,
            min_probability=min_probability,
            min_typicality=min_typicality,
            parents=parents,
        )
        if rule.prior is not None and not rule.prior.all():
            raise VDAError("prior is 0 for some class. Give it a small share, or fit without it.")
        return VDAResults(replace(self._fitted, model=following(self._model, rule)), self._refit)

    def _with_own_rule(
        self, fitted: Fitted, refit: "Callable[..., VDAResults] | None" = None
    ) -> Self:
        """Results for another model that was made from this one."""
        rule, labels = self._model.rule, fitted.model.setup.classes.labels
        if labels == self.classes:
            fitted = replace(fitted, model=following(fitted.model, rule))
        elif rule.changes_calls:
            raise VDAError(
                "The classes have changed, so the rule no longer fits. Update the fit from "
                "before with_rule()."
            )
        return type(self)(fitted, refit)

    def stability(
        self,
        *,
        cutoff: float | None = None,
        q: int | None = None,
        pfer: float | None = None,
        penalty: PenaltyLike = None,
        sampling: str = "pairs",
        assumption: str | None = None,
        n_subsamples: int = 100,
        random_state: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        data: Any = None,
    ) -> "StabilityResults[VDAResults]":
        """Find the terms that are selected on most halves of the rows.

        Any two of `cutoff`, `q` and `pfer` fix the third. With fewer, `pfer` is 1, and then
        `cutoff` is 0.75. A `Penalty` grid runs to its end unless `q` or `pfer` is given.

        Args:
            cutoff: The selection probability that makes a term stable, above 0.5.
            q: Each half's path stops once this many terms have entered.
            pfer: The expected number of false positives to stay within.
            penalty: A path or a grid; by default, a path along this model's mix.
            sampling: `"pairs"` of complementary halves, or the paper's `"independent"` halves.
            assumption: The bound's: `"none"`, `"unimodal"` (the default for pairs) or
                `"r-concave"`. The last two need pairs.
            n_subsamples: The number of halves.
            random_state: Seed; the fit's by default, as are `n_jobs` and `progress`.
            n_jobs: Halves to fit at once.
            progress: Whether to show a bar.
            data: The training data, if the model was loaded.

        Example:
            >>> from vdastat import datasets, vda
            >>> stable = vda("y ~ .", datasets.simulate(2)).stability(pfer=1)
            >>> stable.selected
            ['x2', 'x1', 'x6']
        """
        request = Request(cutoff, q, pfer, penalty, sampling, assumption, n_subsamples)
        fitted = self._fitted.with_rows(data, "stability()")
        outcome = run_stability(fitted, request, random_state, n_jobs, progress)
        return StabilityResults(VDAResults(fitted), outcome)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its path to a file for `vdastat.load`, without the training rows.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> fit.save("panel.vda")
        """
        files.save(with_effects(self._fitted).portable(), path)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a scorer that needs no vdastat: base R (`.R`), plain Python (`.py`) or `.xlsx`.

        It takes the raw columns, codes the factors, applies any preprocessing and adaptation, and
        gives the class and its probabilities. The scripts define `predict_proba(rows)`, for a CSV
        file, a data.frame or a list of dicts. A model that cannot be written so is refused.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"), n_terms=3, decision="linear")
            >>> fit.export("panel.R")
            >>> fit.export("panel.xlsx")
        """
        from vdastat.io.export.writers import write_scorer

        write_scorer(self._fitted, path)

    def __reduce__(self) -> tuple[Any, ...]:
        files.write(with_effects(self._fitted).portable(), buffer := io.BytesIO())
        return _unpickle, (buffer.getvalue(),)

    def __copy__(self) -> "VDAResults":
        return self

    def __deepcopy__(self, memo: Any) -> "VDAResults":
        return self

    def __repr__(self) -> str:
        terms = f"{len(self._model.terms):,} of {len(self._model.setup.design.terms):,} terms"
        return f"<VDAResults: {self.nobs:,} cases, {len(self.classes)} classes, {terms} selected>"

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def _unpickle(content: bytes) -> VDAResults:
    # Pickles name this function, so it has to stay here under this name.
    return VDAResults(Fitted(files.read(io.BytesIO(content), "The pickle", {}), None))


def load(
    path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None, data: Any = None
) -> VDAResults:
    """Open a model written by `VDAResults.save`.

    Loading runs no code. Predicting runs the formula, so predict only with files that you would
    trust as scripts.

    Args:
        path: The file.
        context: By name, your own functions that the formula calls. Those left out are looked
            up in the script that asks for predictions.
        data: The training data, to have at hand as after fitting. A model saved by release 0.1.0
            needs it once, for `markers`, `predict_set` and `typicality`.

    Example:
        >>> from vdastat import datasets, load, vda
        >>> vda("tumor ~ .", datasets.load("khan"), n_terms=5).save("panel.vda")
        >>> load("panel.vda")
        <VDAResults: 63 cases, 4 classes, 5 of 2,308 terms selected>
    """
    with open(os.path.expanduser(path), "rb") as file:
        fitted = Fitted(files.read(file, repr(os.fspath(path)), context or {}), None)
    return VDAResults(fitted if data is None else completed(fitted.with_rows(data, "load()")))
