"""The multinomial logit, behind the decision rule for panels, calibration and tests of terms."""

from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Floats, Ints

_MOST_STEPS, _MOST_HALVINGS = 100, 40
_FEW_PARAMETERS = 24  # up to here the whole Hessian costs less than conjugate gradients
_FLAT_CURVATURE = 1e-12  # adding one vector to every class's coefficients changes nothing
_RULE_TOL = 1e-4  # a smaller gradient would not show in any probability
_ABSENT = -700.0  # the score of a class with no training rows; its exponential is still above 0


@dataclass(frozen=True)
class Logit:
    """Class c scores `coef[c] @ x`, plus `slope * by_class[c]` if that is given, plus `offset`.

    The parameters are `coef.ravel()` and then the slope. The value to minimise is the weighted
    mean log loss plus `ridge * coef**2 / 2`.
    """

    x: Floats  # (columns, rows)
    codes: Ints  # every class from 0 up has a row
    weights: Floats  # summing to 1
    ridge: Floats | float = 0.0  # (columns,)
    by_class: Floats | None = None  # (classes, rows)
    offset: Floats | float = 0.0

    def fit(self, tol: float) -> tuple[Floats, float]:
        """The parameters and the least value, by Newton's method; that is NaN if it failed."""
        k = self.codes.max() + 1
        ridge = np.tile(np.broadcast_to(self.ridge, len(self.x)), k)
        ridge = ridge if self.by_class is None else np.append(ridge, 0.0)
        is_own, parameters = self.codes == np.arange(k)[:, None], np.zeros(len(ridge))
        value, chances = self.value_and_chances(parameters, ridge)
        for _ in range(_MOST_STEPS):
            gradient = self._gathered(chances - is_own) + ridge * parameters
            if np.abs(gradient).max() <= tol:
                return parameters, value
            step = self._newton_step(chances, gradient, ridge + _FLAT_CURVATURE)
            for _ in range(_MOST_HALVINGS):
                trial = self.value_and_chances(parameters - step, ridge)
                if trial[0] <= value + 1e-15:
                    break
                step /= 2
            parameters, (value, chances) = parameters - step, trial
        return parameters, np.nan

    def value_and_chances(self, parameters: Floats, ridge: Floats) -> tuple[float, Floats]:
        scores = self.scores(parameters) + self.offset
        scores -= scores.max(axis=0)
        odds = np.exp(scores)
        total = odds.sum(axis=0)
        losses = np.log(total) - scores[self.codes, np.arange(len(self.codes))]
        return float(self.weights @ losses + ridge @ parameters**2 / 2), odds / total

    def hessian_times(self, chances: Floats, vectors: Floats) -> Floats:
        """Of the log loss. In one row's scores, that is diag(chances) - chances chances'."""
        change = self.scores(vectors) * chances
        return self._gathered(change - chances * change.sum(axis=-2, keepdims=True))

    def scores(self, parameters: Floats) -> Floats:
        """(..., classes, rows) from (..., parameters)."""
        coef = parameters if self.by_class is None else parameters[..., :-1]
        scores = coef.reshape(*coef.shape[:-1], -1, len(self.x)) @ self.x
        if self.by_class is None:
            return scores
        return scores + parameters[..., -1, None, None] * self.by_class

    def _gathered(self, by_score: Floats) -> Floats:
        """The transpose of `scores`, with the rows weighted."""
        weighted = by_score * self.weights
        flat = (weighted @ self.x.T).reshape(*weighted.shape[:-2], -1)
        if self.by_class is None:
            return flat
        return np.concatenate([flat, (weighted * self.by_class).sum(axis=(-2, -1))[..., None]], -1)

    def _newton_step(self, chances: Floats, gradient: Floats, ridge: Floats) -> Floats:
        if len(gradient) <= _FEW_PARAMETERS:
            hessian = self.hessian_times(chances, np.eye(len(gradient))) + np.diag(ridge)
            return np.asarray(np.linalg.solve(hessian, gradient), float)
        from scipy.sparse.linalg import LinearOperator, cg

        def times(vector: Floats) -> Floats:
            return self.hessian_times(chances, vector) + ridge * vector

        operator = LinearOperator((len(gradient),) * 2, times, dtype=float)
        return cg(operator, gradient, rtol=0.2)[0]


def fit_logit(
    coordinates: Floats, codes: Ints, weights: Floats, k: int, n_cases: int
) -> tuple[Floats, Floats]:
    """The decision rule's slopes (k, m) and intercepts (k,), from coordinates (rows, m).

    It minimises the mean log loss plus |slopes|^2 / (2 n_cases), on coordinates of variance 1.
    """
    center = weights @ coordinates
    scale = np.sqrt(weights @ ((coordinates - center) ** 2).mean(axis=1)) + 1e-12
    x = np.vstack([((coordinates - center) / scale).T, np.ones(len(codes))])
    classes, codes = np.unique(codes, return_inverse=True)
    ridge = np.append(np.full(len(center), 1 / n_cases), 0.0)
    coef = Logit(x, codes, weights, ridge).fit(_RULE_TOL)[0].reshape(len(classes), -1)
    slopes, intercepts = np.zeros((k, len(center))), np.full(k, _ABSENT)
    slopes[classes] = coef[:, :-1] / scale
    intercepts[classes] = coef[:, -1] - slopes[classes] @ center
    return slopes, intercepts
