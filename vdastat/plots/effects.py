"""Probability against each variable, and the leading odds ratios."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vdastat.array_types import Floats
from vdastat.design.value_kinds import spaced
from vdastat.effects.cases import ObservedCases, Variable
from vdastat.effects.contrasts import bootstrap_limits, leading_effects, read_variables
from vdastat.effects.what_if import WhatIf
from vdastat.errors import VDAError
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model
from vdastat.plots import grids, style
from vdastat.report.effect_tables import change_texts, shapes_of, value_texts
from vdastat.wording import shown

_USUAL_COUNT, _MOST_IN_RUG, _MOST_CURVES = 6, 1000, 8
_ACROSS = 3


def plot_effects(
    fitted: Fitted, data: Any, variables: Any, by: Any, ax: Any, bootstrap: Any, **resampling: Any
) -> Any:
    model, cases = fitted.model, ObservedCases.of(fitted, data, "plot_effects()")
    settings = _settings_of(cases, by)
    if variables is None:
        names = [own.variable for own in leading_effects(cases) if own.variable not in settings[0]]
        names = names[:_USUAL_COUNT]
    else:
        names = read_variables(model, "variables", variables)
    if not names:
        raise VDAError("No variable is selected, so there is nothing to draw. Name one to see.")
    if both := set(names) & set(settings[0]):
        raise VDAError(f"{both.pop()!r} is in both variables and by. Take it out of one.")
    chosen = [cases.variable(name) for name in names]
    measure = partial(_curves, variables=chosen, settings=settings)
    curves = measure(WhatIf(model, cases))[None]
    if bootstrap:
        curves = np.vstack(
            [curves, bootstrap_limits(fitted, cases, measure, bootstrap, **resampling)]
        )
    axes = _axes_for(ax, len(names), len(model.setup.classes) > 2 or by is not None)
    ends = np.cumsum([len(variable.grid()) for variable in chosen])[:-1]
    for own, variable, part in zip(axes, chosen, np.split(curves, ends, axis=1), strict=False):
        handles, texts = _draw(own, model, variable, settings, part)
        own.set_ylim(0, min(1.02, 1.1 * np.nanmax(curves[..., int(curves.shape[-1] == 2) :])))
    if len(handles) > 1:
        style.side_legend(axes[min(len(names), _ACROSS) - 1], handles, texts)
    is_one = variables is not None and len(names) == 1
    return axes[0] if is_one else style.figure_of(axes[0])


def _settings_of(cases: ObservedCases, by: Any) -> list[dict[str, Any]]:
    """One for each curve."""
    if by is None:
        return [{}]
    name, *others = read_variables(cases.model, "by", by)
    variable = cases.variable(name)
    values = variable.grid()
    if variable.levels is None and len(values) > 4:
        values = np.unique(variable.quantiles([0.25, 0.5, 0.75])).tolist()
    if others or len(values) > _MOST_CURVES:
        raise VDAError(
            f"by must be one variable, with at most {_MOST_CURVES} levels. Choose another."
        )
    return [{name: value} for value in values]


def _curves(
    what_if: WhatIf, variables: Sequence[Variable], settings: Sequence[dict[str, Any]]
) -> Floats:
    """(every variable's values in turn, settings, k)."""
    return np.array(
        [
            [what_if.mean_probabilities({variable.name: value} | own) for own in settings]
            for variable in variables
            for value in variable.grid()
        ]
    )


def _axes_for(ax: Any, count: int, has_legend: bool) -> list[Axes]:
    if count == 1:
        return [style.axes_or_new(ax, (5.4 + 1.4 * has_legend, 4.0))]
    if ax is not None and not isinstance(ax, Axes):
        return style.panels(ax, 1, count, (0, 0))
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    axes = style.panels(ax, down, across, (3.6 * across + 1.4 * has_legend, 3.0 * down))
    for spare in axes[count:]:
        spare.set_axis_off()
    return [style.axes_or_new(own) for own in axes[:count]]


def _draw(
    ax: Axes, model: Model, variable: Variable, settings: Sequence[dict[str, Any]], curves: Floats
) -> tuple[list[Any], list[str]]:
    """`curves` are (estimate and any limits, values, settings, k). It gives the legend."""
    labels, values = style.short_names(model.setup.classes.labels), variable.grid()
    classes = [1] if len(labels) == 2 else range(len(labels))
    drawn = [(c, place) for c in classes for place in range(len(settings))]
    by_texts = value_texts([value for own in settings for value in own.values()])
    handles, texts = [], []
    for turn, (c, place) in enumerate(drawn):
        y, *limits = curves[:, :, place, c]
        colour = style.colour(place if len(labels) == 2 else c)
        shade = (
            0 if len(labels) == 2 else place
        )  # With several classes, dashes tell the levels apart.
        if variable.levels is None:
            ax.plot(values, y, color=colour, linestyle=style.dash(shade), linewidth=1.6)
            if limits:
                ax.fill_between(values, *limits, color=colour, alpha=0.15, linewidth=0)
        else:
            x = np.arange(len(values)) + 0.5 * ((turn + 0.5) / len(drawn) - 0.5)
            ax.plot(x, y, style.marker(shade), color=colour)
            if limits:
                ax.vlines(x, *limits, color=colour, linewidth=1)
        look = {"linestyle": style.dash(shade), "marker": style.marker(shade), "markersize": 4}
        handles.append(Line2D([], [], color=colour, **look))  # type: ignore[arg-type]
        parts = [f"{shown(name)} = {by_texts[place]}" for name in settings[place]]
        texts.append(", ".join(parts if len(labels) == 2 else [labels[c], *parts]))
    if variable.levels is None:
        seen = variable.values[(variable.values >= values[0]) & (variable.values <= values[-1])]
        rug = spaced(np.sort(seen), _MOST_IN_RUG)
        ax.vlines(
            rug, 0, 0.03, transform=ax.get_xaxis_transform(), color=style.INK, lw=0.4, alpha=0.5
        )
    else:
        style.name_ticks(ax.xaxis, value_texts(values), slant=True)
        ax.set_xlim(-0.6, len(values) - 0.4)
    ax.set_xlabel(shown(variable.name), **style.LITERAL)
    ax.set_ylabel("probability" + (f" of {labels[1]}" if len(labels) == 2 else ""), **style.LITERAL)
    return handles, texts


def plot_odds_ratios(model: Model, ax: Axes | None, top: int) -> Axes:
    """The leading effects that the model holds: whole variables, in about `top` rows."""
    names, rows, shapes = list[str](), list[Floats](), shapes_of(model)
    for effect in model.effects:
        if names and len(names) + len(effect.log_odds) > top:
            break
        mark = "*" if shapes.get(effect.variable) else ""
        names += [f"{shown(effect.variable)}{mark}: {change}" for change in change_texts(effect)]
        rows += list(effect.log_odds)
    labels = model.setup.classes.labels
    ax = style.axes_or_new(ax, (6.4, max(1.8 + 0.2 * len(names), 3.0)))
    frame, texts = pd.DataFrame(rows, names, labels), style.short_names(labels)
    if len(labels) == 2:
        grids.draw_bars(ax, frame.iloc[:, 1], f"log odds ratio of {texts[1]}")
    else:
        grids.draw_cells(ax, frame.iloc[:, 1:], f"log odds ratio against {texts[0]}")
    ax.set_title("Effects")
    if any(shapes.values()):
        note = "* curved or in an interaction: see plot_effects()"
        ax.set_xlabel(f"{ax.get_xlabel()}\n{note}".strip(), **style.LITERAL)
    return ax
