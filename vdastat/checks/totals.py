"""A row's total scales every count in it, so a fault in any column reaches the call."""

from collections.abc import Sequence

import numpy as np

from vdastat.array_types import Bools, Ints
from vdastat.checks.measurements import Measurements
from vdastat.design.value_kinds import COUNTS
from vdastat.errors import VDAError, listing
from vdastat.matrices import dense, row_maxima
from vdastat.preprocessing.step import MOST_ABSENT, Batch
from vdastat.preprocessing.steps.counts import LogCounts

# A few columns swamp the total if they make this share of it, if the least of them is this many
# times the next column, and if they move the log of the total by this SD.
_FEW, _LARGE_SHARE, _GAP, _NOISE = 10, 0.3, 3.0, 0.15
_MANY_COLUMNS = 50  # With fewer, some are bound to make much of the total.
_TOO_SHALLOW = 10  # A new row is odd if every training row had this many times its total.
_TOO_DOMINANT = 10  # It also is if one count has this many times the odds of any in training.


def swamping(values: Measurements) -> str:
    if COUNTS not in values.block.raw_kinds or values.value_kind != COUNTS:
        return ""
    if values.n_columns < _MANY_COLUMNS or values.block.normalize == "ratio":
        return ""
    counts = np.nan_to_num(values.sample)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    order = np.argsort(-shares.mean(axis=0))[: _FEW + 1]
    usual = shares[:, order].mean(axis=0)
    for size in np.flatnonzero(usual[:-1] > _GAP * usual[1:])[::-1] + 1:
        share = shares[:, order[:size]].sum(axis=1)
        low, middle, high = np.quantile(share, [0.1, 0.5, 0.9])
        # A species that dominates some samples is biology, and is absent from others.
        is_everywhere = np.quantile(shares[:, order[:size]], 0.1, axis=0).min() > usual[size] / 2
        is_large = middle > _LARGE_SHARE
        if is_everywhere and is_large and np.log(np.maximum(1 - share, 0.01)).std() > _NOISE:
            return (
                f"{values.listed(order[:size], _FEW)} make {low:.0%} to {high:.0%} of a typical "
                "sample's total, and so move every other count. If they are an aligner's tallies, "
                "globin or the like, leave them out."
            )
    return ""


def absent_counts(step: LogCounts, batch: Batch, names: Sequence[str], most: float) -> str:
    """It refuses a batch that lacks more than the share `most` of the total."""
    if not (is_absent := ~np.isin(step.columns, batch.columns)).any():
        return ""
    lack = (
        f"Counts are scaled by each sample's total over {len(step.columns):,} columns, and the "
        f"data lacks {is_absent.sum():,}: {listing(names[j] for j in step.columns[is_absent])}."
    )
    if step.shares[is_absent].sum() > most:
        total = (
            f", or give the panel's columns and that total in a column named {step.total_name!r}"
        )
        raise VDAError(
            f"{lack} Add them{'' if step.total_name in names else total}. For a panel that needs "
            "only its own columns, use normalize='ratio'."
        )
    return f"{lack} The total was estimated from the rest."


def new_totals(step: LogCounts, batch: Batch, columns: Ints, names: Sequence[str]) -> list[str]:
    """Of new rows, for which the step is to give `columns`."""
    is_counts, totals = batch.is_of(COUNTS), step.totals(batch, columns)
    is_given, findings = step.uses_given_total(batch, columns), []
    if step.takes_totals and not is_given.all():
        findings += [absent_counts(step, batch, names, MOST_ABSENT)]
        findings += _summed_totals(step, batch, is_counts & ~is_given, names)
    meaning = f"each sample's total over all {len(step.columns):,} columns of the training data"
    if (is_short := is_given & (totals * (1 + 1e-9) < step.sums(batch))).any():
        raise VDAError(
            f"{step.total_name!r} is {totals[is_short][0]:g} in a row whose counts add up to more. "
            f"Give {meaning}."
        )
    if is_given.any() and step.had_other_totals:
        findings.append(
            f"{step.total_name!r} was used, but in the training data that column was a total over "
            f"other genes. If it is here too, the calls are wrong. It must be {meaning}."
        )
    # A panel's own counts tell the total only roughly.
    margin = _TOO_SHALLOW if step.takes_totals else _TOO_SHALLOW**2
    if (is_shallow := is_counts & (totals > 0) & (margin * totals < step.least_total)).any():
        findings.append(
            f"{is_shallow.sum():,} of {len(totals):,} rows have far fewer counts than any training "
            f"row: as few as {totals[is_shallow].min():,.0f}, against {step.least_total:,.0f}. "
            "They may be failed samples, whose calls mean little."
        )
    return findings


def _summed_totals(
    step: LogCounts, batch: Batch, is_summed: Bools, names: Sequence[str]
) -> list[str]:
    is_own, findings = np.isin(batch.columns, step.columns), []
    if (is_thin := is_summed & (step.present_share(batch) < 1 - MOST_ABSENT)).any():
        findings.append(
            f"In {is_thin.sum():,} of {len(is_thin):,} rows, counts that usually make over "
            f"{MOST_ABSENT:.0%} of the total are missing, so it is only roughly known. If missing "
            "means no reads, fill in 0."
        )
    largest = row_maxima(batch.x, is_own) * (is_summed & ~is_thin)
    rest = (step.sums(batch) - largest + 1) * step.largest_share
    if (is_odd := largest * (1 - step.largest_share) > _TOO_DOMINANT * rest).any():
        row = int(is_odd.argmax())
        name = names[int(batch.columns[np.nanargmax(dense(batch.x[[row]])[0] * is_own)])]
        findings.append(
            f"In {is_odd.sum():,} of {len(is_odd):,} rows, one count makes far more of the total "
            f"than any did in training, and so lowers all the others. The first is {name!r}, at "
            f"position {row}. Correct it, or set it to missing."
        )
    return findings
