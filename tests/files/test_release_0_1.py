"""Files and pickles written by release 0.1.0, against what that release made of them."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import ROOT
from sklearn.base import clone

import vdastat

FOLDER = ROOT / "tests" / "fixtures" / "0.1.0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
TRAIN, NEW = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("train", "new"))
COLUMNS = ["age", "dose", "count", "noise"]
NAMES = sorted(file.stem for file in FOLDER.glob("*.vda"))


def rows_for(name, frame, labelled=False):
    if name not in ("sparse", "stable"):
        return frame
    x = scipy.sparse.csr_array(frame[COLUMNS].to_numpy())
    return (x, frame["y"]) if labelled else x


def assert_whole(fit, name):
    expected = EXPECTED[name]
    probabilities = fit.predict_proba(rows_for(name, NEW))
    np.testing.assert_allclose(probabilities, expected["probabilities"], rtol=1e-9)
    assert (fit.classes, fit.selected) == (expected["classes"], expected["selected"])
    path = fit.path.drop(columns="penalty")
    pd.testing.assert_frame_equal(path, pd.DataFrame(expected["path"]), rtol=1e-12)
    pd.testing.assert_frame_equal(fit.params, pd.DataFrame(**expected["params"]), rtol=1e-12)
    table = pd.read_csv(io.StringIO(expected["table"]))
    now = pd.read_csv(io.StringIO(fit.selection_table().to_csv()))
    pd.testing.assert_frame_equal(now[table.columns], table, rtol=1e-12)
    assert expected["1se"] is None or fit.at("1se").selected == expected["1se"]
    assert "converged" in str(fit.summary())


@pytest.mark.parametrize("name", NAMES)
def test_a_file_opens_whole_and_survives_another_save(name):
    fit = vdastat.load(FOLDER / f"{name}.vda")
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_whole(each, name)
        again = each.at(each.penalty, data=rows_for(name, TRAIN, labelled=True))
        assert again.objective == pytest.approx(each.objective, rel=2e-4)


def test_its_groups_get_their_table():
    table = vdastat.load(FOLDER / "groups.vda").group_table()
    effects = pd.read_csv(io.StringIO(EXPECTED["groups"]["table"])).query("group == 'labs'")[
        "effect"
    ]
    assert table["effect"].to_dict() == pytest.approx({"labs": np.linalg.norm(effects)})


def test_pickled_results_open_whole():
    assert_whole(pickle.loads((FOLDER / "results.pickle").read_bytes()), "factors")


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickled_classifier_predicts_and_fits_again():
    model = pickle.loads((FOLDER / "classifier.pickle").read_bytes())
    expected = EXPECTED["classifier"]
    np.testing.assert_allclose(model.predict_proba(NEW[COLUMNS]), expected["probabilities"])
    np.testing.assert_allclose(model.coef_, expected["coef"])
    again = clone(model).fit(TRAIN[COLUMNS], TRAIN["y"])
    np.testing.assert_allclose(again.coef_, expected["coef"], atol=1e-3)
