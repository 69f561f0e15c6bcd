"""`study=`: taking out what differs between the training studies. docs/study-methods.md derives it.

In each column, a cell of one class in one study has the mean

    class mean + the study's offset + an interaction + what its covariates explain.

The offsets are taken out of the training rows. They and the interactions then count as noise, since
the next study will have its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.design.columns import as_level, as_objects
from vdastat.design.table import Table
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Field, ListOf, Numbers, Optional, Record, Text
from vdastat.matrices import with_offsets
from vdastat.preprocessing.cell_moments import CovariateEffects, cell_moments, covariates_on
from vdastat.preprocessing.step import Batch, LearningRows, Recipe, Step

# A few studies say little about one column, so its variance is pooled with that of the others, as
# in a moderated t-test. They count as this many more studies.
_PRIOR_FREEDOM = 1
# Columns are capped at this quantile before pooling, so that a few wild ones do not rule.
_WINSOR_QUANTILE = 0.9


@dataclass(frozen=True)
class StudyOffsets(Step):
    """Moves each training study to the average one. Rows of any other study stay as they are.

    A new row is of a training study if it says so, in the column that `study` named.
    """

    name, position = "study offsets", 70
    saved = Record(
        column=Optional(Text()),
        labels=ListOf(Field()),
        offsets=Optional(Numbers(float, "studies", "columns read")),
    )

    column: str | None = None  # None if new rows cannot name their study, as in an older file
    labels: Sequence[Any] = ()
    offsets: Floats | None = None  # 0 for a covariate, and for a study with no training rows
    noise: Floats | None = None  # the variance that a new study would add to each column

    @classmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: LearningRows) -> Self | None:
        if batch.study is None:
            return None
        effects = StudyEffects.of(batch.x, batch.study, training, recipe.covariates)
        is_moved, labels = recipe.is_measurement, [as_level(own) for own in recipe.study_labels]
        offsets = np.zeros((batch.study.max() + 1, len(is_moved)))
        offsets[effects.studies] = effects.offsets * is_moved
        # A scorer reads a column as text or as numbers, so labels of both types cannot be named.
        is_one_type = len({isinstance(label, str) for label in labels}) == 1
        return cls(
            recipe.study_column if is_one_type else None, labels, offsets, effects.noise * is_moved
        )

    def named_in(self, table: Table | None) -> Ints | None:
        """Each new row's training study, or -1."""
        if table is None or self.column is None or self.column not in table:
            return None
        places = {label: place for place, label in enumerate(self.labels)}
        given = [as_level(own) for own in as_objects(table.column(self.column))]
        # A file does not say whether 01 is text or a number, so either names the study.
        numbers = pd.to_numeric(pd.Series(self.labels, dtype=object), errors="coerce").to_numpy()
        for own in set(given) - set(places) - {None}:
            if isinstance(own, str) != isinstance(self.labels[0], str):
                (matches,) = np.nonzero(numbers == pd.to_numeric(str(own), errors="coerce"))
                places[own] = int(matches[0]) if len(matches) == 1 else -1
        return np.array([places.get(own, -1) for own in given], np.int64)

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        if (study := batch.known_study) is None or self.offsets is None:
            return batch
        membership = (study[:, None] == np.arange(len(self.offsets))).astype(float)
        return replace(batch, x=with_offsets(batch.x, membership, -self.offsets[:, columns]))

    def describe(self) -> str:
        return (
            "Each study's offset in each measurement was estimated by least squares on class and "
            "study, given any covariates, and subtracted. A measurement's variance between studies "
            "was treated as noise, so that terms whose effects differ between studies were less "
            "likely to be selected."
        )

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        if program.study is None or self.offsets is None:
            return values
        moved = (j for j in columns.tolist() if self.offsets[:, j].any())
        return values | {j: values[j] - program.by_study(self.offsets[:, j], 0.0) for j in moved}


@dataclass(frozen=True)
class StudyEffects:
    """The fit of that model to some rows, in every column."""

    studies: Ints  # those with training rows
    offsets: Floats  # (studies, p) averaging 0
    means: Floats  # (classes, p) of the classes that are present
    within: Floats  # (p,) variance within cells
    noise: Floats  # (p,) variance of a new study's offset and interactions

    @classmethod
    def of(
        cls, x: Any, study: Ints, training: LearningRows, covariates: Sequence[int] = ()
    ) -> "StudyEffects":
        rows = training.rows
        studies, study = np.unique(study[rows], return_inverse=True)
        classes, code = np.unique(training.codes[rows], return_inverse=True)
        cells, cell = np.unique(study * len(classes) + code, return_inverse=True)
        weights = training.weights.describing[rows]
        totals = np.bincount(cell, weights)
        sizes = totals**2 / np.bincount(cell, weights**2)  # effective cases
        means, within = cell_moments(x, rows, cell, weights)
        _, z = covariates_on(x, rows, np.array(covariates, np.int64))
        adjusted = CovariateEffects.of(x, z, rows, cell, weights)
        means -= adjusted.by_cell @ adjusted.slopes
        within = np.maximum(within - adjusted.explained, 0.0)
        within *= len(rows) / max(len(rows) - len(cells) - z.shape[1], 1)
        # The covariance of a column's cell means, per unit of its variance within the cells.
        sampling = np.diag(1 / sizes) + adjusted.by_cell @ adjusted.uncertainty @ adjusted.by_cell.T

        # Least squares on class and study, with each cell weighted by its size.
        of_study, of_class = np.divmod(cells, len(classes))
        indicators = np.hstack([np.eye(len(classes))[of_class], np.eye(len(studies))[of_study]])
        solver = np.linalg.pinv(indicators * np.sqrt(sizes)[:, None]) * np.sqrt(sizes)
        centring = np.eye(len(studies)) - 1 / len(studies)
        to_offsets = centring @ solver[len(classes) :]
        to_residuals = np.eye(len(cells)) - indicators @ solver
        offsets = to_offsets @ means
        class_means = (solver[: len(classes)] + solver[len(classes) :].mean(axis=0)) @ means
        novelty = 1 + 1 / len(studies)  # a new study also differs from the estimated average
        between = novelty * _excess(to_offsets, means, sampling, within)
        root_shares = np.sqrt(sizes / sizes.mean())[:, None]
        interaction = novelty * _excess(root_shares * to_residuals, means, sampling, within)
        return cls(studies, offsets, class_means, within, between + interaction)


def _excess(contrasts: Floats, means: Floats, sampling: Floats, within: Floats) -> Floats:
    """The variance among `contrasts @ means`, less what sampling the cells explains.

    A few studies tell little of one column, so each is pulled toward the usual share of `within`.
    """
    freedom = np.linalg.matrix_rank(contrasts, tol=1e-8)
    if not freedom or not within.any():
        return np.zeros(len(within))
    by_chance = np.trace(contrasts @ sampling @ contrasts.T) * within
    own = (((contrasts @ means) ** 2).sum(axis=0) - by_chance) / freedom
    ratios = own[within > 0] / within[within > 0]
    usual = max(np.minimum(ratios, np.quantile(ratios, _WINSOR_QUANTILE)).mean(), 0.0) * within
    return np.maximum(freedom * own + _PRIOR_FREEDOM * usual, 0.0) / (freedom + _PRIOR_FREEDOM)
