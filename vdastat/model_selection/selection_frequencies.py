"""Stability selection: how often each group of terms is selected on half of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError, check_count, check_number
from vdastat.model_selection.parallel import Runner
from vdastat.model_selection.stability_bounds import Bound
from vdastat.model_selection.tuning import warn_of_misses
from vdastat.preprocessing.training_data import PreparedFitter, TrainingData
from vdastat.solver.fitter import Fitter

DEFAULT_CUTOFF, _DEFAULT_PFER = 0.75, 1.0


@dataclass(frozen=True)
class Frequencies:
    """Selection frequencies of the penalised groups that were ever selected."""

    lambdas: Floats  # (points, 3)
    groups: Ints  # ascending
    probabilities: Floats  # (len(groups), points)
    mean_selected: Floats  # (points,) at each point
    mean_entered: Floats  # (points,) at or before each point; the last is the realised q


def check_cutoff(cutoff: object) -> float:
    if not 0.5 < (value := check_number("cutoff", cutoff)) <= 1:
        raise VDAError(f"cutoff must be above 0.5 and at most 1, not {cutoff!r}.")
    return value


def settle(
    bound: Bound, cutoff: Any, q: Any, pfer: Any, whole_grid: bool
) -> tuple[float, int | None]:
    """The cutoff, and the terms to let in (None for no limit), from what was given."""
    if cutoff is not None and q is not None and pfer is not None:
        raise VDAError("Any two of cutoff, q and pfer fix the third. Leave one out.")
    target = _DEFAULT_PFER if pfer is None else check_number("pfer", pfer, positive=True)
    if q is not None and (q := check_count("q", q)) > bound.p:
        raise VDAError(
            f"q={q} is more than the {bound.p} penalised terms that can enter. Lower it."
        )
    if cutoff is None and q is not None:
        return bound.smallest_cutoff(q, target), q
    cutoff = DEFAULT_CUTOFF if cutoff is None else check_cutoff(cutoff)
    if q is not None:
        bound.checked_pfer(q, cutoff)
        return cutoff, q
    return cutoff, None if whole_grid and pfer is None else bound.largest_q(cutoff, target)


class Selector(Protocol):
    """Selects groups along a sequence of points, on one half of the rows."""

    @property
    def lambdas(self) -> Floats:
        """(points, 3); all 0 for a panel, whose points are its sizes."""

    def select(self, training: Fitter) -> tuple[Ints, Bools, int]:
        """The groups that entered, whether each is in at each point, and the unconverged points."""


def count_selections(
    data: TrainingData, selector: Selector, halves: Sequence[Ints], runner: Runner
) -> Frequencies:
    data = data.shared()
    tasks = [(_select, data, selector, half, runner.signals) for half in halves]
    outcomes = runner.map("Half-samples", tasks)
    warn_of_misses(sum(misses for _, _, misses in outcomes), "of the half-samples", data.tol)
    n_points = max(selected.shape[1] for _, selected, _ in outcomes)
    groups = np.unique(np.concatenate([own for own, _, _ in outcomes]))
    counts, entered = np.zeros((len(groups), n_points)), np.zeros(n_points)
    for own, selected, _ in outcomes:
        held = selected[:, np.minimum(np.arange(n_points), selected.shape[1] - 1)]
        counts[np.searchsorted(groups, own)] += held
        entered += np.logical_or.accumulate(held, axis=1).sum(axis=0)
    shares = counts / len(halves)
    lambdas = selector.lambdas[:n_points]
    return Frequencies(lambdas, groups, shares, shares.sum(axis=0), entered / len(halves))


def _select(
    data: TrainingData, selector: Selector, rows: Ints, signals: Ints
) -> tuple[Ints, Bools, int]:
    return selector.select(PreparedFitter(data, rows, signals))
