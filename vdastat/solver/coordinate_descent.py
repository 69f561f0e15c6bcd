"""`solver="coordinate"`: the paper's sweeps, on a working set, under the same certificate."""

import numpy as np

from vdastat.array_types import Floats
from vdastat.penalty import EUCLIDEAN, selects
from vdastat.solver.compiled.sweep import sweep
from vdastat.solver.iterate import Iterate
from vdastat.solver.null_fit import NullFit
from vdastat.solver.problem import Ending, Path

MAX_ROUNDS = 4000
_SWEEPS_PER_ROUND = 12  # enough iterates to extrapolate from
_FEW_ENTRANTS = 10  # may always join in a round, and half of the active groups besides


def coordinate_path(null: NullFit, lambdas: Floats, tol: float, ending: Ending) -> Path:
    """Solve at each row of `lambdas`, as far as `ending`."""
    iterate, points = null.start(lambdas[0]), []
    for row in lambdas:
        iterate.dual.bound[:] = np.inf
        objective, gap = iterate.solve(row, tol, max_steps=0)  # only the certificate
        for _ in range(MAX_ROUNDS):
            if gap <= tol:
                break
            _sweep_working_set(iterate, row)
            objective, gap = iterate.solve(row, tol, max_steps=0)
        points.append(Path.single(row, iterate.coef, objective, gap))
        n_active = (iterate.active_groups() & (null.objective.groups.factor > 0)).sum()
        loss = _mean_loss(iterate, iterate.cases.residual)
        if n_active >= ending.groups and loss <= null.loss_at(ending):
            break
    return Path.join(points)


def _mean_loss(iterate: Iterate, residual: Floats) -> float:
    distance = np.linalg.norm(residual, axis=0)
    return float(iterate.cases.weights @ iterate.objective.geometry.loss(distance))


def _sweep_working_set(iterate: Iterate, row: Floats) -> None:
    groups, cases, target = iterate.objective.groups, iterate.cases, iterate.objective.target
    chosen = iterate.active_groups() | (not selects(row))
    scores = np.where(chosen, 0.0, iterate.dual.bound)
    highest = np.argsort(-scores)[: _FEW_ENTRANTS + chosen.sum() // 2]
    chosen[highest[scores[highest] > 1]] = True
    sizes = np.diff(groups.starts)
    columns = groups.members[np.repeat(chosen, sizes)]
    starts = np.r_[0, np.cumsum(sizes[chosen])]
    lambdas = np.outer(groups.factor[chosen], row)
    lambdas[:, EUCLIDEAN] *= groups.size_weight[chosen]
    block, coef = iterate.objective.matrix.block(columns), iterate.coef[columns]

    def residual(values: Floats) -> Floats:
        return np.asarray(target - values.T @ block)

    def objective(values: Floats) -> float:
        sums = np.add.reduceat(np.abs(values).sum(axis=1), starts[:-1])
        squares = np.add.reduceat((values**2).sum(axis=1), starts[:-1])
        penalty = (lambdas * np.c_[sums, np.sqrt(squares), squares]).sum()
        return _mean_loss(iterate, residual(values)) + float(penalty)

    history = np.empty((_SWEEPS_PER_ROUND, coef.size))
    sweep(cases, block, starts, lambdas, coef.reshape(-1), history)
    guess = anderson_guess(history).reshape(coef.shape) * (coef != 0)
    iterate.coef[columns] = min(coef, guess, (coef + guess) / 2, key=objective)
    cases.residual[:] = residual(iterate.coef[columns])


def anderson_guess(iterates: Floats) -> Floats:
    """Extrapolate the limit of a slowly converging sequence, one iterate to a row."""
    moves = np.diff(iterates, axis=0)
    shares = np.linalg.lstsq((moves[:-1] - moves[-1]).T, -moves[-1], rcond=1e-10)[0]
    return np.asarray(iterates[-1] + shares @ (iterates[1:-1] - iterates[-1]))
