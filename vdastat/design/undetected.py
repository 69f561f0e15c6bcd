"""The words and codes that instruments write where they detected nothing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse

from vdastat.array_types import Array, Ints
from vdastat.design.blocks import Block
from vdastat.design.cells import CellTable
from vdastat.design.columns import CT_WORDS, OTHER_WORDS, as_objects, is_declared_factor
from vdastat.design.table import Table
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES
from vdastat.errors import VDAError
from vdastat.matrices import chunks, room_for, stored_entries, with_stored_values


@dataclass(frozen=True)
class Undetected:
    """What stands for "not detected" in some columns, and the number to read it as."""

    words: Sequence[str] = ()  # in capitals, as they are compared
    codes: Sequence[float] = ()
    is_zero: bool = False  # A count that was not detected is 0. Any other value is missing.

    @classmethod
    def of(cls, block: Block, takes_ct_words: bool = True) -> Self:
        words = [own.upper() for own in block.undetected if isinstance(own, str)]
        if block.preprocess in (INTENSITIES, CT, "auto"):
            words += [*OTHER_WORDS, *(CT_WORDS if takes_ct_words else ())]
        codes = [own for own in block.undetected if not isinstance(own, str)]
        return cls(words, codes, block.preprocess == COUNTS)

    @property
    def stand_in(self) -> float:
        return 0.0 if self.is_zero else np.nan

    def in_table(self, table: Table, names: Iterable[str]) -> Table:
        """A table in which those of `names` that hold numbers are plain, with stand-ins.

        One word makes `read_csv` take a whole column for text, so numbers may be text too.
        """
        names = [name for name in names if name in table and name not in table.repeated]
        if isinstance(table, CellTable):  # Its genes are in a matrix of numbers.
            genes = [place for place in table.positions(names) if place < len(table.genes)]
            if self.codes and genes:
                table = table.with_matrix(self.in_matrix(table.matrix(), np.array(genes)))
            names = [name for name in names if name not in table.genes]
        read = names if self.codes else table.special.intersection(names)
        values = {name: self._in_column(table.column(name)) for name in read}
        changed = {name: own for name, own in values.items() if own is not None}
        return table.with_columns(changed) if changed else table

    def _in_column(self, column: "pd.Series[Any]") -> Array | None:
        """None if the column is to stay as it is."""
        if is_declared_factor(column) or column.dtype.kind not in "iufOU":
            return None
        if isinstance(column.dtype, np.dtype | pd.SparseDtype) and column.dtype.kind != "O":
            is_coded = np.isin(column.to_numpy(), self.codes)
            return np.where(is_coded, self.stand_in, column.to_numpy()) if is_coded.any() else None
        values = as_objects(column)
        is_word = [isinstance(v, str) and v.strip().upper() in self.words for v in values]
        values[is_word] = self.stand_in
        try:
            found = np.array(values, float)
        except (TypeError, ValueError):
            # A factor stays whole. Among numbers, the text that is left is refused later.
            is_number = pd.to_numeric(pd.Series(values).astype(str), errors="coerce").notna()
            return values if is_number.mean() > 0.5 else None
        return np.where(np.isin(found, self.codes), self.stand_in, found)

    def in_matrix(self, x: Any, columns: Ints) -> Any:
        """A copy of `x` with stand-ins in `columns`; or `x` itself, if there are no codes."""
        if not self.codes:
            return x
        is_own = np.isin(np.arange(x.shape[1]), columns)
        if not scipy.sparse.issparse(x):
            out = room_for(x, x.shape[1])
            for part in chunks(*x.shape):
                out[part] = np.where(np.isin(x[part], self.codes) & is_own, self.stand_in, x[part])
            return out
        if 0 in self.codes and not self.is_zero:
            raise VDAError(
                "undetected=[0] would fill a sparse matrix. Pass it dense, or leave 0 out."
            )
        values = x.data.astype(float)
        for part, _, places in stored_entries(x):
            values[part][np.isin(values[part], self.codes) & is_own[places]] = self.stand_in
        return with_stored_values(x, values)
