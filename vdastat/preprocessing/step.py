"""What a preprocessing step is, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.design.products import ProductColumns
from vdastat.design.value_kinds import COUNTS, INTENSITIES, KINDS, READY
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Record
from vdastat.weights import Weights

Result = TypeVar("Result")

MOST_ABSENT = 0.2  # the share of the measurements that new data may lack, where a step reads all
MOST_ABSENT_TO_ADAPT = 0.5  # More is allowed here, as `adapt` corrects the shift that it causes.


@dataclass(frozen=True)
class Recipe:
    """Which steps a call asks for. It holds nothing that was learned from any row."""

    is_measurement: Bools  # by column read: whether it is plain, numeric and penalised
    outputs: Ints  # those that are the model's own: all, unless it was refitted on fewer terms
    normalize: str | None = None
    impute: bool = False
    covariates: Sequence[int] = ()  # the columns whose effects are not to be taken for a lab's
    kinds: Sequence[str] = ()  # of each study's values; empty if there is no `preprocess`
    recognises: bool = False  # whether `preprocess="auto"` found them
    looked_raw: bool = False  # whether values that were taken as ready looked raw
    has_other_totals: bool = False  # whether the data's column of totals is over other columns
    products: ProductColumns | None = None  # the interactions

    @property
    def possible_kinds(self) -> list[str]:
        """Those that a new row may be. Z-scores and ranks let logs stand in for raw values."""
        kinds = set(self.kinds)
        if self.recognises and self.normalize in ("zscore", "rank"):
            kinds |= {READY, COUNTS, INTENSITIES} if kinds == {READY} else {READY}
        return [kind for kind in KINDS if kind in kinds]


@dataclass(frozen=True)
class Batch:
    """Some rows on some of the columns, on their way through the steps."""

    x: Any  # an array, a sparse matrix or an OffsetMatrix, with NaN for a missing value
    columns: Ints  # ascending
    study: Ints | None = None  # each row's training study. New rows have none.
    before_imputation: Any = None
    totals: Floats | None = None  # each row's total count, if it came in place of the counts
    kinds: Array | None = None  # each row's position in KINDS, once a step has told it
    is_failed: Bools | None = None  # the rows that a step found to have measured nothing
    _results: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, x: Any, study: Ints | None = None) -> Self:
        """With every column."""
        return cls(x, np.arange(x.shape[1]), study)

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

    def is_of(self, kind: str) -> Bools:
        assert self.kinds is not None
        return np.asarray(self.kinds == KINDS.index(kind))

    def with_failed(self, rows: Bools) -> "Batch":
        return replace(self, is_failed=rows if self.is_failed is None else rows | self.is_failed)

    def remembered(self, key: Any, work: Callable[[], Result]) -> Result:
        """`work()`, done once for this batch. So folds share what does not depend on their rows."""
        if key not in self._results:
            self._results[key] = work()
        return self._results[key]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class TrainingRows:
    """The rows of a batch that a step may learn from. The other fields cover the whole batch."""

    rows: Ints
    codes: Ints
    weights: Weights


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
        Step.by_name[cls.name] = cls

    @classmethod
    @abstractmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: TrainingRows) -> Self | None:
        """The step for these training rows, or None if the recipe does not ask for it."""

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
    def depends_on_columns(self) -> bool:
        """Whether a column's result depends on which other columns are asked for with it."""
        return False

    def describe_scale(self, columns: Ints) -> str:
        """What the measurements among `columns` are after this step, if it changes them."""
        return ""

    def check(self, batch: Batch, columns: Ints, names: Sequence[str]) -> None:  # noqa: B027
        """Warn of new rows that the step cannot do justice to, or refuse them."""

    def for_cohort(self, batch: Batch, names: Sequence[str] | None) -> Self:
        """For `adapt`: the step for a lab that measures only what this batch has.

        Given the `names` of the columns, it also warns of the batch or refuses it.
        """
        return self

    def shifted(self, scale: Floats, offsets: Floats) -> Self:
        """For `adapt`: the step for a lab whose prepared values are `scale * (ours + offsets)`."""
        return self
