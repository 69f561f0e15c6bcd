"""Penalised paths and grids, the paper's own models and the default."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError, is_auto
from vdastat.model_selection.default_rule import (
    FOLD_TOL_MULTIPLE,
    is_smooth,
    paper_route,
    single_route,
)
from vdastat.model_selection.parallel import Runner
from vdastat.model_selection.selection_frequencies import Selector
from vdastat.model_selection.tuning import count_misses
from vdastat.models.candidates import Candidates, GroupUsage, Search, runs_of
from vdastat.models.model import Model, Rows
from vdastat.models.runs import JUST_ABOVE, Run, automatic_lambdas, expand_penalty, plan_runs
from vdastat.models.setup import Setup
from vdastat.models.training import refitted
from vdastat.penalty import (
    Penalty,
    PenaltyPath,
    Route,
    grid_runs,
    is_single,
    selecting_part,
    selects,
)
from vdastat.preprocessing.training_data import TrainingData
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import NEVER, Ending, Path

_LEAD_IN_STRIDE = 0.8  # This is the ratio of successive lambdas on the way down to a user's grid.
_BISECTIONS = 30  # Terms that this many halvings of a step do not part are taken to enter together.
_LONGEST_PANEL = 50  # No longer panel is advised, since a search far beyond the signal adds noise.
# Chance correlations are larger in half of the rows, so their paths start this much higher.
_HEADROOM = 1.5
_MOST_RIVALS = 5  # lines in the summary, beyond which paths of the same penalties share one


class PathModel(Model, kind="path"):
    """One point of a penalised path or grid. Any call that asks for no other kind gets this."""

    precedence = -2

    @classmethod
    def search(cls, setup: Setup, penalty: Any) -> "PathSearch":
        margin, named = setup.geometry.margin, len(setup.groups.names)
        if setup.solver == "mm" and is_auto(penalty):
            penalty = "ridge"
        routes = expand_penalty(penalty, margin)
        search = PathSearch(routes, setup.max_terms, setup.metric != "loss", named)
        if not is_auto(penalty):
            return search
        if setup.plan.needs_single_path:
            search = replace(search, routes=[single_route()], kind="coarse path")
        elif not is_smooth(setup.geometry):
            search = replace(search, routes=[paper_route(margin)])
        return replace(search, fold_slack=FOLD_TOL_MULTIPLE, is_costly=setup.plan.is_default_costly)

    def notes(self) -> list[list[str]]:
        run = np.flatnonzero(self.neighbours)
        if self.chosen_by in ("given", "last", "size") or not self.point == run[-1] > run[0]:
            return []
        return [["Note", "this is the end of its path, so a longer PenaltyPath might score better"]]

    def rivals(self) -> list[int]:
        """One for each path; if they are many, for each set of penalties, such as lasso + ridge."""
        lambdas, runs = self.candidates.path.lambdas, self.candidates.run_of_point
        if not self.tuned.cross_validated:
            return []
        labels = runs
        if runs[-1] >= _MOST_RIVALS:
            is_used = np.logical_or.reduceat(lambdas > 0, np.unique(runs, return_index=True)[1])
            labels = np.unique(is_used, axis=0, return_inverse=True)[1].ravel()[runs]
        return sorted(self.tuned.best_of(np.flatnonzero(labels == own)) for own in set(labels))

    def advice_on_rare(self) -> str:
        size = len(self.terms) if len(self.terms) <= _LONGEST_PANEL else "'auto'"
        return f"For a panel that is built to serve every class, fit with n_terms={size}."

    def at_size(self, n_terms: int, rows: Rows) -> Model:
        """Solves between two points, if the path skips that size."""
        same_run, sizes = np.diff(self.candidates.run_of_point) == 0, self.sizes
        skips = np.flatnonzero(same_run & (sizes[:-1] < n_terms) & (sizes[1:] > n_terms))
        if n_terms not in sizes and len(skips) and rows.are_held:
            skip, runner = self.tuned.best_of(skips), self.setup.runner()
            data = rows.training_rows(None, "at()")
            ends = self.candidates.path.lambdas[skip : skip + 2]
            found = runner.on_all_rows(data, partial(_between, ends=ends, n_terms=n_terms))
            if found is not None:
                exact = refitted(self.setup, data, Penalty(*found))
                if len(exact.terms) == n_terms:
                    return exact.moved(0, "size")
        return super().at_size(n_terms, rows)

    def selector(self, data: TrainingData, penalty: Any, q: int | None, is_own_q: bool) -> Selector:
        return path_selector(self, data, penalty, q)


class CoarsePathModel(PathModel, kind="coarse path"):
    """The default with many cases or classes: one path in place of three."""

    def notes(self) -> list[list[str]]:
        return [
            ["Search", "one path with fewer lambdas than usual, as the problem is large"],
            *super().notes(),
        ]


@dataclass(frozen=True)
class PathSearch(Search):
    """Every point of some paths and grids."""

    routes: Sequence[Route]
    max_terms: int | None = None
    # One faint term can decide a call. So a point that has no terms on all the rows is made to have
    # none in the folds either, or its held-out score would be that of another model.
    empty_in_folds: bool = True
    n_named: int = 0  # groups
    runs: Sequence[Run] = ()
    kind: str = "path"
    fold_slack: float = 1
    is_costly: bool = False

    @property
    def needs_folds(self) -> bool:
        return not is_single(self.routes)

    @property
    def n_points(self) -> int:
        return sum(len(run.lambdas) for run in self.runs)

    def planned(self, training: Fitter) -> "PathSearch":
        return replace(self, runs=plan_runs(training, self.routes, self.max_terms))

    def fit(self, training: Fitter, in_fold: bool) -> Candidates:
        if in_fold:
            paths, arrivals = [self._fit_in_fold(training, run) for run in self.runs], []
        else:
            fits = [_fit_with_arrivals(training, run) for run in self.runs]
            paths, arrivals = [path for path, _ in fits], [order for _, order in fits]
        path, grouping, scaling = Path.join(paths), training.problem.grouping, training.scaling
        groups = GroupUsage.of(path, grouping, scaling, self.n_named) if self.n_named else None
        merged = path.merged(grouping.origin)
        return Candidates(self.kind, merged, scaling, runs_of(paths), arrivals, groups=groups)

    def _fit_in_fold(self, training: Fitter, run: Run) -> Path:
        lambdas = run.lambdas
        if run.starts_empty and self.empty_in_folds:
            lambdas = lambdas.copy()
            lambdas[0] *= max(training.largest(lambdas[0]) * JUST_ABOVE, 1.0)
        return training.path(lambdas, run.ending)


def _fit_with_arrivals(training: Fitter, run: Run) -> tuple[Path, Ints]:
    lead_in = _lead_in(training, run)
    path = training.path(np.vstack([lead_in, run.lambdas]), run.ending)
    problem = training.problem
    arrivals = path.arrivals(problem.term_of_column[problem.grouping.origin])
    if problem.hierarchy:
        order = problem.hierarchy.with_parents(arrivals.tolist())
        arrivals = order[np.isin(order, arrivals)]  # A parent that is constant never enters.
    return path.keep(np.arange(len(path)) >= len(lead_in)), arrivals


def _lead_in(training: Fitter, run: Run) -> Floats:
    """Lambdas down to a grid's first, which show the order in which its terms enter."""
    first = run.lambdas[0]
    if run.starts_empty or run.ending != NEVER or not selects(first):
        return run.lambdas[:0]
    steps = np.log(max(training.largest(first), 1.0)) / -np.log(_LEAD_IN_STRIDE)
    return np.outer(_LEAD_IN_STRIDE ** -np.arange(min(int(steps), 100), 0, -1.0), first)


def _between(fitter: Fitter, ends: Floats, n_terms: int) -> Floats | None:
    """Lambdas between `ends` that select `n_terms` terms."""
    problem, (fewer, more) = fitter.problem, ends
    for _ in range(_BISECTIONS):
        middle = (fewer + more) / 2
        columns = problem.grouping.origin[fitter.path(middle[None]).columns]
        count = len(np.unique(problem.term_of_column[columns]))
        if count == n_terms:
            return np.asarray(middle)
        fewer, more = (middle, more) if count < n_terms else (fewer, middle)
    return None


def path_selector(model: Model, data: TrainingData, penalty: Any, q: int | None) -> Selector:
    return PathSelector(_stability_grid(data, penalty, model.lambdas, model.setup.runner()), q)


def _stability_grid(
    data: TrainingData, penalty: Any, fitted_at: Floats, runner: Runner
) -> list[Floats]:
    """The runs of lambdas that every half follows; by default along the fit's own mix."""
    if data.solver == "mm":
        raise VDAError("Stability selection needs the smoothed loss. Fit with the default delta.")
    if penalty is None:
        mix = fitted_at if selects(fitted_at) else np.array([0.0, 1.0, 0.0])
        lasso, euclidean, ridge = mix / selecting_part(mix)
        penalty = PenaltyPath(lasso, euclidean, ridge)
    runs = []
    for route in expand_penalty(penalty, data.geometry.margin):
        if isinstance(route.penalty, Penalty):
            runs += grid_runs(route.penalty)
        else:
            lambdas = partial(automatic_lambdas, path=route.penalty, headroom=_HEADROOM)
            runs.append(runner.on_all_rows(data, lambdas))
    if not all(selecting_part(run).all() for run in runs):
        raise VDAError(
            "Without a lasso or Euclidean lambda every term is selected. "
            "Give stability() a penalty with one of them at every point."
        )
    return runs


@dataclass(frozen=True)
class PathSelector:
    """Follows `runs` until the q-th group enters."""

    runs: list[Floats]
    q: int | None

    def __post_init__(self) -> None:
        if self.q is not None and len(self.runs) > 1:
            raise VDAError(
                f"penalty stands for {len(self.runs)} paths, but stopping at q terms needs one. "
                "Pass a PenaltyPath, or a Penalty in which one lambda varies."
            )

    @property
    def lambdas(self) -> Floats:
        return np.vstack(self.runs)

    def select(self, training: Fitter) -> tuple[Ints, Bools, int]:
        problem, ending = training.problem, NEVER if self.q is None else Ending(self.q)
        path = Path.join([training.path(lambdas, ending) for lambdas in self.runs])
        group_of_column = problem.grouping.group_of_column
        groups = path.arrivals(group_of_column)
        if problem.hierarchy:
            first_columns = np.unique(problem.term_of_column, return_index=True)[1]
            by_group = problem.hierarchy.by_group(group_of_column[first_columns])
            groups = by_group.with_parents(groups.tolist())
        groups = groups[problem.grouping.factor[groups] > 0][: self.q]
        # One spare row takes the groups that are not counted.
        row_of_group = np.full(len(problem.grouping.factor), len(groups))
        row_of_group[groups] = np.arange(len(groups))
        selected = np.zeros((len(groups) + 1, len(path)), bool)
        selected[row_of_group[group_of_column[path.columns]], path.point_of_entry] = True
        selected = selected[: len(groups)]
        last = selected[-1].argmax() if len(groups) == self.q else len(path)
        return groups, selected[:, : last + 1], count_misses(path, problem.tol)
