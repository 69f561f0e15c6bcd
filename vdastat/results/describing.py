"""The attributes and methods of `VDAResults` that describe the fitted model."""

from typing import Any

import pandas as pd

from vdastat.array_types import Floats
from vdastat.effects.contrasts import MOST_LEADING, with_effects
from vdastat.errors import check_count
from vdastat.metrics.cv_intervals import leading_error
from vdastat.model_selection.default_rule import smooth_geometry
from vdastat.models.model import Offer
from vdastat.penalty import Penalty, under_smooth_loss
from vdastat.prediction.decision_rules import decision_of
from vdastat.r_arguments import answers_r
from vdastat.report import coefficients
from vdastat.report.block_tables import block_frame
from vdastat.report.document import Report
from vdastat.report.equation import equation_frame
from vdastat.report.group_tables import group_frame
from vdastat.report.markers import marker_frame, substitute_frame
from vdastat.report.own_printing import noted
from vdastat.report.storable import involves_anndata, storable
from vdastat.report.study_tables import ERRORS_BY_STUDY, model_studies
from vdastat.report.summary import summarise
from vdastat.results.base import ResultsBase


class DescriptionMethods(ResultsBase):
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
        """This model's lambdas. An ensemble or a stack has none of its own.

        Passed back to `vda` as it is, it brings the default's smooth loss along, if this has it.
        """
        self._model.require(Offer.PENALTY, "fit.penalty")
        geometry, lambdas = self._model.setup.geometry, self._model.lambdas
        smooth = smooth_geometry(geometry.vertices)
        if (geometry.epsilon, geometry.delta) == (smooth.epsilon, smooth.delta):
            return under_smooth_loss(lambdas)
        return Penalty(*lambdas)

    @property
    def decision(self) -> str:
        """The decision rule in use, `"vertex"` or `"calibrated"`."""
        return decision_of(self._model.tuned.rule_name(self._model.point))

    @property
    def objective(self) -> float:
        """The weighted mean loss plus the penalties; for a stack or ensemble, its members' mean."""
        return float(self._model.candidates.path.objective[self._model.point])

    @property
    def gap(self) -> float:
        """The relative duality gap; with no penalty, the largest standardised gradient.

        For a stack or an ensemble it is the largest of its members'.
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
        """The intercept, then a row per design column, on the data's scale; a column per axis.

        These are on the scale of VDA's loss. For log odds, use `equation()` or `effects()`.
        """
        return coefficients.params_frame(self._model)

    @property
    def path(self) -> pd.DataFrame:
        """A row per point solved.

        Its columns are `lasso`, `euclidean`, `ridge`, `n_selected`, `objective`, `gap`,
        `converged`, `run`, which numbers the paths, and `penalty`, which names them.
        Cross-validation adds `cv_mean` and `cv_se` of the metric, and `cv_error`. A kernel adds
        `gamma` and perhaps `degree`, and an ensemble `sparse_weight` and `sparse_terms`.
        """
        return coefficients.path_frame(self._model)

    def summary(self, top: int | None = None) -> Report:
        """One screen about the fit, with its `top` terms: by default 10, or 20 of a panel.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> print(fit.summary())  # doctest: +ELLIPSIS
            Vertex Discriminant Analysis
            ============================
            Selected:  5 of 2,308 terms
            ...
        """
        top = None if top is None else check_count("top", top)
        return summarise(with_effects(self._fitted, max(top or 0, MOST_LEADING)).model, top)

    def equation(self, reference: Any = None) -> pd.DataFrame:
        """The classifier itself: the intercept, then a row per selected column, on its own scale.

        Each class's column gives its score, and the softmax of the scores is `predict_proba`.
        With two classes, the first is the reference by default, and it prints as one formula.

        Args:
            reference: A class. Its column is then 0, and the others are log odds against it.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=3)
            >>> print(fit.equation().round(1))
                        BL  EWS   NB  RMS
            Intercept -1.5  0.9 -0.6  1.2
            G0742     -1.3  0.0  1.9 -0.6
            G1389     -1.5  2.2 -0.6 -0.1
            G1955     -0.1 -0.7 -1.4  2.2
        """
        return equation_frame(self._model, reference)

    @answers_r
    def coef(self, standardized: bool = False) -> pd.DataFrame:
        """Each column's coefficient for each class, on the scale of VDA's loss.

        These are `params` projected on the vertices. For log odds, use `equation()`.

        Args:
            standardized: Give coefficients per standard deviation, and the intercept at the means.
                An interaction is then what is left of the product after its main effects.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> fit.coef().columns.tolist()
            ['BL', 'EWS', 'NB', 'RMS']
        """
        params = coefficients.params_frame(self._model, standardized)
        frame = pd.DataFrame(params.to_numpy() @ self.vertices.T, params.index, self.classes)
        return storable(frame, involves_anndata(self._model.setup))

    def selection_table(self) -> pd.DataFrame:
        """A row per selected term, largest first.

        `size` is the norm of its coefficients per SD, on the scale of `equation()` and the plots.
        `effect` is the same on the scale of VDA's loss. `entry` is its order of entry along
        the path (0 if unpenalised). A higher value points `toward` one class and `away` from
        another; for a factor or spline, that is said of its largest `column`. `frequency` is the
        share of the folds that selected it at these lambdas. If any term is `unpenalised`, a
        column says which.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> print(fit.selection_table()[["entry", "toward"]].sort_values("entry").head(2))
                   entry toward
            term
            G1389      1    EWS
            G1955      2    RMS
        """
        frame, unit = (
            coefficients.selection_frame(self._model),
            coefficients.class_scale(self._model)[1],
        )
        note = f"size is in {unit} per SD, and effect is on the scale of VDA's loss."
        return noted(storable(frame, involves_anndata(self._model.setup)), note)

    def coef_path(self) -> pd.DataFrame:
        """A row for each row of `path`, and a column for each design column.

        With more than two classes, a column is a pair of a design column and a class. The values
        are those of `plot_path`, with their signs: per SD, and on the scale that `equation()` has
        at this model. An interaction is what is left of the product after its main effects.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"), "euclidean")
            >>> fit.coef_path()["proline"].shape == (len(fit.path), 3)
            True
        """
        self._model.require(Offer.COEFFICIENTS, "coef_path()")
        return coefficients.coef_path_frame(self._model)

    def group_table(self) -> pd.DataFrame:
        """A row per selected group, by name, strongest first.

        `effect` is the norm of the group's own standardised coefficients, on the scale of VDA's
        loss. `n_terms` counts its
        measured members, and `leading` lists those with the largest coefficients. `frequency` is
        the share of the folds that selected it.

        Example:
            >>> from vdastat import datasets, vda
            >>> sets = {"first": ["x1", "x2"], "second": ["x3", "x4"]}
            >>> fit = vda("y ~ .", datasets.simulate(2, p=4), groups=sets)
            >>> fit.group_table().index[0]
            'first'
        """
        return group_frame(self._model)

    def block_table(self, *, data: Any = None) -> pd.DataFrame:
        """A row per block: its `n_columns`, its `n_selected` terms, and what it adds to the rest.

        `error_alone` and `error_without` are those of the same kind of model, on the same folds,
        from that block and from all the others. Covariates are in both. Like `cv_error`, they are
        optimistic. `p_value` is from a global test of the block's columns, adjusted for the other
        blocks, the covariates and the studies. It respects `cv_groups`.

        Args:
            data: The training data, if the model was loaded.

        Example:
            >>> from vdastat import datasets, vda
            >>> blocks = {"first": ["x1", "x2", "x3", "x4"], "second": ["x11", "x12"]}
            >>> data = datasets.simulate(4, p=12)[["y", *blocks["first"], *blocks["second"]]]
            >>> table = vda("y ~ .", data, blocks=blocks).block_table()
            >>> (table["p_value"] < 0.01).tolist()
            [True, False]
        """
        return block_frame(self._fitted, data)

    def markers(self) -> pd.DataFrame:
        """For each class, the selected terms that set it apart, strongest first, unpenalised last.

        A term marks the classes that its class means single out, unless its coefficient says the
        opposite. `direction` is `"up"` or `"down"`, `mean` is the class's and `others_mean` that of
        all other rows, and `effect` is their difference in standard deviations within classes.
        The direction of a spline or an interaction is `"varies"`; `plot_effects()` shows how.
        Data with many zeros adds `share_above_zero` and `others_above_zero`.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> print(fit.markers()[["class", "term", "direction"]].head(2))
              class   term direction
            0    BL  G1389      down
            1    BL  G0107      down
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

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> swaps = fit.substitutes(fit.selected[0], top=2)
            >>> len(swaps)
            2
        """
        return substitute_frame(self._fitted, terms, top, data)

    def study_table(self, *, intervals: bool = False) -> pd.DataFrame:
        """A row per study: its `cases`, and its held-out error three ways.

        `left_out` is from a model that never saw it, and `adapted` from that model after `adapt`,
        with no labels. `intervals=True` adds their 95% limits, such as `left_out_low`. `within` is
        from folds that mix the studies, with its own offset known, and as if it had the same mix of
        classes as the rest. A study of one class has no `within`. The same rows chose the model, so
        for an honest figure use `cross_validate`.

        Example:
            >>> from vdastat import datasets, vda
            >>> pooled = datasets.simulate(4, n=300, p=20).assign(lab=["a", "b"] * 150)
            >>> fit = vda("y ~ .", pooled, n_terms=5, study="lab")
            >>> fit.study_table().columns.tolist()
            ['cases', 'within', 'left_out', 'adapted']
        """
        table = model_studies(self._model)
        return table if intervals else table[ERRORS_BY_STUDY]
