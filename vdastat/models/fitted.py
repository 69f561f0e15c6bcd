"""A model together with its training rows, while they are at hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.design.alignment import per_row
from vdastat.design.arrays import as_matrix
from vdastat.design.cells import annotations_of
from vdastat.design.own_values import own_values
from vdastat.design.response import read_response
from vdastat.design.table import is_table
from vdastat.errors import VDAError
from vdastat.models.fingerprints import digest_of, snapshots_of, take_fingerprints, telling_columns
from vdastat.models.model import Model, NewRows, Offer
from vdastat.models.row_hashes import Fingerprints
from vdastat.preprocessing.new_data import readable
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.steps.not_detected import NotDetected
from vdastat.preprocessing.training_data import TrainingData


@dataclass(frozen=True)
class Fitted:
    """What a `VDAResults` wraps: the model, and its training rows until it is saved."""

    model: Model
    held: TrainingData | None  # None for a model that was loaded
    # Copies of a few columns, since `held` may be the user's own matrix, which they can change.
    snapshots: Sequence[tuple[Ints, Any]] = ()
    index: "pd.Index[Any] | None" = None  # of the user's data, while the rows are held
    inputs: pd.DataFrame | None = None  # on those rows, the variables that `held` has only in code

    @classmethod
    def of(
        cls,
        model: Model,
        held: TrainingData,
        index: "pd.Index[Any] | None",
        inputs: pd.DataFrame | None,
    ) -> "Fitted":
        """A model that has just been fitted."""
        sets = telling_columns(model)
        return cls(
            model,
            held,
            list(zip(sets, snapshots_of(model, held, sets), strict=True)),
            index,
            inputs,
        )

    def with_model(self, model: Model) -> "Fitted":
        """At another point, or else fitted anew on the same rows."""
        if model.tuned is self.model.tuned or self.held is None:
            return replace(self, model=model)
        return Fitted.of(model, self.held, self.index, self.inputs)

    @property
    def codes(self) -> Ints:
        """The classes of the rows that are held."""
        assert self.held is not None
        return self.held.codes

    @property
    def are_held(self) -> bool:
        return self.held is not None

    def training_rows(self, data: Any, purpose: str) -> TrainingData:
        """The training rows, from memory or else from `data`, checked to be what was fitted."""
        self.model.require(Offer.TRAINING, purpose)
        if data is not None:
            rows = self._read_again(data, purpose)
        elif self.held is not None:
            rows = self.held
        else:
            raise VDAError(
                f"{purpose} needs the training rows, which a saved model does not keep. "
                f"Pass them as data={'(X, y)' if self.model.setup.response is None else ''}."
            )
        if not self._is_unchanged(rows):
            raise VDAError(
                f"The data differs from what the model was fitted on. {purpose} needs the same "
                "rows in the same order; pass them as data=, or fit again."
            )
        return rows

    def with_rows(self, data: Any, purpose: str) -> "Fitted":
        held = self.training_rows(data, purpose)
        if data is None:
            return replace(self, held=held)
        (data, labels), setup = split_labels(self.model, data), self.model.setup
        steps, every = self.model.pipeline.find_all(NotDetected), np.arange(setup.recipe.n_read)
        inputs = own_values(
            setup.source, readable(setup.source, steps, data, every), setup.sample.origin
        )
        return replace(self, held=held, index=labels.index, inputs=inputs)

    def as_new_rows(self, purpose: str) -> NewRows:
        """The training rows that were used, once each."""
        if self.index is None:
            raise VDAError(f"{purpose} needs data, as this model keeps no training rows. Pass it.")
        batch, sample = self.prepared_rows(purpose), self.model.setup.sample
        places, first = np.unique(sample.origin[sample.used], return_index=True)
        rows = sample.used[first]
        coordinates = self.model.coordinates_of(batch, rows)
        if self.held is not None and self.held.lacks is not None:
            coordinates = self.model.coordinates_in(self.held, rows)
        is_lost = np.asarray(np.isnan(coordinates).any(axis=1))
        return NewRows(
            batch.x[rows], batch.measured[rows], coordinates, is_lost, self.index[places]
        )

    def prepared_rows(self, purpose: str) -> Batch:
        """The training rows on the model's columns, as `predict` would prepare them."""
        data = self.training_rows(None, purpose)
        return data.as_new_rows(self.model.pipeline, self.model.predictor.columns)

    @cached_property
    def fingerprints(self) -> Sequence[Fingerprints]:
        """Of the rows as they were when fitted."""
        if self.held is None or not self.snapshots:
            return self.model.fingerprints
        codes = self.held.codes
        return [take_fingerprints(self.model, x, codes, columns) for columns, x in self.snapshots]

    def portable(self) -> Model:
        """The model with all that it needs once the rows are let go."""
        return replace(self.model, fingerprints=self.fingerprints)

    def _read_again(self, data: Any, purpose: str) -> TrainingData:
        setup, sample = self.model.setup, self.model.setup.sample
        data, labels = split_labels(self.model, data)
        if len(labels) != sample.n_given:
            raise VDAError(
                f"data has {len(labels):,} rows, but the model was fitted on {sample.n_given:,}. "
                f"{purpose} needs the training data as it was."
            )
        codes = np.zeros(len(sample.origin), np.int64)
        codes[sample.used] = setup.classes.encode(labels.iloc[sample.origin[sample.used]])
        steps, every = self.model.pipeline.find_all(NotDetected), np.arange(setup.recipe.n_read)
        data = readable(setup.source, steps, data, every)
        return setup.training_data(setup.source.all_columns(data, sample.origin), codes)

    def _is_unchanged(self, rows: TrainingData) -> bool:
        known, runner = self.fingerprints[0], self.model.setup.runner()
        then = self.model.candidates.scaling
        now = runner.on_all_rows(rows, lambda training: training.scaling)
        drift = np.abs(now.center - then.center) + np.abs(now.spread - then.spread)
        same_order = digest_of(self.model, rows, known.columns) == known.digest
        return same_order and bool(
            (drift <= 1e-7 * then.spread + 1e-12 * np.abs(then.center)).all()
        )


def split_labels(model: Model, data: Any, y: Any = None) -> tuple[Any, "pd.Series[Any]"]:
    """The predictors and the labels of a frame, of an `(X, y)` pair, or of `data` and `y`."""
    setup = model.setup
    if isinstance(data, tuple) and len(data) == 2 and y is None:
        data, y = data
    if hasattr(data, "get_figure"):
        raise VDAError("The first argument is the data. Pass a plot's axes as ax=.")
    table = annotations_of(data) if is_table(data) else None
    if y is not None:
        data = as_matrix(data) if table is None else data
        index = pd.RangeIndex(data.shape[0]) if table is None else table.index
        return data, per_row("y", y, index, table, -1 if table is not None else data.shape[1])
    if table is None or (setup.response is None and setup.classes.name not in table):
        raise VDAError("The true classes are needed too. Pass the data as a pair, (X, y).")
    return data, read_response(setup.response or setup.classes.name, table, setup.design.context)
