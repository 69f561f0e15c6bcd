import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.special
from helpers import LIGHT, blobs, clinic_frame
from hypothesis import given
from hypothesis import strategies as st

from vdastat import Penalty, VDAError, vda, vda_matrix


def by_hand(equation, x):
    scores = equation.iloc[0].to_numpy() + x[equation.index[1:]].to_numpy(float) @ equation.iloc[1:]
    return scipy.special.softmax(scores.to_numpy(), axis=1)


@pytest.mark.filterwarnings("ignore:In cross-validation this model never predicts")
@given(
    st.integers(0, 999),
    st.integers(2, 5),
    st.sampled_from(["vertex", "linear"]),
    st.sampled_from([{}, {"n_terms": 3}, {"vertices": "ordered"}, {"class_weight": {0: 5}}]),
)
def test_the_softmax_of_the_equation_is_predict_proba(seed, k, decision, options):
    x, codes = blobs(n=110, k=k, seed=seed)
    x = pd.DataFrame(100 + x * np.arange(1, 9)).add_prefix("x")
    fit = vda_matrix(x, codes, cv=2, decision=decision, n_jobs=1, **options)
    for reference in (None, k - 1):
        equation = fit.equation(reference)
        assert list(equation.index[1:]) == fit.selected and list(equation) == fit.classes
        np.testing.assert_allclose(by_hand(equation, x), fit.predict_proba(x), atol=1e-9, rtol=0)
    assert not equation[k - 1].any()


def test_two_classes_print_as_a_formula_that_can_be_run(clinic):
    data = clinic.query("y != 'CML'")
    fit = vda("y ~ age + dose + count + noise", data, "ridge", cv=3)
    head, formula = " ".join(str(fit.equation()).split()).split(" = ")
    assert head == "log odds of AML against ALL" and head in str(fit.summary())
    expected = fit.predict_proba(data)["AML"]
    np.testing.assert_allclose(scipy.special.expit(eval(formula, dict(data))), expected, atol=1e-4)
    assert str(fit.equation("AML")).startswith("log odds of ALL against AML")
    assert type(fit.equation().round(2)) is pd.DataFrame


def test_a_curved_rule_says_how_to_get_an_equation():
    x, codes = blobs(n=600, shift=1)
    x *= np.array([0.3, 1, 3])[codes, None]
    fit = vda_matrix(x, codes, LIGHT, cv=3)
    for work in (fit.equation, lambda: fit.explain(x)):
        with pytest.raises(VDAError, match="curved.*decision='linear'"):
            work()
    assert "No equation" in str(fit.summary())
    assert len(vda_matrix(x, codes, LIGHT, cv=3, decision="linear").equation()) > 1


def test_contributions_add_up_to_the_log_odds(clinic):
    fit = vda(
        "y ~ bs(age, df=4) + site + dose", clinic, Penalty(ridge=0.1), cv=3, decision="linear"
    )
    new = clinic_frame(seed=1).rename(lambda i: f"p{i}")
    new.loc["p3", "dose"] = np.nan
    parts, logs = pickle.loads(pickle.dumps(fit)).explain(new), np.log(fit.predict_proba(new))
    assert list(parts) == ["baseline", *fit.selected] and parts.loc["p3"].isna().all()
    ranked = np.sort(logs, axis=1)
    np.testing.assert_allclose(
        parts.sum(axis=1, min_count=1), ranked[:, -1] - ranked[:, -2], atol=1e-9
    )
    assert parts.predicted.equals(fit.predict(new)) and re.search(
        "predicted +runner_up", str(parts)
    )
    slope = fit.equation(parts.runner_up["p0"]).loc["dose", parts.predicted["p0"]]
    assert parts.loc["p0", "dose"] == pytest.approx(
        slope * (new.loc["p0", "dose"] - clinic["dose"].mean())
    )


def test_the_summary_says_when_the_model_ends_its_path(wine):
    ended = vda("cultivar ~ .", wine, Penalty(euclidean=[0.5, 0.3]))
    assert "end of its path" in str(ended.summary())
    assert "end of its path" not in str(vda("cultivar ~ .", wine, "euclidean").at("1se").summary())


def test_frames_print_the_same_once_pickled(clinic):
    data = clinic.query("y != 'CML'")
    fit = vda("y ~ age + dose", data, Penalty(ridge=0.1), decision="linear")
    for frame in (fit.equation(), fit.explain(data)):
        copy = pickle.loads(pickle.dumps(frame))
        assert type(copy) is pd.DataFrame and repr(copy) == repr(frame) != repr(frame + 0)
        assert copy._repr_html_() == frame._repr_html_() != (frame + 0)._repr_html_()
    assert copy.predicted.equals(fit.predict(data))
