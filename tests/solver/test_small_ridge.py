"""The NumPy route for ridge on a few columns, against the compiled one and a conic solver."""

import numpy as np
import pytest
import scipy.sparse
from helpers import blobs, by_each_solver, conic_optimum
from hypothesis import given, settings
from hypothesis import strategies as st

from vdastat import Penalty, vda_matrix
from vdastat.solver import small_ridge
from vdastat.solver.compiled.certificate import TINY_OBJECTIVE
from vdastat.solver.geometry import Geometry, regular_simplex


@settings(max_examples=60)
@given(
    seed=st.integers(0, 9999),
    k=st.sampled_from([2, 3, 6]),
    n=st.sampled_from([18, 60, 400]),
    shift=st.sampled_from([0.0, 1.5, 8.0]),
    options=st.sampled_from(
        [{}, {"standardize": False}, {"penalty_factor": {"x1": 0, "x2": 3}}, {"delta": 0.005}]
    ),
)
@pytest.mark.filterwarnings("ignore:.*(never predicts|only 3)")
def test_both_routes_reach_one_optimum_with_honest_gaps(seed, k, n, shift, options):
    x, codes = blobs(n=n, p=9, k=k, seed=seed, shift=shift)
    x[:, 7], x[:, 8], x[:, 3] = 1, x[:, 0], 30 * x[:, 3]
    options = options | {"weights": np.random.default_rng(seed).uniform(0.2, 3, n), "cv": False}
    ridges = Penalty(ridge=[10, 0.1, 1e-3])
    plain, compiled = by_each_solver(
        small_ridge, lambda: vda_matrix(x, codes, ridges, tol=1e-7, **options).path
    )
    np.testing.assert_allclose(plain["objective"], compiled["objective"], rtol=2e-7, atol=1e-16)
    rough = vda_matrix(x, codes, ridges, tol=0.05, **options).path
    bound = rough["objective"] - rough["gap"] * np.maximum(rough["objective"], TINY_OBJECTIVE)
    assert (bound <= compiled["objective"] * (1 + 1e-12) + 1e-20).all()


@pytest.mark.parametrize("k", [2, 4])
def test_it_agrees_with_a_conic_solver(k):
    (x, codes), ridge = blobs(n=40, p=4, k=k), Penalty(ridge=0.05)
    fit = vda_matrix(x, codes, ridge, tol=1e-9)
    groups = [([j], 1, 1) for j in range(4)]
    geometry = fit._model.setup.geometry
    target = geometry.vertices[codes]
    expected = conic_optimum(
        x, target, np.ones(40), groups, ridge, geometry.epsilon, geometry.delta
    )
    assert fit.objective == pytest.approx(expected, rel=1e-4)


def test_the_route_follows_the_shape_and_the_penalty(monkeypatch):
    taken, solve = [], small_ridge.small_ridge_path
    monkeypatch.setattr(small_ridge, "small_ridge_path", lambda *a: taken.append(1) or solve(*a))
    for p, penalty, count in [(8, Penalty(ridge=1), 1), (160, Penalty(ridge=1), 0)]:
        taken.clear()
        vda_matrix(*blobs(n=200, p=p), penalty)
        vda_matrix(*blobs(n=200, p=p), Penalty(0, 0.1, 1))
        assert len(taken) == count


def test_the_derivatives_and_the_conjugate_belong_to_the_loss():
    geometry, distance = Geometry(regular_simplex(3), 0.8, 0.2), np.linspace(0.013, 1.5, 3000)
    slope, curvature = geometry.derivatives(distance)
    np.testing.assert_allclose(np.gradient(geometry.loss(distance), distance), slope, atol=1e-5)
    np.testing.assert_allclose(np.gradient(slope, distance), curvature, atol=5e-3)
    slopes = np.linspace(0.01, 1, 12)
    by_definition = (np.outer(slopes, distance) - geometry.loss(distance)).max(axis=1)
    np.testing.assert_allclose(geometry.conjugate(slopes), by_definition, atol=1e-6)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("options", [{"penalty_factor": {"x1": 0}}, {"normalize": "zscore"}])
def test_rows_read_in_bands_give_the_same_optimum(monkeypatch, form, options):
    x, codes = blobs(n=3000, p=12, k=4)
    x, weights = form(np.maximum(x, 0)), np.arange(3000) % 5 * 0.7
    options = options | {"penalty": Penalty(ridge=0.01), "weights": weights, "tol": 1e-8}
    whole = vda_matrix(x, codes, **options)
    for name in ("_MOST_COEFFICIENTS", "_MANY_RESIDUALS"):
        monkeypatch.setattr(small_ridge, name, 0)
    monkeypatch.setattr("vdastat.matrices.CHUNK_ENTRIES", 5000)
    monkeypatch.setattr("vdastat.solver.fitter.newton_path", None)
    banded = vda_matrix(x, codes, **options)
    assert banded.converged and banded.objective == pytest.approx(whole.objective, rel=2e-8)
    np.testing.assert_allclose(banded.params, whole.params, atol=1e-3)
