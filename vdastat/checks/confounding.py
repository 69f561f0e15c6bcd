"""Classes that differ in how they were measured, which makes a signature by itself."""

import numpy as np
import pandas as pd
import scipy.special

from vdastat.array_types import Bools, Floats, Ints
from vdastat.checks.measurements import CheckedRows, Measurements
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES
from vdastat.errors import listing
from vdastat.matrices import column_sums, has_holes, holes_in, row_sums
from vdastat.wording import shown

_LEVEL = 0.001  # of the tests, so that hardly any data gets a finding by chance
# A difference must also be this large: as a ratio of depths, or in the share that is missing.
_DEPTH_RATIO, _MISSING_GAP = 1.5, 0.05
_MANY_COLUMNS = 20  # With fewer, the markers themselves move the share that is missing.


def depth_by_class(values: Measurements) -> str:
    if not len(rows := values.rows_of(COUNTS)):
        return ""
    differ, logs = _by_class(values.rows, np.log(np.maximum(values.sums, 1)), rows)
    if not differ or np.ptp(logs) < np.log(_DEPTH_RATIO):
        return ""
    effect = "That alone makes a signature."
    if values.block.preprocess:
        effect = "Scaling removes most of that, but shallow samples keep more zeros."
    return (
        f"The classes differ in depth: the median total is {np.exp(logs.max()):,.0f} in "
        f"{logs.idxmax()} and {np.exp(logs.min()):,.0f} in {logs.idxmin()}. {effect} Check that it "
        "comes from the biology, and not from how the classes were processed."
    )


def missing_by_class(values: Measurements, imputes: bool) -> str:
    x, has_floors = values.rows.x, bool(values.block.raw_kinds & {INTENSITIES, CT})
    if has_floors:
        rows, what = values.rows_of(INTENSITIES, CT), "undetected"
        shares = 1 - values.n_detected / values.n_columns
    elif imputes and has_holes(x):
        rows, what = values.rows.used, "missing"
        shares = row_sums(holes_in(x), values.is_own) / values.n_columns
    else:
        return ""
    differ, medians = _by_class(values.rows, shares, rows)
    if differ and np.ptp(medians) > _MISSING_GAP and values.n_columns >= _MANY_COLUMNS:
        return (
            f"The classes differ in their share of {what} values: {medians.max():.0%} in "
            f"{medians.idxmax()} and {medians.min():.0%} in {medians.idxmin()}. That alone makes a "
            "signature, so check that the classes were measured alike."
        )
    if has_floors or not (erased := _missing_by_class(values)):
        return ""
    return (
        f"Whether {listing(erased)} is missing depends on the class, and imputing its mean hides "
        "that. If missing means not detected, pass the values unlogged, with "
        "preprocess='intensities'."
    )


def lacking_by_class(known: CheckedRows, lacks: Bools) -> str:
    """`lacks` marks the rows that have no value of a block."""
    assert known.codes is not None
    if not _by_class(known, lacks.astype(float), known.used)[0]:
        return ""
    shares = pd.Series(lacks[known.used]).groupby(known.codes[known.used]).mean()
    shares.index = pd.Index([shown(known.classes[c]) for c in shares.index])
    most, least = shares.idxmax(), shares.idxmin()
    return (
        f"It is missing in {shares.max():.0%} of class {most}, and in {shares.min():.0%} of class "
        f"{least}. That alone tells the classes apart, so the held-out errors may be too low. "
        "Check them on rows that have every block."
    )


def _by_class(known: CheckedRows, by_row: Floats, rows: Ints) -> tuple[bool, "pd.Series[float]"]:
    """Whether `by_row` differs by class within the studies, and the classes' medians.

    This is Kruskal and Wallis's test, once each study's median is taken out.
    """
    assert known.codes is not None
    own, codes = pd.Series(by_row[rows]), known.codes[rows]
    if known.study is not None:
        own = own - own.groupby(known.study[rows]).transform("median") + own.median()
    ranks, medians = own.rank(), own.groupby(codes).median()
    medians.index = pd.Index([shown(known.classes[c]) for c in medians.index])
    if len(medians) < 2 or not ranks.var() > 0:
        return False, medians
    between = ((ranks.groupby(codes).transform("mean") - ranks.mean()) ** 2).sum()
    return bool(scipy.special.chdtrc(len(medians) - 1, between / ranks.var()) < _LEVEL), medians


def _missing_by_class(values: Measurements) -> list[str]:
    """By Pearson's chi-squared test within the studies, with Bonferroni's correction."""
    known, holes = values.rows, holes_in(values.rows.x)
    assert known.codes is not None
    excess, variance = np.zeros((2, len(known.classes), known.x.shape[1]))
    for own in known.by_study:
        membership = np.zeros((len(excess), len(known.codes)))
        membership[known.codes[own], own] = 1.0
        sizes, missing = membership.sum(axis=1, keepdims=True), column_sums(holes, membership)
        rate = missing.sum(axis=0) / len(own)
        excess += missing - sizes * rate
        variance += sizes * rate * (1 - rate)
    # The test is unsound for a class that expects less than one missing value.
    statistics = (excess**2 / np.maximum(variance, 1)).sum(axis=0)[values.is_own]
    chances = scipy.special.chdtrc(len(excess) - 1, statistics) * len(statistics)
    columns = values.block.columns
    return [known.names[columns[j]] for j in np.argsort(chances) if chances[j] < _LEVEL]
