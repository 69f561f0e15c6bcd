"""`report`: everything about a model on one self-contained HTML page."""

import base64
import html
import importlib.metadata
import io
import os
import pathlib
import platform
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vdastat.errors import VDAError, VDAWarning, listing
from vdastat.fitting.fitted import Fitted
from vdastat.report import labelled
from vdastat.report.assessment import Assessment
from vdastat.report.document import Grid, Report
from vdastat.report.equation import equation_frame, log_odds_formula, why_no_equation
from vdastat.report.groups import group_frame
from vdastat.report.markers import marker_frame
from vdastat.report.methods import methods_text
from vdastat.report.plots import figures, style
from vdastat.report.summary import summarise
from vdastat.version import VERSION
from vdastat.wording import shown

_MOST_EQUATION_ROWS, _MARKERS_PER_CLASS = 1000, 10
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic", "matplotlib")
_CAPTIONS = {
    "heatmap": "Heat map of the selected terms",
    "vertices": "Cases in vertex space",
    "coef": "Largest coefficients",
    "size": "Error by number of terms",
    "cv": "Cross-validation",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 60em; margin: 2em auto;
       padding: 0 1em; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2em; }
table { border-collapse: collapse; margin: 0.5em 0 1em; font-variant-numeric: tabular-nums; }
th, td { padding: 0.1em 0.7em; vertical-align: top; }
thead th { border-bottom: 1px solid #888; }
.vdastat { overflow-x: auto; }
.long { max-height: 32em; overflow-y: auto; }
img { max-width: 100%; margin: 0.5em; vertical-align: top; }
pre { white-space: pre-wrap; }
@media print { .long { max-height: none; } }
"""


def write_page(
    fitted: Fitted, path: str | os.PathLike[str], data: Any, y: Any, options: dict[str, Any]
) -> None:
    target = pathlib.Path(path).expanduser()
    if not target.parent.is_dir() or target.is_dir():
        raise VDAError(f"Cannot write {os.fspath(path)!r}. Name a file in a folder that exists.")
    if unknown := set(options) - {
        "positive",
        "prior",
        "costs",
        "weights",
        "freq_weights",
        "groups",
    }:
        raise TypeError(f"report() has no option {listing(unknown)}.")
    if data is None and (options or y is not None):
        raise VDAError(
            "y, positive, prior and costs describe a validation. Pass its rows as data=."
        )
    assessment = None if data is None else labelled.assess(fitted, data, y, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=VDAWarning)  # assess has said it all
        sections = {
            "Summary": summarise(fitted.model, None).to_html(),
            "Equation": _equation(fitted),
            "Markers": _markers(fitted) + _groups(fitted),
            "Figures": _figures(fitted, data if y is None else (data, y)),
            "Validation": _validation(assessment),
            "Methods": _methods(fitted, assessment),
            "Versions": _versions(),
        }
    title = html.escape(f"Classifier of {fitted.model.setup.classes.name}")
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
    target.write_text(
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta name="viewport" content="width=device-width">\n<title>{title}</title>\n'
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{body}\n</body>\n</html>\n",
        "utf-8",
        "backslashreplace",
    )


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _table(title: str, frame: pd.DataFrame, digits: int) -> str:
    def cell(value: Any) -> str:
        return f"{value:.{digits}g}" if isinstance(value, float) else shown(value)

    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    align = "".join("r" if dtype.kind == "f" else "l" for dtype in frame.dtypes)
    grid = Grid(rows, [shown(name) if name != "" else "" for name in frame.columns], align=align)
    return f'<div class="long">{Report(title, [grid]).to_html()}</div>'


def _equation(fitted: Fitted) -> str:
    if reason := why_no_equation(fitted.model):
        return _paragraph(f"No equation: {reason}")
    equation = equation_frame(fitted.model)
    if len(equation) > _MOST_EQUATION_ROWS:
        return _paragraph(f"The equation has {len(equation):,} rows; equation() gives them all.")
    if equation.shape[1] == 2:
        return f"<pre>{html.escape(log_odds_formula(equation))}</pre>"
    table = pd.DataFrame(equation).reset_index(names="", allow_duplicates=True)
    return _table("The softmax of these class scores gives the probabilities", table, 6)


def _markers(fitted: Fitted) -> str:
    try:
        markers = marker_frame(fitted.model)
    except VDAError as refusal:
        return _paragraph(str(refusal))
    if markers.empty:
        return _paragraph("No selected term sets a class apart.")
    leading = markers.groupby("class", observed=True).head(_MARKERS_PER_CLASS)
    return _table(f"Up to {_MARKERS_PER_CLASS} for each class", leading, 3)


def _groups(fitted: Fitted) -> str:
    if fitted.model.candidates.groups is None or (table := group_frame(fitted.model)).empty:
        return ""
    return _table("Selected groups", table.reset_index(), 3)


def _image(description: str, draw: Callable[[], Axes]) -> str:
    """A plot as an embedded PNG, or nothing if this model cannot have it."""
    with style.detached_figures():
        try:
            figure: Figure = style.figure_of(draw())
        except VDAError:
            return ""
    figure.savefig(content := io.BytesIO(), format="png", dpi=140, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{description}" width="{round(80 * figure.get_figwidth())}" src="{source}">'


def _figures(fitted: Fitted, data: Any) -> str:
    rows = data if fitted.held is None else None
    names = [n for n in fitted.model.figures if n != "size" or np.ptp(fitted.model.sizes)]
    return "\n".join(
        _image(_CAPTIONS[name], partial(figures.BY_NAME[name], fitted, rows, None))
        for name in names
    )


def _validation(assessment: Assessment | None) -> str:
    if assessment is None:
        return _paragraph("No test data was given, and the summary's error is optimistic.")
    plots = {
        "ROC curve": assessment.plot_roc,
        "Calibration": assessment.plot_calibration,
        "Confusion table": assessment.plot_confusion,
    }
    return assessment.to_html() + "\n".join(_image(*plot) for plot in plots.items())


def _methods(fitted: Fitted, assessment: Assessment | None) -> str:
    text, references = methods_text(fitted.model, None if assessment is None else assessment.nobs)
    items = "".join(f"<li>{html.escape(reference)}</li>" for reference in references)
    return f"{_paragraph(text)}\n<ul>{items}</ul>"


def _versions() -> str:
    libraries = [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    own = [f"vdastat {VERSION}", f"Python {platform.python_version()}"]
    return _paragraph("This page was written with " + ", ".join(own + libraries) + ".")
