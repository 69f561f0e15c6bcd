"""The rows over which effects are averaged, and their variables as the user knows them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Floats, Ints
from vdastat.design.columns import as_level, ordered_levels, read_column
from vdastat.design.encoding import is_factor_of_column
from vdastat.design.formula import Atom, columns_of
from vdastat.design.own_values import own_values
from vdastat.design.table import Table
from vdastat.design.value_kinds import spaced
from vdastat.errors import VDAError
from vdastat.matrices import dense
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model
from vdastat.preprocessing.new_data import read_for, readable
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.steps.not_detected import NotDetected
from vdastat.preprocessing.training_data import TrainingData

# Beyond this many rows, or values that must be read, evenly spaced rows stand for the rest.
_MOST_ROWS, _MOST_VALUES, _FEWEST_ROWS = 20_000, 20_000_000, 500
_POINTS_ON_A_CURVE, _MOST_BANDS = 50, 12


def point_in(value: Any) -> Any:
    """What a variable is set to. Any point of a band gives the same predictions."""
    return value.mid if isinstance(value, pd.Interval) else value


@dataclass(frozen=True)
class Variable:
    """A column of the user's data, on the rows that have a value of it."""

    name: str
    values: Array
    weights: Floats
    levels: Sequence[Any] | None  # None for a number, unless the formula cuts it into Intervals
    may_be_missing: bool = False  # whether the formula gives a missing value a meaning

    def quantiles(self, shares: Sequence[float]) -> Floats:
        if not np.ptp(self.weights):
            return np.asarray(np.quantile(self.values, shares))
        order = np.argsort(self.values)
        below = np.cumsum(self.weights[order]) / self.weights.sum()
        return np.asarray(self.values[order][np.searchsorted(below[:-1], shares)])

    @cached_property
    def contrast(self) -> list[Any]:
        """The reference, and then each value to compare with it."""
        return self._known_contrast() + ([np.nan] if self.may_be_missing else [])

    def _known_contrast(self) -> list[Any]:
        if self.levels is not None:
            return list(self.levels)
        if len(distinct := np.unique(self.values)) <= 2:
            return [float(distinct[0]), float(distinct[-1])]
        low, high = self.quantiles([0.25, 0.75])
        if low < high:
            return [float(low), float(high)]
        # Most rows have one value, such as a count of 0, so it is compared with the usual other.
        is_above = (self.values > low).sum() >= (self.values < low).sum()
        other = np.median(self.values[self.values > low if is_above else self.values < low])
        return sorted([float(low), float(other)])

    @property
    def every_value(self) -> list[Any]:
        return self.grid((0, 1)) + ([np.nan] if self.may_be_missing else [])

    def grid(self, ends: Sequence[float] = (0.01, 0.99)) -> list[Any]:
        """Values for a curve, between these quantiles."""
        if self.levels is not None:
            return list(self.levels)
        if len(distinct := np.unique(self.values)) <= 10:
            return [float(value) for value in distinct]
        low, high = self.quantiles(ends)
        low, high = (low, high) if low < high else (distinct[0], distinct[-1])
        return [float(value) for value in np.linspace(low, high, _POINTS_ON_A_CURVE)]


@dataclass(frozen=True)
class ObservedCases:
    """Either the training rows or new data."""

    model: Model
    training: TrainingData | None
    data: Any
    rows: Ints
    weights: Floats
    inputs: pd.DataFrame  # on `rows`: the variables that are more than a column of numbers

    @classmethod
    def of(cls, fitted: Fitted, data: Any, purpose: str) -> "ObservedCases":
        model, training = fitted.model, None
        if data is None:
            if fitted.held is None:
                raise VDAError(
                    f"{purpose} averages over rows, and this model keeps none. Pass them as data=."
                )
            training, inputs = fitted.training_rows(None, purpose), fitted.inputs
            rows, weights = training.weights.used, training.weights.describing
            if any(
                len(set(block.value_kinds)) > 1 for block in model.setup.blocks if block.preprocess
            ):
                raise VDAError(
                    f"The studies have different kinds of value, so {purpose} has no one unit to "
                    "speak in. Pass the rows of one study as data=."
                )
        else:
            data, source = data[0] if isinstance(data, tuple) else data, model.setup.source
            rows = np.flatnonzero(~model.read(data).is_lost)
            if not len(rows):
                raise VDAError(
                    f"{purpose} needs rows that have the model's values. These have none."
                )
            needed = model.pipeline.needs(model.predictor.columns, has_totals=True)
            read = readable(source, model.pipeline.find_all(NotDetected), data, needed)
            inputs, weights = own_values(source, read), np.ones(rows[-1] + 1)
        width = len(model.pipeline.needs(model.predictor.columns, has_totals=True))
        rows = spaced(rows, int(np.clip(_MOST_VALUES // max(width, 1), _FEWEST_ROWS, _MOST_ROWS)))
        inputs = pd.DataFrame(index=rows) if inputs is None or inputs.empty else inputs.iloc[rows]
        return cls(model, training, data, rows, weights[rows], inputs)

    def batch(self, model: Model) -> Batch:
        """All that `model` reads of these rows. It may be a refit, with other columns."""
        columns = model.predictor.columns
        if self.training is not None:
            raw = self.training.read(self.rows, model.pipeline.needs(columns))
            return self.training.as_new(raw, model.pipeline)
        return read_for(model.pipeline, model.setup.source, self.data, columns)[0].take(self.rows)

    @cached_property
    def _column_of(self) -> dict[str, int]:
        source = self.model.setup.source
        plain = np.flatnonzero(source.is_plain[source.term_of_column]).tolist()
        return {source.column_names[j]: j for j in plain}

    def _numbers(self, name: str) -> Floats:
        column = np.array([self._column_of[name]])
        if self.training is not None:
            return dense(self.training.read(self.rows, column).x)[:, 0]
        source, steps = self.model.setup.source, self.model.pipeline.find_all(NotDetected)
        x, _ = source.new_columns(readable(source, steps, self.data, column), column)
        return dense(x)[self.rows, 0]

    def variable(self, name: str) -> Variable:
        if name not in self.inputs and name not in self._column_of:
            raise VDAError(f"Column {name!r} is not in the data. Add it.")
        levels = None
        if name in self.inputs:
            values = read_column(name, self.inputs[name])
            levels = self._levels(name, values)
        else:
            values = self._numbers(name).astype(float)
        if not (is_known := ~pd.isna(values)).any():
            raise VDAError(f"No row has a value of {name!r}. Pass rows that have one as data=.")
        encodings = self.model.setup.source.encodings
        may_be_missing = not is_known.all() and any(
            atom in encodings and encodings[atom].inputs.sees_missing
            for atom in self._atoms_of.get(name, ())
        )
        levels = levels or self._bands(name, values[is_known])
        return Variable(name, values[is_known], self.weights[is_known], levels, may_be_missing)

    @cached_property
    def _atoms_of(self) -> dict[str, set[Atom]]:
        """Those of the terms that are more than a column of numbers."""
        source, atoms = self.model.setup.source, dict[str, set[Atom]]()
        for term in np.flatnonzero(~source.is_plain).tolist():
            for atom in source.terms[term]:
                for name in columns_of(atom):
                    atoms.setdefault(name, set()).add(atom)
        return atoms

    def _bands(self, name: str, values: Array) -> list[Any] | None:
        """If the formula sees a number only through steps, as in `cut`, the range of each step."""
        source, atoms = self.model.setup.source, self._atoms_of.get(name)
        if not atoms or name in self._column_of or any(len(columns_of(a)) > 1 for a in atoms):
            return None
        terms = [place for place, term in enumerate(source.terms) if set(term) <= atoms]
        if not atoms <= {atom for place in terms for atom in source.terms[place]}:
            return None
        distinct, columns = np.unique(values), np.flatnonzero(np.isin(source.term_of_column, terms))
        x = dense(source.new_columns(Table({name: distinct}), columns)[0])
        bands = np.split(distinct, 1 + np.flatnonzero(np.diff(x, axis=0).any(axis=1)))
        if not 1 < len(bands) <= min(_MOST_BANDS, len(distinct) / 2):
            return None
        return [pd.Interval(float(band[0]), float(band[-1]), "both") for band in bands]

    def _levels(self, name: str, values: Array) -> list[Any] | None:
        """In the formula's order, so that `relevel` chooses the reference."""
        column, is_coded = self.inputs[name], False
        seen = ordered_levels(values[~pd.isna(values)], getattr(column.dtype, "categories", None))
        for atom, encoding in self.model.setup.source.encodings.items():
            if columns_of(atom) == (name,) and encoding.levels and is_factor_of_column(atom):
                if set(seen) <= set(encoding.levels):  # A factor's labels may have renamed them.
                    return [as_level(level) for level in encoding.levels]
                is_coded = True
        if pd.api.types.is_bool_dtype(column):
            return [False, True]
        return seen if is_coded or values.dtype == object else None
