"""Noticing that another of an AnnData object's matrices holds the scale that a model wants."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from vdastat.array_types import Ints
from vdastat.design.assay import Assay
from vdastat.design.cells import read_from
from vdastat.design.table import is_anndata
from vdastat.design.terms import Design
from vdastat.errors import VDAError
from vdastat.matrices import dense
from vdastat.model_selection.tuning import Tuned

_ROWS = 200  # This many rows are enough to tell counts from logs.
# A value is unusual if training never showed its like. A few of those are no sign of anything.
_FEWEST_UNUSUAL, _SUSPECT_SHARE = 3, 0.15
# Another matrix is suggested only if it has at most this fraction as many unusual values.
_CLEARLY_BETTER = 0.25


def better_matrix(data: Any, x: Any, columns: Ints, design: Design, tuned: Tuned) -> str:
    """`x` holds the design's `columns`, as they were read from `data`."""
    scaling, profile = tuned.candidates.scaling, tuned.profile
    if not is_anndata(data) or profile is None or not (x.shape[0] and len(columns)):
        return ""
    plain = np.flatnonzero(design.is_plain[design.term_of_column[columns]])
    columns, x = columns[plain], x[:, plain]
    own = profile.on(columns)
    lowest, highest = scaling.center[columns] + scaling.spread[columns] * (
        own.reach + np.array([[-0.01], [0.01]])
    )

    def unusual_share(matrix: Any) -> float:
        """Of values that training never showed. Ordinary zeros say nothing, and do not count."""
        values = dense(matrix[:: max(matrix.shape[0] // _ROWS, 1)])
        is_unusual = (values < lowest) | (values > highest)
        is_unusual |= (values == 0) & ~own.at_zero.any(axis=0)
        count = is_unusual.sum()
        return float(count / (is_unusual | (values != 0)).sum()) if count >= _FEWEST_UNUSUAL else 0

    if (share := unusual_share(x)) < _SUSPECT_SHARE:
        return ""
    used = replace(design.assay or Assay(), obs_columns=None)
    used = Assay() if used.use_raw and data.raw is None else used
    for other in Assay.all_of(data):
        with contextlib.suppress(VDAError):  # it may lack the genes
            table = read_from(data, design.assay, other.layer, other.use_raw)
            if unusual_share(design.new_columns(table, columns)[0]) < _CLEARLY_BETTER * share:
                return (
                    f"{used} was read, but {share:.0%} of its values are unlike any in training, "
                    f"and those of {other} are alike. Pass {other.argument} to read that, or "
                    f"{used.argument} to silence this."
                )
    return ""
