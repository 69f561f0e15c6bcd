"""The argument `study`, checked against the classes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Bools, Ints
from vdastat.design.arrays import row_name
from vdastat.design.columns import as_level, warn_of_lookalikes
from vdastat.errors import VDAError, listing, warn

_FEWEST_ROWS_EACH = 3  # on average; fewer, and the labels are those of samples


@dataclass(frozen=True)
class Studies:
    """Of the rows of a problem."""

    labels: list[Any]  # in order
    of_row: Ints  # positions in `labels`; 0 for a row that is not used
    examples: Ints  # for each study, the position of one of its rows in the user's data

    @classmethod
    def of(cls, column: Array, origin: Ints, is_used: Bools, index: "pd.Index[Any]") -> Self:
        """`column` goes with the user's data, and `origin` has each row's position there."""
        given, values = pd.factorize(column[origin[is_used]])
        if (given < 0).any():
            where = row_name(index, int(origin[is_used][given.argmin()]))
            raise VDAError(f"study is missing in {where}. Give every row its study.")
        levels = [as_level(value) for value in values]
        labels = sorted(set(levels), key=lambda label: (isinstance(label, str), label))
        places, of_row = (
            {label: s for s, label in enumerate(labels)},
            np.zeros(len(origin), np.int64),
        )
        of_row[is_used] = np.array([places[level] for level in levels])[given]
        firsts = np.unique(of_row[is_used], return_index=True)[1]
        return cls(labels, of_row, origin[is_used][firsts])

    def check(self, used: Ints, codes: Ints, classes: list[Any], groups: Ints | None) -> None:
        """Refuse studies that cannot be left out in turn."""
        study = self.of_row[used]
        if len(self.labels) * _FEWEST_ROWS_EACH > len(used):
            raise VDAError(
                f"study has {len(self.labels):,} values in {len(used):,} rows, too many to be labs "
                "or batches. For the rows of one patient, use cv_groups."
            )
        warn_of_lookalikes("study", self.labels)
        if groups is not None and pd.Series(study).groupby(groups[used]).nunique().max() > 1:
            raise VDAError(
                "Some cv_groups have rows in two studies, so leaving a study out would not leave "
                "them out. Keep each group's rows from one study only."
            )
        if len(self.labels) > 1:
            _check_overlap(study, self.labels, codes[used], classes)


def _check_overlap(study: Ints, studies: list[Any], codes: Ints, classes: list[Any]) -> None:
    """Classes can be compared only through studies that hold both, or a chain of such."""
    has = np.zeros((len(classes), len(studies)), bool)
    has[codes, study] = True
    is_linked = np.arange(len(classes)) == 0
    for _ in classes:
        is_linked = has[:, has[is_linked].any(axis=0)].any(axis=1)
    if not is_linked.all():
        own, others = (
            [c for c, linked in zip(classes, is_linked, strict=True) if linked == side]
            for side in (True, False)
        )
        raise VDAError(
            f"study and class cannot be told apart (they are confounded): no study has both one of "
            f"{listing(own)} and one of {listing(others)}. Whatever differs between them could be "
            "the labs. Add a study that measured both."
        )
    if lone := np.flatnonzero(has.sum(axis=1) == 1).tolist():
        where = ", ".join(f"{classes[c]!r} (in {studies[has[c].argmax()]!r})" for c in lone[:8])
        warn(
            f"Only one study has class {where}, so nothing is known of how it transfers, and its "
            "rows are all wrong when that study is left out."
        )
