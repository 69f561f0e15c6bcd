import numpy as np
import pytest
import scipy.special

from vdastat import VDAError, datasets


@pytest.mark.parametrize(
    ("name", "shape", "k"),
    [
        ("wine", (178, 14), 3),
        ("glass", (214, 10), 6),
        ("zoo", (101, 17), 7),
        ("lymphography", (148, 19), 4),
        ("khan", (63, 2309), 4),
        ("khan_test", (20, 2309), 4),
    ],
)
def test_bundled_sets_have_their_published_sizes(name, shape, k):
    data = datasets.load(name)
    assert data.shape == shape and data.iloc[:, 0].nunique() == k and data.notna().all(axis=None)


def test_unknown_names_are_refused():
    with pytest.raises(VDAError, match="Did you mean 'khan'"):
        datasets.load("kahn")
    with pytest.raises(VDAError, match="1 to 6"):
        datasets.simulate(7)


@pytest.mark.parametrize(
    ("arguments", "bayes"),
    [
        ({"example": 1, "k": 4, "d": 1}, 100 * (1 - scipy.special.ndtr(0.5**0.5) ** 2)),
        ({"example": 1, "k": 8, "d": 3}, 25.06),
        ({"example": 2}, 10.81),
    ],
)
def test_simulations_have_the_right_bayes_errors(arguments, bayes):
    data = datasets.simulate(**arguments, n=60_000, p=2)
    means, x = data.groupby("y").mean().to_numpy(), data[["x1", "x2"]].to_numpy()
    nearest = np.linalg.norm(x[:, None] - means, axis=2).argmin(axis=1) + 1
    assert 100 * np.mean(nearest != data["y"]) == pytest.approx(bayes, abs=0.6)


@pytest.mark.parametrize("example", [3, 5])
def test_the_logit_examples_follow_their_odds(example):
    data = datasets.simulate(example, n=20_000, p=9)
    odds = [
        data.eval("-x1 - x2 - x3 + x7 + x8"),
        data.eval("x4 + x5 + x6 - x7 - x8"),
        np.zeros(20_000),
    ]
    nonconformity = (data["y"].to_numpy() == np.c_[1:4]) - scipy.special.softmax(odds, axis=0)
    assert np.abs(nonconformity @ data.iloc[:, 1:].to_numpy() / 20_000).max() < 0.012
    assert data["x1"].corr(data["x6"]) == pytest.approx(0.8 * (example == 5), abs=0.03)


def test_simulations_are_seeded_and_name_their_true_predictors():
    data = datasets.simulate(4, random_state=3)
    assert data.shape == (200, 1001) and data.attrs["true_predictors"] == [
        "x1",
        "x2",
        "x3",
        "x4",
        "x5",
    ]
    assert data.equals(datasets.simulate(4, random_state=3)) and not data.equals(
        datasets.simulate(4)
    )
