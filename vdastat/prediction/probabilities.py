"""How probabilities are made: bias-corrected temperature scaling of a decision rule's scores.

A row's probabilities are the softmax of its class scores times one number, the inverse temperature,
plus an intercept for each class (Alexandari, Kundaje and Shrikumar 2020). Both minimise the log
loss of held-out rows. The intercepts make each class's mean probability there equal to its share.

`decision_rules.py` makes the scores, and `priors_and_costs.py` moves the result to another
population. Equations and exported scorers rely on this form, a softmax of linear scores. Another
form would need changes in `report/equation.py` and `io/export/` too.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.matrices import chunks

# The inverse temperature stays in this range. It is positive, so that scores which held-out rows
# contradict by chance are all but ignored, and never turned around.
_FLATTEST, _SHARPEST = 2.0**-7, 2.0**7
_FIRST_GUESS, _LARGEST_FACTOR = 1.0, 4.0  # One step changes it by at most that factor.
# Adding one number to every intercept changes nothing. A ridge that is worth this many cases makes
# them sum to zero.
_INTERCEPT_RIDGE = 0.01
# A panel's folds each choose other terms, so their rows say less about its own intercepts. Those
# get a standard normal prior.
_PANEL_RIDGE = 1.0
_MOST_STEPS, _MOST_HALVINGS = 50, 20
_SMALL_GAIN = 1e-6  # The search ends after a step that promised less mean log loss than this.


@dataclass(frozen=True)
class Calibration:
    """For any number of models side by side, such as the points of a path."""

    inverse_temperature: Floats  # (...)
    intercepts: Floats  # (..., k)

    @classmethod
    def none(cls, *shape: int) -> Self:
        """One that leaves the scores as they are. The last number is that of the classes."""
        return cls(np.ones(shape[:-1]), np.zeros(shape))

    def __getitem__(self, models: Any) -> "Calibration":
        return Calibration(self.inverse_temperature[models], self.intercepts[models])

    def logits(self, scores: Floats) -> Floats:
        """From class scores (..., k, rows). The largest is that of the most probable class."""
        return scores * self.inverse_temperature[..., None, None] + self.intercepts[..., None]

    def log_probabilities(self, scores: Floats) -> Floats:
        logits = self.logits(scores)
        logits -= logits.max(axis=-2, keepdims=True)
        return np.asarray(logits - np.log(np.exp(logits).sum(axis=-2, keepdims=True)))


def calibrate(
    scores: Floats,
    codes: Ints,
    weights: Floats,
    n_cases: int,
    shares: Floats | None,
    is_panel: bool = False,
) -> Calibration:
    """The best calibration of each model's class scores (..., k, rows), on these rows.

    `shares` are those of the classes in training, which the scores assume. The nearest vertex
    assumes none. It gets a temperature alone (Guo et al. 2017), so that it remains the call.
    """
    *shape, k, n_rows = scores.shape
    is_judged = np.bincount(codes, weights, k) > 0
    if not is_judged.any():
        return Calibration.none(*shape, k)
    has_intercepts = shares is not None and is_judged.sum() > 1
    classes = np.flatnonzero(is_judged) if has_intercepts else np.arange(k)
    rows, by_model = np.flatnonzero(weights), scores.reshape(-1, k, n_rows)
    own_codes, own_weights = np.searchsorted(classes, codes[rows]), weights[rows] / weights.sum()
    parts, ridge = [], _PANEL_RIDGE if is_panel else _INTERCEPT_RIDGE
    for models in chunks(len(by_model), k * n_rows):
        own = by_model[models][:, classes[:, None], rows]
        loss = _LogLoss.of(own, own_codes, own_weights, n_cases, ridge)
        parts.append(_minimise(loss, has_intercepts))
    parameters, intercepts = np.vstack(parts), np.zeros((len(by_model), k))
    if shares is not None and has_intercepts:
        # Held-out rows say nothing of a class of one case, or of one study. Its intercept only
        # gives back what the temperature took from its log share.
        log_shares = np.log(np.maximum(shares, 1e-300))
        intercepts = np.outer(1 - parameters[:, 0], log_shares - log_shares[classes].mean())
        intercepts[:, classes] = parameters[:, 1:]
    return Calibration(parameters[:, 0].reshape(shape), intercepts.reshape(*shape, k))


@dataclass(frozen=True)
class _LogLoss:
    """The mean log loss, for parameters (models, 1 + k): an inverse temperature, then intercepts.

    It is the mean log of the softmax's denominator, less the parameters times what was `observed`:
    the mean score of the rows' own classes, and the classes' shares.
    """

    scores: Floats  # (models, k, rows) with each row's best class at 0
    weights: Floats  # summing to 1
    observed: Floats  # (models, 1 + k)
    ridge: Floats  # (1 + k,)

    @classmethod
    def of(cls, scores: Floats, codes: Ints, weights: Floats, n_cases: int, ridge: float) -> Self:
        scores, k = scores - scores.max(axis=1, keepdims=True), scores.shape[1]
        is_own = codes == np.arange(k)[:, None]
        own, rival = scores[:, codes, np.arange(len(codes))], np.where(is_own, -np.inf, scores)
        # Held-out rows that were all called rightly would push every probability to 0 or 1. So, in
        # the manner of Platt (1999), 1 / (n + 2) of each label goes to the closest rival class.
        # That tempers the confidence alone, and the classes' shares stay as they were observed.
        doubted = own + (rival.max(axis=1) - own) / (n_cases + 2)
        observed = np.column_stack([doubted @ weights, np.tile(is_own @ weights, (len(own), 1))])
        return cls(scores, weights, observed, np.r_[0.0, np.full(k, ridge / n_cases)])

    def on(self, models: Any) -> "_LogLoss":
        return _LogLoss(self.scores[models], self.weights, self.observed[models], self.ridge)

    def value_and_chances(self, parameters: Floats) -> tuple[Floats, Floats]:
        top = parameters[:, 1:].max(axis=1, keepdims=True)  # No logit is larger, as no score is.
        odds = self.scores * parameters[:, :1, None]
        odds += (parameters[:, 1:] - top)[..., None]
        total = np.maximum(np.exp(odds, out=odds).sum(axis=1), 1e-300)
        linear = ((self.ridge * parameters / 2 - self.observed) * parameters).sum(axis=1)
        odds /= total[:, None]
        return np.log(total) @ self.weights + top[:, 0] + linear, odds

    def newton_step(
        self, parameters: Floats, chances: Floats, has_intercepts: bool
    ) -> tuple[Floats, Floats]:
        """The step, and about twice the gain that it promises.

        The intercepts are profiled out, so that they follow the temperature's step once that has
        been cut to its range.
        """
        mean_scores = np.einsum("mkr,mkr->mr", chances, self.scores)
        deviations, weighted = self.scores - mean_scores[:, None], chances * self.weights
        expected = np.column_stack([mean_scores @ self.weights, weighted.sum(axis=2)])
        gradient = expected - self.observed + self.ridge * parameters
        curvature = np.einsum("mkr,mkr,mkr->m", weighted, deviations, deviations)
        mixed = np.einsum("mkr,mkr->mk", weighted, deviations)
        alone = following = np.zeros_like(mixed)
        if has_intercepts:
            hessian = (expected + self.ridge)[:, 1:, None] * np.eye(mixed.shape[1])
            hessian -= weighted @ chances.swapaxes(1, 2)
            sides = np.stack([gradient[:, 1:], mixed], axis=2)
            alone, following = -np.linalg.solve(hessian, sides).transpose(2, 0, 1)
        slope = gradient[:, 0] + (mixed * alone).sum(axis=1)
        curvature = np.maximum(curvature + (mixed * following).sum(axis=1), 1e-12)
        change = _within_range(parameters[:, 0], -slope / curvature)
        step = np.column_stack([change, alone + following * change[:, None]])
        return step, -(step * gradient).sum(axis=1)


def _minimise(loss: _LogLoss, has_intercepts: bool) -> Floats:
    """Newton's method with step halving, for all the models at once."""
    found = np.zeros_like(loss.observed)
    found[:, 0] = _FIRST_GUESS
    unfinished, parameters = np.arange(len(found)), found.copy()
    value, chances = loss.value_and_chances(parameters)
    for _ in range(_MOST_STEPS):
        step, gain = loss.newton_step(parameters, chances, has_intercepts)
        goes_on = gain > _SMALL_GAIN
        if not goes_on.all():
            found[unfinished[~goes_on]] += step[~goes_on]
            if not goes_on.any():
                break
            loss, unfinished = loss.on(goes_on), unfinished[goes_on]
            parameters, value, step = parameters[goes_on], value[goes_on], step[goes_on]
        new_value, chances = loss.value_and_chances(parameters + step)
        for _ in range(_MOST_HALVINGS):
            if not (is_worse := new_value > value + 1e-12).any():
                break
            step[is_worse] /= 2
            trial = (parameters + step)[is_worse]
            new_value[is_worse], chances[is_worse] = loss.on(is_worse).value_and_chances(trial)
        parameters, value = parameters + step, new_value
        found[unfinished] = parameters
    return found


def _within_range(inverse_temperature: Floats, change: Floats) -> Floats:
    """As much of a change as keeps the inverse temperature near its last value, and in range."""
    lowest = np.maximum(inverse_temperature / _LARGEST_FACTOR, _FLATTEST)
    highest = np.minimum(inverse_temperature * _LARGEST_FACTOR, _SHARPEST)
    return np.clip(change, lowest - inverse_temperature, highest - inverse_temperature)


def with_floor(logs: Floats, floor: float) -> Floats:
    """Log probabilities (rows, k) that are never below `floor`, as some models of 0.3.0 have."""
    return np.log(floor + (1 - floor * logs.shape[1]) * np.exp(logs)) if floor else logs
