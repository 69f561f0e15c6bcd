"""Decision rules: from discriminant scores to a score for each class.

Every rule scores a class by a Gaussian log density, so they differ only in their centres and
covariances; a logit is rewritten in that form. Arrays lead with the path's points, which are all
handled at once.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.model_selection.default_rule import Plan
from vdastat.models.candidates import Search

DECISIONS = ("auto", "vertex", "calibrated", "linear")

# The curved rules are Friedman's (1989) regularised discriminant analysis, at two points of his
# grid. The first number (his lambda) shrinks a class's covariance toward the pooled one, and the
# second (his gamma) shrinks it toward a sphere.
CURVED_RULES = {"quadratic": (0.0, 0.25), "pooled quadratic": (0.125, 0.0)}
_MOST_CURVED_AXES = 30  # Beyond this, the matrices are too dear to score on every fold.

# With more columns than rows, each class's training scores bunch far more tightly than new ones
# will. So the linear rule is LDA with a ridge: this share of the scores' total variance.
LDA_RIDGE = 0.1
_LEAST_SPREAD = 1e-10  # A smaller variance of the coordinates is rounding error.


def decision_of(rule: str) -> str:
    return "vertex" if rule == "vertex" else "calibrated"


def rule_names(
    decision: str, cross_validated: bool, plan: Plan, n_axes: int, search: Search
) -> list[str]:
    """The rules that a `decision=` argument leaves to choose from, simplest first.

    The nearest vertex knows nothing of the classes' shares, so its probabilities are no risks. It
    is the automatic rule only with no folds, and then not for a short model, which cannot bring
    every class near its vertex. With several studies the rule must be linear, to be adapted.
    """
    needs_calibration = cross_validated or search.is_short or plan.has_studies
    if decision == "vertex" or (decision == "auto" and not needs_calibration):
        return ["vertex"]
    names = ["linear"]
    if cross_validated and plan.has_large_classes:
        if search.is_short:
            names.append("logit")
        must_be_linear = decision == "linear" or search.must_be_linear or plan.has_studies
        if 1 < n_axes <= _MOST_CURVED_AXES and not must_be_linear:
            names.extend(CURVED_RULES)
    return names


def assume_shares(names: Sequence[str]) -> bool:
    """Whether these rules' scores hold the classes' log shares, as all but the vertex's do."""
    return "vertex" not in names


@dataclass(frozen=True)
class Moments:
    """Weighted moments of the training coordinates, by class."""

    shares: Floats  # (k,) of the total weight
    means: Floats  # (points, k, m)
    pooled: Floats  # (points, m, m) within classes
    by_class: Floats | None  # (points, k, m, m)
    spread: Floats  # (points,) total variance per axis

    @classmethod
    def of(cls, chunks: Iterable[tuple[Floats, Ints, Floats]], k: int, by_class: bool) -> Self:
        """From chunks of (coordinates (points, rows, m), codes, weights summing to 1 overall)."""
        shares = sums = squares = np.zeros(())
        for coordinates, codes, weights in chunks:
            membership = (codes == np.arange(k)[:, None]) * weights
            shares, sums = shares + membership.sum(axis=1), sums + membership @ coordinates
            weighted = coordinates.transpose(0, 2, 1) * weights
            parts = [codes == c for c in range(k)] if by_class else [slice(None)]
            squares = squares + np.stack([weighted[..., p] @ coordinates[:, p] for p in parts], 1)
        present = np.maximum(shares, 1e-300)
        means, centre = sums / present[:, None], sums.sum(axis=1)
        total = squares.sum(axis=1)
        pooled = total - means.transpose(0, 2, 1) @ sums
        spread = (np.einsum("pii->p", total) - (centre**2).sum(axis=1)) / means.shape[2]
        own = None
        if by_class:
            own = squares / present[:, None, None] - means[..., None] * means[..., None, :]
        return cls(shares, means, pooled, own, np.maximum(spread, _LEAST_SPREAD))

    def regularised(self, toward_pooled: float, toward_sphere: float) -> Floats:
        """Each class's covariance (points, k, m, m), by Friedman's equations 16 and 18."""
        assert self.by_class is not None
        own, m = (1 - toward_pooled) * self.shares, self.means.shape[2]
        own = (own / np.maximum(own + toward_pooled, 1e-300))[:, None, None]
        blended = own * self.by_class + (1 - own) * self.pooled[:, None]
        sphere = np.einsum("pkii->pk", blended)[..., None, None] / m * np.eye(m)
        return (1 - toward_sphere) * blended + toward_sphere * sphere


@dataclass(frozen=True)
class Rule:
    """Class c scores `offsets[c] - |(z - means[c]) @ whiteners[c]|^2 / 2` at coordinates z."""

    means: Floats  # (points, k, m)
    whiteners: Floats  # (points, k, m, m), or (points, 1, m, m) when shared
    offsets: Floats  # (points, k)

    @classmethod
    def fit(cls, name: str, moments: Moments, vertices: Floats) -> Self:
        n_points, k, m = moments.means.shape
        if name == "vertex":
            # Vertices lie a unit out however small the fit, so scores are put on its scale.
            size = np.sqrt(moments.spread + ((moments.shares @ moments.means) ** 2).mean(axis=1))
            whiteners = np.eye(m) / np.sqrt(size + 1e-3)[:, None, None, None]
            return cls(np.tile(vertices, (n_points, 1, 1)), whiteners, np.zeros((n_points, k)))
        covariance, ridge = moments.pooled[:, None], LDA_RIDGE
        if name in CURVED_RULES:
            covariance, ridge = moments.regularised(*CURVED_RULES[name]), 1e-6
        # A model with no terms puts every row in one place. Its scores must be the classes' shares
        # exactly, which rounding would spoil if that place were divided by a spread of nearly 0.
        is_empty = (moments.spread <= _LEAST_SPREAD)[:, None, None]
        covariance = covariance + ridge * moments.spread[:, None, None, None] * np.eye(m)
        root = np.linalg.cholesky(np.where(is_empty[..., None], np.eye(m), covariance))
        volumes = np.log(np.einsum("pkii->pki", root)).sum(axis=2)
        offsets = np.log(np.maximum(moments.shares, 1e-300)) - volumes
        return cls(
            np.where(is_empty, 0.0, moments.means),
            np.linalg.inv(root).swapaxes(2, 3).astype(float),
            offsets,
        )

    @classmethod
    def from_linear(cls, slopes: Floats, intercepts: Floats) -> Self:
        """Scores `slopes (points, k, m) @ z + intercepts`, up to a term in z alone."""
        n_points, _, m = slopes.shape
        whiteners = np.tile(np.eye(m), (n_points, 1, 1, 1))
        return cls(slopes, whiteners, intercepts + (slopes**2).sum(axis=2) / 2)

    @property
    def is_linear(self) -> bool:
        return self.whiteners.shape[1] == 1

    def at(self, point: int) -> "Rule":
        return Rule(self.means[[point]], self.whiteners[[point]], self.offsets[[point]])

    def as_linear(self, point: int) -> tuple[Floats, Floats]:
        """The slopes (k, m) and intercepts (k,) of a linear rule at one point."""
        whitener = self.whiteners[point, 0]
        centres = self.means[point] @ whitener
        return centres @ whitener.T, self.offsets[point] - (centres**2).sum(axis=1) / 2

    def scores(self, coordinates: Floats) -> Floats:
        """(points, k, rows) from (points, rows, m), with each case's best class at 0."""
        by_axis = coordinates.transpose(0, 2, 1)
        if self.is_linear:  # the case's own square is the same for every class
            centres = self.means @ self.whiteners[:, 0]
            scores = centres @ self.whiteners[:, 0].swapaxes(1, 2) @ by_axis
            scores -= (centres**2).sum(axis=2)[..., None] / 2
        else:
            scores = np.empty((*self.offsets.shape, by_axis.shape[2]))
            for c in range(scores.shape[1]):
                white = self.whiteners[:, c].swapaxes(1, 2) @ (by_axis - self.means[:, c, :, None])
                scores[:, c] = -(white**2).sum(axis=1) / 2
        scores += self.offsets[..., None]
        scores -= scores.max(axis=1, keepdims=True)
        return np.asarray(scores)


def choose_rules(names: Sequence[str], mean: Floats, se: Floats) -> Ints:
    """For each point, the rule of least `mean` score (points, rules).

    A curved rule has many more parameters and no equation. So by the one-standard-error rule
    (Breiman et al. 1984), it is chosen only if it is better than any other by more than that.
    """
    is_curved = np.isin(names, list(CURVED_RULES))
    return np.asarray((mean + is_curved * np.nan_to_num(se)).argmin(axis=1))
