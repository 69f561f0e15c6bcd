"""Keeping the folds from giving away which tiny classes they hold out.

With more folds than cases in a class, a test row's own class is among the few that are short in
training. A short class is fitted nearer the centre, where noise lands, so noise is called right.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.selection.folds import Split

_TINY_CLASS = 5  # independent cases
# The power of its lost share that a class gets back. Fewer cases are also easier to fit, so all of
# it would overshoot. Chosen by simulation; see docs/intervals.md.
_MADE_UP = 0.75


def with_boosts(
    splits: Sequence[Split], codes: Ints, weights: Floats, groups: Ints | None
) -> list[Split]:
    """`splits`, each with a `boost` if tiny classes call for one. Rows not in use weigh 0."""
    rows, k = np.flatnonzero(weights), codes.max() + 1
    is_tiny = _independent_cases(rows, codes, groups, k) <= _TINY_CLASS
    is_tested = np.array([np.bincount(codes[split.test], minlength=k) > 0 for split in splits])
    is_telling = is_tiny & is_tested.any(axis=0) & ~is_tested.all(axis=0)
    if not is_telling.any():
        return list(splits)

    def shares(part: Ints) -> Floats:
        return np.bincount(codes[part], weights[part], k) / weights[part].sum()

    boosted, overall = [], shares(rows)
    for split in splits:
        own = shares(split.train)
        lost = np.divide(overall, own, out=np.ones(k), where=is_telling & (own > 0))
        boosted.append(replace(split, boost=lost**_MADE_UP))
    return boosted


def _independent_cases(rows: Ints, codes: Ints, groups: Ints | None, k: int) -> Ints:
    """In each class: its groups if no group mixes classes, as with replicates, or else its rows."""
    if groups is not None:
        pairs = np.unique(groups[rows] * k + codes[rows])
        if len(pairs) == len(np.unique(groups[rows])):
            return np.bincount(pairs % k, minlength=k)
    return np.bincount(codes[rows], minlength=k)
