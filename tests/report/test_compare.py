"""`compare`, against R's values and by simulation; and `cross_validate` for another population."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import blobs
from matplotlib import pyplot

from vdastat import Penalty, VDAError, VDAWarning, compare, cross_validate, vda, vda_matrix

RIDGE = Penalty(ridge=0.1)


def patients(n=60, seed=0, effects=(0.6, 2.0)):
    codes = np.arange(n) % 2
    x = np.random.default_rng(seed).standard_normal((n, 2)) + np.outer(codes, effects)
    return pd.DataFrame(x.round(1), columns=["age", "gene"]).assign(y=codes)


@pytest.fixture(scope="module")
def fits():
    return {name: vda(f"y ~ {name}", patients(), RIDGE) for name in ("age", "gene")}


def on_test_rows(fits, rows, **options):
    return compare(**{name: fit.assess(rows, **options) for name, fit in fits.items()})


def test_test_rows_get_the_p_values_of_r(fits):
    """From binom.test on the discordant calls, and pROC's roc.test, with ties among the scores."""
    rows = patients(seed=1)
    table = on_test_rows(fits, rows).table.loc["gene"]
    assert table.loc["error", ["difference", "p_value"]].tolist() == pytest.approx(
        [-0.2166666667, 0.01463329792]
    )
    assert table.loc["auc", ["low", "high", "p_value"]].tolist() == pytest.approx(
        [0.1112628874, 0.4276260015, 0.0008420849884], rel=1e-6
    )
    scores = [2 * (fit.predict_proba(rows)[1] - rows["y"]) ** 2 for fit in fits.values()]
    paired = scipy.stats.ttest_rel(*scores[::-1])
    expected = [*paired.confidence_interval(), paired.pvalue]
    assert table.loc["brier", ["low", "high", "p_value"]].tolist() == pytest.approx(expected)


def test_copies_in_a_group_add_no_evidence(fits):
    rows = patients(seed=1)
    copies = rows.loc[rows.index.repeat(4)]
    once, grouped = on_test_rows(fits, rows), on_test_rows(fits, copies, groups=copies.index)
    np.testing.assert_allclose(grouped.table["low"], once.table["low"], atol=0.01)
    assert "allow for groups" in str(grouped)


def test_a_model_against_itself_or_a_perfect_one_leaves_some_doubt(fits):
    rows = patients(12, effects=(0, 9))
    with pytest.warns(VDAWarning, match="unlike"):
        perfect = fits["gene"].assess(rows)
    table = compare(a=perfect, b=perfect).table
    assert (table["p_value"] == 1).all() and (table["high"].iloc[:2] > 0.1).all()
    flat = vda("y ~ 1", patients()).assess(rows)
    assert 1e-5 < compare(flat=flat, perfect=perfect).table["p_value"].iloc[1] < 0.05


def test_wide_noise_raises_few_false_alarms():
    """benchmarks/comparison.py has the full study."""
    options, alarms = {"n_terms": 3, "inner_cv": False, "cv": 3, "n_jobs": 1}, []
    for seed in range(50):
        x, codes = blobs(40, 200, 2, seed, 0)
        a, b = (cross_validate(part, codes, RIDGE, **options) for part in np.hsplit(x, 2))
        table = compare(a=a, b=b).table
        alarms.append(table["p_value"] < 0.05)
    assert np.mean(alarms) <= 0.03


def test_a_held_out_auc_is_given_its_largest_variance():
    """The baseline's AUC never varies, so the difference varies as the other model's AUC does."""
    flat, age = (cross_validate(f"y ~ {name}", patients(), RIDGE, cv=5) for name in ("1", "age"))
    low, high = compare(flat=flat, age=age).table.loc[("age", "auc"), ["low", "high"]]
    birnbaum_klose, nadeau_bengio = age.auc * (1 - age.auc) / 30, 1 + 5 / 4
    variance = birnbaum_klose * nadeau_bengio * (30 / 29) * (60 / 59)
    assert (high - low) / 2 == pytest.approx(scipy.stats.t.ppf(0.975, 59) * np.sqrt(variance))


def test_held_out_brier_scores_allow_for_a_confident_mistake_each_way():
    result = cross_validate("y ~ gene", patients(), RIDGE, cv=5)
    high = compare(a=result, b=result).table.loc[("b", "brier"), "high"]
    variance = (1 + 5 / 4) * 2 * (2 / 60) ** 2
    assert high == pytest.approx(scipy.stats.t.ppf(0.975, 59) * np.sqrt(variance))


def test_a_real_gain_is_found_printed_and_drawn():
    runs = {name: cross_validate(f"y ~ {name}", patients(120), RIDGE) for name in ("1", "gene")}
    result = compare(**{"$base$": runs["1"], "gene": runs["gene"]})
    table = result.table.loc["gene"]
    assert (table["p_value"] < 0.001).all() and runs["1"].auc == 0.5
    assert table.loc["error", "difference"] == pytest.approx(runs["gene"].error - runs["1"].error)
    assert f"{table.loc['auc', 'low']:+.3f} to" in str(result)
    assert result.plot().axes[1].lines[-1].get_xdata() == table.loc["auc", "difference"]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        ({"random_state": 1}, "other folds.*random_state"),
        ({"weights": np.linspace(1, 2, 60)}, "same weights"),
        ({"prior": {1: 0.1}}, "prior"),
        ({"data": patients().drop(index=7)}, r"1 row \(7\).*dropna"),
        ({"data": patients().assign(y=lambda d: 1 - d["y"])}, "other classes"),
    ],
)
def test_results_that_cannot_be_paired_are_refused(change, remedy):
    call = {"formula": "y ~ age", "data": patients(), "penalty": RIDGE, "cv": 3}
    with pytest.raises(VDAError, match=remedy):
        compare(a=cross_validate(**call), b=cross_validate(**call | change))


def test_other_things_are_refused(fits):
    run = cross_validate("y ~ 1", patients())
    for other, remedy in (
        (fits["age"], "cross_validate"),
        (fits["age"].assess(patients()), "kind"),
    ):
        with pytest.raises(VDAError, match=remedy):
            compare(a=run, b=other)


def test_cross_validate_under_a_prior_and_costs_is_each_fold_assessed():
    (x, codes), folds = blobs(n=90), np.arange(90) // 30
    clinic, options = {"prior": [0.1, 0.2, 0.7], "costs": {0: 8}}, {"class_weight": {1: 2}}
    run, parts = cross_validate(x, codes, RIDGE, cv=folds, **clinic, **options), []
    for fold in range(3):
        fit = vda_matrix(x[folds != fold], codes[folds != fold], RIDGE, **options)
        parts.append(fit.assess(x[folds == fold], codes[folds == fold], **clinic))
        assert (run.predictions[folds == fold] == fit.predict(x, **clinic)[folds == fold]).all()
    assert run.error == pytest.approx(np.mean([part.error for part in parts]))
    assert run.folds["brier"].tolist() == pytest.approx([part.brier for part in parts], abs=1e-3)
    assert run.confusion.to_numpy().sum() == 90 and "missing 0 8" in str(run.summary())


def test_one_model_under_two_costs_has_one_auc(fits):
    fit, rows = fits["gene"], patients(seed=1)
    result = compare(even=fit.assess(rows), wary=fit.assess(rows, costs={1: 9}))
    assert result.table.loc[("wary", "auc"), ["low", "high", "p_value"]].tolist() == [0, 0, 1]
    assert "missing 1 9" in str(result)
