"""The one way from the data's values to a model's columns.

A `Pipeline` is a short list of steps, learned from training rows: each block's own, and then those
that make the formula's terms. Every fold learns its own. Its held-out rows, new rows and the
exported scorers then all go through `apply` or `export`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.blocks import Block
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Record
from vdastat.preprocessing.step import Batch, BlockStep, LearningRows, Recipe, Step, place_in_order
from vdastat.preprocessing.steps.detection_limits import DetectionLimits
from vdastat.preprocessing.steps.row_kinds import RowKinds

SomeStep = TypeVar("SomeStep", bound=Step)
Inspector = Callable[[Step, Batch, Ints], None]  # sees a step's batch, and what it is to give
_LAST = 1000  # a position after that of every step


@dataclass(frozen=True)
class Pipeline:
    """Learned steps, in order. Its methods take `columns` in the model's own numbering."""

    steps: Sequence[Step]
    outputs: Ints  # the column of the data behind each of the model's

    @classmethod
    def learn(
        cls,
        recipe: Recipe,
        batch: Batch,
        training: LearningRows,
        before: int = _LAST,
        amend: Callable[[Step, Batch], Step] | None = None,
    ) -> tuple[Self, Batch]:
        """The pipeline, or its part `before` some position, and what it makes of the whole batch.

        `amend` may put another step in the place of each one that is learned.
        """
        plan, steps = [], list[Step]()
        for step_type in Step.by_name.values():
            is_by_block = issubclass(step_type, BlockStep)
            for number, block in enumerate(recipe.blocks if is_by_block else recipe.blocks[:1]):
                if step_type.position < before and (len(block.columns) or not is_by_block):
                    plan.append((place_in_order(step_type.position, number), step_type, number))
        for _, step_type, number in sorted(plan, key=lambda item: item[0]):
            step = (
                step_type.learn(recipe, batch, training.among(batch.has_block(number)), number)
                if issubclass(step_type, BlockStep)
                else step_type.learn(recipe, batch, training)
            )
            if step:
                steps.append(step := amend(step, batch) if amend else step)
                batch = step.apply(batch, batch.columns)
        return cls(steps, recipe.outputs), batch.on(recipe.outputs)

    def stages(self, columns: Ints, has_totals: bool = False) -> list[Ints]:
        """What the first step needs, and then what each step has to give."""
        stages = [self.outputs[columns]]
        for step in reversed(self.steps):
            stages.insert(0, step.needs(stages[0], has_totals))
        return stages

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        """The columns of the data that it takes to prepare `columns`."""
        return self.stages(columns, has_totals)[0]

    def apply(self, batch: Batch, columns: Ints, inspect: Inspector | None = None) -> Batch:
        """Prepare those of `columns` that the batch has."""
        needed, *stages = self.stages(columns)
        batch = batch.on(np.intersect1d(needed, batch.columns, assume_unique=True))
        for step, wanted in zip(self.steps, stages, strict=True):
            wanted = np.intersect1d(wanted, batch.columns, assume_unique=True)
            if inspect is not None:
                inspect(step, batch, wanted)
            batch = step.apply(batch, wanted)
        return batch

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> list[Op]:
        """`columns` in a scorer's arithmetic, from the `values` of the columns that it reads."""
        for step, wanted in zip(self.steps, self.stages(columns)[1:], strict=True):
            values = step.export(program, values, wanted)
        return [values[j] for j in self.outputs[columns]]

    @property
    def block_steps(self) -> list[BlockStep]:
        return [step for step in self.steps if isinstance(step, BlockStep)]

    def find_all(self, step_type: type[SomeStep]) -> list[SomeStep]:
        return [step for step in self.steps if isinstance(step, step_type)]

    def find(self, step_type: type[SomeStep], block: int | None = None) -> SomeStep | None:
        """The first such step, or that of one block."""
        found = self.find_all(step_type)
        return next((s for s in found if block is None or getattr(s, "block", None) == block), None)

    @property
    def depends_on_columns(self) -> bool:
        return any(step.depends_on_columns for step in self.steps)

    def undetected(self, batch: Batch, columns: Ints) -> Bools:
        """For a raw batch, which values of the model's `columns` were not detected."""
        found = np.zeros((batch.x.shape[0], len(columns)), bool)
        for limits in self.find_all(DetectionLimits):
            labeller = self.find(RowKinds, limits.block)
            assert labeller is not None
            found |= limits.undetected(labeller.apply(batch, self.outputs[columns]))
        return found

    def describe(self, blocks: Sequence[Block]) -> list[str]:
        """For a methods section."""
        texts = [
            blocks[step.block].introduce(step.describe())
            if isinstance(step, BlockStep)
            else step.describe()
            for step in self.steps
        ]
        return list(filter(None, texts))

    def describe_scale(self, columns: Ints, blocks: Sequence[Block]) -> str:
        """What the measurements in an equation stand for; empty if they are the data's values."""
        needed, parts = self.needs(columns, has_totals=True), []
        for number, block in enumerate(blocks):
            steps = [step for step in self.block_steps if step.block == number]
            scale = "; then ".join(filter(None, (step.describe_scale(needed) for step in steps)))
            if scale and block.name is None:
                parts.append(scale)
            elif scale and np.isin(needed, block.columns).any():
                parts.append(f"{scale}, in block {block.name!r}")
        return "; and ".join(parts)

    def shifted(self, scale: Floats, offsets: Floats, n_read: int) -> Self:
        """`scale` and `offsets` are for the model's columns, out of `n_read` in the data."""
        all_scales, all_offsets = np.ones(n_read), np.zeros(n_read)
        all_scales[self.outputs], all_offsets[self.outputs] = scale, offsets
        return replace(self, steps=[step.shifted(all_scales, all_offsets) for step in self.steps])


def saved_fields() -> dict[str, Record]:
    """What a model file keeps of each type of step, by its name."""
    return {name: step_type.saved for name, step_type in Step.by_name.items()}
