"""A new kind of model is one new file, with no edit elsewhere."""

import pickle

import numpy as np
import pytest
from helpers import blobs
from matplotlib import pyplot

from vdastat import VDAError, cross_validate, vda_matrix
from vdastat.errors import is_named
from vdastat.models.candidates import Candidates, Search
from vdastat.models.model import Model, Offer
from vdastat.solver.problem import Path


class CovarianceModel(Model, kind="covariance"):
    precedence = 3
    lacks = {Offer.PENALTY: "covariances have none."}  # noqa: RUF012
    overview = ("confusion", "cv", "vertices", "coef")
    cv_axis = ("kept", "columns kept")

    @classmethod
    def search(cls, setup, penalty):
        return LargestCovariances() if is_named(penalty, "covariance") else None

    def fit_facts(self):
        return [["Recipe", f"the {self.detail('kept'):g} largest covariances"]]


class LargestCovariances(Search):
    """Each column's slope is its covariance with the vertices; keeps the 1, 3 or 8 largest."""

    def fit(self, training, in_fold):
        target = training.problem.geometry.vertices[training.problem.codes[training.rows]]
        coef = training.matrix.correlate(np.ascontiguousarray(target.T * training.weights))
        order, points = np.argsort(-np.linalg.norm(coef[:-1], axis=1)), []
        for size in (1, 3, 8):
            kept = np.isin(np.arange(len(coef)), order[:size])[:, None]
            points.append(Path.single(np.zeros(3), coef * kept, 0.0, 0.0))
        details = {"kept": np.array([1.0, 3, 8])}
        runs = np.zeros(3, int)
        return Candidates("covariance", Path.join(points), training.scaling, runs, [order], details)


def test_folds_calibration_prediction_and_saving_take_a_new_search():
    (x, codes), (new, truth) = (blobs(n=150, p=30, shift=3, seed=seed) for seed in (0, 1))
    fit = vda_matrix(x, codes, "covariance", cv=5, metric="brier")
    assert fit.selected == ["x0", "x1", "x2"] and fit.assess(new, truth).error < 0.1
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.predict_proba(new).equals(fit.predict_proba(new))
    assert loaded.path["kept"].tolist() == [1, 3, 8] and "3 of 30 terms" in str(loaded.summary())
    assert "the 3 largest covariances" in str(loaded.summary())
    assert len(loaded.at(n_terms=8).selected) == 8
    with pytest.raises(VDAError, match="covariances have none"):
        _ = loaded.penalty
    assert fit.plot().axes[1].get_xlabel() == "columns kept"
    pyplot.close("all")
    assert cross_validate(x, codes, "covariance", cv=5, inner_cv=3).error < 0.1
