"""The arithmetic on one row that R, Python and a spreadsheet can all do.

Every value is a number or missing, and what is missing makes the result so. Truth is 1 or 0. A
text is its place in `Program.texts`, or 0 if it is not there, so no formula has to quote one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vdastat.array_types import Floats, Ints
from vdastat.errors import VDAError, listing

ANY_SIZE = 1e300  # as a limit; a spreadsheet has no infinity
TOTAL = "total_counts"  # the column that can hold a sample's total, in place of all its counts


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
    takes_words: bool = False  # such as "Undetermined", which are then missing


@dataclass
class Program:
    """The way from raw columns to a model's columns, while it is being written."""

    column_names: Sequence[str]  # of the columns that the pipeline reads
    inputs: dict[str, Input] = field(default_factory=dict)
    texts: dict[str, int] = field(default_factory=dict)
    steps: list[tuple[str, Op]] = field(default_factory=list)  # each with a label
    checks: list[tuple[str, Op]] = field(default_factory=list)  # a message, and when it is due
    failures: list[Op] = field(default_factory=list)  # when a row is a failed sample
    n_measured: int = 0  # the first inputs, which the `given_` operations run over
    limits: tuple[float, float] = (-ANY_SIZE, ANY_SIZE)  # of the values of those inputs
    row_steps: range | None = None  # what the `row_` operations run over, if not those inputs
    # For each kind of value that the scorer takes, whether a row is of it. None means always.
    row_is: dict[str, Op | None] = field(default_factory=dict)
    totalled: dict[str, float] = field(default_factory=dict)  # what TOTAL adds up, with shares

    @property
    def takes_totals(self) -> bool:
        return TOTAL not in self.column_names

    def read(self, name: str, is_text: bool = False, **facts: Any) -> Op:
        known = self.inputs.get(name, Input(is_text))
        if known.is_text != is_text:
            raise VDAError(
                f"export() cannot read {name!r} both as text and as a number. Make it one of "
                "them, and fit again."
            )
        self.inputs[name] = replace(known, **facts)
        return Op("input", name)

    def take_as_measurements(self, values: Sequence[Op]) -> None:
        """Make the `given_` operations run over these inputs, by putting them first."""
        names = [value.arguments[0] for value in values]
        self.inputs = {name: self.inputs[name] for name in names} | self.inputs
        self.n_measured = len(names)

    def run_rows_over(self, columns: Sequence[int], values: list[Op], examples: Floats) -> list[Op]:
        """Make the `row_` operations run over these values, and give them back for further use."""
        names = [self.column_names[j] for j in columns]
        if all(value.name == "input" for value in values):
            for name, example in zip(names, examples, strict=True):
                self.read(name, example=example)
            self.take_as_measurements(values)
            return values
        self.row_steps = range(len(self.steps) + 1, len(self.steps) + len(values) + 1)
        return [self.step(f"{name}, converted", v) for name, v in zip(names, values, strict=True)]

    def where(self, kind: str, value: Op, otherwise: Op | float) -> Op:
        """`value` in a row of this kind."""
        return value if (test := self.row_is[kind]) is None else Op("if", test, value, otherwise)

    def fail_if(self, has_failed: Op) -> None:
        self.failures.append(self.step("whether the sample failed", has_failed))

    def total(self, columns: Ints, shares: Floats, usual: float) -> Op:
        """A row's total count. A missing count is made up for by the share that it usually has."""
        by_name = {self.column_names[j]: float(s) for j, s in zip(columns, shares, strict=True)}
        given = list(self.inputs)[: self.n_measured]
        for name in by_name.keys() & set(given):
            self.read(name, example=round(usual * by_name[name]))
        counted = Op("given_sum", [float(name in by_name) for name in given])
        if by_name.keys() <= set(given):
            return counted / Op("given_total", [by_name.get(name, 0) for name in given])
        self.totalled, total = by_name, self.read(TOTAL, example=usual)
        message = f"{TOTAL!r} is less than the counts in its row add up to."
        self.checks.append((message, Op("fill", Op(">", counted, total * (1 + 1e-9)), 0)))
        return total

    @property
    def limits_text(self) -> str:
        low, high = self.limits
        return (
            ""
            if low == -ANY_SIZE
            else " of at least 0"
            if high == ANY_SIZE
            else f" from 0 to {high:g}"
        )

    def inputs_of(self, value: Any) -> list[str]:
        """The columns that a value is worked out from, to show beside a message about it."""
        if not isinstance(value, Op):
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

    def spell(self, value: Any) -> str:
        if isinstance(value, list):
            return self.numbers([float(number) for number in value])
        if not isinstance(value, Op):
            text = repr(float(value)).removesuffix(".0")
            return f"({text})" if value < 0 else text
        if value.name in ("input", "step"):
            return getattr(self, value.name)(*value.arguments)
        template = self.templates.get(value.name, f"({{0}} {value.name} {{1}})")
        return template.format(*map(self.spell, value.arguments))
