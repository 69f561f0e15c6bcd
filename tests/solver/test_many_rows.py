"""The solvers and readers for large data, against the compiled solver on the same problem."""

import gc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import SHARED, assert_same_fit, blobs, by_each_solver, needs_shared
from hypothesis import given, settings
from hypothesis import strategies as st

from vdastat import Penalty, PenaltyPath, vda_matrix
from vdastat.model_selection.default_rule import choose_point
from vdastat.solver import many_axes
from vdastat.solver.dense_matrix import DenseMatrix


@settings(max_examples=15)
@given(
    st.integers(0, 999),
    st.sampled_from([(1, 0), (1, 3), (0, 1)]),
    st.sampled_from([np.asarray, np.float32, scipy.sparse.csr_array]),
)
def test_many_axes_reach_the_same_optima(seed, mix, form):
    x, codes = blobs(n=150, p=30, k=7, seed=seed)
    x[np.abs(x) < 0.8], x[:, 9], x[:, 11] = 0, 1, x[:, 10]
    options = {
        "weights": np.random.default_rng(seed).uniform(0.2, 3, 150),
        "groups": {"set": ["x0", "x9", "x20"]},
        "penalty_factor": {"x1": 0, "x2": 2},
    }
    path = PenaltyPath(0, *mix, n=6, min_ratio=0.03)
    fast, plain = by_each_solver(
        many_axes, lambda: vda_matrix(form(x), codes, path, cv=False, tol=1e-8, **options)
    )
    np.testing.assert_allclose(fast.path["objective"], plain.path["objective"], rtol=1e-7)
    np.testing.assert_allclose(fast.transform(x), plain.transform(x), atol=1e-3)


def test_an_error_in_a_step_in_python_reaches_the_caller(monkeypatch):
    def exhausted(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(many_axes.BlasStep, "take", exhausted)
    with pytest.raises(MemoryError, match="no room"):
        vda_matrix(*blobs(n=300, p=100, k=5), Penalty(0, 0.02, 0.1))


def test_a_step_in_python_lets_go_of_its_arrays_without_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        vda_matrix(*blobs(n=300, p=100, k=5), Penalty(0, 0.02, 0.1))
        held = [each for each in gc.get_objects() if type(each) is many_axes.BlasStep]
    finally:
        gc.enable()
    assert not held


def test_many_axes_work_without_room_for_a_copy(monkeypatch):
    monkeypatch.setattr("vdastat.solver.products._MOST_BYTES", 4 * 150 * 8)
    x, codes = blobs(n=150, p=30, k=7)
    fits = by_each_solver(many_axes, lambda: vda_matrix(x, codes, Penalty(0, 0.02, 0.1), tol=1e-9))
    assert_same_fit(*fits)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("k", [2, 5])
def test_a_panel_on_many_rows_reaches_the_same_optimum_with_an_honest_gap(form, k, monkeypatch):
    monkeypatch.setattr("vdastat.solver.small_ridge.suits", lambda *_: False)
    monkeypatch.setattr("vdastat.solver.fitter.CHUNK_ENTRIES", 0)  # sparse columns stay sparse
    x, codes = blobs(n=5000, p=12, k=k)
    x[3, 0], options = np.nan, {"n_terms": 4, "cv": False, "missing": "impute"}
    options |= {"penalty_factor": {"x7": 0}, "weights": np.linspace(1, 2, 5000)}
    rough, fine = (
        by_each_solver(many_axes, lambda t=tol: vda_matrix(form(x), codes, tol=t, **options))
        for tol in (1e-2, 1e-7)
    )
    assert_same_fit(*fine, tolerance=1e-3)
    assert rough[0].objective * (1 - rough[0].gap) <= fine[1].objective * (1 + 1e-12)


def test_a_search_on_some_of_the_rows_finds_the_same_terms(monkeypatch):
    monkeypatch.setattr("vdastat.models.panel_search.request._SEARCH_ROWS", 400)
    assert vda_matrix(*blobs(n=3000, p=20, k=4), n_terms=4).selected == ["x0", "x1", "x2", "x3"]


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_a_sparse_matrix_too_large_to_copy_is_read_in_place(form, monkeypatch):
    monkeypatch.setattr("vdastat.solver.sparse_matrix._MOST_PACKED_ENTRIES", 0)
    x, codes = blobs(p=30, k=5)
    x[np.abs(x) < 1], x[5, 0] = 0, np.nan
    options = {"penalty": Penalty(0.01, 0.03), "cv": 3, "tol": 1e-9, "missing": "impute"}
    fit, expected = (
        vda_matrix(form(x.astype("f4")), codes, **options),
        vda_matrix(x, codes, **options),
    )
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.path["cv_mean"], expected.path["cv_mean"], rtol=1e-3)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i4", "f4"])
def test_a_wide_matrix_stored_by_rows_gives_the_dense_result(dtype, in_place):
    generator, codes = np.random.default_rng(0), np.arange(62) % 3
    x = generator.binomial(2, 0.3, (62, 5000)) + (np.arange(5000) % 2400 == codes[:, None])
    x[:, 77], path = 1, PenaltyPath(n=5, min_ratio=0.3)
    fit, expected = (vda_matrix(x.astype(t), codes, path, cv=2, tol=1e-9) for t in (dtype, float))
    assert_same_fit(fit, expected)


def test_with_many_rows_the_default_is_coarser_and_says_so():
    x, codes = blobs(n=1200, p=150, k=6, shift=2)
    fit = vda_matrix(x, codes)
    text = " ".join(str(fit.summary()).split())
    assert "3 folds" in text and "fewer lambdas" in text and fit.path["converged"].all()
    assert {f"x{j}" for j in range(6)} <= set(fit.selected)
    assert len(fit.selected) <= min(len(fit.at("min").selected), 20)


@pytest.mark.parametrize(("k", "is_coarse"), [(2, False), (20, True)])
def test_the_route_follows_the_work_and_not_the_rows_alone(k, is_coarse):
    x, codes = blobs(n=120, p=200, k=k, shift=4)
    fit = vda_matrix(x, codes)
    text = " ".join(str(fit.summary()).split())
    assert ("fewer lambdas" in text) == is_coarse and "5 folds" in text
    assert fit.path["run"].nunique() == (1 if is_coarse else 3)
    assert fit.path["converged"].all() and {"x0", "x1"} <= set(fit.selected)


@needs_shared
def test_rough_steps_do_not_stall_while_groups_enter_and_leave():
    """On these rows, steps that stay rough after one fails never close the gap."""
    cells = pd.read_csv(SHARED / "data" / "zeisel.csv.gz")
    codes = pd.factorize(cells.pop("label"), sort=True)[0]
    for seed in (25, 51):
        rows = np.random.default_rng(seed).permutation(len(codes))[:2000]
        fit = vda_matrix(cells.to_numpy(float)[rows], codes[rows], cv=False)
        assert fit.path["converged"].all()


@pytest.mark.parametrize("how", ["min", "1se"])
def test_rounding_does_not_choose_among_points_that_tie(how):
    mean = np.array([0.9, 0.7, 0.7 - 1e-15])
    assert choose_point(how, mean, 0 * mean + 0.01, np.array([0, 5, 5]), np.arange(3)) == 1


@pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
def test_with_tiny_classes_the_coarse_path_does_not_step_over_the_short_lists():
    generator, centres, errors = np.random.default_rng(0), np.zeros((30, 300)), []
    codes, truth = np.arange(60) % 30, np.arange(600) % 30
    for _ in range(3):
        centres[:, :30] = 1.5 * generator.standard_normal((30, 30))
        x, new = (centres[y] + generator.standard_normal((len(y), 300)) for y in (codes, truth))
        fit = vda_matrix(x, codes)
        errors.append(np.mean(fit.predict(new) != truth))
        assert len(fit.selected) < 60
    assert np.mean(errors) < 0.1 and "fewer lambdas" in " ".join(str(fit.summary()).split())
    assert "n_terms='auto'" in fit.at(n_terms=fit.path["n_selected"].max())._model.advice_on_rare()


def test_rows_are_read_in_place_when_the_cache_has_room_but_is_still_empty(monkeypatch):
    """Few rows of many are in use, so the cache could hold every column."""
    x, codes = blobs(n=600, p=40)
    options = {"penalty": Penalty(0, 0.05), "weights": 1.0 * (np.arange(600) < 45), "tol": 1e-9}
    monkeypatch.setattr("vdastat.solver.dense_matrix.CopiedDenseMatrix", DenseMatrix)
    by_rows = np.ascontiguousarray(x, np.float32)
    assert_same_fit(*(vda_matrix(z, codes, **options) for z in (by_rows, by_rows.astype(float))))


@pytest.mark.parametrize(("n_markers", "is_divided"), [(10, True), (400, False)])
def test_the_first_steps_are_divided_only_while_lists_can_be_short(n_markers, is_divided):
    rng, y = np.random.default_rng(0), np.repeat(np.arange(20), 4)
    x = rng.normal(size=(80, 400))
    x[:, :n_markers] += 4 * rng.normal(size=(20, n_markers))[y]
    lambdas = vda_matrix(x, y, cv=False).path["euclidean"]
    whole_step = 0.003 ** (1 / 13)
    assert lambdas[1] / lambdas[0] == pytest.approx(whole_step ** (0.2 if is_divided else 1))


def test_sparse_rows_packed_in_bands_give_the_dense_fit(monkeypatch):
    x, codes = blobs(n=300, p=40, k=3)
    x, options = np.maximum(x, 0), {"n_terms": 4, "weights": np.arange(300) % 5, "cv": 3}
    expected = vda_matrix(x, codes, **options)
    monkeypatch.setattr("vdastat.matrices.CHUNK_ENTRIES", 700)
    assert_same_fit(vda_matrix(scipy.sparse.csr_array(x), codes, **options), expected)
