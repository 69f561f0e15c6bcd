"""`preprocess=`: saying which kind of value each row holds, for the steps that convert them.

Training rows have their study's kind. If the studies differ in kind, a new row is told by its own
values: counts are whole numbers, and intensities reach beyond any log.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
    argument_for,
    ct_note,
)
from vdastat.errors import VDAError, listing, warn
from vdastat.io.export.program import ANY_SIZE, Op, Program
from vdastat.io.fields import Flag, ListOf, Magnitude, Positions, Record, Text
from vdastat.matrices import column_sums
from vdastat.preprocessing.row_ranges import RowRanges, refuse_impossible
from vdastat.preprocessing.step import Batch, Recipe, Step, TrainingRows
from vdastat.wording import counted

_MOST_ROWS = 1000  # These are enough to show which columns are never small.


@dataclass(frozen=True)
class RowKinds(Step):
    """Labels each row with its kind, and changes no value."""

    name, position = "row kinds", 10
    saved = Record(
        columns=Positions("columns read", None),
        kinds=ListOf(Text(KINDS)),
        other_kinds=ListOf(Text(KINDS)),
        largest_ready=Magnitude(),
        is_auto=Flag(),
        were_whole=Flag(),
        can_tell=Flag(),
        reads_whole_rows=Flag(),
        large_columns=Positions("columns read", None),
    )

    columns: Ints  # the measurements
    kinds: list[str]  # those of the training studies
    other_kinds: list[str]  # those that a new row may also be, since `normalize` makes them alike
    largest_ready: float  # A row with a larger value is raw.
    is_auto: bool
    can_tell: bool  # whether the training rows were each told rightly by their own values
    reads_whole_rows: bool  # A panel of ratios is told by its own columns alone.
    large_columns: Ints  # those whose raw values in training were all too large to be logs
    were_whole: bool  # whether the training rows were counts, and all whole numbers
    by_study: Sequence[str] = ()  # New rows have no study, so a file need not keep this.

    @classmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: TrainingRows) -> Self | None:
        if not recipe.kinds:
            return None
        columns = batch.columns[recipe.is_measurement[batch.columns]]
        kinds = [kind for kind in KINDS if kind in recipe.kinds]
        ranges = RowRanges.of(batch, columns)
        truth = _kinds_by_study(recipe.kinds, batch)[training.rows]
        is_ready, highest = truth == KINDS.index(READY), ranges.highest[training.rows]
        raw = training.rows[~is_ready]
        raw = raw[:: len(raw) // _MOST_ROWS + 1]
        n_small, n_large = (
            column_sums(batch.x[raw], np.ones((1, len(raw))), is_counted)[0]
            for is_counted in (lambda v: (v > 0) & (v <= LARGEST_LOG), lambda v: v > LARGEST_LOG)
        )
        step = cls(
            columns=columns,
            kinds=kinds,
            other_kinds=[kind for kind in recipe.possible_kinds if kind not in kinds],
            largest_ready=max(LARGEST_LOG, 2 * float(highest[is_ready].max(initial=0))),
            is_auto=recipe.recognises,
            can_tell=True,
            reads_whole_rows=recipe.normalize != "ratio",
            large_columns=np.intersect1d(columns, batch.columns[(n_small == 0) & (n_large > 0)]),
            were_whole=kinds == [COUNTS] and bool(ranges.are_whole(batch, columns)[raw].all()),
            by_study=recipe.kinds,
        )
        for each in (step, replace(step, other_kinds=[])):
            if (each.told(batch)[training.rows] == truth).all():
                return each
        return replace(each, can_tell=False)

    @property
    def _has_several(self) -> bool:
        return len(self.kinds + self.other_kinds) > 1

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        if self._has_several and self.reads_whole_rows and np.isin(columns, self.columns).any():
            return np.union1d(columns, self.columns)
        return columns

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        def labelled() -> Batch:
            has_studies = batch.study is not None and len(self.by_study) > 1
            kinds = _kinds_by_study(self.by_study, batch) if has_studies else self.told(batch)
            return replace(batch.on(columns), kinds=kinds)

        key = self.name, len(self.other_kinds), self.largest_ready, columns.tobytes()
        return batch.remembered(key, labelled)

    def told(self, batch: Batch) -> Array:
        """Each row's kind, from its own values. `export` spells out the same rule."""
        if not self._has_several:
            return _kinds_by_study(self.kinds, batch)
        ranges, possible = RowRanges.of(batch, self.columns), self.kinds + self.other_kinds
        is_large = (ranges.lowest >= 0) & (ranges.highest > self.largest_ready)
        is_whole = (ranges.lowest >= 0) & ranges.are_whole(batch, self.columns)
        small, large = self._kinds_if_not_whole(possible)
        kinds = np.where(is_large, KINDS.index(large), KINDS.index(small)).astype(np.int8)
        if COUNTS in possible:
            kinds[is_whole & (is_large | (COUNTS in self.kinds))] = KINDS.index(COUNTS)
        return kinds

    @staticmethod
    def _kinds_if_not_whole(possible: Sequence[str]) -> tuple[str, str]:
        """For a row of small values, and for one of large values."""
        large = INTENSITIES if INTENSITIES in possible else COUNTS
        return READY if READY in possible else large, large

    def describe(self) -> str:
        return "That was told from the values alone." * self.is_auto

    def describe_scale(self, columns: Ints) -> str:
        if len(self.kinds) == 1:
            return ""
        raw = " or ".join(NAMES[kind] for kind in self.kinds if kind != READY)
        return (
            "left as they are in a row of logs, and " * (READY in self.kinds)
            + f"converted in a row of {raw}"
        )

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        if not len(read := np.intersect1d(list(values), self.columns)):
            return values
        program.take_as_measurements([values[j] for j in read])
        program.row_is = dict.fromkeys(self.kinds)
        if len(self.kinds) > 1:
            self._refuse_if_unclear("export()")
            is_signed = Op("<", Op("given_min"), 0)
            is_large = Op("if", is_signed, 0, Op(">", Op("given_max"), self.largest_ready))
            small, large = map(KINDS.index, self._kinds_if_not_whole(self.kinds))
            kind = Op("if", is_large, large, small)
            if COUNTS in self.kinds:
                kind = Op(
                    "if", Op("if", is_signed, 0, Op("given_are_whole")), KINDS.index(COUNTS), kind
                )
            kind = program.step("the kind of the row's values", kind)
            program.row_is = {own: Op("==", kind, KINDS.index(own)) for own in self.kinds}
        elif self.kinds != [READY]:
            program.limits = 0.0, LARGEST_LOG if self.kinds == [CT] else ANY_SIZE
        return values

    def _refuse_if_unclear(self, purpose: str) -> None:
        if not self.can_tell:
            raise VDAError(
                f"The training studies were {' and '.join(NAMES[kind] for kind in self.kinds)}, "
                f"and {purpose} cannot tell which a new row is. Say so with "
                "fit.adapt(data, preprocess=...), and use the model that it gives."
            )

    def check(self, batch: Batch, columns: Ints, names: Sequence[str]) -> None:
        if not np.isin(batch.columns, self.columns).any():
            return
        self._refuse_if_unclear("the model")
        kinds = self.told(batch)
        if not self._has_several and (found := self.other_kind_of(batch)):
            message = (
                f"The model takes {NAMES[self.kinds[0]]}, and some of these look like "
                f"{NAMES[found]}. Pass values of the same kind, or use fit.adapt(data, "
                f"{argument_for(found)}).{ct_note(found)}"
            )
            if self.is_auto:
                raise VDAError(message)
            warn(message)
        refuse_impossible(batch, self.columns, kinds, names)
        if unseen := [kind for kind in self.other_kinds if KINDS.index(kind) in kinds]:
            n_rows = int(np.isin(kinds, [KINDS.index(kind) for kind in unseen]).sum())
            warn(
                f"{counted(n_rows, 'row')} were read as {listing(NAMES[kind] for kind in unseen)}, "
                "which no training study had. Calls are better after fit.adapt(data)."
            )

    def other_kind_of(self, batch: Batch) -> str | None:
        """The kind that some rows clearly are, if the model has one kind and that is another."""
        if not batch.x.shape[0] or self.kinds == [CT]:
            return None
        ranges, is_whole = (
            RowRanges.of(batch, self.columns),
            RowRanges.are_whole(batch, self.columns),
        )
        if self.kinds == [READY]:  # A few large rows are more likely slips, which get a warning.
            is_large = (ranges.lowest >= 0) & (ranges.highest > self.largest_ready)
            return (
                None if is_large.mean() <= 0.5 else COUNTS if is_whole.mean() > 0.5 else INTENSITIES
            )
        # Small fractions are logs, unless the training rows had their like in these columns.
        is_unlike = self.were_whole | (RowRanges.of(batch, self.large_columns).highest > 0)
        is_logged = is_unlike & ~is_whole & (ranges.highest <= LARGEST_LOG)
        return READY if is_logged.any() or np.mean(ranges.lowest < 0) > 0.5 else None


def _kinds_by_study(kinds: Sequence[str], batch: Batch) -> Array:
    places = np.array([KINDS.index(kind) for kind in kinds], np.int8)
    return (
        np.full(batch.x.shape[0], places[0])
        if batch.study is None or len(kinds) == 1
        else places[batch.study]
    )
