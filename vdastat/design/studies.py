"""The argument `study`, checked against the classes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.design.arrays import row_name
from vdastat.design.columns import as_level, warn_of_lookalikes
from vdastat.design.dataset import Dataset, study_column
from vdastat.design.formula import columns_in
from vdastat.errors import VDAError, listing, warn

_FEWEST_ROWS_EACH = 3  # on average; fewer, and the labels are those of samples
_STUDY_NAME = re.compile(r"^(study|lab|batch|site|cent(er|re)|cohort)", re.IGNORECASE)


def read_studies(given: Any, dataset: Dataset, groups: Ints | None) -> tuple[Ints, list[Any]]:
    """Each row's position among the studies' labels, and those labels in order."""
    used, codes = dataset.used, np.zeros(len(dataset.origin), np.int64)
    column = study_column(given, dataset.row_names, dataset.table)
    values = [as_level(value) for value in column[dataset.origin[used]]]
    if None in values:
        where = row_name(dataset.index, int(dataset.origin[used[values.index(None)]]))
        raise VDAError(f"study is missing in {where}. Give every row its study.")
    labels = sorted(set(values), key=lambda label: (isinstance(label, str), label))
    if len(labels) * _FEWEST_ROWS_EACH > len(used):
        raise VDAError(
            f"study has {len(labels):,} values in {len(used):,} rows, too many to be labs or "
            "batches. For the rows of one patient, use cv_groups."
        )
    warn_of_lookalikes("study", labels)
    codes[used] = pd.Index(labels, dtype=object).get_indexer(pd.Index(values, dtype=object))
    if groups is not None and pd.Series(codes[used]).groupby(groups[used]).nunique().max() > 1:
        raise VDAError(
            "Some cv_groups have rows in two studies, so leaving a study out would not leave them "
            "out. Keep each group's rows from one study only."
        )
    if len(labels) > 1:
        _warn_if_a_term(codes[used], dataset)
        _check_overlap(codes[used], labels, dataset.codes[used], dataset.classes.labels)
    return codes, labels


def _warn_if_a_term(study: Ints, dataset: Dataset) -> None:
    """A new study has a label of its own, so a term that is the study cannot predict there."""
    design, table = dataset.design, dataset.table
    if table is None:
        return
    factors = [design.terms[t] for t in np.flatnonzero(design.is_factor_term)]
    numbered = [(name,) for name in design.term_names if _STUDY_NAME.search(name) and name in table]
    for name in columns_in(factors + numbered):
        own = pd.factorize(table.column(name).iloc[dataset.origin[dataset.used]])[0]
        if np.array_equal(own, pd.factorize(study)[0]):
            warn(
                f"Column {name!r} is the study, and also a predictor, which can say nothing of a "
                f"new study. Pass study={name!r}, or take it out of the formula."
            )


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
