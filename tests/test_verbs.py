"""R's verbs: `update`, prediction with no data, `formula`, `cv_error` and `y ~ 1`."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import ROOT, blobs

import vdastat
from vdastat import Penalty, VDAError, VDAWarning, cross_validate, vda, vda_matrix
from vdastat.design.r_syntax import updated_formula

RIDGE = Penalty(ridge=0.1)


@pytest.fixture
def data():
    x, codes = blobs(n=60, p=4)
    frame = pd.DataFrame(x, [f"p{i}" for i in range(60)], ["a", "b", "c", "age"])
    return frame.assign(y=codes, sex=["f", "m"] * 30)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ .", ". ~ . - age", "y ~ . - age"),
        ("y ~ a + b", "~ . + I(c * .5) + `x . y`", "y ~ a + b + I(c * .5) + `x . y`"),
        ("y ~ a + b", "z ~ c + .:sex", "z ~ c + (a + b):sex"),
        ("I(~y) ~ a + b", ". ~ .**2 + np.log(c)", "I(~y) ~ (a + b)**2 + np.log(c)"),
    ],
)
def test_a_dot_stands_for_the_old_side(old, change, new):
    assert updated_formula(old, change) == new


def test_update_is_the_call_with_changes(data):
    options = {"n_terms": 2, "cv": 3, "weights": np.linspace(1, 2, 60)}
    fit = vda("y ~ .", data, penalty_factor={"age": 0}, keep="c", **options)
    expected = vda("y ~ . - age - c", data, **options | {"n_terms": 3})
    data["leak"] = fit.predict()
    updated = fit.update(". ~ . - age - c", n_terms=3)
    assert updated.formula == expected.formula and updated.params.equals(expected.params)
    assert "leak" in updated.update(". ~ . + leak").selected
    assert fit.update(data=data.iloc[:45, :-1], weights=None).nobs == 45
    assert fit.update(penalty=RIDGE).penalty == RIDGE and fit.update("y ~ 1").selected == []


def test_update_keeps_the_folds_and_the_formulas_names(data):
    def first_fit():
        cut = 0.5  # noqa: F841
        return vda("y ~ a + I(b > cut)", data, RIDGE, cv=3, random_state=None)

    fit = first_fit()
    assert fit.update().path.equals(fit.path)


def test_update_refuses_what_it_cannot_repeat(data):
    x, codes = blobs()
    fit, from_matrix = vda("y ~ .", data, RIDGE), vda_matrix(x, codes, RIDGE)
    assert from_matrix.update(data=(x[:30], codes[:30])).nobs == 30
    with pytest.raises(VDAError, match="no formula"):
        from_matrix.update(". ~ . - x0")
    with pytest.raises(VDAError, match=r'edit its call: vda\("y ~ \.", data'):
        pickle.loads(pickle.dumps(fit)).update(cv=3)
    x *= 2
    for work in (from_matrix.update, from_matrix.predict):
        with pytest.raises(VDAError, match="differs"):
            work()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"normalize": "rank", "study": np.arange(60) // 30},
        {"normalize": "ratio"},
        {"kernel": "rbf"},
        {"freq_weights": np.arange(60) % 2 + 1},
    ],
)
def test_with_no_data_the_training_rows_are_predicted(data, options):
    data = data.rename(columns={"age": "d"})
    data.loc["p3", "a"] = np.nan
    with pytest.warns(VDAWarning, match="dropped"):
        fit = vda("y ~ .", data, n_terms=3, cv=3, **options)
    used = data.dropna()
    pd.testing.assert_frame_equal(fit.predict_proba(), fit.predict_proba(used))
    pd.testing.assert_frame_equal(fit.at("1se").transform(), fit.at("1se").transform(used))
    assert fit.predict(costs={0: 9}).equals(fit.predict(used, costs={0: 9}))


def test_a_loaded_model_needs_its_rows_again(tmp_path):
    x, codes = blobs()
    cells = anndata.AnnData(scipy.sparse.csr_matrix(x))
    cells.obs["y"] = codes
    vda("y ~ .", cells, RIDGE).update(cv=3).save(tmp_path / "fit")
    with pytest.raises(VDAError, match="needs data"):
        vdastat.load(tmp_path / "fit").predict()
    loaded = vdastat.load(tmp_path / "fit", data=cells)
    assert loaded.predict().equals(loaded.predict(cells)) and loaded.formula == "y ~ ."


def test_formula_and_cv_error_are_the_summarys(data):
    old = vdastat.load(ROOT / "tests" / "fixtures" / "0.2.0" / "path.vda")
    for fit in (old, vda("y ~ a + b", data, RIDGE, study=np.arange(60) // 15, cv=3)):
        text = " ".join(str(fit.summary()).split())
        assert f'vda("{fit.formula}", data' in text and f"CV error: {fit.cv_error:.1%}" in text
    plain = vda_matrix(*blobs(), RIDGE)
    assert plain.formula is None and plain.cv_error is None


@pytest.mark.parametrize("options", [{}, {"cv": False}, {"study": np.arange(60) // 30}])
def test_the_baseline_gives_the_weighted_shares(data, options, tmp_path):
    fit = vda("y ~ 1", data, weights=1.0 + data["y"] ** 2, **options)
    chances = pickle.loads(pickle.dumps(fit)).predict_proba(data[[]])
    np.testing.assert_allclose(chances, np.tile([1 / 8, 2 / 8, 5 / 8], (60, 1)), rtol=1e-13)
    fit.report(tmp_path / "baseline.html")
    assert fit.converged and "classes' shares" in (tmp_path / "baseline.html").read_text()
    assert cross_validate("y ~ 1", data).error == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("nfolds", "cv="), ("type.measure", "metric="), ("alpha", "penalty="), ("trControl", "cv=")],
)
def test_arguments_from_r_are_answered_with_ours(data, theirs, ours):
    for function in (vda, cross_validate):
        with pytest.raises(TypeError, match=f"For R's {theirs}, use {ours}"):
            function("y ~ .", data, **{theirs: 1})
    with pytest.raises(TypeError, match="use data="):
        vda("y ~ .", data, RIDGE).predict(newdata=data)


def test_update_lets_no_old_response_or_option_column_into_the_dot(data):
    fit = vda("y ~ .", data.assign(w=np.linspace(1, 2, 60)), RIDGE, weights="w")
    assert fit.update("sex ~ .", weights=None).selected == ["a", "b", "c", "age"]
    with pytest.warns(VDAWarning, match="'age' had a penalty_factor"):
        fit.update(penalty_factor={"age": 0}).update(". ~ . - age + ns(age, df=2)")
    assert np.isnan(cross_validate("y ~ 1", data, cv=7).calibration_slope)


def test_update_keeps_its_arguments_as_they_were(data):
    keep, factors, weights = ["a"], {"age": 0}, np.ones(60)
    fit = vda("y ~ .", data, n_terms=2, keep=keep, penalty_factor=factors, weights=weights, cv=3)
    keep[0], factors["b"], weights[:30] = "c", 0, 9
    pd.testing.assert_frame_equal(fit.update().params, fit.params)


def test_new_terms_take_present_values_and_old_terms_keep_theirs(data):
    cut = 0.0
    fit = vda("y ~ I(a > cut)", data, RIDGE)
    cut = 1.0
    for change, meant in {"y ~ I(b > cut)": "I(b > 1)", ". ~ . + b": "I(a > 0) + b"}.items():
        np.testing.assert_allclose(
            fit.update(change).params, vda(f"y ~ {meant}", data, RIDGE).params
        )
    with pytest.raises(VDAError, match="'cut' has changed.*I\\(a > cut\\)"):
        fit.update(". ~ . + I(b > cut)")
    assert cut


def test_every_result_pickles_if_its_fit_does(data):
    def squared(values):
        return values**2

    formula = "y ~ a + b + squared(c)"
    fit, nested = (
        vda(formula, data[:30], n_terms=2, cv=2),
        cross_validate(formula, data, RIDGE, cv=2),
    )
    results = [nested, vdastat.compare(a=nested, b=nested), fit.assess(data[30:]), fit.summary()]
    for result in [*results, fit.stability(n_subsamples=4, q=1), fit.equation(), fit.explain(data)]:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
