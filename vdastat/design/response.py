"""Class labels: from a column to codes, and back to labels as they were given."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.design.columns import as_objects, warn_of_lookalikes
from vdastat.design.expression import evaluate, handles_missing
from vdastat.design.formula import Atom
from vdastat.design.functions import Categories
from vdastat.design.table import Table
from vdastat.errors import VDAError, listing, plain, warn

FEW_MEMBERS = 2


def read_response(atom: Atom, table: Table, context: Mapping[str, Any]) -> "pd.Series[Any]":
    """The left side of a formula for every row, missing where its columns are."""
    if isinstance(atom, str):
        return table.column(atom, "The response")
    inputs = [table.column(name, "The response").reset_index(drop=True) for name in atom.columns]
    complete = np.all([column.notna() for column in inputs], axis=0)
    complete |= handles_missing(atom, context)
    try:
        result = evaluate(atom, [column[complete] for column in inputs], context, {})
        declared = result if isinstance(result, Categories) else None
        labels = pd.Series(declared.values if declared else result).set_axis(
            np.flatnonzero(complete)
        )
    except VDAError:
        raise
    except Exception as error:
        raise VDAError(f"{atom.label} failed with {type(error).__name__}: {error}") from error
    if declared and declared.levels is not None:
        if unlisted := set(labels.dropna()) - set(declared.levels):
            raise VDAError(f"{atom.label} leaves out {listing(unlisted)}. Add them to its levels.")
        labels = labels.astype(object).astype(pd.CategoricalDtype(declared.levels))
    if declared:
        labels = labels.astype("category")
        if declared.ref is not None and declared.ref in (known := labels.cat.categories.tolist()):
            labels = labels.cat.reorder_categories(declared.arranged(known))
    return labels.reindex(range(len(table)))


def warn_if_batch_dependent(
    atom: Atom, table: Table, context: Mapping[str, Any], labels: "pd.Series[Any]"
) -> None:
    """Warn if a row's computed class depends on the other rows, as under a median split."""
    if isinstance(atom, str):
        return
    values = as_objects(labels)
    frame = table.frame.iloc[:, table.positions(atom.columns)]
    firsts = np.flatnonzero(~pd.Series(values).duplicated() & ~pd.isna(values))
    parts = [firsts[i : i + 1] for i in range(len(firsts))]
    parts += [np.flatnonzero(values == values[first]) for first in firsts[:2]]
    for part in parts:
        try:
            alone = as_objects(read_response(atom, Table(frame.iloc[part]), context)).tolist()
        except VDAError:
            alone = []
        if alone != values[part].tolist():
            warn(
                f"{atom.label} gives a row a class that depends on the other rows, so these rows "
                "were not labelled as the training rows were. Compute their classes with the "
                "training data's cut-offs, and pass them as y=."
            )
            return


@dataclass(frozen=True)
class Classes:
    """The labels in order, and the type that they came in."""

    name: str
    labels: list[Any]
    dtype: str  # a pandas dtype's name
    ordered: bool = False  # of a Categorical

    @classmethod
    def learn(cls, name: str, column: "pd.Series[Any]", max_classes: int) -> Self:
        """From the labels of the rows in use, none missing."""
        try:
            counts = Counter(column.tolist())
        except TypeError as error:
            raise VDAError(
                f"The response {name!r} must hold one label per row: {error}."
            ) from error
        labels = [plain(label) for label in counts]
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        if declared:
            used = set(labels)
            labels = [label for label in column.cat.categories.tolist() if label in used]
        else:
            _refuse_unless_classes(name, labels, np.array(list(counts.values())))
            labels.sort()
        if len(labels) < 2:
            raise VDAError(
                f"The response {name!r} has only one class, {listing(labels)}, in the rows used. "
                "Classification needs at least two."
            )
        if len(labels) > max_classes:
            raise VDAError(
                f"The response {name!r} has {len(labels):,} classes, past the limit of "
                f"{max_classes:,}. Check that it is the class column, or raise max_classes."
            )
        warn_of_lookalikes(f"The response {name!r}", labels)
        if few := [
            f"{plain(label)!r} ({count})" for label, count in counts.items() if count <= FEW_MEMBERS
        ]:
            warn(
                f"Too few cases to learn or cross-validate reliably in class {', '.join(few[:8])}"
                f"{' and others' if len(few) > 8 else ''}. They are fitted; "
                "consider merging classes."
            )
        dtype = str(column.dtype) if column.dtype.kind in "biuf" or declared else "object"
        if isinstance(column.dtype, pd.StringDtype):
            dtype = column.dtype.name
        if "[" in dtype:  # Arrow and sparse types need not be there when a model is loaded
            dtype = str(np.array(labels).dtype)
        return cls(name, labels, dtype, declared and bool(column.cat.ordered))

    def __len__(self) -> int:
        return len(self.labels)

    def position(self, argument: str, label: Any) -> int:
        """Of a class that an argument names."""
        if not pd.api.types.is_hashable(label) or label not in self.labels:
            raise VDAError(
                f"{argument} names {plain(label)!r}, but the classes are "
                f"{listing(self.labels, 12)}."
            )
        return self.labels.index(label)

    def with_others(self, column: "pd.Series[Any]") -> "Classes":
        """With any further labels of `column` after its own, if it holds some of its own too."""
        values = [plain(value) for value in dict.fromkeys(as_objects(column).tolist())]
        others = [value for value in values if value is not None and value not in self.labels]
        is_related = any(value in self.labels for value in values)
        if not (others and is_related):  # else they are likelier to be coded another way
            return self
        warn_of_lookalikes(f"The response {self.name!r}", [*self.labels, *others])
        return replace(self, labels=[*self.labels, *others])

    def encode(self, column: "pd.Series[Any]") -> Ints:
        """Each label's position, or -1 where it is missing."""
        place: dict[object, int] = {label: i for i, label in enumerate(self.labels)}
        place[None] = -1
        values = as_objects(column).tolist()
        if unknown := [value for value in dict.fromkeys(values) if value not in place]:
            raise VDAError(
                f"The response {self.name!r} has {listing(unknown)}, but the model's classes are "
                f"{listing(self.labels, 12)}. Recode or drop those rows."
            )
        return np.array([place[value] for value in values], np.int64)

    def decode(self, codes: Ints, index: "pd.Index[Any]") -> "pd.Series[Any]":
        """The labels at `codes`, missing at -1."""
        values: Any
        if self.dtype == "category":
            values = pd.Categorical.from_codes(codes, pd.Index(self.labels), ordered=self.ordered)
        else:
            known = pd.Series(self.labels, dtype=object if self.dtype == "str" else self.dtype)
            if self.dtype == "str":
                known = known.astype("str")
            if (codes < 0).any() and known.dtype.kind in "biu":
                known = known.convert_dtypes()
            values = known.array.take(codes, allow_fill=True)
        return pd.Series(
            values, index=index, name=self.name, dtype=object if self.dtype == "object" else None
        )


def _refuse_unless_classes(name: str, labels: list[Any], counts: Ints) -> None:
    numbers = [label for label in labels if isinstance(label, int | float)]
    texts = [label for label in labels if isinstance(label, str)]
    if len(labels) not in (len(numbers), len(texts)):
        examples = {type(label): label for label in labels}
        raise VDAError(
            f"The response {name!r} must be all text, all whole numbers or all booleans, but has "
            f"{listing(examples.values())}. Convert it, for example with .astype(str)."
        )
    fractions = [number for number in numbers if not float(number).is_integer()]
    scattered = len(numbers) > 20 and 10 * np.count_nonzero(counts == 1) >= len(counts)
    if fractions or scattered or (len(labels) > 10 and 2 * len(labels) > counts.sum()):
        raise VDAError(
            f"The response {name!r} looks {'continuous' if numbers else 'like an identifier'}: "
            f"{len(labels):,} distinct values in {counts.sum():,} rows, such as "
            f"{listing(fractions or labels, 3)}. VDA predicts classes: bin it with pandas.cut, "
            "or make it a Categorical if each value is a class."
        )
