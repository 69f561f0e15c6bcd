"""`preprocess=`: saying which kind of value each row holds, for the steps that convert them.

Training rows have their study's kind. If the studies differ in kind, a new row is told by its own
values: counts are whole numbers, and intensities reach beyond any log.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from vdastat.array_types import Array, Ints
from vdastat.design.value_kinds import (
    COUNTS,
    CT,
    INTENSITIES,
    KINDS,
    LARGEST_LOG,
    NAMES,
    READY,
)
from vdastat.errors import VDAError
from vdastat.io.export.program import ANY_SIZE, Op, Program
from vdastat.io.fields import Flag, ListOf, Magnitude, Positions, Text
from vdastat.matrices import column_sums
from vdastat.preprocessing.row_ranges import RowRanges
from vdastat.preprocessing.step import Batch, BlockStep, LearningRows, Recipe, block_record

_MOST_ROWS = 1000  # These are enough to show which columns are never small.


@dataclass(frozen=True, kw_only=True)
class RowKinds(BlockStep):
    """Labels each row with its kind of value, and changes no value."""

    name, position = "row kinds", 10
    saved = block_record(
        None,
        trained=ListOf(Text(KINDS)),
        others=ListOf(Text(KINDS)),
        largest_ready=Magnitude(),
        is_auto=Flag(),
        were_whole=Flag(),
        can_tell=Flag(),
        reads_whole_rows=Flag(),
        large_columns=Positions("columns read", None),
    )

    trained: list[str]  # the kinds of value that the training studies had
    others: Sequence[str] = ()  # those that a new row may also be, as `normalize` makes them alike
    largest_ready: float = LARGEST_LOG  # A row with a larger value is raw.
    is_auto: bool = True
    can_tell: bool = True  # whether the training rows were each told rightly by their own values
    reads_whole_rows: bool = True  # A panel of ratios is told by its own columns alone.
    # The columns whose raw values in training were all too large to be logs.
    large_columns: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    were_whole: bool = False  # whether the training rows were counts, and all whole numbers
    by_study: Sequence[str] = ()  # New rows have no study, so a file need not keep this.

    @classmethod
    def learn(
        cls, recipe: Recipe, batch: Batch, training: LearningRows, number: int = 0
    ) -> Self | None:
        if not (block := recipe.blocks[number]).preprocess:
            return None
        columns = np.intersect1d(block.columns, batch.columns, assume_unique=True)
        trained = [value_kind for value_kind in KINDS if value_kind in block.value_kinds]
        ranges = RowRanges.of(batch, columns)
        truth = _kinds_by_study(block.value_kinds, batch)[training.rows]
        is_ready, highest = truth == KINDS.index(READY), ranges.highest[training.rows]
        raw = training.rows[~is_ready]
        raw = raw[:: len(raw) // _MOST_ROWS + 1]
        n_small, n_large = (
            column_sums(batch.x[raw], np.ones((1, len(raw))), is_counted)[0]
            for is_counted in (lambda v: (v > 0) & (v <= LARGEST_LOG), lambda v: v > LARGEST_LOG)
        )
        step = cls(
            block=number,
            columns=columns,
            trained=trained,
            others=[own for own in block.possible_kinds if own not in trained],
            largest_ready=max(LARGEST_LOG, 2 * float(highest[is_ready].max(initial=0))),
            is_auto=block.preprocess == "auto",
            reads_whole_rows=block.normalize != "ratio",
            large_columns=np.intersect1d(columns, batch.columns[(n_small == 0) & (n_large > 0)]),
            were_whole=trained == [COUNTS] and bool(ranges.are_whole(batch, columns)[raw].all()),
            by_study=block.value_kinds,
        )
        for each in (step, replace(step, others=[])):
            if (each.told(batch)[training.rows] == truth).all():
                return each
        return replace(each, can_tell=False)

    @property
    def has_several(self) -> bool:
        return len(self.trained) + len(self.others) > 1

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        if self.has_several and self.reads_whole_rows and np.isin(columns, self.columns).any():
            return np.union1d(columns, self.columns)
        return columns

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        def labelled() -> Batch:
            has_studies = batch.study is not None and len(self.by_study) > 1
            told = _kinds_by_study(self.by_study, batch) if has_studies else self.told(batch)
            return replace(batch.on(columns), value_kinds=told)

        key = self.name, self.block, len(self.others), self.largest_ready, columns.tobytes()
        return batch.remembered(key, labelled)

    def told(self, batch: Batch) -> Array:
        """Each row's kind, from its own values. `export` spells out the same rule."""
        if not self.has_several:
            return _kinds_by_study(self.trained, batch)
        ranges, possible = RowRanges.of(batch, self.columns), [*self.trained, *self.others]
        is_large = (ranges.lowest >= 0) & (ranges.highest > self.largest_ready)
        is_whole = (ranges.lowest >= 0) & ranges.are_whole(batch, self.columns)
        small, large = self._kinds_if_not_whole(possible)
        told = np.where(is_large, KINDS.index(large), KINDS.index(small)).astype(np.int8)
        if COUNTS in possible:
            told[is_whole & (is_large | (COUNTS in self.trained))] = KINDS.index(COUNTS)
        return told

    @staticmethod
    def _kinds_if_not_whole(possible: Sequence[str]) -> tuple[str, str]:
        """For a row of small values, and for one of large values."""
        large = INTENSITIES if INTENSITIES in possible else COUNTS
        return READY if READY in possible else large, large

    def describe(self) -> str:
        return "That was told from the values alone." if self.is_auto else ""

    def describe_scale(self, columns: Ints) -> str:
        if len(self.trained) == 1:
            return ""
        raw = " or ".join(NAMES[own] for own in self.trained if own != READY)
        logs = "left as they are in a row of logs, and " if READY in self.trained else ""
        return f"{logs}converted in a row of {raw}"

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        if not len(read := np.intersect1d(list(values), self.columns)):
            return values
        self.refuse_if_unclear("export()")
        highest = LARGEST_LOG if self.trained == [CT] else ANY_SIZE
        limits = (-ANY_SIZE if READY in self.trained else 0.0, highest)
        for j in read:
            program.read(program.column_names[j], is_measurement=True, limits=limits)
        row = program.row("the raw measurements", [values[j] for j in read])
        program.start_block(row, read, dict.fromkeys(self.trained))
        is_signed = Op("<", Op("row_min", row), 0)
        is_large = Op("if", is_signed, 0, Op(">", Op("row_max", row), self.largest_ready))
        remedy = "Give it values of the same kind, or export a model that was adapted to these."
        message = f"The model takes {NAMES[self.trained[0]]}, and these are not. {remedy}"
        if self.has_several:
            possible = [*self.trained, *self.others]
            small, large = map(KINDS.index, self._kinds_if_not_whole(possible))
            told = Op("if", is_large, large, small)
            if COUNTS in possible:
                is_whole = Op("if", is_signed, 0, Op("row_is_whole", row))
                is_counts = is_whole if COUNTS in self.trained else is_whole * is_large
                told = Op("if", is_counts, KINDS.index(COUNTS), told)
            told = program.step("the kind of the row's values", told)
            program.checks += [(message, Op("==", told, KINDS.index(own))) for own in self.others]
            if len(self.trained) > 1:
                program.row_is = {own: Op("==", told, KINDS.index(own)) for own in self.trained}
        elif self.is_auto and self.trained == [READY]:
            program.checks.append((message, is_large))
        elif self.is_auto:
            has_large = Op(">", Op("row_sum", row, list(np.isin(read, self.large_columns))), 0)
            is_fraction = Op("==", Op("row_is_whole", row), 0)
            is_logged = is_fraction * Op("<=", Op("row_max", row), LARGEST_LOG)
            program.checks.append(
                (message, is_logged if self.were_whole else is_logged * has_large)
            )
        return values

    def refuse_if_unclear(self, purpose: str) -> None:
        if not self.can_tell:
            raise VDAError(
                f"The training studies were {' and '.join(NAMES[own] for own in self.trained)}, "
                f"and {purpose} cannot tell which a new row is. Say so with "
                "fit.adapt(data, preprocess=...), and use the model that it gives."
            )

    def other_kind_of(self, batch: Batch) -> str | None:
        """The kind that some rows clearly are, if the model has one kind and that is another.

        `export` spells out the same rule for a single row.
        """
        if not batch.x.shape[0] or self.trained == [CT]:
            return None
        ranges = RowRanges.of(batch, self.columns)
        is_whole = RowRanges.are_whole(batch, self.columns)
        if self.trained == [READY]:  # A few large rows are more likely slips, which get a warning.
            if np.mean((ranges.lowest >= 0) & (ranges.highest > self.largest_ready)) <= 0.5:
                return None
            return COUNTS if is_whole.mean() > 0.5 else INTENSITIES
        # Small fractions are logs, unless the training rows had their like in these columns.
        is_unlike = self.were_whole | (RowRanges.of(batch, self.large_columns).highest > 0)
        is_logged = is_unlike & ~is_whole & (ranges.highest <= LARGEST_LOG)
        return READY if is_logged.any() or np.mean(ranges.lowest < 0) > 0.5 else None


def _kinds_by_study(by_study: Sequence[str], batch: Batch) -> Array:
    places = np.array([KINDS.index(own) for own in by_study], np.int8)
    return (
        np.full(batch.x.shape[0], places[0])
        if batch.study is None or len(by_study) == 1
        else places[batch.study]
    )
