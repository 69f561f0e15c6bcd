"""`preprocess="counts"`: each row is scaled to one total, and then logged."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.value_kinds import COUNTS
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Flag, Magnitude, Numbers, Text
from vdastat.matrices import (
    chunks,
    column_sums,
    has_holes,
    room_for,
    row_maxima,
    row_sums,
    stored_entries,
    sums_over_holes,
    with_stored_values,
)
from vdastat.preprocessing.failed_rows import Conversion, miss_rates
from vdastat.preprocessing.step import MOST_ABSENT, Batch, LearningRows, Recipe, block_record
from vdastat.subsampling import subsample
from vdastat.wording import counted

_PER_MILLION = 1e6  # the total to scale to, if no training row had counts
# A sample has failed if it has at most this many reads, and at most this share of the usual number.
_FEW_READS, _FAILED_DEPTH = 10, 0.01
_MOST_ROWS = 2000  # These are enough to learn each column's share of the total.
_MANY_STORED = 1_000_000  # Beyond this many, sparse logs are kept in single precision for memory.


@dataclass(frozen=True, kw_only=True)
class LogCounts(Conversion):
    """`log2(1 + count * depth / total)`.

    If a row lacks some columns, its total is estimated from the rest, by the share of the total
    that those had in training. A panel of ratios always does so, from its own columns.
    """

    name, position = "log counts", 20
    saved = block_record(
        "counted columns",
        total_name=Text(),
        depth=Magnitude(),
        shares=Numbers(float, "counted columns", least=1e-300),
        miss_rates=Numbers(float, "counted columns", least=1e-300),
        least_total=Magnitude(),
        largest_share=Magnitude(),
        had_other_totals=Flag(),
        is_for_ratios=Flag(),
        is_learned=Flag(),
    )

    total_name: str  # of the column that may hold a new row's total
    depth: float  # the median total in training
    shares: Floats  # each column's usual share of the total
    is_for_ratios: bool
    is_learned: bool = False  # whether any training row had counts
    # The rest serves only to warn of new rows.
    least_total: float = 0.0
    largest_share: float = 1.0  # of its row's total, that any one count had
    had_other_totals: bool = False  # whether the training data's column of totals was over others

    @classmethod
    def learn(
        cls, recipe: Recipe, batch: Batch, training: LearningRows, number: int = 0
    ) -> Self | None:
        if COUNTS not in (block := recipe.blocks[number]).possible_kinds:
            return None
        is_own = np.isin(batch.columns, block.columns)
        sums, ones = _sums(batch, is_own), np.ones(is_own.sum())
        step = cls(
            block=number,
            columns=batch.columns[is_own],
            total_name=block.total_name,
            depth=_PER_MILLION,
            shares=ones / len(ones),
            miss_rates=ones,
            is_for_ratios=block.normalize == "ratio",
        )
        rows = training.rows[(batch.is_of(COUNTS) & (sums > 0))[training.rows]]
        if not len(rows):
            return step
        weights, totals = training.weights.describing, sums[rows]
        median = _weighted_median(totals, weights[rows])
        some, counts = subsample(rows, training.codes, _MOST_ROWS)
        x = batch.x[some]
        shares = column_sums(x, (counts * weights[some] / sums[some])[None])[0, is_own]
        shares = np.maximum(shares, shares[shares > 0].min() / 2)  # Any column can have a count.
        return replace(
            step,
            # Rounding lets all the folds of a long table learn one depth, and share their logs.
            depth=median if len(some) == len(rows) else _rounded(median),
            shares=shares / shares.sum(),
            miss_rates=miss_rates(x, np.arange(len(some)), training.codes[some])[is_own],
            least_total=float(totals.min()),
            largest_share=float((row_maxima(x, is_own) / sums[some]).max()),
            had_other_totals=block.has_other_totals,
            is_learned=True,
        )

    @property
    def depends_on_columns(self) -> bool:
        return self.is_for_ratios

    @property
    def takes_totals(self) -> bool:
        return not self.is_for_ratios

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        if self.is_for_ratios or has_totals or not np.isin(columns, self.columns).any():
            return columns
        return np.union1d(columns, self.columns)

    def sums(self, batch: Batch) -> Floats:
        """Of the counts that the batch has."""
        return _sums(batch, np.isin(batch.columns, self.columns))

    def totals(self, batch: Batch, columns: Ints) -> Floats:
        """Each row's total over all the measurements, whichever of them the batch has."""
        estimates = self.sums(batch) / np.maximum(self.present_share(batch), 1e-300)
        is_given = self.uses_given_total(batch, columns)
        return (
            np.where(is_given, batch.totals[self.block], estimates) if is_given.any() else estimates
        )

    def uses_given_total(self, batch: Batch, columns: Ints) -> Bools:
        """The rows that have too few counts to add up, or none but those of the model's `columns`.

        With the counts at hand a given total is ignored, since it may be over other genes.
        """
        if self.block not in batch.totals:
            return np.zeros(batch.x.shape[0], bool)
        is_given = self.present_share(batch) < 1 - MOST_ABSENT
        if len(others := np.setdiff1d(self.columns, columns)):
            is_other = np.isin(batch.columns, others)
            is_given |= sums_over_holes(batch.x, is_other[:, None])[:, 0] == is_other.sum()
        return is_given

    def present_share(self, batch: Batch) -> Floats:
        """The share of the total that each row's counts usually make."""
        shares = np.zeros((len(batch.columns), 1))
        shares[np.isin(batch.columns, self.columns), 0] = self.shares[
            np.isin(self.columns, batch.columns)
        ]
        whole = 1.0 if np.count_nonzero(shares) == len(self.shares) else shares.sum()
        if not batch.remembered("has holes", lambda: has_holes(batch.x)):
            return np.full(batch.x.shape[0], whole)
        return whole - sums_over_holes(batch.x, shares)[:, 0]

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        is_counts, is_own = batch.is_of(COUNTS), np.isin(columns, self.columns)
        if not (is_counts.any() and is_own.any()):
            return batch.on(columns)

        def converted() -> Batch:
            totals = self.totals(batch, columns)
            factors = np.divide(self.depth, totals, out=np.zeros(len(totals)), where=totals > 0)
            own = batch.on(columns)
            if self.is_for_ratios:
                is_blank = self.sums(batch) <= self._most_reads_if_failed(columns)
                own = self._with_failures(own, columns, is_counts & is_blank)
            else:
                own = own.with_failed(
                    is_counts & ~(totals > self._most_reads_if_failed(self.columns))
                )
            return replace(own, x=_logged(own.x, factors, is_counts, is_own))

        # Other folds can use the result only if it owes nothing to this fold's own rows.
        if self.depth != _rounded(self.depth) or (self.present_share(batch) < 1).any():
            return converted()
        return batch.remembered((self.name, self.block, self.depth, columns.tobytes()), converted)

    def _most_reads_if_failed(self, columns: Ints) -> float:
        usual = self.depth * self.shares[np.isin(self.columns, columns)].sum()
        return float(min(_FAILED_DEPTH * usual, _FEW_READS))

    def controls(self, columns: Ints) -> Ints:
        """A total over all the columns shows a failure without any."""
        return super().controls(columns) if self.is_for_ratios else columns[:0]

    def describe(self) -> str:
        if not self.is_learned:
            return ""
        estimated = ""
        if self.is_for_ratios:
            estimated = " The panel's own counts gave that total, by their usual share of it."
        return (
            f"Each sample's counts were scaled to a total of {self.depth:,.10g}, about the median "
            "in training, and taken as log2(1 + count), the shifted logarithm (Ahlmann-Eltze and "
            f"Huber 2023).{estimated}"
        )

    def describe_scale(self, columns: Ints) -> str:
        if not self.is_learned:
            return ""
        if self.is_for_ratios:
            depth = self.depth * self.shares[np.isin(self.columns, columns)].sum()
            return f"log2(1 + {depth:,.8g} * count / the row's total over these same columns)"
        over = counted(len(self.columns), "measured column")
        return f"log2(1 + {self.depth:,.10g} * count / the row's total over its {over})"

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        if COUNTS not in program.row_is or not len(own := np.intersect1d(columns, self.columns)):
            return values
        summed = own if self.is_for_ratios else np.intersect1d(self.columns, program.raw_columns)
        shares = self.shares[np.isin(self.columns, summed)]
        for j, share in zip(summed, shares, strict=True):
            program.read(program.column_names[j], example=round(self.depth * share))
        counted = program.step("the sum of the row's counts", program.sum_of(summed))
        present = program.step("their usual share", program.share_of(summed, shares))
        total = counted / present
        if self.takes_totals and self.total_name not in program.column_names:
            total = self._export_given_total(program, own, summed, counted, present)
        total = program.step("the row's total", total)
        is_empty = Op("==", Op("fill", total, 0), 0)
        factor = program.step("its depth factor", Op("if", is_empty, 0, Op("/", self.depth, total)))
        if self.is_for_ratios:
            is_blank = Op("<=", counted, self._most_reads_if_failed(columns))
            self._export_failures(program, columns, program.where(COUNTS, is_blank, 0))
        else:
            is_blank = Op("<=", Op("fill", total, 0), self._most_reads_if_failed(self.columns))
            program.fail_if(program.where(COUNTS, is_blank, 0))
        logs = {j: Op("log", values[j] * factor + 1) / np.log(2) for j in own}
        return values | {j: program.where(COUNTS, logs[j], values[j]) for j in own}

    def _export_given_total(
        self, program: Program, own: Ints, summed: Ints, counted: Op, present: Op
    ) -> Op:
        """As `totals` chooses between it and the counts. A script may be given either."""
        is_short, others = len(summed) < len(self.columns), np.setdiff1d(summed, own)
        if program.is_sheet and not is_short:
            return counted / present
        given = program.read(self.total_name, example=self.depth, is_optional=not is_short)
        is_given = Op("+", 0, 1)
        if not is_short:
            is_given = Op("<", present, 1 - MOST_ABSENT)
            if len(others):
                is_given += Op("==", program.share_of(others, np.ones(len(others))), 0)
            is_given = Op("if", program.lacks([self.total_name]), 0, Op(">", is_given, 0))
        is_given = program.step(
            "whether to use the given total", program.where(COUNTS, is_given, 0)
        )
        too_few = (
            f"Column {self.total_name!r} is not in the data, or is not used beside most of the "
            f"counts. Give all {len(self.columns):,} counts, or the model's own and that total."
        )
        is_lacking = program.lacks([program.column_names[j] for j in others])
        program.checks += [
            (too_few, Op("if", is_given, 0, is_lacking)),
            (
                f"{self.total_name!r} is less than the counts in its row add up to.",
                is_given * Op("fill", Op(">", counted, given * (1 + 1e-9)), 0),
            ),
        ]
        program.notes.append(
            f"{self.total_name} is the sample's total over all {len(self.columns):,} measured "
            "columns of the training data, and not over the model's alone. A script adds it up "
            "itself, if it is given those columns."
        )
        return Op("if", is_given, given, counted / present)

    def for_cohort(self, batch: Batch) -> Self:
        if self.is_for_ratios or self.block in batch.totals:
            return self
        if (is_present := np.isin(self.columns, batch.columns)).all():
            return self
        share = float(self.shares[is_present].sum())
        return replace(
            self,
            columns=self.columns[is_present],
            depth=self.depth * share,
            shares=self.shares[is_present] / share,
            miss_rates=self.miss_rates[is_present],
            least_total=self.least_total * share,
        )


def _rounded(depth: float) -> float:
    return float(f"{depth:.1g}")


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] / 2)])


def _sums(batch: Batch, is_own: Bools) -> Floats:
    return batch.remembered(("sums", is_own.tobytes()), lambda: row_sums(batch.x, is_own))


def _logged(x: Any, factors: Floats, is_counts: Bools, is_own: Bools) -> Any:
    """`log2(1 + x * factors)` in those rows and columns. A sparse matrix stays sparse."""

    def convert(values: Any, rows: Any, columns: Any) -> Any:
        is_converted = is_counts[rows] & is_own[columns]
        logs = np.log1p(values * (factors[rows] * is_converted)) / np.log(2)
        return np.where(is_converted, logs, values)

    if scipy.sparse.issparse(x):
        stored = np.empty(x.nnz, np.float32 if x.nnz > _MANY_STORED else float)
        for part, rows, columns in stored_entries(x):
            stored[part] = convert(x.data[part], rows, columns)
        return with_stored_values(x, stored)
    out = room_for(x, x.shape[1])
    for part in chunks(*x.shape):
        out[part] = convert(x[part], (part, None), slice(None))
    return out
