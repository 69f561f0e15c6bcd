"""One column or expression as numbers: learning how, and doing the same to new rows."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Bools, Floats, Ints
from vdastat.design.arrays import row_name
from vdastat.design.columns import (
    as_level,
    as_objects,
    first_non_number,
    is_declared_factor,
    ordered_levels,
    read_column,
    refuse_disguised,
    undetected_hint,
    warn_of_lookalikes,
)
from vdastat.design.expression import Expression, evaluate, mentions
from vdastat.design.formula import Atom, columns_of, label_of
from vdastat.design.functions import Categories
from vdastat.design.inputs import InputTypes
from vdastat.design.table import Table
from vdastat.errors import VDAError, listing, name_suggestion


@dataclass(frozen=True)
class Encoding:
    """What was learned about an atom from the training rows."""

    suffixes: list[str]  # one per column that it yields
    levels: list[object] | None = None  # None for numbers
    coding: Floats | None = None  # contrasts; None for one indicator per level
    state: dict[str, Any] = field(default_factory=dict)  # knots and the like
    inputs: InputTypes = field(default_factory=InputTypes)  # of an expression

    @property
    def is_indicators(self) -> bool:
        return self.levels is not None and self.coding is None


NUMBER = Encoding([""])
_FACTOR_OF_COLUMN = re.compile(r"(\(|(C|factor|as_factor|relevel)\()+_column_0_[,)]")


def is_factor_of_column(atom: Atom) -> bool:
    """Whether an atom that has levels takes them straight from its column."""
    return isinstance(atom, str) or bool(_FACTOR_OF_COLUMN.match(atom.code))


@dataclass(frozen=True)
class _Values:
    """An atom's values on some rows: (n, width) floats, or (n,) objects for a factor."""

    array: Array
    order: Any = None
    categories: Categories | None = None


class Encoder:
    """Turns atoms into numbers on `rows` of a table."""

    def __init__(self, table: Table, rows: Ints, context: Mapping[str, Any]) -> None:
        self.table, self.rows, self.context = table, rows, context

    def _read(self, name: str) -> Array:
        values = read_column(name, self.table.column(name).iloc[self.rows])
        if values.dtype != object:
            self._refuse(
                np.isinf(values), f"Column {name!r} is infinite", "Replace it, by NaN if need be."
            )
        return values

    def _refuse(self, bad: Array, what: str, remedy: str) -> None:
        if bad.any():
            where = row_name(self.table.index, int(self.rows[bad.argmax()]))
            raise VDAError(f"{what} in {where}. {remedy}")

    def missing_rows(self, atom: Atom) -> Bools:
        """Where a column, or code that deals with missing values itself, has no value."""
        values = self._read(atom) if isinstance(atom, str) else self._first_run(atom)[0].array
        return np.asarray(pd.isna(values if values.ndim == 1 else values.sum(axis=1)))

    def _first_run(self, atom: Atom) -> tuple[_Values, dict[str, Any], InputTypes]:
        """The values, what the transforms learned, and the types that the code takes."""
        state: dict[str, Any] = {}
        if isinstance(atom, str):
            return self._values(atom, state, InputTypes()), state, InputTypes()
        text = [name for name in atom.columns if self._read(name).dtype == object]
        types = InputTypes.learn(atom, self.table, text, self.context)
        try:
            return self._values(atom, state, types), state, types
        except VDAError as refusal:
            types, state = types.with_exact_types(atom, self.table), {}
            is_power = "^" in atom.code and "int64" in types.exact.values()
            if refusal.__cause__ is not None and types.exact and not is_power:
                with contextlib.suppress(VDAError):
                    return self._values(atom, state, types), state, types
            raise

    def learn(self, atom: Atom) -> Encoding:
        (values, state, types), label = self._first_run(atom), label_of(atom)
        if isinstance(atom, Expression):
            self._refuse_batch_dependence(atom, state, types, values)
        if values.array.dtype != object:
            width = values.array.shape[1]
            suffixes = [""] if width == 1 else [f"[{i + 1}]" for i in range(width)]
            return Encoding(suffixes, state=state, inputs=types)
        if values.order is None and values.categories is None:
            refuse_disguised(label, values.array)
        levels = ordered_levels(values.array, values.order)
        levels = values.categories.arranged(levels) if values.categories else levels
        warn_of_lookalikes(f"Column {label!r}", levels)
        encoding = Encoding([f"[{level}]" for level in levels], levels, None, state, types)
        try:
            coding = values.categories.coding(levels) if values.categories else None
        except Exception as error:
            raise VDAError(f"The contrasts of {label} do not fit its levels: {error}") from error
        if coding is None:
            return encoding
        suffixes = [f"[{name}]" for name in coding.columns]
        return replace(encoding, suffixes=suffixes, coding=coding.to_numpy(float))

    def encode(self, atom: Atom, encoding: Encoding) -> Floats:
        """(n, width), with NaN across the rows where a needed value is missing."""
        for name in (
            columns_of(atom) if encoding.levels is None or not isinstance(atom, str) else ()
        ):
            self._refuse_changed_kind(name, was_text=name in encoding.inputs.text)
        state, label = dict(encoding.state), label_of(atom)
        values = self._values(atom, state, encoding.inputs).array
        if len(state) > len(encoding.state):
            raise VDAError(
                f"{label} would learn from these rows instead of using what it learned in fitting. "
                "Define its functions as they were then, or fit again."
            )
        if pd.isna(values).all():
            return np.full((len(self.rows), len(encoding.suffixes)), np.nan)
        if encoding.levels is None:
            return values
        place = {level: position for position, level in enumerate(encoding.levels)}
        found = [None if pd.isna(value) else as_level(value) for value in values.ravel().tolist()]
        if unseen := [
            level for level in dict.fromkeys(found) if level is not None and level not in place
        ]:
            changed = isinstance(unseen[0], str) != isinstance(encoding.levels[0], str)
            raise VDAError(
                f"Column {label!r} has {listing(unseen)}, not seen in fitting"
                + (" and of another kind, text for numbers or the reverse. " if changed else ". ")
                + f"Its levels are {listing(encoding.levels, 8)}."
                + (
                    name_suggestion(unseen[0], encoding.levels)
                    or " Recode it, or set it to missing."
                )
            )
        codes = np.array([place.get(level, -1) for level in found], int)
        if encoding.coding is None:
            block = (codes[:, None] == np.arange(len(place))).astype(float)
        else:
            block = encoding.coding[codes]
        block[codes < 0] = np.nan
        return block

    def _refuse_changed_kind(self, name: str, was_text: bool) -> None:
        values = self._read(name)
        if pd.isna(values).all() or (values.dtype == object) == was_text:
            return
        now = (
            f"text or categories, first {first_non_number(values)!r}" if not was_text else "numbers"
        )
        raise VDAError(
            f"Column {name!r} held {'text or categories' if was_text else 'numbers'} in fitting, "
            f"but now holds {now}. Convert it to what it was.{undetected_hint(values)}"
        )

    def _values(self, atom: Atom, state: dict[str, Any], types: InputTypes) -> _Values:
        if isinstance(atom, str):
            values = self._read(atom)
            if values.dtype != object:
                return _Values(values[:, None])
            column = self.table.column(atom)
            declared = Categories(values) if is_declared_factor(column) else None
            return _Values(values, getattr(column.dtype, "categories", None), declared)
        inputs = [self._read(name) for name in atom.columns]
        complete = ~np.any([pd.isna(values) for values in inputs], axis=0)
        shown = complete | types.sees_missing
        if not shown.any():
            return _Values(np.full((len(self.rows), 1), np.nan))
        found = self._run(atom, [values[shown] for values in inputs], state, types)
        is_factor = found.array.dtype == object
        full = np.full((len(self.rows), *found.array.shape[1:]), None if is_factor else np.nan)
        full[shown] = found.array
        if not is_factor:
            may_be_missing = types.sees_missing and "NA" in mentions(atom, {})
            self._refuse(
                complete & (np.isinf(full) if may_be_missing else ~np.isfinite(full)).any(axis=1),
                f"{atom.label} is infinite or undefined",
                f"Check {listing(atom.columns)} there, or change the transformation.",
            )
        return replace(found, array=full)

    def _run(
        self, atom: Expression, inputs: list[Array], state: dict[str, Any], types: InputTypes
    ) -> _Values:
        columns = [types.series(*pair) for pair in zip(atom.columns, inputs, strict=True)]
        try:
            result = evaluate(atom, columns, self.context, state)
            values = self._tidy(atom, result)
        except VDAError:
            raise
        except Exception as error:
            for name, column in zip(atom.columns, inputs, strict=True):
                if column.dtype == object:
                    refuse_disguised(name, column)
            hint = " For a power, write ** in place of ^." if "^" in atom.code else ""
            if re.search(r"[<>=] [^()]*[&|]|[&|] [^()]*[<>=]", atom.code):
                hint += " Put each comparison in brackets, as in (a > 1) & (b < 2)."
            raise VDAError(
                f"{atom.label} failed with {type(error).__name__}: {error}.{hint}"
            ) from error
        if len(values.array) != len(inputs[0]):
            raise VDAError(f"{atom.label} must give one value, or one row of values, for each row.")
        return values

    def _tidy(self, atom: Expression, result: Any) -> _Values:
        if isinstance(result, Categories):
            column = pd.Series(result.values)
            own = (
                self.table.column(atom.columns[0]) if _FACTOR_OF_COLUMN.match(atom.code) else column
            )
            order = (
                getattr(own.dtype, "categories", None) if result.levels is None else result.levels
            )
            return _Values(as_objects(column), order, result)
        if isinstance(result, Mapping):
            result = np.column_stack(
                [v for key, v in result.items() if not str(key).startswith("__")]
            )
        if np.ndim(result) == 2:
            return _Values(np.asarray(result, float))
        column = pd.Series(result)
        array = read_column(atom.label, column)
        order = getattr(column.dtype, "categories", None)
        if order is not None and re.search(r"\.map\(", atom.code) and order.dtype.kind in "iuf":
            array, order = column.to_numpy(float), None  # scores given to levels are numbers
        return _Values(array if array.dtype == object else array[:, None], order)

    def _refuse_batch_dependence(
        self, atom: Expression, state: dict[str, Any], types: InputTypes, whole: _Values
    ) -> None:
        """A row's value must not depend on its neighbours, or predictions would too."""
        present = np.flatnonzero(~pd.isna(whole.array).reshape(len(self.rows), -1).any(axis=1))
        for part in (present[:1], present[-1:], present[1::2]) if len(present) > 1 else ():
            expected = whole.array[part]
            try:
                alone = (
                    Encoder(self.table, self.rows[part], self.context)
                    ._values(atom, state, types)
                    .array
                )
            except VDAError:
                alone = np.empty(0)
            same = alone.shape == expected.shape and (
                alone.tolist() == expected.tolist()
                or (
                    expected.dtype != object and np.allclose(alone, expected, rtol=1e-9, atol=1e-12)
                )
            )
            if not same:
                raise VDAError(
                    f"{atom.label} gives a row a different value, or fails, depending on the other "
                    "rows, so it cannot predict new ones. Use center(), scale(), poly() or bs(), "
                    "which remember the training rows, or compute the column beforehand."
                )
