"""`predict_set` and `typicality` for new data. `conformal.py` has the method."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.design.response import FEW_MEMBERS
from vdastat.errors import VDAError, check_number, warn
from vdastat.models.model import Model
from vdastat.prediction.conformal import nonconformity_of


def prediction_sets(model: Model, data: Any, level: float, by_class: bool) -> pd.DataFrame:
    level = check_number("level", level, positive=True, below=1)
    if not isinstance(by_class, bool | np.bool_):
        raise VDAError(f"by_class must be True or False, not {by_class!r}.")
    held_out, rows = model.held_out("predict_set()"), model.read(data)
    if model.setup.sample.is_mostly_in_classes_of(FEW_MEMBERS):
        warn(
            f"Most training cases are in classes of {FEW_MEMBERS} or fewer, so these sets can miss "
            "the true class far more often than their level says. Merge classes, or add cases."
        )
    logs = model.tuned.log_probabilities(model.point, rows.coordinates).T
    classes, is_in = np.arange(len(logs)), np.empty(logs.T.shape, bool)
    for c in classes:
        among = held_out.codes == c if by_class else None
        limit = np.full(len(is_in), held_out.nonconformity_limit(model.point, level, among))
        for places, point in rows.stand_ins:
            limit[places] = held_out.nonconformity_limit(point, level, among)
        # The held-out scores are in single precision, so ties must be judged in it too.
        limit += 1e-5 * (1 + abs(limit))
        is_in[:, c] = nonconformity_of(logs, (classes == c)[:, None]) <= limit
    sets = pd.DataFrame(is_in, rows.index, model.setup.classes.labels)
    if rows.is_lost.any():
        sets = sets.astype("boolean")
        sets.iloc[np.flatnonzero(rows.is_lost)] = pd.NA
    return sets


def typicality(model: Model, data: Any) -> "pd.Series[float]":
    model.held_out("typicality()")  # This refuses before any data is read.
    rows = model.read(data, warns=False)
    return pd.Series(model.typicality(rows), rows.index, name="typicality")
