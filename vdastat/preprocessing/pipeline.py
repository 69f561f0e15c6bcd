"""The one way from the data's values to a model's columns.

A `Pipeline` is a short list of steps, learned from training rows. Every fold learns its own. Its
held-out rows, new rows and the exported scorers then all go through `apply` or `export`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

import vdastat.preprocessing.steps  # noqa: F401  (Importing the steps registers them.)
from vdastat.array_types import Floats, Ints
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Record
from vdastat.preprocessing.step import Batch, Recipe, Step, TrainingRows

SomeStep = TypeVar("SomeStep", bound=Step)


@dataclass(frozen=True)
class Pipeline:
    """Learned steps, in order. Its methods take `columns` in the model's own numbering."""

    steps: Sequence[Step]
    outputs: Ints  # the column of the data behind each of the model's

    @classmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: TrainingRows) -> tuple[Self, Batch]:
        """The pipeline, and what it makes of the whole batch."""
        steps = []
        for kind in sorted(Step.kinds.values(), key=lambda kind: kind.position):
            if step := kind.learn(recipe, batch, training):
                steps.append(step)
                batch = step.apply(batch, batch.columns)
        return cls(steps, recipe.outputs), batch.on(recipe.outputs)

    def _columns_by_stage(self, columns: Ints) -> list[Ints]:
        """What the first step needs, and then what each step has to give."""
        stages = [self.outputs[columns]]
        for step in reversed(self.steps):
            stages.insert(0, step.needs(stages[0]))
        return stages

    def needs(self, columns: Ints) -> Ints:
        """The columns of the data that it takes to prepare `columns`."""
        return self._columns_by_stage(columns)[0]

    def apply(self, batch: Batch, columns: Ints, names: Sequence[str] | None = None) -> Batch:
        """Prepare `columns`. Given the `names` of the data's columns, each step checks its rows."""
        needed, *stages = self._columns_by_stage(columns)
        batch = batch.on(np.intersect1d(needed, batch.columns, assume_unique=True))
        for step, wanted in zip(self.steps, stages, strict=True):
            if names is not None:
                step.check(batch, wanted, names)
            batch = step.apply(batch, np.intersect1d(wanted, batch.columns, assume_unique=True))
        return batch

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> list[Op]:
        """`columns` in a scorer's arithmetic, from the `values` of the columns that are needed."""
        for step, wanted in zip(self.steps, self._columns_by_stage(columns)[1:], strict=True):
            values = step.export(program, values, wanted)
        return [values[j] for j in self.outputs[columns]]

    def find(self, kind: type[SomeStep]) -> SomeStep | None:
        return next((step for step in self.steps if isinstance(step, kind)), None)

    @property
    def depends_on_columns(self) -> bool:
        return any(step.depends_on_columns for step in self.steps)

    def describe(self) -> list[str]:
        return [step.describe() for step in self.steps]

    def describe_scale(self) -> str:
        """What the measurements in an equation stand for; empty if they are the data's values."""
        return "; then ".join(filter(None, (step.describe_scale() for step in self.steps)))

    def for_cohort(self, batch: Batch, names: Sequence[str]) -> Self:
        return replace(self, steps=[step.for_cohort(batch, names) for step in self.steps])

    def shifted(self, scale: Floats, offsets: Floats, n_read: int) -> Self:
        """`scale` and `offsets` are for the model's columns, out of `n_read` in the data."""
        all_scales, all_offsets = np.ones(n_read), np.zeros(n_read)
        all_scales[self.outputs], all_offsets[self.outputs] = scale, offsets
        return replace(self, steps=[step.shifted(all_scales, all_offsets) for step in self.steps])


def saved_fields() -> dict[str, Record]:
    """What a model file keeps of each kind of step, by its name."""
    return {name: kind.saved for name, kind in Step.kinds.items()}
