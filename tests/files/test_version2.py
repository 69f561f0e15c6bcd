"""A file of format 2 for every kind of model, against what it predicted when it was saved."""

import json

import numpy as np
import pytest
from fixtures.make_version2 import FOLDER, KINDS, results_of, rows_for

import vdastat

EXPECTED = json.loads((FOLDER / "version2" / "expected.json").read_text())


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_opens_whole(kind):
    fit = vdastat.load(FOLDER / "version2" / f"{kind}.vda", data=rows_for(kind, "train"))
    for name, found in results_of(fit, rows_for(kind, "new")).items():
        if name in ("probabilities", "typicality", "cv_mean"):
            np.testing.assert_allclose(found, EXPECTED[kind][name], rtol=1e-9)
        else:
            assert found == EXPECTED[kind][name]
    assert "converged" in str(fit.summary())
