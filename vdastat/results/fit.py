"""`VDAResults`, the object that a fit returns, and `load`."""

import io
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from vdastat.adaptation.adapt import adapt
from vdastat.array_types import Floats
from vdastat.errors import VDAError, check_count
from vdastat.io import files
from vdastat.metrics.cv_intervals import leading_error
from vdastat.model_selection.stability_selection import Request, run_stability
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model, NewRows, Offer
from vdastat.models.refitting import at, completed
from vdastat.penalty import Penalty, PenaltyLike, PenaltyPath
from vdastat.prediction import sets_and_typicality
from vdastat.prediction.call_rule import CallRule
from vdastat.prediction.cut_offs import following, for_call
from vdastat.prediction.decision_rules import decision_of
from vdastat.r_arguments import answers_r
from vdastat.report import coefficients
from vdastat.report.document import Report
from vdastat.report.equation import equation_frame, explanation_frame
from vdastat.report.group_tables import group_frame
from vdastat.report.markers import marker_frame, substitute_frame
from vdastat.report.storable import involves_anndata, storable
from vdastat.report.study_tables import ERRORS_BY_STUDY, model_studies
from vdastat.report.summary import summarise
from vdastat.results import labelled_rows
from vdastat.results.assessment import Assessment
from vdastat.results.comparison import Comparison
from vdastat.results.inference import Inference
from vdastat.results.nested import CVResults
from vdastat.results.plotting import PlotMethods
from vdastat.results.stability import StabilityResults


class VDAResults(PlotMethods):
    """A fitted model, with the path that it was chosen from. It never changes once made.

    `vda`, `vda_matrix` and `load` make these. A model that was loaded or unpickled has no
    training rows, so methods that need them take `data=`: the frame, or the pair `(X, y)`.
    Methods that take new rows also take `layer=` and `use_raw=`, as `predict` does.
    """

    def __init__(self, fitted: Fitted, refit: "Callable[..., VDAResults] | None" = None) -> None:
        self._fitted, self._refit = fitted, refit

    @property
    def _model(self) -> Model:
        return self._fitted.model

    @property
    def formula(self) -> str | None:
        """The formula as it was written; None for a fit from a matrix."""
        return self._model.setup.formula

    @property
    def cv_error(self) -> float | None:
        """The summary's cross-validated error, usually optimistic; None if there were no folds.

        With several studies, it is the error with each left out. It does not follow `with_rule`.
        """
        return leading_error(self._model).value if self._model.tuned.cross_validated else None

    @property
    def classes(self) -> list[Any]:
        """The labels in order: a Categorical's own, else sorted."""
        return list(self._model.setup.classes.labels)

    @property
    def vertices(self) -> Floats:
        """A row per class: k by k - 1, or k by 1 for ordered classes."""
        return self._model.setup.geometry.vertices.copy()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._model.setup.sample.used)

    @property
    def penalty(self) -> Penalty:
        """This model's lambdas. An ensemble has none of its own."""
        self._model.require(Offer.PENALTY, "fit.penalty")
        return Penalty(*self._model.lambdas)

    @property
    def decision(self) -> str:
        """The decision rule in use, `"vertex"` or `"calibrated"`."""
        return decision_of(self._model.tuned.rule_name(self._model.point))

    @property
    def objective(self) -> float:
        """The weighted mean loss plus the penalties; for an ensemble, its members' mean."""
        return float(self._model.candidates.path.objective[self._model.point])

    @property
    def gap(self) -> float:
        """The relative duality gap; with no penalty, the largest standardised gradient.

        For an ensemble it is the larger of its members'.
        """
        return float(self._model.candidates.path.gap[self._model.point])

    @property
    def converged(self) -> bool:
        """Whether `gap` is within `tol`."""
        return self.gap <= self._model.setup.tol

    @property
    def selected(self) -> list[str]:
        """The names of the terms that are not zero, in the formula's order."""
        names = self._model.setup.design.term_names
        return [names[term] for term in self._model.terms]

    @property
    def params(self) -> pd.DataFrame:
        """The intercept, then a row per design column, on the data's scale; a column per axis."""
        return coefficients.params_frame(self._model)

    @property
    def path(self) -> pd.DataFrame:
        """A row per point solved.

        Its columns are `lasso`, `euclidean`, `ridge`, `n_selected`, `objective`, `gap`,
        `converged`, and `run`, which numbers the paths. Cross-validation adds `cv_mean` and
        `cv_se` of the metric, and `cv_error`. A kernel adds `gamma` and perhaps `degree`, and an
        ensemble `sparse_weight` and `sparse_terms`.
        """
        return coefficients.path_frame(self._model)

    @answers_r
    def coef(self, standardized: bool = False) -> pd.DataFrame:
        """`params` projected on the vertices: each column's coefficient for each class.

        Args:
            standardized: Give coefficients per standard deviation, and the intercept at the means.
        """
        params = coefficients.params_frame(self._model, standardized)
        frame = pd.DataFrame(params.to_numpy() @ self.vertices.T, params.index, self.classes)
        return storable(frame, involves_anndata(self._model.setup))

    def selection_table(self) -> pd.DataFrame:
        """A row per selected term, largest first.

        `effect` is the norm of its standardised coefficients. `entry` is its order of entry along
        the path (0 if unpenalised). A higher value points `toward` one class and `away` from
        another; for a factor or spline, that is said of its largest `column`. `frequency` is the
        share of the folds that selected it at these lambdas. If any term is `unpenalised`, a
        column says which.
        """
        return storable(
            coefficients.selection_frame(self._model), involves_anndata(self._model.setup)
        )

    def group_table(self) -> pd.DataFrame:
        """A row per selected group, by name, strongest first.

        `effect` is the norm of the group's own standardised coefficients, `n_terms` counts its
        measured members, and `leading` lists those with the largest coefficients. `frequency` is
        the share of the folds that selected it.
        """
        return group_frame(self._model)

    def markers(self) -> pd.DataFrame:
        """For each class, the selected terms that set it apart, strongest first, unpenalised last.

        A term marks the classes that its class means single out, unless its coefficient says the
        opposite. `direction` is `"up"` or `"down"`, `mean` is the class's and `others_mean` that of
        all other rows, and `effect` is their difference in standard deviations within classes.
        Data with many zeros adds `share_above_zero` and `others_above_zero`.
        """
        return marker_frame(self._model)

    def substitutes(self, terms: Any = None, *, top: int = 3, data: Any = None) -> pd.DataFrame:
        """For each selected term, the best replacements if it cannot be assayed.

        `cost` is the rise in the error rate that the swap brings, and `cost_of_dropping` the rise
        with no substitute. Both come from cross-validating a linear discriminant on those terms.
        The terms were chosen on the same rows, so with few rows for many columns they look harder
        to replace than they are.

        Args:
            terms: The terms to replace; by default all that are penalised.
            top: Substitutes for each.
            data: The training data, if the model was loaded.
        """
        return substitute_frame(self._fitted, terms, top, data)

    def summary(self, top: int | None = None) -> Report:
        """One screen about the fit, with its `top` terms: by default 10, or 20 of a panel."""
        return summarise(self._model, None if top is None else check_count("top", top))

    def at(
        self,
        which: str | Penalty | PenaltyPath | None = None,
        *,
        n_terms: int | None = None,
        data: Any = None,
    ) -> "VDAResults":
        """The results at another point. Give `which` or `n_terms`.

        Args:
            which: `"min"`, `"1se"`, or a `Penalty`, which is solved exactly, on the same folds,
                and gives results with a path of their own.
            n_terms: The number of terms wanted. For a panel, that size of it. On a path, the
                point with that many, or with a warning the next smaller; a panel predicts better.
            data: The training data, if the model was loaded.
        """
        return self._with_own_rule(at(self._fitted, which, n_terms, data))

    def update(self, formula: str | None = None, **options: Any) -> "VDAResults":
        """Fit the same call again with changes, as in R.

        Args:
            formula: In it, `.` stands for that side of the old one: `". ~ . - age"`.
            options: Any of `vda`'s, `penalty` among them; or `data` for other rows, which for
                `vda_matrix` is the pair `(X, y)`.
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
        preprocess: str | None = "same",
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> "VDAResults":
        """This model set to the lab that measured `data`: new, frozen results for that cohort.

        It estimates how each measurement has shifted, without assuming the training mix of
        classes. The result predicts single rows, saves, and has its own `equation()`. Read its
        summary, which says whether the cohort could tell a shift from a change of mix. Selected
        columns that the cohort lacks are replaced by the others, with a warning of the cost.

        Args:
            data: Rows from the new lab; a few dozen do well. Any class column in it is not read.
            y: Labels, or their column, with missing values where they are unknown; or a mapping
                from the names of a few rows to theirs. Even one for each class helps.
            preprocess: What the cohort's values are, as in `vda`; by default the same as in
                fitting. `None` says that they need no log. The result then takes values of this
                kind.
        """
        adapted = adapt(self._fitted, self._new(data, layer, use_raw), y, preprocess)
        return self._with_own_rule(Fitted(adapted, None))

    def study_table(self, *, intervals: bool = False) -> pd.DataFrame:
        """A row per study: its `cases`, and its held-out error three ways.

        `left_out` is from a model that never saw it, and `adapted` from that model after `adapt`,
        with no labels. `intervals=True` adds their 95% limits, such as `left_out_low`. `within` is
        from folds that mix the studies, with its own offset known, and as if it had the same mix of
        classes as the rest. A study of one class has no `within`. The same rows chose the model, so
        for an honest figure use `cross_validate`.
        """
        table = model_studies(self._model)
        return table if intervals else table[ERRORS_BY_STUDY]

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
            positive: The class that those three refer to; by default the second.
            prior: As for `predict_proba`.
            costs: As for `predict`. They imply a cut-off, so they cannot go with another.
            min_probability: A row gets no call, which is a missing value, if the class that it
                would get is less probable than this.
            min_typicality: Nor does it if its `typicality` is below this.
            parents: A mapping from classes to coarser labels, such as cell subtypes to types. A row
                that is too unsure of its class gets the parent whose classes together reach
                `min_probability`.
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

    def _rows(self, purpose: str, data: Any, layer: str | None, use_raw: bool | None) -> NewRows:
        if data is None and layer is None and use_raw is None:
            return self._fitted.as_new_rows(purpose)
        return self._model.read(self._new(data, layer, use_raw))

    def transform(
        self, data: Any = None, *, layer: str | None = None, use_raw: bool | None = None
    ) -> pd.DataFrame:
        """Each row's discriminant scores, one per axis; missing where a needed value is."""
        rows = self._rows("transform()", data, layer, use_raw)
        return pd.DataFrame(rows.coordinates, rows.index, coefficients.axis_names(self._model))

    @answers_r
    def predict(
        self,
        data: Any = None,
        *,
        prior: Any = None,
        costs: Any = None,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> "pd.Series[Any]":
        """Each row's class; missing where a needed value is, or where `with_rule` makes no call.

        Only the selected columns are needed, unless the summary says more under "To predict". A
        model of counts needs all of them, or else each sample's total in a column `total_counts`.

        Args:
            data: New rows. By default, here and in `predict_proba` and `transform`, the training
                rows that were used. Calls on those are optimistic.
            prior: As for `predict_proba`.
            costs: Makes the call of least expected cost. A mapping from a true class to the cost
                of missing it, or from a pair (true, predicted) to its cost, or a table with true
                classes in rows. An error that is not mentioned costs 1.
            layer: The layer of an AnnData object to read, in place of the matrix that was fitted.
            use_raw: Or True for its `raw`, and False for its `X`.
        """
        rows, model = (
            self._rows("predict()", data, layer, use_raw),
            for_call(self._model, prior, costs),
        )
        return model.rule.decode(model.calls(rows), model.setup.classes, rows.index)

    @answers_r
    def predict_proba(
        self,
        data: Any = None,
        *,
        prior: Any = None,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> pd.DataFrame:
        """Each row's probability of each class. By default, the largest is `predict`'s class.

        Confidence is set on held-out rows, so without cross-validation it is too high.

        Args:
            data: New rows.
            prior: Each class's share of the population that the rows come from, as a mapping or
                in the order of `classes`. By default the training shares, after any weights.
        """
        rows, model = (
            self._rows("predict_proba()", data, layer, use_raw),
            for_call(self._model, prior),
        )
        frame = pd.DataFrame(model.probabilities(rows.coordinates), rows.index, self.classes)
        return storable(frame, involves_anndata(self._model.setup, data))

    def predict_set(
        self,
        data: Any,
        level: float = 0.9,
        *,
        by_class: bool = False,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> pd.DataFrame:
        """For each row, the classes that cannot be ruled out: a column of booleans per class.

        These are conformal sets, from the held-out scores. Several classes mean doubt between
        them, and none means that the row is less clear than most. With fewer than ten studies, they
        are wide enough to hold in the worst one; a new study can still be worse than that.

        Args:
            data: New rows, from the population of the training rows.
            level: The share of rows whose set should hold their true class.
            by_class: Hold that share within every class. A class with too few training cases to
                tell, fewer than `level / (1 - level)`, is then in every set.
        """
        frame = sets_and_typicality.prediction_sets(
            self._model, self._new(data, layer, use_raw), level, by_class
        )
        return storable(frame, involves_anndata(self._model.setup, data))

    def typicality(
        self, data: Any, *, layer: str | None = None, use_raw: bool | None = None
    ) -> "pd.Series[float]":
        """For each row, the share of held-out rows that were as far from every class.

        Of rows like the training rows, about 5% fall below 0.05, or fewer on small, wide data. It
        is small for rows that are far from every class in the selected columns. It needs a
        cross-validated fit, and with n training rows it is never below 1 / (n + 1).

        It cannot see the other columns. A new class that differs only in those looks like its
        nearest known class, so a panel can miss it altogether: a high value does not show that a
        row's class is known. To screen for new classes, call this on a second model that keeps
        every column (`penalty="ridge"`). Close relatives of a known class can still pass, so leave
        each class out of training in turn to see what is caught, and cluster the new rows too.
        """
        return sets_and_typicality.typicality(self._model, self._new(data, layer, use_raw))

    def equation(self, reference: Any = None) -> pd.DataFrame:
        """The classifier itself: the intercept, then a row per selected column, on its own scale.

        Each class's column gives its score, and the softmax of the scores is `predict_proba`.
        (A model saved by 0.3.0 may put a floor under that, which its summary states.)
        With two classes, the first is the reference by default, and it prints as one formula.

        Args:
            reference: A class. Its column is then 0, and the others are log odds against it.
        """
        return equation_frame(self._model, reference)

    def explain(
        self, data: Any, *, layer: str | None = None, use_raw: bool | None = None
    ) -> pd.DataFrame:
        """Each term's part in each row's log odds of its predicted class against the runner-up.

        A row of the result sums to those log odds. `baseline` is their value at the training
        means. The two classes are printed too, and are its `predicted` and `runner_up`. If a
        rule gave a row no class, `leader` is the one that it would have had.
        """
        return explanation_frame(self._model, self._new(data, layer, use_raw))

    def assess(
        self,
        data: Any,
        y: Any = None,
        *,
        positive: Any = None,
        prior: Any = None,
        costs: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> Assessment:
        """Score the predictions for labelled rows.

        Args:
            data: The rows.
            y: Their classes, unless `data` holds them.
            positive: The class for sensitivity and specificity; by default the second of two.
            prior: As for `predict_proba`. The rows are also weighted to these shares, so that the
                error and the predictive values are the population's.
            costs: As for `predict`.
            weights: Case weights of these rows, or their column. The fit's own play no part.
            freq_weights: Counts, or their column, if each row stands for several cases. By
                default, the column that the fit took its own from, if these rows have it.
            groups: Labels, or their column, of rows that are not independent, such as one
                patient's. The intervals then allow for that.
        """
        by_row = {"weights": weights, "freq_weights": freq_weights, "groups": groups}
        return labelled_rows.assess(
            self._fitted, self._new(data, layer, use_raw), y, positive, prior, costs, **by_row
        )

    def report(
        self,
        path: str | os.PathLike[str],
        data: Any = None,
        y: Any = None,
        *,
        nested: CVResults | None = None,
        comparison: Comparison | None = None,
        layer: str | None = None,
        use_raw: bool | None = None,
        **options: Any,
    ) -> None:
        """Write one self-contained HTML page: performance, the model, figures and methods.

        Args:
            path: The file.
            data: Labelled rows to validate on.
            y: Their classes, unless `data` holds them.
            nested: The result of `cross_validate` on the same call.
            comparison: The result of `compare`.
            options: Those of `assess`, such as `positive`, `prior` and `costs`.
        """
        from vdastat.report.page import write_page

        write_page(
            self._fitted, path, self._new(data, layer, use_raw), y, options, nested, comparison
        )

    def infer(
        self,
        data: Any,
        y: Any = None,
        *,
        adjust: str = "holm",
        study: Any = None,
        freq_weights: Any = None,
        layer: str | None = None,
        use_raw: bool | None = None,
    ) -> Inference:
        """Test each selected term on rows that were not used in fitting.

        Args:
            data: New rows. Training rows, separated classes and too few rows are refused.
            y: Their classes, unless `data` holds them.
            adjust: `"holm"`, `"bonferroni"` or `"fdr_bh"` (Benjamini and Hochberg).
            study: Labels, or their column, of each row's study. Terms are then tested within the
                studies. By default, the column that the fit took its own from, if the rows have it.
            freq_weights: As for `assess`.
        """
        return labelled_rows.infer(
            self._fitted, self._new(data, layer, use_raw), y, adjust, freq_weights, study
        )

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
        """
        request = Request(cutoff, q, pfer, penalty, sampling, assumption, n_subsamples)
        fitted = self._fitted.with_rows(data, "stability()")
        outcome = run_stability(fitted, request, random_state, n_jobs, progress)
        return StabilityResults(VDAResults(fitted), outcome)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its path to a file for `vdastat.load`, without the training rows."""
        files.save(self._fitted.portable(), path)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a scorer that needs no vdastat: base R (`.R`), plain Python (`.py`) or `.xlsx`.

        It takes the raw columns, codes the factors, applies any preprocessing and adaptation, and
        gives the class and its probabilities. The scripts define `predict_proba(rows)`, for a CSV
        file, a data.frame or a list of dicts. A model that cannot be written so is refused.
        """
        from vdastat.io.export.writers import write_scorer

        write_scorer(self._fitted, path)

    def __reduce__(self) -> tuple[Any, ...]:
        files.write(self._fitted.portable(), buffer := io.BytesIO())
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
    """
    with open(os.path.expanduser(path), "rb") as file:
        fitted = Fitted(files.read(file, repr(os.fspath(path)), context or {}), None)
    return VDAResults(fitted if data is None else completed(fitted.with_rows(data, "load()")))
