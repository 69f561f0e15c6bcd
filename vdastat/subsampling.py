"""Fewer rows that stand for many, for steps that gain nothing from seeing them all."""

import numpy as np

from vdastat.array_types import Floats, Ints


def subsample(rows: Ints, codes: Ints, budget: int) -> tuple[Ints, Floats]:
    """About `budget` of `rows`, small classes whole, and how many rows each one stands for."""
    if len(rows) <= budget:
        return rows, np.ones(len(rows))
    own, sizes = codes[rows], np.bincount(codes[rows])
    caps = np.arange(1, budget + 1)
    cap = caps[np.argmax(np.minimum(sizes, caps[:, None]).sum(axis=1) >= budget)]
    generator = np.random.default_rng(0)
    chosen = [generator.permutation(np.flatnonzero(own == c))[:cap] for c in range(len(sizes))]
    places = np.sort(np.concatenate(chosen))
    return rows[places], np.maximum(sizes / cap, 1.0)[own[places]]
