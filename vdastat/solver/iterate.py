"""What every algorithm works on: the objective as compiled code reads it, and the iterate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg

from vdastat.array_types import Bools, Floats, Ints
from vdastat.solver.compiled.path_loop import follow_path
from vdastat.solver.compiled.state import (
    ENDS_PATH,
    FILLED,
    GAP,
    OBJECTIVE,
    Cases,
    Dual,
    Groups,
    Itinerary,
    PathLog,
    Quadratic,
    WorkingSet,
    Workspace,
)
from vdastat.solver.geometry import Geometry
from vdastat.solver.matrix import StandardisedMatrix
from vdastat.solver.problem import NEVER, Grouping, Path
from vdastat.solver.signals import raise_if_stopped

_USUAL_COLUMNS = 200  # non-zero at one point; the log grows if there are more


@dataclass(frozen=True)
class Objective:
    """Everything but the penalty lambdas. The intercept is column p and group 0."""

    matrix: StandardisedMatrix
    codes: Ints
    weights: Floats  # summing to 1
    geometry: Geometry
    groups: Groups
    factor_of_column: Floats
    basis: Floats  # (r, n) a weighted-orthonormal span of the unpenalised columns

    @classmethod
    def of(
        cls,
        matrix: StandardisedMatrix,
        codes: Ints,
        weights: Floats,
        geometry: Geometry,
        grouping: Grouping,
    ) -> Self:
        starts, members = np.r_[0, grouping.starts + 1], np.r_[matrix.p, grouping.members]
        spread = np.sqrt(np.add.reduceat(matrix.variance[members], starts[:-1]))
        factor, size_weight = np.r_[0.0, grouping.factor], np.r_[1.0, grouping.size_weight]
        groups = Groups(starts, members, factor, size_weight, matrix.variance, spread)
        by_column = np.append(grouping.factor[grouping.group_of_column], 0.0)
        basis = span(matrix, np.flatnonzero(by_column == 0), weights)
        return cls(matrix, codes, weights, geometry, groups, by_column, basis)

    @cached_property
    def target(self) -> Floats:
        """(m, n) each case's vertex."""
        return self.geometry.vertices.T.take(self.codes, axis=1)


def span(matrix: StandardisedMatrix, columns: Ints, weights: Floats) -> Floats:
    """Rows (r, n) that are orthonormal under `weights`, and span the same space as `columns`."""
    if len(columns) == 1:  # the intercept
        return np.ones((1, matrix.n))
    root, spread = np.sqrt(weights), np.sqrt(matrix.variance[columns])
    block = matrix.block(columns) / np.where(spread > 0, spread, 1)[:, None]
    return np.ascontiguousarray(scipy.linalg.orth((block * root).T, rcond=1e-10).T / root)


class Iterate:
    """Coefficients (p + 1, m), from 0, with the residuals and the dual point that go with them."""

    def __init__(self, objective: Objective) -> None:
        self.objective, geometry = objective, objective.geometry
        matrix, m = objective.matrix, geometry.vertices.shape[1]
        n_groups, n_columns = len(objective.groups.factor), matrix.p + 1
        unit, residual_grad, screened = np.zeros((3, m, matrix.n))
        self.cases = Cases(
            geometry.epsilon,
            geometry.delta,
            objective.weights,
            objective.target.copy(),
            unit,
            residual_grad,
            *np.zeros((3, matrix.n)),
        )
        self.coef, correlation = np.zeros((2, n_columns, m))
        vertices, bound = geometry.vertices.T.copy(), np.full(n_groups, np.inf)
        self.dual = Dual(vertices, objective.codes, objective.basis, screened, bound, correlation)
        # With the intercept alone unpenalised, centring the dual point changes no correlation.
        self._neg_grad = correlation if len(objective.basis) == 1 else np.zeros_like(self.coef)
        self.room = Quadratic(
            np.empty(n_columns, np.int64),
            np.empty(n_groups + 1, np.int64),
            np.empty(n_groups),
            *np.empty((8, self.coef.size)),
        )

    def move(self, columns: Ints, values: Floats) -> None:
        """Give `columns` new coefficients."""
        self.cases.residual[:] -= self.objective.matrix.combine(
            values - self.coef[columns], columns
        )
        self.coef[columns] = values

    def active_groups(self) -> Bools:
        """Which groups are unpenalised or non-zero."""
        groups = self.objective.groups
        nonzero = self.coef.any(axis=1)[groups.members]
        return np.logical_or.reduceat(nonzero, groups.starts[:-1]) | (groups.factor == 0)

    def workspace(self) -> Workspace:
        groups = self.objective.groups
        working_set = WorkingSet(
            groups=np.empty(len(groups.factor), np.int64),
            enrolled=self.active_groups().astype(np.int64),
            scores=np.empty(len(groups.factor)),
            chosen=np.empty(len(groups.factor), np.int64),
            slot_of=np.full(len(self.coef), -1, np.int64),
            neg_grad=self._neg_grad,
            earlier=self.coef.copy(),
        )
        return Workspace(groups, self.cases, self.dual, self.coef, working_set, self.room)

    def solve(self, lambdas: Floats, tol: float, max_steps: int) -> tuple[float, float]:
        """Carry on at one row of lambdas; return the objective and its gap."""
        ends = np.array([NEVER.groups], np.int64), np.inf
        path = self.follow(Itinerary(lambdas[None].copy(), np.array([tol]), *ends, max_steps, 0))
        return float(path.objective[0]), float(path.gap[0])

    def follow(self, itinerary: Itinerary) -> Path:
        """Carry on through the points."""
        (n_columns, m), n_points = self.coef.shape, len(itinerary.points)
        capacity, parts = max(n_points * min(n_columns, _USUAL_COLUMNS), n_columns), []
        reader = self.objective.matrix.reader(m)
        while len(itinerary.points):
            columns, values = np.empty(capacity, np.int64), np.empty((capacity, m))
            log = PathLog(np.empty((len(itinerary.points), 4)), columns, values)
            done = follow_path(reader, self.workspace(), itinerary, log)
            raise_if_stopped(reader.signals)
            if done < 0:
                raise RuntimeError("The step failed.")  # whoever gave the step raises the cause
            parts.append(_read_log(log, itinerary.points[:done], n_columns - 1))
            if log.report[done - 1, ENDS_PATH]:
                break
            itinerary = itinerary._replace(
                points=itinerary.points[done:],
                tolerances=itinerary.tolerances[done:],
                stop_at=itinerary.stop_at[done:],
            )
            capacity *= 4
        return Path.join(parts)


def _read_log(log: PathLog, points: Floats, intercept: int) -> Path:
    report = log.report[: len(points)].T.copy()
    objective, gap, ends = report[OBJECTIVE], report[GAP], report[FILLED]
    used = int(ends[-1])
    owner = np.repeat(np.arange(len(points)), np.diff(np.r_[0, ends]).astype(int))
    columns, values = log.columns[:used], log.values[:used]
    is_slope = columns != intercept
    intercepts = np.zeros((len(points), values.shape[1]))
    intercepts[owner[~is_slope]] = values[~is_slope]
    offsets = np.searchsorted(owner[is_slope], np.arange(len(points) + 1))
    return Path(points, objective, gap, intercepts, offsets, columns[is_slope], values[is_slope])
