"""The one rule for weights. Nothing else decides what a row counts for.

| Purpose                                          | Case weights | Class weights |
|--------------------------------------------------|--------------|---------------|
| `fitting`: the loss, the search, decision rules  | yes          | yes           |
| `scoring`: held-out errors and all other scores  | yes          | yes           |
| `describing`: markers, sets, confusion tables    | yes          | no            |

With several studies, `at_one_mix` changes the weights of the folds within them.

A weight says how much a row matters, and not how much is known. So an interval counts Kish's
effective number of cases, which no weight can raise above the number of rows. Only a recipe that
depends on the size of the data takes a whole-number weight as that many copies of its row.
`freq_weights` needs no rule: it repeats the rows before anything else sees them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vdastat.array_types import Floats, Ints

_MOST_COPIES = 1e9  # larger weights are whole numbers only for want of digits
NEGLIGIBLE = 1e-6  # not 0, so that a fold of such rows alone still has a score


@dataclass(frozen=True)
class Weights:
    """A row of weight 0 takes no part."""

    fitting: Floats  # (rows,)
    describing: Floats  # (rows,)
    of_class: Floats  # (classes,)
    copies: Ints | None  # (rows,) the case weights, if they are unequal whole numbers

    @classmethod
    def of(cls, of_case: Floats, of_class: Floats, codes: Ints) -> Self:
        is_unequal = of_case[of_case > 0].min() < of_case.max() <= _MOST_COPIES
        copies = of_case.astype(np.int64) if is_unequal and (of_case % 1 == 0).all() else None
        scaled = of_case / of_case.max()
        return cls(scaled * of_class[codes], scaled, of_class, copies)

    @property
    def scoring(self) -> Floats:
        """A model is judged by what it was asked to do."""
        return self.fitting

    @property
    def counts(self) -> Floats:
        """The case weights as a table shows them: whole numbers as given, others with mean 1."""
        if self.copies is not None:
            return self.copies.astype(float)
        return self.describing / self.describing[self.used].mean()

    @property
    def used(self) -> Ints:
        return np.flatnonzero(self.fitting > 0)

    def used_among(self, rows: Ints | None) -> Ints:
        """None stands for all the rows."""
        return self.used if rows is None else rows[self.fitting[rows] > 0]

    @property
    def are_equal(self) -> bool:
        return bool(np.ptp(self.fitting[self.used]) == 0)

    def n_cases(self, rows: Ints) -> int:
        """The size of some rows, for a recipe. An interval takes `effective_cases` instead."""
        return len(rows) if self.copies is None else int(self.copies[rows].sum())

    def take(self, rows: Ints) -> "Weights":
        copies = None if self.copies is None else self.copies[rows]
        return Weights(self.fitting[rows], self.describing[rows], self.of_class, copies)

    def on(self, rows: Ints, multipliers: Floats | float = 1.0) -> "Weights":
        """With `rows` alone in use, each perhaps standing for several."""
        factor = np.zeros(len(self.fitting))
        factor[rows] = multipliers
        return replace(self, fitting=self.fitting * factor, describing=self.describing * factor)

    def repeated(self, times: Ints) -> "Weights":
        """With each row there so many times."""
        copies = times if self.copies is None else self.copies * times
        return Weights(self.fitting * times, self.describing * times, self.of_class, copies)


def at_one_mix(weights: Floats, codes: Ints, study: Ints) -> Floats:
    """`weights` changed so that every study has the same mix of classes: direct standardisation.

    Folds within studies are scored so. A study's offsets carry a trace of its own mix, so a model
    can tell the study from them, and on plain weights it would be rewarded for calling that study's
    commonest class. A study with a lopsided mix tells less, and counts by Kish's effective size.
    """
    totals = np.zeros((study.max() + 1, codes.max() + 1))
    np.add.at(totals, (study, codes), weights)
    own = totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-300)
    ratios = np.divide(totals.sum(axis=0), own, out=np.zeros_like(own), where=own > 0)
    mean, square = ((own * ratios**power).sum(axis=1, keepdims=True) for power in (1, 2))
    ratios *= mean / np.maximum(square, 1e-300)
    ratios[(own > 0).sum(axis=1) == 1] *= NEGLIGIBLE  # A study of one class compares nothing.
    ratios *= totals.sum(axis=0) / np.maximum((totals * ratios).sum(axis=0), 1e-300)
    return np.asarray(weights * ratios[study, codes])


def effective_cases(weights: Floats, units: Ints | None = None) -> float:
    """Kish's (sum w)^2 / sum w^2. Entries with the same number in `units` are one case."""
    by_case = weights if units is None else np.bincount(units, weights)
    return float(by_case.sum() ** 2 / (by_case @ by_case))
