"""The way into the solver: paths on some rows of a problem, by the algorithm it names."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.hierarchy import Hierarchy
from vdastat.matrices import CHUNK_ENTRIES, OffsetMatrix
from vdastat.penalty import RIDGE, selects
from vdastat.solver import small_ridge
from vdastat.solver.compiled.certificate import TINY_OBJECTIVE
from vdastat.solver.dense_matrix import dense_matrix
from vdastat.solver.iterate import Objective
from vdastat.solver.matrix import StandardisedMatrix
from vdastat.solver.mm import mm_path
from vdastat.solver.newton import newton_path
from vdastat.solver.null_fit import NullFit
from vdastat.solver.problem import NEVER, Ending, Grouping, Path, Problem
from vdastat.solver.rotation import Rotation, column_shares
from vdastat.solver.signals import new_signals
from vdastat.solver.sparse_matrix import sparse_matrix

_NULL_SMOOTHING = 0.05  # of epsilon; it only places the start of a path of the unsmoothed loss


class Fitter:
    """Standardises `rows` once, then fits any number of paths. Not for sharing across threads.

    Another thread can follow the work through `signals`, and make it raise KeyboardInterrupt.
    A `matrix` that already holds these rows need not be made again.
    """

    def __init__(
        self,
        problem: Problem,
        rows: Ints | None = None,
        signals: Ints | None = None,
        matrix: StandardisedMatrix | None = None,
    ) -> None:
        weights, self.rows = problem.weights.fitting, problem.weights.used_among(rows)
        self.problem, self.codes = problem, problem.codes[self.rows]
        self.signals = new_signals() if signals is None else np.require(signals, requirements="W")
        self.weights = weights[self.rows] / weights[self.rows].sum()
        self.n_cases = problem.weights.n_cases(self.rows)
        self.matrix = matrix or self._standardised()
        self.scaling = self.matrix.scaling

    def _standardised(self) -> StandardisedMatrix:
        x, copied = self.problem.x, self.problem.grouping.copied
        # A compressed row cannot be read into two copies of a column at once.
        if len(copied) and isinstance(x, OffsetMatrix):
            x = replace(x, sparse=x.sparse.tocsc())
        elif len(copied) and scipy.sparse.issparse(x):
            x = x.tocsc()
        rescale = self.problem.standardize
        build = dense_matrix if isinstance(x, np.ndarray) else sparse_matrix
        matrix = build(x, self.rows, self.weights, rescale, self.signals)
        return matrix.with_copies(copied) if len(copied) else matrix

    @cached_property
    def noise(self) -> Floats:
        """What a new study would add to each stored column's variance, as a share of it."""
        variance = self.scaling.spread**2
        noise = np.zeros(len(variance)) if self.problem.noise is None else self.problem.noise
        return np.divide(noise, variance, out=np.zeros(len(variance)), where=self.scaling.gain > 0)

    @cached_property
    def _grouping(self) -> Grouping:
        """The problem's, with each column's penalty raised as that noise raises its variance."""
        grouping = self.problem.grouping
        if self.problem.noise is None:
            return grouping
        multipliers = grouping.means_of(1 + self.noise)
        return replace(grouping, factor=grouping.factor * multipliers)

    @cached_property
    def _objective(self) -> Objective:
        geometry = self.problem.geometry
        return Objective.of(self.matrix, self.codes, self.weights, geometry, self._grouping)

    @cached_property
    def _null(self) -> NullFit:
        geometry = self.problem.geometry
        smoothed = replace(geometry, delta=geometry.delta or _NULL_SMOOTHING * geometry.epsilon)
        return NullFit(replace(self._objective, geometry=smoothed))

    @cached_property
    def is_usable(self) -> Bools:
        """For each stored column, whether it varies and is not barred."""
        varies, is_barred = self.scaling.gain > 0, self.problem.is_barred
        return varies if is_barred is None else varies & ~is_barred

    def without(self, is_barred: Bools) -> "Fitter":
        """The same rows and columns, of which those that are marked may not be used either."""
        problem = replace(self.problem, is_barred=is_barred | ~self.is_usable)
        return Fitter(problem, self.rows, self.signals, self.matrix)

    @property
    def _solving(self) -> "Fitter":
        return self if self.problem.is_barred is None else self._narrowed

    @cached_property
    def _narrowed(self) -> "Fitter":
        """A fitter that holds only the usable columns, and so spends no time on the others."""
        problem, is_kept = self.problem, self.is_usable
        if not is_kept.any():
            return self.on_features(np.zeros((len(self.rows), 1)), np.ones(1))
        columns = np.flatnonzero(is_kept)
        narrow = replace(
            problem,
            x=problem.x[:, columns],
            term_of_column=np.unique(problem.term_of_column[columns], return_inverse=True)[1],
            grouping=problem.grouping.on(is_kept),
            is_measurement=problem.is_measurement[columns],
            is_ratio=problem.is_ratio[columns],
            noise=None if problem.noise is None else problem.noise[columns],
            hierarchy=Hierarchy(),
            is_barred=None,
        )
        return Fitter(narrow, self.rows, self.signals)

    @cached_property
    def _rotated(self) -> tuple[Rotation, "Fitter"] | None:
        shares = column_shares(self.matrix, self._grouping)
        if shares is None:
            return None
        rotation = Rotation(self.matrix, shares)
        return rotation, self.on_features(rotation.x, rotation.factors)

    def on_features(self, x: Any, factors: Floats, standardize: bool = False) -> "Fitter":
        """The same rows with other columns (n, any), each a term with its own penalty factor."""
        smaller = replace(
            self.problem,
            x=x,
            codes=self.codes,
            weights=self.problem.weights.take(self.rows),
            term_of_column=np.arange(x.shape[1]),
            grouping=Grouping.of_singles(factors),
            standardize=standardize,
            is_measurement=np.zeros(x.shape[1], bool),
            noise=None,
            is_ratio=np.zeros(x.shape[1], bool),
            hierarchy=Hierarchy(),
            is_barred=None,
        )
        return Fitter(smaller, signals=self.signals)

    def on_columns(self, columns: Ints) -> "Fitter":
        """The same rows with just `columns`, each in a group of its own, for ridge."""
        problem = self.problem
        factors = self.term_factors[problem.term_of_column[columns]]
        factors = factors * (1 + self.noise[columns])
        if not isinstance(problem.x, np.ndarray) and len(columns) * len(self.rows) > CHUNK_ENTRIES:
            return self.on_features(problem.x[:, columns][self.rows], factors, problem.standardize)
        return self.on_features(self.matrix.block(columns).T, factors)

    def with_factors(self, multipliers: Floats) -> "Fitter":
        """The same rows and columns, with each group's penalty factor multiplied."""
        grouping = self.problem.grouping
        grouping = replace(grouping, factor=grouping.factor * multipliers)
        return Fitter(
            replace(self.problem, grouping=grouping), self.rows, self.signals, self.matrix
        )

    @cached_property
    def term_factors(self) -> Floats:
        """Each term's penalty factor."""
        term_of_column, grouping = self.problem.term_of_column, self.problem.grouping
        factors = np.empty(term_of_column[-1] + 1)
        factors[term_of_column] = grouping.factor[grouping.group_of_column[: len(term_of_column)]]
        return factors

    @property
    def is_already_perfect(self) -> bool:
        """Whether the intercept and the unpenalised terms leave no loss."""
        return self._solving._null.loss < TINY_OBJECTIVE

    def largest(self, mix: Floats) -> float:
        """The multiple of `mix` (lasso, euclidean, ridge) at which a path should start."""
        return self._solving._null.largest(mix)

    def n_drawn(self, lambdas: Floats) -> int:
        """How many groups would enter at `lambdas`, if none took up the others' signal."""
        return self._solving._null.n_drawn(lambdas)

    def path(self, lambdas: Floats, ending: Ending = NEVER) -> Path:
        """Solve at each row of `lambdas`; a path that selects may reach its `ending` first.

        Its columns are the grouping's, copies included.
        """
        path = self._solving._solved(lambdas, ending)
        if self._solving is not self:
            places = np.flatnonzero(self.is_usable[self.problem.grouping.origin])
            path = replace(path, columns=places[path.columns])
        return self.with_parents(path)

    def with_parents(self, path: Path) -> Path:
        """The path with the parents of each interaction at every point that has it.

        An interaction is fitted as a residual from its parents, so they are in the model through
        it, even where their own slopes are 0.
        """
        problem = self.problem
        if not problem.hierarchy:
            return path
        term_of_column, n_terms = problem.term_of_column, problem.term_of_column[-1] + 1
        varying = np.flatnonzero(self.is_usable)
        terms = term_of_column[problem.grouping.origin[path.columns]]
        terms_of_point = _indicators(path.point_of_entry, terms, (len(path), n_terms))
        parents_of_term = _indicators(*problem.hierarchy.pairs, (n_terms, n_terms))
        columns_of_term = _indicators(
            term_of_column[varying], varying, (n_terms, len(term_of_column))
        )
        return path.holding(*(terms_of_point @ parents_of_term @ columns_of_term).nonzero())

    def _solved(self, lambdas: Floats, ending: Ending) -> Path:
        solver, tol = self.problem.solver, self.problem.tol
        if not selects(lambdas) and (lambdas[:, RIDGE] > 0).all() and self._rotated:
            rotation, fitter = self._rotated
            return rotation.restore(fitter.path(lambdas))
        if solver == "mm":
            return mm_path(self._objective, lambdas, tol)
        ending = ending if selects(lambdas) else NEVER
        if solver == "coordinate":
            from vdastat.solver.coordinate_descent import coordinate_path

            return coordinate_path(self._null, lambdas, tol, ending)
        if small_ridge.suits(self._objective, lambdas):
            return small_ridge.small_ridge_path(self._objective, lambdas, tol)
        return newton_path(self._null, lambdas, tol, ending)


def _indicators(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
