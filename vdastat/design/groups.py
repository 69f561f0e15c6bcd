"""Which terms are penalised together, and how much: `groups` and `penalty_factor`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.arrays import shape_of
from vdastat.design.gmt import refuse_genes_as_descriptions
from vdastat.design.terms import Design
from vdastat.errors import ALL, VDAError, check_number, listing, name_suggestion, spelling, warn

MANY_LONE_TERMS = 20  # fewer are covariates beside the groups, and cannot crowd them out
_FEWEST_MEMBERS = 5  # fewer tie a few terms together, and do not ask for a model of sets


@dataclass(frozen=True)
class TermGroups:
    """The units that are penalised: named groups first, then each remaining term alone.

    Every term has one home group. If named groups overlap, it has further memberships too.
    """

    group_of_term: Ints  # an unpenalised group, if the term is in one
    factor: Floats  # per group
    size_weight: Floats  # per group
    names: list[str]  # of the named groups
    further: Ints  # (memberships, 2) a group and a term

    @classmethod
    def of(
        cls, groups: Ints, terms: Ints, factor: Floats, size_weight: Floats, names: list[str]
    ) -> "TermGroups":
        """From every membership, as a group and a term."""
        order = np.lexsort((groups, factor[groups] > 0, terms))
        is_home = np.diff(terms[order], prepend=-1) > 0
        further = np.column_stack([groups, terms])[np.sort(order[~is_home])]
        return cls(groups[order[is_home]], factor, size_weight, names, further)

    @cached_property
    def memberships(self) -> tuple[Ints, Ints]:
        """The group and the term of each."""
        groups, terms = self.further.T
        return np.r_[self.group_of_term, groups], np.r_[np.arange(len(self.group_of_term)), terms]

    def members(self, group: int) -> Ints:
        groups, terms = self.memberships
        return np.sort(terms[groups == group])

    def holding(self, terms: Bools) -> Bools:
        """Which groups hold one of `terms`."""
        groups, members = self.memberships
        return np.bincount(groups, terms[members]) > 0

    @property
    def is_penalised(self) -> Bools:
        """For each term."""
        return self.factor[self.group_of_term] > 0

    def subset(self, wanted: Bools) -> "TermGroups":
        """The groups of some terms, which keep their weights."""
        groups, terms = self.memberships
        kept, labels = np.unique(groups[wanted[terms]], return_inverse=True)
        names = [self.names[group] for group in kept if group < len(self.names)]
        renumbered = (np.cumsum(wanted) - 1)[terms[wanted[terms]]]
        return self.of(labels, renumbered, self.factor[kept], self.size_weight[kept], names)


class TermFinder:
    """Finds the design's terms by the names that a user gives them."""

    def __init__(self, design: Design) -> None:
        self.names = design.term_names
        self.exact = {name: i for i, name in enumerate(self.names)}
        self.loose: dict[tuple[str, ...], int] = {}

    @staticmethod
    def _key(name: str) -> tuple[str, ...]:
        return tuple(sorted(re.sub(r"[\s`]", "", name).replace('"', "'").split(":")))

    def find_all(self, argument: str, names: Any) -> Ints:
        """The terms that a name or a collection of names stands for, each once."""
        found, absent = self._look_up_all(names)
        if absent:
            raise VDAError(self._no_terms(argument, absent, ALL))
        return found

    def find_measured(self, argument: str, names: Any) -> Ints:
        """As `find_all`, for a stock list. Absent names matter only if they look like a slip."""
        found, absent = self._look_up_all(names)
        by_spelling = {_without_version(name): name for name in self.names} if absent else {}
        if slips := [name for name in absent if _without_version(name) in by_spelling]:
            warn(
                f"{argument} names {listing(slips, ALL)}, which is not among the model's terms. "
                f"Did you mean {by_spelling[_without_version(slips[0])]!r}? Until it is spelt so, "
                "it has no effect."
            )
        elif absent and not len(found):
            warn(f"{self._no_terms(argument, absent, 5)} So {argument} has no effect.")
        return found

    def _look_up_all(self, names: Any) -> tuple[Ints, list[Any]]:
        if not pd.api.types.is_list_like(names):
            names = [] if names is None else [names]
        looked_up = [(name, self.lookup(name)) for name in names]
        terms = list(dict.fromkeys(term for _, term in looked_up if term is not None))
        found = np.array(sorted(terms) if isinstance(names, set | frozenset) else terms, np.int64)
        return found, [name for name, term in looked_up if term is None]

    def _no_terms(self, argument: str, absent: list[Any], limit: int) -> str:
        hint = name_suggestion(absent[0], self.names) or f" The terms are {listing(self.names)}."
        what = "is not a term" if len(absent) == 1 else "are not terms"
        return f"{argument} names {listing(absent, limit)}, which {what} of the model.{hint}"

    def lookup(self, name: object) -> int | None:
        """A term by its name, or by another way to write its interaction or code."""
        if (text := str(name)) in self.exact:
            return self.exact[text]
        self.loose = self.loose or {self._key(known): i for i, known in enumerate(self.names)}
        return self.loose.get(self._key(text))


def _without_version(name: object) -> str:
    """A name's spelling, less the version that ends an accession such as ENSG00000141510.17."""
    return spelling(re.sub(r"(?<=\d{5})\.\d+$", "", str(name)))


def group_terms(
    design: Design, groups: Any, penalty_factor: Any, n_axes: int | None = None
) -> TermGroups:
    """Given `n_axes`, terms in no group are weighted so that their number is no advantage."""
    if not isinstance(groups, Mapping | None):
        raise VDAError(
            "groups must map each group's name to its terms: {'pathway': ['a', 'b']}. "
            "For a GMT file, pass vdastat.read_gmt(path)."
        )
    named, n_terms = _measured_members(design, groups) if groups else {}, len(design.terms)
    grouped = np.concatenate([np.empty(0, np.int64), *named.values()])
    alone = np.flatnonzero(np.bincount(grouped, minlength=n_terms) == 0)
    sizes = np.r_[list(map(len, named.values())), np.ones(len(alone))].astype(np.int64)
    group, term = np.repeat(np.arange(len(sizes)), sizes), np.r_[grouped, alone]
    skipped = {str(name) for name in groups or ()}.difference(named)
    factor = _factors(design, penalty_factor, list(named), skipped, group, term)
    size_weight = np.sqrt(np.bincount(group, design.degrees_of_freedom[term]))
    if n_axes and design.hierarchy:
        size_weight[group[len(grouped) :]] *= _handicaps(design, n_axes)[alone]
    if not named:
        return TermGroups(group, factor, size_weight, [], np.empty((0, 2), np.int64))
    is_lone, is_penalised = np.arange(len(sizes)) >= len(named), factor > 0
    sets, lone = ~is_lone & is_penalised, is_lone & is_penalised
    if n_axes and sizes[sets].sum() >= _FEWEST_MEMBERS and lone.sum() >= MANY_LONE_TERMS:
        freedom = n_axes * size_weight**2
        luck = _best_luck(freedom[lone], lone.sum())
        size_weight[lone] *= np.maximum(luck / _best_luck(np.median(freedom[sets]), sets.sum()), 1)
    return TermGroups.of(group, term, factor, size_weight, list(named))


def unpenalised_names(names: list[str], groups: Any, penalty_factor: Any) -> set[str]:
    """The terms with a factor of 0, before there is a design. `group_terms` checks the rest."""
    if not isinstance(penalty_factor, Mapping | pd.Series):
        if shape_of(penalty_factor) != (len(names),):
            return set()
        return {name for name, factor in zip(names, penalty_factor, strict=True) if factor == 0}
    finder, factors = TermFinder(Design(list(zip(names)), {}, {}, "frame")), dict[int | None, Any]()
    sets = {str(name): own for name, own in groups.items()} if isinstance(groups, Mapping) else {}
    # A term's own factor overrules its group's, so the groups come first.
    for name, factor in sorted(penalty_factor.items(), key=lambda item: str(item[0]) not in sets):
        members: Any = sets.get(str(name), name)
        for member in members if pd.api.types.is_list_like(members) else [members]:
            term = finder.lookup(member)
            if str(name) not in sets or factors.get(term) != 0:  # One free group frees its terms.
                factors[term] = factor
    return {names[t] for t, factor in factors.items() if t is not None and np.all(factor == 0)}


def _best_luck(freedom: Any, count: int) -> Any:
    """The root mean square gradient, in SEs, that the best of `count` units of noise reaches.

    A unit enters when this passes the Euclidean lambda. A set's averages out to about 1, but the
    best of thousands of lone genes is near 4.
    """
    return np.sqrt(scipy.special.chdtri(freedom, 1 / (count + 1)) / freedom)


def _handicaps(design: Design, n_axes: int) -> Floats:
    """For each term: how much luckier the best of the interactions is than the best main effect.

    With `.**2` they far outnumber the main effects, and some would enter first by chance.
    """
    freedom, is_child = n_axes * design.degrees_of_freedom, np.zeros(len(design.terms), bool)
    is_child[list(design.hierarchy.parents)] = True
    luck = _best_luck(freedom, int(is_child.sum())) / _best_luck(freedom, int((~is_child).sum()))
    return np.where(is_child, np.maximum(luck, 1), 1.0)


def _measured_members(design: Design, groups: Mapping[Any, Any]) -> dict[str, Ints]:
    """Each group's terms. Members that are no terms are skipped, and so are groups left empty."""
    finder, found, known = TermFinder(design), {}, dict[str, int | None]()
    refuse_genes_as_descriptions(groups, finder.exact)
    for name, members in groups.items():
        if str(name) in found:
            raise VDAError(f"groups has two groups called {str(name)!r}. Rename one.")
        listed = list(map(str, members)) if pd.api.types.is_list_like(members) else [str(members)]
        known.update({member: finder.lookup(member) for member in listed if member not in known})
        found[str(name)] = np.unique([t for m in listed if (t := known[m]) is not None]).astype(int)
    absent = [member for member, term in known.items() if term is None]
    empty = [name for name, terms in found.items() if not len(terms)]
    if len(empty) == len(found):
        hint = name_suggestion(absent[0], design.term_names) if absent else ""
        raise VDAError(
            "No member of any group is a term of the model: the groups hold "
            f"{listing(absent, 3) or 'nothing'}, and the terms are "
            f"{listing(design.term_names, 3)}. Use the same kind of name in both.{hint}"
        )
    notes = []
    if absent:
        count = f"{len(absent):,} of the groups' {len(known):,} members"
        notes.append(f"Skipped {count}, which are not terms of the model: {listing(absent)}.")
    if empty:
        notes.append(f"Left out the groups with no member in the model: {listing(empty, 20)}.")
    if notes:
        warn(" ".join(notes))
    return {name: terms for name, terms in found.items() if len(terms)}


def _factors(
    design: Design, given: Any, names: list[str], skipped: set[str], group: Ints, term: Ints
) -> Floats:
    """Each group's penalty factor, given the group and the term of every membership."""
    n_terms, n_groups = len(design.terms), group.max(initial=-1) + 1
    by_term, by_group = np.full(n_terms, np.nan), np.full(n_groups, np.nan)
    if given is None:
        return np.ones(n_groups)
    if isinstance(given, Mapping | pd.Series):
        finder, place = TermFinder(design), {name: g for g, name in enumerate(names)}
        sets = skipped.union(names)
        finder.find_all("penalty_factor", [name for name in dict(given) if str(name) not in sets])
        for name, value in given.items():
            multiplier = check_number(f"penalty_factor[{name!r}]", value)
            if str(name) in place:
                by_group[place[str(name)]] = multiplier
            elif str(name) not in skipped:
                by_term[finder.lookup(name)] = multiplier
    elif shape_of(given) == (n_terms,):
        by_term[:] = [check_number("penalty_factor", value) for value in given]
    else:
        raise VDAError(
            "penalty_factor must map terms to multipliers, such as {'age': 0}, "
            f"or list one for each of the {n_terms} terms."
        )
    wanted = np.nan_to_num(np.where(np.isnan(by_term[term]), by_group[group], by_term[term]), nan=1)
    factor = np.empty(n_groups)
    factor[group] = wanted
    if (mixed := factor[group] != wanted).any():
        name = names[group[mixed.argmax()]]
        raise VDAError(
            f"The terms of group {name!r} have different penalty factors. Take the odd ones out "
            f"of it, or give one for the whole group: penalty_factor={{{name!r}: ...}}."
        )
    return factor
