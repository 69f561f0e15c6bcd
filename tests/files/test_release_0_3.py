"""Files and pickles written by release 0.3.0, against what that release made of them."""

import json
import pickle

import numpy as np
import pytest
from fixtures import make_release_0_3_combined as combined
from fixtures.make_release_0_2 import GENES, rows_for
from fixtures.make_release_0_3 import FOLDER, KINDS, results_of

import vdastat

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_and_a_pickle_open_whole_and_survive_another_save(kind):
    from_file = vdastat.load(FOLDER / f"{kind}.vda")
    from_pickle = pickle.loads((FOLDER / f"{kind}.pickle").read_bytes())
    for fit in (from_file, from_pickle, pickle.loads(pickle.dumps(from_file))):
        for name, found in results_of(fit, kind).items():
            if name in ("selected", "at 1se", "sets", "markers"):
                assert found == EXPECTED[kind][name]
            else:
                np.testing.assert_allclose(found, EXPECTED[kind][name], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickled_classifier_predicts():
    model = pickle.loads((FOLDER / "classifier.pickle").read_bytes())
    found = model.predict_proba(rows_for("", "new")[GENES])
    np.testing.assert_allclose(found, EXPECTED["classifier"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
@pytest.mark.parametrize("kind", combined.KINDS)
def test_models_that_combine_options_predict_as_they_did(kind):
    expected = json.loads((combined.FOLDER / "expected.json").read_text())[kind]
    from_file = vdastat.load(combined.FOLDER / f"{kind}.vda")
    from_pickle = pickle.loads((combined.FOLDER / f"{kind}.pickle").read_bytes())
    for fit in (from_file, from_pickle, pickle.loads(pickle.dumps(from_file))):
        for name, found in combined.results_of(fit, kind).items():
            if name in ("selected", "sets"):
                assert found == expected[name]
            else:
                np.testing.assert_allclose(found, expected[name], rtol=1e-9)
