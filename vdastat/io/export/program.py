"""The arithmetic on one row that R, Python and a spreadsheet can all do.

Every value is a number or missing, and what is missing makes the result so. Truth is 1 or 0. A
text is its place in `Program.texts`, or 0 if it is not there, so no formula has to quote one. A
row is a step that gathers many values, for the `row_` operations, which skip the missing ones.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.design.undetected import Undetected
from vdastat.errors import VDAError, listing

ANY_SIZE = 1e300  # as a limit; a spreadsheet has no infinity


class Op:
    """An operation on other operations, numbers, and lists of numbers."""

    def __init__(self, name: str, *arguments: Any) -> None:
        self.name, self.arguments = name, arguments
        self.depth: int = 1 + max(getattr(each, "depth", 0) for each in (0, *arguments))

    def __add__(self, other: "Op | float") -> "Op":
        return Op("+", self, other)

    def __sub__(self, other: "Op | float") -> "Op":
        return Op("-", self, other)

    def __mul__(self, other: "Op | float") -> "Op":
        return Op("*", self, other)

    def __truediv__(self, other: "Op | float") -> "Op":
        return Op("/", self, other)


@dataclass(frozen=True)
class Input:
    """A column of the raw data."""

    is_text: bool
    example: Any = None
    levels: Sequence[Any] = ()  # if it may hold nothing else
    is_measurement: bool = False  # Then it cannot be TRUE or FALSE.
    limits: tuple[float, float] = (-ANY_SIZE, ANY_SIZE)
    is_optional: bool = False  # A script takes it as missing, if the data has no such column.

    @property
    def limits_text(self) -> str:
        low, high = self.limits
        if low == -ANY_SIZE:
            return ""
        return " of at least 0" if high == ANY_SIZE else f" from 0 to {high:g}"


@dataclass
class Program:
    """The way from raw columns to a model's columns, while it is being written."""

    column_names: Sequence[str]  # of the columns that the pipeline reads
    is_sheet: bool  # A sheet's inputs are fixed, and the values of a row must lie side by side.
    inputs: dict[str, Input] = field(default_factory=dict)
    texts: dict[str, int] = field(default_factory=dict)
    steps: list[tuple[str, Op]] = field(default_factory=list)  # each with a label
    checks: list[tuple[str, Op]] = field(default_factory=list)  # a message, and when it is due
    failures: list[Op] = field(default_factory=list)  # when a row is a failed sample
    undetected: dict[str, Undetected] = field(default_factory=dict)  # by input
    input_rows: list[list[str]] = field(default_factory=list)  # that lie side by side in a sheet
    notes: list[str] = field(default_factory=list)
    study: Op | None = None  # a row's place among the training studies, or one beyond them
    # These are for the block at hand: a row of its raw values, and their columns.
    raw_row: Op | None = None
    raw_columns: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    # For each kind of value that the block takes, whether a row is of it. None means always.
    row_is: dict[str, Op | None] = field(default_factory=dict)

    def read(self, name: str, is_text: bool = False, **facts: Any) -> Op:
        known = self.inputs.get(name, Input(is_text))
        if known.is_text != is_text:
            raise VDAError(
                f"export() cannot read {name!r} both as text and as a number. Make it one of "
                "them, and fit again."
            )
        self.inputs[name] = replace(known, **facts)
        return Op("input", name)

    def read_study(self, name: str, labels: Sequence[Any]) -> None:
        is_optional = name not in self.inputs
        value = self.read(name, isinstance(labels[0], str), is_optional=is_optional)
        codes = [self.text(label) if isinstance(label, str) else label for label in labels]
        self.study = self.step("the study", Op("fill", Op("match", value, codes), len(codes) + 1))
        self.notes.append(
            f"If {name} is one of {listing(labels, 12)}, the row gets that training study's "
            "offsets. For any other lab, leave it blank or out."
        )

    def by_study(self, values: Floats, otherwise: float) -> Op:
        return Op("pick", self.study, [*values, otherwise])

    def undetected_in(self, name: str) -> Undetected:
        return self.undetected.get(name, Undetected())

    def lacks(self, names: Sequence[str]) -> Op | float:
        """How many of these optional inputs the data does not have."""
        return 0 if self.is_sheet or not names else Op("lacks", *names)

    def row(self, label: str, values: Sequence[Op]) -> Op:
        names = [value.arguments[0] for value in values if value.name == "input"]
        if len(names) < len(values) or (self.is_sheet and not self._put_side_by_side(names)):
            values = [self.step(f"{i} of {label}", value) for i, value in enumerate(values, 1)]
        return self.step(label, Op("row", *values))

    def _put_side_by_side(self, names: list[str]) -> bool:
        """It fails if some are in another row, or if their cells may hold codes."""
        if any(own.codes or own.is_zero for own in map(self.undetected_in, names)):
            return False
        if names in self.input_rows:
            return True
        placed = [name for row in self.input_rows for name in row]
        if not set(names).isdisjoint(placed):
            return False
        self.input_rows.append(names)
        self.inputs = {name: self.inputs[name] for name in placed + names} | self.inputs
        return True

    def members_of(self, row: Op) -> Sequence[Op]:
        return self.steps[row.arguments[0] - 1][1].arguments  # type: ignore[no-any-return]

    def start_block(self, row: Op, columns: Ints, row_is: dict[str, Op | None]) -> None:
        self.raw_row, self.raw_columns, self.row_is = row, columns, row_is

    def sum_of(self, columns: Ints) -> Op:
        """Of the raw values in some of the block's columns."""
        return Op("row_sum", self.raw_row, list(np.isin(self.raw_columns, columns)))

    def share_of(self, columns: Ints, weights: Floats) -> Op:
        """The sum of `weights`, over those of `columns` that have a value."""
        by_column = np.zeros(len(self.raw_columns))
        by_column[np.searchsorted(self.raw_columns, columns)] = weights
        return Op("row_share", self.raw_row, list(by_column))

    def where(self, value_kind: str, value: Op, otherwise: Op | float) -> Op:
        """`value` in a row of this kind."""
        return (
            value if (test := self.row_is[value_kind]) is None else Op("if", test, value, otherwise)
        )

    def fail_if(self, has_failed: Op) -> None:
        self.failures.append(self.step("whether the sample failed", has_failed))

    def inputs_of(self, value: Any) -> list[str]:
        """The columns that a value is worked out from, to show beside a message about it."""
        if not isinstance(value, Op) or value.name == "row":
            return []
        if value.name == "input":
            return [value.arguments[0]]
        parts = [self.steps[value.arguments[0] - 1][1]] if value.name == "step" else value.arguments
        return list(dict.fromkeys(name for part in parts for name in self.inputs_of(part)))

    def text(self, text: str) -> int:
        return self.texts.setdefault(text, len(self.texts) + 1)

    def step(self, label: str, value: Op) -> Op:
        """`value`, worked out once."""
        self.steps.append((label, value))
        return Op("step", len(self.steps))

    def place(self, label: str, value: Op, levels: Sequence[Any]) -> Op:
        """Where `value` is among `levels`, from 1. Any other value is an error."""
        if len({isinstance(level, str) for level in levels}) > 1:
            raise VDAError(
                f"export() cannot tell text from numbers among the levels of {label!r}. Make "
                "them all text, and fit again."
            )
        if value.name == "input":
            self.read(value.arguments[0], isinstance(levels[0], str), levels=levels)
        codes = [self.text(level) if isinstance(level, str) else level for level in levels]
        place = self.step(f"level of {label}", Op("match", value, codes))
        message = f"{label!r} has a value not seen in fitting. Its levels are {listing(levels, 8)}."
        self.checks.append((message, Op("missing", place) - Op("missing", value)))
        return place


@dataclass(frozen=True)
class Language:
    """How one kind of file spells the operations. The least and greatest of a row take in 0."""

    templates: Mapping[str, str]  # with a numbered field for each argument
    input: Callable[[str], str]
    step: Callable[[int], str]
    numbers: Callable[[list[float]], str]
    # Only a script has these two. The first takes a row's members, as they are spelt.
    row: Callable[[list[str]], str] = ", ".join
    lacks: Callable[[Sequence[str]], str] = ", ".join

    def spell(self, value: Any) -> str:
        if isinstance(value, list):
            return self.numbers([float(number) for number in value])
        if not isinstance(value, Op):
            text = repr(float(value)).removesuffix(".0")
            return f"({text})" if value < 0 else text
        if value.name in ("input", "step"):
            return getattr(self, value.name)(*value.arguments)
        if value.name == "row":
            return self.row([self.spell(member) for member in value.arguments])
        if value.name == "lacks":
            return self.lacks(value.arguments)
        template = self.templates.get(value.name, f"({{0}} {value.name} {{1}})")
        return template.format(*map(self.spell, value.arguments))
