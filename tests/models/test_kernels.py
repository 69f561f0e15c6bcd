import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import blobs
from matplotlib import pyplot
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

from vdastat import Penalty, VDAError, cross_validate, vda, vda_matrix
from vdastat.sklearn import VDAClassifier


def rings(n=150, seed=0, noise=0):
    """Three classes at radii 1, 2 and 3, which no line parts."""
    generator, codes = np.random.default_rng(seed), np.arange(n) % 3
    angle, radius = generator.uniform(0, 2 * np.pi, n), 1 + codes + generator.normal(0, 0.15, n)
    return np.c_[
        radius * np.cos(angle), radius * np.sin(angle), generator.normal(size=(n, noise))
    ], codes


@pytest.mark.parametrize("kernel", ["rbf", "poly"])
def test_the_fit_is_the_optimum_over_the_kernels_functions(kernel):
    (x, codes), ridge = rings(30), 0.003
    weights = np.random.default_rng(0).uniform(0.5, 2, 30)
    fit = vda_matrix(
        x, codes, Penalty(ridge=ridge), kernel=kernel, weights=weights, delta=0, cv=False
    )
    weights, shape = weights / weights.sum(), fit.path.iloc[-1]
    z = (x - weights @ x) / np.sqrt(weights @ (x - weights @ x) ** 2)
    gram = rbf_kernel(z, gamma=shape["gamma"])
    if kernel == "poly":
        gram = (
            polynomial_kernel(z, degree=shape["degree"], gamma=shape["gamma"])
            / 2 ** shape["degree"]
        )
    values, vectors = np.linalg.eigh(gram)
    root, slopes, intercept = (
        vectors * np.sqrt(np.abs(values)),
        cp.Variable((30, 2)),
        cp.Variable((1, 2)),
    )
    fitted = root @ slopes + np.ones((30, 1)) @ intercept
    loss = weights @ cp.pos(cp.norm(fit.vertices[codes] - fitted, axis=1) - np.sqrt(3) / 2)
    optimum = cp.Problem(cp.Minimize(loss + ridge * cp.sum_squares(slopes))).solve(cp.CLARABEL)
    assert fit.converged and fit.objective == pytest.approx(optimum, rel=1e-3)
    np.testing.assert_allclose(fit.transform(x), fitted.value, atol=0.02)


@pytest.mark.parametrize("kernel", ["rbf", "poly"])
def test_a_kernel_finds_rings_in_every_way_in(kernel):
    (x, codes), (new, truth) = rings(), rings(900, seed=1)
    fit = vda_matrix(x, codes, kernel=kernel, cv=3)
    loaded = pickle.loads(pickle.dumps(fit))
    assert fit.assess(new, truth).error < 0.05 and kernel in str(fit.summary())
    assert loaded.predict_proba(new).equals(fit.predict_proba(new))
    assert loaded.predict_set(new).to_numpy()[np.arange(900), truth].mean() > 0.85
    assert cross_validate(x, codes, kernel=kernel, cv=2, inner_cv=2).error < 0.1
    model = VDAClassifier(kernel=kernel, cv=3).fit(scipy.sparse.csr_array(x), codes)
    assert model.score(new, truth) > 0.95 and not hasattr(model, "coef_")


def test_beyond_its_landmarks_the_kernel_is_approximated(monkeypatch):
    monkeypatch.setattr("vdastat.models.kinds.kernel._MOST_LANDMARKS", 60)
    fit = vda_matrix(*rings(1200), kernel="rbf")
    assert "60 training rows" in str(fit.summary()) and fit.assess(*rings(seed=1)).error < 0.03


def test_a_kernel_on_a_panel_with_factors_and_holes(clinic):
    clinic.loc[3, "age"] = np.nan
    fit = vda("y ~ .", clinic, kernel="rbf", n_terms=[2, 3], missing="impute", cv=3)
    assert fit.at(n_terms=3).selected == ["age", "dose", "site"]
    assert len(fit.at(n_terms=4).selected) == 4 and len(fit.markers())
    two = pickle.loads(pickle.dumps(fit)).at(n_terms=2)
    assert two.predict(clinic[two.selected]).equals(fit.at(n_terms=2).predict(clinic))
    assert len(fit.plot_size().lines[0].get_xdata()) == 2 and len(fit.plot().axes) >= 4
    pyplot.close("all")


def test_what_has_no_meaning_says_so(tmp_path):
    x, codes = rings()
    fit = vda_matrix(x, codes, kernel="rbf", cv=2)
    methods = ["coef", "equation", "selection_table", "plot_coef", "plot_path", "plot_size"]
    calls = [getattr(fit, name) for name in [*methods, "stability", "substitutes"]]
    calls += [lambda: fit.params, lambda: fit.explain(x), lambda: fit.at(n_terms=1)]
    for call in [*calls, lambda: fit.infer(*rings(seed=1))]:
        with pytest.raises(VDAError, match="kernel"):
            call()
    fit.report(tmp_path / "fit.html")
    assert "uses a kernel" in (tmp_path / "fit.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gauss"}, "'rbf', 'poly'"),
        ({"penalty": "lasso"}, "Leave penalty out"),
        ({"penalty": Penalty()}, "above 0"),
        ({"penalty": "ensemble"}, "cannot go with kernel"),
        ({"penalty_factor": {"x0": 0}}, "penalty_factor"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(VDAError, match=message):
        vda_matrix(
            pd.DataFrame(blobs()[0]).add_prefix("x"), blobs()[1], **{"kernel": "rbf"} | options
        )


def radii(fit):
    return fit._model.setup.geometry.epsilon, fit._model.setup.geometry.delta


def test_a_tuned_kernel_has_a_wide_rim_and_few_folds_unless_told_otherwise():
    x, codes = rings(60)
    fit, touching = vda_matrix(x, codes, kernel="rbf"), np.sqrt(3) / 2
    assert radii(fit) == pytest.approx((0.8 * touching, 0.79 * touching))
    text = " ".join(str(fit.summary()).split())
    assert "5 folds" in text and "epsilon 0.6928, delta 0.6842" in text
    assert fit.path["converged"].all()
    assert np.isclose(fit.at(fit.penalty).path["objective"], fit.objective, rtol=2e-4).any()
    for given in ({"penalty": Penalty(ridge=0.01)}, {"delta": 0.05}):
        own = vda_matrix(x, codes, kernel="rbf", cv=2, **given)
        assert radii(own) == pytest.approx((touching, 0.05))
    assert radii(vda_matrix(x, codes == 0, kernel="rbf", cv=2)) == pytest.approx((1, 0.05))
