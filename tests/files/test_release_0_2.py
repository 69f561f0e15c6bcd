"""Files and pickles written by release 0.2.0, against what that release made of them."""

import json
import pickle

import numpy as np
import pytest
from fixtures.make_release_0_2 import FOLDER, GENES, KINDS, results_of, rows_for

import vdastat

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_whole(fit, kind):
    for name, found in results_of(fit, rows_for(kind, "new")).items():
        if name in ("selected", "at 1se", "sets", "markers"):
            assert found == EXPECTED[kind][name]
        else:
            np.testing.assert_allclose(found, EXPECTED[kind][name], rtol=1e-9)
    assert "converged" in str(fit.summary())


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_and_a_pickle_open_whole_and_survive_another_save(kind):
    from_file = vdastat.load(FOLDER / f"{kind}.vda")
    with_rows = vdastat.load(FOLDER / f"{kind}.vda", data=rows_for(kind, "train"))
    from_pickle = pickle.loads((FOLDER / f"{kind}.pickle").read_bytes())
    for fit in (from_file, with_rows, from_pickle, pickle.loads(pickle.dumps(from_file))):
        assert_whole(fit, kind)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "ensemble"])
def test_a_file_can_be_solved_again_on_its_rows(kind):
    fit = vdastat.load(FOLDER / f"{kind}.vda", data=rows_for(kind, "train"))
    objectives = fit.at(fit.penalty).path["objective"]
    assert np.isclose(objectives, fit.objective, rtol=2e-4).any()


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickled_classifier_predicts():
    model = pickle.loads((FOLDER / "classifier.pickle").read_bytes())
    found = model.predict_proba(rows_for("", "new")[GENES])
    np.testing.assert_allclose(found, EXPECTED["classifier"], rtol=1e-9)
