import html
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import LIGHT, blobs, brier_by_class, clinic_frame
from markdown_it import MarkdownIt
from sklearn import metrics
from statsmodels.formula.api import mnlogit

from vdastat import Penalty, VDAError, VDAWarning, cross_validate, datasets, vda, vda_matrix


def test_the_summary_says_what_a_reader_needs(khan_fit):
    text = str(khan_fit.summary())
    leading = khan_fit.selection_table().index[0]
    for part in [
        'vda("tumor ~ ."',
        "63 in 4 classes: BL (8), EWS (23)",
        "duality gap",
        "optimistic",
        "SE",
        leading,
    ]:
        assert part in text
    assert (
        f"euclidean {khan_fit.penalty.euclidean:.4g}" in text
        and "<table>" in khan_fit._repr_html_()
    )


@pytest.mark.parametrize("k", [2, 7, 10, 30])
def test_the_summary_fits_one_screen(k):
    x, codes = blobs(n=4 * k + 40, p=40, k=k)
    lines = str(
        vda_matrix(x, [f"carcinoma type {c}" for c in codes], LIGHT, cv=3).summary()
    ).splitlines()
    assert len(lines) <= 45 and max(map(len, lines)) <= 96


@pytest.mark.parametrize("name", ["a_b$c<1>&", "*x*|[y]`z`\\", "1e5", "007", "<b>&amp;%s#{~^}"])
def test_names_print_as_typed_in_every_format(clinic, name):
    def renamed(frame):
        return frame.rename(columns={"age": name}).replace({"y": {"AML": name}})

    fit, new = vda("y ~ .", renamed(clinic), LIGHT), renamed(clinic_frame(400, seed=1))
    reports = [
        fit.summary(),
        fit.assess(new),
        fit.infer(new),
        fit.stability(n_subsamples=4).summary(),
    ]
    for report in [*reports, cross_validate("y ~ .", renamed(clinic), LIGHT, cv=2).summary()]:
        assert re.search(rf"^{re.escape(name)} ", str(report), re.MULTILINE)
        for page in (report.to_html(), MarkdownIt().enable("table").render(report.to_markdown())):
            cells = re.findall(r"<td[^>]*>([^<]*)</td>", page)
            assert name in [html.unescape(cell).strip() for cell in cells]


def test_latex_escapes_special_characters(clinic):
    latex = vda("y ~ .", clinic.rename(columns={"age": "a_b$c<1>&"}), LIGHT).summary().to_latex()
    assert r"a\_b\$c\textless{}1\textgreater{}\&" in latex and not re.search(
        r"(?<!\\)[%$_#]", latex
    )


def test_assessment_agrees_with_other_libraries(clinic):
    fit, new = vda("y ~ .", clinic, cv=3), clinic_frame(200, seed=1)
    result, truth, predicted = fit.assess(new), new["y"], fit.predict(new)
    wrong = int((truth != predicted).sum())
    np.testing.assert_array_equal(result.confusion, metrics.confusion_matrix(truth, predicted))
    assert result.error == wrong / 200
    assert result.error_interval == pytest.approx(
        scipy.stats.binomtest(wrong, 200).proportion_ci(method="wilson")
    )
    assert result.balanced_error == pytest.approx(
        1 - metrics.balanced_accuracy_score(truth, predicted)
    )
    assert result.kappa == pytest.approx(metrics.cohen_kappa_score(truth, predicted))
    assert result.log_loss == pytest.approx(metrics.log_loss(truth, fit.predict_proba(new)))
    assert result.brier == pytest.approx(brier_by_class(truth, fit.predict_proba(new)))
    precision, recall, *_ = metrics.precision_recall_fscore_support(truth, predicted, average=None)
    np.testing.assert_allclose(result.per_class[["precision", "recall"]].T, [precision, recall])
    assert "Optimistic" not in str(result) and "Optimistic: 90 rows" in str(fit.assess(clinic))


def test_assessment_takes_shuffled_rows(clinic):
    new = clinic_frame(seed=1).sample(frac=1, random_state=0)
    fit = vda("C(y) ~ .", clinic, LIGHT)
    expected = (fit.predict(new) != new["y"]).mean()
    assert fit.assess(new).error == fit.assess(new, new["y"].to_numpy()).error == expected


def test_assessment_reports_rows_and_classes_that_are_absent(clinic):
    fit, new = vda("y ~ .", clinic, LIGHT), clinic_frame(seed=1).query("y == 'AML'").copy()
    new.iloc[0, 1] = np.nan
    with pytest.warns(VDAWarning, match="Left out 1 row"):
        result = fit.assess(new)
    assert result.nobs == 29 and result.balanced_error == pytest.approx(result.error)
    with pytest.raises(VDAError, match="'other'"):
        fit.assess(new.assign(y="other"))


def test_tests_agree_with_statsmodels(clinic):
    new = clinic_frame(400, seed=1)
    table = vda("y ~ age + site + noise", clinic, Penalty(ridge=1)).infer(new).table
    coded = new.assign(y=pd.factorize(new["y"])[0])
    whole = mnlogit("y ~ age + site + noise", coded).fit(disp=False)
    for term, df in {"age": 2, "site": 4, "noise": 2}.items():
        rest = mnlogit(f"y ~ age + site + noise - {term}", coded).fit(disp=False)
        statistic = 2 * (whole.llf - rest.llf)
        assert table.loc[term, "df"] == df
        assert table.loc[term, "p_value"] == pytest.approx(
            scipy.stats.chi2.sf(statistic, df), rel=1e-5, abs=0
        )
    ordered = table.sort_values("p_value")
    np.testing.assert_allclose(ordered["p_adjusted"], ordered["p_value"] * [3, 2, 1])


@pytest.mark.parametrize(
    "disguise",
    [
        lambda frame: frame,
        lambda frame: frame.sample(40, random_state=0).reset_index(drop=True),
        lambda frame: pd.concat([clinic_frame(400, seed=1), frame[:1]]),
        lambda frame: frame.round(12).iloc[:, ::-1],
    ],
)
def test_training_rows_are_refused(clinic, disguise):
    with pytest.raises(VDAError, match="training rows"):
        vda("y ~ .", clinic, LIGHT).infer(disguise(clinic))


def test_discrete_rows_that_match_by_chance_are_accepted(clinic):
    fit = vda("y ~ site", clinic, LIGHT)
    assert fit.infer(clinic_frame(300, seed=1)).table.loc["site", "p_value"] < 1e-6
    with pytest.raises(VDAError, match="training rows"):
        fit.infer(clinic[::-1])


def test_meaningless_tests_are_refused(khan_fit, clinic):
    with pytest.raises(VDAError, match="Too few rows"):
        khan_fit.infer(datasets.load("khan_test"))
    fit, new = vda("y ~ age + dose", clinic, LIGHT), clinic_frame(300, seed=1)
    with pytest.raises(VDAError, match="Separation"), pytest.warns(VDAWarning, match="unlike"):
        fit.infer(new.assign(age=new["age"] + 100 * (new["y"] == "ALL")))
    with pytest.warns(VDAWarning, match="Too few rows"):
        assert "too small" in str(fit.infer(new[:36]))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_any_names(clinic, tmp_path):
    names = {"age": "TNF-\u03b1 ≥ 5 µg/m²", "dose": "größe ± Δ", "noise": "年齢 ą ẽ 😀 Ω"}
    data = clinic.rename(columns=names).replace({"y": {"AML": "\u03b3δ T ≤ 2°", "CML": "[a]*"}})
    body = vda("y ~ .", data, Penalty(ridge=1)).summary().to_latex()
    assert r"TNF-\ensuremath{\alpha} \ensuremath{\geq} 5" in body
    page = "\\documentclass{article}\n\\begin{document}\n" + body + "\\end{document}\n"
    (tmp_path / "page.tex").write_text(page, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-600:]
