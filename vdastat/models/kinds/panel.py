"""Panels: a forward search chooses the terms, and ridge VDA is fitted on each size of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError, is_auto
from vdastat.model_selection.selection_frequencies import Selector
from vdastat.models.candidates import Candidates, Search, runs_of
from vdastat.models.model import Model, Rows
from vdastat.models.panel_search.arguments import sized
from vdastat.models.panel_search.request import PanelRequest, panel_columns
from vdastat.models.runs import plan_runs, ridge_lambdas, ridge_routes
from vdastat.models.setup import Setup
from vdastat.models.training import refitted
from vdastat.penalty import RIDGE, Penalty, Route
from vdastat.preprocessing.training_data import TrainingData
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Path
from vdastat.wording import counted, shown

# The ridge lambdas to choose among are these over the number of cases and the margin. A wider
# choice would mostly follow noise.
_RIDGES = (60.0, 20.0, 6.0)
_RIDGES_FOR_MANY_CASES = (20.0,)  # the choice then makes no difference


class PanelModel(Model, kind="panel"):
    """Ridge VDA on a few terms that a forward search chose, as `n_terms=` asks."""

    overview = ("heatmap", "size", "vertices", "coef")
    figures = ("heatmap", "vertices", "coef", "size")
    usual_top = 20
    certificate_caveat = ", given the terms"

    @classmethod
    def search(cls, setup: Setup, penalty: Any) -> Search | None:
        if setup.panel is None:
            return None
        if is_auto(penalty):
            ridges = _RIDGES_FOR_MANY_CASES if setup.plan.has_many_cases else _RIDGES
            return PanelSearch(setup.panel, ridges)
        return PanelSearch(
            setup.panel, routes=ridge_routes(penalty, setup.geometry.margin, "n_terms")
        )

    @property
    def is_whole(self) -> bool:
        return super().is_whole and self.setup.panel is not None

    @property
    def request(self) -> PanelRequest:
        assert self.setup.panel is not None
        return self.setup.panel

    @property
    def kept_terms(self) -> Ints:
        return self.request.keep

    @property
    def excluded_terms(self) -> Ints:
        return self.request.exclude

    def rivals_of(self, term: int) -> Bools:
        is_rival, block = super().rivals_of(term), self.request.block_of_term
        return is_rival if block is None else is_rival & (block == block[term])

    def method(self) -> str:
        names, kept, excluded = self.setup.design.term_names, self.kept_terms, self.excluded_terms
        terms = counted(int(self.sizes[self.point]) - len(kept), "term")
        forced = ", ".join(shown(names[term]) for term in kept)
        sentences = [f"The panel had to include {forced}."] if len(kept) else []
        if len(excluded):
            sentences.append(f"The search was barred from {counted(len(excluded), 'term')}.")
        if (quotas := self.request.quotas) is not None:
            pairs = zip(self.setup.blocks, quotas, strict=True)
            listed = ", ".join(f"{count} from {shown(block.name)}" for block, count in pairs)
            sentences.append(f"The blocks were searched together, for {listed}.")
        aim = "each to separate the classes that still overlapped most"
        return " ".join([*sentences, f"A forward search chose {terms}, {aim}."])

    def run_name(self, point: int) -> str:
        return counted(int(self.sizes[point]), "term")

    def advice_on_rare(self) -> str:
        return "Ask for more terms, or pass class_weight='balanced'."

    def reasons(self) -> dict[int, str]:
        candidates, labels = self.candidates, self.setup.classes.labels
        assert candidates.separates is not None
        terms = candidates.arrivals[candidates.run_of_point[self.point]].tolist()
        pairs = [f"{shown(labels[a])} from {shown(labels[b])}" for a, b in candidates.separates]
        return dict(zip(terms, pairs, strict=False))

    @property
    def has_entry_order(self) -> bool:
        return True

    @property
    def sizes(self) -> Ints:
        """Of penalised terms."""
        candidates = self.candidates
        return np.array([len(terms) for terms in candidates.arrivals])[candidates.run_of_point]

    @property
    def neighbours(self) -> Bools:
        return np.ones(len(self.candidates), bool)

    @property
    def runs_by_size(self) -> Ints:
        """A run is one size, so no point of it is simpler than another."""
        return np.arange(len(self.candidates))

    def at_size(self, n_terms: int, rows: Rows) -> Model:
        """One of the sizes that were fitted, or else a new one, on the same folds and ridges."""
        if n_terms in self.sizes:
            return super().at_size(n_terms, rows)
        if self.request.quotas is not None:
            raise VDAError(
                "This panel's size was given by block, so one number does not say which to change. "
                "Use update(n_terms={...})."
            )
        data = rows.training_rows(None, f"at(n_terms={n_terms}), a size that was not fitted,")
        request = sized(self.setup, data, n_terms, self.request.keep, self.request.exclude)
        ridges = Penalty(ridge=np.unique(self.candidates.path.lambdas[:, RIDGE]).tolist())
        model = refitted(replace(self.setup, panel=request), data, ridges)
        return model.moved(model.point_by("min"), "size")

    def setup_of_point(self) -> Setup:
        return replace(self.setup, panel=replace(self.request, sizes=self.sizes[[self.point]]))

    def selector(self, data: TrainingData, penalty: Any, q: int | None, is_own_q: bool) -> Selector:
        if penalty is not None:
            raise VDAError(
                "A panel's terms come from its search, not from a penalty. Leave penalty out."
            )
        assert q is not None
        found_by_search = max(int(self.sizes[self.point]) - len(self.request.keep), 1)
        return PanelSelector(self.request, q if is_own_q else min(q, found_by_search))


@dataclass(frozen=True)
class PanelSearch(Search):
    """A run of ridge lambdas for each size. Its decision rule always gains from folds."""

    request: PanelRequest
    ridges: Sequence[float] = ()  # times the cases and the margin
    routes: Sequence[Route] = ()  # or the user's own
    lambdas: Floats | None = None

    is_short = True

    @property
    def n_points(self) -> int:
        return len(self.request.sizes) * (1 if self.lambdas is None else len(self.lambdas))

    def planned(self, training: Fitter) -> "PanelSearch":
        if self.routes:
            runs = plan_runs(training, self.routes)
            ridges = np.concatenate([run.lambdas[:, RIDGE] for run in runs])
        else:
            variance = training.matrix.variance[:-1]
            unit = np.median(variance[variance > 0]) / training.problem.geometry.margin
            # Noise in the columns, such as a new study adds, acts on a fit as a ridge does.
            ridges = unit * (np.array(self.ridges) / training.n_cases + np.median(training.noise))
        return replace(self, lambdas=ridge_lambdas(ridges))

    def fit(self, training: Fitter, in_fold: bool) -> Candidates:
        ranking, sizes = self.request.ranking(training), self.request.sizes
        paths = [self._fit(training, panel_columns(training, ranking, size)) for size in sizes]
        arrivals = [ranking.terms[:size] for size in sizes]
        return Candidates(
            "panel",
            Path.join(paths),
            training.scaling,
            runs_of(paths),
            arrivals,
            separates=ranking.separates,
        )

    def _fit(self, training: Fitter, columns: Ints) -> Path:
        """Ridge fits on `columns` alone. Every point holds them all, even at a slope of 0."""
        assert self.lambdas is not None
        if training.problem.is_ratio[columns].any():
            return _fit_ratios(training, columns, self.lambdas)
        if not len(columns):
            return training.without(training.is_usable).path(self.lambdas)
        path = training.on_columns(columns).path(self.lambdas)
        return path.with_slopes(columns, path.dense_slopes(len(columns)))


def _fit_ratios(training: Fitter, columns: Ints, lambdas: Floats) -> Path:
    """A fit on each measurement less the panel's mean, so that the slopes sum to zero."""
    problem, scaling = training.problem, training.scaling
    is_ratio, spread = problem.is_ratio[columns], scaling.spread[columns]
    centring = np.eye(len(columns)) - np.outer(is_ratio, is_ratio) / is_ratio.sum()
    # Ratios share one scale, the typical column's, on which the ridge lambdas were set.
    gain = scaling.gain[columns]
    common = np.where(is_ratio, (gain * spread)[is_ratio].mean() / spread[is_ratio].mean(), gain)
    to_features = centring * common / gain[:, None]
    features = training.matrix.block(columns).T @ to_features
    factors = training.term_factors[problem.term_of_column[columns]]
    path = training.on_features(features, factors).path(lambdas)
    return path.with_slopes(columns, to_features @ path.dense_slopes(len(columns)))


@dataclass(frozen=True)
class PanelSelector:
    """Runs a panel's forward search for q terms beyond the kept ones. Each term is a group."""

    request: PanelRequest
    q: int

    @property
    def lambdas(self) -> Floats:
        return np.zeros((self.q, 3))

    def select(self, training: Fitter) -> tuple[Ints, Bools, int]:
        n_kept = len(self.request.keep)
        terms = self.request.search(training, n_kept + self.q).terms[n_kept:]
        return terms, np.triu(np.ones((len(terms), self.q), bool)), 0
