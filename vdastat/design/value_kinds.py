"""Telling counts and intensities from values that are ready to fit. No label is ever looked at."""

from typing import Any

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.matrices import dense, submatrix

KINDS = READY, COUNTS, INTENSITIES, CT = "ready", "counts", "intensities", "ct"
PREPROCESS = (COUNTS, INTENSITIES, CT, "auto")
NAMES = {
    READY: "values that need no log",
    COUNTS: "counts",
    INTENSITIES: "intensities",
    CT: "Ct values",
}
LARGEST_LOG = 50.0  # No instrument reads 2^50, and no qPCR run has more cycles than this.

# These limits part the kinds broadly. `benchmarks/raw_tables.py kinds` tries them on real tables.
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 100, 400  # This many show a table's shape, and are quick to read.
# An ordinary table of mixed units can look raw, so the weaker signs need more columns to count.
_FEWEST_COLUMNS, _COLUMNS_FOR_COUNTS, _COLUMNS_FOR_RANGE = 5, 20, 50
_FEW_ODD = 0.2  # This share of the columns may be covariates, which are unlike the measurements.
_LEAST_COUNT = 50  # Counts come down to small numbers, and rounded intensities do not.
_WIDE_RANGE = 10  # Raw values reach this many times their median. Logs reach about 4 times.


def recognise(x: Any, rows: Ints, columns: Ints) -> str:
    """The kind of these values: counts, intensities, or else ready. Ct values look like logs."""
    if len(columns) < _FEWEST_COLUMNS or not len(rows):
        return READY
    values = dense(submatrix(x, spaced(rows, _SAMPLE_ROWS), spaced(columns, _SAMPLE_COLUMNS)))
    is_signed = (values < 0).any(axis=0)
    if is_signed.mean() > _FEW_ODD:
        return READY
    values = values[:, ~is_signed & (values > 0).any(axis=0)]
    if values.shape[1] < _FEWEST_COLUMNS:
        return READY
    positive = values[values > 0]
    # Estimated counts, as from RSEM, are whole for most genes but not for all.
    are_whole = np.mean(positive % 1 == 0) > 0.5 and positive.min() <= _LEAST_COUNT
    is_raw = _are_mostly_large(values)
    if are_whole:
        is_raw |= len(columns) >= _COLUMNS_FOR_COUNTS and _vary_as_counts(values)
    elif len(columns) >= _COLUMNS_FOR_RANGE:
        has_wide_range = np.quantile(positive, 0.99) > _WIDE_RANGE * np.median(positive)
        is_raw |= bool(has_wide_range) and _are_skewed(values)
    if not is_raw:
        return READY
    return COUNTS if are_whole or _are_per_million(x, rows, columns) else INTENSITIES


def spaced(places: Ints, most: int) -> Ints:
    """At most so many of `places`, evenly spread."""
    return places[:: max(-(-len(places) // most), 1)]


def _are_skewed(values: Floats) -> bool:
    """Whether clearly more than half of the columns have a longer tail to the right."""
    third_moments = np.nanmean((values - np.nanmean(values, axis=0)) ** 3, axis=0)
    return bool(np.mean(third_moments > 0) > 2 / 3)


def _are_mostly_large(values: Floats) -> bool:
    """Whether most columns are too large to be logs, and vary by folds. Clinical ones seldom do."""
    if np.mean((values > LARGEST_LOG).any(axis=0)) <= 2 / 3:
        return False  # This spares logged data the quantiles, which are slow.
    low, high = np.nanquantile(values, [0.1, 0.9], axis=0)
    return bool(np.mean((high > LARGEST_LOG) & (high > 3 * low)) > 2 / 3 and _are_skewed(values))


def _vary_as_counts(values: Floats) -> bool:
    """Whether whole numbers are counts, and not genotypes, answers on a scale, or pixels.

    A count's variance is at least its mean, give or take chance, and it has no ceiling.
    """
    highest, present = np.nanmax(values, axis=0), values[~np.isnan(values)]
    is_spread = np.nanvar(values, axis=0) > 0.75 * np.nanmean(values, axis=0)
    passes_genotypes = np.mean(highest > 2) > 0.05
    has_ceiling = np.mean(highest == highest.max()) > _FEW_ODD
    has_long_tail = np.mean((present - present.mean()) ** 3) > 0.5 * present.std() ** 3
    return bool(is_spread.mean() > 0.5 and passes_genotypes and has_long_tail and not has_ceiling)


def _are_per_million(x: Any, rows: Ints, columns: Ints) -> bool:
    """Whether these are counts that were scaled to one large total, as CPM and TPM are."""
    totals = np.nansum(dense(submatrix(x, spaced(rows, _SAMPLE_ROWS // 5), columns)), axis=1)
    return bool(len(totals) > 1 and totals.min() > max(0.99 * totals.max(), 1000))


def argument_for(value_kind: str) -> str:
    return f"preprocess={None if value_kind == READY else value_kind!r}"


def ct_note(found: str) -> str:
    """Ct values cannot be told from logs, so advice about the one must mention the other."""
    return " If they are Ct values, pass preprocess='ct' instead." if found == READY else ""
