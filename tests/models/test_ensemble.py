import pickle

import numpy as np
import pytest
import scipy.special
from helpers import blobs
from matplotlib import pyplot

from vdastat import Penalty, VDAError, cross_validate, vda, vda_matrix
from vdastat.sklearn import VDAClassifier


def signal(n, seed, n_real, shift):
    x, codes = blobs(n=n, p=600, k=2, seed=seed, shift=0)
    x[:, :n_real] += shift * codes[:, None]
    return x, codes


def weight_of(fit):
    return fit.path["sparse_weight"].iloc[-1]


def test_held_out_rows_lean_to_the_member_that_suits_the_signal():
    sparse, dense = (vda_matrix(*signal(100, 0, *s), "ensemble") for s in [(3, 2.0), (600, 0.25)])
    assert weight_of(sparse) >= 0.75 and weight_of(dense) <= 0.25
    assert f"weight {weight_of(dense):.2g} on a sparse fit" in str(dense.summary())
    new = signal(2000, 1, 600, 0.25)
    sparse_alone = vda_matrix(*signal(100, 0, 600, 0.25), "euclidean+ridge")
    assert dense.assess(*new).error < sparse_alone.assess(*new).error - 0.03


def test_it_is_one_certified_linear_classifier(clinic, tmp_path):
    fit = vda("y ~ .", clinic, "ensemble", weights=1 + np.arange(90) % 3, cv=3)
    loaded, equation = pickle.loads(pickle.dumps(fit)), fit.equation()
    x = clinic.assign(**{f"site[{s}]": clinic["site"] == s for s in clinic["site"].unique()})
    scores = equation.iloc[0] + x[equation.index[1:]].astype(float) @ equation.iloc[1:]
    np.testing.assert_allclose(
        scipy.special.softmax(scores, axis=1), loaded.predict_proba(clinic), atol=1e-9
    )
    assert fit.path["converged"].all() and loaded.predict_set(clinic).any(axis=None)
    assert cross_validate("y ~ .", clinic, "ensemble", cv=2, inner_cv=2).error < 0.35
    assert VDAClassifier("ensemble", cv=2).fit(*blobs()).coef_.shape == (3, 8)
    fit.report(tmp_path / "fit.html", clinic)
    assert fit.plot_cv().get_yticklabels()[-1].get_text() == "the ensemble"
    assert len(fit.plot().axes) >= 4
    pyplot.close("all")


def test_what_has_no_meaning_says_so(clinic):
    fit = vda("y ~ .", clinic, "ensemble", cv=2)
    calls = [fit.plot_path, fit.plot_size, fit.stability, lambda: fit.penalty]
    for call in [*calls, lambda: fit.at(n_terms=2), lambda: fit.at(Penalty(ridge=1))]:
        with pytest.raises(VDAError, match="ensemble"):
            call()
    for options in ({"penalty": ["ensemble", "ridge"]}, {"penalty": "ensemble", "n_terms": 2}):
        with pytest.raises(VDAError, match="ensemble"):
            vda("y ~ .", clinic, **options)
