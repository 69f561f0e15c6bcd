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
from vdastat.design.formula import columns_of
from vdastat.design.own_values import own_values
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
_POINTS_ON_A_CURVE = 50


@dataclass(frozen=True)
class Variable:
    """A column of the user's data, on the rows that have a value of it."""

    name: str
    values: Array
    weights: Floats
    levels: Sequence[Any] | None  # None for a number

    def quantiles(self, shares: Sequence[float]) -> Floats:
        if not np.ptp(self.weights):
            return np.asarray(np.quantile(self.values, shares))
        order = np.argsort(self.values)
        below = np.cumsum(self.weights[order]) / self.weights.sum()
        return np.asarray(self.values[order][np.searchsorted(below[:-1], shares)])

    @cached_property
    def contrast(self) -> list[Any]:
        """The reference, and then each value to compare with it."""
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
        return Variable(name, values[is_known], self.weights[is_known], levels)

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
