"""`penalty="ensemble"`: a sparse fit and a dense one, averaged into one linear predictor.

Which of the two suits a data set is hard to tell from few rows, and their errors differ, so a
mixture is safer than either. Each candidate is one mixture, and held-out rows choose among them.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from vdastat.array_types import Floats
from vdastat.errors import is_named, refuse_beside
from vdastat.model_selection.default_rule import Plan
from vdastat.models.candidates import Candidates, Search, default_last
from vdastat.models.model import Model, Offer
from vdastat.models.runs import Run, plan_runs
from vdastat.models.setup import Setup
from vdastat.penalty import PenaltyPath, Route
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Path
from vdastat.wording import counted

_SPARSE_WEIGHTS = default_last([0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0], default=0.5)
_DENSE_ROUTE = Route(PenaltyPath(ridge=1, n=4, min_ratio=1e-3))
# Narrow data can overfit, so this many strengths of shrinkage are tried on it. Each goes back a
# further fifth of the sparse path. Wide data needs only the least shrinkage.
_STRENGTHS_UNLESS_WIDE, _SPARSE_STRIDES = 3, 5
# A column of small SD is penalised more. This caps that factor, as it may just have other units.
_LARGEST_FACTOR = 4.0


class EnsembleModel(Model, kind="ensemble"):
    """A weighted mean of a sparse fit and a ridge fit."""

    precedence = 2
    lacks: ClassVar[dict[Offer, str]] = dict.fromkeys(
        [Offer.PENALTY, Offer.PATH, Offer.SELECTION],
        "an ensemble averages fits with different penalties. Its summary gives their weights; "
        "for one fit, leave penalty out.",
    )
    overview = ("confusion", "cv", "vertices", "coef")
    cv_axis = ("sparse_weight", "weight on the sparse fit")
    certificate_caveat = ", for the worse member"

    @classmethod
    def search(cls, setup: Setup, penalty: Any) -> Search | None:
        if not is_named(penalty, "ensemble"):
            return None
        given = {
            "n_terms": setup.panel,
            "kernel": setup.kernel,
            "max_terms": setup.max_terms,
            "delta=0": setup.solver == "mm",
        }
        refuse_beside("penalty='ensemble' averages a sparse and a dense linear fit", given)
        return EnsembleSearch(setup.plan)

    @property
    def is_whole(self) -> bool:
        return super().is_whole and {"sparse_weight", "sparse_terms"} <= set(
            self.candidates.details
        )

    def fit_facts(self) -> list[list[str]]:
        weight, terms = self.detail("sparse_weight"), int(self.detail("sparse_terms"))
        sparse = f"weight {weight:g} on a sparse fit of {counted(terms, 'term')}"
        return [["Ensemble", f"{sparse}, {1 - weight:g} on a dense ridge fit"]]

    @property
    def has_duality_gap(self) -> bool:
        return True


@dataclass(frozen=True)
class EnsembleSearch(Search):
    """A run for each weight. Unless the data is wide, its points shrink both members ever less."""

    plan: Plan
    sparse: Run | None = None
    dense: Run | None = None

    must_be_linear = True

    @property
    def n_points(self) -> int:
        return sum(len(run.lambdas) for run in (self.sparse, self.dense) if run)

    def planned(self, training: Fitter) -> "EnsembleSearch":
        ridge = 3 / training.problem.geometry.margin
        route = Route(PenaltyPath(0, 1, ridge, n=80, min_ratio=0.001), 0.1, terms_per_case=0.5)
        if self.plan.has_many_cases:
            route = Route(PenaltyPath(0, 1, ridge, n=14, min_ratio=0.003), 0.02)
        sparse, dense = _fitters(training, self.plan)
        (sparse_run,) = plan_runs(sparse, [route])
        (dense_run,) = plan_runs(dense, [_DENSE_ROUTE])
        return replace(self, sparse=sparse_run, dense=dense_run)

    def fit(self, training: Fitter, in_fold: bool) -> Candidates:
        assert self.sparse is not None and self.dense is not None
        sparse_fitter, dense_fitter = _fitters(training, self.plan)
        sparse = sparse_fitter.path(self.sparse.lambdas, self.sparse.ending)
        dense = dense_fitter.path(self.dense.lambdas)
        n_strengths = 1 if self.plan.is_wide else _STRENGTHS_UNLESS_WIDE
        behind = np.arange(n_strengths)[::-1]
        members = [
            (
                sparse.only(max(len(sparse) - 1 - back * (len(sparse) // _SPARSE_STRIDES), 0)),
                dense.only(len(dense) - 1 - back),
            )
            for back in behind
        ]
        mixtures = [_mixtures(training, *pair) for pair in members]
        points = [by_weight[w] for w in range(len(_SPARSE_WEIGHTS)) for by_weight in mixtures]
        run_of_point = np.repeat(np.arange(len(_SPARSE_WEIGHTS)), n_strengths)
        origin, terms = training.problem.grouping.origin, training.problem.term_of_column
        sizes = [len(np.unique(terms[origin[own.columns]])) for own, _ in members]
        details = {
            "sparse_weight": np.array(_SPARSE_WEIGHTS)[run_of_point],
            "sparse_terms": np.tile(np.array(sizes, float), len(_SPARSE_WEIGHTS)),
        }
        arrivals = [np.empty(0, np.int64)] * len(_SPARSE_WEIGHTS)
        path = training.with_parents(Path.join(points)).merged(origin)
        return Candidates("ensemble", path, training.scaling, run_of_point, arrivals, details)


def _fitters(training: Fitter, plan: Plan) -> tuple[Fitter, Fitter]:
    """The members' fitters. With more columns than rows, quiet columns are penalised more.

    Standardising blows up a column that is mostly measurement noise. Dividing by its SD plus the
    median SD would not, and a penalty factor does the same.
    """
    grouping, spread = training.problem.grouping, training.scaling.spread
    if not (training.problem.standardize and plan.is_wide and spread.any()):
        return training, training
    factors = np.minimum(
        1 + np.median(spread[spread > 0]) / np.maximum(spread, 1e-300), _LARGEST_FACTOR
    )
    by_group = grouping.means_of(factors / 2)
    return training.with_factors(by_group), training.with_factors(by_group**2)


def _mixtures(training: Fitter, sparse: Path, dense: Path) -> list[Path]:
    """A point for each weight. The members' fitted values are first brought to one spread."""
    members = [_coefficients(training, member) for member in (sparse, dense)]
    spreads = np.array([_spread(training, coef) for coef in members])
    objectives, gaps = np.r_[sparse.objective, dense.objective], np.r_[sparse.gap, dense.gap]
    points = []
    for sparse_weight in _SPARSE_WEIGHTS:
        weights = np.array([sparse_weight, 1 - sparse_weight])
        multipliers = weights * (weights @ spreads) / np.maximum(spreads, 1e-300)
        coef = np.tensordot(np.where(spreads > 0, multipliers, 0.0), members, axes=1)
        coef[-1] = weights @ np.vstack([sparse.intercepts, dense.intercepts])
        points.append(Path.single(np.zeros(3), coef, weights @ objectives, gaps.max()))
    return points


def _coefficients(training: Fitter, point: Path) -> Floats:
    """(p + 1, m), with 0 for the intercept."""
    return point.dense_slopes(training.matrix.p + 1)[0]


def _spread(training: Fitter, coef: Floats) -> float:
    return float(np.sqrt(training.weights @ (training.matrix.combine(coef) ** 2).sum(axis=0)))
