"""Files and pickles written by release 0.4.0, against what that release made of them."""

import json
import pickle

import numpy as np
import pytest
from fixtures import make_release_0_4_terms as terms
from fixtures.make_release_0_4 import FOLDER, GENES, KINDS, results_of, rows_for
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


@pytest.mark.parametrize("kind", terms.KINDS)
def test_interactions_and_splines_predict_as_they_did(kind):
    expected = json.loads((terms.FOLDER / "expected.json").read_text())[kind]
    loaded = vdastat.load(terms.FOLDER / f"{kind}.vda")
    fits = [loaded, pickle.loads(pickle.dumps(loaded))]
    if kind in terms.PICKLED:
        fits.append(pickle.loads((terms.FOLDER / f"{kind}.pickle").read_bytes()))
    assert any(":" in term for term in loaded.selected)
    for fit in fits:
        assert_same_results(terms.results_of(fit, kind), expected)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_pickles_predict():
    fit, model = (
        pickle.loads((FOLDER / f"{n}.pickle").read_bytes()) for n in ("parents", "classifier")
    )
    assert results_of(fit, "parents")["calls"] == EXPECTED["parents"]["calls"]
    found = model.predict_proba(rows_for("reads", "new")[GENES])
    np.testing.assert_allclose(found, EXPECTED["classifier"], rtol=1e-9)
