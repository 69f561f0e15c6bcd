"""The data before any step, and what one set of training rows makes of it."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from vdastat.array_types import Bools, Ints
from vdastat.matrices import chunks, dense, submatrix
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.step import Batch, LearningRows, Recipe
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.steps.study_offsets import StudyOffsets
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Problem


@dataclass(frozen=True, kw_only=True)
class TrainingData(Problem):
    """A problem whose `x` is still as it was read. Only a `PreparedFitter` solves it."""

    recipe: Recipe
    study: Ints | None = None  # each row's, if there are several
    lacks: Bools | None = None  # (rows, blocks), if some rows lack a whole block
    shared_batch: Batch | None = None

    def shared(self) -> Self:
        """For a run of many fits, which then do only once what depends on no training row."""
        return replace(self, shared_batch=self.batch)

    @property
    def batch(self) -> Batch:
        return self.shared_batch or Batch.of(self.x, self.study, self.lacks)

    def as_new_rows(self, pipeline: Pipeline, columns: Ints, knows_study: bool = True) -> Batch:
        """The model's `columns` on all the rows, just as `predict` would prepare them."""
        batch = self.as_new(self.batch, pipeline)
        return pipeline.apply(batch if knows_study else replace(batch, named_study=None), columns)

    @staticmethod
    def as_new(batch: Batch, pipeline: Pipeline) -> Batch:
        """Training rows that know their study only if new rows could name it."""
        offsets = pipeline.find(StudyOffsets)
        return replace(
            batch, study=None, named_study=batch.study if offsets and offsets.column else None
        )

    def read(self, rows: Ints, columns: Ints) -> Batch:
        """Some rows as they were read, on some of the data's columns."""
        study = None if self.study is None else self.study[rows]
        lacks = None if self.lacks is None else self.lacks[rows]
        return Batch(submatrix(self.x, rows, columns), columns, study, lacks=lacks)

    def prepared(self, pipeline: Pipeline, rows: Ints, columns: Ints) -> Batch:
        """The model's `columns` on `rows`, as `pipeline` prepares them, in a dense batch."""
        # Totals are added up once for all the folds, which then read only the model's columns.
        steps = [step for step in pipeline.find_all(LogCounts) if step.takes_totals]
        totals = {step.block: step.totals(self.batch, step.columns) for step in steps}
        needed, parts = pipeline.needs(columns, has_totals=True), []
        for own in (rows[chunk] for chunk in chunks(len(rows), len(needed))):
            given = {block: values[own] for block, values in totals.items()}
            batch = replace(self.read(own, needed), totals=given)
            parts.append(pipeline.apply(batch, columns))
        values = np.vstack([dense(part.x) for part in parts])
        measured = np.vstack([dense(part.measured) for part in parts])
        return Batch(values, parts[0].columns, before_imputation=measured)


class PreparedFitter(Fitter):
    """A fitter on `rows`, which have been through a pipeline that was learned from them alone."""

    def __init__(
        self, data: TrainingData, rows: Ints | None = None, signals: Ints | None = None
    ) -> None:
        training = LearningRows(data.weights.used_among(rows), data.codes, data.weights)
        self.data = data
        self.pipeline, prepared = Pipeline.learn(data.recipe, data.batch, training)
        self.measured = prepared.measured  # with its holes, for describing the rows
        offsets = self.pipeline.find(StudyOffsets)
        noise = (
            None if offsets is None or offsets.noise is None else offsets.noise[data.recipe.outputs]
        )
        settings = {field.name: getattr(data, field.name) for field in fields(Problem)}
        settings.update(x=prepared.x, noise=noise)
        super().__init__(Problem(**settings), training.rows, signals)
