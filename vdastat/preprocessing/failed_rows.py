"""Rows in which nothing was detected, which are failed samples if no class is ever like that."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import listing
from vdastat.io.export.program import Op, Program
from vdastat.matrices import column_sums
from vdastat.preprocessing.step import Batch, BlockStep

_IMPLAUSIBLE = 0.01  # A row is taken to have failed if its chance in any class is below this.
_MOST_CONTROLS = 5
# Columns go undetected together, so controls are heeded unless the chance is below this too.
_BEYOND_DOUBT = 1e-6


def miss_rates(x: Any, rows: Ints, codes: Ints) -> Floats:
    """Each column's share of undetected values, in the class where that is highest.

    Half a row is added to each side, as in Jeffreys' prior, so that no share is 0.
    """
    membership = np.zeros((codes.max() + 1, x.shape[0]))
    membership[codes[rows], rows] = 1.0
    membership = membership[membership.any(axis=1)]
    sizes = membership.sum(axis=1, keepdims=True)
    missed = sizes - column_sums(x, membership, lambda values: values > 0)
    return np.asarray(((missed + 0.5) / (sizes + 1)).max(axis=0))


@dataclass(frozen=True, kw_only=True)
class Conversion(BlockStep):
    """A step that takes raw values to logs, and knows how often each column goes undetected.

    A class may lack all of a panel. Its samples are then told from failed ones by some controls,
    which are the block's other columns that are most often detected, if the data has them.
    """

    miss_rates: Floats

    def _is_failure(self, columns: Ints, chance: float = _IMPLAUSIBLE) -> bool:
        """Whether to detect none of `columns` means that the sample failed."""
        rates = self.miss_rates[np.isin(self.columns, columns)]
        return bool(np.log(rates).sum() < np.log(chance))

    def controls(self, columns: Ints) -> Ints:
        """There are none if `columns` can tell a failure alone, or if no others could."""
        is_other = ~np.isin(self.columns, columns)
        if is_other.all() or self._is_failure(columns, _BEYOND_DOUBT):
            return columns[:0]
        best = np.argsort(self.miss_rates[is_other], kind="stable")[:_MOST_CONTROLS]
        controls = np.sort(self.columns[is_other][best])
        return controls if self._is_failure(np.r_[columns, controls]) else columns[:0]

    def _with_failures(self, batch: Batch, columns: Ints, is_blank: Bools) -> Batch:
        """`is_blank` marks the rows that show nothing in `columns`."""
        is_failure = batch.lacks_controls.get(self.block, self._is_failure(columns))
        return batch.with_failed(is_blank & is_failure)

    def _export_failures(self, program: Program, columns: Ints, is_blank: Op) -> None:
        if len(controls := self.controls(columns)):
            program.notes.append(
                f"{listing(program.column_names[j] for j in controls)} are not in the model. They "
                "only tell a failed sample from one that lacks all the model's measurements."
            )
        names, is_silent = [program.column_names[j] for j in controls], Op("+", 0, 1)
        for j, name in zip(controls, names, strict=True):
            if name not in program.inputs:
                program.read(name, is_optional=True, example=self._example(j))
            is_silent *= Op("<=", Op("fill", Op("input", name), 0), 0)
        if names:
            is_blank *= Op("if", program.lacks(names), self._is_failure(columns), is_silent)
        if names or self._is_failure(columns):
            program.fail_if(is_blank)

    def _example(self, column: int) -> float:
        """A value that counts as detected, for a workbook's made-up row."""
        return 1.0
