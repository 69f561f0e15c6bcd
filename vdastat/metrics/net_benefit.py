"""Decision curves (Vickers and Elkin 2006)."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.errors import VDAError, check_number
from vdastat.metrics.calls import Calls
from vdastat.prediction.call_rule import warn_of_default_positive

USUAL_THRESHOLDS = np.arange(1, 100) / 100


def net_benefit(calls: Calls, thresholds: Any) -> pd.DataFrame:
    """True positives, less false positives times the threshold's odds, as a share of all rows."""
    if (positive := calls.positive_class) is None:
        raise VDAError(
            "Net benefit needs a class to act on. Pass positive= to assess or cross_validate."
        )
    if calls.positive is None:
        warn_of_default_positive(calls.labels, "Net benefit", "assess or cross_validate")
    given = USUAL_THRESHOLDS if thresholds is None else np.ravel(np.array(thresholds, object))
    limits = np.array([check_number("Each threshold", each, below=1) for each in given])
    shares, has = calls.weights / calls.weights.sum(), calls.truth == positive

    def benefit(is_treated: Any, limit: float) -> float:
        return float(shares @ (is_treated * np.where(has, 1, -limit / (1 - limit))))

    chances = calls.probabilities[:, positive]
    rows = [(benefit(chances >= limit, limit), benefit(True, limit), 0.0) for limit in limits]
    return pd.DataFrame(rows, pd.Index(limits, name="threshold"), ["model", "all", "none"])
