"""One variable's effects, in the form that a summary and a model file keep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vdastat.array_types import Floats


@dataclass(frozen=True)
class Effect:
    variable: str
    values: Sequence[Any]  # the reference, and then those that are compared with it
    log_odds: Floats  # (len(values) - 1, k): the mean change for each class against the first
    importance: float
