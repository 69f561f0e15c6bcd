"""What the blocks' `preprocess` means for the training rows: which holes are holes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Bools, Ints
from vdastat.design.arrays import are_among, find_missing
from vdastat.design.blocks import Block
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES, KINDS, recognise
from vdastat.matrices import column_sums, holes_in, row_sums


@dataclass(frozen=True)
class RawValues:
    """A matrix of plain columns as it was read."""

    value_kinds: list[Array]  # for each block, each row's position in KINDS, as its study has it
    holes: Bools  # the rows that lack a value, other than by not detecting it
    n_holes: dict[str, int]  # for each column that has any
    empty_columns: set[str]  # that have no value at all
    is_empty: Bools  # the rows that have no counts at all in some block
    remedy: str  # to add to a message about the holes

    @classmethod
    def of(
        cls,
        x: Any,
        names: Sequence[str],
        index: "pd.Index[Any]",
        blocks: Sequence[Block],
        measured: Sequence[set[str]],
        study: Ints,
        lacking: Sequence[tuple[Bools, Collection[str]]],
    ) -> Self:
        """`measured` has the names of each block's measurements.

        `lacking` has the rows that lack each block, and its columns. Those cells are no holes.
        """
        holes, by_column = find_missing(x, names, index)
        is_hole = holes_in(x) if holes.any() else None
        by_row = row_sums(is_hole, np.ones(len(names), bool)) if holes.any() else holes * 0.0
        value_kinds, is_empty, remedy = [], np.zeros(len(index), bool), ""
        n_with_block = np.full(len(names), len(index))
        for block, own, (lacks, members) in zip(blocks, measured, lacking, strict=True):
            if lacks.any():
                is_member = are_among(names, set(members))
                by_row -= lacks * is_member.sum()
                by_column -= is_member * lacks.sum()
                n_with_block -= is_member * lacks.sum()
            is_own = are_among(names, own)
            found = _value_kinds(x, np.flatnonzero(is_own), block.preprocess, study)
            value_kinds.append(found)
            is_counts, is_intensities, is_ct = (
                (found == KINDS.index(value_kind)) & ~lacks
                for value_kind in (COUNTS, INTENSITIES, CT)
            )
            if block.preprocess and is_counts.any() and is_own.any():
                is_empty |= is_counts & (row_sums(x, is_own) == 0)
            if not by_column[is_own].any():
                continue
            if block.preprocess and (has_floor := is_intensities | is_ct).any():
                by_row -= has_floor * row_sums(is_hole, is_own)
                by_column -= (column_sums(is_hole, has_floor[None] * 1.0)[0] * is_own).astype(int)
            elif is_intensities.any():
                remedy = ' If missing means not detected, pass preprocess="intensities".'
            elif is_counts.any():
                remedy = " If a missing count means no reads, fill in 0."
        n_holes = {names[j]: int(by_column[j]) for j in np.flatnonzero(by_column).tolist()}
        empty = set(compress(names, (by_column == n_with_block) & (by_column > 0)))
        return cls(value_kinds, by_row > 0, n_holes, empty, is_empty, remedy)


def _value_kinds(x: Any, columns: Ints, preprocess: str | None, study: Ints) -> Array:
    found = np.zeros(len(study), np.int8)
    for rows in (np.flatnonzero(study == each) for each in np.unique(study)):
        is_told = preprocess is None or preprocess == "auto"
        found[rows] = KINDS.index(recognise(x, rows, columns) if is_told else str(preprocess))
    return found
