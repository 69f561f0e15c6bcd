"""Named groups, such as gene sets, with their leading terms."""

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.design.groups import MANY_LONE_TERMS
from vdastat.errors import VDAError, listing, warn
from vdastat.models.model import Model, Offer
from vdastat.models.setup import Setup
from vdastat.report.coefficients import term_effects
from vdastat.report.document import WIDTH
from vdastat.wording import shown

_LEADING = 5


def leading_terms(setup: Setup, group: int, strength: Floats) -> list[str]:
    """The names of a group's strongest members, given every term's `strength`."""
    members = setup.groups.members(group)
    order = np.argsort(-strength[members], kind="stable")[:_LEADING]
    return [setup.design.term_names[term] for term in members[order] if strength[term] > 0]


def as_many_as_fit(names: list[str], taken: int) -> str:
    """`names` in what is left of a line, and always the first."""
    texts = [", ".join(map(shown, names[:count])) for count in range(len(names), 0, -1)]
    return next((text for text in texts if len(text) <= WIDTH - taken), texts[-1] if texts else "")


def selected_groups(model: Model) -> Ints:
    """Entries of the candidates' group usage that belong to this model, strongest first."""
    usage = model.candidates.groups
    assert usage is not None
    own = np.flatnonzero(usage.points == model.point)
    return own[np.argsort(-usage.effects[own], kind="stable")]


def warn_if_no_group_won(model: Model) -> None:
    groups, usage = model.setup.groups, model.candidates.groups
    is_lone = (groups.group_of_term >= len(groups.names)) & groups.is_penalised
    if usage is None or is_lone.sum() < MANY_LONE_TERMS or not is_lone[model.terms].any():
        return
    is_competing = groups.factor[: len(groups.names)] > 0
    if is_competing.any() and not is_competing[usage.groups[selected_groups(model)]].any():
        winners = [model.setup.design.term_names[term] for term in model.terms if is_lone[term]]
        warn(
            f"No group was selected: terms in no group took every place ({listing(winners)}). For "
            f"a model of groups alone, leave those {is_lone.sum():,} terms out of the data."
        )


def group_frame(model: Model) -> pd.DataFrame:
    setup, usage = model.setup, model.candidates.groups
    if not setup.groups.names:
        raise VDAError(
            "This model has no named groups. Fit with groups=, or use selection_table()."
        )
    model.require(Offer.PATH, "group_table()")
    assert usage is not None
    own, strength = selected_groups(model), np.zeros(len(setup.design.terms))
    strength[model.terms] = term_effects(model)
    groups, frequency = usage.groups[own], model.tuned.group_frequency
    frame = pd.DataFrame(
        {
            "effect": usage.effects[own],
            "n_terms": np.bincount(setup.groups.memberships[0])[groups],
            "frequency": np.nan if frequency is None else frequency[own],
            "leading": [", ".join(leading_terms(setup, group, strength)) for group in groups],
        },
        pd.Index([setup.groups.names[group] for group in groups], name="group"),
    )
    is_unpenalised = setup.groups.factor == 0
    if not is_unpenalised.any():
        return frame
    return frame.assign(unpenalised=is_unpenalised[groups]).sort_values(
        "unpenalised", kind="stable"
    )
