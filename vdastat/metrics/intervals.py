"""Estimates with 95% intervals. docs/intervals.md names their methods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.special

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.metrics.auc import auc_and_influence
from vdastat.prediction.logit import Logit
from vdastat.weights import effective_cases
from vdastat.wording import percent

Z = float(scipy.special.ndtri(0.975))
# With up to this many events, Wilson's nearer limit is too close (Brown, Cai and DasGupta 2001).
_FEW_EVENTS = 3
# A few events cannot show how alike the rows of a group are. So the design effect is averaged with
# its worst case, in which a group is one case, and that counts as this many events.
_CAUTION = 2
# DeLong's variance rests on the few misplaced rows, and alone it covers too seldom in small
# samples. So it is averaged with Newcombe's, which counts as this many of those rows.
_AUC_CAUTION = 20
_NEAR_PERFECT = 0.2  # Within this of 1, an AUC's lower limit allows for a rare misplaced case.
_NO_INFORMATION = 1e-8  # A logit with less information than this has no estimate.


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% limits."""

    value: float
    low: float
    high: float

    @property
    def interval(self) -> tuple[float, float]:
        return self.low, self.high

    def stretched(self, change: float) -> "Estimate":
        """A share's interval that also holds the share plus `change`."""
        low, high = np.clip([self.low + min(change, 0), self.high + max(change, 0)], 0, 1)
        return Estimate(self.value, float(low), float(high))

    def as_percent(self) -> str:
        if np.isnan(self.value):
            return "-"
        if np.isnan(self.low):
            return percent(self.value)
        return f"{percent(self.value)} ({percent(self.low)} to {percent(self.high)})"

    def as_number(self, digits: int = 3) -> str:
        if np.isnan(self.low):
            return "-" if np.isnan(self.value) else f"{self.value:z.{digits}f}"
        return f"{self.value:z.{digits}f} ({self.low:z.{digits}f} to {self.high:z.{digits}f})"


UNDEFINED = Estimate(np.nan, np.nan, np.nan)


def wilson(share: float, n: float) -> Estimate:
    """Wilson's score interval, with Poisson's limit where there are very few events."""

    def lower(share: float) -> float:
        reach = Z * np.sqrt(max(share * (1 - share), 0) / n + Z**2 / (4 * n**2))
        limit = (share + Z**2 / (2 * n) - reach) / (1 + Z**2 / n)
        if 0 < share * n <= _FEW_EVENTS + 1e-9:
            limit = min(limit, scipy.special.gammaincinv(share * n, 0.05) / n)
        return float(np.clip(limit, 0, share))

    return Estimate(float(share), lower(share), 1 - lower(1 - share))


def between_groups(influence: Array, weights: Array) -> tuple[float, float]:
    """The variance of a weighted mean, from each group's part in its error; and its freedom.

    A large group pulls the mean toward itself, and so hides its own error. The jackknife allows for
    that (MacKinnon, Nielsen and Webb 2023). The degrees of freedom are Satterthwaite's, for groups
    whose means vary alike. With n equal groups, these are the usual variance and n - 1.
    """
    shares, influence = weights[weights > 0] / weights.sum(), influence[weights > 0]
    n, rest = len(shares), np.maximum(1 - shares, 1e-12)
    variance = (n - 1) / n * np.sum((influence / rest) ** 2)
    # Group g's term is a[g] times its residual, and two residuals have covariance 1(g = h) - u[g] -
    # u[h].
    a, u = (shares / rest) ** 2, shares - shares @ shares / 2
    squares = a**2 @ (1 - 4 * u) + 2 * a.sum() * (a @ u**2) + 2 * (a @ u) ** 2
    return float(variance), max(float((a @ (1 - 2 * u)) ** 2 / max(squares, 1e-300)), 1.0)


@dataclass(frozen=True)
class Sampling:
    """How much some calls can tell. A row that was held out several times has several calls."""

    weights: Floats
    rows: Ints
    groups: Ints | None = None  # of rows that are not independent
    inflation: float = 1.0  # of every variance, for calls whose models shared training rows
    is_unstable: bool = False  # whether those models had many columns to choose from

    @cached_property
    def _row_weights(self) -> Floats:
        """For each call, the weight of its whole row."""
        return np.bincount(self.rows, self.weights).astype(float)[self.rows]

    @property
    def has_equal_weights(self) -> bool:
        weights = self._row_weights[self.weights > 0]
        return bool(np.ptp(weights) <= 1e-9 * weights.max())

    def n_cases(self, among: Bools) -> float:
        """Kish's effective number. A row counts by the share of its calls that are `among`."""
        weights = self.weights[among]
        return float(weights.sum() ** 2 / (weights @ self._row_weights[among]))

    def design_effect(self, influence: Floats, is_event: Bools, among: Bools) -> float:
        """By what groups and shared training rows multiply the variance of `influence`'s sum.

        With few events the likeness within groups cannot be judged, so each is then one case.
        """
        if self.groups is None:
            return self.inflation
        groups, weights = self.groups[among], self.weights[among]
        most = effective_cases(weights, self.rows[among]) / effective_cases(weights, groups)
        n_groups, n_events = len(np.unique(groups)), len(np.unique(self.groups[is_event & among]))
        by_row, by_group = (np.bincount(unit, influence) for unit in (self.rows, self.groups))
        if n_groups < 2 or not by_row.any():
            return most * self.inflation
        variance, freedom = between_groups(by_group, np.bincount(self.groups, self.weights * among))
        seen = variance / (by_row @ by_row)
        effect = (n_events * seen + _CAUTION * most) / (n_events + _CAUTION)
        effect *= (scipy.special.stdtrit(freedom, 0.975) / Z) ** 2
        return float(np.clip(effect, 1, most)) * self.inflation

    def _share_and_effect(self, is_hit: Bools, among: Bools) -> tuple[float, float]:
        weights = self.weights * among
        value = min(float(weights @ is_hit / weights.sum()), 1.0)
        is_rarer = is_hit if value <= 0.5 else ~is_hit
        return value, self.design_effect(weights * (is_hit - value), is_rarer, weights > 0)

    def share_and_size(self, is_hit: Bools, among: Bools) -> tuple[float, float]:
        """The weighted share of hits, and how many independent cases it is worth."""
        value, effect = self._share_and_effect(is_hit, among)
        return value, self.n_cases(among & (self.weights > 0)) / effect

    def share(self, is_hit: Bools, among: Bools, could_hit: Bools | None = None) -> Estimate:
        """The weighted share of hits. For a predictive value, `could_hit` marks the class."""
        if not (weights := self.weights * among).any():
            return UNDEFINED
        (value, effect), among = self._share_and_effect(is_hit, among), weights > 0
        pools = (among, among) if could_hit is None else (could_hit, ~could_hit)
        if np.ptp(own := self._row_weights[pools[0] | pools[1]]) <= 1e-9 * own.max():
            return wilson(value, self.n_cases(among) / effect)
        hits, misses = among & is_hit, among & ~is_hit
        low = 1 - self._upper_share(misses, hits, pools[1], effect)
        return Estimate(value, low, self._upper_share(hits, misses, pools[0], effect))

    def error(self, is_wrong: Bools) -> Estimate:
        return self.share(is_wrong, np.ones(len(is_wrong), bool))

    def _upper_share(self, hits: Bools, misses: Bools, pool: Bools, effect: float) -> float:
        """Clopper and Pearson's limit for unequal weights, after Fay and Feuer (1997).

        Each total is taken as gamma. The hits get one more, as heavy as the heaviest row that
        could be one.
        """
        if not misses.any():
            return 1.0
        weights, variances = self.weights, effect * self.weights * self._row_weights
        heaviest = self._row_weights[pool & (weights > 0)].max(initial=0) or self._row_weights.max()
        unseen = effect * heaviest
        totals = np.array([weights[hits].sum() + unseen, weights[misses].sum()])
        scales = np.array([variances[hits].sum() + unseen**2, variances[misses].sum()]) / totals
        quantile = scipy.special.betaincinv(*(totals / scales), 0.975)
        return float(scales[0] * quantile / (scales @ [quantile, 1 - quantile]))

    def _auc_parts(
        self, log_odds: Floats, truth: Ints, classes: Ints
    ) -> tuple[float, Floats, Floats, float] | None:
        """The AUC, its influence, each class's size beside the rest's, and the design effect."""
        used = self.weights > 0
        kinds = [truth == c for c in classes if 0 < (truth[used] == c).sum() < used.sum()]
        if not kinds:
            return None
        value, influence = mean_auc(log_odds, truth, classes, self.weights)
        sizes = np.array([[self.n_cases(own & used), self.n_cases(~own & used)] for own in kinds])
        is_misplaced = influence < -np.abs(influence).max() / 10
        return value, influence, sizes, self.design_effect(influence, is_misplaced, used)

    def auc_and_size(self, log_odds: Floats, truth: Ints, classes: Ints) -> tuple[float, float]:
        """The AUC, and the size of a share that has the largest variance that it could have.

        That is the number of rows of the smaller kind (Birnbaum and Klose 1957). How the sizes of
        several classes are combined is our own.
        """
        if not (parts := self._auc_parts(log_odds, truth, classes)):
            return np.nan, 0.0
        value, _, sizes, effect = parts
        n = max(len(sizes) * (len(sizes) - 1), 1) / (1 / sizes.min(axis=1)).sum()
        return value, float(n / effect)

    def auc(self, log_odds: Floats, truth: Ints, classes: Ints) -> Estimate:
        """The mean AUC of each of `classes` against the rest, from `log_odds` (calls, k).

        The limits are the values that a score test accepts (Newcombe 2006). Its variance has
        Hanley and McNeil's shape, which holds near 1, and DeLong's size if the data can tell it.
        """
        if self.is_unstable:  # Each model chose other columns, which no variance of the rows shows.
            value, n = self.auc_and_size(log_odds, truth, classes)
            return wilson(value, n) if n else UNDEFINED
        if not (parts := self._auc_parts(log_odds, truth, classes)):
            return UNDEFINED
        value, influence, sizes, effect = parts

        def variance_at(auc: Floats) -> Floats:
            shape = (1 - auc) / (2 - auc) + auc / (1 + auc)
            ties = 1 + np.multiply.outer(shape, sizes.sum(axis=1) / 2 - 1)
            total = auc * (1 - auc) * (ties / sizes.prod(axis=1)).sum(axis=-1)
            return total / max(len(sizes) * (len(sizes) - 1), 1)

        by_row = np.bincount(self.rows, influence)
        delong, model = by_row @ by_row, float(variance_at(np.array(value)))
        # How many rows carry DeLong's variance, by Satterthwaite.
        carriers = delong**2 / max((by_row**4).sum(), 1e-300)
        ratio = delong / model if model > 1e-12 else 0.0
        size = max(ratio, (carriers * ratio + _AUC_CAUTION) / (carriers + _AUC_CAUTION))
        size *= effect
        limits = [
            _farthest(value, end, lambda auc: (auc - value) ** 2 <= Z**2 * size * variance_at(auc))
            for end in (0.0, 1.0)
        ]
        if (shortfall := 1 - value) < _NEAR_PERFECT:
            # A rare case that looks like the other kind may not have been drawn, so one is added.
            unseen = effect / (2 * sizes.min() * len(sizes)) * (1 - shortfall / _NEAR_PERFECT)
            total, variance = shortfall + unseen, effect * delong + unseen**2
            most = scipy.special.gammaincinv(total**2 / variance, 0.975) * variance / total
            limits[0] = float(np.clip(1 - most, 0, limits[0]))
        return Estimate(value, *limits)

    def coefficient(self, logit: Logit, free: slice) -> Estimate:
        """The last parameter of a logit on these calls, of which those outside `free` stay 0.

        Its variance is the model's or the sandwich's, whichever is larger.
        """
        parameters, value = logit.fit(tol=1e-11)
        _, chances = logit.value_and_chances(parameters, np.zeros(len(parameters)))
        information = logit.hessian_times(chances, np.eye(len(parameters)))[free, free]
        if np.isnan(value) or np.linalg.eigvalsh(information)[0] < _NO_INFORMATION:
            return UNDEFINED  # the classes are separated, or the probabilities never vary
        direction = np.zeros(len(parameters))
        direction[free] = np.linalg.inv(information)[-1]
        by_score = logit.scores(direction)
        by_score -= (chances * by_score).sum(axis=0)
        influence = logit.weights * by_score[logit.codes, np.arange(len(logit.codes))]
        row_weights = self._row_weights / self.weights.sum()
        expected = (logit.weights * row_weights) @ (chances * by_score**2).sum(axis=0)
        by_row, used = np.bincount(self.rows, influence), self.weights > 0
        is_wrong = chances.argmax(axis=0) != logit.codes
        effect = self.design_effect(influence, is_wrong, used)
        reach = Z * np.sqrt(effect * max(expected, by_row @ by_row))
        estimate = parameters[-1] - (parameters[0] if logit.by_class is None else 0.0)
        return Estimate(float(estimate), float(estimate - reach), float(estimate + reach))

    def take(self, calls: Bools) -> "Sampling":
        groups = None if self.groups is None else self.groups[calls]
        return replace(self, weights=self.weights[calls], rows=self.rows[calls], groups=groups)


def mean_auc(log_odds: Floats, truth: Ints, classes: Ints, weights: Floats) -> tuple[float, Floats]:
    """Over those of `classes` that have rows on both sides; and each call's influence on it."""
    kinds = {c: truth == c for c in classes if weights @ (truth == c) and weights @ (truth != c)}
    parts = [auc_and_influence(log_odds[:, c], own, weights) for c, own in kinds.items()]
    return float(np.mean([auc for auc, _ in parts])), np.mean([own for _, own in parts], axis=0)


def _farthest(start: float, end: float, is_accepted: Callable[[Floats], Bools]) -> float:
    """The last accepted value on the way from `start` to `end`, on ever finer grids."""
    for _ in range(3):
        grid = np.linspace(start, end, 200)
        first_refused = max(int(np.append(is_accepted(grid), False)[1:].argmin()) + 1, 1)
        start, end = grid[first_refused - 1], grid[min(first_refused, 199)]
    return float(start)
