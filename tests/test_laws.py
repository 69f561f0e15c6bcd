"""What holds for every kind of model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import blobs

import vdastat
from vdastat import PenaltyPath, vda
from vdastat.models.model import Model

KINDS = {
    "path": {"penalty": PenaltyPath(0, 1, 0.5, n=6, min_ratio=0.05)},
    "coarse path": {},
    "panel": {"n_terms": [2, 4]},
    "kernel": {"kernel": "rbf"},
    "kernel panel": {"kernel": "poly", "n_terms": 3},
    "ensemble": {"penalty": "ensemble"},
    "stack": {"blocks": {"first": ["g0", "g1"], "second": ["g2", "g3", "g4"]}},
}
NEW = pd.DataFrame(blobs(n=30, p=6, seed=1)[0]).add_prefix("g")


def rows_for(kind):
    x, codes = blobs(n=510 if kind == "coarse path" else 66, p=6)
    frame = pd.DataFrame(x).add_prefix("g")
    return frame.assign(y=np.array(["a", "b", "c"])[codes], fold=np.arange(len(x)) // 3 % 3)


def fitted(kind, data, **options):
    return vda("y ~ .", data, cv="fold", tol=1e-9, **KINDS[kind], **options)


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    data = rows_for(request.param)
    return request.param, data, fitted(request.param, data)


def assert_alike(fit, other, classes=None):
    assert fit.selected and set(fit.selected) == set(other.selected)
    np.testing.assert_allclose(fit.path["cv_mean"], other.path["cv_mean"], rtol=2e-3)
    probabilities = other.predict_proba(NEW)[classes or fit.classes]
    np.testing.assert_allclose(fit.predict_proba(NEW), probabilities, atol=2e-3)


def test_these_are_all_the_kinds(case):
    kind, _, fit = case
    own = {name for name, each in Model.kinds.items() if each.__module__.startswith("vdastat.")}
    assert own == {*KINDS, "adapted", "baseline"} and type(fit._model) is Model.kinds[kind]


def test_saving_and_loading_changes_nothing(case, tmp_path):
    _, _, fit = case
    fit.save(tmp_path / "model")
    for loaded in (vdastat.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        assert str(loaded.summary()) == str(fit.summary()) and loaded.path.equals(fit.path)
        for method in ("predict_proba", "predict_set", "typicality"):
            assert getattr(loaded, method)(NEW).equals(getattr(fit, method)(NEW))
        assert loaded.markers().equals(fit.markers())


def test_the_order_of_the_rows_does_not_matter(case):
    kind, data, fit = case
    assert_alike(fit, fitted(kind, data.sample(frac=1, random_state=0)))


def test_the_order_of_the_columns_does_not_matter(case):
    kind, data, fit = case
    assert_alike(fit, fitted(kind, data.iloc[:, ::-1]))


def test_the_names_of_the_classes_do_not_matter(case):
    kind, data, fit = case
    names = {"a": "z", "b": "x", "c": "y"}
    assert_alike(fit, fitted(kind, data.assign(y=data["y"].map(names))), list(names.values()))


def test_a_weight_of_two_is_the_row_twice(case):
    kind, data, _ = case
    counts = np.random.default_rng(0).integers(4, size=len(data))
    repeated = data.iloc[np.repeat(np.arange(len(data)), counts)]
    assert_alike(fitted(kind, data, weights=counts), fitted(kind, repeated))
