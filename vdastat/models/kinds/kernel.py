"""Kernel VDA: ridge VDA on the principal components of a kernel, by Nystroem's approximation.

With K the landmarks' kernel matrix and K = U D U', a row's features are its similarities to the
landmarks times U D^-1/2. Ridge on those is the kernel's own norm. If every row is a landmark, the
approximation is exact.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.errors import VDAError, is_named, refuse_beside
from vdastat.matrices import blocks, chunks, dense
from vdastat.model_selection.default_rule import FOLD_TOL_MULTIPLE
from vdastat.models.candidates import Candidates, Search, default_last, runs_of
from vdastat.models.kernel_basis import KernelBasis
from vdastat.models.kinds.panel import PanelModel
from vdastat.models.model import Model, Offer
from vdastat.models.panel_search.request import PanelRequest, panel_columns
from vdastat.models.runs import ridge_lambdas, ridge_routes
from vdastat.models.setup import Setup
from vdastat.penalty import RIDGE, Penalty, grid_runs
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Path
from vdastat.solver.signals import raise_if_stopped
from vdastat.subsampling import subsample

# Gamma, times the columns' total variance, and the degree.
SHAPES = {
    "rbf": [(gamma, 0) for gamma in default_last([0.33, 1.0, 3.0], default=1.0)],
    "poly": [(1.0, degree) for degree in default_last([2, 3], default=2)],
}
# The ridge lambdas to choose among are these over the number of cases and the margin.
_RIDGES = (1.0, 0.1, 0.01, 0.001)
_MOST_LANDMARKS = 600  # the cost grows with their square
_SMALLEST_EIGENVALUE = 1e-8  # of the largest; below it, components are mostly rounding
_ALL_AT_ONCE = (
    "a kernel uses them all at once. Fit again without kernel, or with n_terms for a kernel on "
    "a panel."
)
_NO_COEFFICIENTS = (
    "this model uses a kernel. For a linear model, leave kernel out and pass decision='linear'; "
    "markers() and plot_heatmap() describe this one."
)


class KernelModel(Model, kind="kernel"):
    """Ridge VDA on a row's similarities to some training rows, as `kernel=` asks."""

    precedence = 1
    lacks: ClassVar[dict[Offer, str]] = {
        Offer.COEFFICIENTS: _NO_COEFFICIENTS,
        Offer.PATH: _ALL_AT_ONCE,
        Offer.SELECTION: _ALL_AT_ONCE,
    }
    overview = ("confusion", "cv", "vertices", "heatmap")
    figures = ("heatmap", "vertices", "size", "cv")

    @classmethod
    def search(cls, setup: Setup, penalty: Any) -> Search | None:
        if setup.kernel is None:
            return None
        given = {
            "groups": setup.groups.names,
            "penalty_factor": (setup.groups.factor != 1).any(),
            "max_terms": setup.max_terms,
        }
        refuse_beside("A kernel treats all its terms alike", given)
        ridges = list[float]()
        if not is_named(penalty, "auto", "ridge"):
            for route in ridge_routes(penalty, setup.geometry.margin, "a kernel"):
                if not (isinstance(route.penalty, Penalty) and np.all(route.penalty.ridge)):
                    raise VDAError(
                        "A kernel needs ridge lambdas above 0. Leave penalty out, or pass "
                        "Penalty(ridge=...)."
                    )
                ridges += [row[RIDGE] for run in grid_runs(route.penalty) for row in run]
        return KernelSearch(setup.kernel, setup.panel, ridges)

    def fit_facts(self) -> list[list[str]]:
        assert self.candidates.basis is not None
        rows = f"{len(self.candidates.basis.landmarks):,} training rows"
        kernel = f"{self.setup.kernel}, {self._shape(self.point)}, with a basis of {rows}"
        return [["Kernel", kernel], *super().fit_facts()]

    def run_name(self, point: int) -> str:
        return ", ".join(filter(None, [super().run_name(point), self._shape(point)]))

    def _shape(self, point: int) -> str:
        details = self.candidates.details
        return ", ".join(f"{name} {values[point]:.3g}" for name, values in details.items())


class KernelPanelModel(KernelModel, PanelModel, kind="kernel panel"):
    """A kernel on the terms that a forward search chose."""

    lacks: ClassVar[dict[Offer, str]] = {
        Offer.COEFFICIENTS: _NO_COEFFICIENTS,
        Offer.PATH: "a kernel uses them all at once. Fit again without kernel.",
    }


@dataclass(frozen=True)
class KernelSearch(Search):
    """A run of ridge lambdas for each shape of kernel, and for each size of a panel."""

    kernel: str
    panel: PanelRequest | None
    ridges: Sequence[float]  # the user's own, if any
    lambdas: Floats | None = None

    fold_slack = FOLD_TOL_MULTIPLE
    is_costly = True

    @property
    def n_points(self) -> int:
        n_sizes = 1 if self.panel is None else len(self.panel.sizes)
        return (
            n_sizes * len(SHAPES[self.kernel]) * (1 if self.lambdas is None else len(self.lambdas))
        )

    def planned(self, training: Fitter) -> "KernelSearch":
        if not training.scaling.gain.any():
            raise VDAError("Every predictor is constant, so all rows look alike. Check the data.")
        unit = 1 / (training.problem.geometry.margin * training.n_cases)
        return replace(self, lambdas=ridge_lambdas(self.ridges or np.array(_RIDGES) * unit))

    def fit(self, training: Fitter, in_fold: bool) -> Candidates:
        assert self.lambdas is not None
        separates, varying = None, np.flatnonzero(training.is_usable)
        choices = [(np.unique(training.problem.term_of_column[varying]), varying)]
        if self.panel is not None:
            ranking = self.panel.ranking(training)
            choices = [
                (ranking.terms[:n], panel_columns(training, ranking, n)) for n in self.panel.sizes
            ]
            separates = ranking.separates
        runs = list(itertools.product(choices, SHAPES[self.kernel]))
        basis = _basis(
            training, [columns for (_, columns), _ in runs], [shape for _, shape in runs]
        )
        paths = [_fit_run(training, basis, run, self.lambdas) for run in range(len(runs))]
        run_of_point = runs_of(paths)
        details = {"gamma": basis.gamma[run_of_point]}
        if basis.degree.any():
            details["degree"] = basis.degree[run_of_point].astype(float)
        arrivals = [terms for (terms, _), _ in runs]
        path, kind = Path.join(paths), "kernel" if self.panel is None else "kernel panel"
        return Candidates(
            kind, path, training.scaling, run_of_point, arrivals, details, separates, basis
        )


def _scores(training: Fitter, rows: Ints, columns: Ints) -> Floats:
    center, gain = training.scaling.center[columns], training.scaling.gain[columns]
    parts = blocks(training.problem.x, rows, columns, len(columns))
    return np.vstack([(dense(block) - center) * gain for _, block in parts])


def _basis(training: Fitter, inputs: list[Ints], shapes: list[tuple[float, int]]) -> KernelBasis:
    columns = np.unique(np.concatenate(inputs))
    rows, _ = subsample(training.rows, training.problem.codes, _MOST_LANDMARKS)
    variances = np.array([training.matrix.variance[own].sum() or 1.0 for own in inputs])
    gammas, degrees = np.array(shapes).T
    is_input = np.array([np.isin(columns, own) for own in inputs])
    landmarks = _scores(training, rows, columns)
    return KernelBasis(columns, landmarks, is_input, gammas / variances, degrees.astype(np.int64))


def _fit_run(training: Fitter, basis: KernelBasis, run: int, lambdas: Floats) -> Path:
    """The fits under one kernel, as slopes on the similarities to the landmarks."""
    inputs = basis.inputs[run]
    values, vectors = np.linalg.eigh(basis.similarities(run, basis.landmarks[:, inputs]))
    is_kept = values > _SMALLEST_EIGENVALUE * values[-1]
    loadings = vectors[:, is_kept] / np.sqrt(values[is_kept])
    if len(loadings) == len(training.rows):  # every row is a landmark
        features = loadings * values[is_kept]
    else:
        features = _features(training, basis, run, loadings)
    inner = training.on_features(features, np.ones(features.shape[1]))
    path = inner.path(lambdas)
    by_feature = path.dense_slopes(features.shape[1])
    # The solver centred the features; the predictor does not.
    path = replace(path, intercepts=path.intercepts - inner.scaling.center @ by_feature)
    return path.with_slopes(np.arange(len(loadings)), loadings @ by_feature)


def _features(training: Fitter, basis: KernelBasis, run: int, loadings: Floats) -> Floats:
    by_feature = np.empty((loadings.shape[1], len(training.rows)))  # as the solver reads them
    for part in chunks(len(training.rows), len(loadings)):
        raise_if_stopped(training.signals)
        scores = _scores(training, training.rows[part], basis.columns[basis.inputs[run]])
        by_feature[:, part] = loadings.T @ basis.similarities(run, scores).T
    return by_feature.T
