"""A spline or polynomial of a measurement is made from its prepared values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.design.bases import b_spline, natural_spline, polynomial
from vdastat.design.measured_terms import Basis
from vdastat.io.export.program import Op, Program
from vdastat.io.fields import ListOf, Numbers, Positions, Record
from vdastat.matrices import dense
from vdastat.preprocessing.piecewise import Piecewise
from vdastat.preprocessing.step import Batch, LearningRows, Recipe, Step


@dataclass(frozen=True)
class PreparedSplines(Step):
    """Each fold places the knots on its own rows, since it has its own scale."""

    name, position = "prepared splines", 92
    saved = Record(
        sources=Positions("columns read", "splines"),
        columns=ListOf(Positions("columns read", None), "splines"),
        knots=ListOf(Numbers(float, None), "splines"),
        coefficients=ListOf(Numbers(float, None, None, None), "splines"),
    )

    sources: Ints  # each spline's measurement
    columns: Sequence[Ints]  # and its own
    knots: Sequence[Floats]  # as in `Piecewise`
    coefficients: Sequence[Floats]

    @classmethod
    def learn(cls, recipe: Recipe, batch: Batch, training: LearningRows) -> Self | None:
        if not recipe.bases:
            return None
        curves = [_learned(own, _column(batch, own.source)[training.rows]) for own in recipe.bases]
        return cls(
            sources=np.array([own.source for own in recipe.bases]),
            columns=[own.columns for own in recipe.bases],
            knots=[curve.knots for curve in curves],
            coefficients=[curve.coefficients for curve in curves],
        )

    @property
    def made_columns(self) -> Ints:
        return np.concatenate(self.columns)

    def among(self, columns: Ints) -> list[tuple[int, Ints, Piecewise]]:
        """For each spline with some of `columns`: its measurement, those, and their curves."""
        found = []
        for i, own in enumerate(self.columns):
            if (is_wanted := np.isin(own, columns)).any():
                curve = Piecewise(self.knots[i], self.coefficients[i][..., is_wanted])
                found.append((int(self.sources[i]), own[is_wanted], curve))
        return found

    def needs(self, columns: Ints, has_totals: bool = False) -> Ints:
        sources = [source for source, _, _ in self.among(columns)]
        return np.union1d(columns, sources) if sources else columns

    def apply(self, batch: Batch, columns: Ints) -> Batch:
        splines = self.among(columns)

        def make(given: Batch) -> Floats:
            return np.hstack([curve.values(_column(given, j)) for j, _, curve in splines])

        return batch.with_made(columns, np.array([j for _, own, _ in splines for j in own]), make)

    def describe(self) -> str:
        return "A spline or polynomial of a measurement was made from its prepared values."

    def export(self, program: Program, values: dict[int, Op], columns: Ints) -> dict[int, Op]:
        values = dict(values)
        for source, own, curve in self.among(columns):
            label = f"the spline of {program.column_names[source]}"
            x = program.step(f"{program.column_names[source]}, prepared", values[source])
            values.update(zip(own.tolist(), curve.export(program, label, x), strict=True))
        return values

    def shifted(self, scale: Floats, offsets: Floats) -> Self:
        pairs = zip(self.sources, self.knots, strict=True)
        return replace(self, knots=[scale[j] * (knots + offsets[j]) for j, knots in pairs])


def _column(batch: Batch, column: int) -> Floats:
    return dense(batch.on(np.array([column])).x)[:, 0]


def _learned(basis: Basis, x: Floats) -> Piecewise:
    x, width = x[~np.isnan(x)], len(basis.columns)
    if not (len(x) and np.ptp(x)):
        return Piecewise(np.zeros(1), np.zeros((2, 1, width)))
    state: dict[str, Any] = {}

    def curves(at: Floats) -> Floats:
        if basis.name == "ns":
            found = natural_spline(at, width, _state=state)
        elif basis.name == "bs":
            parts = b_spline(at, width, degree=basis.degree, _state=state)
            found = np.column_stack([parts[key] for key in parts if not str(key).startswith("__")])
        elif basis.name == "poly":
            found = polynomial(at, min(width, len(np.unique(x)) - 1), _state=state)
        else:
            found = (at[:, None] - x.mean()) / (x.std(ddof=1) if basis.name == "scale" else 1)
        # Ties can leave a basis fewer columns.
        return np.pad(np.asarray(found, float), ((0, 0), (0, width - np.shape(found)[1])))

    curves(x)  # This places the knots.
    return Piecewise.of(curves, state.get("knots", [x.min(), x.max()]), basis.degree)
