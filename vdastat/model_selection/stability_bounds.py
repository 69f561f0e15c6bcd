"""Bounds on the expected number of false positives in stability selection.

They assume that noise variables are selected equally often, so that the sum of their squared
selection probabilities is q^2 / p. Columns that are nearly always zero are hardly ever selected,
and leave the rest that much more likely. Shuffling the classes gives an effective p that allows
for this.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError
from vdastat.model_selection.parallel import Runner
from vdastat.preprocessing.training_data import PreparedFitter, TrainingData
from vdastat.solver.fitter import Fitter

ASSUMPTIONS = ("none", "unimodal", "r-concave")
_SHUFFLES_PER_HALF = 25  # Shuffles of one half share its rows, so more would add little.
_CLEARLY_FEWER = 0.75  # chance and mild skewness lower the count a little; the bounds absorb that


@dataclass(frozen=True)
class Bound:
    """A bound for `p` candidates under one assumption, from `pairs` complementary pairs."""

    assumption: str
    p: int
    pairs: int

    def pfer(self, q: float, cutoff: float) -> float:
        """Expected false positives when `q` are selected on average; infinite off its domain."""
        theta, half_step = q / self.p, 1 / (2 * self.pairs)
        if self.assumption == "none":
            return q * theta / (2 * cutoff - 1)
        if self.assumption == "r-concave":
            both = largest_tail(theta**2, 2 * cutoff - 1, self.pairs, -1 / 2)
            return self.p * min(both, largest_tail(theta, cutoff, 2 * self.pairs, -1 / 4))
        if cutoff <= 0.5 + min(theta**2, half_step + 0.75 * theta**2):
            return math.inf
        if cutoff > 0.75:
            return q * theta * 4 * (1 - cutoff + half_step) / (1 + 2 * half_step)
        room = 2 * cutoff - 1 - half_step
        return q * theta / (2 * room) if room > 0 else math.inf

    def checked_pfer(self, q: float, cutoff: float) -> float:
        if math.isinf(value := self.pfer(q, cutoff)):
            raise VDAError(
                f"The unimodal bound does not hold at cutoff={cutoff:g} with q={q:.3g} of "
                f"{self.p} terms. Raise cutoff, lower q, or pass assumption='none'."
            )
        return value

    def largest_q(self, cutoff: float, pfer: float) -> int:
        q = bisect.bisect_right(
            range(1, self.p + 1), pfer * (1 + 1e-12), key=lambda q: self.pfer(q, cutoff)
        )
        if q == 0:
            raise VDAError(
                f"pfer={pfer:g} is out of reach at cutoff={cutoff:g}, even selecting one of "
                f"{self.p} terms per half-sample. Raise pfer or cutoff."
            )
        return q

    def smallest_cutoff(self, q: float, pfer: float) -> float:
        """Selection frequencies are multiples of 1 / (2 pairs), so the cutoff is one too."""
        cutoffs = [count / (2 * self.pairs) for count in range(self.pairs + 1, 2 * self.pairs + 1)]
        place = bisect.bisect_left(
            cutoffs, True, key=lambda c: self.pfer(q, c) <= pfer * (1 + 1e-12)
        )
        if place == len(cutoffs):
            raise VDAError(
                f"pfer={pfer:g} is out of reach with q={q:g} of {self.p} terms, even at cutoff=1. "
                "Raise pfer or lower q."
            )
        return cutoffs[place]


def largest_tail(mean: float, threshold: float, steps: int, r: float) -> float:
    """The largest P(X >= threshold) over r-concave laws on {0, 1/steps, ..., 1} with this mean.

    The extreme law has mass (a + i)^(1/r) at i = 0..j and a remainder at j + 1 (Shah and
    Samworth 2013). Every j is tried at once, on a grid of a that closes in on the best.
    """
    first, centre = math.ceil(threshold * steps - 1e-9), mean * steps
    if centre == 0:
        return 0.0
    if first <= 2 * centre:  # a flat law could reach the threshold; there is no useful bound
        return 1.0
    support = np.arange(steps + 1)
    low, high, best = -25.0, 12.0, 0.0
    for _ in range(3):
        logs = np.linspace(low, high, 400)
        mass = (1 + support / np.exp(logs)[:, None]) ** (1 / r)
        total, moment = np.cumsum(mass, axis=1), np.cumsum(mass * support, axis=1)
        below, total, moment = (
            total[:, [first - 1]],
            total[:, first - 1 : -1],
            moment[:, first - 1 : -1],
        )
        room = (centre * total - moment) / (support[first:] - centre)
        remainder = np.clip(room, 0, mass[:, first:])
        tails = np.where(room >= 0, (total - below + remainder) / (total + remainder), 0).max(
            axis=1
        )
        peak = int(tails.argmax())
        low, high, best = logs[max(peak - 4, 0)], logs[min(peak + 4, 399)], max(best, tails[peak])
    return float(best)


@dataclass(frozen=True)
class ShuffledSelections:
    """Which variables enter first when the classes are shuffled."""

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


def select_on_shuffles(
    data: TrainingData, halves: Sequence[Ints], can_enter: Bools, most: int, runner: Runner
) -> ShuffledSelections:
    tasks = [
        (_leaders, data, half, can_enter, most, seed, runner.signals)
        for seed, half in enumerate(halves)
    ]
    return ShuffledSelections(int(can_enter.sum()), runner.map("Shuffles", tasks))


def squared_covariances(training: Fitter, codes: Ints) -> Floats:
    """Of each column with the vertices of `codes`."""
    target = training.problem.geometry.vertices[codes].T * training.weights
    return (training.matrix.correlate(target) ** 2).sum(axis=1)


def _leaders(
    data: TrainingData, rows: Ints, can_enter: Bools, most: int, seed: int, signals: Ints
) -> Ints:
    training, generator = PreparedFitter(data, rows, signals), np.random.default_rng(seed)
    grouping, groups, leaders = data.grouping, np.flatnonzero(can_enter), []
    held = (grouping.factor * grouping.size_weight)[groups]
    for _ in range(_SHUFFLES_PER_HALF):
        squares = squared_covariances(training, generator.permutation(training.codes))
        scores = np.add.reduceat(squares[grouping.members], grouping.starts[:-1])[groups] / held**2
        first = np.argpartition(-scores, most - 1)[:most]
        leaders.append(groups[first[np.argsort(-scores[first], kind="stable")]])
    return np.array(leaders)
