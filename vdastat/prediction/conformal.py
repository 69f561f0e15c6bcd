"""Conformal prediction, in which new rows are compared with the folds' held-out rows.

Vovk's (2015) cross-conformal method scores a new row by each fold's model. Here the final one does.

It gives prediction sets, whose nonconformity score is minus a class's log odds. It also gives
`typicality`, a conformal p-value whose score is the distance from the nearest class.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.prediction.probabilities import Calibration
from vdastat.subsampling import subsample
from vdastat.weights import effective_cases

# More calibration rows would barely move a quantile, and they are kept for every candidate.
_MOST_ROWS, _MOST_SCORES = 5000, 100_000
# Fewer studies cannot show how bad a new one may be, so the sets must then hold in each of them.
_MANY_STUDIES = 10


def calibration_counts(rows: Ints, codes: Ints, k: int, at_least: int = 0) -> Floats:
    """For every row, how many it stands for as a calibration row; 0 if it is not one.

    Asking for `at_least` so many rows only adds to them.
    """
    chosen, counts = subsample(rows, codes, max(min(_MOST_ROWS, _MOST_SCORES // k), at_least))
    stands_for = np.zeros(len(codes))
    stands_for[chosen] = counts
    return stands_for


@dataclass(frozen=True)
class RowScores:
    """The class scores of some held-out rows, before they are calibrated."""

    rows: Ints
    is_learned: Bools  # (rows,) whether the model had been trained on the row's class
    scores: Floats  # (points, rules, k, rows)
    loss: Floats  # (points, rows) VDA's own
    class_distance: Array  # (points, rows) float32, from the nearest class

    @classmethod
    def join(cls, parts: Sequence["RowScores"]) -> "RowScores":
        by_field = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in by_field))

    def take(self, points: Ints) -> "RowScores":
        by_point = self.scores[points], self.loss[points], self.class_distance[points]
        return RowScores(self.rows, self.is_learned, *by_point)

    def log_probabilities(self, rule: Ints, calibration: Calibration) -> Floats:
        """(points, k, rows), under each point's own rule and calibration."""
        return calibration.log_probabilities(self.scores[np.arange(len(rule)), rule])


@dataclass(frozen=True)
class CalibrationRows:
    """Rows as seen by models that were not fitted on them, for every candidate."""

    rows: Ints | None  # None in an older file
    codes: Ints  # (rows,)
    counts: Floats  # (rows,) how much of the population each stands for
    nonconformity: Array  # (points, rows) minus the log odds of the row's own class
    class_distance: Array  # (points, rows) from the nearest class
    extra_misses: float = 0.0  # A set allows for this many more unseen rows than the new one.
    study: Ints | None = None  # (rows,) if they were left out by study; None in an older file

    @classmethod
    def of(
        cls,
        folds: Sequence[RowScores],
        codes: Ints,
        counts: Floats,
        rule: Ints,
        calibration: Calibration,
        study: Ints | None,
    ) -> "CalibrationRows":
        by_fold = []
        for fold in folds:
            logs = fold.log_probabilities(rule, calibration)
            is_own = codes[fold.rows] == np.arange(logs.shape[1])[:, None]
            by_fold.append(nonconformity_of(logs, is_own))
        # Repeats add no new rows, so each counts once, as it was first held out.
        rows, first = np.unique(np.concatenate([fold.rows for fold in folds]), return_index=True)
        nonconformity = np.hstack(by_fold)[:, first].astype(np.float32)
        class_distance = np.hstack([fold.class_distance for fold in folds])[:, first]
        kept = counts[rows] > 0
        rows = rows[kept]
        return cls(
            rows,
            codes[rows],
            counts[rows],
            nonconformity[:, kept],
            class_distance[:, kept],
            study=None if study is None else study[rows],
        )

    def in_groups(self, groups: Ints) -> "CalibrationRows":
        """A new row comes with a new group, whose other rows are as unknown as it is."""
        assert self.rows is not None
        size = effective_cases(self.counts) / effective_cases(self.counts, groups[self.rows])
        return replace(self, extra_misses=max(size - 1, 0.0))

    def take(self, points: Ints) -> "CalibrationRows":
        return replace(
            self,
            nonconformity=self.nonconformity[points],
            class_distance=self.class_distance[points],
        )

    def nonconformity_limit(self, point: int, level: float, among: Bools | None) -> float:
        """The conformal quantile: a new row's score is within it with probability `level`."""
        unseen = 1.0
        if among is None:  # The cap keeps a small sample from putting every class in every set.
            unseen = max(min(1 + self.extra_misses, len(self.codes) * (1 - level) / level / 2), 1)
        among = np.ones(len(self.codes), bool) if among is None else among
        nonconformity, counts = self.nonconformity[point, among], self.counts[among]
        if not len(nonconformity):
            return np.inf
        limit = conformal_quantile(nonconformity, counts, level, unseen)
        if self.study is not None and len(np.unique(self.study)) < _MANY_STUDIES:
            for own in (self.study[among] == each for each in np.unique(self.study)):
                if own.sum() * (1 - level) >= 1 - 1e-9:  # Else it has too few rows to tell.
                    limit = max(
                        limit, conformal_quantile(nonconformity[own], counts[own], level, 0)
                    )
        return limit

    def share_as_distant(self, point: int, class_distance: Floats) -> Floats:
        """The conformal p-value: the share of rows at least this far, counting the new one."""
        order = np.argsort(self.class_distance[point], kind="stable")
        tail = np.append(np.cumsum(self.counts[order][::-1])[::-1], 0.0) + _new_rows_count(
            self.counts
        )
        places = np.searchsorted(self.class_distance[point, order], class_distance * (1 - 1e-6))
        return tail[places] / tail[0]


def conformal_quantile(scores: Array, counts: Floats, level: float, unseen: float = 1.0) -> float:
    """A new row counts as `unseen` more rows, whose score is unknown. So this can be infinite."""
    order = np.argsort(scores, kind="stable")
    covered = np.cumsum(counts[order]) / (counts.sum() + unseen * _new_rows_count(counts))
    return float(np.append(scores[order], np.inf)[np.searchsorted(covered, level - 1e-12)])


def _new_rows_count(counts: Floats) -> float:
    """What a row drawn from the population can be expected to stand for."""
    return float(counts @ counts / counts.sum())


def nonconformity_of(scores: Floats, is_class: Bools) -> Floats:
    """Minus the log odds of one class for each row, from log probabilities (..., k, rows).

    Log odds keep confident rows apart, where their probabilities would all round to 1.
    """
    rivals = np.where(is_class, -np.inf, scores)
    best = rivals.max(axis=-2, keepdims=True)
    others = best[..., 0, :] + np.log(np.exp(rivals - best).sum(axis=-2))
    return others - np.where(is_class, scores, 0.0).sum(axis=-2)
