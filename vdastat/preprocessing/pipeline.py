"""The one way from the data's values to a model's columns.

A `Pipeline` is a short list of steps, learned from training rows. Every fold learns its own. Its
held-out rows, new rows and the exported scorers then all go through `apply` or `export`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Record
from vdastat.preprocessing.step import Batch, Recipe, Step, TrainingRows
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.steps.detection_limits import DetectionLimits
from vdastat.preprocessing.steps.row_kinds import RowKinds

SomeStep = TypeVar("SomeStep", bound=Step)


@dataclass(frozen=True)
class Pipeline:
    """Learned steps, in order. Its methods take `columns` in the model's own numbering."""

    steps: Sequence[Step]
    outputs: Ints  # the column of the data behind each of the model's

    @staticmethod
    def types_before(last: type[Step] | None) -> list[type[Step]]:
        """The types of step that run before `last`, or all of them, in order."""
        kinds = sorted(Step.by_name.values(), key=lambda kind: kind.position)
        return kinds if last is None else kinds[: kinds.index(last)]

    @classmethod
    def learn(
        cls, recipe: Recipe, batch: Batch, training: TrainingRows, before: type[Step] | None = None
    ) -> tuple[Self, Batch]:
        """The pipeline, or its part `before` some step, and what it makes of the whole batch."""
        steps = []
        for kind in cls.types_before(before):
            if step := kind.learn(recipe, batch, training):
                steps.append(step)
                batch = step.apply(batch, batch.columns)
        return cls(steps, recipe.outputs), batch.on(recipe.outputs)

    def _columns_by_stage(self, columns: Ints, has_totals: bool) -> list[Ints]:
        """What the first step needs, and then what each step has to give."""
        stages = [self.outputs[columns]]
        for step in reversed(self.steps):
            stages.insert(0, step.needs(stages[0], has_totals))
        return stages

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        """The columns of the data that it takes to prepare `columns`."""
        return self._columns_by_stage(columns, has_totals)[0]

    def apply(self, batch: Batch, columns: Ints, names: Sequence[str] | None = None) -> Batch:
        """Prepare `columns`. Given the `names` of the data's columns, each step checks its rows."""
        needed, *stages = self._columns_by_stage(columns, batch.totals is not None)
        batch = batch.on(np.intersect1d(needed, batch.columns, assume_unique=True))
        for step, wanted in zip(self.steps, stages, strict=True):
            if names is not None:
                step.check(batch, wanted, names)
            batch = step.apply(batch, np.intersect1d(wanted, batch.columns, assume_unique=True))
        return batch

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> list[Op]:
        """`columns` in a scorer's arithmetic, from the `values` of the columns that are needed."""
        stages = self._columns_by_stage(columns, program.takes_totals)[1:]
        for step, wanted in zip(self.steps, stages, strict=True):
            values = step.export(program, values, wanted)
        return [values[j] for j in self.outputs[columns]]

    def find(self, kind: type[SomeStep]) -> SomeStep | None:
        return next((step for step in self.steps if isinstance(step, kind)), None)

    @property
    def depends_on_columns(self) -> bool:
        return any(step.depends_on_columns for step in self.steps)

    @property
    def takes_totals(self) -> bool:
        """Whether a row's total count can stand in for the counts that the model does not use."""
        return (counts := self.find(LogCounts)) is not None and counts.takes_totals

    @property
    def takes_words(self) -> bool:
        """Whether a value may be a word such as "Undetermined"."""
        return self.find(DetectionLimits) is not None

    def undetected(self, batch: Batch, columns: Ints) -> Bools:
        """For a raw batch, which values of the model's `columns` were not detected."""
        kinds, limits = self.find(RowKinds), self.find(DetectionLimits)
        if kinds is None or limits is None:
            return np.zeros((batch.x.shape[0], len(columns)), bool)
        return limits.undetected(kinds.apply(batch, self.outputs[columns]))

    def describe(self) -> list[str]:
        return [text for step in self.steps if (text := step.describe())]

    def describe_scale(self, columns: Ints) -> str:
        """What the measurements in an equation stand for; empty if they are the data's values."""
        scales = (step.describe_scale(self.outputs[columns]) for step in self.steps)
        return "; then ".join(filter(None, scales))

    def shifted(self, scale: Floats, offsets: Floats, n_read: int) -> Self:
        """`scale` and `offsets` are for the model's columns, out of `n_read` in the data."""
        all_scales, all_offsets = np.ones(n_read), np.zeros(n_read)
        all_scales[self.outputs], all_offsets[self.outputs] = scale, offsets
        return replace(self, steps=[step.shifted(all_scales, all_offsets) for step in self.steps])


def saved_fields() -> dict[str, Record]:
    """What a model file keeps of each kind of step, by its name."""
    return {name: kind.saved for name, kind in Step.by_name.items()}
