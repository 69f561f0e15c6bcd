"""The plain call: its three paths, its smooth loss, and its risks."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from helpers import blobs
from matplotlib import pyplot

from vdastat import datasets, vda, vda_matrix
from vdastat.prediction.probabilities import calibrate


def test_the_smooth_loss_finds_the_middle_class_of_the_toy_example():
    new = datasets.simulate("toy", n=3000, random_state=99)
    middle = new.groupby("y", observed=True).mean().iloc[:, 0].sort_values().index[1]
    for decision in ("auto", "linear", "vertex"):
        fit = vda("y ~ .", datasets.simulate("toy"), decision=decision)
        assert np.mean(fit.predict(new)[new["y"] == middle] == middle) > 0.9


def test_it_finds_a_contrast_between_correlated_columns():
    new = datasets.simulate(6, n=1500, random_state=99)
    fits = [vda("y ~ .", datasets.simulate(6, random_state=seed)) for seed in range(3)]
    assert np.mean([fit.assess(new).error for fit in fits]) < 0.075


def test_it_is_the_best_point_of_three_named_paths(khan_fit):
    path, text = khan_fit.path, str(khan_fit.summary())
    best = path.loc[path.groupby("penalty")["cv_mean"].idxmin()]
    assert len(best) == 3 and all(name in text for name in best["penalty"])
    assert khan_fit.penalty.euclidean == path.loc[path["cv_mean"].idxmin(), "euclidean"]
    legend = [label.get_text() for label in khan_fit.plot_cv().get_legend().get_texts()]
    pyplot.close("all")
    assert set(best["penalty"]) <= set(legend)


def test_a_named_penalty_has_the_papers_loss_and_the_fits_own_keeps_the_smooth_one():
    x, codes = blobs()
    fit, named = vda_matrix(x, codes, tol=1e-8), vda_matrix(x, codes, "euclidean")
    assert named._model.setup.geometry.delta == 0.05
    again = vda_matrix(x, codes, fit.penalty, tol=1e-8)
    np.testing.assert_allclose(again.params, fit.params, atol=1e-3)


def test_choose_min_is_heeded_among_automatic_sizes():
    data = datasets.simulate(4, n=120, p=30, random_state=1)
    usual, least = (vda("y ~ .", data, n_terms="auto", cv=5, choose=c) for c in ("auto", "min"))
    assert least.selected == usual.at("min").selected != usual.selected


def weak_signal(seed, n, shares):
    codes = np.searchsorted(np.cumsum(shares), (np.arange(n) + 0.5) / n)
    x = np.random.default_rng(seed).normal(size=(n, 60))
    x[codes == 0, :5] += 0.5
    return x, codes


@pytest.mark.filterwarnings("ignore:.*never predicts")
@pytest.mark.parametrize("shares", [(0.05, 0.95), (0.25, 0.75), (0.1, 0.3, 0.6)], ids=str)
@pytest.mark.parametrize("n_terms", [5, None])
def test_the_mean_risk_is_the_prevalence(shares, n_terms):
    new, _ = weak_signal(99, 2000, shares)
    fits = [vda_matrix(*weak_signal(s, 160, shares), n_terms=n_terms, cv=5) for s in range(6)]
    risks = np.mean([fit.predict_proba(new).mean() for fit in fits], axis=0)
    np.testing.assert_allclose(risks, shares, atol=0.02)
    assert (fits[0].predict(new) == fits[0].predict_proba(new).idxmax(axis=1)).all()


def test_the_calibration_is_the_maximum_likelihood_fit():
    generator = np.random.default_rng(0)
    codes = generator.choice(3, 400, p=[0.1, 0.3, 0.6])
    scores, weights = generator.normal(size=(3, 400)) + np.eye(3)[codes].T, generator.random(400)

    def loss(parameters):
        logs = scipy.special.log_softmax(parameters[0] * scores + parameters[1:, None], axis=0)
        return -weights @ logs[codes, np.arange(400)]

    best = scipy.optimize.minimize(loss, [1, 0, 0, 0]).x
    found = calibrate(scores[None], codes, weights, 10**9, np.full(3, 1 / 3))
    assert found.inverse_temperature[0] == pytest.approx(best[0], abs=1e-3)
    np.testing.assert_allclose(np.diff(found.intercepts[0]), np.diff(best[1:]), atol=1e-3)


@pytest.mark.parametrize("level", [0.0, 1.0, -30.0])
def test_scores_that_say_nothing_give_the_classes_shares(level):
    codes, shares = np.repeat([0, 1, 2], [5, 15, 80]), np.array([0.05, 0.15, 0.8])
    scores = np.tile(level * np.array([[1.0], [-2.0], [0.5]]), (1, 1, 100))
    found = calibrate(scores, codes, np.ones(100), 100, shares)
    np.testing.assert_allclose(np.exp(found.log_probabilities(scores))[0, :, 0], shares, atol=0.01)
