"""`undetected=`, and the words that instruments write for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from vdastat.array_types import Ints
from vdastat.design.blocks import Block
from vdastat.design.undetected import Undetected
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Flag, ListOf, Real, Text
from vdastat.preprocessing.step import Batch, BlockStep, LearningRows, Recipe, block_record


@dataclass(frozen=True, kw_only=True)
class NotDetected(BlockStep):
    """Words are no numbers, so this is done as the data is read, and `apply` has nothing left."""

    name, position = "not detected", 5
    saved = block_record(None, words=ListOf(Text()), codes=ListOf(Real()), is_zero=Flag())

    words: Sequence[str]  # These three are as in `Undetected`.
    codes: Sequence[float]
    is_zero: bool

    @classmethod
    def learn(
        cls, recipe: Recipe, batch: Batch, training: LearningRows, number: int = 0
    ) -> Self | None:
        return cls.of(recipe.blocks[number], number)

    @classmethod
    def of(cls, block: Block, number: int) -> Self | None:
        found = Undetected.of(block)
        if not (found.words or found.codes):
            return None
        return cls(block=number, columns=block.columns, **vars(found))

    @property
    def undetected(self) -> Undetected:
        return Undetected(self.words, self.codes, self.is_zero)

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        return batch

    def describe(self) -> str:
        codes = " or ".join(f"{code:g}" for code in self.codes)
        return f"A value of {codes} was read as not detected." if codes else ""

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        program.undetected.update(
            dict.fromkeys((program.column_names[j] for j in self.columns), self.undetected)
        )
        return values
