"""The columns as a formula's code sees them: with the same types in fitting and in predicting."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.array_types import Array
from vdastat.design.columns import as_level
from vdastat.design.expression import Expression, handles_missing, mentions
from vdastat.design.table import Table
from vdastat.errors import VDAError, listing

_NULLABLE = {"bool": "boolean", "int64": "Int64"}


@dataclass(frozen=True)
class InputTypes:
    """By default numbers are floats, factors are text, and incomplete rows are held back."""

    text: list[str] = field(default_factory=list)  # the columns that are factors
    categories: dict[str, list[Any]] = field(default_factory=dict)  # given as Categoricals
    ordered: list[str] = field(default_factory=list)  # those of them that are ordered
    exact: dict[str, str] = field(default_factory=dict)  # given as "bool" or "int64"
    sees_missing: bool = False

    @classmethod
    def learn(
        cls, atom: Expression, table: Table, text: list[str], context: Mapping[str, Any]
    ) -> Self:
        names, categories, ordered = mentions(atom, context), {}, []
        can_use_order = _compares(atom) or bool(atom.outside_names) or "between" in names
        for name in text:
            dtype = table.column(name).dtype
            if not isinstance(dtype, pd.CategoricalDtype):
                continue
            # Numbers in their own order compare rightly as they are, also with other numbers.
            is_natural = (
                dtype.categories.dtype.kind in "iuf" and dtype.categories.is_monotonic_increasing
            )
            needs_order = (dtype.ordered and can_use_order) or "ordered" in atom.code
            if "cat" in names or (needs_order and not is_natural):
                categories[name] = [as_level(level) for level in dtype.categories]
                ordered += [name] if dtype.ordered else []
        return cls(text, categories, ordered, {}, handles_missing(atom, context))

    def with_exact_types(self, atom: Expression, table: Table) -> Self:
        """With booleans and integers as they are, for code such as `u & v` that refuses floats.

        Floats come first, because a sum of booleans should count, and integers can overflow.
        """
        kinds = {name: pd.api.types.infer_dtype(table.column(name)) for name in atom.columns}
        exact = {"boolean": "bool", "integer": "int64"}
        return replace(self, exact={n: exact[kind] for n, kind in kinds.items() if kind in exact})

    def series(self, name: str, values: Array) -> "pd.Series[Any]":
        """One column, from what `read_column` made of it."""
        if name in self.categories:
            levels = [None if pd.isna(value) else as_level(value) for value in values]
            if unseen := set(levels) - {None, *self.categories[name]}:
                raise VDAError(
                    f"Column {name!r} has {listing(unseen)}, not among its categories in fitting, "
                    f"{listing(self.categories[name], 8)}. Recode it, or set it to missing."
                )
            return pd.Series(pd.Categorical(levels, self.categories[name], name in self.ordered))
        if name in self.exact:
            dtype, present = self.exact[name], values[~np.isnan(values)]
            if (present.astype(dtype) != present).any():
                kind = "true or false" if dtype == "bool" else "whole numbers"
                raise VDAError(
                    f"Column {name!r} held {kind} in fitting. Convert it to what it was."
                )
            target: Any = dtype if len(present) == len(values) else _NULLABLE[dtype]
            return pd.Series(values).astype(target)
        return pd.Series(values.astype(object) if name in self.text else values)


def _compares(atom: Expression) -> bool:
    nodes = ast.walk(ast.parse(atom.code, mode="eval"))
    by_method = {"lt", "le", "gt", "ge"}
    return any(
        isinstance(node, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        or (isinstance(node, ast.Attribute) and node.attr in by_method)
        for node in nodes
    )
