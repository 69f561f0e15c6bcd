"""The exported scripts on files as spreadsheets and R leave them."""

import csv
import runpy
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import clinic_frame, measured

from vdastat import Penalty, VDAWarning, vda

DATA = clinic_frame().round(2).rename(columns={"noise": "HLA-A"})
DATA = DATA.assign(sex=["F", "M"] * 45, site=DATA["site"].replace("node", "nœud"))
ROWS = DATA[:8:2].drop(columns="y")
TEXT = ROWS.to_csv(index=False)
GOOD = {
    "mark": TEXT.encode("utf-8-sig"),
    "wide": ROWS.to_csv(index=False, sep="\t").encode("utf-16"),
    "european": (ROWS.to_csv(index=False, sep=";", decimal=",") + ";;;;;\n").encode("cp1252"),
    "from r": ROWS.rename(columns={"HLA-A": "HLA.A"}).to_csv(quoting=csv.QUOTE_ALL).encode(),
}
BAD = {
    "long": (TEXT.replace(".", ",", 1), "Row 1 has 7 cells"),
    "short": (TEXT.removesuffix(",F\n"), "Row 4 has 5 cells"),
    "level": (TEXT.replace(",F", ",f"), "'sex' is 'f'"),
    "number": (TEXT.replace(str(ROWS["age"][0]), "#VALUE!"), "'#VALUE!'"),
    "quote": (TEXT.replace(",F", ',F"'), '"'),
    "header": (TEXT.replace("dose", "Dose"), "'Dose'"),
}
IN_R = """
source("scorer.R")
answer <- function(rows) {
  tryCatch(paste(predict_proba(rows)$ALL, collapse = " "), error = conditionMessage)
}
for (name in commandArgs(TRUE)) cat(answer(name), "\\n")
cat(answer(read.csv("mark", encoding = "UTF-8")), "\\n")
"""


@pytest.fixture(scope="module")
def fit():
    named = DATA.rename(columns={"y": "Diagnosis coding: ICD10"})
    return vda("`Diagnosis coding: ICD10` ~ .", named, Penalty(ridge=0.1), decision="linear")


@pytest.mark.parametrize("language", ["py", "R"])
def test_a_file_is_read_rightly_or_its_fault_is_shown(fit, language, tmp_path):
    files = GOOD | {name: text.encode() for name, (text, _) in BAD.items()}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    fit.export(tmp_path / f"scorer.{language}")
    if language == "R":
        if not shutil.which("Rscript"):
            pytest.skip("Rscript is not installed")
        (tmp_path / "run.R").write_text(IN_R)
        command = ["Rscript", "--vanilla", "run.R", *files]
        answers = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
        answers = answers.decode(errors="replace").splitlines()
    else:
        scorer, answers = runpy.run_path(str(tmp_path / "scorer.py"))["predict_proba"], []
        by_reader = csv.DictReader(GOOD["mark"].decode().splitlines())
        for rows in [*(tmp_path / name for name in files), by_reader]:
            try:
                answers.append(" ".join(str(row["ALL"]) for row in scorer(rows)))
            except ValueError as error:
                answers.append(str(error))
    for name, answer in zip([*files, "by the usual reader"], answers, strict=True):
        if name in BAD:
            assert BAD[name][1] in answer
        else:
            found = np.array(answer.split(), float)
            np.testing.assert_allclose(found, fit.predict_proba(ROWS)["ALL"], err_msg=name)


@pytest.mark.parametrize(("name", "message"), [("long", "more cells"), ("short", "fewer cells")])
def test_the_python_scorer_refuses_a_ragged_row_from_dictreader(fit, name, message, tmp_path):
    fit.export(tmp_path / "scorer.py")
    scorer = runpy.run_path(str(tmp_path / "scorer.py"))["predict_class"]
    with pytest.raises(ValueError, match=message):
        scorer(csv.DictReader(BAD[name][0].splitlines()))
    assert scorer(pd.DataFrame(ROWS).assign(sex=None).to_dict("records")) == [None] * 4


def answers_of(fit, language, files, folder):
    """For each file, the first class's probabilities, or the text of the refusal."""
    fit.export(folder / f"scorer.{language}")
    for name, text in files.items():
        (folder / name).write_text(text)
    if language == "py":
        scorer, answers = runpy.run_path(str(folder / "scorer.py"))["predict_proba"], []
        for name in files:
            try:
                answers.append(" ".join(str(row["0"]) for row in scorer(folder / name)))
            except ValueError as error:
                answers.append(str(error))
        return answers
    if not shutil.which("Rscript"):
        pytest.skip("Rscript is not installed")
    (folder / "run.R").write_text(IN_R.replace("$ALL", "[[1]]").rsplit("cat(", 1)[0])
    command = ["Rscript", "--vanilla", "run.R", *files]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return done.stdout.replace("NA", "nan").splitlines()


@pytest.mark.parametrize("language", ["py", "R"])
def test_a_blank_row_of_one_column_keeps_its_place(language, tmp_path):
    fit = vda("y ~ g0", measured("ready"), Penalty(ridge=0.1), decision="linear")
    files = {
        "quoted": 'g0\n5.5\n""\n7\n""\n',
        "bare": "g0\n5.5\n\n7\n\n",
        "dos": "g0\r\n5.5\r\n \r\n7\r\nNA",
    }
    expected = fit.predict_proba({"g0": [5.5, np.nan, 7, np.nan]})[0]
    for answer in answers_of(fit, language, files, tmp_path):
        np.testing.assert_allclose(np.array(answer.split(), float), expected)


@pytest.mark.parametrize("language", ["py", "R"])
def test_a_point_that_may_mark_thousands_is_refused(language, tmp_path):
    fit = vda(
        "y ~ g0 + g4",
        measured("intensities"),
        Penalty(ridge=0.1),
        preprocess="intensities",
        decision="linear",
    )
    files = {"german": "g0;g4\n1.782;154\n", "tabs": "g0\tg4\n12.782\t1.154.000\n"}
    files |= {"clear": "g0;g4\n1.782;15.4\n", "commas": "g0,g4\n1.782,15.4\n"}
    german, tabs, *others = answers_of(fit, language, files, tmp_path)
    assert "'1.782' may mark thousands" in german and "may mark thousands" in tabs
    with pytest.warns(VDAWarning):
        expected = fit.predict_proba({"g0": [1.782], "g4": [15.4]})[0]
    np.testing.assert_allclose(np.array(others, float), [expected[0]] * 2)
