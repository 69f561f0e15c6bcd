"""The default's whole tuning rule: its loss, paths, folds and score, and the point to choose.

Three group elastic-net paths, with different shares of ridge, are cross-validated on the same
folds, and the point of least score is taken. Large problems follow one path. docs/method.md
describes the rule.
"""

from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.penalty import PenaltyPath, Route
from vdastat.solver.geometry import Geometry, touching_radius

# The Brier score is a proper scoring rule. Unlike the error, it seldom ties on small samples.
METRIC = "brier"
CHOICE = "min"  # This is what `choose="auto"` means. The one-SE rule erred more on wide data.

# Epsilon and delta, as shares of the radius at which the dead zones touch. The rim is then so wide
# that every case has a say, as in a logit, where the paper's loss heeds those near the boundary.
_SMOOTH_RIM = (0.8, 0.79)
# On a line a narrow rim acts like a median, and sticks to a few discrete columns. This epsilon and
# delta make the loss smooth everywhere.
_ORDERED_RIM = (1.0, 0.99)
_PAPER_DELTA = 0.05

# The ridge's strength over the group lasso's. With little, a path finds a few terms, and contrasts
# between correlated ones. With much, correlated genes share their weight and average out noise.
# The held-out score then changes slowly along the path, so fewer points do.
_MIDDLE_SHARE = 6.0
_POINTS_BY_RIDGE_SHARE = {0.2: 12, _MIDDLE_SHARE: 9, 30.0: 9}
_MIN_RATIO = 0.004
_PAPER_SHARE = 3.0  # Under the paper's loss, the share is this over the margin.
# Noise enters close behind the real terms. So a path's first steps, which cost little, are divided
# into so many parts, to have a point between the two.
_FIRST_STEPS, _FIRST_STEPS_IF_LARGE = (4, 2), (5, 3, 2)
# A path ends when this share of the empty model's loss is left. Held-out scores are flat by then.
# On a large problem, the points after that are also much the dearest.
_FITTED_SHARE, _FITTED_SHARE_IF_LARGE = 0.05, 0.15

_USUAL_FOLDS, _FEWER_FOLDS, _FEWEST_FOLDS = 10, 5, 3
_MANY_CASES = 500  # From here the held-out score is a smooth curve, so a few points and folds do.
_MANY_CLASSES = 10
_MUCH_WORK = 4e5  # multiplications in one product with the columns that a path can select
_CASES_PER_SLOPE = 10  # the usual rule of thumb for a logit
_CASES_PER_CLASS = 20  # on average, to estimate a decision rule with many parameters
# A fold is only scored, and this many times `tol` does not visibly change its score.
FOLD_TOL_MULTIPLE = 100


@dataclass(frozen=True)
class Plan:
    """The data's size, which settles how much work to do. Outer folds follow the same plan."""

    n_cases: int
    n_rows: int  # fewer, if whole-number weights make copies
    n_columns: int
    n_classes: int
    has_studies: bool = False  # several; a curved rule would not survive the move to another

    @property
    def has_many_cases(self) -> bool:
        return self.n_cases >= _MANY_CASES

    @property
    def is_much_work(self) -> bool:
        """Each class needs terms of its own, so a path's cost grows with the classes' square."""
        n_axes = self.n_classes - 1
        selected = min(self.n_columns, self.n_cases * n_axes)
        return self.n_cases * selected * n_axes >= _MUCH_WORK

    @property
    def needs_single_path(self) -> bool:
        return self.has_many_cases or self.is_much_work or self.n_classes >= _MANY_CLASSES

    @property
    def is_wide(self) -> bool:
        return self.n_columns > self.n_cases

    @property
    def has_many_columns(self) -> bool:
        """Too many for a fit to be much the same on other rows, or to need little shrinking."""
        return _CASES_PER_SLOPE * self.n_columns * (self.n_classes - 1) > self.n_cases

    @property
    def has_large_classes(self) -> bool:
        return self.n_cases >= _CASES_PER_CLASS * self.n_classes

    @property
    def is_default_costly(self) -> bool:
        """Whether the default gets fewer folds: for its three paths, or for one that is dear."""
        return self.is_much_work or not self.has_many_cases

    def n_folds(self, is_costly: bool = False) -> int:
        """For `cv="auto"`. Fewer do with many rows; copies share a fold, so they do not count."""
        if self.n_rows < _MANY_CASES:
            return _FEWER_FOLDS if is_costly else _USUAL_FOLDS
        is_moderate = self.n_rows < 2 * _MANY_CASES and not is_costly
        return _FEWER_FOLDS if is_moderate else _FEWEST_FOLDS


def smooth_geometry(vertices: Floats) -> Geometry:
    """The default's loss."""
    k, n_axes = vertices.shape
    if n_axes < k - 1:
        return Geometry(vertices, *_ORDERED_RIM)
    return Geometry(vertices, *(touching_radius(vertices) * share for share in _SMOOTH_RIM))


def is_smooth(geometry: Geometry) -> bool:
    smooth = smooth_geometry(geometry.vertices)
    return (geometry.epsilon, geometry.delta) == (smooth.epsilon, smooth.delta)


def paper_geometry(vertices: Floats, epsilon: float | None = None) -> Geometry:
    """The loss of a named penalty. By default its dead zones touch."""
    epsilon = touching_radius(vertices) if epsilon is None else epsilon
    return Geometry(vertices, epsilon, min(_PAPER_DELTA, epsilon / 2))


def default_routes() -> list[Route]:
    """The paths. Like glmnet's, each ends early once the training rows are all but fitted."""
    return [
        Route(PenaltyPath(0, 1, share, n, _MIN_RATIO), _FITTED_SHARE, first_steps=_FIRST_STEPS)
        for share, n in _POINTS_BY_RIDGE_SHARE.items()
    ]


def paper_route(margin: float) -> Route:
    """The one path under the paper's loss, whose smaller coefficients need a stronger ridge."""
    path = PenaltyPath(0, 1, _PAPER_SHARE / margin, n=40, min_ratio=0.001)
    return Route(path, 0.1, terms_per_case=0.5)


def single_route() -> Route:
    """The middle path alone, for a plan that `needs_single_path`."""
    path = PenaltyPath(0, 1, _MIDDLE_SHARE, n=14, min_ratio=0.003)
    return Route(path, _FITTED_SHARE_IF_LARGE, first_steps=_FIRST_STEPS_IF_LARGE)


def automatic_folds(class_sizes: Ints, most: int = _USUAL_FOLDS) -> int:
    """No more folds than the smallest class has cases, as in pamr (Tibshirani et al. 2002).

    With more, a fold would hold out only some of the classes. Those would be the ones that are
    short in training, which gives them away. A class of one case cannot be predicted in any case.
    """
    return int(class_sizes[class_sizes > 1].min(initial=most))


def first_lowest(scores: Floats) -> int:
    """Points tie where every fold's path has ended, and rounding must not choose among them."""
    return int(np.isclose(scores, scores[scores.argmin()], 1e-10, 0, equal_nan=True).argmax())


def choose_point(how: str, mean: Floats, se: Floats, sizes: Ints, run_of_point: Ints) -> int:
    """The point of least `mean` score, or for "1se" the smallest within one standard error of it.

    The latter is the rule of Breiman et al. (1984). Points with the same `run_of_point` are in
    order of falling penalty, so only the first of them that qualifies is considered.
    """
    best = first_lowest(mean)
    if how != "1se":
        return best
    within = np.flatnonzero(mean <= mean[best] + np.nan_to_num(se[best]))
    firsts = within[np.unique(run_of_point[within], return_index=True)[1]]
    smallest = firsts[sizes[firsts] == sizes[firsts].min()]
    return int(smallest[first_lowest(mean[smallest])])
