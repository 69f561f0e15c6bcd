"""A call of `vda` or `vda_matrix`: how it is fitted, shown, and repeated by `update`."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from vdastat.design.dataset import Dataset, from_formula, from_matrix
from vdastat.design.formula import columns_in, columns_of
from vdastat.design.r_syntax import updated_formula
from vdastat.errors import VDAError, is_auto, listing, warn
from vdastat.model_selection.normalization_choice import with_normalization_chosen
from vdastat.models.fitted import Fitted
from vdastat.models.training import fit_model, warn_of_unpredicted
from vdastat.options import Options
from vdastat.preprocessing.training_checks import check_covariates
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

    def read(self, options: Options) -> Dataset:
        reading, table = options.reading, self.data if self.formula is not None else self.data[0]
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

    def fit(self, dataset: Dataset | None = None) -> VDAResults:
        options = Options.checked(self.options)
        dataset = dataset or self.read(options)
        text = self.text("vda_matrix" if self.formula is None else "vda", {})
        setup, data, search = options.prepare(dataset, self.penalty, text)
        setup, data = with_normalization_chosen(setup, data)
        model = fit_model(setup, data, search)
        check_covariates(dataset, data)
        warn_of_unpredicted(model)
        warn_if_no_group_won(model)
        columns = self.columns or frozenset(() if dataset.table is None else dataset.table.names)
        response = () if dataset.response is None else columns_of(dataset.response)
        withheld = self.withheld.union(options.reading.reserved, response)
        kept = replace(self, context=dataset.design.context, columns=columns, withheld=withheld)
        return VDAResults(Fitted.of(model, data, dataset.index), kept.update)

    def update(self, fitted: Fitted, formula: str | None, changes: dict[str, Any]) -> VDAResults:
        """`fitted` is what this call gave."""
        call, setup = self, fitted.model.setup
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
        dataset = call.read(Options.checked(inherited | changes))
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


def _without(options: dict[str, Any], terms: set[str]) -> dict[str, Any]:
    """The options with no mention of `terms`, which have left the formula."""
    if (factors := options.get("penalty_factor")) is not None and terms:
        options["penalty_factor"] = {name: v for name, v in factors.items() if name not in terms}
    if (keep := options.get("keep")) is not None and terms:
        names = [keep] if isinstance(keep, str) else keep
        options["keep"] = [name for name in names if name not in terms] or None
    return options
