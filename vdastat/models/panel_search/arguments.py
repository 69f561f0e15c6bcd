"""The arguments `n_terms`, `keep` and `exclude`, checked against the data."""

import numbers
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Ints
from vdastat.column_moments import column_moments, is_varying, shares_of
from vdastat.design.blocks import by_block
from vdastat.design.groups import TermFinder
from vdastat.errors import ALL, VDAError, check_count, is_auto, listing, warn
from vdastat.models.panel_search.request import PanelRequest, automatic_sizes
from vdastat.models.setup import Setup
from vdastat.preprocessing.training_data import TrainingData
from vdastat.wording import counted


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
        warn(
            f"exclude names {listing(needed, ALL)}, which stays in the panel because a kept or "
            "unpenalised interaction needs it. To be rid of it, exclude the interaction too."
        )
        excluded = np.setdiff1d(excluded, kept[is_penalised[kept]])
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
    if isinstance(n_terms, Mapping | pd.Series):
        return _by_block(setup, dict(n_terms), keep, exclude, is_available)
    available = int(is_available.sum())
    if is_auto(n_terms):
        sizes = automatic_sizes(len(setup.classes), len(keep), max(available, 1))
    else:
        sizes = _given_sizes(n_terms)
    if setup.has_ratios and sizes[0] < 2:
        if not is_auto(n_terms) or len(sizes) == 1:
            raise VDAError("normalize='ratio' compares columns, so n_terms must be at least 2.")
        sizes = sizes[1:]
    sizes = _with_room_for_kept(setup, sizes, keep)
    if sizes[-1] > available:
        shortage = (
            f"n_terms={sizes[sizes > available][0]}, but only {available:,} terms vary and are "
            "neither excluded nor unpenalised."
        )
        if sizes[0] > available:
            raise VDAError(f"{shortage} Ask for fewer, or add predictors.")
        warn(f"{shortage} Larger sizes were skipped.")
    return PanelRequest(sizes[sizes <= available], keep, exclude)


def _with_room_for_kept(setup: Setup, sizes: Ints, keep: Ints) -> Ints:
    """Sizes grow to hold the main effects that kept or unpenalised interactions bring."""
    if sizes[0] >= len(keep):
        return sizes
    children, parents = setup.hierarchy.pairs
    is_forced = np.isin(children, keep) | ~setup.groups.is_penalised[children]
    if sizes[0] < len(np.setdiff1d(keep, parents[is_forced])):
        raise VDAError(
            f"keep comes to {len(keep)} penalised terms, more than n_terms={sizes[0]}, and they "
            f"count toward it. Pass an n_terms of at least {len(keep)}."
        )
    warn(
        f"n_terms={sizes[0]} was raised to {len(keep)}, because a kept or unpenalised interaction "
        "brings its main effects, and they count toward it."
    )
    return np.unique(np.maximum(sizes, len(keep)))


def _by_block(
    setup: Setup, n_terms: dict[Any, Any], keep: Ints, exclude: Ints, is_available: Bools
) -> PanelRequest:
    """A block that is not named gets no terms. A kept term of no one block comes on top."""
    given = by_block("n_terms", n_terms, [block.name for block in setup.blocks], 0)
    reads = setup.reads_block
    block_of_term = np.where(reads.sum(axis=0) == 1, reads.argmax(axis=0), -1)
    # An interaction brings its parents, so those must have their places in the same block.
    children, parents = setup.hierarchy.pairs
    is_stranger = (block_of_term[children] != block_of_term[parents]) & ~np.isin(parents, keep)
    block_of_term[children[is_stranger & setup.groups.is_penalised[parents]]] = -1
    quotas = []
    for number, (block, count) in enumerate(zip(setup.blocks, given, strict=True)):
        argument, is_own = f"n_terms[{block.name!r}]", block_of_term == number
        quotas.append(count := check_count(argument, count, 0))
        if count < (n_kept := int(is_own[keep].sum())):
            raise VDAError(
                f"keep names {counted(n_kept, 'term')} of block {block.name!r}, and they count "
                f"toward its number. Pass an {argument} of at least {n_kept}."
            )
        if count > (available := int((is_own & is_available).sum())):
            raise VDAError(
                f"{argument} is {count}, but only {available:,} of that block's terms vary and are "
                "neither excluded nor unpenalised. Ask for fewer."
            )
        if count == 1 and block.normalize == "ratio":
            raise VDAError(f"normalize='ratio' compares columns, so {argument} must be at least 2.")
    if not (size := sum(quotas) + int((block_of_term[keep] < 0).sum())):
        raise VDAError("n_terms asks for no terms. Give some block a number above 0.")
    is_left_out = is_available & (block_of_term < 0) & ~np.isin(np.arange(len(is_available)), keep)
    if names := list(compress(setup.design.term_names, is_left_out)):
        warn(
            f"n_terms is given by block, so the search leaves out {listing(names)}, of no one "
            "block. To have such a term in the panel, name it in keep=."
        )
    return PanelRequest(np.array([size]), keep, exclude, np.array(quotas), block_of_term)


def _given_sizes(n_terms: Any) -> Ints:
    if isinstance(n_terms, numbers.Number):
        return np.array([check_count("n_terms", n_terms)])
    if isinstance(n_terms, str) or not np.iterable(n_terms) or not (sizes := list(n_terms)):
        raise VDAError(
            "n_terms must be a count, a list of counts, a count by block or 'auto', not "
            f"{n_terms!r}."
        )
    return np.unique([check_count("Each of n_terms", size) for size in sizes])
