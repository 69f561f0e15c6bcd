import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import blobs, clinic_frame
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from vdastat import Penalty, VDAError, VDAWarning, cross_validate, datasets, vda, vda_matrix
from vdastat.models.panel_search.forward import Separation
from vdastat.prediction.logit import fit_logit
from vdastat.sklearn import VDAClassifier
from vdastat.solver.fitter import Fitter

quiet = pytest.mark.filterwarnings("ignore:In cross-validation this model never predicts")


@pytest.fixture(scope="module")
def panel(khan):
    return vda("tumor ~ .", khan, n_terms=10)


def test_ten_genes_classify_khans_test_tumours(panel):
    test = datasets.load("khan_test")
    predicted = panel.predict(test[panel.selected])
    assert len(panel.selected) == 10 and panel.converged and panel.decision == "calibrated"
    assert (predicted != test["tumor"]).sum() <= 1 and predicted.nunique() == 4


def test_the_fit_is_ridge_on_the_chosen_terms(panel, khan):
    alone = vda("tumor ~ .", khan[["tumor", *panel.selected]], panel.penalty, tol=1e-9)
    assert panel.objective == pytest.approx(alone.objective, rel=1e-4)
    np.testing.assert_allclose(panel.transform(khan), alone.transform(khan), atol=5e-3)


@quiet
@given(st.integers(0, 999), st.integers(2, 5), st.integers(1, 12), st.booleans())
def test_a_panel_has_exactly_its_size_whatever_the_units(seed, k, size, ordered):
    x, codes = blobs(n=40, p=60, k=k, seed=seed)
    x[:, 5], x[:, 6] = 1.0, x[:, 0]
    options = {"n_terms": size, "cv": 2, "vertices": "ordered" if ordered else "simplex"}
    fit = vda_matrix(x, codes, **options)
    assert len(fit.selected) == size and "x5" not in fit.selected
    assert not {"x0", "x6"} <= set(fit.selected)
    x[:, 1:6] *= 1000
    assert vda_matrix(x + 7, codes, **options).selected == fit.selected


@given(st.integers(0, 999), st.integers(2, 6), st.booleans())
def test_the_bound_never_hides_the_term_of_most_merit(seed, k, has_factors):
    x, codes = blobs(n=48, p=80, k=k, seed=seed)
    factors = {f"x{j}": 1 + j % 3 * has_factors for j in range(80)}
    fit = vda_matrix(x, codes, Penalty(ridge=1), penalty_factor=factors)
    separation, is_open = Separation.at_start(Fitter(fit._fitted.held)), np.arange(80) != seed % 3
    for _ in range(8):
        term = separation.best_term(is_open)
        assert term == np.where(is_open, separation.merits(), -1).argmax()
        separation, is_open[term] = separation.with_terms(np.array([term])), False


@pytest.mark.parametrize("k", [3, 4, 6])
def test_the_logit_rule_is_scikit_learns(k):
    z, codes = blobs(n=240, p=k - 1, k=k)
    z = (z - z.mean(axis=0)) / np.sqrt(z.var(axis=0).mean())
    slopes, intercepts = fit_logit(z, codes, np.full(240, 1 / 240), k, 240)
    expected = LogisticRegression(tol=1e-9).fit(z, codes).predict_proba(z)
    np.testing.assert_allclose(softmax(z @ slopes.T + intercepts, axis=1), expected, atol=3e-3)


def test_the_search_keeps_mahalanobis_distances():
    fit = vda("y ~ .", data := clinic_frame(), Penalty(ridge=1))
    empty = Separation.at_start(Fitter(fit._fitted.held))
    stepwise = empty.with_terms(np.array([2])).with_terms(np.array([0]))
    z = pd.get_dummies(data[["age", "site"]]).astype(float)
    z = (z - z.mean()) / z.std(ddof=0)
    means = z.groupby(data["y"]).mean()
    within = np.cov((z - means.loc[data["y"]].to_numpy()).T, ddof=0)
    trust, ridge = empty.moments.shrinkage.trust, empty.moments.shrinkage.ridge
    shrunk = trust * within + np.diag((1 - trust) * within.diagonal() + ridge)
    gaps = [means.iloc[a] - means.iloc[b] for a, b in empty.moments.pairs]
    np.testing.assert_allclose(stepwise.distances, [g @ np.linalg.solve(shrunk, g) for g in gaps])
    merit = empty.with_terms(np.array([2])).merits()[0]
    before = empty.with_terms(np.array([2]))
    assert merit == pytest.approx(
        before.overlap_removed(stepwise.distances - before.distances).sum()
    )


def test_a_small_class_gets_its_marker():
    generator, codes = np.random.default_rng(0), np.repeat([0, 1, 2], [100, 100, 8])
    x = generator.standard_normal((208, 100))
    x[:, :20] += 4 * (codes == 1)[:, None]
    x[:, 99] += 3 * (codes == 2)
    assert "x99" in vda_matrix(x, codes, n_terms=3).selected


def test_held_out_rows_play_no_part_in_the_choice():
    errors = []
    for seed in range(5):
        x, codes = blobs(n=48, p=1000, seed=seed, shift=0)
        inner = vda_matrix(x, codes, Penalty(ridge=1), n_terms=10, cv=4).path["cv_error"][0]
        errors.append([inner, cross_validate(x, codes, n_terms=10, cv=4, inner_cv=3).error])
    np.testing.assert_allclose(np.mean(errors, axis=0), 2 / 3, atol=0.08)


def test_one_search_serves_all_sizes(khan, panel):
    fit = vda("tumor ~ .", khan, n_terms=[20, 5, 10])
    assert len(fit.selected) == fit.path["n_selected"][fit.path["cv_mean"].idxmin()]
    loaded = pickle.loads(pickle.dumps(fit))
    # BLAS rounds a product of several sizes at once differently from that of one size.
    np.testing.assert_allclose(
        loaded.at(n_terms=10).predict_proba(khan), panel.predict_proba(khan), rtol=1e-10
    )
    assert set(fit.at(n_terms=5).selected) < set(fit.at(n_terms=7).selected) < set(panel.selected)
    with pytest.raises(VDAError, match="not fitted.*data="):
        loaded.at(n_terms=7)
    assert loaded.at(n_terms=7, data=khan).selected == fit.at(n_terms=7).selected
    assert loaded.at(n_terms=10).at(Penalty(ridge=9.0), data=khan).selected == panel.selected


def test_auto_is_the_smallest_size_within_one_standard_error():
    fit = vda_matrix(*blobs(n=90, p=60, shift=3), n_terms="auto")
    best = fit.path.loc[fit.path["cv_mean"].idxmin()]
    within = fit.path[fit.path["cv_mean"] <= best["cv_mean"] + best["cv_se"]]
    assert len(fit.selected) == within["n_selected"].min() <= 4


@quiet
def test_keep_and_exclude(khan, panel):
    fit = vda("tumor ~ .", khan, n_terms=6, keep=["G0001", "G0002"], exclude=panel.selected)
    assert {"G0001", "G0002"} < set(fit.selected) and len(fit.selected) == 6
    assert not set(fit.selected) & set(panel.selected) and "kept" in str(fit.summary())
    given = vda("tumor ~ .", khan, n_terms=10, keep=panel.selected)
    assert given.selected == panel.selected and (given.selection_table()["frequency"] == 1).all()


def test_covariates_are_adjusted_for_and_do_not_count():
    x, codes = blobs(n=300, p=20, k=2, shift=0)
    x[:, 0] += 3 * codes
    x[:, 1] = x[:, 0] + 0.5 * x[:, 1]  # says nothing that x0 does not
    x[:, 2] += codes
    fit = vda_matrix(x, codes, n_terms=1, penalty_factor={"x0": 0})
    assert fit.selected == ["x0", "x2"] and "x0 (unpenalised)" in str(fit.summary())
    assert fit.selection_table()["unpenalised"].to_dict() == {"x0": True, "x2": False}
    assert fit.markers().groupby("term")["unpenalised"].all().to_dict() == {"x0": True, "x2": False}
    nested = cross_validate(x, codes, n_terms=1, penalty_factor={"x0": 0}, cv=2)
    assert "x0 (unpenalised)" in str(nested.summary())


def test_factors_and_splines_count_as_one_term():
    data = clinic_frame(300)
    data["bowl"] = np.where(data["y"] == "CML", 3 * np.sign(data["noise"]), 0) + data["noise"]
    data["lot"] = np.random.default_rng(0).choice(list("abcdefghijklmnop"), 300)
    fit = vda("y ~ bs(bowl, df=5) + bs(count, df=6) + lot + site + age", data, n_terms=3)
    assert fit.selected == ["bs(bowl, df=5)", "site", "age"]


@quiet
def test_ordered_classes_get_terms_that_follow_the_order():
    x, codes = blobs(n=150, p=10, shift=0)
    x[:, 0] += 5 * (codes == 1)
    x[:, 1] += codes
    assert vda_matrix(x, codes, n_terms=1, vertices="ordered").selected == ["x1"]


def test_weights_storage_and_holes_give_the_same_panel():
    x, codes = blobs(p=40, shift=2)
    x[np.abs(x) < 0.6], counts = 0, 1 + np.arange(60) % 2
    x[3, 0], options = np.nan, {"n_terms": 5, "missing": "impute", "cv": False, "tol": 1e-9}
    expected = vda_matrix(x.repeat(counts, axis=0), codes.repeat(counts), **options)
    for form in (np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array):
        fit = vda_matrix(form(x), codes, weights=counts, **options)
        np.testing.assert_allclose(fit.params, expected.params, atol=1e-5)


def test_the_classifier_takes_the_same_arguments(khan, panel):
    model = VDAClassifier(n_terms=10).fit(khan.iloc[:, 1:], khan["tumor"])
    assert model.results_.selected == panel.selected


def test_a_class_that_is_never_predicted_is_named(khan_fit):
    with pytest.warns(VDAWarning, match="never predicts 'BL'.*n_terms=1"):
        assert "never predicts 'BL'" in str(khan_fit.at(n_terms=1).summary())
    x, codes = blobs(n=200, k=2, shift=3)
    codes[:6] = 2
    with pytest.warns(VDAWarning, match="never predicts 2.*class_weight"):
        vda_matrix(x, codes, n_terms=2)


def test_stability_repeats_the_search():
    x, codes = blobs(n=120, p=100, shift=3)
    stable = vda_matrix(x, codes, n_terms=4, keep="x9", exclude="x2").stability(assumption="none")
    assert set(stable.selected) == {"x0", "x1", "x9"} and stable.max_probability["x2"] == 0
    assert stable.q == 3 and stable.pfer == pytest.approx(9 / 98 / 0.5)
    assert stable.refit().selected == ["x0", "x1", "x9"]


def test_markers_are_judged_from_the_data(khan, khan_fit, panel):
    top = khan_fit.markers().query("term == 'G0842'")
    assert top[["class", "direction"]].to_numpy().tolist() == [["NB", "down"]]
    markers = pickle.loads(pickle.dumps(panel)).markers()
    assert set(markers["class"]) == set(panel.classes) and "share_above_zero" not in markers
    for _, row in markers.iterrows():
        own, values = khan["tumor"] == row["class"], khan[row["term"]]
        assert [row["mean"], row["others_mean"]] == pytest.approx(
            [values[own].mean(), values[~own].mean()]
        )
        assert (row["direction"] == "up") == (row["mean"] > row["others_mean"])


def test_markers_of_counts_give_the_share_above_zero():
    codes = np.arange(300) % 3
    x = np.random.default_rng(0).poisson(np.where(np.arange(20) == codes[:, None], 2, 0.1))
    markers = vda_matrix(scipy.sparse.csr_array(x), codes, n_terms=3).markers()
    assert markers["term"].tolist() == ["x0", "x1", "x2"]
    np.testing.assert_allclose(
        markers["share_above_zero"], [np.mean(x[codes == c, c] > 0) for c in range(3)]
    )


def test_a_copy_is_the_best_substitute_and_costs_nothing():
    x, codes = blobs(n=150, p=30, shift=3)
    x[:, 29] = -x[:, 0]
    table = vda_matrix(x, codes, n_terms=3, keep="x0").substitutes(top=2).set_index("term")
    best = table.loc["x0"].iloc[0]
    assert len(table) == 6 and best["substitute"] == "x29"
    assert [best["correlation"], best["cost"]] == pytest.approx([-1, 0], abs=1e-9)
    assert best["cost_of_dropping"] > 0.01 and table.loc["x1", "cost"].min() > 0.01


def test_the_size_plot_shows_the_held_out_error(khan, khan_fit):
    fit = vda("tumor ~ .", khan, n_terms=[3, 6, 12])
    line = fit.plot_size().lines[0]
    best = fit.path.loc[fit.path.groupby("n_selected")["cv_mean"].idxmin()]
    np.testing.assert_allclose(line.get_xydata().astype(float), best[["n_selected", "cv_error"]])
    assert len(khan_fit.selected) in khan_fit.plot_size().lines[0].get_xdata()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_terms": 0}, "n_terms must be"),
        ({"n_terms": 2.5}, "n_terms must be"),
        ({"n_terms": True}, "n_terms must be"),
        ({"n_terms": "ten"}, "count, a list"),
        ({"n_terms": []}, "count, a list"),
        ({"n_terms": 6}, "only 5 terms"),
        ({"n_terms": 5, "exclude": "age"}, "only 4 terms"),
        ({"keep": ["age"]}, "need n_terms"),
        ({"n_terms": 1, "keep": ["age", "dose"]}, "at least 2"),
        ({"n_terms": 2, "keep": "age", "exclude": "age"}, "both name 'age'"),
        ({"n_terms": 2, "keep": "agee"}, "keep names 'agee'"),
        ({"n_terms": 2, "exclude": "age", "penalty_factor": {"age": 0}}, "unpenalised"),
        ({"n_terms": 2, "penalty": "lasso"}, "Leave penalty out"),
        ({"n_terms": 2, "groups": {"a": ["age"]}}, "groups"),
        ({"n_terms": [1, 2], "cv": False}, "needs cross-validation"),
    ],
)
def test_bad_requests_are_refused(clinic, options, message):
    with pytest.raises(VDAError, match=message):
        vda("y ~ .", clinic, **options)
