"""What cross-validation saw of single rows: the yardstick for prediction sets and typicality."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.search.thinning import thinned

_MOST_ROWS, _MOST_SCORES = 5000, 100_000


def witnesses(rows: Ints, codes: Ints, k: int) -> Floats:
    """For every row, how many it stands for when held-out scores are kept; 0 if they are not."""
    chosen, counts = thinned(rows, codes, min(_MOST_ROWS, _MOST_SCORES // k))
    stands_for = np.zeros(len(codes))
    stands_for[chosen] = counts
    return stands_for


@dataclass(frozen=True)
class RowScores:
    """The scores of one fold's witnesses, before any sharpness is chosen."""

    rows: Ints
    scores: Array  # (points, rules, k, rows) float32
    strangeness: Array  # (points, rows) float32

    def take(self, points: Ints) -> "RowScores":
        return replace(self, scores=self.scores[points], strangeness=self.strangeness[points])

    def log_probabilities(self, rule: Ints, sharpness: Floats) -> Floats:
        """(points, k, rows), under each point's own rule and sharpness."""
        scaled = self.scores[np.arange(len(rule)), rule] * sharpness[:, None, None]
        return scaled - np.log(np.exp(scaled).sum(axis=1, keepdims=True))  # the top score is 0


@dataclass(frozen=True)
class HeldOut:
    """Rows as seen by models that were not fitted on them, for every candidate."""

    rows: Ints | None  # None in an older file
    codes: Ints  # (rows,)
    counts: Floats  # (rows,) how much of the population each stands for
    surprise: Array  # (points, rows) minus the log odds of the row's own class
    strangeness: Array  # (points, rows)

    @classmethod
    def of(
        cls, folds: Sequence[RowScores], codes: Ints, counts: Floats, rule: Ints, sharpness: Floats
    ) -> "HeldOut":
        surprises = []
        for fold in folds:
            logs = fold.log_probabilities(rule, sharpness)
            is_own = codes[fold.rows] == np.arange(logs.shape[1])[:, None]
            surprises.append(surprise_at(logs, is_own))
        # Repeats add no new rows, so each counts once, as it was first held out.
        rows, first = np.unique(np.concatenate([fold.rows for fold in folds]), return_index=True)
        surprise = np.hstack(surprises)[:, first].astype(np.float32)
        strangeness = np.hstack([fold.strangeness for fold in folds])[:, first]
        kept = counts[rows] > 0
        rows = rows[kept]
        return cls(rows, codes[rows], counts[rows], surprise[:, kept], strangeness[:, kept])

    def take(self, points: Ints) -> "HeldOut":
        return replace(self, surprise=self.surprise[points], strangeness=self.strangeness[points])

    def surprise_limit(self, point: int, level: float, among: Bools | None, unseen: float) -> float:
        """The conformal quantile: a new row's surprise is within it with probability `level`."""
        among = np.ones(len(self.codes), bool) if among is None else among
        surprise, counts = self.surprise[point, among], self.counts[among]
        if not len(surprise):
            return np.inf
        order = np.argsort(surprise, kind="stable")
        # The new row counts as one more, of unknown surprise, or as `unseen` of them.
        covered = np.cumsum(counts[order]) / (counts.sum() + unseen * _new_rows_count(counts))
        return float(np.append(surprise[order], np.inf)[np.searchsorted(covered, level - 1e-12)])

    def share_as_strange(self, point: int, strangeness: Floats) -> Floats:
        """The conformal p-value: the share of rows at least this strange, counting the new one."""
        order = np.argsort(self.strangeness[point], kind="stable")
        tail = np.append(np.cumsum(self.counts[order][::-1])[::-1], 0.0) + _new_rows_count(
            self.counts
        )
        places = np.searchsorted(self.strangeness[point, order], strangeness * (1 - 1e-6))
        return tail[places] / tail[0]


def _new_rows_count(counts: Floats) -> float:
    """What a row drawn from the population can be expected to stand for."""
    return float(counts @ counts / counts.sum())


def surprise_at(scores: Floats, is_class: Bools) -> Floats:
    """Minus the log odds of one class for each row, from log probabilities (..., k, rows).

    Log odds keep confident rows apart, where their probabilities would all round to 1.
    """
    rivals = np.where(is_class, -np.inf, scores)
    best = rivals.max(axis=-2, keepdims=True)
    others = best[..., 0, :] + np.log(np.exp(rivals - best).sum(axis=-2))
    return others - np.where(is_class, scores, 0.0).sum(axis=-2)
