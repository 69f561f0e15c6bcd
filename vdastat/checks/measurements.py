"""What the checks look at: one block's values, as they were read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.arrays import rows_named
from vdastat.design.blocks import Block
from vdastat.design.value_kinds import spaced
from vdastat.errors import listing
from vdastat.matrices import dense, row_sums, submatrix

# A sample of the values shows what each column is like, and keeps the checks quick.
_MOST_ENTRIES, _FEWEST_ROWS, _MOST_COLUMNS = 400_000, 30, 60_000


@dataclass(frozen=True)
class CheckedRows:
    """Rows on the columns that were read, with whatever else is known of them."""

    x: Any
    names: Sequence[str]  # of the columns of `x`
    used: Ints
    index: "pd.Index[Any]"  # of the user's data
    origin: Ints  # each row's position there
    codes: Ints | None = None
    classes: Sequence[Any] = ()
    study: Ints | None = None
    studies: Sequence[Any] = ()

    @cached_property
    def by_study(self) -> list[Ints]:
        if self.study is None:
            return [self.used]
        return [self.used[self.study[self.used] == s] for s in range(len(self.studies))]

    def named(self, rows: Ints) -> str:
        return rows_named(self.index, self.origin[rows])


@dataclass(frozen=True)
class Measurements:
    """`block.columns` are places in `rows.x`, and `block.value_kinds` go with its studies."""

    rows: CheckedRows
    block: Block

    @property
    def n_columns(self) -> int:
        return len(self.block.columns)

    @cached_property
    def is_own(self) -> Bools:
        return np.isin(np.arange(self.rows.x.shape[1]), self.block.columns)

    @cached_property
    def sums(self) -> Floats:
        return row_sums(self.rows.x, self.is_own)

    @cached_property
    def n_detected(self) -> Floats:
        return row_sums(self.rows.x, self.is_own, lambda values: np.abs(values) > 0)

    def rows_of(self, *value_kinds: str) -> Ints:
        pairs = zip(self.rows.by_study, self.block.value_kinds, strict=True)
        return np.concatenate([self.rows.used[:0], *(r for r, own in pairs if own in value_kinds)])

    @cached_property
    def value_kind(self) -> str:
        """That of the most rows."""
        return max(self.block.value_kinds, key=lambda own: len(self.rows_of(own)))

    @cached_property
    def sample_columns(self) -> Ints:
        return spaced(self.block.columns, _MOST_COLUMNS)

    @cached_property
    def sample_rows(self) -> Ints:
        """Some of those that have `value_kind`."""
        most = max(_MOST_ENTRIES // len(self.sample_columns), _FEWEST_ROWS)
        return spaced(np.sort(self.rows_of(self.value_kind)), most)

    @cached_property
    def sample(self) -> Floats:
        return dense(submatrix(self.rows.x, self.sample_rows, self.sample_columns))

    @cached_property
    def is_whole(self) -> Bools:
        """For each column of the sample."""
        return np.asarray(~(self.sample > np.floor(self.sample)).any(axis=0))

    @cached_property
    def is_like_a_count(self) -> Bools:
        """Large numbers are often whole only because they were saved with few digits."""
        return np.asarray(self.is_whole & ((self.sample > 0) & (self.sample < 1e4)).any(axis=0))

    def listed(self, places: Any, limit: int = 5) -> str:
        """The names of some columns of the sample."""
        return listing((self.rows.names[j] for j in self.sample_columns[places]), limit)
