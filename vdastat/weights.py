"""The one rule for weights. Nothing else decides what a row counts for.

| Purpose                                          | Case weights | Class weights |
|--------------------------------------------------|--------------|---------------|
| `fitting`: the loss, the search, decision rules  | yes          | yes           |
| `scoring`: held-out errors and all other scores  | yes          | yes           |
| `describing`: markers, sets, confusion tables    | yes          | no            |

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


def effective_cases(weights: Floats, units: Ints | None = None) -> float:
    """Kish's (sum w)^2 / sum w^2. Entries with the same number in `units` are one case."""
    by_case = weights if units is None else np.bincount(units, weights)
    return float(by_case.sum() ** 2 / (by_case @ by_case))
