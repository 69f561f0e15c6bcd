"""Decision rules, scores and folds against formulas worked out separately."""

import numpy as np
import pytest
from helpers import LIGHT, blobs
from scipy.special import log_softmax
from scipy.stats import multivariate_normal
from sklearn.linear_model import LogisticRegression

from vdastat import Penalty, PenaltyPath, vda_matrix
from vdastat.model_selection.default_rule import Plan
from vdastat.model_selection.folds import assign_folds
from vdastat.model_selection.pooling import pool
from vdastat.model_selection.scoring import Tally
from vdastat.model_selection.stability_bounds import ShuffledSelections
from vdastat.prediction.probabilities import Calibration

RIDGE = Penalty(ridge=0.1)


def uneven(n=150):
    """Classes of unequal spread and weight."""
    x, codes = blobs(n=n, p=4)
    weights = np.random.default_rng(1).uniform(0.2, 2, n) * (1 + codes)
    return x * np.array([0.5, 1, 2])[codes, None], codes, weights


def assert_rule_scores(fit, name, z, expected, atol=1e-8):
    found = log_softmax(fit._model.tuned.rules[name].at(0).scores(z[None])[0].T, axis=1)
    np.testing.assert_allclose(found, log_softmax(expected, axis=1), atol=atol)


@pytest.mark.parametrize(
    ("name", "friedmans_lambda", "gamma", "ridge"),
    [("linear", 1, 0, 0.1), ("quadratic", 0, 0.25, 1e-6), ("pooled quadratic", 0.125, 0, 1e-6)],
)
def test_the_calibrated_rules_are_gaussian_classifiers(name, friedmans_lambda, gamma, ridge):
    x, codes, weights = uneven()
    fit = vda_matrix(x, codes, RIDGE, weights=weights, cv=2, decision="calibrated")
    z, shares = fit.transform(x).to_numpy(), np.bincount(codes, weights) / weights.sum()
    own = [np.cov(z[codes == c].T, aweights=weights[codes == c], ddof=0) for c in range(3)]
    pooled = np.tensordot(shares, own, 1)
    sphere = np.cov(z.T, aweights=weights, ddof=0).diagonal().mean() * np.eye(2)
    scores = np.empty((150, 3))
    for c, share in enumerate(shares):
        says = np.array([(1 - friedmans_lambda) * share, friedmans_lambda])
        blend = np.average([own[c], pooled], axis=0, weights=says)
        covariance = (1 - gamma) * blend + gamma * np.trace(blend) / 2 * np.eye(2)
        mean = np.average(z[codes == c], axis=0, weights=weights[codes == c])
        density = multivariate_normal(mean, covariance + ridge * sphere)
        scores[:, c] = np.log(shares[c]) + density.logpdf(z)
    assert_rule_scores(fit, name, z, scores)


def test_a_panels_logit_is_weighted():
    x, codes, weights = uneven()
    fit = vda_matrix(x, codes, RIDGE, n_terms=3, weights=weights, cv=2)
    z = fit.transform(x).to_numpy()
    scaled = z / np.sqrt(np.cov(z.T, aweights=weights, ddof=0).diagonal().mean())
    logit = LogisticRegression(tol=1e-9).fit(scaled, codes, weights / weights.mean())
    assert_rule_scores(fit, "logit", z, logit.decision_function(scaled), atol=0.03)


@pytest.mark.parametrize("metric", ["error", "brier", "blend"])
def test_the_curved_rule_must_be_better_by_a_standard_error(metric):
    def tally(luck):
        scores = np.array([[10, 10.1], [10, 9.6], [10, 9.4]]) + luck  # (points, rules)
        errors, briers = (
            (scores, scores[:, ::-1]) if metric == "error" else (scores[:, ::-1], scores)
        )
        return Tally(
            rows=np.arange(100),
            codes=np.arange(100) % 2,
            weights=np.ones(100),
            predicted=np.zeros((3, 2, 100), int),
            loss=np.ones(3),
            wrong=errors[..., None] * [0.5, 0.5],
            log_loss=np.ones((3, 2)),
            brier=briers,
        )

    folds = [tally(-0.5), tally(0.5)]  # The standard error of their mean is 0.5.
    rules, calibration = ["linear", "quadratic"], Calibration.none(3, 2, 2)
    found = pool(folds, calibration, rules, metric, 1.0, 2, None, np.ones(100))
    assert found.rule.tolist() == [0, 0, 1]


@pytest.mark.parametrize(("n", "is_tried"), [(59, False), (60, True)])
def test_rules_with_many_parameters_need_twenty_cases_a_class(n, is_tried):
    rules = vda_matrix(*blobs(n=n), RIDGE, n_terms=3, cv=2)._model.tuned.rules
    assert ("quadratic" in rules, "logit" in rules) == (is_tried, is_tried)


def test_wide_means_more_columns_than_cases():
    assert Plan(50, 50, 51, 2).is_wide and not Plan(50, 50, 50, 2).is_wide


def test_the_blend_adds_a_third_of_the_relative_loss_to_the_brier_score():
    x, codes, weights = uneven()
    blend, brier, loss = (
        vda_matrix(x, codes, LIGHT, weights=weights, cv=3, metric=metric).path["cv_mean"][0]
        for metric in ("blend", "brier", "loss")
    )
    assert blend == pytest.approx(brier + loss / (1 - np.sqrt(3) / 2) / 3)


@pytest.mark.parametrize("metric", ["brier", "log_loss"])
def test_a_held_out_row_of_weight_three_scores_as_three_rows(metric):
    x, codes = blobs(n=90)
    counts, folds = 1 + 2 * (x[:, 0] > 0), np.arange(90) // 30
    options = {"metric": metric, "decision": "vertex", "tol": 1e-9}
    rows = np.arange(90).repeat(counts)
    weighted = vda_matrix(x, codes, LIGHT, weights=counts, cv=folds, **options)
    repeated = vda_matrix(x[rows], codes[rows], LIGHT, cv=folds[rows], **options)
    assert weighted.path["cv_mean"][0] == pytest.approx(repeated.path["cv_mean"][0], rel=1e-4)


@pytest.mark.parametrize("n", [30, 200])
def test_flawless_folds_leave_a_doubt_of_about_one_in_n(n):
    x, codes = blobs(n=n, p=1, k=2, shift=0)
    x = 0.01 * x + codes[:, None]
    doubt = vda_matrix(x, codes, RIDGE, cv=5, decision="linear").predict_proba(x).min(axis=1)
    assert 0.5 < doubt.mean() * (n + 2) < 2


def test_grouped_folds_are_stratified():
    groups = np.arange(48).repeat(2)
    codes = groups % 3
    folds = assign_folds(codes, groups, 4, np.random.default_rng(0))
    assert (np.bincount(3 * folds + codes) == 8).all()


@pytest.mark.parametrize(("competing", "expected"), [(40, 40), (120, 120), (180, 200)])
def test_only_clearly_fewer_contenders_lower_p(competing, expected):
    generator = np.random.default_rng(0)
    leaders = list(generator.random((20, 25, competing)).argsort(axis=2)[..., :8])
    assert ShuffledSelections(200, leaders).effective(5) == pytest.approx(expected, rel=0.03)


def test_strangeness_is_the_distance_to_the_nearest_class_over_its_usual_one():
    x, codes, weights = uneven(30)
    x, new = x * [1, 10, 100, 1000], blobs(n=20, p=4, seed=1)[0] * [1, 10, 100, 1000]
    tuned = vda_matrix(x, codes, RIDGE, weights=weights)._model.tuned
    found = tuned.profile.class_distance(new, np.ones((1, 4)), tuned.candidates.scaling)[0]
    sd, shares = np.sqrt(np.cov(x.T, aweights=weights, ddof=0).diagonal()), np.zeros(3)
    means, variances = np.empty((3, 4)), np.empty(3)
    for c in range(3):
        z, own = x[codes == c] / sd, weights[codes == c]
        means[c], shares[c] = np.average(z, axis=0, weights=own), own.sum() / weights.sum()
        variances[c] = np.cov(z.T, aweights=own, ddof=0).trace()
    trust = 30 * shares / (30 * shares + 10)
    usual = trust * variances + (1 - trust) * (shares @ variances)
    expected = (((new[:, None] / sd - means) ** 2).sum(axis=2) / usual).min(axis=1)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_empty_model_is_empty_in_every_fold():
    x, codes = blobs(p=50, shift=0)
    path = PenaltyPath(n=2, min_ratio=0.5)
    fit = vda_matrix(x, codes, path, cv=5, metric="brier", decision="linear").path
    assert fit["cv_mean"][0] == pytest.approx(2 / 3, abs=1e-6)
