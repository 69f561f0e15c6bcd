import numpy as np
import pandas as pd
import pytest
from helpers import LIGHT, blobs
from hypothesis import given
from hypothesis import strategies as st
from sklearn import model_selection

from vdastat import Penalty, PenaltyPath, VDAWarning, cross_validate, vda, vda_matrix
from vdastat.model_selection.folds import assign_folds, half_samples
from vdastat.solver.geometry import Geometry

GRID = Penalty(lasso=[0.1, 0.02], euclidean=0.03)


@pytest.mark.parametrize("metric", ["loss", "error", "balanced_error"])
def test_scores_equal_those_of_separate_fits(metric):
    x, codes = blobs(n=61)
    weights, folds = np.random.default_rng(0).uniform(0.5, 3, 61), np.arange(61) // 3 % 4
    options = {"decision": "vertex", "tol": 1e-10}
    path = vda_matrix(x, codes, GRID, cv=folds, weights=weights, metric=metric, **options).path
    share = weights / (np.bincount(codes, weights)[codes] if metric == "balanced_error" else 1)
    for row in path.itertuples():
        loss, wrong = np.empty((2, 61))
        for fold in range(4):
            out, penalty = folds == fold, Penalty(row.lasso, row.euclidean)
            fit = vda_matrix(x[~out], codes[~out], penalty, weights=weights[~out], **options)
            distance = np.linalg.norm(fit.vertices[codes[out]] - fit.transform(x[out]), axis=1)
            loss[out] = Geometry(fit.vertices, np.sqrt(3) / 2, 0.05).loss(distance)
            wrong[out] = fit.predict(x[out]) != codes[out]
        score, sizes = loss if metric == "loss" else wrong, np.bincount(folds, share)
        by_fold, mean = np.bincount(folds, share * score) / sizes, np.average(score, weights=share)
        assert row.cv_mean == pytest.approx(mean, rel=1e-4)
        assert row.cv_se == pytest.approx(
            np.sqrt(np.average((by_fold - mean) ** 2, weights=sizes) / 3), rel=1e-3
        )
        assert row.cv_error == pytest.approx(np.average(wrong, weights=weights))


def test_the_brier_score_is_that_of_the_held_out_probabilities():
    x, codes = blobs(n=300)
    train, test = np.arange(200), np.arange(200, 300)
    fit = vda_matrix(x, codes, LIGHT, cv=[(train, test)], metric="brier", decision="vertex")
    fold = vda_matrix(x[train], codes[train], LIGHT)
    odds = np.exp(
        np.geomspace(1, 100, 300)[:, None, None]
        * (fold.transform(x[test]).to_numpy() @ fold.vertices.T)
    )
    briers = ((odds / odds.sum(2, keepdims=True) - np.eye(3)[codes[test]]) ** 2).sum(2).mean(1)
    assert fit.path["cv_mean"][0] == pytest.approx(briers.min(), abs=0.005)


def test_min_and_1se(wine):
    fit = vda("cultivar ~ .", wine, "euclidean")
    path = fit.path
    best = path.loc[path["cv_mean"].idxmin()]
    first = path[path["cv_mean"] <= best["cv_mean"] + best["cv_se"]].iloc[0]
    assert fit.penalty.euclidean == best["euclidean"] < first["euclidean"]
    assert fit.at("1se").penalty.euclidean == first["euclidean"]
    assert vda("cultivar ~ .", wine, "euclidean", choose="1se").at("min").penalty == fit.penalty


def test_without_folds_the_model_is_the_last_point(wine):
    fit = vda("cultivar ~ .", wine, PenaltyPath(lasso=1, n=7, min_ratio=0.1), cv=False)
    assert "cv_mean" not in fit.path and fit.penalty.lasso == fit.path["lasso"].iloc[-1]
    np.testing.assert_allclose(fit.path["lasso"], np.geomspace(1, 0.1, 7) * fit.path["lasso"][0])
    assert "cv_mean" not in vda("cultivar ~ .", wine, LIGHT).path


def test_a_list_of_penalties_joins_their_points(wine):
    path = vda(
        "cultivar ~ .", wine, [GRID, PenaltyPath(ridge=1, n=3), Penalty(0.1, [1, 2], [3, 4])], cv=3
    ).path
    assert path["run"].tolist() == [0, 0, 1, 1, 1, 2, 2, 3, 3]


def test_max_terms_ends_the_path(khan):
    counts = vda("tumor ~ .", khan, "euclidean", max_terms=12).path["n_selected"]
    assert counts.iloc[-1] >= 12 > counts.iloc[:-1].max()


def test_every_form_of_cv_means_the_same_folds(clinic):
    labels = np.arange(90) // 30
    splitter = model_selection.KFold(3)
    forms = [labels, ["abc"[f] for f in labels], "fold", splitter, splitter.split(labels)]
    forms.append(model_selection.PredefinedSplit(labels))
    data = clinic.assign(fold=labels)
    means = [vda("y ~ age + dose", data, GRID, cv=cv).path["cv_mean"].tolist() for cv in forms]
    assert all(mean == means[0] for mean in means)
    assert "fold" not in vda("y ~ .", data, GRID, cv="fold").params.index


def test_the_seed_fixes_the_result_whatever_n_jobs(khan, khan_fit):
    for n_jobs in (1, 2):
        assert vda("tumor ~ .", khan, n_jobs=n_jobs).path.equals(khan_fit.path)
    assert not vda("tumor ~ .", khan, random_state=1).path.equals(khan_fit.path)


def test_repeats_add_folds_without_shrinking_the_standard_error(clinic):
    once, often = (vda("y ~ .", clinic, LIGHT, cv=5, cv_repeats=r) for r in (1, 9))
    assert "9 repeats of 5 folds" in str(often.summary())
    assert often.path["cv_se"][0] > once.path["cv_se"][0] / 2


def test_folds_that_hide_a_class_warn(wine):
    with pytest.warns(VDAWarning, match="no training rows of class 'cultivar1'"):
        vda("cultivar ~ .", wine, LIGHT, cv=model_selection.KFold(3))


def test_groups_stop_twins_from_leaking():
    x, codes = blobs(n=30, p=200, shift=0)
    x, codes, patient = x.repeat(3, axis=0), codes.repeat(3), np.arange(30).repeat(3)
    with pytest.warns(VDAWarning, match="copies or replicates"):
        leaky = vda_matrix(x, codes, LIGHT, cv=5)
    honest = vda_matrix(x, codes, LIGHT, cv=5, cv_groups=patient)
    assert leaky.path["cv_error"][0] < 0.2 and honest.path["cv_error"][0] > 0.5
    splitter = model_selection.GroupKFold(5)
    assert vda_matrix(x, codes, LIGHT, cv=splitter, cv_groups=patient).path["cv_error"][0] > 0.5
    assert cross_validate(x, codes, LIGHT, cv=5, cv_groups=patient).error > 0.5


@given(st.lists(st.integers(0, 3), min_size=12, max_size=60), st.integers(2, 5))
def test_folds_are_stratified(codes, n_folds):
    table = pd.crosstab(
        np.array(codes), assign_folds(np.array(codes), None, n_folds, np.random.default_rng(0))
    )
    assert table.shape[1] == n_folds and np.ptp(table.to_numpy(), axis=1).max() <= 1


@given(st.integers(8, 41), st.booleans())
def test_paired_halves_share_no_row_or_group(n, grouped):
    groups = np.arange(n) // 2 if grouped else None
    first, second = half_samples(np.arange(n), np.arange(n) % 3, groups, 2, True, 0)
    assert not set(first // (1 + grouped)) & set(second // (1 + grouped))
    assert len(first) + len(second) >= n - 1 and (grouped or len(first) == len(second) == n // 2)
