"""Estimates with 95% intervals that respect the number of cases."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from vdastat.array_types import Bools, Floats, Ints
from vdastat.selection.logit import Logit
from vdastat.selection.ranks import auc_and_influence
from vdastat.weights import effective_cases
from vdastat.wording import percent

_Z = float(scipy.special.ndtri(0.975))


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    @property
    def interval(self) -> tuple[float, float]:
        return self.low, self.high

    def as_percent(self) -> str:
        return (
            "-"
            if np.isnan(self.value)
            else f"{percent(self.value)} ({percent(self.low)} to {percent(self.high)})"
        )

    def as_number(self) -> str:
        if np.isnan(self.low):
            return "-" if np.isnan(self.value) else f"{self.value:.3f}"
        return f"{self.value:.3f} ({self.low:.3f} to {self.high:.3f})"


UNDEFINED = Estimate(np.nan, np.nan, np.nan)


def wilson(share: float, n: float) -> Estimate:
    """Wilson's score interval. statsmodels has it too, but takes a second to import."""
    middle = (share + _Z**2 / (2 * n)) / (1 + _Z**2 / n)
    reach = _Z * np.sqrt(max(share * (1 - share), 0) / n + _Z**2 / (4 * n**2)) / (1 + _Z**2 / n)
    low, high = np.clip([middle - reach, middle + reach], 0, 1)
    return Estimate(float(share), float(min(low, share)), float(max(high, share)))


def share_of(is_hit: Bools, among: Bools, weights: Floats, rows: Ints) -> Estimate:
    if not (weights := weights * among).any():
        return UNDEFINED
    return wilson(min(weights @ is_hit / weights.sum(), 1.0), effective_cases(weights, rows))


def held_out_error(
    error: float, se: float, weights: Floats, groups: Ints | None
) -> tuple[Estimate, float]:
    """The error of cross-validated rows, and a standard error that is never 0.

    Grouped rows count for as many cases as the spread between folds suggests, and for at least
    one per group.
    """
    n = effective_cases(weights)
    if groups is not None:
        by_spread = error * (1 - error) / se**2 if se > 0 else 0.0
        n = float(np.clip(by_spread, min(effective_cases(weights, groups), n), n))
    if not se > 1e-12:  # folds that all agree prove nothing; this is Agresti and Coull's
        adjusted = (n * error + 2) / (n + 4)
        se = float(np.sqrt(adjusted * (1 - adjusted) / (n + 4)))
    return wilson(error, n), se


def mean_auc(
    probabilities: Floats, truth: Ints, classes: Ints, weights: Floats, rows: Ints
) -> Estimate:
    """The mean AUC of each of `classes` against the rest, with DeLong's interval."""
    classes = np.array([c for c in classes if 0 < (truth == c).sum() < len(truth)])
    if not len(classes):
        return UNDEFINED
    parts = [auc_and_influence(probabilities[:, c], truth == c, weights) for c in classes]
    auc = float(np.mean([value for value, _ in parts]))
    influence = np.bincount(rows, np.mean([part for _, part in parts], axis=0))
    # The sizes of the classes are taken as given, so each class varies about its own mean.
    stratum = np.full(len(influence), -1)
    stratum[rows] = np.where(np.isin(truth, classes), truth, truth.max() + 1)
    strata = [influence[stratum == s] for s in np.unique(stratum[rows])]
    if min(map(len, strata)) < 2 == len(strata):
        return Estimate(auc, np.nan, np.nan)
    reach = _Z * np.sqrt(sum(len(own) * own.var(ddof=1) for own in strata if len(own) > 1))
    if auc > 1 - 1e-12:
        return Estimate(1.0, _lowest_perfect_auc(sorted(map(len, strata))), 1.0)
    return Estimate(auc, float(max(auc - reach, 0)), float(min(auc + reach, 1)))


def _lowest_perfect_auc(sizes: list[int]) -> float:
    """DeLong's variance is 0 for a perfect ranking, so this inverts Hanley and McNeil's instead."""
    few, rest, auc = sizes[0], sum(sizes[1:]), np.linspace(0.001, 0.999, 999)
    ties = (few + rest - 2) / 2 * ((1 - auc) / (2 - auc) + auc / (1 + auc))
    return float(
        auc[np.argmax(1 - auc <= _Z * np.sqrt(auc * (1 - auc) * (1 + ties) / (few * rest)))]
    )


def calibration_slope(probabilities: Floats, truth: Ints, weights: Floats, n: float) -> Estimate:
    """b in the logit whose scores are a[class] + b log p. Below 1, the model is too confident.

    For two classes this is the usual regression on the predicted log odds.
    """
    classes, truth = np.unique(truth, return_inverse=True)
    if len(classes) < 2:
        return UNDEFINED
    logs, weights = np.log(np.maximum(probabilities[:, classes], 1e-300)), weights / weights.sum()
    logit = Logit(np.ones((1, len(truth))), truth, weights, by_class=logs.T)
    parameters, _ = logit.fit(tol=1e-11)
    _, chances = logit.value_and_chances(parameters, np.zeros(len(parameters)))
    # The first class's intercept is held at 0.
    information = logit.hessian_times(chances, np.eye(len(parameters)))[1:, 1:]
    if np.linalg.eigvalsh(information)[0] < 1e-8:  # the classes are separated, or p never varies
        return UNDEFINED
    slope, reach = parameters[-1], _Z * np.sqrt(np.linalg.inv(information)[-1, -1] / n)
    return Estimate(float(slope), float(slope - reach), float(slope + reach))
