"""What every kind of model has in common: a `Search`, and the `Candidates` that it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.models.kernel_basis import KernelBasis, KernelPredictor
from vdastat.models.predictor import LinearPredictor, Predictor
from vdastat.solver.fitter import Fitter
from vdastat.solver.problem import Grouping, Path, Scaling

Choice = TypeVar("Choice")


@dataclass(frozen=True)
class GroupUsage:
    """Every case of a point selecting a named group."""

    points: Ints
    groups: Ints
    effects: Floats  # the norm of the group's own coefficients, per standard deviation

    @classmethod
    def of(cls, path: Path, grouping: Grouping, scaling: Scaling, n_named: int) -> "GroupUsage":
        """From a path that still has the copies of shared columns."""
        per_sd = (scaling.gain * scaling.spread)[grouping.origin[path.columns]]
        cells = path.point_of_entry, grouping.group_of_column[path.columns]
        squares = (path.slopes**2).sum(axis=1) * per_sd**2
        table = scipy.sparse.csr_array((squares, cells), (len(path), len(grouping.factor)))
        table.sum_duplicates()  # SciPy 1.13.0 does not do so by itself.
        table.eliminate_zeros()  # An interaction's parent does not select its own group.
        named = table[:, :n_named].tocoo()
        return cls(named.row.astype(np.int64), named.col.astype(np.int64), np.sqrt(named.data))


@dataclass(frozen=True)
class Members:
    """The fits that each point of a stack adds up. Its last point is the stack itself."""

    names: Sequence[str]
    is_offered: Bools  # (points, members) whether the point could draw on the member
    weights: Floats  # (points, members) each one's share of the spread of the point's scores
    sizes: Ints  # (members,) in terms

    def point_of(self, is_offered: Bools) -> int:
        return int(np.flatnonzero((self.is_offered == is_offered).all(axis=1))[0])


@dataclass(frozen=True)
class Candidates:
    """The predictors that one set of rows gave. Each is a point, and points come in runs.

    Folds are matched with the fit on all rows by run, and by position within the run.
    """

    kind: str  # names the kind of model, such as "path"
    path: Path  # each point's lambdas, certificate and coefficients
    scaling: Scaling
    run_of_point: Ints  # ascending
    arrivals: list[Ints]  # per run, the terms in the order that they entered
    details: dict[str, Floats] = field(default_factory=dict)  # more columns of `fit.path`
    separates: Ints | None = None  # panels only: the two classes that each term came in to part
    basis: KernelBasis | None = None  # if the path's columns are landmarks, not the design's
    groups: GroupUsage | None = None  # if there are named groups
    members: Members | None = None  # stacks only

    def __len__(self) -> int:
        return len(self.path)

    def predictor(self, point: int | None = None) -> Predictor:
        """The predictor of one point, or of them all."""
        path = self.path if point is None else self.path.only(point)
        if self.basis is None:
            return LinearPredictor.of(path, self.scaling)
        runs = self.run_of_point if point is None else self.run_of_point[[point]]
        return KernelPredictor.of(path, runs, self.basis, self.scaling)

    @cached_property
    def usage(self) -> tuple[Ints, Ints]:
        """The point and the design column of every case of a point using a column."""
        if self.basis is None:
            return self.path.point_of_entry, self.path.columns
        points, places = np.nonzero(self.basis.inputs[self.run_of_point])
        return points, self.basis.columns[places]

    def uses(self, columns: Ints) -> Floats:
        """1 where a point uses one of `columns`, which must hold all that are used: (points, u)."""
        points, used = self.usage
        uses = np.zeros((len(self), len(columns)))
        uses[points, np.searchsorted(columns, used)] = 1.0
        return uses

    def selections(self, term_of_column: Ints) -> scipy.sparse.csr_array:
        """Which terms each point selects: (points, terms)."""
        points, columns = self.usage
        entries = np.ones(len(points), bool), (points, term_of_column[columns])
        table = scipy.sparse.csr_array(entries, (len(self), term_of_column.max(initial=-1) + 1))
        table.sum_duplicates()
        return table

    def ranked_terms(self, point: int, term_of_column: Ints) -> Ints:
        """The terms of one point, the most important first."""
        if self.basis is not None:
            return self.arrivals[self.run_of_point[point]]
        return self.path.only(point).arrivals(term_of_column)


def default_last(choices: Sequence[Choice], default: Choice) -> list[Choice]:
    """A search's settings in the order to fit them: with no folds, the last candidate is taken."""
    return [*(choice for choice in choices if choice != default), default]


def runs_of(paths: Sequence[Path]) -> Ints:
    """The run of each point, when each of `paths` is a run."""
    return np.repeat(np.arange(len(paths)), [len(path) for path in paths])


class Search(ABC):
    """How one kind of model is fitted. Other processes get it too, so it holds no data."""

    is_short = False  # whether its models have few terms, and so lean on their decision rule
    must_be_linear = False  # whether a curved rule would defeat its purpose
    is_calibrated = False  # whether its rule's probabilities are right at a temperature of 1
    is_costly = False  # whether to tune it on fewer folds
    keeps_fold_models = False  # whether a second search builds on what its folds fitted
    fold_slack: float = 1  # by what a fold may exceed `tol`, since it is only scored

    @property
    def needs_folds(self) -> bool:
        """Whether to cross-validate unless told otherwise."""
        return True

    @property
    def n_points(self) -> int:
        """About how many points `fit` solves, for the progress bar."""
        return 1

    def rehearsed(self, tune: "Callable[[Search], Any]") -> "Search":
        """The search to run, once `tune` has tried any other one that it builds on."""
        return self

    def planned(self, training: Fitter) -> "Search":
        """This search with whatever all the folds must share settled, from all the rows.

        It may set the scale of a grid. It must not choose terms: the folds would see their
        own test rows.
        """
        return self

    @abstractmethod
    def fit(self, training: Fitter, in_fold: bool) -> Candidates:
        """The candidates from some rows. A fold may skip what only the reports need."""
