"""The one rule for weights, in every measure, set and table; and tables of counts."""

import pickle
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import LIGHT, blobs
from sklearn import metrics

import vdastat
from vdastat import Penalty, VDAError, VDAWarning, cross_validate, vda, vda_matrix
from vdastat.sklearn import VDAClassifier


@pytest.fixture(scope="module")
def table():
    generator = np.random.default_rng(0)
    cases = pd.DataFrame({name: generator.choice(list("pqr"), 450) for name in "ab"})
    score = 1.0 * (cases["a"] == "p") - (cases["b"] == "q") + generator.standard_normal(450)
    return cases.assign(y=np.digitize(score, [-0.5, 0.5])).value_counts().rename("n").reset_index()


def test_a_table_of_counts_is_its_cases(table, tmp_path):
    cases = table.loc[table.index.repeat(table["n"])].drop(columns="n")
    fit, expanded = vda("y ~ .", table, freq_weights="n"), vda("y ~ .", cases)
    assert fit.selected == ["a", "b"] and fit.nobs == 450 and fit.path.equals(expanded.path)
    found, expected = fit.assess(table, freq_weights="n"), expanded.assess(cases)
    assert found.error_interval == expected.error_interval and found.confusion.equals(
        expected.confusion
    )
    nested = cross_validate("y ~ .", table, LIGHT, freq_weights="n")
    assert nested.auc_interval == cross_validate("y ~ .", cases, LIGHT).auc_interval
    assert nested.probabilities.index.equals(table.index)
    fit.save(tmp_path / "fit")
    assert vdastat.load(tmp_path / "fit", data=table).at(fit.penalty).selected == ["a", "b"]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, anndata.AnnData])
def test_frequencies_go_with_weights_groups_holes_and_every_storage(form):
    x, codes = blobs()
    x[3, 0], counts, weights = np.nan, np.arange(60) % 4, np.linspace(1, 2, 60)
    rows, options = np.repeat(np.arange(60), counts), {"missing": "impute", "cv": 3}
    groups = np.arange(60) // 2
    fit = vda_matrix(
        form(x), codes, LIGHT, freq_weights=counts, weights=weights, cv_groups=groups, **options
    )
    other = vda_matrix(
        x[rows], codes[rows], LIGHT, weights=weights[rows], cv_groups=groups[rows], **options
    )
    np.testing.assert_allclose(fit.path["cv_mean"], other.path["cv_mean"], rtol=1e-3)


def test_the_classifier_takes_frequencies():
    model = VDAClassifier(LIGHT).fit(*blobs(), freq_weights=np.full(60, 3))
    assert model.results_.nobs == 180


def test_weights_that_are_counts_point_to_freq_weights(table):
    with pytest.warns(VDAWarning) as caught:
        vda("y ~ .", table, weights="n")
    assert any("freq_weights=" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("count", "message"), [(1.5, "row 0 has 1.5"), (-1, "at least 0"), (1e7, "too many")]
)
def test_bad_frequencies_are_refused(count, message):
    with pytest.raises(VDAError, match=f"freq_weights.*{message}"):
        vda_matrix(*blobs(), freq_weights=np.full(60, count))


def test_every_held_out_measure_has_the_errors_weights():
    (x, codes), weights = blobs(n=120, k=2), np.random.default_rng(0).uniform(0.2, 3, 120)
    run = cross_validate(x, codes, LIGHT, cv=3, weights=weights, class_weight={1: 2})
    both, called, chance = weights * (1 + codes), run.predictions, run.probabilities[1]
    expected = {
        "error": 1 - metrics.accuracy_score(codes, called, sample_weight=both),
        "sensitivity": metrics.recall_score(codes, called, sample_weight=both),
        "ppv": metrics.precision_score(codes, called, sample_weight=both),
        "auc": metrics.roc_auc_score(codes, chance, sample_weight=both),
        "log_loss": metrics.log_loss(codes, chance, sample_weight=both),
        "kappa": metrics.cohen_kappa_score(codes, called, sample_weight=both),
    }
    assert {name: getattr(run, name) for name in expected} == pytest.approx(expected)
    table = metrics.confusion_matrix(codes, called, sample_weight=weights / weights.mean())
    np.testing.assert_allclose(run.confusion, table)


def test_prediction_sets_cover_the_population_that_the_weights_restore():
    def draw(n, n_hard, seed):
        codes, gap = np.arange(n) % 2, np.where(np.arange(n) < n_hard, 0.5, 5)
        return (np.random.default_rng(seed).standard_normal(n) + gap * (codes - 0.5))[
            :, None
        ], codes

    weights = np.where(np.arange(450) < 90, 16.5, 1)
    fit, (x, codes) = vda_matrix(*draw(450, 90, 0), n_terms=1, weights=weights), draw(9000, 7200, 1)
    with warnings.catch_warnings(action="ignore", category=VDAWarning):
        assert 0.86 < fit.predict_set(x).to_numpy()[np.arange(9000), codes].mean() < 0.96


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_markers_describe_the_measured_values_whatever_the_class_weights(form):
    x, codes = blobs(n=300, p=4, shift=4)
    x += 10
    x[np.random.default_rng(1).random(300) < 0.2 + 0.2 * codes, 0] = np.nan
    with pytest.warns(VDAWarning, match="'x0' is missing depends on the class"):
        fit = vda_matrix(form(x), codes, n_terms=3, missing="impute", class_weight={2: 5})
    row = pickle.loads(pickle.dumps(fit)).markers().query("term == 'x0'").iloc[0]
    expected = [np.nanmean(x[codes == 0, 0]), np.nanmean(x[codes > 0, 0])]
    assert [row["mean"], row["others_mean"]] == pytest.approx(expected)
    assert "share_above_zero" not in row


def test_a_table_of_counts_stays_one_in_assess_infer_and_given_folds():
    table = pd.DataFrame({"x": [0, 0, 1, 1] * 2, "z": [0] * 4 + [1] * 4, "y": [0, 1] * 4})
    train, test = table.assign(n=[40, 10, 10, 40] * 2), table.assign(n=[35, 12, 15, 38] * 2)
    fit = pickle.loads(pickle.dumps(vda("y ~ .", train, n_terms=1, freq_weights="n", cv=3)))
    assert fit.assess(test).error == pytest.approx(0.27)
    rows = test.loc[test.index.repeat(test["n"])].drop(columns="n")
    pd.testing.assert_frame_equal(fit.infer(test).table, fit.infer(rows).table)
    with pytest.warns(VDAWarning, match="cells whole"):
        vda("y ~ .", train, Penalty(ridge=0.1), freq_weights="n", cv=np.arange(8) % 3)
