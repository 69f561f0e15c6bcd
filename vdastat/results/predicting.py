"""The methods of `VDAResults` that apply the model to rows, and judge it on them."""

import os
from typing import Any

import pandas as pd

from vdastat.models.model import NewRows
from vdastat.prediction import sets_and_typicality
from vdastat.prediction.cut_offs import for_call
from vdastat.r_arguments import answers_r
from vdastat.report import coefficients
from vdastat.report.equation import explanation_frame
from vdastat.report.storable import involves_anndata, storable
from vdastat.results import labelled_rows
from vdastat.results.assessment import Assessment
from vdastat.results.base import ResultsBase
from vdastat.results.comparison import Comparison
from vdastat.results.inference import Inference
from vdastat.results.nested import CVResults


class PredictionMethods(ResultsBase):
    def _rows(self, purpose: str, data: Any, layer: str | None, use_raw: bool | None) -> NewRows:
        if data is None and layer is None and use_raw is None:
            return self._fitted.as_new_rows(purpose)
        return self._model.read(self._new(data, layer, use_raw))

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

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> fit.predict(test)[:3].tolist()
            ['NB', 'BL', 'RMS']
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

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> print(fit.predict_proba(test)[:2].round(1))
                BL  EWS   NB  RMS
            0  0.0  0.0  1.0  0.0
            1  0.6  0.3  0.1  0.0
        """
        rows, model = (
            self._rows("predict_proba()", data, layer, use_raw),
            for_call(self._model, prior),
        )
        frame = pd.DataFrame(
            model.probabilities(rows.coordinates), rows.index, self._model.setup.classes.labels
        )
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

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> print(fit.predict_set(test, level=0.95)[:2])
                  BL    EWS     NB    RMS
            0  False  False   True  False
            1   True  False  False  False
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

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> fit.typicality(test)[:3].round(1).tolist()
            [0.3, 0.2, 0.6]
        """
        return sets_and_typicality.typicality(self._model, self._new(data, layer, use_raw))

    def transform(
        self, data: Any = None, *, layer: str | None = None, use_raw: bool | None = None
    ) -> pd.DataFrame:
        """Each row's discriminant scores, one per axis; missing where a needed value is.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> fit.transform(test).shape
            (20, 3)
        """
        rows = self._rows("transform()", data, layer, use_raw)
        return pd.DataFrame(rows.coordinates, rows.index, coefficients.axis_names(self._model))

    def explain(
        self, data: Any, *, layer: str | None = None, use_raw: bool | None = None
    ) -> pd.DataFrame:
        """Each term's part in each row's log odds of its predicted class against the runner-up.

        A row of the result sums to those log odds. `baseline` is their value at the training
        means. The two classes are printed too, and are its `predicted` and `runner_up`. If a
        rule gave a row no class, `leader` is the one that it would have had.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("cultivar ~ .", datasets.load("wine"), n_terms=3, decision="linear")
            >>> print(fit.explain(datasets.load("wine")[:1]).round(1))
               baseline  flavanoids  color_intensity  proline
            0      -0.2         1.1              0.8      4.2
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
        by: Any = None,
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
            by: Labels, or their column, of subgroups. Each then gets its own measures.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> print(f"{fit.assess(test).error:.0%}")
            15%
        """
        by_row = {"weights": weights, "freq_weights": freq_weights, "groups": groups}
        return labelled_rows.assess(
            self._fitted, self._new(data, layer, use_raw), y, positive, prior, costs, by, **by_row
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

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("y ~ .", datasets.simulate(4), n_terms=3)
            >>> tests = fit.infer(datasets.simulate(4, n=500, random_state=1))
            >>> (tests.table["p_adjusted"] < 0.05).tolist()
            [True, True, True]
        """
        return labelled_rows.infer(
            self._fitted, self._new(data, layer, use_raw), y, adjust, freq_weights, study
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
            options: Those of `assess`, such as `positive`, `prior`, `costs` and `by`.

        Example:
            >>> from vdastat import datasets, vda
            >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
            >>> test = datasets.load("khan_test")
            >>> fit.report("supplement.html", test)
        """
        from vdastat.report.page import write_page

        write_page(
            self._fitted, path, self._new(data, layer, use_raw), y, options, nested, comparison
        )
