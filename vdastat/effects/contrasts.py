"""Each variable's effect: the change in the predictions when it moves from its reference."""

import contextlib
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vdastat.array_types import Floats
from vdastat.design.formula import columns_in
from vdastat.effects.cases import ObservedCases, Variable
from vdastat.effects.what_if import WhatIf, places_by_variable
from vdastat.errors import VDAError, check_count, listing, name_suggestion
from vdastat.model_selection.parallel import Runner
from vdastat.model_selection.resampling import Resampling
from vdastat.models.fitted import Fitted
from vdastat.models.leading_effects import Effect
from vdastat.models.model import Model, Offer

MOST_LEADING = 30  # variables whose effects a summary works out, and a file keeps


def contrast_of(what_if: WhatIf, variable: Variable) -> tuple[Effect, Floats]:
    """Its effect, and its risk differences (values, k).

    Its importance is the SD over the rows of what it adds to their class scores. That takes in its
    whole curve and all its interactions, where a contrast sees only two points.
    """
    model, values = what_if.model, variable.contrast
    first, *others = (what_if.coordinates({variable.name: value}) for value in values)
    logs, chances = model.scores(first), model.probabilities(first)
    changes = np.array([what_if.mean(model.scores(own) - logs) for own in others])
    risks = np.array([what_if.mean(model.probabilities(own) - chances) for own in others])
    added = model.scores(what_if.as_they_are) - logs
    added = added - added.mean(axis=1, keepdims=True)
    importance = float(np.sqrt(what_if.mean((added - what_if.mean(added)) ** 2).sum()))
    changes, risks = (own.reshape(len(others), logs.shape[1]) for own in (changes, risks))
    return Effect(variable.name, values, changes - changes[:, :1], np.nan_to_num(importance)), risks


def selected_variables(model: Model) -> list[str]:
    """Those with the largest coefficients first."""
    places = places_by_variable(model, model.predictor.columns)
    if not model.offers(Offer.COEFFICIENTS):
        return list(places)
    spread = model.candidates.scaling.spread[model.linear.columns]
    squares = (model.linear.slopes**2).sum(axis=1) * spread**2
    return sorted(places, key=lambda name: -squares[places[name]].sum())


def read_variables(model: Model, argument: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    known = columns_in(model.setup.design.terms)
    in_formula = set(known)
    if unknown := [name for name in map(str, names) if name not in in_formula]:
        raise VDAError(
            f"{argument} names {listing(unknown)}, which is no variable of the formula."
            + (name_suggestion(unknown[0], known) or " Name a column of the data that it uses.")
        )
    if not names:
        raise VDAError(f"{argument} names nothing. Leave it out.")
    return list(dict.fromkeys(map(str, names)))


def usual_variables(cases: ObservedCases) -> list[Variable]:
    """The selected ones, and any others that the formula spells out and the rows have."""
    model, selected = cases.model, selected_variables(cases.model)
    variables = [cases.variable(name) for name in selected]
    written = {a or b for a, b in re.findall(r"`([^`]*)`|([\w.]+)", model.setup.formula or "")}
    for name in columns_in(model.setup.design.terms):
        if name in written and name not in selected:
            with contextlib.suppress(VDAError):
                variables.append(cases.variable(name))
    return variables


def leading_effects(cases: ObservedCases, count: int = MOST_LEADING) -> list[Effect]:
    """Of the variables with the largest coefficients, the most important first."""
    what_if, names = WhatIf(cases.model, cases), selected_variables(cases.model)[:count]
    effects = [contrast_of(what_if, cases.variable(name))[0] for name in names]
    return sorted(effects, key=lambda effect: -effect.importance)


def speaks_by_variable(model: Model) -> bool:
    """Whether a variable has several coefficients, each of which says little alone."""
    design = model.setup.design
    is_compound = (design.widths > 1) | design.is_factor_term
    is_compound[design.interactions] = True
    computed = model.terms[~design.is_plain[model.terms]]
    n_variables = len(columns_in(design.terms[t] for t in model.terms)) if len(computed) else np.inf
    return bool(is_compound[model.terms].any()) or n_variables < len(model.terms)


def with_effects(fitted: Fitted, count: int = MOST_LEADING) -> Fitted:
    """With the leading effects that its summary speaks of, if it has the rows to work them out."""
    if fitted.held is not None and speaks_by_variable(fitted.model):
        # A summary must still print if the data has been changed, or some term is undefined.
        with contextlib.suppress(VDAError):
            effects = leading_effects(ObservedCases.of(fitted, None, "summary()"), count)
            return replace(fitted, model=replace(fitted.model, effects=effects))
    return fitted


def bootstrap_limits(
    fitted: Fitted,
    cases: ObservedCases,
    measure: Callable[[WhatIf], Floats],
    count: Any,
    random_state: Any,
    n_jobs: Any,
    progress: Any,
) -> Floats:
    """The 95% percentile limits (2, ...) of `measure`, over whole fits on resampled rows."""
    resampling = Resampling.of(fitted, "A bootstrap", random_state, n_jobs, progress)
    count = check_count("bootstrap", count, 20)
    draws = resampling.bootstrap(count, partial(_measured, cases=cases, measure=measure))
    # With this rule, the limits hold 95% of further draws however few there are, from 39 up.
    return np.asarray(np.quantile(draws, [0.025, 0.975], axis=0, method="weibull"))


def _measured(model: Model, cases: ObservedCases, measure: Callable[[WhatIf], Floats]) -> Floats:
    return measure(WhatIf(model, cases))


def all_contrasts(
    what_if: WhatIf, variables: Sequence[Variable], runner: Runner
) -> list[tuple[Effect, Floats]]:
    """Several to a task, since most take next to no time."""
    parts = [variables[start : start + 25] for start in range(0, len(variables), 25)]
    found = runner.map("Effects", [(_contrasts, what_if, own) for own in parts])
    return [each for part in found for each in part]


def _contrasts(what_if: WhatIf, variables: Sequence[Variable]) -> list[tuple[Effect, Floats]]:
    return [contrast_of(what_if, variable) for variable in variables]
