"""`report`: everything about a model on one self-contained HTML page."""

import base64
import contextlib
import html
import importlib.metadata
import io
import os
import pathlib
import platform
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from vdastat.effects.cases import ObservedCases
from vdastat.effects.contrasts import leading_effects, with_effects
from vdastat.errors import VDAError, VDAWarning, listing
from vdastat.model_selection.block_value import on_blocks
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model
from vdastat.plots import figures, style
from vdastat.plots.effects import plot_effects
from vdastat.prediction.call_rule import warn_of_default_positive
from vdastat.prediction.cut_offs import following
from vdastat.report import methods
from vdastat.report.block_tables import block_frame, block_grid
from vdastat.report.document import Grid, Report
from vdastat.report.effect_tables import change_texts, effect_frame
from vdastat.report.equation import (
    digits_for,
    equation_frame,
    log_odds_formula,
    notes_of,
    why_no_equation,
)
from vdastat.report.group_tables import group_frame
from vdastat.report.headline import lead_sentences
from vdastat.report.markers import VARIES, marker_frame, once_each
from vdastat.report.summary import summarise
from vdastat.results import labelled_rows
from vdastat.results.assessment import Assessment, Validation
from vdastat.results.comparison import Comparison
from vdastat.version import VERSION
from vdastat.wording import shown

_MOST_EQUATION_ROWS = 200  # in all its tables together; of more, each class's largest are shown
_LARGEST_PER_CLASS, _MOST_MARKERS = 5, 150
_MARKERS_PER_CLASS = 10
_MOST_EFFECTS = 40  # variables times classes
_CLASSES_ACROSS = 5  # of an equation, on A4
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic", "matplotlib")
_ASSESS_OPTIONS = ("positive", "prior", "costs", "weights", "freq_weights", "groups", "by")
_CAPTIONS = {
    "heatmap": "Heat map of the selected terms, with the cases grouped by class.",
    "vertices": "The cases' discriminant scores. The fit aims each class at its own vertex.",
    "log odds": "The cases' scores, on the scale of the equation.",
    "classes": "The classes that are most often called wrongly.",
    "coef": "The largest coefficients, per standard deviation of their terms.",
    "effects": "The leading variables' mean log odds ratios.",
    "size": "Held-out error by the number of terms.",
    "cv": "Held-out scores of the candidates among which the model was chosen.",
    "confusion": "True and predicted classes of the training rows, held out if there were folds.",
    "studies": "Each leading term's mean, by class, in each study.",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 60em; margin: 2em auto;
       padding: 0 1em; counter-reset: figure; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2em; }
h2, .vdastat > p:has(b) { break-after: avoid; }
.lead { font-size: 1.15em; }
table { border-collapse: collapse; margin: 0.5em 0 1em; font-variant-numeric: tabular-nums; }
th, td { padding: 0.1em 0.6em; vertical-align: top; }
td { min-width: 3.5em; }
td:first-child { min-width: 7em; }
th, td[style*="right"] { min-width: 0; overflow-wrap: break-word; }
thead th { border-bottom: 1px solid #888; }
tr, figure { break-inside: avoid; }
figure { display: inline-table; margin: 0.5em 0.5em 1em 0; vertical-align: top; }
figcaption { display: table-caption; caption-side: bottom; font-size: 0.9em; }
figcaption::before { counter-increment: figure; content: "Figure " counter(figure) ". ";
                     font-weight: bold; }
img { max-width: 100%; }
pre { white-space: pre-wrap; }
@page { size: A4; margin: 18mm; }
@media print { body { font-size: 9pt; margin: 0; padding: 0; }
               img { max-height: 230mm; object-fit: contain; } }
"""


def write_page(
    fitted: Fitted,
    path: str | os.PathLike[str],
    data: Any,
    y: Any,
    options: dict[str, Any],
    nested: Any,
    comparison: Comparison | None,
) -> None:
    """`nested` is what `cross_validate` gave, or None."""
    fitted = with_effects(fitted)
    target, model = pathlib.Path(path).expanduser(), fitted.model
    if not target.parent.is_dir() or target.is_dir():
        raise VDAError(f"Cannot write {os.fspath(path)!r}. Name a file in a folder that exists.")
    if unknown := set(options).difference(_ASSESS_OPTIONS):
        raise TypeError(f"report() has no option {listing(unknown)}.")
    if data is None and (options or y is not None):
        raise VDAError(
            "y, positive, prior and costs describe a validation. Pass its rows as data=, or give "
            "them to cross_validate and pass its result as nested=."
        )
    if not isinstance(comparison, Comparison | None):
        raise VDAError(f"comparison must be what compare gave, not {type(comparison).__name__}.")
    if comparison is not None and not set(model.setup.classes.labels) <= set(comparison._labels):
        raise VDAError(
            f"comparison is of other classes: {listing(comparison._labels)}. Leave it out."
        )
    test = None if data is None else labelled_rows.assess(fitted, data, y, **options)
    lead = lead_sentences(model, test, nested)
    if test and nested and nested._calls.positive is None and test._calls.positive is not None:
        nested = nested._with_positive(test._calls.positive)
    for calls in (result._calls for result in (test, nested) if result):
        if calls.n_known == 2 and calls.positive is None:
            warn_of_default_positive(
                calls.labels,
                "The decision curve",
                "report" if test and calls is test._calls else "cross_validate",
            )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=VDAWarning)  # assess has said it all
        sections = {
            "Validation": test
            and _validation(test, "the test rows", _by_block(fitted, data, y, options)),
            "Nested cross-validation": nested and _validation(nested, "the held-out rows"),
            "Comparison": comparison and _comparison(comparison),
            "Checks on the data": _checks(model, test),
            "Summary": summarise(model, None, with_equation=False).to_html(),
            "Blocks": (blocks := _blocks(fitted)),
            "Effects": _effects(fitted, data),
            "Equation": _equation(fitted),
            "Markers": _markers(fitted) + _groups(fitted),
            "Figures": _figures(fitted, data if y is None else (data, y)),
            "Methods": _methods(
                model, [result for result in (nested, test) if result], comparison, bool(blocks)
            ),
            "Versions": _versions(),
        }
    title = html.escape(f"Classifier of {model.setup.classes.name}")
    body = "\n".join(f"<h2>{name}</h2>\n{text}" for name, text in sections.items() if text)
    target.write_text(
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta name="viewport" content="width=device-width">\n<title>{title}</title>\n'
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n"
        f'<p class="lead">{html.escape(" ".join(lead))}</p>\n{body}\n</body>\n</html>\n',
        "utf-8",
        "backslashreplace",
    )


def _checks(model: Model, test: Assessment | None) -> str:
    by_data = {"training data": model.setup.findings} | (
        {"test rows": test._findings} if test else {}
    )
    parts = []
    for data, findings in by_data.items():
        items = "".join(f"<li>{html.escape(finding)}</li>" for finding in findings)
        parts.append(f"<p>In the {data}:</p><ul>{items}</ul>" if items else "")
    return "".join(parts)


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _table(title: str, frame: pd.DataFrame, digits: int) -> str:
    def cell(value: Any) -> str:
        return f"{value:.{digits}g}" if isinstance(value, float) else shown(value)

    frame = frame.replace({"unpenalised": {True: "yes", False: "no"}})
    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    align = "".join("r" if dtype.kind == "f" else "l" for dtype in frame.dtypes)
    grid = Grid(rows, [shown(name) if name != "" else "" for name in frame.columns], align=align)
    return Report(title, [grid]).to_html()


def _equation(fitted: Fitted) -> str:
    if reason := why_no_equation(fitted.model):
        return _paragraph(f"No equation: {reason}")
    equation = equation_frame(fitted.model)
    notes = "".join(map(_paragraph, notes_of(equation)))
    if len(equation) * -(-equation.shape[1] // _CLASSES_ACROSS) > _MOST_EQUATION_ROWS:
        rest = (
            f"The equation has {equation.size:,} coefficients, too many to print. equation() gives "
            "them all, and export() writes a scorer."
        )
        return _paragraph(rest) + _largest_slopes(fitted.model, equation) + notes
    if equation.shape[1] == 2:
        return f"<pre>{html.escape(log_odds_formula(equation))}</pre>{notes}"
    tables, title = [], "The softmax of these class scores gives the probabilities"
    for start in range(0, equation.shape[1], _CLASSES_ACROSS):
        part = pd.DataFrame(equation).iloc[:, start : start + _CLASSES_ACROSS]
        part = part.reset_index(names="", allow_duplicates=True)
        tables.append(_table("Further classes" if start else title, part, digits_for(equation)))
    return "".join(tables) + notes


def _largest_slopes(model: Model, equation: pd.DataFrame) -> str:
    slopes = pd.DataFrame(equation).iloc[1:]
    per_sd = (
        slopes.mul(model.candidates.scaling.spread[model.linear.columns], axis=0).abs().to_numpy()
    )
    rows = []
    for c in range(slopes.shape[1] == 2, slopes.shape[1]):  # The first of two is the reference.
        largest = slopes.iloc[np.argsort(-per_sd[:, c], kind="stable")[:_LARGEST_PER_CLASS], c]
        listed = ", ".join(f"{shown(name)} {value:+.3g}" for name, value in largest.items())
        rows.append([shown(model.setup.classes.labels[c]), listed])
    title = "The coefficients that count most for each class"
    return Report(title, [Grid(rows, ["class", "terms"])]).to_html()


def _markers(fitted: Fitted) -> str:
    try:
        markers = marker_frame(fitted.model)
    except VDAError as refusal:
        return _paragraph(str(refusal))
    markers = markers[markers["direction"] != VARIES]  # The page has their effects.
    if markers.empty:
        return _paragraph("No selected term is plainly up or down in a class.")
    markers = once_each(markers) if len(fitted.model.setup.classes) == 2 else pd.DataFrame(markers)
    most = min(_MARKERS_PER_CLASS, max(_MOST_MARKERS // len(fitted.model.setup.classes), 1))
    leading = markers.groupby("class", observed=True).head(most)
    leading = leading.assign(term=leading.get("column", leading["term"]))
    if not (leading.get("share_above_zero", pd.Series([1])) < 1).any():
        leading = leading.drop(columns=["share_above_zero", "others_above_zero"], errors="ignore")
    leading = leading.drop(columns="column", errors="ignore")
    leading.columns = leading.columns.str.replace("_", " ")
    return _table(f"Up to {most} for each class; markers() has them all", leading, 3)


def _groups(fitted: Fitted) -> str:
    if fitted.model.candidates.groups is None or (table := group_frame(fitted.model)).empty:
        return ""
    return _table("Selected groups", table.reset_index(), 3)


def _figure(caption: str, draw: Callable[[], Any]) -> str:
    """A plot as an embedded PNG, or nothing if this model cannot have it."""
    with style.detached_figures():
        try:
            figure: Figure = draw().figure.figure  # whether it gives axes or a figure
        except VDAError:
            return ""
    figure.savefig(content := io.BytesIO(), format="png", dpi=140, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
    image = f'<img alt="{caption}" width="{round(64 * figure.get_figwidth())}" src="{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>\n"


def _figures(fitted: Fitted, data: Any) -> str:
    rows = data if fitted.held is None else None
    names = [n for n in fitted.model.figures if n != "size" or np.ptp(fitted.model.sizes)]
    names = [figures.suited(name, fitted.model) for name in names]
    plots: dict[str, Callable[[], Any]] = {
        name: partial(figures.BY_NAME[name], fitted, rows, None) for name in names
    }
    if fitted.model.setup.plan.has_studies:
        plots["studies"] = partial(figures.studies, fitted.model, None, 12)
    return "".join(_figure(_CAPTIONS[name], draw) for name, draw in plots.items())


def _effects(fitted: Fitted, data: Any) -> str:
    """On the training rows if they are at hand, and else on the test rows."""
    rows = data if fitted.held is None else None
    try:
        leading = leading_effects(ObservedCases.of(fitted, rows, "report()"))[
            : max(_MOST_EFFECTS // len(fitted.model.setup.classes), 1)
        ]
        frame = effect_frame(fitted, rows, [effect.variable for effect in leading], 0)
    except VDAError:
        return ""
    changes = [text for effect in leading for text in change_texts(effect)]
    frame = frame.drop(columns=["reference", "value"])
    frame.insert(1, "change", np.repeat(changes, len(frame) // len(changes)))
    frame.columns = frame.columns.str.replace("_", " ")
    title = "Mean changes in the predictions, as each leading variable moves"
    caption = "The mean probability, with a variable set to each value in turn."
    return _table(title, frame, 3) + _figure(
        caption, partial(plot_effects, fitted, rows, None, None, None, 0)
    )


def _blocks(fitted: Fitted) -> str:
    try:
        table = block_frame(fitted, None)
    except VDAError:
        return ""
    return Report("What each block adds", [block_grid(table, fitted.model)]).to_html()


def _by_block(fitted: Fitted, data: Any, y: Any, options: dict[str, Any]) -> dict[str, Assessment]:
    """Each block's own model on the test rows. With one block, it is that of the covariates."""
    model, blocks, results = fitted.model, fitted.model.setup.blocks, {}
    if blocks[0].name is None or len(model.setup.classes) > 2:
        return {}
    sets = {f"{block.name} alone": np.arange(len(blocks)) == b for b, block in enumerate(blocks)}
    if len(blocks) == 1:
        sets = {f"without {blocks[0].name}": np.zeros(1, bool)}
    for label, is_allowed in sets.items():
        with contextlib.suppress(VDAError):  # The test rows may have only the model's own columns.
            own = model.on_blocks(is_allowed) or on_blocks(
                model, fitted.training_rows(None, ""), is_allowed
            )
            own = following(own, model.rule)
            results[label] = labelled_rows.assess(Fitted(own, None), data, y, **options)
    return results


def _overlaid(plot: str, result: Any, others: Mapping[str, Assessment]) -> Any:
    ax = getattr(result, plot)(label="this model" if others else None)
    for label, other in others.items():
        getattr(other, plot)(ax, label=label)
    return ax


def _validation(result: Any, rows: str, others: Mapping[str, Assessment] | None = None) -> str:
    plots = {
        f"ROC curve of {rows}.": partial(_overlaid, "plot_roc", result, others or {}),
        f"Calibration on {rows}: how often a class is true, against its probability.": (
            result.plot_calibration
        ),
        f"True and predicted classes of {rows}.": result.plot_confusion,
    }
    if result._calls.n_known == 2:
        caption = f"Decision curve of {rows}: the net benefit of acting at each threshold."
        plots[caption] = partial(_overlaid, "plot_decision_curve", result, others or {})
    return str(result.summary().to_html()) + "".join(_figure(*plot) for plot in plots.items())


def _comparison(comparison: Comparison) -> str:
    caption = "Paired differences from the first model, with 95% intervals."
    return comparison.to_html() + _figure(caption, comparison.plot)


def _methods(
    model: Model, results: list[Validation], comparison: Comparison | None, has_block_test: bool
) -> str:
    paragraphs = [methods.data_paragraph(model), methods.model_paragraph(model)]
    paragraphs += [methods.BLOCK_TEST] if has_block_test else []
    paragraphs += map(methods.validation_paragraph, results)
    if comparison is not None:
        paragraphs.append(f"Models were compared on the same rows. {comparison._method}")
    items = "".join(f"<li>{html.escape(each)}</li>" for each in methods.references_in(paragraphs))
    return "\n".join([*map(_paragraph, paragraphs), f"<ul>{items}</ul>"])


def _versions() -> str:
    libraries = [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    own = [f"vdastat {VERSION}", f"Python {platform.python_version()}"]
    return _paragraph("This page was written with " + ", ".join(own + libraries) + ".")
