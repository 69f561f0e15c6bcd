"""Paired differences between two models' calls on the same rows. See docs/intervals.md."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.special

from vdastat.array_types import Floats
from vdastat.metrics.calls import Calls, brier_scores
from vdastat.metrics.intervals import Estimate, Sampling, Z, between_groups, mean_auc
from vdastat.metrics.study_calls import StudyCalls

_ROUNDING = 1e-12  # A smaller influence on the AUC is only rounding error.
_WORST_BRIER = 2  # This is the score of a call that is certain and wrong.


@dataclass(frozen=True)
class Difference(Estimate):
    """One measure's difference between two models, with its interval and p-value."""

    p_value: float


@dataclass(frozen=True)
class Pair:
    """Each difference is the second model's measure less the first's."""

    first: Calls
    second: Calls

    @property
    def _shares(self) -> Floats:
        return self.first.weights / self.first.weights.sum()

    @property
    def are_plain(self) -> bool:
        """Whether the calls are on independent test rows of equal weight."""
        calls = self.first
        return calls.folds is None and calls.sampling.groups is None and not np.ptp(calls.weights)

    def error(self) -> Difference:
        first, second = (calls.predicted != calls.truth for calls in (self.first, self.second))
        change = second.astype(float) - first
        found = self._mean(change, self._unseen_variance(1))
        if not self.are_plain:
            return found
        n_differing, fewer = np.count_nonzero(change), min((change > 0).sum(), (change < 0).sum())
        mcnemar = min(2 * scipy.special.bdtr(fewer, n_differing, 0.5), 1.0)
        return Difference(found.value, max(found.low, -1), min(found.high, 1), float(mcnemar))

    def brier(self) -> Difference:
        first, second = (brier_scores(c.truth, c.probabilities) for c in (self.first, self.second))
        # A few confident mistakes carry most of the variance, and the folds' models tend to make
        # or avoid them together. So held-out rows can show far less variance than there is.
        unseen = self._unseen_variance(_WORST_BRIER) if self.first.sampling.inflation > 1 else 0.0
        return self._mean((second - first).round(12), unseen)

    def _unseen_variance(self, worst: float) -> float:
        """What two more rows would add, on each of which just one model has the `worst` loss.

        With them, models that always agree still get an interval of some width.
        """
        share_of_a_row = float(np.sum(np.bincount(self.first.rows, self._shares) ** 2))
        return 2 * (worst * share_of_a_row) ** 2

    def _mean(self, change: Floats, unseen: float = 0.0) -> Difference:
        value = self.first.mean(change)
        return self._tested(value, self._shares * (change - value), unseen)

    def auc(self) -> Difference:
        own = [calls.auc() for calls in (self.first, self.second)]
        if np.isnan(value := own[1].value - own[0].value):
            return Difference(np.nan, np.nan, np.nan, np.nan)
        first, second = _auc_influence(self.first), _auc_influence(self.second)
        truth, rows = self.first.truth, self.first.rows
        sizes = np.bincount(truth[np.unique(rows, return_index=True)[1]])[truth]
        influence = (second - first) * np.sqrt(sizes / np.maximum(sizes - 1, 1))  # DeLong's
        if np.abs(influence).max() > _ROUNDING:
            return self._tested(value, influence, is_auc=True)
        if np.abs(first).max() > _ROUNDING:  # the two rank the rows alike
            return Difference(0.0, 0.0, 0.0, 1.0)
        # Perfect and flat rankings show no variance, so each AUC's own interval stands in.
        reach = math.hypot(*(max(auc.high - auc.value, auc.value - auc.low) for auc in own))
        return _from_se(value, reach / Z, np.inf)

    def _tested(
        self, value: float, influence: Floats, unseen: float = 0.0, is_auc: bool = False
    ) -> Difference:
        """A t-test, whose units are the groups if there are any, and else the rows."""
        groups, is_normal = self.first.sampling.groups, is_auc and self.are_plain  # as DeLong's
        _, unit = np.unique(self.first.rows if groups is None else groups, return_inverse=True)
        if (n := unit.max() + 1) < 2:
            return Difference(value, np.nan, np.nan, np.nan)
        by_unit, freedom = np.bincount(unit, influence), np.inf if is_normal else n - 1
        variance = float(by_unit @ by_unit) * (1 if is_normal else n / (n - 1))
        if groups is not None:
            variance, freedom = between_groups(by_unit, np.bincount(unit, self.first.weights))
        return _from_se(value, np.sqrt(self.first.fold_inflation * (variance + unseen)), freedom)


def _auc_influence(calls: Calls) -> Floats:
    """Each call's part in the sampling error of the AUC.

    Held-out scores come from several models, so their AUC varies more than DeLong's variance says.
    So it is given the largest variance that an AUC can have.
    """
    _, influence = mean_auc(calls.log_odds, calls.truth, calls.auc_classes, calls.weights)
    by_row = np.bincount(calls.rows, influence)
    if calls.sampling.inflation == 1 or np.abs(by_row).max() <= _ROUNDING:
        return influence
    independent = Sampling(calls.weights, calls.rows)  # The test allows for groups and folds later.
    auc, n = independent.auc_and_size(calls.log_odds, calls.truth, calls.auc_classes)
    largest, delong = auc * (1 - auc) / n, float(by_row @ by_row)
    return influence * math.sqrt(max(largest / delong, 1.0))


def difference(first: Calls, second: Calls, measure: str) -> Difference:
    """In "error", "auc" or "brier".

    Left-out studies each give their own difference, and those get a t-test, which holds its level
    however unequal the studies are (Ibragimov and Mueller 2010).
    """
    if not (isinstance(first, StudyCalls) and isinstance(second, StudyCalls)):
        return cast(Difference, getattr(Pair(first, second), measure)())
    parts = (difference(*own, measure) for own in zip(first.parts, second.parts, strict=True))
    if len(found := [own for own in parts if not np.isnan(own.value)]) < 2:
        return Difference(found[0].value if found else np.nan, np.nan, np.nan, np.nan)
    values, n = np.array([own.value for own in found]), len(found)
    # Studies that happen to agree do not make the difference surer than their sizes allow.
    within = np.nan_to_num(np.ptp([own.interval for own in found], axis=1) / (2 * Z)) ** 2
    variance = max(first.fold_inflation * values.var(ddof=1), within.mean() / first.fold_inflation)
    mean, most = (
        _from_se(values.mean(), np.sqrt(variance / n), n - 1),
        2 if measure == "brier" else 1,
    )
    return replace(mean, low=max(mean.low, -most), high=min(mean.high, most))


def _from_se(value: float, se: float, freedom: float) -> Difference:
    reach = scipy.special.stdtrit(freedom, 0.975) * se
    p_value = 2 * scipy.special.stdtr(freedom, -abs(value) / max(se, 1e-150))
    return Difference(float(value), float(value - reach), float(value + reach), float(p_value))
