import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, blobs, needs_shared

from vdastat import Penalty, VDAError, datasets, vda, vda_matrix
from vdastat.model_selection.folds import half_samples
from vdastat.model_selection.stability_bounds import Bound


@pytest.fixture(scope="module")
def data():
    return datasets.simulate(2)


@pytest.fixture(scope="module")
def fit(data):
    return vda("y ~ .", data)


@needs_shared
def test_bounds_match_the_reference():
    for row in pd.read_csv(SHARED / "reference" / "stability_bounds.csv").itertuples():
        value = Bound(row.assumption, row.p, int(np.nan_to_num(row.pairs, nan=50))).pfer(
            row.q, row.cutoff
        )
        if row.assumption == "r-concave":
            assert value == pytest.approx(row.bound, rel=0.05)
        else:
            assert abs(value - row.bound) <= 0.5001 * 10 ** (np.floor(np.log10(row.bound)) - 2)


def test_the_default_finds_the_true_predictors(fit):
    stable = fit.stability()
    assert set(stable.at(0.9).selected) == {"x1", "x2"} and stable.cutoff == 0.75
    assert set(stable.selected[:2]) == {"x1", "x2"} and len(stable.selected[2:]) < stable.pfer + 1
    assert stable.q == 12 and stable.pfer == pytest.approx(12**2 / 160 / (2 * 0.49))
    assert stable.probabilities.shape == (160, len(stable.path))
    assert stable.max_probability.equals(stable.probabilities.max(axis=1))
    assert "unimodal" in str(stable.summary()) and "12.0 of 160" in str(stable.summary())
    assert stable.probabilities.equals(fit.stability(n_jobs=1).probabilities)
    assert not stable.probabilities.equals(fit.stability(random_state=5).probabilities)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"cutoff": 0.9, "q": 8}, (0.9, 8, 0.5)),
        ({"cutoff": 0.9, "pfer": 0.5}, (0.9, 8, 0.5)),
        ({"q": 8, "pfer": 0.5}, (0.9, 8, 0.5)),
        ({"pfer": 0.8}, (0.75, 8, 0.8)),
    ],
)
def test_any_two_fix_the_third(fit, given, expected):
    stable = fit.stability(sampling="independent", n_subsamples=20, **given)
    assert (stable.cutoff, stable.q, stable.pfer) == pytest.approx(expected)


def test_probabilities_equal_those_of_separate_fits(data):
    weights, grid = np.linspace(1, 3, 60), Penalty(lasso=[0.2, 0.1], euclidean=0.1)
    fit = vda("y ~ .", data, grid, weights=weights, cv=False, tol=1e-9)
    stable, union = fit.stability(penalty=grid, n_subsamples=6), []
    expected = stable.probabilities * 0
    for half in half_samples(np.arange(60), data["y"].to_numpy(), None, 6, True, 0):
        chosen = [
            vda(
                "y ~ .", data.iloc[half], Penalty(lasso, 0.1), weights=weights[half], tol=1e-9
            ).selected
            for lasso in grid.lasso
        ]
        union.append(len({*chosen[0], *chosen[1]}))
        for point, terms in enumerate(chosen):
            expected.loc[terms, point] += 1 / 6
    np.testing.assert_allclose(stable.probabilities, expected)
    assert stable.q == pytest.approx(np.mean(union))


def test_a_new_cutoff_needs_no_refitting(fit):
    stable = fit.stability(q=30, cutoff=0.95, assumption="r-concave")
    lower = stable.at(cutoff=0.55)
    assert set(lower.selected) == set(stable.max_probability.index[stable.max_probability >= 0.55])
    assert len(lower.selected) > len(stable.selected) and lower.pfer > stable.pfer


def test_groups_and_unpenalised_terms_are_respected(data):
    data = data.assign(x1=data["x1"] + 4 * (data["y"] != 2))
    options = {"groups": {"pair": ["x1", "x9"]}, "penalty_factor": {"x7": 0}}
    stable = vda("y ~ .", data, **options).stability(q=5, cutoff=0.9, assumption="none")
    assert set(stable.selected) == {"x1", "x9", "x2", "x7"}
    assert stable.pfer == pytest.approx(25 / (0.8 * 158))
    assert stable.refit().selected == ["x1", "x2", "x7", "x9"]


def test_a_refit_of_a_matrix_model_reads_the_whole_matrix():
    x, codes = blobs(p=50, shift=3)
    x = x[:, ::-1]
    refit = vda_matrix(x, codes).stability().refit(Penalty(ridge=0.1))
    assert refit.selected == ["x47", "x48", "x49"]
    alone = vda_matrix(x[:, 47:], codes, Penalty(ridge=0.1))
    np.testing.assert_allclose(refit.transform(x), alone.transform(x[:, 47:]), atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cutoff": 0.9, "q": 3, "pfer": 1}, "Leave one out"),
        ({"cutoff": 0.5}, "above 0.5"),
        ({"q": 500}, "160 penalised terms"),
        ({"q": 100, "pfer": 0.01}, "out of reach"),
        ({"pfer": 1e-6}, "out of reach"),
        ({"q": 100, "cutoff": 0.6}, "unimodal bound does not hold"),
        ({"sampling": "independent", "assumption": "unimodal"}, "only with sampling='pairs'"),
        ({"n_subsamples": 7}, "even"),
        ({"penalty": "ridge"}, "every term is selected"),
        ({"penalty": "lasso+euclidean"}, "3 paths"),
    ],
)
def test_bad_requests_are_refused(fit, given, message):
    with pytest.raises(VDAError, match=message):
        fit.stability(**given)
