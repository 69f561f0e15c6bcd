"""Exported scorers, each run by its own program and held to `predict_proba`."""

import functools
import json
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from unittest import mock

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
from helpers import blobs, clinic_frame, measured
from openpyxl.utils import get_column_letter
from openpyxl.utils.escape import unescape

from vdastat import Penalty, VDAError, VDAResults, VDAWarning, load, vda, vda_matrix
from vdastat.models.fitted import Fitted

RIDGE = Penalty(ridge=0.05)  # keeps every term, so that every one is tested
CUT = 55
ODD = ['a"b', "it's", "two\nlines", "back\\slash", "é𝛃中", "=1+1", "a*", "a?", "ab", "AB", "#{0}$x"]
ODD += ["<r>x</r>", "007", "TRUE"]


def fitted(formula, data, penalty=RIDGE, **options):
    return vda(formula, data, penalty, **{"decision": "linear", "n_jobs": 1} | options)


def clinic():
    frame = clinic_frame()
    return frame.assign(
        y=pd.Categorical(frame["y"], ["CML", "ALL", "AML"], ordered=True),
        sex=np.where(frame["noise"] > 0, "F", "M"),
        stage=frame["count"] % 3 + 1,
        smokes=frame["count"] % 2 == 0,
        drinks=frame["count"] % 5 < 2,
    )


def genes(p=12):
    x, codes = blobs(90, p, shift=2.5)
    frame = pd.DataFrame(np.round(x + 6, 1), columns=[f"g{j}" for j in range(p)])  # with ties
    return frame.assign(y=codes, site=clinic_frame()["site"], lab=np.arange(90) // 30)


def holed(frame, columns):
    """Some complete rows, then one that lacks each of `columns`."""
    rows = frame.iloc[: 5 + len(columns)].astype(dict.fromkeys(columns, object))
    for row, name in enumerate(columns, 5):
        rows.loc[row, name] = None
    return rows


def of_formula(right, **options):
    rows = holed(clinic(), ["age", "dose", "site", "stage"])
    rows.loc[:1, "age"] = [5.0, 120.0]  # beyond any knots
    return fitted(f"y ~ {right}", clinic(), **options), rows


def normalised(method, **options):
    fit = fitted("y ~ . - lab", genes(), normalize=method, **options)
    rows = holed(genes(), ["g0", "g11"])
    rows.loc[0, "g0":"g11"] = 0.1
    if not options.get("missing"):
        rows.loc[1, "g8":"g11"] = None
    return fit, rows


def panel(method, **options):
    fit = fitted(
        "y ~ . - site", genes(), "auto", n_terms=3, normalize=method, study="lab", **options
    )
    return fit, holed(genes(), ["g0", "g11"])


def adapted(method):
    fit, rows = panel(method)
    cohort = genes().drop(columns=["g9", "g10"])
    cohort.loc[:, "g0":"g2"] += 1.5
    return fit.adapt(cohort), rows.drop(columns="g9")


def raw(kinds, method=None, **options):
    """The rows are of each study's kind, and the first is a failed sample."""
    parts = [measured(kind, seed, p=24).assign(lab=seed) for seed, kind in enumerate(kinds)]
    preprocess = "auto" if len(kinds) > 1 else kinds[0]
    options |= {"preprocess": preprocess, "normalize": method, "n_terms": 4, "study": "lab"}
    fit = fitted("y ~ .", pd.concat(parts, ignore_index=True), cv=2, **options)
    rows = holed(pd.concat([part[:4] for part in parts * 2], ignore_index=True), ["g0", "g23"])
    rows.loc[0, "g0":"g23"] = 0
    return fit, rows.fillna("Undetermined") if kinds == ["ct"] else rows


def ruled(case, **rule):
    fit = case()[0]
    return fit.with_rule(**rule), clinic()[:30]


def of_smokers():
    return (fitted("smokes ~ age + sex + dose", clinic(), cv=3),)


def with_total():
    fit, rows = raw(["counts"])
    total = rows.loc[:, "g0":"g23"].sum(axis=1)
    return fit, rows[fit.selected].assign(total_counts=total.astype(float))


def adapted_to_ct():
    fit = raw(["ready", "counts"], "ratio")[0]
    return fit.adapt(measured("ct", p=24), preprocess="ct"), raw(["ct"])[1]


def odd_names():
    x, codes = blobs(14 * 12, len(ODD), len(ODD))
    frame = pd.DataFrame(x, columns=ODD).assign(y=np.array(ODD)[codes])
    frame["HLA-A"] = pd.Categorical(np.array(ODD)[(codes + (x[:, 0] > 0)) % len(ODD)])
    return fitted("y ~ .", frame), frame.iloc[:28]


def floored():
    """Only a model of release 0.3.0 has a floor under its probabilities."""
    x, codes = blobs(240, 8, 8, shift=5)
    model = vda_matrix(x, codes, RIDGE, cv=3, decision="vertex", n_jobs=1)._model
    scores = replace(model.tuned.scores, floor=np.array([1 / (242 * 8)]))
    fit = VDAResults(Fitted(replace(model, tuned=replace(model.tuned, scores=scores)), None))
    return fit, pd.DataFrame(x[:8] * np.geomspace(0.01, 100, 8)[:, None]).add_prefix("x")


def of_matrix(wrap):
    x, codes = blobs()
    x[x < 0] = 0
    fit = vda_matrix(wrap(scipy.sparse.csr_matrix(x)), codes, RIDGE, normalize="rank", n_jobs=1)
    return fit, pd.DataFrame(x[:8], columns=fit._model.setup.design.term_names)


def reloaded(case, folder):
    fit, rows = case()
    fit.save(folder / "model.vda")
    return load(folder / "model.vda"), rows


CODE = (
    "log(dose) + np.log2(age) + log(count, 3) + sqrt(age) + log1p(dose) + abs(noise) + scale(age)"
    " + center(log10(dose)) + I(-age**2 / (1 + exp(noise))) + I(age > CUT) + np.maximum(noise, 0)"
    " + I((site == 'node') | ~(dose <= 1)) + I(site %in% c('node', 'blood')) + I(smokes & drinks)"
    " + ifelse(noise > 0, log(noise), -1) + ifelse(age > 55, 'old', 'young') + I(stage != 2)"
)
BASES = "poly(age, 3) + poly(dose, 2, raw=True) + bs(age, df=5) + ns(log(age), df=3):sex"
CONTRASTS = (
    "C(site, contr.sum) * age + relevel(factor(stage), '2') + C(site, contr.poly):dose + sex:site"
    " + factor(stage, c(1, 2, 3), c('early', 'early', 'late')) + C(smokes)"
)
GAPS = "ifelse(is.na(age), 50, age) + is.na(site) + ifelse(sex == 'F', dose, 0)"
partial = functools.partial
CASES = {
    "factors": partial(of_formula, "."),
    "no terms": partial(of_formula, "age", penalty=Penalty(lasso=10)),
    "imputed": partial(of_formula, "age * site + log(dose) + C(stage)", missing="impute"),
    "code": partial(of_formula, CODE),
    "imputed code": partial(of_formula, CODE, missing="impute"),
    "long code": partial(of_formula, f"I({' + '.join(['age', 'dose'] * 40)})"),
    "bases": partial(of_formula, BASES),
    "low degrees": partial(of_formula, "bs(age, df=3, degree=1) + ns(dose) + bs(count, degree=2)"),
    "contrasts": partial(of_formula, CONTRASTS),
    "code for gaps": lambda: (
        fitted(f"y ~ {GAPS}", pd.concat([clinic(), rows := of_formula("age")[1]])),
        rows,
    ),
    "weights and groups": partial(
        of_formula,
        ". - count",
        weights="count",
        class_weight="balanced",
        groups={"both": ["age", "dose"]},
        penalty=Penalty(euclidean=0.02),
    ),
    "ordered classes": partial(of_formula, "age + site", vertices="ordered"),
    "ensemble": partial(of_formula, "age + dose + site", penalty="ensemble", cv=3),
    "two classes": lambda: (fitted("smokes ~ age + sex", clinic()), clinic()[:5]),
    "floor": floored,
    "odd names": odd_names,
    "sparse": partial(of_matrix, lambda x: x),
    "anndata": partial(of_matrix, anndata.AnnData),
    **{method: partial(normalised, method) for method in ("zscore", "rank")},
    **{f"imputed {m}": partial(normalised, m, missing="impute") for m in ("zscore", "rank")},
    "imputed ratio": partial(panel, "ratio", missing="impute"),
    **{f"adapted {m}": partial(adapted, m) for m in (None, "zscore", "rank", "ratio")},
    **{f"counts {m}": partial(raw, ["counts"], m) for m in (None, "zscore", "ratio")},
    "target": partial(ruled, of_smokers, sensitivity=0.7, positive=False, prior=[0.2, 0.8]),
    "grey zone": partial(ruled, of_smokers, threshold=0.48, min_probability=0.51),
    "parents": partial(
        ruled,
        partial(of_formula, "age + dose"),
        costs={"AML": 3},
        min_probability=0.8,
        parents={"CML": "myeloid", "AML": "myeloid"},
    ),
    "counts with a total": with_total,
    "imputed counts": partial(raw, ["counts"], "rank", missing="impute"),
    "intensities": partial(raw, ["intensities"], "rank"),
    "ct": partial(raw, ["ct"]),
    "adapted to ct": adapted_to_ct,
    "several kinds": partial(raw, ["ready", "counts", "intensities"], "zscore"),
}
SAVED = ["code", "bases", "contrasts", "adapted rank", "target", "parents"]
# Workbooks are slow to open, so they get the cases that between them use every formula.
IN_ENGINE = ["imputed", "floor", "adapted rank", "saved parents"]
IN_OFFICE = [*IN_ENGINE, "saved code", "saved bases", "saved contrasts", "odd names", "zscore"]
IN_OFFICE += ["imputed ratio", "code for gaps", "counts with a total", "imputed counts"]
IN_OFFICE += ["adapted to ct", "several kinds", "saved target", "grey zone"]
MISTAKES = {
    "unseen level": ("site", "Node", "not seen in fitting"),
    "wildcard": ("site", "n*", "not seen in fitting"),
    "unseen number": ("stage", 4, "not seen in fitting"),
    "text for a number": ("age", "12,5", "'age' must hold"),
    "number for text": ("site", 1, "'site' must hold text"),
    "undefined": ("dose", 0.0, "log(dose) is infinite or undefined"),
}


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """By name, a model and the rows to score."""
    folder = tmp_path_factory.mktemp("saved")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VDAWarning)
        found = {name: case() for name, case in CASES.items()}
        found |= {f"saved {name}": reloaded(partial(found.get, name), folder) for name in SAVED}
    fit, rows = found["imputed"]
    for name, (column, value, _) in MISTAKES.items():
        found[name] = fit, rows[:1].assign(**{column: value})
    found["absent"] = fit, rows.drop(columns="age")
    fit, rows = found["imputed rank"]
    # A model that imputes answers even for a row that lacks a quarter, and so must its scorer.
    found["thin"] = fit, rows[1:2].assign(g8=None, g9=None, g10=None)
    return found


# Each runner gives, for each job, an error's text or else (classes, probabilities, calls).

PYTHON = """
import json, runpy, sys
def run(stem):
    scorer, rows = runpy.run_path(stem + ".py"), json.load(open(stem + ".json"))
    try:
        p = scorer["predict_proba"](rows)
    except ValueError as error:
        return str(error)
    return list(p[0]), [list(row.values()) for row in p], scorer["predict_class"](rows)
print(json.dumps([run(stem) for stem in sys.argv[1:]]))
"""
R = r"""
listed <- function(x) paste0("[", paste(x, collapse = ","), "]")
coded <- function(x) listed(sapply(x, function(s) if (is.na(s)) "null" else listed(utf8ToInt(s))))
for (stem in commandArgs(TRUE)) {
  source(paste0(stem, ".R"))
  rows <- read.csv(paste0(stem, ".csv"), check.names = !grepl("odd", stem), encoding = "UTF-8")
  cat(tryCatch({
    p <- predict_proba(rows)
    stopifnot(nrow(predict_proba(rows[0, ])) == 0, all.equal(predict_proba(rows[1, ]), p[1, ]))
    shares <- apply(p, 1, function(row) listed(ifelse(is.na(row), "NaN", sprintf("%.17g", row))))
    listed(c(coded(names(p)), listed(shares), coded(as.character(predict_class(rows)))))
  }, error = function(e) coded(conditionMessage(e))), "\n")
}
"""


def output(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_python(jobs, folder):
    for name, (fit, rows) in jobs.items():
        fit.export(folder / f"{name}.py")
        (folder / f"{name}.json").write_text(json.dumps(rows.to_dict("records")))
    return json.loads(output(sys.executable, "-I", "-S", "-c", PYTHON, *jobs, folder=folder))


def run_r(jobs, folder):
    for name, (fit, rows) in jobs.items():
        fit.export(folder / f"{name}.R")
        rows.to_csv(folder / f"{name}.csv", index=False)
    (folder / "run.R").write_text(R)

    def texts(coded):
        return [codes and "".join(map(chr, codes)) for codes in coded]

    lines = output("Rscript", "--vanilla", "run.R", *jobs, folder=folder).splitlines()
    return [
        texts(found)[0] if len(found) == 1 else (texts(found[0]), found[1], texts(found[2]))
        for found in map(json.loads, lines)
    ]


def fill_workbook(fit, rows, path):
    """Type `rows` below the example."""
    with mock.patch(
        "vdastat.io.export.workbook._MOST_CASES", 1 + len(rows)
    ):  # spare rows cost time
        fit.export(path)
    book = openpyxl.load_workbook(path)
    sheet = book["Cases"]
    for heading in sheet[3]:
        if sheet.cell(5, heading.column).value is None and heading.value in rows:
            for row, value in enumerate(rows[heading.value].tolist(), 5):
                cell = sheet.cell(row, heading.column, None if pd.isna(value) else value)
                cell.data_type = "s" if isinstance(value, str) else cell.data_type
        heading.data_type = "s"
    book.save(path)


def read_answers(value_at, n_rows, k):
    def cell(row, column):
        value = value_at(row, column)
        return (
            unescape(value) if isinstance(value, str) and value else value if value != "" else None
        )

    assert cell(4, 3) is not None and cell(4, 3 + k) is None, "the example has an answer"
    rows = range(5, 5 + n_rows)
    if (problem := cell(5, 3 + k)) and n_rows == 1:
        assert cell(5, 2) is None and cell(5, 3) is None
        return problem
    shares = [[cell(row, 3 + c) for c in range(k)] for row in rows]
    return [cell(3, 3 + c) for c in range(k)], shares, [cell(row, 2) for row in rows]


def run_workbook(jobs, folder, has_office):
    for name, (fit, rows) in jobs.items():
        fill_workbook(fit, rows, folder / f"{name}.xlsx")
    if has_office:
        profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
        convert = "--headless", "--convert-to", "xlsx", "--outdir", "done"
        output("soffice", profile, *convert, *(f"{name}.xlsx" for name in jobs), folder=folder)

    def reader(name):
        if has_office:
            sheet = openpyxl.load_workbook(folder / "done" / f"{name}.xlsx", data_only=True)[
                "Cases"
            ]
            return lambda row, column: sheet.cell(row, column).value
        import formulas  # slow to import

        cells = formulas.ExcelModel().loads(str(folder / f"{name}.xlsx")).finish().calculate()
        place = f"'[{name}.xlsx]CASES'!{{}}{{}}".format
        return lambda row, column: cells[place(get_column_letter(column), row)].value[0, 0]

    return [read_answers(reader(n), len(rows), len(fit.classes)) for n, (fit, rows) in jobs.items()]


@pytest.fixture(scope="module", params=["py", "R", "xlsx"])
def answers(request, jobs, tmp_path_factory):
    if request.param == "R" and not shutil.which("Rscript"):
        pytest.skip("Rscript is not installed")
    run = {"py": run_python, "R": run_r}.get(request.param)
    if run is None:
        has_office = bool(shutil.which("soffice"))
        names = [*MISTAKES, "thin", *(IN_OFFICE if has_office else IN_ENGINE)]
        run, jobs = partial(run_workbook, has_office=has_office), {n: jobs[n] for n in names}
    return dict(zip(jobs, run(jobs, tmp_path_factory.mktemp(request.param)), strict=True))


@pytest.fixture(scope="module")
def expected(jobs):
    good = {name: job for name, job in jobs.items() if name not in (*MISTAKES, "absent")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VDAWarning)
        return {
            name: (fit.predict_proba(rows), fit.predict(rows)) for name, (fit, rows) in good.items()
        }


def test_a_scorer_gives_what_the_model_gives(answers, expected):
    for name in filter(expected.__contains__, answers):
        assert not isinstance(answers[name], str), f"{name}: {answers[name]}"
        classes, shares, calls = answers[name]
        truth, called = expected[name]
        assert classes == [str(label) for label in truth.columns], name
        np.testing.assert_allclose(np.array(shares, float), truth, 0, 1e-8, err_msg=name)
        assert calls == [None if pd.isna(call) else str(call) for call in called], name
    assert {"myeloid", "ALL", None} <= set(answers["saved parents"][2])


def test_bad_rows_get_a_reason_and_no_answer(answers):
    for name, (_, _, message) in MISTAKES.items():
        assert message in answers[name], name
    assert "absent" not in answers or "'age' is not in the data" in answers["absent"]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="Rscript is not installed")
def test_r_follows_changed_names_only_where_they_are_clear(tmp_path):
    frame = clinic().rename(columns={"age": "HLA-A", "dose": "1st dose", "noise": "HLA A"})
    fit = fitted("y ~ `HLA-A` + `1st dose`", frame)
    jobs = {"clear": (fit, frame.drop(columns="HLA A")), "unclear": (fit, frame)}
    clear, unclear = run_r(jobs, tmp_path)
    np.testing.assert_allclose(clear[1], fit.predict_proba(frame), 0, 1e-8)
    assert "check.names = FALSE" in unclear


def test_the_example_is_made_of_means(tmp_path):
    fitted("y ~ age + site", frame := clinic()).export(tmp_path / "a.xlsx")
    *_, age, site = openpyxl.load_workbook(tmp_path / "a.xlsx")["Cases"][4]
    assert (age.value, site.value) == (round(frame["age"].mean(), 2), "blood")


def own(x):
    return x + 1


def curved():
    x, codes = blobs(450, 2, shift=0.5)
    return vda_matrix(
        x * 4.0 ** codes[:, None], codes, RIDGE, cv=3, decision="calibrated", n_jobs=1
    )


def with_own_log():
    def log(x):
        return x + 1

    return vda("y ~ log(age)", clinic(), RIDGE)


def too_wide():
    return vda_matrix(*blobs(12, 8200), RIDGE, n_jobs=1)


def with_term(term):
    return lambda: fitted(f"y ~ dose + {term}", clinic())


@pytest.mark.parametrize(
    ("make", "name", "message"),
    [
        (with_term("age"), "a.csv", r"\.R, \.py or \.xlsx"),
        (with_term("age"), "nowhere/a.R", "folder that exists"),
        (with_term("own(age)"), "a.R", r"own\(age\).*column of the data"),
        (with_own_log, "a.py", r"log\(age\)"),
        (with_term("I((age > 50) + (dose > 1))"), "a.py", "cannot write"),
        (with_term("I(is.na(age) | (dose > 1))"), "a.py", "cannot write"),
        (with_term("I(site > 'blood')"), "a.py", "cannot write"),
        (with_term("I(ifelse(age > 50, 'F', 'M') == sex)"), "a.py", "cannot write"),
        (lambda: vda("y ~ age", clinic(), kernel="rbf", cv=2, n_jobs=1), "a.py", "kernel.*save"),
        (curved, "a.R", "decision='linear'"),
        (too_wide, "a.xlsx", r"16,384.*\.R or \.py"),
        (lambda: CASES["no terms"]()[0], "a.xlsx", "uses no column"),
    ],
)
def test_a_refusal_names_the_way_out_and_leaves_files_alone(make, name, message, tmp_path):
    old = {tmp_path / f"a.{suffix}" for suffix in ("R", "py", "xlsx")}
    for path in old:
        path.write_text("old")
    fit = make()
    with pytest.raises(VDAError, match=message):
        fit.export(tmp_path / name)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(old, "old")
