"""What the selected terms say about the classes, and what could stand in for them."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats
from vdastat.design.groups import TermFinder
from vdastat.errors import ALL, VDAError, check_count, listing, warn
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model, Offer
from vdastat.models.panel_search.substitutes import best_swaps
from vdastat.prediction.class_profile import ClassProfile
from vdastat.report.coefficients import is_covariate, with_covariates_marked
from vdastat.report.own_printing import print_as, table_html

# Both in standard deviations within classes.
_LEAST_EFFECT = 0.5
_CLEAR_GAP = 1.0
VARIES = "varies"  # the direction of a spline or an interaction
_MIRRORED = "Each term is also down in the other class. The frame has those rows too."
_LONG_LIST = 30  # terms, beyond which the others usually make up for any one of them


def marker_frame(model: Model) -> pd.DataFrame:
    profile, setup = model.profile("markers()"), model.setup
    spread = model.candidates.scaling.spread[profile.columns]
    within = np.sqrt(profile.shares @ profile.variances + 1e-4 * spread**2)
    others = _of_the_others(profile, profile.means)
    effects = (profile.means - others) / within * (profile.measured > 0)
    weights = _class_weights(model)
    design = setup.design
    is_directed = (design.widths == 1) | design.is_factor_term
    is_directed[design.interactions] = False
    classes, places = np.nonzero(_sets_apart(profile.means / within, effects, weights))
    is_apart = is_covariate(setup, profile.columns[places])
    order = np.lexsort((-np.abs(effects[classes, places]), is_apart, classes))
    cells = classes[order], places[order]
    columns = profile.columns[cells[1]]
    terms = setup.design.term_of_column[columns]
    directions = np.where(effects[cells] > 0, "up", "down")
    frame = pd.DataFrame(
        {
            "class": setup.classes.decode(cells[0], pd.RangeIndex(len(order))),
            "term": [setup.design.term_names[term] for term in terms],
            "direction": np.where(is_directed[terms], directions, VARIES),
            "mean": profile.means[cells],
            "others_mean": others[cells],
            "effect": effects[cells],
        }
    )
    if setup.design.encodings:
        frame.insert(2, "column", [setup.design.column_names[j] for j in columns])
    if _is_sparse(profile):
        frame["share_above_zero"] = profile.above_zero[cells]
        frame["others_above_zero"] = _of_the_others(profile, profile.above_zero)[cells]
    frame = with_covariates_marked(frame, setup, terms)
    if len(setup.classes) == 2:
        print_as(frame, _text_of_two, _html_of_two)
    return frame


def once_each(markers: pd.DataFrame) -> pd.DataFrame:
    """With two classes, a column that is up in one is down in the other, so one row says it all."""
    markers = pd.DataFrame(markers)
    is_mirror = markers.duplicated("column" if "column" in markers else "term", keep=False)
    return markers[~is_mirror | (markers["effect"] > 0)]


def _text_of_two(markers: pd.DataFrame) -> str:
    return f"{once_each(markers)!r}\n{_MIRRORED}"


def _html_of_two(markers: pd.DataFrame) -> str:
    return f"{table_html(once_each(markers))}<p>{_MIRRORED}</p>"


def _of_the_others(profile: ClassProfile, by_class: Floats) -> Floats:
    """For each class, the mean over the rows of all the other classes."""
    rest, weights = 1 - np.eye(len(by_class)), profile.shares[:, None] * profile.measured
    return rest @ (weights * by_class) / np.maximum(rest @ weights, 1e-300)


def _is_sparse(profile: ClassProfile) -> bool:
    """Whether zeros are common in data that is not otherwise negative, as counts are."""
    is_count_like = (profile.means >= -1e-9).all(axis=0)
    return bool((is_count_like & (profile.shares @ profile.at_zero > 0.1)).any())


def _class_weights(model: Model) -> Floats | None:
    """(k, columns): its sign says whether the model takes a high value as a sign of the class."""
    if not model.offers(Offer.COEFFICIENTS):
        return None
    return model.setup.geometry.vertices @ model.linear.slopes.T


def _sets_apart(means: Floats, effects: Floats, weights: Floats | None) -> Bools:
    """Which classes each column marks: (k, columns), from standardised class means.

    With the classes sorted by their means, the widest gap splits them, and the smaller side is
    marked. So is a class at either end that a clear gap parts from the next.
    """
    k, order = len(means), np.argsort(means, axis=0)
    ranks, gaps = np.argsort(order, axis=0), np.diff(np.take_along_axis(means, order, 0), axis=0)
    n_low = gaps.argmax(axis=0) + 1
    is_marked = np.where(ranks < n_low, n_low <= k / 2, n_low >= k / 2)
    is_marked &= np.abs(effects) >= np.abs(effects).max(axis=0) / 2
    is_marked |= (ranks == 0) & (gaps[0] >= _CLEAR_GAP)
    is_marked |= (ranks == k - 1) & (gaps[-1] >= _CLEAR_GAP)
    is_usable = np.abs(effects) >= _LEAST_EFFECT
    if weights is not None:
        is_usable &= np.sign(weights) != -np.sign(effects)
    is_marked &= is_usable
    # A class that stands out on no column still gets the one on which it differs most.
    for c in np.flatnonzero(~is_marked.any(axis=1) & is_usable.any(axis=1)):
        is_marked[c, (np.abs(effects[c]) * is_usable[c]).argmax()] = True
    return is_marked


def substitute_frame(fitted: Fitted, terms: Any, top: int, data: Any) -> pd.DataFrame:
    setup, names = fitted.model.setup, fitted.model.setup.design.term_names
    fitted.model.require(Offer.SELECTION, "substitutes()")
    if setup.groups.names:
        raise VDAError(
            "substitutes() swaps single terms, and this model selects groups. Fit with n_terms."
        )
    panel = fitted.model.terms[setup.groups.is_penalised[fitted.model.terms]]
    parents = [p for term in fitted.model.terms for p in setup.hierarchy.parents.get(term, ())]
    replaced = np.setdiff1d(panel, parents).astype(np.int64)
    if terms is not None:
        replaced = TermFinder(setup.design).find_all("terms", terms)
        if unselected := [names[term] for term in np.setdiff1d(replaced, panel)]:
            raise VDAError(
                f"terms names {listing(unselected, ALL)}, which the model did not choose. "
                f"Its chosen terms are {listing(names[term] for term in panel)}."
            )
        if needed := [names[term] for term in replaced if term in parents]:
            raise VDAError(
                f"terms names {listing(needed, ALL)}, which an interaction in the model needs, so "
                "nothing can replace it alone. Name the interaction, or fit again with exclude=."
            )
    top, runner = check_count("top", top), setup.runner()
    held = fitted.training_rows(data, "substitutes()")
    allowed = {term: fitted.model.rivals_of(term) for term in replaced.tolist()}
    swaps = runner.on_all_rows(
        held, lambda rows: best_swaps(rows, panel, allowed, top, setup.splitter)
    )
    if swaps and len(panel) > _LONG_LIST and all(s.cost_of_dropping <= 0 for s in swaps):
        warn(
            "This model errs no more without any one of these terms, so they need no substitutes, "
            "and those listed need not resemble them. For a short list, fit with a small n_terms."
        )
    rows = [
        (names[s.term], names[s.substitute], s.correlation, s.cost, s.cost_of_dropping)
        for s in swaps
    ]
    columns = ["term", "substitute", "correlation", "cost", "cost_of_dropping"]
    return pd.DataFrame(rows, columns=columns)
