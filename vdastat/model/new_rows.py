"""New data as the columns that a model was fitted on, normalised as those were."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.normalization import MOST_ABSENT, joined
from vdastat.model.setup import Setup
from vdastat.offset_matrix import dense


def read_columns(
    setup: Setup, data: Any, columns: Ints, most_absent: float = MOST_ABSENT
) -> tuple[Any, Bools, "pd.Index[Any]"]:
    """The design's `columns` (ascending) on the model's scale, the incomplete rows, the index."""
    design, normalization = setup.design, setup.normalization
    x, incomplete, index = design.new_columns(data, columns)
    is_normalised = setup.is_measurement[columns]
    if normalization is None or not is_normalised.any():
        return x, incomplete, index
    names = [design.column_names[j] for j in columns[is_normalised]]
    places = pd.Index(normalization.design.term_names).get_indexer(pd.Index(names))
    if normalization.method == "ratio":
        own = dense(x[:, np.flatnonzero(is_normalised)])
        values = _at_level(own, normalization.mean[places])
    else:
        values, _ = normalization.read(data, places, most_absent)
    x = joined(x[:, np.flatnonzero(~is_normalised)], values, is_normalised)
    return x, np.isnan(x).any(axis=1), index


def _at_level(values: Floats, means: Floats) -> Floats:
    """Each row moved to the level of `means`. No ratio changes, and the row can be compared."""
    count = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True), 1)
    return values - np.nansum(values - means, axis=1, keepdims=True) / count
