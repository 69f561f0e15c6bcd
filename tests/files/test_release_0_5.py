"""Files and pickles written by release 0.5.0, against what that release made of them."""

import json
import pickle

import numpy as np
import pytest
from fixtures.make_release_0_5 import FOLDER, KINDS, PICKLED, results_of, rows_for
from helpers import assert_same_results

import vdastat

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_opens_whole_and_survives_another_save(kind):
    loaded = vdastat.load(FOLDER / f"{kind}.vda")
    assert "CV error" in str(loaded.summary())
    for fit in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_same_results(results_of(fit, kind), EXPECTED[kind])


@pytest.mark.parametrize("kind", PICKLED)
def test_a_pickle_predicts(kind):
    fit = pickle.loads((FOLDER / f"{kind}.pickle").read_bytes())
    assert_same_results(results_of(fit, kind), EXPECTED[kind])


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickled_classifier_predicts():
    model = pickle.loads((FOLDER / "classifier.pickle").read_bytes())
    found = model.predict_proba(rows_for("stack", "new").drop(columns="y"))
    np.testing.assert_allclose(found, EXPECTED["classifier"], rtol=1e-9)
