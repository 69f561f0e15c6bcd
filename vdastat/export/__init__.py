"""Scorers that need no vdastat: one description, and a writer for each kind of file."""

import os
import pathlib

from vdastat.errors import VDAError
from vdastat.export.python_script import write_python
from vdastat.export.r_script import write_r
from vdastat.export.scorer import Blueprint
from vdastat.export.workbook import write_workbook
from vdastat.fitting.fitted import Fitted
from vdastat.storage.files import replacing

_WRITERS = {".r": write_r, ".py": write_python, ".xlsx": write_workbook}


def write_scorer(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    if (writer := _WRITERS.get(pathlib.Path(path).suffix.lower())) is None:
        raise VDAError(f"Cannot export to {os.fspath(path)!r}. End the name in .R, .py or .xlsx.")
    with replacing(path, "export") as file:
        file.write(writer(Blueprint.of(fitted.model)))
