import cvxpy as cp
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vdastat.solver.compiled.loss import apply_curvature, differentiate
from vdastat.solver.compiled.state import Cases
from vdastat.solver.geometry import Geometry, regular_simplex, touching_radius
from vdastat.solver.mm import majorise

EPSILON, DELTA = 0.8, 0.2


@numba.njit
def _run_kernels(cases, change):
    loss = differentiate(cases)
    apply_curvature(cases, change, np.empty(change.shape[1]), np.bool_(True))
    return loss


def derivatives(residual, direction):
    weights, change = np.linspace(1, 2, residual.shape[1]), direction.copy()
    scratch = *np.zeros((2, *residual.shape)), *np.zeros((3, len(weights)))
    cases = Cases(EPSILON, DELTA, weights, residual, *scratch)
    return _run_kernels(cases, change), cases.residual_grad, change


@pytest.mark.parametrize("m", [1, 2, 5])
def test_derivatives_match_finite_differences(m):
    generator, step = np.random.default_rng(m), 1e-6
    residual, direction = generator.standard_normal((2, m, 50))
    residual *= np.linspace(0.11, 1.5, 50) / np.linalg.norm(residual, axis=0)
    loss, gradient, curved = derivatives(residual, direction)
    up, down = (derivatives(residual + sign * step * direction, direction) for sign in (1, -1))
    plain = Geometry(regular_simplex(m + 1), EPSILON, DELTA).loss(np.linalg.norm(residual, axis=0))
    assert loss == pytest.approx(np.linspace(1, 2, 50) @ plain)
    assert (up[0] - down[0]) / (2 * step) == pytest.approx((gradient * direction).sum(), rel=1e-6)
    np.testing.assert_allclose((up[1] - down[1]) / (2 * step), curved, atol=1e-6)


def test_the_rim_is_the_papers_quartic():
    s = np.linspace(EPSILON - DELTA, EPSILON + DELTA, 9)
    quartic = (s - EPSILON + DELTA) ** 3 * (3 * DELTA - s + EPSILON) / (16 * DELTA**3)
    np.testing.assert_allclose(
        Geometry(regular_simplex(3), EPSILON, DELTA).loss(s), quartic, atol=1e-15
    )


@given(st.integers(0, 10_000))
def test_the_mm_surrogate_lies_above_the_loss(seed):
    old, new = np.random.default_rng(seed).standard_normal((2, 200, 2))
    weight, centre = majorise(old, EPSILON, 1e-12)
    rise = weight * (((new - centre) ** 2).sum(axis=1) - ((old - centre) ** 2).sum(axis=1))
    before, after = (np.maximum(np.linalg.norm(r, axis=1) - EPSILON, 0) for r in (old, new))
    assert (after <= before + rise + 1e-9).all()


@pytest.mark.parametrize("k", [2, 3, 4, 7])
def test_fisher_consistency(k):
    """Proposition 1: the least expected loss lies nearest the most probable class's vertex."""
    vertices, generator = regular_simplex(k), np.random.default_rng(k)
    # With two classes the zones touch at the centre, which ties; the limit from below decides.
    epsilon = touching_radius(vertices) - (1e-3 if k == 2 else 0)
    z, shares = cp.Variable(k - 1), cp.Parameter(k, nonneg=True)
    losses = cp.hstack([cp.pos(cp.norm(vertex - z) - epsilon) for vertex in vertices])
    problem = cp.Problem(cp.Minimize(shares @ losses))
    for probabilities in generator.dirichlet(np.full(k, 2.0), 40):
        shares.value = probabilities
        problem.solve(cp.CLARABEL)
        distances = np.linalg.norm(vertices - z.value, axis=1)
        assert distances.argmin() == probabilities.argmax()
        assert distances.min() >= epsilon - 1e-5
