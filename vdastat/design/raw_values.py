"""What `preprocess=` means for the training rows: each study's kind, and which holes are holes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Bools, Ints
from vdastat.design.arrays import find_missing, row_name, rows_of
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES, KINDS, recognise
from vdastat.errors import warn
from vdastat.matrices import row_sums


@dataclass(frozen=True)
class RawValues:
    """A matrix of plain columns as it was read."""

    kinds: Array  # each row's position in KINDS, by study; with no `preprocess`, how it looks
    holes: Bools  # the rows that lack a value, other than by not detecting it
    n_holes: Ints  # by column
    is_empty: Bools  # the rows that have no counts at all
    is_converted: bool

    @classmethod
    def of(
        cls,
        x: Any,
        names: Sequence[str],
        index: "pd.Index[Any]",
        is_measurement: Bools,
        preprocess: str | None,
        study: Ints,
    ) -> Self:
        holes, n_holes = find_missing(x, names, index)
        kinds, columns = np.zeros(len(index), np.int8), np.flatnonzero(is_measurement)
        for rows in (np.flatnonzero(study == each) for each in np.unique(study)):
            is_told = preprocess is None or preprocess == "auto"
            kinds[rows] = KINDS.index(recognise(x, rows, columns) if is_told else str(preprocess))
        if preprocess is None:
            return cls(kinds, holes, n_holes, np.zeros(len(index), bool), False)
        has_limit = np.isin(kinds, [KINDS.index(INTENSITIES), KINDS.index(CT)])
        if (holes & has_limit).any():
            others, rows = np.flatnonzero(~is_measurement), np.flatnonzero(~has_limit)
            holes, of_others = find_missing(x[:, others], names, index)
            holes[rows], n_holes = find_missing(rows_of(x, rows), names, index)
            n_holes[others] = of_others
        is_empty = (kinds == KINDS.index(COUNTS)) & bool(len(columns))
        if is_empty.any():
            is_empty &= row_sums(x, is_measurement) == 0
        if is_empty.any():
            rows_named = ", ".join(row_name(index, int(i)) for i in np.flatnonzero(is_empty)[:3])
            warn(
                f"Left out {is_empty.sum():,} of {len(index):,} rows, which have no counts at all "
                f"and look like failed samples: {rows_named}{', ...' * bool(is_empty.sum() > 3)}."
            )
        return cls(kinds, holes, n_holes, is_empty, True)

    def by_name(self, names: Sequence[str]) -> dict[str, int]:
        """The number of holes in each column that has any."""
        return {names[j]: int(self.n_holes[j]) for j in np.flatnonzero(self.n_holes).tolist()}

    @property
    def remedy(self) -> str:
        """What to add to a message about missing values, if they look like undetected ones."""
        if not (self.holes & (self.kinds == KINDS.index(INTENSITIES))).any() or self.is_converted:
            return ""
        return ' If missing means not detected, pass preprocess="intensities".'
