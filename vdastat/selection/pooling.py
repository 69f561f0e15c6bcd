"""The folds' tallies pooled: each candidate's decision rule, sharpness and score."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.errors import VDAError
from vdastat.selection.decision import HANDICAPS
from vdastat.selection.held_out import RowScores, surprise_at
from vdastat.selection.ranks import auc_and_influence
from vdastat.selection.scoring import SHARPNESSES, Tally

METRICS = ("blend", "loss", "error", "balanced_error", "brier", "log_loss", "auc")

_LOSS_IN_BLEND = 1 / 3
_NO_CHANCE, _OFTEN = 1e-8, 0.02
# Lagrange weights that interpolate five neighbouring sharpnesses, between the middle three.
_NODES, _BETWEEN = np.arange(-2, 3), np.linspace(-1, 1, 65)
_LAGRANGE = np.vander(_BETWEEN, 5) @ np.linalg.inv(np.vander(_NODES))


@dataclass(frozen=True)
class Scores:
    """Each point's best rule and its scores: held out if there were folds, else in sample."""

    rule: Ints  # position among the rules tried
    sharpness: Floats
    mean: Floats  # of the metric
    se: Floats
    error: Floats
    error_se: Floats
    confusion: Floats  # (points, k, k) true by predicted
    is_extreme: Bools  # whether it often gave some class next to no chance
    times_wrong: Array | None  # (points, rows) held out; None without folds or in an older file
    optimism: float  # what choosing the best point gained in error over choosing by other folds

    def take(self, points: Ints) -> "Scores":
        by_point: dict[str, Any] = {
            name: v[points] for name, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **by_point)


@dataclass(frozen=True)
class Witnessed:
    """The folds' scores of single rows, with every row's class and weight."""

    folds: Sequence[RowScores]
    codes: Ints
    weights: Floats


@dataclass(frozen=True)
class _FoldScores:
    """A metric by fold: its value on a fold is `sums / totals`."""

    sums: Floats  # (folds, points, rules)
    totals: Floats  # (folds,)

    def mean_and_se(self, rule: Ints, folds_per_repeat: float) -> tuple[Floats, Floats]:
        sums = self.sums[:, np.arange(len(rule)), rule]
        return mean_and_se(sums, self.totals, folds_per_repeat)


def pool(
    tallies: Sequence[Tally],
    rule_names: Sequence[str],
    metric: str,
    loss_unit: float,
    folds_per_repeat: float,
    witnessed: Witnessed | None,
    counts: Floats,
) -> Scores:
    """The scores of each point, from a tally for each fold. Rows add `counts` to a confusion."""
    sharpness, interpolation = _best_sharpness(np.sum([t.log_loss for t in tallies], axis=0))
    by_fold = _metrics_by_fold(tallies, interpolation, loss_unit)
    # The VDA loss is the same under every rule, and the AUC nearly so; Brier stands in for them.
    judge = by_fold["brier" if metric in ("loss", "blend", "auc") else metric]
    rule = (judge.sums.sum(axis=0) * [HANDICAPS[name] for name in rule_names]).argmin(axis=1)
    sharpness = sharpness[np.arange(len(rule)), rule]
    if metric == "auc" and witnessed is not None:
        mean, se = mean_and_se(*_auc_shortfall(witnessed, rule, sharpness), folds_per_repeat)
    else:
        mean, se = by_fold.get(metric, judge).mean_and_se(rule, folds_per_repeat)
    return Scores(
        rule,
        sharpness,
        mean,
        se,
        *by_fold["error"].mean_and_se(rule, folds_per_repeat),
        _confusion(tallies, rule, counts),
        _is_extreme(witnessed, rule, sharpness),
        _times_wrong(tallies, rule, len(counts)) if witnessed else None,
        _optimism(by_fold.get(metric, judge), by_fold["error"], rule),
    )


def recalibrated(
    scores: Scores, tallies: Sequence[Tally], witnessed: Witnessed
) -> tuple[Scores, Array]:
    """`scores` with the confidence that other folds call for, and which rows those got wrong."""
    sharpness, _ = _best_sharpness(np.sum([tally.log_loss for tally in tallies], axis=0))
    sharpness = sharpness[np.arange(len(scores.rule)), scores.rule]
    is_extreme = _is_extreme(witnessed, scores.rule, sharpness)
    is_wrong = _times_wrong(tallies, scores.rule, len(witnessed.codes)) > 0
    return replace(scores, sharpness=sharpness, is_extreme=is_extreme), is_wrong


def mean_and_se(sums: Floats, totals: Floats, folds_per_repeat: float) -> tuple[Floats, Floats]:
    """The pooled mean of `sums / totals` (folds first), and its standard error between folds.

    Repeats reuse the same rows, so they do not shrink the standard error.
    """
    mean = sums.sum(axis=0) / totals.sum()
    variance = totals @ (sums / totals[:, None] - mean) ** 2 / totals.sum()
    return mean, np.sqrt(variance / (folds_per_repeat - 1 if folds_per_repeat > 1 else np.nan))


def _best_sharpness(log_loss: Floats) -> tuple[Floats, Floats]:
    """Where a quartic through the five best is lowest, and weights that interpolate there."""
    middle = np.clip(log_loss.argmin(axis=2), 2, len(SHARPNESSES) - 3)[..., None]
    around = middle + _NODES
    best = (np.take_along_axis(log_loss, around, axis=2) @ _LAGRANGE.T).argmin(axis=2)
    interpolation = np.zeros_like(log_loss)
    np.put_along_axis(interpolation, around, _LAGRANGE[best], axis=2)
    return SHARPNESSES[middle[..., 0]] * 2 ** _BETWEEN[best], interpolation


def _metrics_by_fold(
    tallies: Sequence[Tally], interpolation: Floats, loss_unit: float
) -> dict[str, _FoldScores]:
    wrong = np.stack([tally.wrong for tally in tallies])  # (folds, points, rules, k)
    by_class = np.stack([np.bincount(t.codes, t.weights, wrong.shape[3]) for t in tallies])
    sizes = by_class.sum(axis=1)
    brier = np.maximum([(tally.brier * interpolation).sum(axis=2) for tally in tallies], 0.0)
    log_loss = np.maximum([(tally.log_loss * interpolation).sum(axis=2) for tally in tallies], 0.0)
    loss = np.broadcast_to(np.stack([tally.loss for tally in tallies])[..., None], brier.shape)
    balance = 1 / np.maximum(by_class.sum(axis=0), 1e-300)  # gives each class the same weight
    return {
        "blend": _FoldScores(brier + _LOSS_IN_BLEND * loss / loss_unit, sizes),
        "loss": _FoldScores(loss, sizes),
        "brier": _FoldScores(brier, sizes),
        "log_loss": _FoldScores(log_loss, sizes),
        "error": _FoldScores(wrong.sum(axis=3), sizes),
        "balanced_error": _FoldScores(wrong @ balance, by_class @ balance),
    }


def _auc_shortfall(witnessed: Witnessed, rule: Ints, sharpness: Floats) -> tuple[Floats, Floats]:
    """One less the mean AUC of each class against the rest, as sums (folds, points) and totals.

    Folds are too small for an AUC of their own, so rows are ranked together, and each fold
    answers for its rows' influence on the result.
    """
    folds = [fold for fold in witnessed.folds if len(fold.rows)]
    rows = np.concatenate([fold.rows for fold in folds])
    fold_of_row = np.repeat(np.arange(len(folds)), [len(fold.rows) for fold in folds])
    codes, weights = witnessed.codes[rows], witnessed.weights[rows]
    logs = np.concatenate([fold.log_probabilities(rule, sharpness) for fold in folds], axis=2)
    totals, classes = np.bincount(fold_of_row, weights) / weights.sum(), np.unique(codes)
    if len(classes) < 2:
        raise VDAError("metric='auc' needs held-out rows of two classes. Check cv.")
    sums = np.zeros((len(folds), len(rule)))
    for point, c in itertools.product(range(len(rule)), classes):
        log_odds = -surprise_at(logs[point], (np.arange(logs.shape[1]) == c)[:, None])
        auc, influence = auc_and_influence(log_odds, codes == c, weights)
        sums[:, point] += (1 - auc) * totals - np.bincount(fold_of_row, influence)
    return sums / len(classes), totals


def _confusion(tallies: Sequence[Tally], rule: Ints, counts: Floats) -> Floats:
    points, k = np.arange(len(rule)), tallies[0].wrong.shape[2]
    confusion = np.zeros(len(points) * k * k)
    for tally in tallies:
        cells = (points[:, None] * k + tally.codes) * k + tally.predicted[points, rule]
        confusion += np.bincount(
            cells.ravel(), np.tile(counts[tally.rows], len(rule)), confusion.size
        )
    return confusion.reshape(-1, k, k)


def _times_wrong(tallies: Sequence[Tally], rule: Ints, n_rows: int) -> Array:
    times = np.zeros((len(rule), n_rows), np.uint16)
    for tally in tallies:
        times[:, tally.rows] += tally.predicted[np.arange(len(rule)), rule] != tally.codes
    return times


def _is_extreme(witnessed: Witnessed | None, rule: Ints, sharpness: Floats) -> Bools:
    if witnessed is None:
        return np.zeros(len(rule), bool)
    lowest = np.hstack(
        [fold.scores[np.arange(len(rule)), rule].min(axis=1) for fold in witnessed.folds]
    )
    return (sharpness[:, None] * lowest < np.log(_NO_CHANCE)).mean(axis=1) > _OFTEN


def _optimism(metric: _FoldScores, error: _FoldScores, rule: Ints) -> float:
    """The error if each fold takes the point that the others chose, less that of the best point."""
    points, folds = np.arange(len(rule)), np.arange(len(error.totals))
    scores, errors = metric.sums[:, points, rule], error.sums[:, points, rule]
    by_others = (scores.sum(axis=0) - scores).argmin(axis=1) if len(folds) > 1 else scores.argmin()
    excess = errors[folds, by_others].sum() - errors[:, scores.sum(axis=0).argmin()].sum()
    return max(float(excess / error.totals.sum()), 0.0)
