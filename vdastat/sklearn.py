"""VDA as a scikit-learn classifier. Needs the `sklearn` extra."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.api import vda_matrix
from vdastat.array_types import Array, Floats
from vdastat.design.alignment import warn_if_misaligned
from vdastat.design.blocks import Block, read_blocks
from vdastat.design.table import Table, is_anndata
from vdastat.design.undetected import Undetected
from vdastat.design.value_kinds import CT, INTENSITIES
from vdastat.errors import VDAError, listing
from vdastat.model_selection.default_rule import METRIC

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "vdastat.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["VDAClassifier"]


class VDAClassifier(ClassifierMixin, BaseEstimator):
    """Vertex Discriminant Analysis for pipelines and searches.

    The parameters are those of `vdastat.vda`, except that missing values are refused unless
    `missing="impute"` or `preprocess` takes them as not detected, and that `n_jobs=None` is one
    job, as everywhere in scikit-learn.

    Attributes:
        results_: The `VDAResults`, for its summary, plots and stability selection.
        classes_: The sorted labels.
        coef_: Classes by features, on the data's scale; one row, for the second class, if there
            are two. It gives the discriminant scores, which a calibrated rule goes on to classify.
        intercept_: The intercepts that go with `coef_`.
        feature_importances_: The norm of each feature's standardised coefficients. A kernel
            model has none of these three.

    Example:
        >>> from sklearn.model_selection import cross_val_score
        >>> from vdastat import datasets
        >>> from vdastat.sklearn import VDAClassifier
        >>> X = datasets.load("wine")
        >>> y = X.pop("cultivar")
        >>> print(f"{cross_val_score(VDAClassifier(n_terms=4), X, y, cv=3).mean():.1f}")
        1.0
    """

    def __init__(
        self,
        penalty: Any = "auto",
        *,
        n_terms: Any = None,
        keep: Any = None,
        exclude: Any = None,
        kernel: str | None = None,
        cv: Any = "auto",
        cv_repeats: int = 1,
        blocks: Any = None,
        preprocess: Any = None,
        normalize: Any = None,
        undetected: Any = None,
        study: Any = None,
        freq_weights: Any = None,
        metric: str = METRIC,
        choose: str = "auto",
        decision: str = "auto",
        class_weight: Any = None,
        penalty_factor: Any = None,
        groups: Any = None,
        epsilon: float | None = None,
        delta: float | None = None,
        vertices: str = "simplex",
        standardize: bool = True,
        missing: str = "raise",
        layer: str | None = None,
        use_raw: bool | None = None,
        feature_names: Any = None,
        solver: str = "auto",
        tol: float = 1e-4,
        max_terms: int | None = None,
        max_classes: int = 200,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = False,
    ) -> None:
        self.penalty = penalty
        self.n_terms = n_terms
        self.keep = keep
        self.exclude = exclude
        self.kernel = kernel
        self.cv = cv
        self.cv_repeats = cv_repeats
        self.blocks = blocks
        self.undetected = undetected
        self.preprocess = preprocess
        self.normalize = normalize
        self.study = study
        self.freq_weights = freq_weights
        self.metric = metric
        self.choose = choose
        self.decision = decision
        self.class_weight = class_weight
        self.penalty_factor = penalty_factor
        self.groups = groups
        self.epsilon = epsilon
        self.delta = delta
        self.vertices = vertices
        self.standardize = standardize
        self.missing = missing
        self.layer = layer
        self.use_raw = use_raw
        self.feature_names = feature_names
        self.solver = solver
        self.tol = tol
        self.max_terms = max_terms
        self.max_classes = max_classes
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the parameters that have been added since.
        super().__setstate__(_DEFAULTS | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._takes_holes
        return tags

    @property
    def _asked_blocks(self) -> list[Block]:
        arguments = ("blocks", "preprocess", "normalize", "undetected")
        try:
            return read_blocks(*(getattr(self, name, None) for name in arguments))
        except VDAError:  # scikit-learn wants no complaint before `fit`, which will make it.
            return []

    @property
    def _takes_holes(self) -> bool:
        return (
            self.missing == "impute"
            or self.blocks is not None
            or any(
                block.preprocess in (INTENSITIES, CT, "auto") or block.undetected
                for block in self._asked_blocks
            )
        )

    def _validated(self, X: Any, *y: Any, **options: Any) -> Any:
        finite = "allow-nan" if self._takes_holes else True
        for block in self._asked_blocks if isinstance(X, pd.DataFrame) else ():
            words = replace(Undetected.of(block, block.preprocess != "auto"), codes=())
            if words.words:
                names = X.columns if block.name is None else self.blocks[block.name]
                X = words.in_table(Table(X), map(str, names)).frame
        return validate_data(
            self, X, *y, accept_sparse=["csc", "csr"], ensure_all_finite=finite, **options
        )

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        cv_groups: Any = None,
        freq_weights: Any = None,
        study: Any = None,
    ) -> Self:
        """Tune and fit. The last four have a value per row, as in `vdastat.vda`.

        Example:
            >>> from vdastat import datasets
            >>> from vdastat.sklearn import VDAClassifier
            >>> X = datasets.load("wine")
            >>> y = X.pop("cultivar")
            >>> model = VDAClassifier(n_terms=4).fit(X[::2], y[::2])
            >>> len(model.results_.selected)
            4
        """
        per_row = {"cv_groups": cv_groups, "freq_weights": freq_weights, "study": study}
        _check_alignment(X, {"y": y, "sample_weight": sample_weight, "cv": self.cv} | per_row)
        dtype, is_cells = getattr(y, "dtype", None), is_anndata(X)
        if is_cells:
            y = column_or_1d(y)
        else:
            X, y = self._validated(X, y, ensure_min_samples=2)
        check_classification_targets(y)
        has_order = isinstance(dtype, pd.CategoricalDtype) and (
            dtype.ordered or self.vertices == "ordered"
        )
        # A subclass may have other parameters, and other defaults for these.
        given = {name: getattr(self, name, usual) for name, usual in _DEFAULTS.items()}
        options = {name: value for name, value in given.items() if value is not _DEFAULTS[name]}
        per_row["weights"] = sample_weight
        options |= {name: np.asarray(value) for name, value in per_row.items() if value is not None}
        options |= {"n_jobs": given["n_jobs"] or 1, "progress": given["progress"]}
        options["missing"] = given["missing"]
        if not is_cells and (seen := getattr(self, "feature_names_in_", None)) is not None:
            options.setdefault("feature_names", seen)
        self.results_ = vda_matrix(X, pd.Categorical(y, dtype=dtype) if has_order else y, **options)
        names = self.results_._model.setup.design.term_names
        if is_cells:
            self.feature_names_in_, self.n_features_in_ = np.array(names, object), len(names)
        self.classes_ = np.unique(y)
        # A class whose rows all have weight 0 keeps its column, with probability 0.
        self._fitted_classes = np.searchsorted(self.classes_, self.results_.classes)
        self._set_coefficients(names)
        return self

    def _set_coefficients(self, names: list[str]) -> None:
        if getattr(self, "kernel", None) is not None:
            for stale in ("coef_", "intercept_", "feature_importances_"):
                self.__dict__.pop(stale, None)
            return
        coef = np.zeros((len(names) + 1, len(self.classes_)))
        coef[:, self._fitted_classes] = self.results_.coef().to_numpy()
        coef = coef[:, 1:] if len(self.classes_) == 2 else coef
        self.intercept_, self.coef_ = coef[0], coef[1:].T
        effects = self.results_.selection_table()["effect"].reindex(names, fill_value=0.0)
        self.feature_importances_ = effects.to_numpy(copy=True)

    def predict_proba(
        self, X: Any, *, layer: str | None = None, use_raw: bool | None = None
    ) -> Floats:
        """Probabilities, a column for each of `classes_`. `layer` or `use_raw` names X's matrix.

        Example:
            >>> from vdastat import datasets
            >>> from vdastat.sklearn import VDAClassifier
            >>> X = datasets.load("wine")
            >>> y = X.pop("cultivar")
            >>> model = VDAClassifier(n_terms=4).fit(X[::2], y[::2])
            >>> model.predict_proba(X[:1]).round(1).tolist()
            [[1.0, 0.0, 0.0]]
        """
        check_is_fitted(self)
        X = X if is_anndata(X) else self._validated(X, reset=False)
        probabilities = np.zeros((X.shape[0], len(self.classes_)))
        probabilities[:, self._fitted_classes] = self.results_.predict_proba(
            X, layer=layer, use_raw=use_raw
        ).to_numpy()
        if (is_lost := np.isnan(probabilities).any(axis=1)).any():
            names = X.obs_names[is_lost] if is_anndata(X) else np.flatnonzero(is_lost)
            raise VDAError(
                "X has NaN in the model's genes, or a failed sample, in the rows "
                f"{listing(names)}. Fill them in or leave them out, or fit with missing='impute'."
            )
        return probabilities

    def predict(self, X: Any, *, layer: str | None = None, use_raw: bool | None = None) -> Array:
        """The most probable class of each row.

        Example:
            >>> from vdastat import datasets
            >>> from vdastat.sklearn import VDAClassifier
            >>> X = datasets.load("wine")
            >>> y = X.pop("cultivar")
            >>> model = VDAClassifier(n_terms=4).fit(X[::2], y[::2])
            >>> model.predict(X[:2]).tolist()
            ['cultivar1', 'cultivar1']
        """
        best = self.predict_proba(X, layer=layer, use_raw=use_raw).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows classified rightly.

        Example:
            >>> from vdastat import datasets
            >>> from vdastat.sklearn import VDAClassifier
            >>> X = datasets.load("wine")
            >>> y = X.pop("cultivar")
            >>> model = VDAClassifier(n_terms=4).fit(X[::2], y[::2])
            >>> round(model.score(X[1::2], y[1::2]), 1)
            0.9
        """
        _check_alignment(X, {"y": y, "sample_weight": sample_weight})
        return float(super().score(X, y, sample_weight))


_DEFAULTS = vars(VDAClassifier())


def _check_alignment(X: Any, per_row: dict[str, Any]) -> None:
    """scikit-learn drops row names, so they are compared before it does."""
    named = {
        name: value.obs_names if is_anndata(value) else value.index
        for name, value in {"X": X, **per_row}.items()
        if isinstance(value, pd.Series | pd.DataFrame) or is_anndata(value)
    }
    for name in list(named)[1:]:
        warn_if_misaligned(name, named[name], next(iter(named.values())))
