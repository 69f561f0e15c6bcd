"""Reading the columns that a pipeline needs from the user's new data."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.design.terms import Design
from vdastat.preprocessing.step import Batch


def read_batch(
    design: Design, data: Any, required: Ints, needed: Ints
) -> tuple[Batch, "pd.Index[Any]"]:
    """The `required` columns of `design`, with those of the `needed` ones that `data` has."""
    if len(needed) > len(required):
        is_present = design.has_columns(data)[design.term_of_column[needed]]
        required = np.union1d(required, needed[is_present])
    x, index = design.new_columns(data, required)
    return Batch(x, required), index
