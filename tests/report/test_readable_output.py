"""What a reader sees first, for two classes and for very many."""

import numpy as np
import pandas as pd
import pytest
from helpers import blobs

from vdastat import vda, vda_matrix


@pytest.fixture(scope="module")
def of_many():
    return vda_matrix(*blobs(n=600, p=150, k=30, shift=4), n_terms=150, cv=3, decision="linear")


def test_two_classes_are_plotted_as_the_equations_log_odds():
    x, codes = blobs(n=80, p=10, k=2, shift=1.5)
    fit = vda_matrix(x, codes, n_terms=3, cv=3, decision="linear")
    (ax,) = (ax for ax in fit.plot().axes if ax.get_title() == "Scores of the training rows")
    drawn = np.concatenate([points.get_offsets()[:, 0] for points in ax.collections])
    chances = fit.predict_proba(x)
    np.testing.assert_allclose(np.sort(drawn), np.sort(np.log(chances[1] / chances[0])), atol=1e-8)
    assert "log odds" in ax.get_xlabel() and not ax.xaxis_inverted()


def test_two_classes_list_each_marker_once():
    x, codes = blobs(n=80, p=10, k=2, shift=1.5)
    fit = vda("y ~ .", pd.DataFrame(x).add_prefix("gene").assign(y=codes), n_terms=3, cv=3)
    assert max(str(fit.markers()).count(gene) for gene in fit.selected) == 1
    assert "to separate" not in str(fit.summary())


def test_a_summary_leads_with_the_result_and_fits_a_screen(khan_fit, of_many):
    for fit in (khan_fit, of_many):
        lines = str(fit.summary()).splitlines()
        assert [line.split(":")[0] for line in lines[2:4]] == ["Selected", "CV error"]
        assert len(lines) <= 60 and max(map(len, lines)) <= 100


def test_a_report_of_many_classes_says_where_the_equation_is(of_many, tmp_path):
    of_many.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<tr") < 500 and "equation() gives them all" in page
