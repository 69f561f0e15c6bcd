"""The tables of terms in a summary: the equation, a panel, or the leading effects."""

from typing import cast

import numpy as np
import pandas as pd

from vdastat.array_types import Floats
from vdastat.effects.contrasts import speaks_by_variable
from vdastat.models.model import Model, Offer
from vdastat.preprocessing.steps.row_kinds import RowKinds
from vdastat.report.coefficients import (
    by_importance,
    class_scale,
    column_labels,
    fold_frequencies,
    selection_frame,
    term_effects,
    term_label,
)
from vdastat.report.document import WIDTH, Grid
from vdastat.report.effect_tables import effect_grid
from vdastat.report.equation import equation_frame, log_odds_formula, why_no_equation
from vdastat.report.group_tables import as_many_as_fit, group_frame, selected_groups
from vdastat.report.tables import aligned_numbers, fits_across
from vdastat.wording import counted, shown


def _scale_note(model: Model) -> list[str]:
    """An equation must not be taken for one in the raw values."""
    note = "The equation is in logged or normalised values; equation() gives that step too."
    is_normalized = any(block.normalize in ("zscore", "rank") for block in model.setup.blocks)
    return [note] if model.scale and (is_normalized or model.pipeline.find(RowKinds)) else []


def term_blocks(model: Model, top: int | None) -> list[Grid | str]:
    if not len(model.terms):
        return ["No term is selected, so every case gets the same prediction."]
    top = top or model.usual_top
    blocks: list[Grid | str] = [_panel_grid(model, top)] if model.reasons() else []
    if model.candidates.groups is not None and len(selected_groups(model)):
        return _group_blocks(model, top)
    if speaks_by_variable(model):
        return [*blocks, *_by_variable(model, top)]
    if (reason := why_no_equation(model)) is None and (equation := _equation_grid(model, top)):
        return [
            *(_side_by_side(model, top, blocks, equation) or [*blocks, *equation]),
            *_scale_note(model),
        ]
    if not blocks and model.offers(Offer.COEFFICIENTS):
        blocks += _effects_grids(model, top)
    return [*blocks, f"No equation: {reason}" if reason else "equation() gives the classifier."]


def _by_variable(model: Model, top: int) -> list[Grid | str]:
    """A single coefficient of a factor or a spline would mislead, so none is shown."""
    reason = why_no_equation(model)
    equation = f"No equation: {reason}" if reason else "equation() gives the classifier."
    if model.effects:
        return [effect_grid(model, top), f"effects() adds risks and intervals. {equation}"]
    terms = _effects_grids(model, top) if model.offers(Offer.COEFFICIENTS) else []
    return [*terms, f"effects(data) gives odds ratios. {equation}"]


def _side_by_side(model: Model, top: int, *blocks: list[Grid | str]) -> list[Grid | str]:
    """A whole panel and its equation as one table, if each term is one column and they fit."""
    if not all(own and isinstance(own[0], Grid) for own in blocks):
        return []
    panel, equation = (cast(Grid, own[0]) for own in blocks)
    facts, slopes = ({row[0]: row[1:] for row in grid.rows} for grid in (panel, equation))
    intercept, *names = slopes
    if set(names) != set(facts) or len(facts) != len(panel.rows) or len(model.reasons()) > top:
        return []
    header = [*equation.header, *panel.header[1:]]
    rows = [
        [intercept, *slopes[intercept], "", ""],
        *([name, *slopes[name], *facts[name]] for name in facts),
    ]
    widths = (
        max(len(head) + 2, *map(len, cells)) + 2 for head, *cells in zip(header, *rows, strict=True)
    )
    caption = f"{panel.caption}. {equation.caption}"
    align = "l" + "r" * (len(equation.header) - 1) + "lr"
    return [Grid(rows, header, caption, align)] if sum(widths) <= WIDTH >= len(caption) else []


def _group_blocks(model: Model, top: int) -> list[Grid | str]:
    """The strongest groups, then the strongest terms that are in none; covariates come last."""
    everything, setup = group_frame(model), model.setup
    is_free = everything.get("unpenalised", pd.Series(False, everything.index))
    table = pd.concat([everything[~is_free].head(top), everything[is_free].head(top)])
    names = [shown(name) + (" (unpenalised)" if is_free[name] else "") for name in table.index]
    effects = aligned_numbers(table[["effect"]].to_numpy())
    rows = [
        [name, f"{size:,}", *effect, as_many_as_fit(leading.split(", "), max(map(len, names)) + 22)]
        for name, size, effect, leading in zip(
            names, table["n_terms"], effects, table["leading"], strict=True
        )
    ]
    title = (
        "Selected groups"
        if len(table) == len(everything)
        else f"Leading {len(table)} of {len(everything):,} groups"
    )
    blocks: list[Grid | str] = [
        Grid(
            rows,
            ["", "terms", "effect", "leading terms"],
            f"{title}; effects are on the scale of VDA's loss",
            "lrrl",
        )
    ]
    is_alone = setup.groups.group_of_term[model.terms] >= len(setup.groups.names)
    strongest = model.terms[is_alone][np.argsort(-term_effects(model)[is_alone], kind="stable")]
    is_penalised = setup.groups.is_penalised[strongest]
    parts = {"In no group": strongest[is_penalised], "Unpenalised": strongest[~is_penalised]}
    for title, terms in parts.items():
        if len(terms):
            names = [shown(setup.design.term_names[term]) for term in terms[:top]]
            more = f" and {len(terms) - top:,} more" if len(terms) > top else ""
            blocks.append(f"{title}: {', '.join(names)}{more}.")
    return blocks


def _equation_grid(model: Model, top: int) -> list[Grid | str]:
    """The largest rows of the equation, if they fit across a screen."""
    setup, columns, equation = model.setup, model.predictor.columns, equation_frame(model)
    values, order = equation.to_numpy(), by_importance(model, top)
    names = column_labels(setup, columns[order])
    heads, values = [shown(label) for label in equation.columns], values[np.r_[0, 1 + order]]
    title = "a score for each class; higher is more probable"
    if len(heads) == 2:
        title = f"log odds of {heads[1]} against {heads[0]}"
        heads, values = ["coefficient"], values[:, 1:]
    numbers = _aligned_by_size(values)
    if not fits_across(
        ["Intercept", *names], heads, max(len(cell) for row in numbers for cell in row)
    ):
        return []
    rows = [
        [name, *row] for name, row in zip([str(equation.index[0]), *names], numbers, strict=True)
    ]
    is_whole = len(order) == len(columns)
    what = (
        "Equation" if is_whole else f"Leading {len(order)} of the equation's {len(columns):,} rows"
    )
    grid = Grid(rows, ["", *heads], f"{what}: {title}", "lr")
    is_plain = is_whole and len(heads) == 1 and setup.groups.is_penalised.all()
    return [log_odds_formula(equation)] if is_plain else [grid]


def _aligned_by_size(values: Floats) -> list[list[str]]:
    """Shared decimals that give the smallest row three digits, unless the rows' units differ."""
    sizes = np.abs(values).max(axis=1)
    if not 0 < sizes.max() <= 1000 * sizes.min():
        return [aligned_numbers(row[None], digits=4)[0] for row in values]
    decades = np.floor(np.log10([sizes.min(), sizes.max()]))
    return aligned_numbers(values, digits=3 + int(np.ptp(decades)))


def _panel_grid(model: Model, top: int) -> Grid:
    """The terms in the order that they were chosen, and then the unpenalised ones."""
    setup, reasons, why = model.setup, model.reasons(), "chosen to separate"
    if len(setup.classes) == 2:
        reasons, why = {term: _higher_in(model, term) for term in reasons}, "higher in"
    chosen, kept = list(reasons), model.kept_terms
    frequency = dict(zip(model.terms.tolist(), fold_frequencies(model), strict=True))
    rows = []
    for term in chosen[:top]:
        share = frequency.get(term, np.nan)
        folds = "kept" if term in kept else "-" if np.isnan(share) else f"{share:.0%}"
        rows.append([term_label(setup, term), reasons[term], folds])
    title = (
        "Panel" if len(rows) == len(chosen) else f"First {counted(len(rows), 'term')} of the panel"
    )
    rows += [[term_label(setup, term), "", ""] for term in np.setdiff1d(model.terms, chosen)]
    return Grid(rows, ["", why, "folds choosing it"], f"{title}, in order of entry", "llr")


def _higher_in(model: Model, term: int) -> str:
    """Of two classes, the one with the higher mean. A factor or a spline has no such direction."""
    design, profile = model.setup.design, model.tuned.profile
    if profile is None or not design.is_plain[term] or term not in model.terms:
        return ""
    means = profile.on(np.flatnonzero(design.term_of_column == term)).means[:, 0]
    return shown(model.setup.classes.labels[int(means.argmax())])


def _effects_grids(model: Model, top: int) -> list[Grid]:
    """Covariates get a table of their own, as nothing shrinks their effects."""
    table = selection_frame(model)
    is_covariate = table.get("unpenalised", pd.Series(False, table.index))
    terms, covariates = table[~is_covariate], table[is_covariate]
    parts = {
        "Leading terms" if len(terms) > top else "Selected terms": terms,
        "Leading unpenalised terms" if len(covariates) > top else "Unpenalised terms": covariates,
    }
    is_directed = model.setup.design.widths[model.terms].max() == 1
    unit = class_scale(model)[1]
    return [
        _effects_grid(part.head(top), title, unit, is_directed)
        for title, part in parts.items()
        if len(part)
    ]


def _effects_grid(table: pd.DataFrame, title: str, unit: str, is_directed: bool) -> Grid:
    """A term of several columns points in no one direction."""
    effects = aligned_numbers(table[["size"]].to_numpy())
    rows = [
        [shown(term), *effect, shown(toward), shown(away)]
        for term, effect, toward, away in zip(
            table.index, effects, table["toward"], table["away"], strict=True
        )
    ]
    header, width = ["", f"{unit} per SD", "toward", "away from"], 4 if is_directed else 2
    return Grid([row[:width] for row in rows], header[:width], title, "lrl")


def selection_blocks(model: Model) -> list[Grid | str]:
    """The terms without the equation, for a page that has it elsewhere."""
    if model.reasons():
        return [_panel_grid(model, model.usual_top)]
    has_effects = len(model.terms) and model.offers(Offer.COEFFICIENTS) and not model.effects
    return [*_effects_grids(model, model.usual_top)] if has_effects else []
