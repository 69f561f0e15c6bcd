"""Predictors that name a row, a subject or a study, and measure nothing."""

import re

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.design.dataset import Dataset
from vdastat.design.formula import columns_of

_UNIT_NAME = re.compile(
    r"subject|patient|donor|batch|sample|plate|animal|(\b|_)id\b|^(study|lab|site|cent|cohort)",
    re.IGNORECASE,
)
_MOST_INSPECTED = 100  # whole-number columns; of more, only those named like a unit are


def giveaways(dataset: Dataset, has_groups: bool) -> list[str]:
    """With `has_groups`, the user has already said which rows belong together."""
    if (table := dataset.table) is None:
        return []
    rows, codes, design = dataset.origin, dataset.codes, dataset.design
    factors = {
        name
        for atom, encoding in design.encodings.items()
        if encoding.levels is not None
        for name in columns_of(atom)
    }
    whole = [n for n, dtype in zip(table.names, table.dtypes, strict=True) if dtype.kind in "iu"]
    if len(whole) > _MOST_INSPECTED:
        whole = list(filter(_UNIT_NAME.search, whole))
    terms = set(design.terms) if whole else set()
    numbered, findings = [name for name in whole if (name,) in terms], []
    studies = dataset.studies if dataset.studies and len(dataset.studies.labels) > 1 else None
    for name in dict.fromkeys([*sorted(factors), *numbered]):
        levels = pd.factorize(table.column(name).iloc[rows])[0]
        # A measurement with a few values may well decide the class.
        fewest_levels = 2 if name in factors or _UNIT_NAME.search(name) else 10
        if studies and np.array_equal(levels, pd.factorize(studies.of_row)[0]):
            findings.append(
                f"Column {name!r} is the study, and also a predictor, which can say nothing of a "
                f"new study. Pass study={name!r}, or take it out of the formula."
            )
        elif not has_groups and _gives_away(levels, codes, fewest_levels):
            findings.append(
                f"Column {name!r} gives the class away: rows that share its value share their "
                "class. If it names a subject or a batch, the cross-validated error will be far "
                f"too low. Leave it out of the predictors, and pass it as cv_groups={name!r}."
            )
    return findings


def _gives_away(levels: Ints, codes: Ints, fewest_levels: int) -> bool:
    counts = np.zeros((levels.max() + 2, codes.max() + 1))
    np.add.at(counts, (levels, codes), 1)
    counts = counts[:-1]  # the last row took the missing values
    shared = counts[counts.sum(axis=1) > 1]
    if len(shared) < fewest_levels or shared.sum() < max(len(codes) / 2, 12):
        return False
    # Compare how often two rows of one level disagree with how often any two rows do.
    sizes = shared.sum(axis=1)
    within = ((sizes**2 - (shared**2).sum(axis=1)) / (sizes - 1)).sum() / sizes.sum()
    overall = 1 - ((shared.sum(axis=0) / sizes.sum()) ** 2).sum()
    return bool(overall > 0 and within <= (0.15 if len(shared) >= 10 else 0.05) * overall)
