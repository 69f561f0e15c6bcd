"""The report leads with the honest figure, and says all that it takes to redo it."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from helpers import blobs

from vdastat import Penalty, VDAError, VDAWarning, compare, cross_validate, vda, vda_matrix


def text_of(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page.split("</h1>")[1])).split())


def test_a_supplement_has_the_nested_error_the_comparison_and_the_methods(tmp_path):
    x, codes = blobs(n=90, p=4, k=2)
    data = pd.DataFrame(x, columns=["g1", "g2", "g3", "g4"])
    data = data.assign(y=codes, age=np.arange(90) % 9 * 10, lab=np.repeat(["<b>", "u", "v"], 30))
    formula, clinic = "y ~ . - age + ns(age, df=2)", {"prior": {1: 0.123}, "costs": {1: 37}}
    options = {"n_terms": 2, "study": "lab", "cv": 2, "penalty_factor": {"ns(age, df=2)": 0}}
    nested = cross_validate(formula, data, inner_cv=2, **options, **clinic)
    baseline = cross_validate("y ~ 1", data, study="lab", cv=2, **clinic)
    fit, path = vda(formula, data, **options), tmp_path / "page.html"
    fit.report(path, nested=nested, comparison=compare(none=baseline, genes=nested))
    page = path.read_text()
    text = text_of(page)
    assert text.startswith("By nested cross-validation, with each study left out, the error is ")
    assert f"{nested.error:.1%}" in text[:120] and "Comparison with none" in text
    methods = text[text.index("We fitted") :]
    for fact in ("adjusted for ns(age, df=2)", "knots at 40, and bounds 0 and 80", "<b>, u, v"):
        assert fact in methods
    assert "1 12.3%" in methods and "missing 1 37" in methods
    assert text.count("log odds of") == 1 and page.count("<img") == page.count("<figcaption>") > 6


def test_the_lead_says_when_its_figure_is_not_the_models(tmp_path):
    fit, path = vda_matrix(*blobs(), Penalty(ridge=0.1), cv=3), tmp_path / "page.html"
    with pytest.warns(VDAWarning, match="other rows, terms or options"):
        fit.report(path, *blobs(), nested=cross_validate(*blobs(), n_terms=1, cv=2, inner_cv=2))
    lead = text_of(path.read_text()).split("Validation")[0]
    assert "match the training data" in lead and "of another call" in lead
    with pytest.raises(VDAError, match="what cross_validate gave"):
        fit.report(path, nested=fit)
