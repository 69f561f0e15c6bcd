"""`preprocess="intensities"` and `"ct"`: values on a log2 scale, and low where not detected.

A cycle of qPCR doubles the product, so minus Ct is a log2 intensity, and one recipe serves both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.value_kinds import CT, INTENSITIES
from vdastat.errors import VDAError
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Numbers, Positions, Record, Text
from vdastat.matrices import chunks, dense, room_for, row_maxima
from vdastat.preprocessing.failed_rows import is_failure, miss_rates
from vdastat.preprocessing.step import Batch, Recipe, Step, TrainingRows

_MOST_DENSE_BYTES = 2_000_000_000
_EXAMPLE_DOUBLINGS = 3  # A workbook's made-up row is this far above the floors.


@dataclass(frozen=True)
class DetectionLimits(Step):
    """A zero or a missing value becomes its column's floor: half of the least value in training.

    Each training study has floors of its own, since each may be on its own scale.
    """

    name, position = "detection limits", 30
    saved = Record(
        kind=Text((INTENSITIES, CT)),
        columns=Positions("columns read", "detected columns"),
        floors=Numbers(float, "detected columns", finite=False),
        miss_rates=Numbers(float, "detected columns", least=1e-300),
    )

    kind: str
    columns: Ints  # the measurements
    floors: Floats  # on the log scale; NaN if no training row was of this kind
    miss_rates: Floats
    floors_by_study: Mapping[int, Floats] = field(default_factory=dict)  # not needed in a file

    @classmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: TrainingRows) -> Self | None:
        kind = next((kind for kind in (INTENSITIES, CT) if kind in recipe.possible_kinds), None)
        if kind is None:
            return None
        is_own = recipe.is_measurement[batch.columns]
        columns, rows = batch.columns[is_own], training.rows[batch.is_of(kind)[training.rows]]
        if not len(rows):
            return cls(kind, columns, np.full(len(columns), np.nan), np.ones(len(columns)))
        study = np.zeros(len(rows), np.int64) if batch.study is None else batch.study[rows]
        least = {
            s: _least_logs(kind, batch.x, rows[study == s])[is_own] for s in set(study.tolist())
        }
        pooled = np.fmin.reduce(list(least.values()))
        # A column that was never detected takes the least value of any other.
        pooled = np.nan_to_num(pooled, nan=np.nan_to_num(np.fmin.reduce(pooled, initial=np.nan)))
        by_study = {s: np.where(np.isnan(own), pooled, own) - 1 for s, own in least.items()}
        rates = miss_rates(batch.x, rows, training.codes)[is_own]
        return cls(kind, columns, pooled - 1, rates, {} if batch.study is None else by_study)

    @property
    def is_learned(self) -> bool:
        return not np.isnan(self.floors).any()

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        is_own, is_of_kind = np.isin(columns, self.columns), batch.is_of(self.kind)
        if not (is_own.any() and is_of_kind.any()):
            return batch
        _refuse_to_fill(batch.x, self.kind)
        places, out = np.isin(self.columns, columns), room_for(batch.x, len(columns))
        for part in chunks(*out.shape):
            block = np.array(dense(batch.x[part]))
            logs = _logs(self.kind, block[:, is_own])
            logs = np.where(np.isnan(logs), self._floors_of(batch, part, places, logs), logs)
            block[:, is_own] = np.where(is_of_kind[part, None], logs, block[:, is_own])
            out[part] = block
        if is_failure(self.miss_rates[places]):
            batch = batch.with_failed(is_of_kind & (row_maxima(batch.x, is_own) == 0))
        return replace(batch, x=out)

    def _floors_of(self, batch: Batch, part: slice, places: Bools, logs: Floats) -> Floats:
        if not self.is_learned:  # Then half of the row's own least value has to do.
            return np.nan_to_num(np.fmin.reduce(logs, axis=1, keepdims=True)) - 1
        floors = np.tile(self.floors[places], (len(logs), 1))
        for study, own in self.floors_by_study.items() if batch.study is not None else ():
            floors[np.asarray(batch.study)[part] == study] = own[places]
        return floors

    def undetected(self, batch: Batch) -> Bools:
        """Which values of a batch that is still raw were not detected."""
        is_own = np.isin(batch.columns, self.columns)
        return ~(dense(batch.x) > 0) & is_own & batch.is_of(self.kind)[:, None]

    def describe(self) -> str:
        if not self.is_learned:
            return ""
        others = " A row of no training study gets the lowest of these floors."
        if self.kind == CT:
            return (
                "Ct values were negated. A well that was not detected was given one cycle more "
                "than the latest Ct of its column in its study." + others
            )
        return (
            "Intensities were taken as log2. A value that was not detected was given half of the "
            "least value of its column in its study (Wei et al. 2018)." + others
        )

    def describe_scale(self, columns: Ints) -> str:
        if not self.is_learned:
            return ""
        value = "minus Ct" if self.kind == CT else "log2(intensity)"
        return f"{value}, or the column's floor where not detected"

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        places = np.isin(self.columns, columns)
        if self.kind not in program.row_is or not places.any():
            return values
        if is_failure(self.miss_rates[places]):
            program.fail_if(program.where(self.kind, Op("==", Op("given_max"), 0), 0))
        values = dict(values)
        for j, floor in zip(self.columns[places], self.floors[places], strict=True):
            value, usual = values[j], floor + _EXAMPLE_DOUBLINGS
            log = Op("-", 0, value) if self.kind == CT else Op("log", value) / np.log(2)
            log = Op("if", Op(">", Op("fill", value, 0), 0), log, floor)
            values[j] = program.where(self.kind, log, value)
            example = -usual if self.kind == CT else 2**usual
            program.read(program.column_names[j], example=example, takes_words=True)
        return values


def _logs(kind: str, values: Floats) -> Floats:
    """NaN where nothing was detected."""
    detected = np.where(values > 0, values, np.nan)
    return -detected if kind == CT else np.log2(detected)


def _least_logs(kind: str, x: Any, rows: Ints) -> Floats:
    least = np.full(x.shape[1], np.nan)
    for part in chunks(len(rows), x.shape[1]):
        least = np.fmin(least, np.fmin.reduce(_logs(kind, dense(x[rows[part]]))))
    return least


def _refuse_to_fill(x: Any, kind: str) -> None:
    if scipy.sparse.issparse(x) and 8 * x.shape[0] * x.shape[1] > _MOST_DENSE_BYTES:
        raise VDAError(
            f"As {kind}, every zero gets a floor, and this sparse matrix would take over 2 GB. "
            "Pass preprocess='counts', which keeps it sparse, or fewer columns."
        )
