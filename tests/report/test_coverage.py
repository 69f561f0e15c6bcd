"""Intervals hold the truth as often as they say. benchmarks/coverage.py has the full study."""

import numpy as np
import pytest
import scipy.stats
from helpers import blobs
from statsmodels.stats.proportion import proportion_confint

from vdastat import Penalty, VDAWarning, cross_validate, vda_matrix
from vdastat.metrics.cv_intervals import summary_error
from vdastat.metrics.intervals import Sampling, wilson

QUICK = {"penalty": Penalty(ridge=0.1), "n_terms": 2, "inner_cv": False, "n_jobs": 1}


def share_holding(intervals, truth):
    return np.mean([low <= truth <= high for low, high in intervals])


@pytest.mark.parametrize("n", [20, 30, 60])
def test_a_share_is_covered_even_near_zero(n):
    """Exactly, from the binomial. Wilson's own interval falls to 84% there."""
    limits = np.array([wilson(hits / n, n).interval for hits in range(n + 1)])
    for share in np.linspace(0.001, 0.5, 300):
        holds = (limits[:, 0] <= share) & (share <= limits[:, 1])
        assert scipy.stats.binom.pmf(np.arange(n + 1), n, share) @ holds > 0.92


@pytest.mark.parametrize(("sizes", "gap"), [((15, 15), 3.0), ((8, 40), 1.0), ((30, 30), 0.0)])
def test_an_auc_is_covered_near_one_and_with_few_cases(sizes, gap):
    generator, truth = np.random.default_rng(0), np.repeat([0, 1], sizes)
    sampling, intervals = Sampling(np.ones(len(truth)), np.arange(len(truth))), []
    for _ in range(300):
        score = generator.standard_normal(len(truth)) + gap * truth
        intervals.append(sampling.auc(np.c_[-score, score], truth, np.array([1])).interval)
    assert share_holding(intervals, scipy.stats.norm.cdf(gap / np.sqrt(2))) >= 0.92
    assert np.mean(np.ptp(intervals, axis=1)) < 0.42


def test_heavy_rows_that_hold_the_errors_widen_the_interval():
    generator, weights = np.random.default_rng(0), np.r_[np.full(10, 9.0), np.ones(90)]
    rates, sampling = np.where(weights > 1, 0.15, 0.01), Sampling(weights, np.arange(100))
    draws = (generator.random(100) < rates for _ in range(500))
    intervals = [sampling.share(is_wrong, weights > 0).interval for is_wrong in draws]
    assert share_holding(intervals, 0.08) >= 0.95 and np.mean(np.ptp(intervals, axis=1)) < 0.3


def test_copies_in_a_group_count_as_one_case():
    fit, (x, codes) = vda_matrix(*blobs(), Penalty(ridge=0.1)), blobs(n=45, seed=1)
    copies = np.repeat(np.arange(45), 4)
    grouped = fit.assess(x[copies], codes[copies], groups=copies)
    assert grouped.error_interval == pytest.approx(fit.assess(x, codes).error_interval)
    assert np.ptp(fit.assess(x[copies], codes[copies]).error_interval) < 0.6 * np.ptp(
        grouped.error_interval
    )


def test_a_predictive_value_under_a_prior_allows_for_unseen_false_positives():
    fit, prior = vda_matrix(*blobs(n=400, p=2, k=2, shift=2), n_terms=2), {1: 0.02}
    x, codes = blobs(n=100_000, p=2, k=2, shift=2, seed=1)
    called = fit.predict(x, prior=prior).to_numpy()
    true, false = 0.02 * called[codes == 1].mean(), 0.98 * called[codes == 0].mean()
    tests = (blobs(n=120, p=2, k=2, shift=2, seed=seed) for seed in range(2, 42))
    intervals = [fit.assess(*rows, prior=prior).ppv_interval for rows in tests]
    assert share_holding(intervals, true / (true + false)) >= 0.95


def test_nested_intervals_hold_chance_on_wide_noise():
    runs = [cross_validate(*blobs(40, 100, 2, seed, 0), cv=5, **QUICK) for seed in range(60)]
    assert share_holding([run.error_interval for run in runs], 0.5) >= 0.93
    assert share_holding([run.auc_interval for run in runs], 0.5) >= 0.93
    seen = np.var([run.error for run in runs]) / (0.25 / 40)  # over what Wilson takes it to be
    stated = np.mean(
        [np.ptp(r.error_interval) / np.ptp(wilson(r.error, 40).interval) for r in runs]
    )
    assert 1.1 < seen < stated**2


def test_on_narrow_data_the_interval_stays_near_wilsons():
    for shift in (0, 1, 3):
        run = cross_validate(*blobs(n=400, shift=shift), Penalty(ridge=0.1))
        assert 1 < np.ptp(run.error_interval) / np.ptp(wilson(run.error, 400).interval) <= 1.5


def test_leaving_one_out_does_not_push_an_empty_model_below_chance():
    run = cross_validate(*blobs(n=20, k=2, shift=0), Penalty(euclidean=9), cv=20, decision="linear")
    assert (run.error, run.auc) == (0.5, 0.5)


@pytest.mark.parametrize(("folds", "repeats"), [(3, 1), (10, 1), (5, 2)])
def test_the_error_has_wilsons_interval_with_nadeau_and_bengios_variance(folds, repeats):
    rows, options = blobs(n=120, shift=1), {"cv": folds, "cv_repeats": repeats}
    nested = cross_validate(*rows, Penalty(ridge=0.1), **options)
    summary = summary_error(vda_matrix(*rows, Penalty(ridge=0.1), **options)._model)
    n = 120 / (1 + folds / (folds - 1))
    for error, interval in [
        (nested.error, nested.error_interval),
        (summary.value, summary.interval),
    ]:
        assert tuple(interval) == pytest.approx(proportion_confint(error * n, n, method="wilson"))


def test_a_prior_needs_every_class_among_the_rows():
    fit, (x, codes) = vda_matrix(*blobs(), Penalty(ridge=0.1)), blobs(seed=1)
    with pytest.warns(VDAWarning, match="No row is of class 2, which prior makes 80.0%"):
        fit.assess(x[codes < 2], codes[codes < 2], prior=[0.1, 0.1, 0.8])


def test_the_auc_keeps_apart_rows_whose_probabilities_round_to_one():
    fit, (x, codes) = vda_matrix(*blobs(p=1, k=2), Penalty(ridge=0.1)), blobs(p=1, k=2, seed=1)
    with pytest.warns(VDAWarning, match="unlike"):
        assert fit.assess(x + 9999, codes).auc == pytest.approx(fit.assess(x, codes).auc)


@pytest.mark.parametrize(("sizes", "share"), [((30, 30), 0.07), ((300, 15), 0.15)])
def test_an_auc_is_covered_when_a_few_cases_look_like_controls(sizes, share):
    generator, truth = np.random.default_rng(0), np.repeat([0, 1], sizes)
    sampling, intervals = Sampling(np.ones(len(truth)), np.arange(len(truth))), []
    for _ in range(300):
        is_marked = truth * (generator.random(len(truth)) > share)
        score = generator.standard_normal(len(truth)) + 10 * is_marked
        intervals.append(sampling.auc(np.c_[-score, score], truth, np.array([1])).interval)
    assert share_holding(intervals, 1 - share / 2) >= 0.93


def test_folds_that_lack_a_third_of_each_class_get_a_warning_that_is_true():
    new, truth = blobs(n=1500, p=100, k=15, shift=5, seed=999)
    options = {"penalty": Penalty(euclidean=0.1, ridge=0.5), "cv": 3, "n_jobs": 1}
    for seed in range(5):
        rows = blobs(n=45, p=100, k=15, shift=5, seed=seed)
        fit = vda_matrix(*rows, **options)
        with pytest.warns(VDAWarning, match="often too high, and its interval cannot be trusted"):
            nested = cross_validate(*rows, **options, inner_cv=2)
        assert np.mean(fit.predict(new) != truth) < min(fit.cv_error, nested.error)
    for result in (fit, nested):
        assert "its interval cannot be trusted" in " ".join(str(result.summary()).split())


def test_sets_from_two_cases_a_class_come_with_a_warning():
    x, codes = blobs(n=16, k=8)
    with pytest.warns(VDAWarning, match="Too few cases"):
        fit = vda_matrix(x, codes, Penalty(ridge=0.1), cv=2)
    with pytest.warns(VDAWarning, match="miss the true class far more often"):
        fit.predict_set(x)


def test_folds_of_ones_own_that_give_tiny_classes_away_get_a_warning():
    with pytest.warns(VDAWarning, match="more folds than cases.*cv=3"):
        vda_matrix(*blobs(n=30, p=40, k=10), Penalty(ridge=0.1), cv=10)


@pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
@pytest.mark.parametrize("replicates", [1, 3])
def test_folds_do_not_give_away_which_tiny_classes_they_hold_out(replicates):
    cases, truth, found = np.repeat(np.arange(15), replicates), np.arange(200) % 5, []
    for seed in range(10):
        generator = np.random.default_rng(seed)
        x = generator.normal(size=(15, 600))[cases] + 0.1 * generator.normal(size=(len(cases), 600))
        fit = vda_matrix(x, cases % 5, cv_groups=cases if replicates > 1 else None, n_jobs=1)
        sets = fit.predict_set(generator.normal(size=(200, 600))).to_numpy()
        found.append([fit.cv_error, sets[np.arange(200), truth].mean()])
    error, coverage = np.mean(found, axis=0)
    assert error > 0.7 and coverage > 0.85


@pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
def test_outer_folds_do_not_give_tiny_classes_away():
    options = {"penalty": Penalty(euclidean=0.25, ridge=2), "decision": "linear", "n_jobs": 1}
    noise = (np.random.default_rng(seed).normal(size=(20, 600)) for seed in range(10))
    assert np.mean([cross_validate(x, np.arange(20) % 10, **options).error for x in noise]) > 0.85
