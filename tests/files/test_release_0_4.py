"""Files and pickles written by release 0.4.0, against what that release made of them."""

import json
import pickle

import numpy as np
import pytest
from fixtures.make_release_0_4 import FOLDER, GENES, KINDS, results_of, rows_for

import vdastat

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_opens_whole_and_survives_another_save(kind):
    loaded = vdastat.load(FOLDER / f"{kind}.vda")
    assert "CV error" in str(loaded.summary())
    for fit in (loaded, pickle.loads(pickle.dumps(loaded))):
        for name, found in results_of(fit, kind).items():
            if name in ("selected", "calls", "sets"):
                assert found == EXPECTED[kind][name]
            else:
                np.testing.assert_allclose(found, EXPECTED[kind][name], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_pickles_predict():
    fit, model = (
        pickle.loads((FOLDER / f"{n}.pickle").read_bytes()) for n in ("parents", "classifier")
    )
    assert results_of(fit, "parents")["calls"] == EXPECTED["parents"]["calls"]
    found = model.predict_proba(rows_for("reads", "new")[GENES])
    np.testing.assert_allclose(found, EXPECTED["classifier"], rtol=1e-9)
