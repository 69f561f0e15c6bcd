"""What the solver is asked, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.hierarchy import Hierarchy
from vdastat.solver.geometry import Geometry
from vdastat.weights import Weights


@dataclass(frozen=True)
class Grouping:
    """How columns share penalties. Group g is `members[starts[g]:starts[g + 1]]`.

    Where groups overlap, each further group gets a copy of the column, with a coefficient of its
    own. The copies come after the p stored columns.
    """

    starts: Ints
    members: Ints
    factor: Floats  # multiplies every penalty; 0 leaves the group unpenalised
    size_weight: Floats  # also multiplies the Euclidean penalty
    copied: Ints  # the stored column behind each copy

    @classmethod
    def from_labels(
        cls, group_of_column: Ints, factor: Floats, size_weight: Floats, copied: Ints | None = None
    ) -> Self:
        sizes = np.bincount(group_of_column, minlength=len(factor))
        members = np.argsort(group_of_column, kind="stable")
        return cls(
            np.r_[0, np.cumsum(sizes)],
            members,
            factor,
            size_weight,
            np.empty(0, np.int64) if copied is None else copied,
        )

    @classmethod
    def of_singles(cls, factor: Floats) -> Self:
        """Each column in a group of its own."""
        return cls.from_labels(np.arange(len(factor)), factor, np.ones_like(factor))

    @property
    def origin(self) -> Ints:
        """The stored column behind every column."""
        return np.r_[np.arange(len(self.members) - len(self.copied)), self.copied]

    def means_of(self, by_stored_column: Floats) -> Floats:
        """For each group."""
        sums = np.add.reduceat(by_stored_column[self.origin[self.members]], self.starts[:-1])
        return sums / np.diff(self.starts)

    def on(self, is_kept: Bools) -> "Grouping":
        """For just the stored columns that are marked, and their copies."""
        groups, labels = np.unique(self.group_of_column[is_kept[self.origin]], return_inverse=True)
        copied = (np.cumsum(is_kept) - 1)[self.copied[is_kept[self.copied]]]
        return self.from_labels(labels, self.factor[groups], self.size_weight[groups], copied)

    @property
    def group_of_column(self) -> Ints:
        labels = np.empty(len(self.members), np.int64)
        labels[self.members] = np.repeat(np.arange(len(self.factor)), np.diff(self.starts))
        return labels


@dataclass(frozen=True)
class Problem:
    """A data set in numbers. Fits on some of its rows share it without copying."""

    x: Any  # (n, p) array, CSR or CSC matrix, or OffsetMatrix, with no value missing
    codes: Ints  # (n,) class of each row
    weights: Weights
    term_of_column: Ints  # (p,) ascending
    grouping: Grouping
    geometry: Geometry
    is_measurement: Bools  # (p,) the columns that a lab may shift
    is_ratio: Bools  # (p,) those of them whose slopes must sum to zero
    standardize: bool = True
    solver: str = "newton"
    tol: float = 1e-4
    noise: Floats | None = None  # (p,) that a new study would add, to each column's variance
    hierarchy: Hierarchy = field(default_factory=Hierarchy)
    is_barred: Bools | None = (
        None  # (p,) columns that no model may use, though they keep their place
    )

    def __sizeof__(self) -> int:
        # Dask sends an argument once per worker, not once per task, when it reports a large size.
        return int(self.x.data.nbytes if hasattr(self.x, "nnz") else self.x.nbytes) + (1 << 20)


@dataclass(frozen=True)
class Ending:
    """A path ends at its first point with this many active groups, if its loss is low enough."""

    groups: int = np.iinfo(np.int64).max
    loss_share: float = np.inf  # of the loss with no penalised term


NEVER = Ending()


@dataclass(frozen=True)
class Scaling:
    """The solver's columns are `(x - center) * gain`; `spread` is the data's standard deviation."""

    center: Floats
    gain: Floats
    spread: Floats


@dataclass(frozen=True)
class Path:
    """Solutions at a run of lambdas, on the standardised scale, stored by non-zero column."""

    lambdas: Floats  # (points, 3) lasso, euclidean, ridge
    objective: Floats
    gap: Floats  # the optimality violation where all three lambdas are 0
    intercepts: Floats  # (points, m)
    offsets: Ints  # (points + 1,) ranges of `columns` and `slopes`
    columns: Ints
    slopes: Floats  # (len(columns), m)

    def __len__(self) -> int:
        return len(self.lambdas)

    @property
    def point_of_entry(self) -> Ints:
        """The point that each stored column belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def arrivals(self, label_of_column: Ints) -> Ints:
        """Labels in the order that they first turn non-zero; within a point, largest first."""
        labels, points = label_of_column[self.columns], self.point_of_entry
        first = np.full(label_of_column.max(initial=-1) + 1, len(self))
        first[labels[::-1]] = points[::-1]
        entering = points == first[labels]
        sizes = np.bincount(labels[entering], (self.slopes[entering] ** 2).sum(axis=1), len(first))
        seen = np.flatnonzero(first < len(self))
        return seen[np.lexsort((-sizes[seen], first[seen]))]

    def with_slopes(self, columns: Ints, slopes: Floats) -> "Path":
        """This path with `slopes` (points, len(columns), m) on `columns` at every point."""
        return replace(
            self,
            offsets=np.arange(len(self) + 1) * len(columns),
            columns=np.tile(columns, len(self)),
            slopes=slopes.reshape(-1, slopes.shape[2]),
        )

    def dense_slopes(self, width: int) -> Floats:
        """(points, width, m), with the zeros written out."""
        slopes = np.zeros((len(self), width, self.slopes.shape[1]))
        slopes[self.point_of_entry, self.columns] = self.slopes
        return slopes

    def merged(self, origin: Ints) -> "Path":
        """The path on the stored columns, each with the sum of its copies' slopes."""
        if len(origin) == origin.max() + 1:
            return self
        return self._with_entries(self.point_of_entry, origin[self.columns], self.slopes)

    def holding(self, points: Ints, columns: Ints) -> "Path":
        """The path with each of `columns` at its point, at a slope of 0 if it was not there."""
        slopes = np.pad(self.slopes, ((0, len(columns)), (0, 0)))
        points, columns = np.r_[self.point_of_entry, points], np.r_[self.columns, columns]
        return self._with_entries(points, columns, slopes)

    def _with_entries(self, points: Ints, columns: Ints, slopes: Floats) -> "Path":
        """Entries for the same point and column are added up."""
        shape = len(self), columns.max(initial=0) + 1
        cells, entry = np.unique(
            np.ravel_multi_index((points, columns), shape), return_inverse=True
        )
        slopes = np.column_stack([np.bincount(entry, axis, len(cells)) for axis in slopes.T])
        points, columns = np.unravel_index(cells, shape)
        offsets = np.searchsorted(points, np.arange(len(self) + 1))
        return replace(self, offsets=offsets, columns=columns, slopes=slopes.astype(float))

    def only(self, index: int) -> "Path":
        """One point as a path of its own."""
        part, one = slice(*self.offsets[index : index + 2]), slice(index, index + 1)
        per_point = self.lambdas[one], self.objective[one], self.gap[one], self.intercepts[one]
        offsets = np.array([0, part.stop - part.start])
        return Path(*per_point, offsets, self.columns[part], self.slopes[part])

    def keep(self, wanted: Bools) -> "Path":
        if wanted.all():
            return self
        stored = wanted[self.point_of_entry]
        return Path(
            self.lambdas[wanted],
            self.objective[wanted],
            self.gap[wanted],
            self.intercepts[wanted],
            np.r_[0, np.cumsum(np.diff(self.offsets)[wanted])],
            self.columns[stored],
            self.slopes[stored],
        )

    @staticmethod
    def join(paths: Sequence["Path"]) -> "Path":
        if len(paths) == 1:
            return paths[0]
        joined = {
            name: np.concatenate([getattr(path, name) for path in paths])
            for name in ("lambdas", "objective", "gap", "intercepts", "columns", "slopes")
        }
        sizes = np.concatenate([np.diff(path.offsets) for path in paths])
        return Path(offsets=np.r_[0, np.cumsum(sizes)], **joined)

    @staticmethod
    def single(lambdas: Floats, coef: Floats, objective: float, gap: float) -> "Path":
        """One point, from dense coefficients (p + 1, m) with the intercept last."""
        columns = np.flatnonzero(coef[:-1].any(axis=1))
        return Path(
            lambdas[None].copy(),
            np.array([objective]),
            np.array([gap]),
            coef[-1:].copy(),
            np.array([0, len(columns)]),
            columns,
            coef[columns],
        )
