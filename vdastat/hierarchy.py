"""The rule that an interaction is in a model only with its main effects."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vdastat.array_types import Array, Bools, Ints


@dataclass(frozen=True)
class Hierarchy:
    """Each interaction's parents, which are those of its lower-order terms that the formula has.

    The parents of `a:b:c` are `a`, `b`, `c`, `a:b`, `a:c` and `b:c`, in that order.
    """

    parents: Mapping[int, Sequence[int]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.parents)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The interaction and the parent of every such pair."""
        pairs = [(term, parent) for term, parents in self.parents.items() for parent in parents]
        children, parents = np.array(pairs, np.int64).reshape(-1, 2).T
        return children, parents

    def with_parents(self, terms: Iterable[int]) -> Ints:
        """`terms` in their order, with each one's parents put in or brought forward before it."""
        order = (each for term in terms for each in (*self.parents.get(term, ()), term))
        return np.array(list(dict.fromkeys(order)), np.int64)

    def children_of(self, terms: Ints) -> Ints:
        """The interactions that need one of `terms`."""
        children, parents = self.pairs
        return np.unique(children[np.isin(parents, terms)])

    def sums_over_parents(self, by_term: Array) -> Array:
        """For each term."""
        children, parents = self.pairs
        return np.bincount(children, by_term[parents], len(by_term))

    def among(self, is_counted: Bools) -> "Hierarchy":
        """With only some of the terms as parents."""
        kept = {t: [p for p in parents if is_counted[p]] for t, parents in self.parents.items()}
        return Hierarchy({term: parents for term, parents in kept.items() if parents})

    def by_group(self, group_of_term: Ints) -> "Hierarchy":
        """The same rule between the groups that hold the terms."""
        parents: dict[int, list[int]] = {}
        for group, parent in group_of_term[np.column_stack(self.pairs)].tolist():
            parents.setdefault(group, []).append(parent)
        return Hierarchy(parents)
