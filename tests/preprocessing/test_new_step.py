"""A new step is one class. Folds, predictions, files, scorers and the report then all use it."""

import pickle
import runpy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from helpers import LIGHT, blobs

from vdastat import VDAError, cross_validate, vda
from vdastat.io.export.program import Op
from vdastat.io.fields import Numbers, Record
from vdastat.preprocessing.step import Step


def frame(seed):
    x, codes = blobs(n=60, p=4, seed=seed)
    return pd.DataFrame(x).add_prefix("g").assign(y=codes)


@pytest.fixture
def capping(monkeypatch):
    monkeypatch.setattr(Step, "by_name", dict(Step.by_name))

    @dataclass(frozen=True)
    class Capping(Step):
        name, position = "capping", 10
        saved = Record(caps=Numbers(float, "columns read"))

        caps: np.ndarray

        @classmethod
        def learn(cls, recipe, batch, training):
            return cls(np.quantile(batch.x[training.rows], 0.8, axis=0))

        def apply(self, batch, columns):
            return replace(batch, x=np.minimum(batch.x, self.caps[columns]))

        def describe(self):
            return "Values were capped at their training quantile."

        def export(self, program, values, columns):
            caps = self.caps
            return {j: Op("if", Op(">", values[j], caps[j]), caps[j], values[j]) for j in columns}

    return lambda: Step.by_name.pop("capping")


def test_everything_uses_a_new_step(capping, tmp_path):
    train, new, options = frame(0), frame(1), {"decision": "linear", "n_jobs": 1, "tol": 1e-9}
    fit = vda("y ~ .", train, LIGHT, **options)
    fold = [(np.arange(60), np.arange(60, 120))]
    both = pd.concat([train, new], ignore_index=True)
    fit.export(tmp_path / "scorer.py")
    scorer, saved = runpy.run_path(str(tmp_path / "scorer.py")), pickle.dumps(fit)
    answers = [
        fit.predict_proba(new),
        pickle.loads(saved).predict_proba(new),
        pd.DataFrame(scorer["predict_proba"](new.to_dict("records"))),
        cross_validate("y ~ .", both, LIGHT, cv=fold, inner_cv=False, **options).probabilities[60:],
    ]
    fit.report(tmp_path / "report.html")
    assert "capped at their training quantile" in (tmp_path / "report.html").read_text("utf-8")

    capping()  # From here the step is unknown, and is done by hand.
    caps = train.drop(columns="y").quantile(0.8)
    by_hand = vda("y ~ .", train.clip(upper=caps.reindex(train.columns), axis=1), LIGHT, **options)
    expected = by_hand.predict_proba(new[caps.index].clip(upper=caps, axis=1))
    for found in answers:
        np.testing.assert_allclose(found, expected, atol=1e-3)
    with pytest.raises(VDAError, match="capping"):
        pickle.loads(saved)
