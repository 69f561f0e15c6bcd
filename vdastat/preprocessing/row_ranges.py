"""The least and greatest measurement of each row, which tell raw values from logs."""

from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.matrices import row_maxima
from vdastat.preprocessing.step import Batch


@dataclass(frozen=True)
class RowRanges:
    """Both take in 0, so that sparse rows and empty rows need no special case."""

    lowest: Floats
    highest: Floats

    @staticmethod
    def of(batch: Batch, columns: Ints) -> "RowRanges":
        """Over those of `columns` that the batch has."""
        is_own = np.isin(batch.columns, columns)

        def work() -> RowRanges:
            lowest = -row_maxima(batch.x, is_own, lambda values: -values)
            return RowRanges(lowest, row_maxima(batch.x, is_own))

        return batch.remembered(("ranges", is_own.tobytes()), work)

    @staticmethod
    def are_whole(batch: Batch, columns: Ints) -> Bools:
        is_own = np.isin(batch.columns, columns)
        return batch.remembered(
            ("whole", is_own.tobytes()), lambda: row_maxima(batch.x, is_own, lambda v: v % 1) == 0
        )
