"""Predictions for the same rows with some variables set, as in R's marginaleffects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.design.formula import columns_in
from vdastat.design.table import Table
from vdastat.effects.cases import ObservedCases, point_in
from vdastat.matrices import dense
from vdastat.models.model import Model, Offer
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.steps.counts import LogCounts


def places_by_variable(
    model: Model, columns: Ints, is_source: bool = False
) -> dict[str, list[int]]:
    """For each variable, the places among some design `columns` of those that are made from it."""
    design, places = model.setup.source if is_source else model.setup.design, dict[str, list[int]]()
    for place, term in enumerate(design.term_of_column[columns].tolist()):
        for name in columns_in([design.terms[term]]):
            places.setdefault(name, []).append(place)
    return places


class WhatIf:
    """Rows go through the model's own pipeline. Only the columns that can change are made again."""

    def __init__(self, model: Model, cases: ObservedCases) -> None:
        self.model, self.cases = model, cases
        pipeline, columns, whole = model.pipeline, model.predictor.columns, cases.batch(model)
        raw = whole.on(np.intersect1d(pipeline.needs(columns, has_totals=True), whole.columns))
        # With its total at hand, a row of counts needs none but the model's own.
        self._counts = [step for step in pipeline.find_all(LogCounts) if step.takes_totals]
        totals = {step.block: step.totals(whole, raw.columns) for step in self._counts}
        self._is_summed = {s.block: ~s.uses_given_total(whole, raw.columns) for s in self._counts}
        self._raw = replace(raw, x=np.array(dense(raw.x), float), totals=totals)
        prepared = pipeline.apply(self._raw, columns)
        self._x = dense(prepared.x)
        self.as_they_are = model.coordinates_of(prepared)
        if prepared.is_failed is not None:
            self.as_they_are[prepared.is_failed] = np.nan
        self._made = places_by_variable(model, columns)
        self._read = places_by_variable(model, raw.columns, is_source=True)
        # Under a total or a normalisation, one measurement moves all the others of its block.
        self._is_shared = np.zeros(len(raw.columns), bool)
        for step in pipeline.block_steps:
            if step.depends_on_columns or len(step.needs(step.columns[:1])) > 1:
                self._is_shared |= np.isin(raw.columns, step.columns)

    def moves_others(self, name: str) -> bool:
        return bool(self._is_shared[self._read.get(name, [])].any())

    def coordinates(self, settings: Mapping[str, Any]) -> Floats:
        """(rows, m), with NaN for a row that has no answer."""
        model, columns = self.model, self.model.predictor.columns
        if not (settings := {n: value for n, value in settings.items() if n in self._made}):
            return self.as_they_are
        places = np.unique(np.concatenate([self._made[name] for name in settings]))
        if model.pipeline.depends_on_columns or any(map(self.moves_others, settings)):
            places = np.arange(len(columns))
        needed = model.pipeline.needs(columns[places], has_totals=True)
        x = dense(model.pipeline.apply(self._with(settings, needed), columns[places]).x)
        if model.offers(Offer.COEFFICIENTS):
            moved = self.as_they_are + (x - self._x[:, places]) @ model.linear.slopes[places]
        else:
            every = self._x.copy()
            every[:, places] = x
            moved = model.coordinates_of(Batch(every, columns)) + 0 * self.as_they_are
        return np.where(self._lacks(settings)[:, None], np.nan, moved)

    def _lacks(self, settings: Mapping[str, Any]) -> Any:
        """The training rows that were not measured in these variables' blocks."""
        if self._raw.lacks is None:
            return np.zeros(len(self._x), bool)
        places = np.concatenate([self._made[name] for name in settings])
        blocks = self.model.setup.blocks_behind(self.model.predictor.columns[places])
        return self._raw.lacks[:, blocks].any(axis=1)

    def _with(self, settings: Mapping[str, Any], needed: Ints) -> Batch:
        """The rows as they would have been read, on the `needed` columns."""
        source, before = (
            self.model.setup.source,
            self._raw.on(np.intersect1d(needed, self._raw.columns)),
        )
        x, totals = before.x.copy(), dict(before.totals)
        changed = np.intersect1d(
            self._raw.columns[np.concatenate([self._read[name] for name in settings])],
            before.columns,
        )
        is_plain = source.is_plain[source.term_of_column[changed]]
        for j in changed[is_plain]:
            place, value = (
                np.searchsorted(before.columns, j),
                float(settings[source.column_names[j]]),
            )
            for step in (step for step in self._counts if j in step.columns):
                gained = (value - np.nan_to_num(x[:, place])) * self._is_summed[step.block]
                totals[step.block] = totals[step.block] + gained
            x[:, place] = value
        if len(built := changed[~is_plain]):
            names = columns_in([source.terms[t] for t in np.unique(source.term_of_column[built])])
            table = Table({name: self._column(name, settings) for name in names})
            x[:, np.searchsorted(before.columns, built)] = dense(
                source.new_columns(table, built)[0]
            )
        return replace(before, x=x, totals=totals)

    def _column(self, name: str, settings: Mapping[str, Any]) -> Any:
        column = self.cases.inputs[name]
        if name not in settings:
            return column.array
        if pd.isna(settings[name]):
            return column.where(np.zeros(len(column), bool)).array
        values = [point_in(settings[name])] * len(column)
        is_factor = isinstance(column.dtype, pd.CategoricalDtype) or isinstance(values[0], str)
        return pd.Categorical(values) if is_factor else np.array(values, float)

    def mean(self, by_row: Floats) -> Floats:
        """Over the rows that have an answer."""
        weights = self.cases.weights * ~np.isnan(by_row).any(axis=1)
        return np.asarray(weights @ np.nan_to_num(by_row) / (weights.sum() or np.nan))

    def mean_probabilities(self, settings: Mapping[str, Any]) -> Floats:
        return self.mean(self.model.probabilities(self.coordinates(settings)))
