"""`normalize=`: z-scores, ranks or ratios within each row, over the measurements."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.column_moments import column_moments, is_varying, shares_of
from vdastat.design.blocks import NORMALIZATIONS
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Flag, Magnitude, Numbers, Optional, Text
from vdastat.matrices import (
    OffsetMatrix,
    chunks,
    dense,
    holes_in,
    room_for,
    row_sums,
    stored_entries,
    sums_over_holes,
    with_offsets,
    with_stored_values,
)
from vdastat.preprocessing.row_ranges import RowRanges
from vdastat.preprocessing.step import (
    AFTER_CONVERSION,
    MOST_ABSENT,
    Batch,
    BlockStep,
    LearningRows,
    Recipe,
    block_record,
)
from vdastat.wording import counted

_FEW_FLAT = 0.05  # If more training rows than this are all one value, such rows are no failures.


@dataclass(frozen=True, kw_only=True)
class RowNormalization(BlockStep):
    """Normalises each row over the measurements that it has.

    If it lacks some, the rest are then given the mean and spread that they had in training, so
    that losing a few high values does not raise all the others.

    Ratios are taken over just the columns that are asked for, since a panel of them must need no
    others. Its slopes sum to zero, so its scores are the same whichever columns those are.
    """

    name, position = "row normalization", AFTER_CONVERSION
    saved = block_record(
        "normalized columns",
        method=Text(NORMALIZATIONS),
        mean=Numbers(float, "normalized columns"),
        variance=Numbers(float, "normalized columns", least=0),
        varies=Numbers(bool, "normalized columns"),
        is_expected=Numbers(bool, "normalized columns"),
        most_missing_in_training=Magnitude(),
        refuses_thin_rows=Flag(),
        refuses_flat_rows=Flag(),
        largest_z=Optional(Magnitude()),
    )

    method: str
    mean: Floats  # of each in training, once normalised
    variance: Floats
    varies: Bools  # A constant column is set to 0, or it would stand in for the row's own level.
    is_expected: Bools  # all but those that an adapted model's lab does not measure
    most_missing_in_training: float  # the largest share of the measurements that a row lacked
    # A thin row lacks more than `MOST_ABSENT` of the measurements. It gets no answer, except under
    # imputation: training rows can then lack any share, and new rows must be treated alike.
    refuses_thin_rows: bool
    refuses_flat_rows: bool  # A row that is all one value has no z-scores, ranks or ratios.
    largest_z: float | None  # in size, among the training rows' z-scores; None in an older file

    @classmethod
    def learn(
        cls, recipe: Recipe, batch: Batch, training: LearningRows, number: int = 0
    ) -> Self | None:
        if (method := (block := recipe.blocks[number]).normalize) not in NORMALIZATIONS:
            return None
        batch, columns = without_offsets(batch), block.columns
        is_own = np.isin(batch.columns, columns)
        weights = training.weights.describing[training.rows]
        shares = shares_of(training.rows, batch.x.shape[0], weights)
        normalized = _within_rows(method, batch, is_own, batch.columns)
        mean, variance = column_moments(normalized, shares)
        n_missing = sums_over_holes(batch.x, is_own[:, None])[training.rows]
        sizes = _largest_z(batch, is_own)[training.rows]
        if method == "ratio":  # Where zeros are common, a few columns can all be 0.
            n_nonzero = batch.remembered(
                ("nonzero", number), lambda: row_sums(batch.x, is_own, lambda v: v != 0)
            )
            flat_share = 1 - n_nonzero[training.rows].mean() / len(columns)
        else:
            flat_share = np.mean(sizes == 0)
        return cls(
            block=number,
            method=method,
            columns=columns,
            mean=mean[columns],
            variance=variance[columns],
            varies=is_varying(*column_moments(batch.x, shares))[columns],
            is_expected=np.ones(len(columns), bool),
            most_missing_in_training=float(n_missing.max() / len(columns)),
            refuses_thin_rows=not recipe.impute and method != "ratio",
            refuses_flat_rows=bool(flat_share < _FEW_FLAT) and not block.raw_kinds,
            largest_z=float(sizes.max()),
        )

    @property
    def depends_on_columns(self) -> bool:
        return self.method == "ratio"

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        if self.method == "ratio" or not np.isin(columns, self.columns).any():
            return columns
        return np.union1d(columns, self.columns[self.is_expected])

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        if not (is_own := np.isin(columns, self.columns)).any():
            return batch
        given, batch = batch, without_offsets(batch)
        x = _within_rows(self.method, batch, np.isin(batch.columns, self.columns), columns)
        is_kept = ~np.isin(columns, self.columns[~self.varies])
        count, level, squares = self._of_present(batch)
        if (is_holed := count < len(self.columns)).any() or not is_kept.all():
            offsets, factors = self._correction(level, squares)
            offsets, factors = np.where(is_holed, offsets, 0.0), np.where(is_holed, factors, 1.0)
            if self.refuses_thin_rows:
                offsets[self._missing_share(count) > MOST_ABSENT] = np.nan
            x = _rescaled(x, factors, offsets, is_own, is_kept)
        if self._refuses_flat(batch.columns):
            is_flat = _largest_z(batch, np.isin(batch.columns, self.columns)) == 0
            batch = batch.with_failed(is_flat & (count > 2))
        if isinstance(given.x, OffsetMatrix):
            by_column = given.x.by_column[:, np.searchsorted(batch.columns, columns)]
            x = with_offsets(x, given.x.by_row, by_column)
        return replace(batch, x=x, columns=columns)

    def _refuses_flat(self, read: Ints) -> bool:
        """Two values can be equal by chance."""
        return self.refuses_flat_rows and np.isin(read, self.columns).sum() > 2

    def _of_present(self, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """How many measurements each row has, and their mean and mean square in training."""
        by_column = np.zeros((len(batch.columns), 3))
        own = np.c_[np.ones(len(self.mean)), self.mean, self.mean**2 + self.variance]
        by_column[np.isin(batch.columns, self.columns)] = own[np.isin(self.columns, batch.columns)]
        count, sums, squares = (by_column.sum(axis=0) - sums_over_holes(batch.x, by_column)).T
        return count, sums / np.maximum(count, 1), squares / np.maximum(count, 1)

    def _missing_share(self, count: Floats) -> Floats:
        return (self.is_expected.sum() - count) / self.is_expected.sum()

    @property
    def _middle(self) -> float:
        """The mean of a whole normalised row."""
        return 0.5 if self.method == "rank" else 0.0

    @property
    def _whole_variance(self) -> float:
        """The variance within a whole normalised row."""
        return max(float(np.mean(self.mean**2 + self.variance)) - self._middle**2, 1e-300)

    def _correction(self, level: Floats, squares: Floats) -> tuple[Floats, Floats]:
        """What to add and to multiply by, for values to have this mean and mean square."""
        if self.method == "ratio":
            return level, np.ones_like(level)
        factors = np.sqrt(np.maximum(squares - level**2, 0) / self._whole_variance)
        return level - self._middle * factors, factors

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        if not (own := np.intersect1d(columns, self.columns).tolist()):
            return values
        is_read = np.isin(self.columns, self.needs(columns))
        read = self.columns[is_read].tolist()
        for j, usual in zip(read, self.mean[is_read], strict=True):
            if values[j].name == "input":
                program.read(program.column_names[j], example=usual, is_measurement=True)
        row = program.row("the measurements to normalise", [values[j] for j in read])
        values = values | dict(zip(read, program.members_of(row), strict=True))
        n = int(is_read.sum())
        count = program.step("measurements present", Op("row_share", row, [1] * n))
        if self._refuses_flat(self.columns[is_read]):
            program.fail_if(Op("if", Op(">", count, 2), Op("row_is_flat", row), 0))
        level = Op("row_share", row, list(self.mean[is_read])) / count
        level = program.step("their level in training", level)
        if self.method == "ratio":
            excess = program.step("the row's level above that", Op("row_mean", row) - level)
            return values | {j: values[j] - excess for j in own}

        squares = Op("row_share", row, list((self.mean**2 + self.variance)[is_read])) / count
        variance = program.step("their variance", squares - level * level)
        ratio = variance * Op(">", variance, 0) / self._whole_variance
        is_whole = Op("==", count, len(self.columns))
        gain = program.step("gain", Op("if", is_whole, 1, Op("power", ratio, 0.5)))
        offset = Op("if", is_whole, self._middle, level)
        if self.refuses_thin_rows:
            offset = Op("if", Op(">", Op("-", n, count) / n, MOST_ABSENT), Op("none"), offset)
        offset = program.step("offset", offset)
        if self.method == "rank":
            places = np.searchsorted(read, own) + 1
            ranks = [Op("row_rank", row, values[j], i) for j, i in zip(own, places, strict=True)]
            centred = {j: rank / count - self._middle for j, rank in zip(own, ranks, strict=True)}
        else:
            mean = program.step("the row's mean", Op("row_mean", row))
            inverse = Op("if", Op("row_is_flat", row), 0, Op("/", 1, Op("row_sd", row)))
            inverse = program.step("1 / the row's SD", inverse)
            centred = {j: (values[j] - mean) * inverse for j in own}
        return values | {j: value * gain + offset for j, value in centred.items()}

    def describe(self) -> str:
        restored = "mean" if self.method == "ratio" else "mean and spread"
        return (
            f"The measurements enter as {self.describe_scale(self.columns)}. A row with missing "
            f"values was normalised over the rest, and then rescaled to the {restored} that those "
            "same columns have in an average training row."
        )

    def describe_scale(self, columns: Ints) -> str:
        if self.method == "ratio":
            return "logs. Their slopes sum to zero, so only the ratios between them matter"
        over = counted(int(self.is_expected.sum()), "measured column")
        text = f"z-scores within each row: (value - mean) / SD over its {over} (divisor n)"
        if self.method == "rank":
            text = f"ranks within each row: (rank - 1/2) / n over its {over}, with ties averaged"
        if self.is_expected.all():
            return text
        squares = (self.mean**2 + self.variance)[self.is_expected].mean()
        offset, factor = self._correction(self.mean[self.is_expected].mean(), squares)
        return (
            f"{text}; then times {factor:.8g}, plus {offset:.8g}, for the columns that are absent"
        )

    def missing_shares(self, batch: Batch) -> Floats:
        """Of the measurements that it expects, in each row."""
        return self._missing_share(self._of_present(batch)[0])

    def largest_z_of(self, batch: Batch) -> Floats:
        return _largest_z(without_offsets(batch), np.isin(batch.columns, self.columns))

    def has_values(self, batch: Batch) -> Bools:
        """For each measurement, whether any row of the batch has it."""
        is_empty = np.asarray(holes_in(batch.x).sum(axis=0)).ravel() == max(batch.x.shape[0], 1)
        return np.isin(self.columns, batch.columns[~is_empty])

    def for_cohort(self, batch: Batch) -> Self:
        if self.method == "ratio" or not (is_present := self.has_values(batch)).any():
            return self
        largest = self.largest_z and float(max(self.largest_z, np.median(self.largest_z_of(batch))))
        return replace(self, is_expected=is_present, largest_z=largest)


def without_offsets(batch: Batch) -> Batch:
    """Another block's normalisation leaves a sparse matrix with offsets, in its own columns."""
    if not isinstance(batch.x, OffsetMatrix):
        return batch
    return batch.remembered("stored", lambda: replace(batch, x=batch.x.sparse))


def _normalized(method: str, raw: Floats) -> Floats:
    """Dense rows, each normalised over the values that it has."""
    count = np.maximum((~np.isnan(raw)).sum(axis=1, keepdims=True), 1)
    if method == "rank":
        return (pd.DataFrame(raw).rank(axis=1).to_numpy() - 0.5) / count
    centred = raw - np.nansum(raw, axis=1, keepdims=True) / count
    if method == "ratio":
        return centred
    spread = np.sqrt(np.nansum(centred**2, axis=1, keepdims=True) / count)
    is_flat = np.fmax.reduce(raw, axis=1) == np.fmin.reduce(raw, axis=1)
    return centred / np.where(is_flat[:, None], np.inf, spread)


def _largest_z(batch: Batch, is_own: Bools) -> Floats:
    """The size of each row's largest z-score, which is 0 if the row is all one value."""

    def work() -> Floats:
        x = batch.x
        count = is_own.sum() - sums_over_holes(x, is_own[:, None])[:, 0]
        if isinstance(x, np.ndarray):
            ends = [
                [
                    f.reduce(x[part], 1, float, where=is_own, initial=np.nan)
                    for f in (np.fmin, np.fmax)
                ]
                for part in chunks(max(len(x), 1), x.shape[1])
            ]
            lowest, highest = np.hstack(ends)
        else:
            ranges = RowRanges.of(batch, batch.columns[is_own])
            lowest, highest = ranges.lowest, ranges.highest
        mean = row_sums(x, is_own) / np.maximum(count, 1)
        variance = row_sums(x, is_own, np.square) / np.maximum(count, 1) - mean**2
        reach = np.maximum(highest - mean, mean - lowest) / np.sqrt(np.maximum(variance, 1e-300))
        return np.where(highest > lowest, np.minimum(reach, np.sqrt(count)), 0.0)

    return batch.remembered(("largest z", is_own.tobytes()), work)


def _within_rows(method: str, batch: Batch, is_own: Bools, columns: Ints) -> Any:
    """The batch on `columns`, with those that are `is_own` normalised. Sparse rows stay sparse."""
    places = np.searchsorted(batch.columns, columns)

    def normalize_dense() -> Floats:
        out = room_for(batch.x, len(places))
        for part in chunks(*batch.x.shape):
            block = np.array(batch.x[part], float)
            block[:, is_own] = _normalized(method, block[:, is_own])
            out[part] = block[:, places]
        return out

    def normalize_sparse() -> OffsetMatrix:
        # All the zeros of a row get one value, which is kept apart as the row's offset.
        x, offsets = batch.x.tocsr(), np.zeros((batch.x.shape[0], 1))
        parts = [scipy.sparse.csr_array((0, len(places)))]
        for part in chunks(*x.shape):
            block = dense(x[part])
            values = _normalized(method, raw := block[:, is_own])
            of_zeros = np.where(raw == 0, values, -np.inf).max(axis=1)
            offsets[part, 0] = np.nan_to_num(of_zeros, neginf=0.0)
            block[:, is_own] = values - offsets[part]
            parts.append(scipy.sparse.csr_array(block[:, places]))
        stored = scipy.sparse.vstack(parts, format="csr")
        return OffsetMatrix(stored, offsets, is_own[None, places].astype(float))

    work = normalize_dense if isinstance(batch.x, np.ndarray) else normalize_sparse
    return batch.remembered((method, is_own.tobytes(), columns.tobytes()), work)


def _rescaled(x: Any, factors: Floats, offsets: Floats, is_own: Bools, is_kept: Bools) -> Any:
    """Each row's own columns times its factor, plus its offset; 0 in columns that are not kept."""
    if isinstance(x, OffsetMatrix):
        values = np.empty(x.sparse.nnz)
        for part, rows, columns in stored_entries(x.sparse):
            multipliers = np.where(is_own[columns], factors[rows], 1.0) * is_kept[columns]
            values[part] = x.sparse.data[part] * multipliers
        by_row = x.by_row * factors[:, None] + offsets[:, None]
        return OffsetMatrix(with_stored_values(x.sparse, values), by_row, x.by_column * is_kept)
    out = room_for(x, x.shape[1])
    for part in chunks(*x.shape):
        moved = x[part] * factors[part, None] + offsets[part, None]
        out[part] = np.where(is_own, moved, x[part]) * is_kept
    return out
