"""For any row, a scorer gives `predict`'s answer or refuses. The models and files are drawn."""

import runpy
import shutil
import subprocess
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import measured
from test_export import fill_workbook

from vdastat import Penalty, VDAError, vda

pytestmark = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")

KINDS = ["ready", "counts", "intensities", "ct"]
GENES, PROTEINS = [f"g{j}" for j in range(24)], [f"p{j}" for j in range(12)]
N_MODELS, N_WORKBOOKS = 24, 8
FORMATS = [
    {},
    {"sep": "\t", "index": True},
    {"sep": ";", "decimal": ","},
    {"encoding": "utf-8-sig"},
]
IN_R = """
for (stem in commandArgs(TRUE)) {
  source(paste0(stem, ".R"))
  for (file in sort(Sys.glob(paste0(stem, "-*.txt")))) {
    cat(tryCatch(sprintf("%.17g", t(predict_proba(file))), error = function(e) "refused"), "\\n")
  }
}
"""


def table(value_kind, seed, n=60):
    proteins = (
        measured("intensities", seed + 50, n, p=12).drop(columns="y").set_axis(PROTEINS, axis=1)
    )
    return measured(value_kind, seed, n, p=24).join(proteins).assign(sex=["f", "m"] * (n // 2))


def drawn_model(number):
    """A fit, and the kind of value that its first study had."""
    generator = np.random.default_rng(number)
    value_kind, is_auto = KINDS[number % 4], number % 4 < 3 and number % 3 == 0
    preprocess = "auto" if is_auto else None if value_kind == "ready" else value_kind
    normalize = [None, None, "zscore", "rank", "ratio"][number % 5]
    data, options = table(value_kind, 0), {"n_terms": 4, "cv": 2, "n_jobs": 1}
    if is_auto and generator.random() < 0.6:
        other = table(KINDS[(number + 1) % 3], 1).assign(lab=1)
        data, options["study"] = pd.concat([data.assign(lab=0), other], ignore_index=True), "lab"
    formula = "y ~ ."
    if normalize != "ratio" and generator.random() < 0.5:
        formula, options["keep"] = "y ~ . + g0:sex + ns(g4, df=2)", ["g0:sex", "ns(g4, df=2)"]
        options["n_terms"] = 6
    if generator.random() < 0.5:
        options["blocks"] = {"rna": GENES, "protein": PROTEINS}
        preprocess = {"rna": preprocess, "protein": "intensities"}
        normalize = {"rna": normalize, "protein": generator.choice([None, "zscore"])}
        options["keep"], options["n_terms"] = (
            [*options.get("keep", []), "p0"],
            options["n_terms"] + 1,
        )
    else:
        data = data.drop(columns=PROTEINS)
    options |= {"missing": generator.choice(["drop", "impute"]), "decision": "linear"}
    if generator.random() < 0.5:
        options["undetected"] = [999, "<LOD"]
    fit = vda(
        formula, data, Penalty(ridge=0.05), preprocess=preprocess, normalize=normalize, **options
    )
    return fit, value_kind


def mishaps(fit, value_kind):
    """Tables of one row, the first of them sound."""
    row = table(value_kind, 7)[:1].drop(columns="y")
    panel = [name for name in GENES if name in fit.selected] or GENES[:1]
    unused = [name for name in GENES[::-1] if name not in (*fit.selected, "g4")]
    changes = [{}, *({panel[0]: value} for value in (np.nan, 0, 999, "<LOD", "ND", -1, 0.5))]
    changes += [
        dict.fromkeys(names, value) for names in (panel, GENES) for value in (np.nan, 0, 40)
    ]
    changes += [dict.fromkeys(PROTEINS, np.nan), dict.fromkeys(unused[:10], np.nan)]
    changes += [{panel[0]: text} for text in ("0x10", "N*")]
    changes += [{unused[0]: "text"}, dict.fromkeys(GENES, 0) | {panel[0]: 1}]
    rows = [row.assign(**change) for change in changes]
    rows += [table(other, 8)[:1].drop(columns="y") for other in KINDS]
    total = row[GENES].sum(axis=1)
    rows += [row.drop(columns=unused), row.drop(columns=unused).assign(total_counts=total)]
    return [*rows, row.drop(columns=unused[:1]).assign(total_counts=2 * total)]


def predicted(fit, rows):
    with warnings.catch_warnings(action="ignore"):
        try:
            return fit.predict_proba(rows).to_numpy().ravel()
        except VDAError:
            return None


@pytest.fixture(scope="module")
def cases():
    """Each has a fit, its tables, and what `predict_proba` gives for each or None."""
    with warnings.catch_warnings(action="ignore"):
        models = [drawn_model(number) for number in range(N_MODELS)]
    tables = [mishaps(*model) for model in models]
    return [
        (fit, own, [predicted(fit, rows) for rows in own])
        for (fit, _), own in zip(models, tables, strict=True)
    ]


def assert_law(answers, expected, number):
    assert answers[0] is not None, f"model {number} refuses a sound row"
    for place, (answer, truth) in enumerate(zip(answers, expected, strict=True)):
        if answer is not None:
            assert truth is not None, f"model {number} answers table {place}, which predict refuses"
            np.testing.assert_allclose(answer, truth, atol=1e-7, err_msg=f"{number}, {place}")


def saved(cases, folder, suffix):
    for number, (fit, tables, _) in enumerate(cases):
        fit.export(folder / f"m{number:02}.{suffix}")
        for place, rows in enumerate(tables):
            options = {"index": False} | FORMATS[(number + place) % len(FORMATS)]
            rows.to_csv(folder / f"m{number:02}-{place:02}.txt", **options)
    return [f"m{number:02}" for number in range(len(cases))]


def test_the_python_script(cases, tmp_path):
    def answer(scorer, file):
        try:
            return [chance for row in scorer(file) for chance in row.values()]
        except ValueError:
            return None

    n_answered = 0
    for number, stem in enumerate(saved(cases, tmp_path, "py")):
        scorer = runpy.run_path(str(tmp_path / f"{stem}.py"))["predict_proba"]
        answers = [answer(scorer, file) for file in sorted(tmp_path.glob(f"{stem}-*"))]
        assert_law(answers, cases[number][2], number)
        n_answered += sum(each is not None for each in answers)
    # Refusing everything would obey the law too.
    assert n_answered > 0.9 * sum(each is not None for case in cases for each in case[2])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="Rscript is not installed")
def test_the_r_script(cases, tmp_path):
    (tmp_path / "run.R").write_text(IN_R)
    command = ["Rscript", "--vanilla", "run.R", *saved(cases, tmp_path, "R")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    lines = iter(done.stdout.replace("NA", "nan").splitlines())
    for number, (_, tables, expected) in enumerate(cases):
        texts = [next(lines).split() for _ in tables]
        assert_law(
            [None if t == ["refused"] else np.array(t, float) for t in texts], expected, number
        )


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_the_workbook(cases, tmp_path):
    """Its columns are fixed, so it is held to `predict` on just those."""
    chosen, filled = cases[:N_WORKBOOKS], []
    for number, (fit, tables, _) in enumerate(chosen):
        rows = pd.concat([own.astype(object) for own in tables[:-3]], ignore_index=True)
        totals = rows[GENES].apply(pd.to_numeric, errors="coerce").sum(axis=1)
        filled.append(rows.assign(total_counts=totals))
        fill_workbook(fit, filled[-1], tmp_path / f"{number}.xlsx")
    command = ["soffice", f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}", "--headless"]
    command += ["--convert-to", "xlsx", "--outdir", "done", *tmp_path.glob("*.xlsx")]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    for number, ((fit, _, _), rows) in enumerate(zip(chosen, filled, strict=True)):
        sheet = openpyxl.load_workbook(tmp_path / "done" / f"{number}.xlsx", data_only=True)[
            "Cases"
        ]
        rows = rows[rows.columns.intersection([cell.value for cell in sheet[3]])]
        answers = [[cell.value for cell in sheet[5 + i][2:5]] for i in range(len(rows))]
        expected = [predicted(fit, rows[i : i + 1].infer_objects()) for i in range(len(rows))]
        assert_law([own if own[0] not in (None, "") else None for own in answers], expected, number)
