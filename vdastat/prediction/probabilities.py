"""How probabilities are made: temperature scaling (Guo et al. 2017) of a decision rule's scores.

A row's probabilities are the softmax of its class scores times one number, the inverse temperature.
So the largest is always that of the predicted class. Each fold adds up the log loss of its held-out
rows on a grid of inverse temperatures, and the best is interpolated from the sums.

`decision_rules.py` makes the scores, and `priors_and_costs.py` moves the result to another
population. Equations and exported scorers rely on this form, a softmax of linear scores. Another
form would need changes in `report/equation.py` and `io/export/` too.
"""

from typing import Any

import numpy as np

from vdastat.array_types import Floats, Ints

INVERSE_TEMPERATURES = 2.0 ** np.arange(-7, 8)  # Each must be twice the last; see `grid_losses`.
# Lagrange weights that interpolate five neighbouring points of that grid, between the middle three.
_NODES, _BETWEEN = np.arange(-2, 3), np.linspace(-1, 1, 65)
_LAGRANGE = np.vander(_BETWEEN, 5) @ np.linalg.inv(np.vander(_NODES))


def log_probabilities(scores: Floats, inverse_temperature: Any) -> Floats:
    """From scores (..., k, rows) in which each row's best class has 0."""
    scaled = scores * inverse_temperature
    return np.asarray(scaled - np.log(np.exp(scaled).sum(axis=-2, keepdims=True)))


def grid_losses(
    scores: Floats,
    codes: Ints,
    weights: Floats | None,
    log_loss_weights: Floats,
    n: int,
    log_priors: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The summed log loss and Brier score at each inverse temperature t of the grid.

    `scores` is (points, rules, k, rows), and `n` counts the cases in all the folds. Take the odds
    exp(t s), their total T, and the odds o of the row's own class. The log loss is log T - t s_own,
    and the Brier score is sum(odds^2) / T^2 - 2 o / T + 1. Without `weights`, that is left at 0.
    Any `log_priors` (k, rows) are added to the scores in the log loss, and are not scaled by t.
    It is then right up to a constant.
    """
    cases = np.arange(len(codes))
    is_own = codes == np.arange(scores.shape[2])[:, None]
    own_score, rival_score = scores[:, :, codes, cases], np.where(is_own, -np.inf, scores).max(2)
    # Platt's (1999) smoothed targets: 1 / (n + 2) of each label goes to the closest rival class.
    # Without that, held-out rows that were all called rightly would push every probability to 1.
    target = (own_score + (rival_score - own_score) / (n + 2)) @ log_loss_weights
    priors = None if log_priors is None else np.exp(log_priors)
    odds = np.exp(INVERSE_TEMPERATURES[0] * scores)
    own = np.exp(INVERSE_TEMPERATURES[0] * own_score)
    log_loss, brier = np.zeros((2, *target.shape, len(INVERSE_TEMPERATURES)))
    total = odds.sum(axis=2)
    for step, inverse_temperature in enumerate(INVERSE_TEMPERATURES):
        total = total if priors is None else (odds * priors).sum(axis=2)
        log_loss[..., step] = np.log(total) @ log_loss_weights - inverse_temperature * target
        odds *= odds  # These squares are also the next step's odds, which saves an exponential.
        squares = odds.sum(axis=2)
        if weights is not None:
            brier[..., step] = ((squares / total - 2 * own) / total + 1) @ weights
            own *= own
        total = squares
    return log_loss, brier


def best_inverse_temperature(log_loss: Floats) -> tuple[Floats, Floats]:
    """For each point and rule, where a quartic through the five best of the grid is lowest.

    The second result holds weights that interpolate any other function on the grid there.
    """
    middle = np.clip(log_loss.argmin(axis=2), 2, len(INVERSE_TEMPERATURES) - 3)[..., None]
    around = middle + _NODES
    best = (np.take_along_axis(log_loss, around, axis=2) @ _LAGRANGE.T).argmin(axis=2)
    interpolation = np.zeros_like(log_loss)
    np.put_along_axis(interpolation, around, _LAGRANGE[best], axis=2)
    return INVERSE_TEMPERATURES[middle[..., 0]] * 2 ** _BETWEEN[best], interpolation


def with_floor(logs: Floats, floor: float) -> Floats:
    """Log probabilities (rows, k) that are never below `floor`, as some models of 0.3.0 have."""
    return np.log(floor + (1 - floor * logs.shape[1]) * np.exp(logs)) if floor else logs
