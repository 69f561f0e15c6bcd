import itertools

import numpy as np
import pytest
from helpers import LIGHT, blobs, brier_by_class
from hypothesis import given
from hypothesis import strategies as st

from vdastat import PenaltyPath, cross_validate, datasets, vda, vda_matrix


def test_the_calibrated_rule_repairs_masking():
    train, test = (datasets.simulate(1, k=8, d=3, p=10, n=n, random_state=n) for n in (160, 4000))
    decisions = ("vertex", "calibrated", "auto")
    fits = {d: vda("y ~ .", train, "lasso+euclidean", cv=5, decision=d) for d in decisions}
    errors = {name: fit.assess(test).error for name, fit in fits.items()}
    assert errors["calibrated"] < 0.29 and errors["calibrated"] < errors["vertex"] - 0.01
    assert fits["auto"].decision == "calibrated" and "calibrated" in str(fits["auto"].summary())
    assert "nearest vertex" in str(fits["vertex"].summary())


def test_tuning_the_ridge_finds_contrasts_between_correlated_terms():
    train, test = (datasets.simulate(6, n=n, random_state=n).iloc[:, :101] for n in (200, 3000))
    fit = vda("y ~ .", train, "euclidean+ridge", cv=5)
    # The paper's best error is 6.6%, on all 1,000 columns. A heavy ridge gives over 10% on these.
    assert fit.assess(test).error < 0.08


@pytest.mark.filterwarnings("ignore:The new data is unlike")
@given(
    st.integers(0, 999),
    st.integers(2, 5),
    st.sampled_from(["vertex", "calibrated"]),
    st.sampled_from([False, 3]),
)
def test_the_most_probable_class_is_the_predicted_one(seed, k, decision, cv):
    x, codes = blobs(k=k, seed=seed)
    fit = vda_matrix(x, codes, PenaltyPath(n=4), decision=decision, cv=cv, n_jobs=1)
    new = blobs(seed=seed + 1)[0] * np.geomspace(0.01, 1e4, 60)[:, None]
    probabilities = fit.predict_proba(new)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert probabilities.idxmax(axis=1).tolist() == fit.predict(new).tolist()


@pytest.mark.parametrize("decision", ["vertex", "calibrated"])
def test_confidence_comes_from_held_out_rows(decision):
    new, truth = blobs(n=3000, p=300, seed=3000, shift=2)
    overconfidence = {10: 0, False: 0}
    for cv, seed in itertools.product(overconfidence, range(60, 64)):
        fit = vda_matrix(*blobs(n=60, p=300, seed=seed, shift=2), LIGHT, cv=cv, decision=decision)
        probabilities = fit.predict_proba(new)
        accuracy = (probabilities.idxmax(axis=1) == truth).mean()
        overconfidence[cv] += (probabilities.max(axis=1).mean() - accuracy) / 4
    assert abs(overconfidence[10]) < min(0.07, overconfidence[False] / 2)


def test_nested_results_are_those_of_separate_fits(clinic):
    folds = np.arange(90) // 30
    nested = cross_validate("y ~ .", clinic.set_axis(range(100, 190)), cv=folds, inner_cv=4)
    fits = [vda("y ~ .", clinic[folds != fold], cv=4) for fold in range(3)]
    expected = np.vstack([fit.predict_proba(clinic[folds == f]) for f, fit in enumerate(fits)])
    np.testing.assert_allclose(nested.probabilities, expected, atol=1e-3)
    assert nested.predictions.index[0] == 100
    assert nested.error == pytest.approx(np.mean(nested.predictions.to_numpy() != clinic["y"]))
    assert nested.error_se == pytest.approx(nested.folds["error"].sem())
    assert nested.brier == pytest.approx(brier_by_class(clinic["y"], nested.probabilities))
    for term, share in nested.selection_frequency.items():
        assert share == np.mean([term in fit.selected for fit in fits])
    assert f"{100 * nested.error:.1f}%" in str(nested.summary())


def test_shuffled_labels_give_chance_error():
    errors = [
        cross_validate(*blobs(n=48, p=300, seed=s, shift=0), cv=4, inner_cv=4).error
        for s in range(6)
    ]
    assert np.mean(errors) == pytest.approx(2 / 3, abs=0.07)
