"""`preprocess="intensities"` and `"ct"`: values on a log2 scale, and low where not detected.

A cycle of qPCR doubles the product, so minus Ct is a log2 intensity, and one recipe serves both.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.value_kinds import CT, INTENSITIES
from vdastat.errors import VDAError
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import Numbers, Optional, Text
from vdastat.matrices import chunks, dense, room_for, row_maxima, with_columns
from vdastat.preprocessing.failed_rows import Conversion, miss_rates
from vdastat.preprocessing.step import Batch, LearningRows, Recipe, block_record

_MOST_DENSE_BYTES = 2_000_000_000
_STEADY = 0.1  # A column that is missed less often than this shows the scale of its lab.
_EXAMPLE_DOUBLINGS = 3  # A workbook's made-up row is this far above the floors.


@dataclass(frozen=True, kw_only=True)
class DetectionLimits(Conversion):
    """A zero or a missing value becomes its column's floor: half of the least value in training.

    Each training study has floors of its own, since each may be on its own scale.
    """

    name, position = "detection limits", 30
    saved = block_record(
        "detected columns",
        value_kind=Text((INTENSITIES, CT)),
        floors=Numbers(float, "detected columns", finite=False),
        floors_by_study=Optional(Numbers(float, "studies", "detected columns")),
        miss_rates=Numbers(float, "detected columns", least=1e-300),
    )

    value_kind: str
    floors: Floats  # on the log scale; NaN if no training row was of this kind
    floors_by_study: Floats | None = None  # (studies, columns)

    @classmethod
    def learn(
        cls, recipe: Recipe, batch: Batch, training: LearningRows, number: int = 0
    ) -> Self | None:
        block = recipe.blocks[number]
        if not (found := [own for own in (INTENSITIES, CT) if own in block.possible_kinds]):
            return None
        value_kind, is_own = found[0], np.isin(batch.columns, block.columns)
        rows, ones = training.rows[batch.is_of(value_kind)[training.rows]], np.ones(is_own.sum())
        step = cls(
            block=number,
            columns=batch.columns[is_own],
            value_kind=value_kind,
            floors=np.nan * ones,
            miss_rates=ones,
        )
        if not len(rows):
            return step
        x = batch.x
        study = np.zeros(len(rows), np.int64) if batch.study is None else batch.study[rows]
        least = {
            s: _least_logs(value_kind, x, rows[study == s])[is_own] for s in set(study.tolist())
        }
        pooled = np.fmin.reduce(list(least.values()))
        # A column that was never detected takes the least value of any other.
        pooled = np.nan_to_num(pooled, nan=np.nan_to_num(np.fmin.reduce(pooled, initial=np.nan)))
        by_study = None
        if batch.study is not None:
            table = np.array([least.get(s, pooled) for s in range(batch.study.max() + 1)])
            by_study = np.where(np.isnan(table), pooled, table) - 1
        return replace(
            step,
            floors=pooled - 1,
            miss_rates=miss_rates(x, rows, training.codes)[is_own],
            floors_by_study=by_study,
        )

    @property
    def is_learned(self) -> bool:
        return not np.isnan(self.floors).any()

    def no_higher_than(self, trained: "DetectionLimits | None") -> Self:
        """A cohort's step, whose floors are no nearer to the detected values than in training.

        A small cohort may detect a marker only in its cases. Half of the least of those would put
        every control next to them. The two labs' scales are compared on the other columns.
        """
        if trained is None or not trained.is_learned or trained.value_kind != self.value_kind:
            return self
        places = np.searchsorted(trained.columns, self.columns)
        places = np.minimum(places, len(trained.columns) - 1)
        is_known, floors = trained.columns[places] == self.columns, trained.floors[places]
        is_steady = is_known & (trained.miss_rates[places] < _STEADY)
        offset = np.median((self.floors - floors)[is_steady]) if is_steady.any() else 0.0
        is_lowered = is_known & ~is_steady
        return replace(
            self, floors=np.where(is_lowered, np.minimum(self.floors, floors + offset), self.floors)
        )

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        is_own, is_of_kind = np.isin(columns, self.columns), batch.is_of(self.value_kind)
        is_of_kind = is_of_kind & batch.has_block(self.block)  # It was not measured, so is not low.
        if not (is_own.any() and is_of_kind.any()):
            return batch
        # Beside many sparse columns of other blocks, only its own are filled.
        is_apart = scipy.sparse.issparse(batch.x) and is_own.mean() < 0.5
        x, is_converted = (batch.x[:, is_own], is_own[is_own]) if is_apart else (batch.x, is_own)
        _refuse_to_fill(x, self.value_kind)
        places, out = np.isin(self.columns, columns), room_for(x, x.shape[1])
        for part in chunks(*out.shape):
            values = np.array(dense(x[part]))
            logs = _logs(self.value_kind, values[:, is_converted])
            logs = np.where(np.isnan(logs), self._floors_of(batch, part, places, logs), logs)
            values[:, is_converted] = np.where(
                is_of_kind[part, None], logs, values[:, is_converted]
            )
            out[part] = values
        batch = self._with_failures(batch, columns, is_of_kind & (row_maxima(x, is_converted) == 0))
        return replace(
            batch, x=with_columns(batch.x, np.flatnonzero(is_own), out) if is_apart else out
        )

    def _floors_of(self, batch: Batch, part: slice, places: Bools, logs: Floats) -> Floats:
        if not self.is_learned:  # Then half of the row's own least value has to do.
            return np.nan_to_num(np.fmin.reduce(logs, axis=1, keepdims=True)) - 1
        if (study := batch.known_study) is None or self.floors_by_study is None:
            return self.floors[places]
        return np.asarray(np.vstack([self.floors_by_study, self.floors])[:, places][study[part]])

    def undetected(self, batch: Batch) -> Bools:
        """Which values of a batch that is still raw were not detected."""
        is_own = np.isin(batch.columns, self.columns)
        return (
            ~(dense(batch.x) > 0)
            & is_own
            & (batch.is_of(self.value_kind) & batch.has_block(self.block))[:, None]
        )

    def describe(self) -> str:
        if not self.is_learned:
            return ""
        others = " A row of no training study gets the lowest of these floors."
        if self.value_kind == CT:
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
        value = "minus Ct" if self.value_kind == CT else "log2(intensity)"
        return f"{value}, or the column's floor where not detected"

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        places = np.isin(self.columns, columns)
        if self.value_kind not in program.row_is or not places.any():
            return values
        is_blank = Op("==", program.sum_of(self.columns[places]), 0)
        self._export_failures(program, columns, program.where(self.value_kind, is_blank, 0))
        values = dict(values)
        for place in np.flatnonzero(places):
            j, floor = self.columns[place], self.floors[place]
            if program.study is not None and self.floors_by_study is not None:
                floor = program.by_study(self.floors_by_study[:, place], floor)
            log = (
                Op("-", 0, values[j]) if self.value_kind == CT else Op("log", values[j]) / np.log(2)
            )
            log = Op("if", Op(">", Op("fill", values[j], 0), 0), log, floor)
            values[j] = program.where(self.value_kind, log, values[j])
            program.read(program.column_names[j], example=self._example(j))
        return values

    def _example(self, column: int) -> float:
        usual = self.floors[np.searchsorted(self.columns, column)] + _EXAMPLE_DOUBLINGS
        return float(-usual if self.value_kind == CT else 2**usual)


def _logs(value_kind: str, values: Floats) -> Floats:
    """NaN where nothing was detected."""
    detected = np.where(values > 0, values, np.nan)
    return -detected if value_kind == CT else np.log2(detected)


def _least_logs(value_kind: str, x: Any, rows: Ints) -> Floats:
    least = np.full(x.shape[1], np.nan)
    for part in chunks(len(rows), x.shape[1]):
        least = np.fmin(least, np.fmin.reduce(_logs(value_kind, dense(x[rows[part]]))))
    return least


def _refuse_to_fill(x: Any, value_kind: str) -> None:
    if scipy.sparse.issparse(x) and 8 * x.shape[0] * x.shape[1] > _MOST_DENSE_BYTES:
        raise VDAError(
            f"As {value_kind}, every zero gets a floor, and this sparse matrix would take over 2 "
            "GB. Pass preprocess='counts', which keeps it sparse, or fewer columns."
        )
