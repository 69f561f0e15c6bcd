"""`preprocess="counts"`: each row is scaled to one total, and then logged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.value_kinds import COUNTS
from vdastat.errors import VDAError, listing, warn
from vdastat.io.export.program import TOTAL, Op, Program
from vdastat.io.fields import Flag, Magnitude, Numbers, Positions, Record
from vdastat.matrices import (
    chunks,
    column_sums,
    dense,
    has_holes,
    room_for,
    row_maxima,
    row_sums,
    stored_entries,
    sums_over_holes,
    with_stored_values,
)
from vdastat.preprocessing.failed_rows import is_failure, miss_rates
from vdastat.preprocessing.row_ranges import RowRanges
from vdastat.preprocessing.step import (
    MOST_ABSENT,
    MOST_ABSENT_TO_ADAPT,
    Batch,
    Recipe,
    Step,
    TrainingRows,
)
from vdastat.subsampling import subsample
from vdastat.wording import counted

_PER_MILLION = 1e6  # the total to scale to, if no training row had counts
_TOO_SHALLOW = 10  # A new row gets a warning if every training row had this many times its total.
_TOO_DOMINANT = 10  # It also does if one count has this many times the odds of any in training.
_MOST_ROWS = 2000  # These are enough to learn each column's share of the total.
_MANY_STORED = 1_000_000  # Beyond this many, sparse logs are kept in single precision for memory.


@dataclass(frozen=True)
class LogCounts(Step):
    """`log2(1 + count * depth / total)`.

    If a row lacks some columns, its total is estimated from the rest, by the share of the total
    that those had in training. A panel of ratios always does so, from its own columns.
    """

    name, position = "log counts", 20
    saved = Record(
        columns=Positions("columns read", "counted columns"),
        depth=Magnitude(),
        shares=Numbers(float, "counted columns", least=1e-300),
        miss_rates=Numbers(float, "counted columns", least=1e-300),
        least_total=Magnitude(),
        largest_share=Magnitude(),
        had_other_totals=Flag(),
        is_for_ratios=Flag(),
        is_learned=Flag(),
    )

    columns: Ints  # the measurements
    depth: float  # the median total in training
    shares: Floats  # each column's usual share of the total
    miss_rates: Floats
    is_for_ratios: bool
    is_learned: bool = False  # whether any training row had counts
    # The rest serves only to warn of new rows.
    least_total: float = 0.0
    largest_share: float = 1.0  # of its row's total, that any one count had
    had_other_totals: bool = False  # whether the training data's column of totals was over others

    @classmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: TrainingRows) -> Self | None:
        if COUNTS not in recipe.possible_kinds:
            return None
        is_own, is_for_ratios = recipe.is_measurement[batch.columns], recipe.normalize == "ratio"
        columns, sums = batch.columns[is_own], _sums(batch, is_own)
        rows = training.rows[(batch.is_of(COUNTS) & (sums > 0))[training.rows]]
        if not len(rows):
            ones = np.ones(len(columns))
            return cls(columns, _PER_MILLION, ones / len(ones), ones, is_for_ratios)
        weights, totals = training.weights.describing, sums[rows]
        median = _weighted_median(totals, weights[rows])
        some, counts = subsample(rows, training.codes, _MOST_ROWS)
        x = batch.x[some]
        shares = column_sums(x, (counts * weights[some] / sums[some])[None])[0, is_own]
        shares = np.maximum(shares, shares[shares > 0].min() / 2)  # Any column can have a count.
        return cls(
            columns=columns,
            # Rounding lets all the folds of a long table learn one depth, and share their logs.
            depth=median if len(some) == len(rows) else _rounded(median),
            shares=shares / shares.sum(),
            miss_rates=miss_rates(x, np.arange(len(some)), training.codes[some])[is_own],
            least_total=float(totals.min()),
            largest_share=float((row_maxima(x, is_own) / sums[some]).max()),
            had_other_totals=recipe.has_other_totals,
            is_for_ratios=is_for_ratios,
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

    def totals(self, batch: Batch) -> Floats:
        """Each row's total over all the measurements, whichever of them the batch has."""
        if batch.totals is not None and self.takes_totals:
            return batch.totals
        is_own = np.isin(batch.columns, self.columns)
        return _sums(batch, is_own) / np.maximum(self._present_share(batch), 1e-300)

    def _present_share(self, batch: Batch) -> Floats:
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
            totals = self.totals(batch)
            factors = np.divide(self.depth, totals, out=np.zeros(len(totals)), where=totals > 0)
            own = batch.on(columns).with_failed(is_counts & ~(totals > 0) & self._can_fail(columns))
            return replace(own, x=_logged(own.x, factors, is_counts, is_own))

        # Other folds can use the result only if it owes nothing to this fold's own rows.
        if self.depth != _rounded(self.depth) or (self._present_share(batch) < 1).any():
            return converted()
        return batch.remembered((self.name, self.depth, columns.tobytes()), converted)

    def _can_fail(self, columns: Ints) -> bool:
        return self.takes_totals or is_failure(self.miss_rates[np.isin(self.columns, columns)])

    def describe(self) -> str:
        if not self.is_learned:
            return ""
        estimated = (
            " The panel's own counts gave that total, by their usual share of it."
            * self.is_for_ratios
        )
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
        is_summed = np.isin(self.columns, self.needs(columns))
        summed, shares = self.columns[is_summed], self.shares[is_summed]
        total = program.step("the row's total", program.total(summed, shares, self.depth))
        is_empty = Op("==", Op("fill", total, 0), 0)
        factor = program.step("its depth factor", Op("if", is_empty, 0, Op("/", self.depth, total)))
        if self._can_fail(columns):
            program.fail_if(program.where(COUNTS, is_empty, 0))
        logs = {j: Op("log", values[j] * factor + 1) / np.log(2) for j in own}
        return values | {j: program.where(COUNTS, logs[j], values[j]) for j in own}

    def check(self, batch: Batch, columns: Ints, names: Sequence[str]) -> None:
        is_counts = batch.is_of(COUNTS)
        if self.is_for_ratios or not (is_counts.any() and np.isin(columns, self.columns).any()):
            return
        totals = self.totals(batch)
        if batch.totals is None:
            self._check_absent(batch, MOST_ABSENT, names)
            self._check_sums(batch, names)
        else:
            self._check_given_totals(batch, totals)
        if (
            is_shallow := is_counts & (totals > 0) & (_TOO_SHALLOW * totals < self.least_total)
        ).any():
            warn(
                f"{is_shallow.sum():,} of {len(totals):,} rows have far fewer counts than any "
                f"training row: as few as {totals[is_shallow].min():,.0f}, against "
                f"{self.least_total:,.0f}. They may be failed samples, whose calls mean little."
            )

    def _check_given_totals(self, batch: Batch, totals: Floats) -> None:
        remedy = f"each sample's total over all {len(self.columns):,} columns of the training data"
        if (is_short := totals < _sums(batch, np.isin(batch.columns, self.columns))).any():
            raise VDAError(
                f"{TOTAL!r} is {totals[is_short][0]:g} in a row whose counts add up to more. Give "
                f"{remedy}."
            )
        if self.had_other_totals:
            warn(
                f"{TOTAL!r} was used, but in the training data that column was a total over other "
                f"genes. If it is here too, the calls are wrong. It must be {remedy}."
            )

    def _check_sums(self, batch: Batch, names: Sequence[str]) -> None:
        """A total scales every count in its row, so a fault in any column reaches the call."""
        is_own, is_counts = np.isin(batch.columns, self.columns), batch.is_of(COUNTS)
        if (is_thin := is_counts & (self._present_share(batch) < 1 - MOST_ABSENT)).any():
            warn(
                f"In {is_thin.sum():,} of {len(is_thin):,} rows, counts that usually make over "
                f"{MOST_ABSENT:.0%} of the total are missing, so it is only roughly known. If "
                "missing means no reads, fill in 0."
            )
        largest = RowRanges.of(batch, self.columns).highest * (is_counts & ~is_thin)
        rest = (_sums(batch, is_own) - largest) * self.largest_share
        if (is_odd := largest * (1 - self.largest_share) > _TOO_DOMINANT * rest + 1e-9).any():
            row = int(is_odd.argmax())
            name = names[int(batch.columns[np.nanargmax(dense(batch.x[[row]])[0] * is_own)])]
            warn(
                f"In {is_odd.sum():,} of {len(is_odd):,} rows, one count makes far more of the "
                "total than any did in training, and so lowers all the others. The first is "
                f"{name!r}, at position {row}. Correct it, or set it to missing."
            )

    def _check_absent(self, batch: Batch, most: float, names: Sequence[str]) -> None:
        if not (is_absent := ~np.isin(self.columns, batch.columns)).any():
            return
        lack = (
            f"Counts are scaled by each sample's total over {len(self.columns):,} columns, and the "
            f"data lacks {is_absent.sum():,}: {listing(names[j] for j in self.columns[is_absent])}."
        )
        if self.shares[is_absent].sum() > most:
            raise VDAError(
                f"{lack} Add them, or give the panel's columns and that total in a column named "
                f"{TOTAL!r}. For a panel that needs only its own columns, use normalize='ratio'."
            )
        if most == MOST_ABSENT:
            warn(f"{lack} The total was estimated from the rest.")

    def for_cohort(self, batch: Batch, names: Sequence[str] | None) -> Self:
        if self.is_for_ratios or batch.totals is not None:
            return self
        if names is not None:
            self._check_absent(batch, MOST_ABSENT_TO_ADAPT, names)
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
