"""The default's whole tuning rule: one path, its folds, the score, and the point to choose.

As in `cv.glmnet`, one group elastic-net path is cross-validated, and the point of least score is
taken. Large problems follow the same path in fewer steps. docs/method.md describes the rule.
"""

from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.penalty import PenaltyPath, Route

# The Brier score is a proper scoring rule. Unlike the error, it seldom ties on small samples.
METRIC = "brier"
CHOICE = "min"  # This is what `choose="auto"` means. The one-SE rule erred more on wide data.

# The ridge's strength over the group lasso's, for a margin of 1 (see `Geometry.margin`). It lets
# correlated genes share their weight, which averages out their noise. More only adds terms.
_RIDGE_SHARE = 3.0

_USUAL_FOLDS, _FEWER_FOLDS, _FEWEST_FOLDS = 10, 5, 3
_MANY_CASES = 500  # From here the held-out score is a smooth curve, so a few points and folds do.
_MUCH_WORK = 4e5  # multiplications in one product with the columns that a path can select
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
    def needs_coarse_path(self) -> bool:
        return self.has_many_cases or self.is_much_work

    @property
    def is_wide(self) -> bool:
        return self.n_columns > self.n_cases

    @property
    def has_large_classes(self) -> bool:
        return self.n_cases >= _CASES_PER_CLASS * self.n_classes

    def n_folds(self, is_costly: bool = False) -> int:
        """For `cv="auto"`. Fewer do with many rows; copies share a fold, so they do not count."""
        if self.n_rows < _MANY_CASES:
            return _FEWER_FOLDS if is_costly else _USUAL_FOLDS
        is_moderate = self.n_rows < 2 * _MANY_CASES and not is_costly
        return _FEWER_FOLDS if is_moderate else _FEWEST_FOLDS


def default_route(margin: float) -> Route:
    """The path. Like glmnet's, it ends early once the training rows are all but fitted.

    That is once it has a term for every two cases, and a tenth of the empty model's loss is left.
    """
    path = PenaltyPath(0, 1, _RIDGE_SHARE / margin, n=80, min_ratio=0.001)
    return Route(path, terms_per_case=0.5, loss_share=0.1)


def coarse_route(margin: float, has_large_classes: bool = True) -> Route:
    """The same path in fewer steps, for a plan that `needs_coarse_path`.

    It ends once 2% of the empty model's loss is left, since many rows are hard to overfit. In small
    classes, noise enters close behind the real terms. So the first three steps are then divided
    into 5, 3 and 2 parts, to have a point between the two.
    """
    path = PenaltyPath(0, 1, _RIDGE_SHARE / margin, n=14, min_ratio=0.003)
    return Route(path, 0.0, loss_share=0.02, first_steps=() if has_large_classes else (5, 3, 2))


def automatic_folds(class_sizes: Ints, most: int = _USUAL_FOLDS) -> int:
    """No more folds than the smallest class has cases, as in pamr (Tibshirani et al. 2002).

    With more, a fold would hold out only some of the classes. Those would be the ones that are
    short in training, which gives them away. A class of one case cannot be predicted in any case.
    """
    return int(class_sizes[class_sizes > 1].min(initial=most))


def choose_point(how: str, mean: Floats, se: Floats, sizes: Ints, run_of_point: Ints) -> int:
    """The point of least `mean` score, or for "1se" the smallest within one standard error of it.

    The latter is the rule of Breiman et al. (1984). Points with the same `run_of_point` are in
    order of falling penalty, so only the first of them that qualifies is considered.
    """
    best = int(mean.argmin())
    if how != "1se":
        return best
    within = np.flatnonzero(mean <= mean[best] + np.nan_to_num(se[best]))
    firsts = within[np.unique(run_of_point[within], return_index=True)[1]]
    smallest = firsts[sizes[firsts] == sizes[firsts].min()]
    return int(smallest[mean[smallest].argmin()])
