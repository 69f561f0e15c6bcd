"""Penalties, whose strengths are called lambdas: single values, grids, and automatic paths."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from vdastat.array_types import Floats
from vdastat.errors import VDAError, check_count, check_number

# A row of `lambdas` holds the strengths of these three penalties, in this order. The Euclidean
# penalty is the group lasso.
NAMES = ("lasso", "euclidean", "ridge")
LASSO, EUCLIDEAN, RIDGE = range(3)


@dataclass(frozen=True)
class Penalty:
    """Exact lambdas, the strengths of the three penalties.

    Sequences make a grid of every combination. The Euclidean penalty is the group lasso.
    `Penalty()` is no penalty at all. A grid is fitted from its largest lambdas down.

    Args:
        lasso: Multiplies the sum of the absolute coefficients.
        euclidean: Multiplies the sum of the terms' Euclidean norms.
        ridge: Multiplies the sum of the squared coefficients.

    Example:
        >>> from vdastat import Penalty, datasets, vda
        >>> vda("cultivar ~ .", datasets.load("wine"), Penalty(euclidean=0.3))
        <VDAResults: 178 cases, 3 classes, 6 of 13 terms selected>
    """

    lasso: float | Sequence[float] = 0.0
    euclidean: float | Sequence[float] = 0.0
    ridge: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        for name in NAMES:
            given, argument = getattr(self, name), f"Penalty's {name}"
            if isinstance(given, str) or not np.iterable(given):
                object.__setattr__(self, name, check_number(argument, given))
            elif values := tuple(check_number(argument, value) for value in given):
                object.__setattr__(self, name, values)
            else:
                raise VDAError(f"{argument} is empty. Give at least one lambda.")


@dataclass(frozen=True, init=False)
class PenaltyPath:
    """A log-spaced path along one mix of penalties, from the largest useful lambda down.

    The path starts exactly where the first term enters. Shares left out are 0; with none
    given, the mix is `lasso=0.25, euclidean=0.75`.

    Args:
        lasso: The lasso's share of the mix.
        euclidean: The Euclidean penalty's share.
        ridge: The ridge's share.
        n: Points on the path.
        min_ratio: The last point's lambdas as a fraction of the first's.

    Example:
        >>> from vdastat import PenaltyPath, datasets, vda
        >>> path = PenaltyPath(euclidean=1, n=20)
        >>> len(vda("cultivar ~ .", datasets.load("wine"), path).path)
        20
    """

    lasso: float
    euclidean: float
    ridge: float
    n: int
    min_ratio: float

    def __init__(
        self,
        lasso: float | None = None,
        euclidean: float | None = None,
        ridge: float | None = None,
        n: int = 100,
        min_ratio: float = 0.01,
    ) -> None:
        if lasso is None and euclidean is None and ridge is None:
            lasso, euclidean = 0.25, 0.75
        for name, share in zip(NAMES, (lasso, euclidean, ridge), strict=True):
            share = check_number(f"PenaltyPath's {name}", 0.0 if share is None else share)
            object.__setattr__(self, name, share)
        if self.lasso + self.euclidean + self.ridge == 0:
            raise VDAError("PenaltyPath needs a positive share. For no penalty, use Penalty().")
        ratio = check_number("PenaltyPath's min_ratio", min_ratio, positive=True, below=1)
        object.__setattr__(self, "n", check_count("PenaltyPath's n", n))
        object.__setattr__(self, "min_ratio", ratio)


PenaltyLike: TypeAlias = str | Penalty | PenaltyPath | Sequence[str | Penalty | PenaltyPath] | None


def selecting_part(lambdas: Floats) -> Floats:
    """Lasso plus Euclidean, the two lambdas that set terms to zero, for each row."""
    return lambdas[..., LASSO] + lambdas[..., EUCLIDEAN]


def selects(lambdas: Floats) -> bool:
    """Whether any of these lambdas can set a term to zero."""
    return bool(selecting_part(lambdas).any())


def mix_of(path: PenaltyPath) -> Floats:
    return np.array([path.lasso, path.euclidean, path.ridge])


def grid_runs(grid: Penalty) -> list[Floats]:
    """The grid as runs of (lasso, euclidean, ridge) rows, each falling along its longest axis."""
    axes = [np.unique(getattr(grid, name))[::-1] for name in NAMES]
    along = int(np.argmax([len(axis) for axis in axes]))
    runs = []
    for fixed in itertools.product(*(axis for i, axis in enumerate(axes) if i != along)):
        runs.append(np.insert(np.tile(fixed, (len(axes[along]), 1)), along, axes[along], axis=1))
    return runs


@dataclass(frozen=True)
class Route:
    """A grid or path, and where it may end early.

    It ends once its training loss is down to `loss_share` of the empty model's, if it also has
    `terms_per_case` terms for each case.
    """

    penalty: Penalty | PenaltyPath
    loss_share: float | None = None
    terms_per_case: float = 0.0
    first_steps: tuple[int, ...] = ()  # into how many parts each of the first steps is divided


def has_exact_lambdas(penalty: Any) -> bool:
    """Whether a `penalty=` argument gives exact lambdas, or none, in place of a path."""
    if isinstance(penalty, list | tuple):
        return any(map(has_exact_lambdas, penalty))
    return not isinstance(penalty, str | PenaltyPath)


def under_smooth_loss(lambdas: Floats) -> Penalty:
    """Lambdas that remember the default's loss, so that passing them back gives the same fit."""
    penalty = Penalty(*lambdas)
    object.__setattr__(penalty, "_has_smooth_loss", True)
    return penalty


def has_smooth_loss(penalty: Any) -> bool:
    return hasattr(penalty, "_has_smooth_loss")


def is_single(routes: Sequence[Route]) -> bool:
    """Whether there is just one point, and so nothing to tune."""
    first = routes[0].penalty
    return len(routes) == 1 and isinstance(first, Penalty) and sum(map(len, grid_runs(first))) == 1


def name_of_run(lambdas: Floats) -> str:
    """What sets a path apart: its mix of penalties, or in a grid the lambdas that are fixed."""
    is_used, varies = lambdas.any(axis=0), np.ptp(lambdas, axis=0) > 0
    if not is_used.any():
        return "none"
    if not varies[is_used].all():
        return ", ".join(
            NAMES[i] if varies[i] else f"{NAMES[i]} {lambdas[0, i]:.3g}"
            for i in np.flatnonzero(is_used)
        )
    shares = lambdas[0] / (selecting_part(lambdas[0]) or lambdas[0, RIDGE])
    return " + ".join(
        f"{shares[i]:.3g} {NAMES[i]}".removeprefix("1 ") for i in np.flatnonzero(is_used)
    )
