"""The argument `class_weight`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.design.response import Classes
from vdastat.errors import VDAError, check_number


def weights_by_class(class_weight: Any, classes: Classes, codes: Ints, weights: Floats) -> Floats:
    """Each class's multiplier of the case weights."""
    multipliers = np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(codes, weights, len(classes))
        return np.asarray(totals.mean() / totals, float)
    if not isinstance(class_weight, Mapping | pd.Series | None):
        raise VDAError(
            f"class_weight must be 'balanced' or map classes to weights, not {class_weight!r}."
        )
    for label, value in () if class_weight is None else class_weight.items():
        multipliers[classes.position("class_weight", label)] = check_number(
            f"class_weight[{label!r}]", value, positive=True
        )
    return multipliers
