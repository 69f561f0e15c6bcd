"""Stability selection for a fitted model, and its outcome as plain data."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError, check_choice, check_count
from vdastat.model_selection.folds import half_samples, seed_from
from vdastat.model_selection.parallel import Runner
from vdastat.model_selection.selection_frequencies import Frequencies, count_selections, settle
from vdastat.model_selection.stability_bounds import (
    ASSUMPTIONS,
    Bound,
    select_on_shuffles,
    squared_covariances,
)
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model
from vdastat.models.refitting import on_terms
from vdastat.models.setup import REFITTED, Setup
from vdastat.penalty import Penalty, PenaltyLike
from vdastat.solver.fitter import Fitter

_SAMPLINGS = ("pairs", "independent")
_SHUFFLED_HALVES = 8  # enough to count the groups that compete


@dataclass(frozen=True)
class Request:
    """The arguments of `VDAResults.stability`, unchecked."""

    cutoff: Any
    q: Any
    pfer: Any
    penalty: PenaltyLike
    sampling: str
    assumption: str | None
    n_subsamples: int


@dataclass(frozen=True)
class Stability:
    """Selection frequencies, read at one cutoff."""

    setup: Setup
    kept: Ints  # a panel's terms, each of which is a group
    request: Request
    frequencies: Frequencies
    asked_bound: Bound
    cutoff: float
    strength: Floats | None  # with named groups: how much each term alone says about the class

    @property
    def q(self) -> float:
        return float(self.frequencies.mean_entered[-1])

    @cached_property
    def bound(self) -> Bound:
        """The bound asked for; if none was named, one that holds at this `q` and cutoff."""
        is_named = self.request.assumption is not None
        if is_named or math.isfinite(self.asked_bound.pfer(self.q, self.cutoff)):
            return self.asked_bound
        return replace(self.asked_bound, assumption="none")

    @cached_property
    def pfer(self) -> float:
        return self.bound.checked_pfer(self.q, self.cutoff)

    @cached_property
    def _by_group(self) -> tuple[Floats, Ints]:
        """Probabilities with a row for never and one for always added, and each group's row."""
        found = self.frequencies
        never, always = len(found.groups), len(found.groups) + 1
        row = np.where(_is_forced(self.setup, self.kept), always, never)
        row[found.groups] = np.arange(len(found.groups))
        extremes = np.outer([0.0, 1.0], np.ones(len(found.lambdas)))
        return np.vstack([found.probabilities, extremes]), row

    @cached_property
    def highest(self) -> Floats:
        """Each group's highest probability."""
        values, rows = self._by_group
        return values.max(axis=1)[rows]

    @cached_property
    def ranking(self) -> Ints:
        """Groups by their highest probability, and then by how soon they rise."""
        values, rows = self._by_group
        return np.lexsort((-values.sum(axis=1)[rows], -self.highest))

    @property
    def stable_groups(self) -> Ints:
        return self.ranking[: np.count_nonzero(self.highest >= self.cutoff - 1e-12)]

    @cached_property
    def _rank_of_term(self) -> Ints:
        """The place in `ranking` of each term's most probable group, which speaks for it."""
        (groups, terms), n_groups = self.setup.groups.memberships, len(self.ranking)
        ranks = np.full(len(self.setup.design.terms), n_groups)
        np.minimum.at(ranks, terms, np.argsort(self.ranking)[groups])
        return ranks

    @property
    def term_probabilities(self) -> Floats:
        values, rows = self._by_group
        return values[rows[self.ranking[self._rank_of_term]]]

    @property
    def term_highest(self) -> Floats:
        return self.highest[self.ranking[self._rank_of_term]]

    @property
    def stable_terms(self) -> Ints:
        order = np.argsort(self._rank_of_term, kind="stable")
        return order[self._rank_of_term[order] < len(self.stable_groups)]

    def group_name(self, group: int) -> str:
        """A named group's own, or that of its one term."""
        groups = self.setup.groups
        if group < len(groups.names):
            return groups.names[group]
        return self.setup.design.term_names[self._lone_terms[group - len(groups.names)]]

    @cached_property
    def _lone_terms(self) -> Ints:
        groups = self.setup.groups
        return np.flatnonzero(groups.group_of_term >= len(groups.names))


def _is_forced(setup: Setup, kept: Ints) -> Bools:
    """Which groups every half holds: the unpenalised ones, and a panel's kept terms."""
    is_forced = setup.groups.factor == 0
    is_forced[kept] = True
    return is_forced


def _bound(model: Model, request: Request) -> Bound:
    check_choice("sampling", request.sampling, _SAMPLINGS)
    paired, count = (
        request.sampling == "pairs",
        check_count("n_subsamples", request.n_subsamples, 2),
    )
    assumption = request.assumption or ("unimodal" if paired else "none")
    check_choice("assumption", assumption, ASSUMPTIONS)
    if paired and count % 2:
        raise VDAError(f"n_subsamples={count} cannot be split into pairs. Give an even number.")
    if not paired and assumption != "none":
        raise VDAError(f"The {assumption} bound holds only with sampling='pairs'.")
    if not (p := int(_can_enter(model).sum())):
        raise VDAError(
            "There is nothing to select: each term is constant, unpenalised, kept or excluded."
        )
    return Bound(assumption, p, count // 2)


def _can_enter(model: Model) -> Bools:
    setup = model.setup
    varies = np.bincount(setup.design.term_of_column, model.candidates.scaling.gain > 0) > 0
    can_enter = setup.groups.holding(varies) & ~_is_forced(setup, model.kept_terms)
    can_enter[model.excluded_terms] = False
    return can_enter


def _settled(
    fitted: Fitted, request: Request, bound: Bound, halves: list[Ints], runner: Runner
) -> tuple[Bound, float, int | None]:
    """The bound with the number of groups that really compete, its cutoff, and its q."""
    assert fitted.held is not None
    asked = request.cutoff, request.q, request.pfer, isinstance(request.penalty, Penalty)
    cutoff, q = settle(bound, *asked)
    most = q or math.isqrt(bound.p)
    can_enter = _can_enter(fitted.model)
    shuffled = select_on_shuffles(fitted.held, halves[:_SHUFFLED_HALVES], can_enter, most, runner)
    # A smaller effective p allows a smaller q, at which p may be smaller still.
    while (p := shuffled.effective(q or most)) < bound.p:
        bound = replace(bound, p=p)
        cutoff, q = settle(bound, *asked)
    return bound, cutoff, q


def run_stability(
    fitted: Fitted, request: Request, seed: Any, n_jobs: Any, progress: Any
) -> Stability:
    model, data = fitted.model, fitted.held
    assert data is not None
    setup, sample, bound = model.setup, model.setup.sample, _bound(model, request)
    runner = Runner(
        setup.n_jobs if n_jobs is None else n_jobs, setup.progress if progress is None else progress
    )
    halves = half_samples(
        sample.used,
        data.codes,
        sample.cv_groups,
        request.n_subsamples,
        request.sampling == "pairs",
        setup.seed if seed is None else seed_from(seed),
    )
    bound, cutoff, q = _settled(fitted, request, bound, halves, runner)
    is_own_q = request.q is not None or request.pfer is not None
    selector = model.selector(data, request.penalty, q, is_own_q)
    frequencies = count_selections(data, selector, halves, runner)
    strength = runner.on_all_rows(data, _strength) if setup.groups.names else None
    return Stability(
        setup.without_context(), model.kept_terms, request, frequencies, bound, cutoff, strength
    )


def _strength(training: Fitter) -> Floats:
    term_of_column = training.problem.term_of_column
    squares = squared_covariances(training, training.codes)[: len(term_of_column)]
    return np.bincount(term_of_column, squares).astype(float)


def refit_stable(fitted: Fitted, outcome: Stability, penalty: PenaltyLike, data: Any) -> Fitted:
    if not len(outcome.stable_terms):
        highest = outcome.highest.max()
        remedy = (
            f"Try .at({highest:.12g}).refit()." if highest > 0.5 else "No cutoff would give one."
        )
        raise VDAError(f"No term is stable at cutoff {outcome.cutoff:g}. {remedy}")
    wanted = np.isin(np.arange(len(outcome.setup.design.terms)), outcome.stable_terms)
    if not outcome.setup.groups.is_penalised[wanted].any():
        penalty = Penalty()
    return on_terms(fitted, fitted.training_rows(data, "refit()"), wanted, penalty, REFITTED)
