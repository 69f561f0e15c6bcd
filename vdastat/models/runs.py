"""From penalties as users name them to runs of lambdas."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vdastat.array_types import Floats
from vdastat.errors import VDAError, suggestion
from vdastat.model_selection.default_rule import default_routes
from vdastat.penalty import NAMES, RIDGE, Penalty, PenaltyPath, Route, grid_runs, mix_of, selects
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import NEVER, Ending

# Ridge shares are per unit of the sparse lambdas, for a margin of 1 (see Geometry.margin).
_RIDGE_SHARES = (0.3, 3.0, 10.0)
_LASSO_SHARES = (0.25, 0.5, 0.75)
_FEWEST_TERMS = 5  # before a path may end of itself, however few the cases
JUST_ABOVE = 1 + 1e-9  # times the lambda at which a term enters, so that rounding lets none in


@dataclass(frozen=True)
class Run:
    """Rows of (lasso, euclidean, ridge), solved in order, each from the last."""

    lambdas: Floats
    ending: Ending = NEVER
    starts_empty: bool = False  # at the very lambdas where the first term enters


def expand_penalty(penalty: Any, margin: float) -> list[Route]:
    """What a `penalty=` argument stands for."""
    if penalty is None:
        return [Route(Penalty())]
    if isinstance(penalty, Penalty | PenaltyPath):
        return [Route(penalty)]
    if isinstance(penalty, str):
        return _named(penalty, margin)
    if isinstance(penalty, list | tuple) and penalty:
        return [each for item in penalty for each in expand_penalty(item, margin)]
    raise VDAError(
        f"penalty must be a name such as 'lasso+euclidean', a Penalty, a PenaltyPath, or a list "
        f"of these, not {penalty!r}. For one lambda, write Penalty(euclidean=0.1)."
    )


def _named(name: str, margin: float) -> list[Route]:
    parts = {part.strip().lower() for part in name.split("+")}
    if parts == {"none"}:
        return [Route(Penalty())]
    if parts == {"auto"}:
        return default_routes()
    if parts == {"ensemble"}:
        raise VDAError(
            "penalty='ensemble' is a model of its own. Pass it to vda, and not in a list."
        )
    if unknown := parts.difference(NAMES):
        raise VDAError(
            f"penalty={name!r} is unknown. Use 'auto', 'ensemble', 'none', or 'lasso', "
            "'euclidean' and 'ridge' joined by +."
            + suggestion(unknown.pop(), [*NAMES, "auto", "ensemble"])
        )
    if parts == {"ridge"}:
        return [Route(PenaltyPath(ridge=1, n=50, min_ratio=1e-4))]
    lassos = _LASSO_SHARES if {"lasso", "euclidean"} <= parts else (float("lasso" in parts),)
    ridges = _RIDGE_SHARES if "ridge" in parts else (0.0,)
    n = {1: 100, 3: 50, 9: 30}[len(lassos) * len(ridges)]
    mixes = itertools.product(lassos, ridges)
    return [Route(PenaltyPath(share, 1 - share, ridge / margin, n)) for share, ridge in mixes]


def plan_runs(fitter: Fitter, routes: Sequence[Route], max_terms: int | None = None) -> list[Run]:
    runs = []
    for route in routes:
        ending = _ending(route, fitter.n_cases, max_terms)
        if isinstance(route.penalty, Penalty):
            runs += [Run(lambdas, ending) for lambdas in grid_runs(route.penalty)]
        else:
            lambdas = _divided(fitter, automatic_lambdas(fitter, route.penalty), route.first_steps)
            runs.append(Run(lambdas, ending, starts_empty=selects(lambdas)))
    if fitter.problem.solver == "mm" and any(selects(run.lambdas) for run in runs):
        raise VDAError(
            "delta=0 and solver='mm' fit the ridge penalty alone. Pass penalty='ridge', or "
            "leave delta and solver at their defaults to select variables."
        )
    return runs


def automatic_lambdas(fitter: Fitter, path: PenaltyPath, headroom: float = 1.0) -> Floats:
    """The path's lambdas, from `headroom` times the largest useful ones down."""
    mix = mix_of(path)
    largest = fitter.largest(mix)
    if fitter.is_already_perfect or not largest > 0:
        if fitter.problem.is_barred is not None:  # One block may well have nothing to select.
            return mix[None]
        raise VDAError(
            "No penalised term can improve the fit, so there is no path to follow: every "
            "predictor is constant or unpenalised, or the unpenalised terms already leave no "
            "loss. Check the predictors and penalty_factor, or pass penalty=Penalty()."
        )
    top = largest * headroom * JUST_ABOVE
    return np.outer(np.geomspace(top, largest * path.min_ratio, path.n), mix)


def _divided(fitter: Fitter, lambdas: Floats, parts: Sequence[int]) -> Floats:
    """A geometric path with its first steps each divided into so many `parts`.

    This is for finding short lists, so it stops where more terms are drawn than there are cases.
    """
    if not parts or len(lambdas) == 1:
        return lambdas
    rows, ratio = [], lambdas[1].sum() / lambdas[0].sum()
    for start, count in zip(lambdas, parts, strict=False):
        within = np.outer(ratio ** (np.arange(1, count) / count), start)
        rows += [start, *(row for row in within if fitter.n_drawn(row) <= fitter.n_cases)]
    return np.vstack([*rows, lambdas[len(parts) :]])


def _ending(route: Route, n: int, max_terms: int | None) -> Ending:
    own = NEVER
    if route.loss_share is not None:
        own = Ending(max(math.ceil(route.terms_per_case * n), _FEWEST_TERMS), route.loss_share)
    if max_terms is None or (own.groups < max_terms and own.loss_share == np.inf):
        return own
    return Ending(max_terms)


def ridge_routes(penalty: Any, margin: float, reason: str) -> list[Route]:
    """What `penalty` stands for in a model whose terms are chosen some other way."""
    routes = expand_penalty(penalty, margin)
    if any(np.any(route.penalty.lasso) or np.any(route.penalty.euclidean) for route in routes):
        raise VDAError(
            f"With {reason}, the penalty does not choose the terms, so penalty={penalty!r} does "
            "not apply. Leave penalty out, or pass Penalty(ridge=...)."
        )
    return routes


def ridge_lambdas(ridges: Any) -> Floats:
    """Rows of lambdas for ridge alone, from the largest down."""
    return np.outer(np.unique(ridges)[::-1], np.arange(3) == RIDGE)
