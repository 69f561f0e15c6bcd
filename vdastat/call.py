"""A call of `vda` or `vda_matrix`: how it is fitted, shown, and repeated by `update`."""

import copy
import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.design.arrays import shape_of
from vdastat.design.cells import annotations_of
from vdastat.design.columns import as_objects
from vdastat.design.dataset import Dataset, column_named_by, from_formula, from_matrix
from vdastat.design.expression import Expression, caller_namespace
from vdastat.design.formula import columns_in, columns_of
from vdastat.design.own_values import own_values
from vdastat.design.r_syntax import updated_formula
from vdastat.design.terms import Design
from vdastat.errors import VDAError, is_auto, listing, warn
from vdastat.model_selection.normalization_choice import with_normalization_chosen
from vdastat.models.fitted import Fitted
from vdastat.models.training import fit_model, warn_of_unpredicted
from vdastat.options import BY_ROW, Options
from vdastat.report.group_tables import warn_if_no_group_won
from vdastat.results.fit import VDAResults

_SHOWN = ("penalty", "n_terms", "keep", "exclude")  # whatever their type


@dataclass(frozen=True)
class Call:
    """The arguments as they were given."""

    formula: str | None
    data: Any  # the pair (X, y) if there is no formula
    penalty: Any
    options: Mapping[str, Any]
    # The rest is what a first fit leaves to its updates.
    context: Mapping[str, Any] = field(default_factory=dict)  # the names that its formula used
    columns: frozenset[str] | None = None  # that the data had; `.` takes in none added since
    withheld: frozenset[str] = frozenset()  # from `.`, as a response or an option's column
    option_columns: Mapping[str, list[Any]] = field(default_factory=dict)  # their values then

    def read(self, options: Options) -> Dataset:
        reading, table = options.reading, self.data if self.formula is not None else self.data[0]
        is_default = is_auto(self.penalty) and options.n_terms is None and options.kernel is None
        reading = reading._replace(stacks=is_default)
        reading.reserved.update(self.withheld)
        if self.columns is not None and isinstance(table, pd.DataFrame | dict):
            reading.reserved.update(set(map(str, table)) - self.columns)
        if self.formula is None:
            return from_matrix(table, self.data[1], reading)
        return from_formula(self.formula, table, reading, self.context)

    def text(self, function: str, extra: Mapping[str, Any]) -> str:
        """As it might have been typed, with data-sized arguments left as dots."""
        formula = self.formula and textwrap.shorten(self.formula, 200, placeholder=" ...")
        parts = [f'"{formula}", data' if formula else "X, y"]
        for name, value in {"penalty": self.penalty, **self.options, **extra}.items():
            if name in ("n_jobs", "progress") or (name == "penalty" and is_auto(value)):
                continue
            is_small = isinstance(value, str | int | float | dict | range | None) or name in _SHOWN
            parts.append(f"{name}={text if is_small and len(text := repr(value)) <= 90 else '...'}")
        return f"{function}({', '.join(parts)})"

    def _with_own_arguments(self) -> "Call":
        """With copies of all but the data, which the caller can then no longer change in place."""
        options = {name: _own_copy(value) for name, value in self.options.items()}
        return replace(self, penalty=_own_copy(self.penalty), options=options)

    def fit(self, dataset: Dataset | None = None) -> VDAResults:
        return self._with_own_arguments()._fit(dataset)

    def _fit(self, dataset: Dataset | None) -> VDAResults:
        options = Options.checked(self.options)
        dataset = dataset or self.read(options)
        text = self.text("vda_matrix" if self.formula is None else "vda", {})
        setup, data, search = options.prepare(dataset, self.penalty, text)
        setup, data = with_normalization_chosen(setup, data)
        model = fit_model(setup, data, search)
        warn_of_unpredicted(model)
        warn_if_no_group_won(model)
        columns = self.columns or frozenset(() if dataset.table is None else dataset.table.names)
        response = () if dataset.response is None else columns_of(dataset.response)
        withheld = self.withheld.union(options.reading.reserved, response)
        kept = replace(
            self,
            context=dataset.design.context,
            columns=columns,
            withheld=withheld,
            option_columns=_option_columns(options, dataset),
        )
        inputs = own_values(dataset.source, dataset.table, dataset.origin)
        return VDAResults(Fitted.of(model, data, dataset.index, inputs), kept.update)

    def update(self, fitted: Fitted, formula: str | None, changes: dict[str, Any]) -> VDAResults:
        """`fitted` is what this call gave."""
        call, setup, is_same_data = self, fitted.model.setup, "data" not in changes
        if "data" in changes:
            call = replace(call, data=changes.pop("data"), columns=None)
            if self.formula is None and not (isinstance(call.data, tuple) and len(call.data) == 2):
                raise VDAError("This model was fitted from a matrix, so pass data=(X, y).")
        else:
            fitted.training_rows(self.data, "update()")  # refuses if it was changed in place
        if formula is not None:
            if self.formula is None:
                raise VDAError("A fit from a matrix has no formula. Use exclude= or data=(X, y).")
            call = replace(call, formula=updated_formula(self.formula, formula))
        inherited = dict(self.options)
        if "random_state" in inherited:  # the same folds, even if the seed was drawn
            inherited["random_state"] = setup.seed
        call = replace(call, penalty=changes.pop("penalty", self.penalty))
        call, dataset = call._read_anew(
            Options.checked(inherited | changes), formula or "", setup.design
        )
        self._check_rows_of_options(dataset, fitted, set(changes), is_same_data)
        gone = set(setup.design.term_names) - set(dataset.design.term_names)
        lost = (
            set() if (given := inherited.get("penalty_factor")) is None else gone & set(dict(given))
        )
        lost.intersection_update(columns_in(dataset.design.terms))
        if lost and "penalty_factor" not in changes:
            warn(
                f"{listing(sorted(lost))} had a penalty_factor, which the new terms made from it "
                "do not inherit. Pass penalty_factor= with their names."
            )
        return replace(call, options=_without(inherited, gone) | changes).fit(dataset)

    def _check_rows_of_options(
        self, dataset: Dataset, fitted: Fitted, changed: set[str], is_same_data: bool
    ) -> None:
        """Options with a value for each row must still go with the rows."""
        kept = [name for name in BY_ROW if name not in changed]
        if is_same_data:
            now = _option_columns(
                Options.checked({n: self.options[n] for n in kept if n in self.options}), dataset
            )
            if edited := [
                name for name in now if now[name] != self.option_columns.get(name, now[name])
            ]:
                raise VDAError(
                    f"Column {listing(edited)} has changed since the fit. To use it as it now is, "
                    "pass the data again as data=, or fit again."
                )
        elif not np.array_equal(dataset.codes, fitted.codes):
            given = {name: self.options.get(name) for name in kept}
            vectors = [n for n, v in given.items() if shape_of(v) == (len(dataset.index),)]
            if vectors := [n for n in vectors if column_named_by(given[n], dataset.table) is None]:
                warn(
                    f"{listing(vectors)} had a value for each of the old rows, and these are other "
                    "rows or in another order. Pass it again, or give it as the name of a column."
                )

    def _read_anew(self, options: Options, written: str, old: Design) -> tuple["Call", Dataset]:
        """Terms that are `written` in an update see the caller's names as they are now.

        Those that a dot carries over keep the values that they were fitted with.
        """
        now, words = caller_namespace(), set(re.findall(r"\w+", written))
        changed = {
            n
            for n in words & set(self.context)
            if n in now and not _is_same(now[n], self.context[n])
        }
        call = replace(self, context={n: v for n, v in self.context.items() if n not in changed})
        dataset, text = call.read(options), "".join(written.split())
        atoms = {*itertools.chain(*dataset.design.terms), dataset.response}
        users = [a for a in atoms if isinstance(a, Expression) and changed & set(a.outside_names)]
        if not (
            carried := [
                a for a in users if a in old.encodings and "".join(a.label.split()) not in text
            ]
        ):
            return call, dataset
        if len(carried) == len(users):
            return self, self.read(options)
        raise VDAError(
            f"{listing(sorted(changed))} has changed since the fit, and both {carried[0].label} "
            "and a new term use it. Write the whole formula, or give the new value another name."
        )


def _option_columns(options: Options, dataset: Dataset) -> dict[str, list[Any]]:
    if dataset.table is None:
        return {}
    table = annotations_of(dataset.table)
    return {
        name: as_objects(table.column(name)).tolist()
        for name in options.reading.reserved
        if name in table
    }


def _own_copy(value: Any) -> Any:
    if isinstance(value, Iterator):  # such as a splitter's folds, which could be read only once
        return list(value)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return value  # The caller means each fit to draw from it.
    try:
        return copy.deepcopy(value)
    except TypeError:  # Some, such as a dict's keys, cannot be copied as they are.
        return (
            dict(value)
            if isinstance(value, Mapping)
            else list(value)
            if np.iterable(value)
            else value
        )


def _is_same(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(np.array_equal(first, second))
    except (TypeError, ValueError):
        return False


def _without(options: dict[str, Any], terms: set[str]) -> dict[str, Any]:
    """The options with no mention of `terms`, which have left the formula."""
    if (factors := options.get("penalty_factor")) is not None and terms:
        options["penalty_factor"] = {name: v for name, v in factors.items() if name not in terms}
    if (keep := options.get("keep")) is not None and terms:
        names = [keep] if isinstance(keep, str) else keep
        options["keep"] = [name for name in names if name not in terms] or None
    return options
