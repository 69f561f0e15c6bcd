"""Rows in which nothing was detected, which are failed samples if no class is ever like that."""

from typing import Any

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.matrices import column_sums

_IMPLAUSIBLE = 0.01  # A row is taken to have failed if its chance in any class is below this.


def miss_rates(x: Any, rows: Ints, codes: Ints) -> Floats:
    """Each column's share of undetected values, in the class where that is highest.

    Half a row is added to each side, as in Jeffreys' prior, so that no share is 0.
    """
    membership = np.zeros((codes.max() + 1, x.shape[0]))
    membership[codes[rows], rows] = 1.0
    membership = membership[membership.any(axis=1)]
    sizes = membership.sum(axis=1, keepdims=True)
    missed = sizes - column_sums(x, membership, lambda values: values > 0)
    return np.asarray(((missed + 0.5) / (sizes + 1)).max(axis=0))


def is_failure(rates: Floats) -> bool:
    """Whether to detect none of the columns with these `rates` means that the sample failed."""
    return bool(np.log(rates).sum() < np.log(_IMPLAUSIBLE))
