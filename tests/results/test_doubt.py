"""Priors and costs, prediction sets, and typicality."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import LIGHT, ROOT, blobs
from sklearn.metrics import roc_auc_score

import vdastat
from vdastat import VDAError, vda, vda_matrix


def shifted_normals(sizes, seed):
    codes = np.repeat([0, 1], sizes)
    return np.random.default_rng(seed).standard_normal((len(codes), 1)) + 1.5 * codes[
        :, None
    ], codes


@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 10}])
def test_a_prior_gives_the_populations_true_probabilities(class_weight):
    fit = vda_matrix(*shifted_normals([12_000, 4000], 0), n_terms=1, class_weight=class_weight)
    x = np.linspace(-1, 3, 9)
    truth = scipy.special.expit(1.5 * x - 1.5**2 / 2 + np.log(0.05 / 0.95))
    for prior in ({1: 0.05}, [0.95, 0.05], pd.Series({1: 5, 0: 95})):
        found = pickle.loads(pickle.dumps(fit)).predict_proba(x[:, None], prior=prior)[1]
        np.testing.assert_allclose(found, truth, atol=0.04)


def test_costs_move_the_threshold_in_every_form():
    x, codes = shifted_normals([200, 200], 0)
    fit = vda_matrix(x, codes, LIGHT, cv=3)
    expected = (fit.predict_proba(x, prior=[0.8, 0.2])[1] > 0.1).astype(int).tolist()
    table = pd.DataFrame([[9, 0], [0, 1]], index=[1, 0], columns=[0, 1])
    for costs in ({1: 9}, {(1, 0): 9}, {1: {0: 9}}, [[0, 1], [9, 0]], [1, 9], table):
        assert fit.predict(x, prior=[0.8, 0.2], costs=costs).tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"ALL": 0.5}}, "no share for 'AML', 'CML'"),
        ({"prior": {"all": 1}}, "prior names 'all'"),
        ({"prior": [0.5, 0.5]}, "list 3 shares"),
        ({"prior": [1, -1, 1]}, "at least 0"),
        ({"prior": [0, 0, 0]}, "0 for every class"),
        ({"costs": {"AML": np.nan}}, "cost of calling 'AML'"),
        ({"costs": np.ones((2, 2))}, "3 by 3"),
        ({"costs": np.zeros((3, 3))}, "as good as any other"),
    ],
)
def test_bad_priors_and_costs_are_refused(clinic, options, message):
    with pytest.raises(VDAError, match=message):
        vda("y ~ .", clinic, LIGHT).predict(clinic, **options)


@pytest.fixture(scope="module")
def unbalanced():
    def draw(n, seed):
        x, codes = blobs(n=n, p=20, seed=seed)
        kept = (codes > 0) | (np.arange(n) % 15 == 0)
        return x[kept], codes[kept]

    return pickle.loads(pickle.dumps(vda_matrix(*draw(9000, 0), n_terms=3))), *draw(9000, 1)


@pytest.mark.parametrize("level", [0.7, 0.9, 0.97])
def test_sets_cover_as_often_as_asked(unbalanced, level):
    fit, x, codes = unbalanced
    overall, by_class = (
        fit.predict_set(x, level, by_class=flag).to_numpy()[np.arange(len(x)), codes]
        for flag in (False, True)
    )
    assert (
        overall.mean() == pytest.approx(level, abs=0.02)
        and overall[codes == 0].mean() < level - 0.05
    )
    np.testing.assert_allclose(pd.Series(by_class).groupby(codes).mean(), level, atol=0.05)


@pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
def test_sets_cover_when_the_rows_are_in_a_few_groups():
    def subjects(seed, n):
        generator, group = np.random.default_rng(seed), np.arange(5 * n) // 5
        x = generator.normal(size=(n, 60))[group] + 0.3 * generator.normal(size=(5 * n, 60))
        return x, group % 2, group

    (new, truth, _), covered = subjects(999, 400), []
    for seed in range(60):
        x, y, group = subjects(seed, 12)
        sets = vda_matrix(x, y, n_terms=3, cv=6, cv_groups=group, n_jobs=1).predict_set(new)
        covered.append(sets.to_numpy()[np.arange(len(new)), truth].mean())
    assert np.mean(covered) == pytest.approx(0.9, abs=0.035)  # Its standard error is 0.013.


def test_too_few_cases_give_full_sets_and_missing_rows_none(clinic):
    fit = vda("y ~ .", clinic, LIGHT, cv=3)
    assert fit.predict_set(clinic, 0.98, by_class=True).all(axis=None)
    holed = clinic.assign(age=clinic["age"].mask(clinic.index == 2))
    assert fit.predict_set(holed).isna().any(axis=1).tolist() == (clinic.index == 2).tolist()
    assert fit.typicality(holed).isna().tolist() == (clinic.index == 2).tolist()
    with pytest.raises(VDAError, match="cv=10"):
        vda("y ~ .", clinic, LIGHT).predict_set(clinic)
    with pytest.raises(VDAError, match="level"):
        fit.predict_set(clinic, 90)


def test_typicality_is_uniform_for_known_classes(unbalanced):
    fit, x, _ = unbalanced
    typicality = fit.typicality(x)
    assert typicality.min() > 0 and typicality.max() <= 1
    assert scipy.stats.kstest(typicality, "uniform").statistic < 0.04


@pytest.mark.filterwarnings("ignore:.*copies or replicates")  # Khan's rows 4 and 7 are twins.
def test_typicality_flags_a_class_that_was_never_seen(khan):
    areas = []
    for unseen in khan["tumor"].unique():
        train = khan[khan["tumor"] != unseen].iloc[lambda d: np.arange(len(d)) % 3 > 0]
        fit, new = vda("tumor ~ .", train), khan.drop(train.index)
        areas.append(roc_auc_score(new["tumor"] != unseen, fit.typicality(new)))
    assert np.mean(areas) > 0.9


def test_typicality_needs_ridge_for_a_class_that_differs_in_unselected_columns():
    x, codes = np.random.default_rng(0).standard_normal((400, 20)), np.arange(400) % 2
    x[:, :2] += 3 * codes[:, None]
    train, unknown = x[:200], x[200:] + 4 * (np.arange(20) >= 15)
    panel = vda_matrix(train, codes[:200], n_terms=2, cv=3)
    ridge = vda_matrix(train, codes[:200], "ridge", cv=3)
    assert (panel.typicality(unknown) < 0.05).mean() < 0.1
    assert (ridge.typicality(unknown) < 0.05).mean() > 0.9


def test_a_model_of_release_0_1_asks_for_its_rows():
    folder = ROOT / "tests" / "fixtures" / "0.1.0"
    old, train = vdastat.load(folder / "weights.vda"), pd.read_csv(folder / "train.csv")
    for name in ("predict_set", "typicality"):
        with pytest.raises(VDAError, match="data="):
            getattr(old, name)(train)
    for fit in (vdastat.load(folder / "weights.vda", data=train), old.at("min", data=train)):
        fit = pickle.loads(pickle.dumps(fit))
        assert fit.predict_proba(train).equals(old.predict_proba(train)) and len(fit.markers())
        covered = fit.predict_set(train).to_numpy()[
            np.arange(120), np.searchsorted(fit.classes, train["y"])
        ]
        assert covered.mean() > 0.85 and fit.typicality(train).mean() == pytest.approx(0.5, abs=0.1)
