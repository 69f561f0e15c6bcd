"""`missing="impute"`: a missing value becomes its column's mean in the training rows."""

from dataclasses import dataclass, replace
from typing import Self

from vdastat.array_types import Floats, Ints
from vdastat.column_moments import column_means, shares_of
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Numbers, Record
from vdastat.matrices import filled
from vdastat.preprocessing.step import Batch, LearningRows, Recipe, Step


@dataclass(frozen=True)
class MeanImputation(Step):
    """It runs last, so the means are on the scale that the model sees."""

    name, position = "mean imputation", 90
    saved = Record(means=Numbers(float, "columns read"))

    means: Floats

    @staticmethod
    def is_asked_for(recipe: Recipe) -> bool:
        return recipe.impute

    @classmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: LearningRows) -> Self | None:
        if not cls.is_asked_for(recipe):
            return None
        rows, weights = training.rows, training.weights.fitting
        return cls(column_means(batch.x, shares_of(rows, len(weights), weights[rows])))

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        return replace(batch, x=filled(batch.x, self.means[columns]), before_imputation=batch.x)

    def describe(self) -> str:
        return "A missing value was replaced by its column's mean in the training rows."

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        return {j: Op("fill", values[j], self.means[j]) for j in columns}

    def shifted(self, scale: Floats, offsets: Floats) -> Self:
        return replace(self, means=scale * (self.means + offsets))


@dataclass(frozen=True)
class BlockImputation(MeanImputation):
    """For a stack's training rows that lack a whole block. At its means, a block says nothing."""

    name = "block imputation"

    @staticmethod
    def is_asked_for(recipe: Recipe) -> bool:
        return recipe.fills_blocks and not recipe.impute

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        return batch if batch.lacks is None else super().apply(batch, columns)

    def describe(self) -> str:
        return "A training row that lacked a whole block was given that block's means."

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        return values
