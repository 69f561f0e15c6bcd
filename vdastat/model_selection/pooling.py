"""The folds' tallies pooled: each candidate's decision rule, calibration and score."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Array, Floats, Ints
from vdastat.errors import VDAError
from vdastat.metrics.auc import auc_and_influence
from vdastat.model_selection.scoring import Tally
from vdastat.prediction.conformal import RowScores, nonconformity_of
from vdastat.prediction.decision_rules import choose_rules
from vdastat.prediction.probabilities import Calibration

METRICS = ("blend", "loss", "error", "balanced_error", "brier", "log_loss", "auc")

_LOSS_IN_BLEND = 1 / 3  # metric="blend" is the Brier score plus this much of the relative loss


@dataclass(frozen=True)
class Scores:
    """Each point's best rule and its scores: held out if there were folds, else in sample."""

    rule: Ints  # position among the rules tried
    inverse_temperature: Floats
    intercepts: Floats  # (points, k) of the calibration; 0 in a file from before release 0.5.0
    mean: Floats  # of the metric
    se: Floats
    error: Floats
    error_se: Floats
    confusion: Floats  # (points, k, k) true by predicted
    times_wrong: Array | None  # (points, rows) held out; None without folds or in an older file
    floor: Floats  # the least probability of any class; 0 except in some models of 0.3.0

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.inverse_temperature, self.intercepts)

    def calibrated(self, calibration: Calibration) -> "Scores":
        return replace(self, **vars(calibration))

    def take(self, points: Ints) -> "Scores":
        by_point: dict[str, Any] = {
            name: v[points] for name, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **by_point)


@dataclass(frozen=True)
class PooledRowScores:
    """The folds' scores of single rows, with every row's class and weight."""

    folds: Sequence[RowScores]
    codes: Ints
    weights: Floats


@dataclass(frozen=True)
class _FoldScores:
    """A metric by fold: its value on a fold is `sums / totals`."""

    sums: Floats  # (folds, points, rules)
    totals: Floats  # (folds,)

    def mean_and_se(self, folds_per_repeat: float) -> tuple[Floats, Floats]:
        """(points, rules) each."""
        flat = self.sums.reshape(len(self.sums), -1)
        mean, se = mean_and_se(flat, self.totals, folds_per_repeat)
        return mean.reshape(self.sums.shape[1:]), se.reshape(self.sums.shape[1:])


def pool(
    tallies: Sequence[Tally],
    by_rule: Calibration,
    rule_names: Sequence[str],
    metric: str,
    loss_unit: float,
    folds_per_repeat: float,
    row_scores: PooledRowScores | None,
    counts: Floats,
) -> Scores:
    """The scores of each point, from a tally for each fold. Rows add `counts` to a confusion."""
    by_fold = _metrics_by_fold(tallies, loss_unit)
    # The VDA loss is the same under every rule, and the AUC nearly so; Brier stands in for them.
    judge = by_fold["brier" if metric in ("loss", "blend", "auc") else metric]
    rule = choose_rules(rule_names, *judge.mean_and_se(folds_per_repeat))
    chosen = np.arange(len(rule)), rule
    mean, se = (own[chosen] for own in by_fold.get(metric, judge).mean_and_se(folds_per_repeat))
    if metric == "auc" and row_scores is not None:
        mean, se = mean_and_se(*_auc_shortfall(row_scores, rule, by_rule[chosen]), folds_per_repeat)
    error, error_se = (own[chosen] for own in by_fold["error"].mean_and_se(folds_per_repeat))
    return Scores(
        rule=rule,
        **vars(by_rule[chosen]),
        mean=mean,
        se=se,
        error=error,
        error_se=error_se,
        confusion=_confusion(tallies, rule, counts),
        times_wrong=_times_wrong(tallies, rule, len(counts)) if row_scores else None,
        floor=np.zeros(len(rule)),
    )


def mean_and_se(sums: Floats, totals: Floats, folds_per_repeat: float) -> tuple[Floats, Floats]:
    """The pooled mean of `sums / totals` (folds first), and its standard error between folds.

    Repeats reuse the same rows, so they do not shrink the standard error.
    """
    mean = sums.sum(axis=0) / totals.sum()
    variance = totals @ (sums / totals[:, None] - mean) ** 2 / totals.sum()
    return mean, np.sqrt(variance / (folds_per_repeat - 1 if folds_per_repeat > 1 else np.nan))


def _metrics_by_fold(tallies: Sequence[Tally], loss_unit: float) -> dict[str, _FoldScores]:
    wrong = np.stack([tally.wrong for tally in tallies])  # (folds, points, rules, k)
    by_class = np.stack([np.bincount(t.codes, t.weights, wrong.shape[3]) for t in tallies])
    sizes = by_class.sum(axis=1)
    brier = np.stack([tally.brier for tally in tallies])
    log_loss = np.stack([tally.log_loss for tally in tallies])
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


def _auc_shortfall(
    row_scores: PooledRowScores, rule: Ints, calibration: Calibration
) -> tuple[Floats, Floats]:
    """One less the mean AUC of each class against the rest, as sums (folds, points) and totals.

    Folds are too small for an AUC of their own, so rows are ranked together, and each fold
    answers for its rows' influence on the result.
    """
    folds = row_scores.folds
    rows = np.concatenate([fold.rows for fold in folds])
    fold_of_row = np.repeat(np.arange(len(folds)), [len(fold.rows) for fold in folds])
    codes, weights = row_scores.codes[rows], row_scores.weights[rows]
    logs = np.concatenate([fold.log_probabilities(rule, calibration) for fold in folds], axis=2)
    totals, classes = np.bincount(fold_of_row, weights) / weights.sum(), np.unique(codes)
    if len(classes) < 2:
        raise VDAError("metric='auc' needs held-out rows of two classes. Check cv.")
    sums = np.zeros((len(folds), len(rule)))
    for point, c in itertools.product(range(len(rule)), classes):
        log_odds = -nonconformity_of(logs[point], (np.arange(logs.shape[1]) == c)[:, None])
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
