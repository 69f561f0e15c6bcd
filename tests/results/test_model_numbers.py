"""Weights, tables and tests of terms against formulas worked out separately."""

import numpy as np
import pytest
import scipy.sparse
from helpers import LIGHT, blobs, clinic_frame

from vdastat import Penalty, VDAError, VDAWarning, vda, vda_matrix
from vdastat.weights import effective_cases

RIDGE = Penalty(ridge=0.1)


@pytest.mark.parametrize("units", [None, np.arange(40) // 3])
def test_effective_cases_give_the_variance_of_a_weighted_mean(units):
    generator = np.random.default_rng(0)
    weights, draws = generator.lognormal(size=40), generator.normal(size=(20_000, 40))
    means = np.average(draws if units is None else draws[:, units], axis=1, weights=weights)
    assert effective_cases(weights, units) == pytest.approx(1 / means.var(), rel=0.03)
    assert effective_cases(1000 * weights, units) == pytest.approx(effective_cases(weights, units))


def test_class_weights_count_in_the_held_out_error():
    x, codes = blobs(n=90)
    options = {"cv": np.arange(90) // 30, "decision": "vertex", "tol": 1e-9}
    by_class = vda_matrix(x, codes, LIGHT, class_weight={0: 2.5}, **options).path
    by_case = vda_matrix(x, codes, LIGHT, weights=np.where(codes == 0, 2.5, 1), **options).path
    np.testing.assert_allclose(by_class[["cv_mean", "cv_error"]], by_case[["cv_mean", "cv_error"]])


def test_the_weighted_shares_as_a_prior_change_nothing():
    x, codes = blobs()
    weights = np.linspace(0.5, 2, 60) * (1 + codes)
    fit = vda_matrix(x, codes, LIGHT, weights=weights, class_weight={0: 4})
    prior = np.bincount(codes, weights) * [4, 1, 1]
    np.testing.assert_allclose(fit.predict_proba(x, prior=prior), fit.predict_proba(x))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_hole_in_a_new_row_counts_as_the_training_mean(form):
    x, codes = blobs()
    fit = vda_matrix(x + 3, codes, RIDGE, missing="impute")
    holed, filled = x + 3, x + 3
    holed[0, 1], filled[0, 1] = np.nan, 3 + x[:, 1].mean()
    np.testing.assert_allclose(fit.transform(form(holed)), fit.transform(filled), atol=1e-12)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_groups_effect_is_the_norm_of_its_slopes_per_sd(standardize):
    x, codes = blobs(p=6)
    x *= np.arange(1, 7)
    groups = {"a": ["x3", "x4"], "b": ["x0", "x1", "x2"]}
    fit = vda_matrix(x, codes, Penalty(euclidean=0.005), groups=groups, standardize=standardize)
    sizes = np.linalg.norm(fit.params.iloc[1:], axis=1) * x.std(axis=0)
    table = fit.group_table()
    assert table.index.tolist() == ["b", "a"] and table["n_terms"].tolist() == [3, 2]
    expected = [np.linalg.norm(sizes[:3]), np.linalg.norm(sizes[3:5])]
    np.testing.assert_allclose(table["effect"], expected)
    assert table.loc["b", "leading"] == ", ".join(f"x{j}" for j in np.argsort(-sizes[:3]))


def test_a_groups_frequency_is_that_of_separate_fits():
    (x, codes), folds = blobs(p=40), np.arange(60) // 12
    groups = {f"g{j}": [f"x{2 * j}", f"x{2 * j + 1}"] for j in range(20)}
    options = {"penalty": Penalty(euclidean=0.04), "groups": groups, "tol": 1e-9}
    found = vda_matrix(x, codes, cv=folds, **options).group_table()["frequency"]
    refits = [vda_matrix(x[folds != f], codes[folds != f], **options).selected for f in range(5)]
    expected = [np.mean([groups[name][0] in terms for terms in refits]) for name in found.index]
    assert min(expected) < 1 and found.tolist() == pytest.approx(expected)


def test_a_factors_effect_counts_all_its_levels(clinic):
    fit = vda("y ~ site + age", clinic, RIDGE)
    shares = clinic["site"].value_counts(normalize=True)
    slopes = fit.params.loc[[f"site[{level}]" for level in shares.index]]
    squares = (slopes**2).sum(axis=1) * (shares * (1 - shares)).to_numpy()
    row = fit.selection_table().loc["site"]
    assert row["effect"] == pytest.approx(np.sqrt(squares.sum()))
    assert row["column"] == squares.idxmax()


def test_tests_of_terms_need_two_rows_a_parameter_and_want_ten(clinic):
    fit = vda("y ~ count + noise", clinic, RIDGE)  # two terms and two contrasts
    with pytest.raises(VDAError, match="Too few rows"):
        fit.infer(clinic_frame(7, seed=1))
    with pytest.warns(VDAWarning, match="Too few rows"):
        fit.infer(clinic_frame(39, seed=1))
    assert fit.infer(clinic_frame(40, seed=1)).nobs == 40
