"""The fit of the unpenalised terms alone, at which every path starts."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.penalty import RIDGE, selects
from vdastat.solver.compiled.certificate import score_groups
from vdastat.solver.compiled.state import Lambdas
from vdastat.solver.iterate import Iterate, Objective
from vdastat.solver.problem import Ending

_UNPENALISED_ALONE = np.array([np.inf, 0.0, 0.0])
_TOL, _MAX_STEPS = 1e-11, 500  # its gradient decides exactly where the first term enters


class NullFit:
    """The optimum with every penalised term at zero."""

    def __init__(self, objective: Objective) -> None:
        iterate, self.objective = Iterate(objective), objective
        self.loss, _ = iterate.solve(_UNPENALISED_ALONE, _TOL, _MAX_STEPS)
        self._columns = np.flatnonzero(objective.factor_of_column == 0)
        self._coef = iterate.coef[self._columns]
        self._dual_point = iterate.cases.residual_grad
        self._correlation = objective.matrix.correlate(self._dual_point)

    def start(self, lambdas: Floats) -> Iterate:
        """A new iterate at this fit, with screening bounds that hold at `lambdas`."""
        iterate = Iterate(self.objective)
        iterate.move(self._columns, self._coef)
        if selects(lambdas):
            iterate.dual.screened[:] = iterate.cases.residual_grad[:] = self._dual_point
            iterate.dual.bound[:] = self._entry_scores(lambdas)
        return iterate

    def largest(self, mix: Floats) -> float:
        """The multiple of `mix` at which the first group enters.

        Ridge alone has no such point. It starts where, to first order, the fitted values have
        come half way from the centre of the vertices to the dead zones.
        """
        if selects(mix):
            return float(self._entry_scores(mix).max())
        objective = self.objective
        ridge = mix[RIDGE] * np.where(
            objective.factor_of_column, objective.factor_of_column, np.inf
        )
        fitted = objective.matrix.combine(self._correlation / (2 * ridge[:, None]))
        size = np.sqrt(objective.weights @ np.einsum("ij,ij->j", fitted, fitted))
        return float(2 * size / objective.geometry.margin)

    def n_drawn(self, lambdas: Floats) -> int:
        """How many groups would enter at `lambdas`, if none took up the others' signal."""
        return int((self._entry_scores(lambdas) > 1).sum())

    def loss_at(self, ending: Ending) -> float:
        return ending.loss_share * max(self.loss, 1e-300)

    def _entry_scores(self, lambdas: Floats) -> Floats:
        groups = self.objective.groups
        scores, everyone = (
            np.empty(len(groups.factor)),
            np.arange(len(groups.factor), dtype=np.int64),
        )
        score_groups(groups, everyone, self._correlation, Lambdas(*lambdas), scores)
        scores[groups.factor == 0] = 0.0
        return scores
