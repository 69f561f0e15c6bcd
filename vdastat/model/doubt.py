"""When a model should say that it does not know: prediction sets and typicality."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.errors import VDAError, check_number
from vdastat.model.model import Model
from vdastat.search.predictor import blocks
from vdastat.selection.held_out import surprise_at

_MISSES_PER_ERROR = 1 / 3  # of the rows that choosing made look right, those a set would miss


def prediction_sets(model: Model, data: Any, level: float, by_class: bool) -> pd.DataFrame:
    level = check_number("level", level, positive=True, below=1)
    if not isinstance(by_class, bool | np.bool_):
        raise VDAError(f"by_class must be True or False, not {by_class!r}.")
    held_out, rows = model.held_out("predict_set()"), model.read(data)
    logs = model.tuned.log_probabilities(model.point, rows.coordinates).T
    classes, is_in = np.arange(len(logs)), np.empty(logs.T.shape, bool)
    # The reserve must not make full sets of what the rows alone could tell.
    unseen = max(min(1 + _rows_in_reserve(model), len(held_out.codes) * (1 - level) / level / 2), 1)
    for c in classes:
        among = held_out.codes == c if by_class else None
        limit = held_out.surprise_limit(model.point, level, among, 1 if by_class else unseen)
        # The held-out scores are in single precision, so ties must be judged in it too.
        is_in[:, c] = surprise_at(logs, (classes == c)[:, None]) <= limit + 1e-5 * (1 + abs(limit))
    sets = pd.DataFrame(is_in, rows.index, model.setup.classes.labels)
    if rows.is_lost.any():
        sets = sets.astype("boolean")
        sets.iloc[np.flatnonzero(rows.is_lost)] = pd.NA
    return sets


def _rows_in_reserve(model: Model) -> float:
    """How many more rows to count as missed, as the folds' scores only stand in for the model's.

    They flatter it most on wide data, with grouped rows, and where they also chose it.
    """
    scores, sample = model.tuned.scores, model.setup.sample
    if scores.times_wrong is None:  # an older file's sets stay as they were
        return 0.0
    by_choice = _MISSES_PER_ERROR * scores.optimism * len(sample.used)
    return model.setup.wideness + (sample.cv_groups is not None) + by_choice


def typicality(model: Model, data: Any) -> "pd.Series[float]":
    held_out, profile = model.held_out("typicality()"), model.profile("typicality()")
    rows, width = model.read(data, warns=False), len(profile.columns)
    pieces = blocks(rows.x, np.arange(len(rows.index)), np.arange(width), 2 * width)
    uses, scaling = np.ones((1, width)), model.candidates.scaling
    strangeness = np.hstack([profile.strangeness(block, uses, scaling) for _, block in pieces])[0]
    shares = held_out.share_as_strange(model.point, strangeness)
    return pd.Series(np.where(rows.is_lost, np.nan, shares), rows.index, name="typicality")
