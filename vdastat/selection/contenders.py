"""How many groups really compete in stability selection.

The bounds assume that noise groups are selected equally often, so that the sum of their squared
selection probabilities is q^2 / p. Columns that are nearly always zero are hardly ever selected,
and leave the rest that much more likely. Shuffling the classes shows by how much.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.selection.parallel import Runner
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Problem

_SHUFFLES_PER_HALF = 25
_CLEARLY_FEWER = 0.75  # chance and mild skewness lower the count a little; the bounds absorb that


@dataclass(frozen=True)
class Contenders:
    p: int  # the groups that can enter
    leaders: list[Ints]  # for each half, (shuffles, most): the first groups by entry score

    def effective(self, q: int) -> int:
        """The p for which equal chances would give the coincidences seen among the first q."""
        size = 1 + max(own.max() for own in self.leaders)
        tallies = np.array(
            [np.bincount(own[:, :q].ravel(), minlength=size) for own in self.leaders]
        )
        # Shuffles of one half share its rows, so only pairs from different halves count.
        coincidences = (tallies.sum(axis=0) ** 2).sum() - (tallies**2).sum()
        picks = tallies.sum(axis=1).astype(float)
        count = (picks.sum() ** 2 - picks @ picks) / max(coincidences, 1e-9)
        return max(round(count), q) if count < _CLEARLY_FEWER * self.p else self.p


def find_contenders(
    problem: Problem, halves: Sequence[Ints], can_enter: Bools, most: int, runner: Runner
) -> Contenders:
    tasks = [
        (_leaders, problem, half, can_enter, most, seed, runner.signals)
        for seed, half in enumerate(halves)
    ]
    return Contenders(int(can_enter.sum()), runner.map("Shuffles", tasks))


def squared_covariances(training: Fitter, codes: Ints) -> Floats:
    """Of each column with the vertices of `codes`."""
    target = training.problem.geometry.vertices[codes].T * training.weights
    return (training.matrix.correlate(target) ** 2).sum(axis=1)


def _leaders(
    problem: Problem, rows: Ints, can_enter: Bools, most: int, seed: int, signals: Ints
) -> Ints:
    training, generator = Fitter(problem, rows, signals), np.random.default_rng(seed)
    grouping, groups, leaders = problem.grouping, np.flatnonzero(can_enter), []
    held = (grouping.factor * grouping.size_weight)[groups]
    for _ in range(_SHUFFLES_PER_HALF):
        squares = squared_covariances(training, generator.permutation(training.codes))
        scores = np.add.reduceat(squares[grouping.members], grouping.starts[:-1])[groups] / held**2
        first = np.argpartition(-scores, most - 1)[:most]
        leaders.append(groups[first[np.argsort(-scores[first], kind="stable")]])
    return np.array(leaders)
