"""What a preprocessing step is, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.design.blocks import Block, is_in_blocks
from vdastat.design.measured_terms import Basis
from vdastat.design.products import ProductColumns
from vdastat.design.value_kinds import KINDS
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Field, Positions, Record, Whole
from vdastat.matrices import with_columns
from vdastat.weights import Weights

Result = TypeVar("Result")

AFTER_CONVERSION = 50  # Steps from this position on see logs, and no raw values.
MOST_ABSENT = 0.2  # the share of the measurements that new data may lack, where a step reads all
MOST_ABSENT_TO_ADAPT = 0.5  # More is allowed here, as `adapt` corrects the shift that it causes.


@dataclass(frozen=True)
class Recipe:
    """Which steps a call asks for. It holds nothing that was learned from the classes."""

    blocks: Sequence[Block]
    n_read: int  # columns
    outputs: Ints  # those that are the model's own; the steps may read others too
    impute: bool = False
    fills_blocks: bool = False  # whether some training rows lack a whole block
    study_column: str | None = None
    study_labels: Sequence[Any] = ()
    covariates: Sequence[int] = ()  # the columns whose effects are not to be taken for a lab's
    bases: Sequence[Basis] = ()  # splines and the like, of measurements that the steps change
    products: ProductColumns | None = None  # the interactions

    @cached_property
    def is_measurement(self) -> Bools:
        """For each column that is read."""
        return is_in_blocks(self.blocks, self.n_read)


@dataclass(frozen=True)
class Batch:
    """Some rows on some of the columns, on their way through the steps."""

    x: Any  # an array, a sparse matrix or an OffsetMatrix, with NaN for a missing value
    columns: Ints  # ascending
    study: Ints | None = None  # each row's training study. New rows have none.
    named_study: Ints | None = None  # But they may name one, and are -1 where they do not.
    before_imputation: Any = None
    value_kinds: Array | None = None  # each row's position in KINDS, in the block at hand
    # New data may say more of a block, which goes by its number here: each row's total count, and
    # whether its controls are all undetected.
    totals: Mapping[int, Floats] = field(default_factory=dict)
    lacks_controls: Mapping[int, Bools] = field(default_factory=dict)
    is_failed: Bools | None = None  # the rows that a step found to have measured nothing
    lacks: Bools | None = None  # (rows, blocks): training rows that have no value of a block
    _results: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, x: Any, study: Ints | None = None, lacks: Bools | None = None) -> Self:
        """With every column."""
        return cls(x, np.arange(x.shape[1]), study, lacks=lacks)

    def take(self, rows: Ints) -> "Batch":
        """Some of the rows of new data, as it was read."""
        return Batch(
            self.x[rows],
            self.columns,
            named_study=None if self.named_study is None else self.named_study[rows],
            totals={block: own[rows] for block, own in self.totals.items()},
            lacks_controls={block: own[rows] for block, own in self.lacks_controls.items()},
        )

    @property
    def known_study(self) -> Ints | None:
        return self.named_study if self.study is None else self.study

    def has_block(self, block: int) -> Bools:
        return np.ones(self.x.shape[0], bool) if self.lacks is None else ~self.lacks[:, block]

    @property
    def measured(self) -> Any:
        """`x` with its holes still in it, for whatever describes the data and is not a score."""
        return self.x if self.before_imputation is None else self.before_imputation

    def on(self, columns: Ints) -> "Batch":
        """On some of its columns."""
        if len(columns) == len(self.columns):
            return self
        places, holed = np.searchsorted(self.columns, columns), self.before_imputation
        holed = None if holed is None else holed[:, places]
        return replace(self, x=self.x[:, places], columns=columns, before_imputation=holed)

    def with_made(self, columns: Ints, made: Ints, make: Callable[["Batch"], Floats]) -> "Batch":
        """On `columns`, of which those in `made` get the values that `make` gives of a batch."""
        result, places = self.on(columns), np.searchsorted(columns, made)
        if not len(made):
            return result
        holed = None
        if self.measured is not self.x:
            holed = with_columns(result.measured, places, make(Batch(self.measured, self.columns)))
        return replace(
            result, x=with_columns(result.x, places, make(self)), before_imputation=holed
        )

    def is_of(self, value_kind: str) -> Bools:
        assert self.value_kinds is not None
        return np.asarray(self.value_kinds == KINDS.index(value_kind))

    def with_failed(self, rows: Bools) -> "Batch":
        return replace(self, is_failed=rows if self.is_failed is None else rows | self.is_failed)

    def remembered(self, key: Any, work: Callable[[], Result]) -> Result:
        """`work()`, done once for this batch. So folds share what does not depend on their rows."""
        if key not in self._results:
            self._results[key] = work()
        return self._results[key]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class LearningRows:
    """The rows of a batch that a step may learn from. The other fields cover the whole batch."""

    rows: Ints
    codes: Ints
    weights: Weights

    def among(self, is_wanted: Bools) -> "LearningRows":
        """If none of them is, a step has to make do with them all."""
        rows = self.rows[is_wanted[self.rows]]
        return replace(self, rows=rows) if len(rows) else self


class Step(ABC):
    """One thing that is done to the data before the model sees it.

    To add a step, write a frozen dataclass in a new file in `steps/`, as docs/code-map.md says.
    Folds, predictions, files, scorers and the methods text then all use it.
    A row's result must not depend on the other rows of its batch.
    """

    by_name: ClassVar[dict[str, type["Step"]]] = {}
    name: ClassVar[str]  # as a model file has it
    position: ClassVar[int]  # Steps run in ascending order of this.
    saved: ClassVar[Record]  # the fields that a model file keeps

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "name"):
            Step.by_name[cls.name] = cls

    @classmethod
    @abstractmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: LearningRows) -> Self | None:
        """The step for these training rows, or None if the recipe does not ask for it."""

    @property
    def order(self) -> tuple[int, ...]:
        return place_in_order(self.position, 0)

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        """The columns that it reads to give `columns`. New data may lack some of the extra ones."""
        return columns

    @abstractmethod
    def apply(self, batch: Batch, columns: Ints) -> Batch:
        """The result on `columns`, from a batch on the columns that `needs` names."""

    @abstractmethod
    def describe(self) -> str:
        """What was done, as sentences for a methods section."""

    @abstractmethod
    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        """What `apply` does to a new row, in the arithmetic of an exported scorer."""

    # Most steps can leave the rest as it is.

    @property
    def made_columns(self) -> Ints:
        """Those that it makes from others, whatever was read for them."""
        return np.empty(0, np.int64)

    @property
    def depends_on_columns(self) -> bool:
        """Whether a column's result depends on which other columns are asked for with it."""
        return False

    def describe_scale(self, columns: Ints) -> str:
        """What the measurements among `columns` are after this step, if it changes them."""
        return ""

    def shifted(self, scale: Floats, offsets: Floats) -> Self:
        """For `adapt`: the step for a lab whose prepared values are `scale * (ours + offsets)`."""
        return self


@dataclass(frozen=True, kw_only=True)
class BlockStep(Step):
    """A step that each block learns for itself, and that changes only that block's columns."""

    block: int = 0  # its place among the recipe's
    columns: Ints  # its measurements

    @classmethod
    @abstractmethod
    def learn(
        cls, recipe: Recipe, batch: Batch, training: LearningRows, number: int = 0
    ) -> Self | None:
        """The step for the block of this `number`, or None if that does not ask for it."""

    @property
    def order(self) -> tuple[int, ...]:
        return place_in_order(self.position, self.block)

    def for_cohort(self, batch: Batch) -> Self:
        """For `adapt`: the step for a lab that measures only what this batch has."""
        return self


def place_in_order(position: int, block: int) -> tuple[int, ...]:
    """Each block in turn is put on a log scale, since its steps hand on the kinds of its rows."""
    return (position, block) if position >= AFTER_CONVERSION else (0, block, position)


def block_record(size: str | None, **fields: Field) -> Record:
    """What a file keeps of a block's step. `size` names the number of its columns."""
    return Record(block=Whole(below="blocks"), columns=Positions("columns read", size), **fields)
