"""Choosing a panel's terms one at a time."""

from dataclasses import dataclass

import numpy as np

from vdastat.array_types import Bools, Ints
from vdastat.search.separation import Separation
from vdastat.solver.fitter import Fitter


@dataclass(frozen=True)
class Ranking:
    """Penalised terms in the order that they were chosen."""

    terms: Ints
    separates: Ints  # (terms, 2) the pair of classes that each did most to part


def forward_search(training: Fitter, size: int, keep: Ints, exclude: Ints) -> Ranking:
    """`keep`, then the term that helps most, and so on; fewer than `size` if no more vary."""
    separation = Separation.at_start(training)
    is_open = eligible(separation, np.r_[keep, exclude])
    terms, separates = list[int](), []
    for step in range(min(size, len(keep) + is_open.sum())):
        term = int(keep[step]) if step < len(keep) else separation.best_term(is_open)
        after = separation.with_terms(np.array([term]))
        removed = separation.overlap_removed(after.distances - separation.distances)
        # A fold may hold one class alone, and so no pair.
        pair = separation.moments.pairs[removed.argmax()] if len(removed) else [0, 0]
        terms.append(term)
        separates.append(separation.moments.classes[pair])
        separation, is_open[term] = after, False
    return Ranking(np.array(terms, np.int64), np.array(separates, np.int64).reshape(-1, 2))


def eligible(separation: Separation, taken: Ints) -> Bools:
    is_open = separation.moments.varies & (separation.moments.discount > 0)
    is_open[taken] = False
    return is_open
