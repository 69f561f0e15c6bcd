"""Scorers that need no vdastat: one description, and a writer for each kind of file."""

import os
import pathlib
import secrets

from vdastat.errors import VDAError
from vdastat.export.python_script import write_python
from vdastat.export.r_script import write_r
from vdastat.export.scorer import Blueprint
from vdastat.export.workbook import write_workbook
from vdastat.fitting.fitted import Fitted

_WRITERS = {".r": write_r, ".py": write_python, ".xlsx": write_workbook}


def write_scorer(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """Write beside `path`, then rename, so that a failure leaves any old file whole."""
    target, refusal = pathlib.Path(path).expanduser(), f"Cannot export to {os.fspath(path)!r}."
    if (writer := _WRITERS.get(target.suffix.lower())) is None:
        raise VDAError(f"{refusal} End the name in .R, .py or .xlsx.")
    if not target.parent.is_dir() or target.is_dir():
        raise VDAError(f"{refusal} Name a file in a folder that exists.")
    content = writer(Blueprint.of(fitted.model))
    draft = target.with_name(f".vdastat-{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
