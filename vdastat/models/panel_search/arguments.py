"""The arguments `n_terms`, `keep` and `exclude`, checked against the data."""

import numbers
from typing import Any

import numpy as np

from vdastat.array_types import Ints
from vdastat.column_moments import column_moments, is_varying, shares_of
from vdastat.design.groups import TermFinder
from vdastat.errors import ALL, VDAError, check_count, is_auto, listing, warn
from vdastat.models.panel_search.request import PanelRequest, automatic_sizes
from vdastat.models.setup import Setup
from vdastat.preprocessing.training_data import TrainingData


def read_request(
    setup: Setup, data: TrainingData, n_terms: Any, keep: Any, exclude: Any
) -> PanelRequest | None:
    if n_terms is None:
        if keep is not None or exclude is not None:
            raise VDAError(
                "keep and exclude describe a panel, so they need n_terms. To score the kept "
                "terms alone, pass n_terms=len(keep); to leave a term out of any model, drop it "
                "from the data or the formula."
            )
        return None
    if setup.groups.names or setup.max_terms is not None:
        other = "groups" if setup.groups.names else "max_terms"
        raise VDAError(f"n_terms counts single terms, so it cannot go with {other}. Leave one out.")
    finder, names = TermFinder(setup.design), setup.design.term_names
    kept, excluded = finder.find_all("keep", keep), finder.find_measured("exclude", exclude)
    if both := [names[term] for term in np.intersect1d(kept, excluded)]:
        raise VDAError(f"keep and exclude both name {listing(both, ALL)}. Take it out of one.")
    is_penalised, hierarchy = setup.groups.is_penalised, setup.hierarchy
    kept = hierarchy.with_parents([*np.flatnonzero(~is_penalised).tolist(), *kept.tolist()])
    if needed := [names[term] for term in np.intersect1d(kept[is_penalised[kept]], excluded)]:
        raise VDAError(
            f"exclude names {listing(needed, ALL)}, which an interaction needs that is kept or "
            "unpenalised. Exclude both, or neither."
        )
    if covariates := [names[term] for term in excluded[~is_penalised[excluded]]]:
        raise VDAError(
            f"exclude names {listing(covariates, ALL)}, which is unpenalised and so in every "
            "model. Take it out of exclude or of penalty_factor."
        )
    excluded = np.r_[excluded, np.setdiff1d(hierarchy.children_of(excluded), excluded)]
    return sized(setup, data, n_terms, kept[is_penalised[kept]], excluded)


def sized(
    setup: Setup, data: TrainingData, n_terms: Any, keep: Ints, exclude: Ints
) -> PanelRequest:
    """The request with the sizes that `n_terms` stands for."""
    shares = shares_of(data.weights.used, len(data.codes))
    varies = is_varying(*column_moments(data.x, shares))[data.recipe.outputs]
    is_available = (np.bincount(data.term_of_column, varies) > 0) & setup.groups.is_penalised
    if constant := [setup.design.term_names[term] for term in keep[~is_available[keep]]]:
        raise VDAError(
            f"keep names {listing(constant, ALL)}, which never varies. Take it out of keep."
        )
    is_available[exclude] = False
    available = int(is_available.sum())
    if is_auto(n_terms):
        sizes = automatic_sizes(len(setup.classes), len(keep), max(available, 1))
    else:
        sizes = _given_sizes(n_terms)
    if setup.has_ratios and sizes[0] < 2:
        if not is_auto(n_terms) or len(sizes) == 1:
            raise VDAError("normalize='ratio' compares columns, so n_terms must be at least 2.")
        sizes = sizes[1:]
    if sizes[0] < len(keep):
        parents = " with their main effects" if setup.hierarchy else ""
        raise VDAError(
            f"keep names {len(keep)} penalised terms{parents}, more than n_terms={sizes[0]}, "
            f"and they count toward it. Pass an n_terms of at least {len(keep)}."
        )
    if sizes[-1] > available:
        shortage = (
            f"n_terms={sizes[sizes > available][0]}, but only {available:,} terms vary and are "
            "neither excluded nor unpenalised."
        )
        if sizes[0] > available:
            raise VDAError(f"{shortage} Ask for fewer, or add predictors.")
        warn(f"{shortage} Larger sizes were skipped.")
    return PanelRequest(sizes[sizes <= available], keep, exclude)


def _given_sizes(n_terms: Any) -> Ints:
    if isinstance(n_terms, numbers.Number):
        return np.array([check_count("n_terms", n_terms)])
    if isinstance(n_terms, str) or not np.iterable(n_terms) or not (sizes := list(n_terms)):
        raise VDAError(f"n_terms must be a count, a list of counts or 'auto', not {n_terms!r}.")
    return np.unique([check_count("Each of n_terms", size) for size in sizes])
