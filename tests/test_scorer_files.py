"""The exported scripts on files as spreadsheets and R leave them."""

import csv
import runpy
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import clinic_frame

from vdastat import Penalty, vda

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
