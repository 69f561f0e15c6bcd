"""The solvers against independent optima."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, blobs, conic_optimum, needs_shared
from hypothesis import given
from hypothesis import strategies as st

from vdastat import ConvergenceWarning, Penalty, PenaltyPath, datasets, vda, vda_matrix
from vdastat.solver.geometry import regular_simplex, touching_radius


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (Penalty(lasso=0.03), {}),
        (Penalty(euclidean=0.05), {}),
        (Penalty(ridge=0.1), {}),
        (Penalty(0.01, 0.04, 0.05), {}),
        (Penalty(), {}),
        (Penalty(0.01, 0.04), {"solver": "coordinate"}),
        (Penalty(ridge=0.1), {"delta": 0}),
    ],
)
def test_weights_factors_and_wide_terms_match_a_conic_solver(clinic, penalty, options):
    data, weights = clinic[:45], np.random.default_rng(1).uniform(0.2, 3, 45)
    factors = {"age": 0, "dose": 2.0, "site": 0.5}
    fit = vda("y ~ .", data, penalty, weights=weights, penalty_factor=factors, tol=1e-6, **options)
    x = pd.get_dummies(data[["age", "dose", "count", "noise", "site"]]).to_numpy(float)
    groups = [([0], 0, 1), ([1], 2, 1), ([2], 1, 1), ([3], 1, 1), ([4, 5, 6], 0.5, 2)]
    target, delta = fit.vertices[pd.factorize(data["y"], sort=True)[0]], options.get("delta", 0.05)
    expected = conic_optimum(x, target, weights, groups, penalty, np.sqrt(3) / 2, delta)
    assert "site" in fit.selected
    assert fit.objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("delta", [0.05, 0])
def test_wide_ridge_matches_a_conic_solver(delta):
    x, codes = blobs(n=15, p=40)
    factors = np.r_[0, np.linspace(0.5, 2, 39)]
    fit = vda_matrix(x, codes, Penalty(ridge=5.0), penalty_factor=factors, delta=delta, tol=1e-6)
    groups = [([j], factor, 1) for j, factor in enumerate(factors)]
    target, epsilon = fit.vertices[codes], np.sqrt(3) / 2
    expected = conic_optimum(x, target, np.ones(15), groups, fit.penalty, epsilon, delta)
    assert fit.objective == pytest.approx(expected, rel=5e-4)


def test_ordered_vertices_and_named_groups_match_a_conic_solver():
    x, codes = blobs(n=40, p=6, k=4)
    groups = {"odd": ["x1", "x3", "x5"]}
    fit = vda_matrix(x, codes, Penalty(euclidean=0.06), vertices="ordered", groups=groups, tol=1e-7)
    units = [([1, 3, 5], 1, 3), ([0], 1, 1), ([2], 1, 1), ([4], 1, 1)]
    np.testing.assert_allclose(fit.vertices.ravel(), [-1, -1 / 3, 1 / 3, 1])
    expected = conic_optimum(x, fit.vertices[codes], np.ones(40), units, fit.penalty, 1 / 3, 0.05)
    assert {"x1", "x3", "x5"} <= set(fit.selected)
    assert fit.objective == pytest.approx(expected, rel=1e-4)


def reference_rows():
    file = SHARED / "reference" / "optima.csv"
    return list(pd.read_csv(file).groupby("dataset")) if file.exists() else [("absent", None)]


@needs_shared
@pytest.mark.parametrize(
    ("name", "rows"), reference_rows(), ids=lambda v: v if isinstance(v, str) else ""
)
def test_reference_optima(name, rows):
    spec = importlib.util.spec_from_file_location(
        "certificate", SHARED / "reference/certificate.py"
    )
    spec.loader.exec_module(certificate := importlib.util.module_from_spec(spec))
    data = pd.read_csv(SHARED / "data" / f"{name}.csv.gz")
    codes, x = pd.factorize(data.pop("label"), sort=True)[0], data.to_numpy(float)
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    for row in rows.itertuples():
        lambdas = row.lasso, row.euclidean, row.ridge
        fit = vda_matrix(z, codes, Penalty(*lambdas), delta=row.delta, tol=1e-6)
        params = fit.params.to_numpy()
        objective, lower = certificate.certify(z, codes, params[0], params[1:], *lambdas, row.delta)
        assert fit.objective == pytest.approx(objective, rel=1e-9)
        assert objective == pytest.approx(row.objective, rel=1e-5 if row.delta else 1e-3)
        if row.delta:
            assert objective - lower <= 1e-5 * objective
            slow = vda_matrix(z, codes, Penalty(*lambdas), solver="coordinate", tol=1e-3)
            assert slow.objective == pytest.approx(row.objective, rel=1e-3)


@given(st.integers(0, 10_000), st.integers(2, 6), st.sampled_from([1, 5, 60]))
def test_the_gap_bounds_the_distance_to_the_optimum(seed, k, p):
    x, codes = blobs(n=30, p=p, k=k, seed=seed)
    shares = np.random.default_rng(seed).dirichlet([0.5] * 3) + 1e-3
    path = PenaltyPath(*shares, n=8)
    rough, fine = (vda_matrix(x, codes, path, cv=False, tol=tol).path for tol in (1e-2, 1e-7))
    assert (rough["objective"] * (1 - rough["gap"]) <= fine["objective"] * (1 + 1e-12)).all()
    assert (fine["objective"] <= rough["objective"] * (1 + 1e-7)).all()


@pytest.mark.parametrize("mix", [(1, 0, 0), (0, 1, 0), (0.3, 0.7, 2)])
def test_a_path_starts_exactly_where_the_first_term_enters(clinic, mix):
    options = {"weights": np.linspace(1, 3, len(clinic)), "penalty_factor": {"age": 0, "dose": 2}}
    path = vda(
        "y ~ .", clinic, PenaltyPath(*mix, n=2, min_ratio=0.999), cv=False, tol=1e-9, **options
    ).path
    assert path["n_selected"].tolist() == [1, 2]


def test_integer_weights_equal_repeated_rows():
    x, codes = blobs()
    counts, penalty = np.arange(60) % 4, Penalty(0.01, 0.03, 0.01)
    weighted = vda_matrix(x, codes, penalty, weights=counts, tol=1e-10)
    repeated = vda_matrix(x.repeat(counts, axis=0), codes.repeat(counts), penalty, tol=1e-10)
    assert weighted.selected and weighted.nobs == 45
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-5)


def test_class_weights_equal_case_weights():
    x, codes = blobs()
    x, codes, penalty = (
        x[10:][codes[10:] + np.arange(50) % 2 > 0],
        codes[10:][codes[10:] + np.arange(50) % 2 > 0],
        Penalty(euclidean=0.03),
    )
    balanced = vda_matrix(x, codes, penalty, class_weight="balanced", tol=1e-9)
    by_case = vda_matrix(x, codes, penalty, weights=1 / np.bincount(codes)[codes], tol=1e-9)
    by_class = vda_matrix(x, codes, penalty, class_weight=dict(enumerate(1 / np.bincount(codes))))
    assert balanced.objective == pytest.approx(by_case.objective, rel=1e-8)
    assert balanced.objective == pytest.approx(by_class.objective, rel=1e-4)
    assert balanced.objective != pytest.approx(vda_matrix(x, codes, penalty).objective, rel=1e-3)


def test_the_euclidean_fit_ignores_how_classes_are_labelled():
    x, codes = blobs(k=4)
    order = np.array([2, 0, 3, 1])
    fit, other = (
        vda_matrix(x, y, Penalty(euclidean=0.05), tol=1e-10) for y in (codes, order[codes])
    )
    assert fit.selected
    np.testing.assert_allclose(fit.coef(), other.coef()[order], atol=1e-5)


def test_with_two_classes_lasso_equals_euclidean():
    x, codes = blobs(k=2)
    lasso, euclidean = (
        vda_matrix(x, codes, p, tol=1e-10) for p in (Penalty(0.05), Penalty(0, 0.05))
    )
    assert 0 < len(lasso.selected) < 8
    np.testing.assert_allclose(lasso.params, euclidean.params, atol=1e-6)


def test_the_toy_example_has_the_papers_errors():
    draws = [datasets.simulate("toy", random_state=seed) for seed in range(100)]
    wide, narrow = (
        [(vda("y ~ x1", d, Penalty(), epsilon=epsilon).predict(d) != d["y"]).mean() for d in draws]
        for epsilon in (None, 0.6)
    )
    assert np.mean(wide) == pytest.approx(0.03, abs=0.005)
    # The paper's 13% comes from one draw, and a lucky one: the mean over draws is 16%.
    assert min(narrow) < 0.13 and np.mean(narrow) == pytest.approx(0.13, abs=0.04)


def test_an_unconverged_point_warns_and_is_marked(wine, monkeypatch):
    monkeypatch.setattr("vdastat.solver.newton.MAX_STEPS", 1)
    with pytest.warns(ConvergenceWarning) as caught:
        fit = vda("cultivar ~ .", wine, Penalty(euclidean=0.01), cv=3, tol=1e-10)
    assert not fit.converged and not fit.path["converged"].any()
    assert "NOT CONVERGED" in str(fit.summary())
    assert any("folds" in str(warning.message) for warning in caught)


def test_with_no_penalty_the_summary_names_the_optimality_violation(clinic):
    assert "converged; optimality violation" in str(vda("y ~ .", clinic, Penalty()).summary())


def test_simplex_vertices_are_equidistant_unit_vectors():
    for k in range(2, 9):
        vertices = regular_simplex(k)
        np.testing.assert_allclose(vertices @ vertices.T, (k * np.eye(k) - 1) / (k - 1), atol=1e-12)
        assert touching_radius(vertices) == pytest.approx(0.5 * np.sqrt(2 * k / (k - 1)))
