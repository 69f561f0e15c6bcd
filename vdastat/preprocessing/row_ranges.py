"""The least and greatest measurement of each row, which tell raw values from logs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.design.value_kinds import COUNTS, CT, KINDS, LARGEST_LOG, NAMES, READY
from vdastat.errors import VDAError
from vdastat.matrices import dense, row_maxima, submatrix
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


def refuse_impossible(batch: Batch, columns: Ints, kinds: Array, names: Sequence[str]) -> None:
    """Refuse a value that its row's kind cannot have. `names` are those of all the columns."""
    if not (is_raw := kinds != KINDS.index(READY)).any():
        return
    ranges = RowRanges.of(batch, columns)
    is_negative = is_raw & (ranges.lowest < 0)
    is_too_late = (kinds == KINDS.index(CT)) & (ranges.highest > LARGEST_LOG)
    if not (is_wrong := is_negative | is_too_late).any():
        return
    row, places = int(is_wrong.argmax()), np.flatnonzero(np.isin(batch.columns, columns))
    values = dense(submatrix(batch.x, np.array([row]), places))[0]
    worst = np.nanargmin(values) if is_negative[row] else np.nanargmax(values)
    name, kind = names[batch.columns[places[worst]]], KINDS[kinds[row]]
    if is_too_late[row]:
        remedy = "If it stands for a well that was not detected, set it to missing."
    elif kind == CT:
        remedy = "For delta Ct, or Ct that is already negated, leave preprocess out."
    else:
        remedy = "If the values are already logged, leave preprocess out. If a background was "
        remedy += f"subtracted, set those below 0 to 0{' and round them' * (kind == COUNTS)}."
    raise VDAError(
        f"Column {name!r} holds {values[worst]:g}, which {NAMES[kind]} cannot. {remedy} If it is "
        f"a covariate, fit with penalty_factor={{{name!r}: 0}}."
    )
