"""Effects as a frame, and as a table in a summary."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats
from vdastat.design.formula import columns_in
from vdastat.effects.cases import ObservedCases, Variable, point_in
from vdastat.effects.contrasts import (
    all_contrasts,
    bootstrap_limits,
    contrast_of,
    read_variables,
    usual_variables,
)
from vdastat.effects.what_if import WhatIf
from vdastat.models.fitted import Fitted
from vdastat.models.leading_effects import Effect
from vdastat.models.model import Model
from vdastat.report.document import Grid
from vdastat.report.own_printing import noted
from vdastat.report.study_tables import flattening_text
from vdastat.wording import shown

_MOST_CLASSES_ACROSS = 6
_STRAIGHT = re.compile(r"(scale|center|as\.numeric|is\.na|\w+\.fillna)\([^()]*\)")
_COVERING = "The limits are 95% percentile intervals from {} whole refits."
_ONLY_SPREAD = (
    "With so many columns, the limits are only the spread of a shrunken fit over {} whole refits. "
    "They are not confidence intervals for the true effects."
)


def effect_frame(
    fitted: Fitted, data: Any, variables: Any, bootstrap: Any, **resampling: Any
) -> pd.DataFrame:
    model, cases = fitted.model, ObservedCases.of(fitted, data, "effects()")
    if variables is None:
        chosen = usual_variables(cases)
    else:
        chosen = [cases.variable(name) for name in read_variables(model, "variables", variables)]
    found = all_contrasts(WhatIf(model, cases), chosen, model.setup.runner())
    order = sorted(range(len(found)), key=lambda place: -found[place][0].importance)
    # With two classes, the first one's row would only mirror the second's.
    labels, first = model.setup.classes.labels, int(len(model.setup.classes) == 2)
    rows = [
        (effect.variable, point_in(effect.values[0]), point_in(value), label)
        for effect, _ in (found[place] for place in order)
        for value in effect.values[1:]
        for label in labels[first:]
    ]
    frame = pd.DataFrame(rows, columns=["variable", "reference", "value", "outcome"], dtype=object)
    frame = frame if any(own.levels for own in chosen) else frame.infer_objects()
    frame["outcome"] = frame["outcome"].infer_objects()
    log_odds, risks = _flat([found[place] for place in order], first)
    frame["odds_ratio"], frame["risk_difference"] = np.exp(log_odds), risks
    flattened = flattening_text(model)
    if bootstrap is False or bootstrap == 0:
        return noted(frame, f"Confidence is {flattened}.") if flattened else frame
    measure = partial(_measure, variables=[chosen[place] for place in order], first=first)
    lower, upper = bootstrap_limits(fitted, cases, measure, bootstrap, **resampling)
    frame.insert(5, "odds_ratio_lower", np.exp(lower[0]))
    frame.insert(6, "odds_ratio_upper", np.exp(upper[0]))
    frame["risk_difference_lower"], frame["risk_difference_upper"] = lower[1], upper[1]
    return noted(
        frame, limits_note(model, bootstrap) + (flattened and f" Confidence is {flattened}.")
    )


def _flat(found: Sequence[tuple[Effect, Floats]], first: int) -> Floats:
    """The log odds and the risk differences, as the frame has them: (2, rows)."""
    parts = [
        np.stack([effect.log_odds, risks])[:, :, first:].reshape(2, -1) for effect, risks in found
    ]
    return np.hstack([np.empty((2, 0)), *parts])


def _measure(what_if: WhatIf, variables: Sequence[Variable], first: int) -> Floats:
    return _flat([contrast_of(what_if, variable) for variable in variables], first)


def limits_note(model: Model, count: int) -> str:
    return (_ONLY_SPREAD if model.setup.plan.has_many_columns else _COVERING).format(count)


def value_texts(values: Sequence[Any]) -> list[str]:
    """With three digits, or as many more as it takes to tell the numbers apart."""
    ends = [own.left if isinstance(own, pd.Interval) else own for own in values]
    numbers, digits = [own for own in ends if isinstance(own, float) and np.isfinite(own)], 3
    if numbers and (span := np.ptp(numbers)):
        digits = max(digits, int(np.log10(np.abs(numbers).max() / span)) + 2)
    return [_value_text(own, digits) for own in values]


def _value_text(value: Any, digits: int) -> str:
    if isinstance(value, pd.Interval):
        return " to ".join(dict.fromkeys(value_texts([value.left, value.right])))
    if not isinstance(value, float):
        return shown(value)
    if np.isnan(value):
        return "missing"
    if 10**digits <= abs(value) < 1e9:  # A year gets no comma.
        return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.0f}"
    return f"{value:z.{digits}g}"


def change_texts(effect: Effect) -> list[str]:
    """Such as "III vs I"."""
    reference, *others = value_texts(effect.values)
    return [f"{value} vs {reference}" for value in others]


def shapes_of(model: Model) -> dict[str, str]:
    """For each variable whose odds ratios are not the whole story, why."""
    design, shapes = model.setup.design, dict[str, list[str]]()
    numbers = {own.variable for own in model.effects if isinstance(own.values[0], float)}
    for term in model.terms[~design.is_plain[model.terms]].tolist():
        for name in (names := columns_in([design.terms[term]])):
            if len(names) > 1:
                others = " and ".join(shown(other) for other in names if other != name)
                shapes.setdefault(name, []).append(f"varies with {others}")
            elif name in numbers and not _STRAIGHT.fullmatch(design.term_names[term]):
                shapes.setdefault(name, []).append("curved")
    return {name: _first_few(list(dict.fromkeys(own))) for name, own in shapes.items()}


def _first_few(shapes: list[str]) -> str:
    return "; ".join(shapes[:2]) + (" and more" if len(shapes) > 2 else "")


def effect_grid(model: Model, top: int) -> Grid:
    """Each variable with all of its levels."""
    labels, shapes, rows = (
        [shown(label) for label in model.setup.classes.labels],
        shapes_of(model),
        [],
    )
    is_crowded = len(labels) > _MOST_CLASSES_ACROSS
    for effect in model.effects[:top]:
        for place, (change, logs) in enumerate(
            zip(change_texts(effect), effect.log_odds, strict=True)
        ):
            ratios = [_ratio_text(log) for log in logs[1:]]
            if is_crowded:
                ratios = [
                    f"{_ratio_text(np.ptp(logs))}, {labels[logs.argmax()]} against "
                    f"{labels[logs.argmin()]}"
                ]
            name, shape = (
                ("", "") if place else (shown(effect.variable), shapes.get(effect.variable, ""))
            )
            rows.append([name, change, *ratios, shape])
    n_variables = len(columns_in(model.setup.design.terms[term] for term in model.terms))
    n_shown = min(top, len(model.effects))
    what = (
        "By variable"
        if n_shown == n_variables
        else f"Leading {n_shown} of {n_variables:,} variables"
    )
    if is_crowded:
        return Grid(
            rows, ["", "change", "odds ratio", ""], f"{what}: each one's largest odds ratio", "l"
        )
    if len(labels) == 2:
        return Grid(
            rows,
            ["", "change", "odds ratio", ""],
            f"{what}: odds of {labels[1]} against {labels[0]}",
            "llrl",
        )
    align = "ll" + "r" * (len(labels) - 1) + "l"
    return Grid(
        rows, ["", "change", *labels[1:], ""], f"{what}: odds ratios against {labels[0]}", align
    )


def _ratio_text(log_odds: float) -> str:
    ratio = float(np.exp(np.clip(log_odds, -700, 700)))
    return (
        f"{ratio:.2f}"
        if 0.1 <= ratio < 100
        else f"{ratio:.2g}"
        if ratio < 1
        else _value_text(ratio, 3)
    )
