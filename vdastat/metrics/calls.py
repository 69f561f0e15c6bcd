"""Predictions beside the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.metrics.intervals import UNDEFINED, Estimate, Sampling
from vdastat.prediction.call_rule import NO_CALL, CallRule
from vdastat.prediction.conformal import nonconformity_of
from vdastat.prediction.logit import Logit


def brier_scores(truth: Ints, probabilities: Floats) -> Floats:
    """Each row's squared distance from certainty of its true class, from 0 to 2."""
    is_own = truth[:, None] == np.arange(probabilities.shape[1])
    return np.asarray(((probabilities - is_own) ** 2).sum(axis=1))


@dataclass(frozen=True)
class Calls:
    """A row that was held out several times has several calls."""

    truth: Ints
    predicted: Ints  # `NO_CALL` where the rule gave no class
    probabilities: Floats
    scores: Floats  # their logs, before any floor, which keep apart rows that round to 1
    sampling: Sampling
    counts: Floats  # what each adds to a confusion table
    labels: Sequence[Any]
    is_ordered: bool
    positive: int | None  # by default the second of two classes
    n_known: int  # the model's own classes come first among the labels
    names: "pd.Index[Any]"  # of each call's row
    rule: CallRule
    is_for_anndata: bool
    by_parent: Ints | None = None  # 1 where a parent was called rightly, -1 wrongly, and else 0
    folds: Ints | None = None  # of held-out calls
    fold_inflation: float = 1.0  # of the variance of a difference between held-out measures
    # Held-out calls stand in for a model of all the rows. Intervals stretch as far as it differs:
    more_calls: Floats | None = None  # (k,) in the share of rows that it gives to each class,
    slope_multiples: tuple[float, ...] = (1.0,)  # and in how confident it is

    @property
    def positive_class(self) -> int | None:
        return 1 if self.positive is None and self.n_known == 2 else self.positive

    @property
    def weights(self) -> Floats:
        return self.sampling.weights

    @property
    def rows(self) -> Ints:
        return self.sampling.rows

    @property
    def has_class(self) -> Bools:
        return np.asarray(self.predicted != NO_CALL)

    @property
    def called_totals(self) -> Floats:
        """Each class's weight among the rows that the error counts."""
        weights = self.weights * ~self.outcomes["no_call"]
        return np.asarray(
            np.bincount(self.truth, weights if weights.any() else self.weights), float
        )

    @property
    def outcomes(self) -> dict[str, Bools]:
        """Each call is just one of these."""
        parent = np.zeros(len(self.truth)) if self.by_parent is None else self.by_parent
        return {
            "right": self.predicted == self.truth,
            "coarser": parent > 0,
            "wrong": (self.has_class & (self.predicted != self.truth)) | (parent < 0),
            "no_call": ~self.has_class & (parent == 0),
        }

    @cached_property
    def log_odds(self) -> Floats:
        """Of each class against the rest. Differences of mere rounding are ties."""
        classes, logs = np.arange(len(self.labels))[:, None], np.maximum(self.scores.T, -1e300)
        return np.column_stack([-nonconformity_of(logs, classes == c) for c in classes]).round(8)

    @property
    def could_be_right(self) -> Bools:
        """The calls that count, on rows of a class that the model knows."""
        return (self.weights > 0) & (self.truth < self.n_known)

    def mean(self, values: Any) -> float:
        return float(np.average(values, weights=self.weights))

    def share(
        self, is_hit: Bools, among: Bools | None = None, could_hit: Bools | None = None
    ) -> Estimate:
        among = np.ones(len(is_hit), bool) if among is None else among
        return self.sampling.share(is_hit, among, could_hit)

    @property
    def why_no_interval(self) -> str:
        return ""

    def take(self, calls: Bools) -> Self:
        by_call = ("truth", "predicted", "probabilities", "scores", "counts", "names")
        own: dict[str, Any] = {name: getattr(self, name)[calls] for name in by_call}
        folds = None if self.folds is None else self.folds[calls]
        own["by_parent"] = None if self.by_parent is None else self.by_parent[calls]
        return replace(self, **own, sampling=self.sampling.take(calls), folds=folds)

    @property
    def auc_classes(self) -> Ints:
        return np.array([1]) if self.n_known == 2 else np.arange(self.n_known)

    def auc(self, *classes: int) -> Estimate:
        """Of some classes against the rest; by default of them all."""
        return self.sampling.auc(self.log_odds, self.truth, np.array(classes or self.auc_classes))

    def diagnostics(self, c: int) -> dict[str, Estimate]:
        """With class `c` as the disease, among the rows that got a class."""
        has, lacks = (self.truth == c) & self.has_class, (self.truth != c) & self.has_class
        is_called, is_cleared = self.predicted == c, (self.predicted != c) & self.has_class
        more = 0.0 if self.more_calls is None else float(self.more_calls[c])
        return {
            "sensitivity": self.share(is_called, has).stretched(more),
            "specificity": self.share(is_cleared, lacks).stretched(-more),
            "ppv": self.share(has, is_called, could_hit=has),
            "npv": self.share(lacks, is_cleared, could_hit=lacks),
        }

    def calibration_slope(self) -> Estimate:
        """b in the logit whose scores are a[class] + b log p. Below 1, the model is too confident.

        For two classes this is the usual regression on the predicted log odds.
        """
        used = self.could_be_right
        if not used.any() or (self.scores == self.scores[0]).all():
            return UNDEFINED
        classes, truth = np.unique(self.truth[used], return_inverse=True)
        logs = np.log(np.maximum(self.probabilities[np.ix_(used, classes)], 1e-300))
        slope = self._recalibration(used, truth, by_class=logs.T)
        ends = np.outer(slope.interval, self.slope_multiples)
        return Estimate(slope.value, float(ends.min()), float(ends.max()))

    def calibration_intercept(self, c: int) -> Estimate:
        """What must be added to the log odds of `c` for it to be as common as it is predicted."""
        used = self.could_be_right
        own, rest = self.probabilities[used, c], np.delete(self.probabilities[used], c, 1).sum(1)
        logs = np.log(np.maximum([rest, own], 1e-300))
        return self._recalibration(used, (self.truth[used] == c).astype(np.int64), offset=logs)

    def _recalibration(self, used: Bools, truth: Ints, **scores: Floats) -> Estimate:
        if len(np.unique(truth)) < 2:
            return UNDEFINED
        sampling = self.sampling.take(used)
        weights = sampling.weights / sampling.weights.sum()
        logit = Logit(np.ones((1, len(truth))), truth, weights, **scores)
        return sampling.coefficient(logit, free=slice(1, None))  # the first intercept stays 0
