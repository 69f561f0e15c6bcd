"""Choosing the writer of a scorer by the name of its file."""

import os
import pathlib

from vdastat.errors import VDAError
from vdastat.io.export.blueprint import Blueprint
from vdastat.io.export.python_script import write_python
from vdastat.io.export.r_script import write_r
from vdastat.io.export.workbook import write_workbook
from vdastat.io.files import replacing
from vdastat.models.fitted import Fitted

_WRITERS = {".r": write_r, ".py": write_python, ".xlsx": write_workbook}


def write_scorer(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    if (writer := _WRITERS.get(pathlib.Path(path).suffix.lower())) is None:
        raise VDAError(f"Cannot export to {os.fspath(path)!r}. End the name in .R, .py or .xlsx.")
    with replacing(path, "export") as file:
        file.write(writer(Blueprint.of(fitted.model, is_sheet=writer is write_workbook)))
