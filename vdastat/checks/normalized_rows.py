"""A row's z-scores and ranks rest on all its measurements, so any fault reaches the call."""

from collections.abc import Sequence

import numpy as np

from vdastat.array_types import Bools
from vdastat.errors import VDAError, listing
from vdastat.matrices import dense
from vdastat.preprocessing.step import MOST_ABSENT, MOST_ABSENT_TO_ADAPT, Batch
from vdastat.preprocessing.steps.normalization import RowNormalization

_ENOUGH_ROWS = 10  # With fewer, a column can be missing in all of them by chance.
_WILDER = 1.5  # A row is odd if a z-score is this many times the largest in training.


def absent_columns(
    step: RowNormalization, is_present: Bools, names: Sequence[str], most: float
) -> str:
    """It refuses a batch that lacks more than the share `most` of the measurements."""
    absent, count = step.columns[step.is_expected & ~is_present], step.is_expected.sum()
    lack = (
        f"normalize={step.method!r} uses all {count:,} measured columns, and the data lacks "
        f"{len(absent):,} ({len(absent) / count:.0%}): {listing(names[j] for j in absent)}."
    )
    if len(absent) / count > most:
        raise VDAError(
            f"{lack} Up to {MOST_ABSENT:.0%} may be absent, or {MOST_ABSENT_TO_ADAPT:.0%} for "
            "adapt(). Add them, or fit again on the columns that both have. For a panel that needs "
            "only its own columns, use normalize='ratio'."
        )
    if not len(absent):
        return ""
    return f"{lack} The rest were used; adapt() can correct any shift that this leaves."


def thin_rows(step: RowNormalization, batch: Batch, names: Sequence[str]) -> str:
    finding = absent_columns(step, np.isin(step.columns, batch.columns), names, MOST_ABSENT)
    missing = step.missing_shares(batch)
    if not (is_thin := missing > step.most_missing_in_training + MOST_ABSENT).any():
        if step.refuses_thin_rows and len(missing) >= _ENOUGH_ROWS:
            return absent_columns(step, step.has_values(batch), names, 1.0)
        return finding
    if step.refuses_thin_rows and not is_thin.all():  # Their lack of an answer says enough.
        return ""
    outcome = "get no answer" if step.refuses_thin_rows else "may be normalised wrongly"
    return (
        f"{is_thin.sum():,} of {len(missing):,} rows lack far more of the measurements than any "
        f"training row did (up to {missing.max():.0%}), and {outcome}. Measure them again, or fit "
        "on the columns that all rows have."
    )


def wild_values(step: RowNormalization, batch: Batch, names: Sequence[str]) -> str:
    """One absurd value, or a missing log, shrinks the z-scores of all the rest of its row."""
    if step.method != "zscore" or step.largest_z is None:
        return ""
    is_own, sizes = np.isin(batch.columns, step.columns), step.largest_z_of(batch)
    if not (is_wild := sizes > _WILDER * step.largest_z).any():
        return ""
    row = dense(batch.x[[int(sizes.argmax())]])[0, is_own]
    name = names[batch.columns[is_own][np.nanargmax(np.abs(row - np.nanmean(row)))]]
    return (
        f"{is_wild.sum():,} of {len(sizes):,} rows have a value far beyond the rest of the row, "
        f"which spoils all its z-scores. The worst is {name!r}, at position {sizes.argmax()}. "
        "Correct it, and check that the values are logged as in training."
    )
