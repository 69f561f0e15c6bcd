"""A covariate among the measurements, and a measurement among the covariates."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import scipy.special

from vdastat.array_types import Bools, Floats
from vdastat.checks.measurements import Measurements
from vdastat.design.value_kinds import COUNTS, INTENSITIES
from vdastat.matrices import dense, submatrix

_FEWEST_COLUMNS, _FEWEST_ROWS = 10, 12  # to show what a usual column is like
_MOST_ODD = 10  # More columns that are unlike the rest are a block, or just part of the range.
_RARE = 0.01  # as a share of the values, or as a p-value
# Depth alone makes the log of a count vary, so one is no count if it has under this share of that
# variance, and of the other columns'.
_STEADY = 0.5


def covariate_among(values: Measurements, annotations: Collection[str]) -> str:
    """`annotations` are the columns that come from an AnnData object's obs."""
    block = values.block
    if block.raw_kinds:
        step = "preprocess"
    elif block.normalize and not block.looked_raw:
        step = f"normalize={block.normalize!r}"
    elif len(values.rows.studies) > 1 and block.name is None and not block.looked_raw:
        step = "study="
    else:
        return ""
    if block.name is not None and COUNTS in block.raw_kinds and values.n_columns < _FEWEST_COLUMNS:
        return (
            f"preprocess scales {values.listed(slice(None))} to one total, as if they were the "
            "reads of a sample. If they are not, give preprocess as a mapping that leaves this "
            "block out."
        )
    is_odd = np.zeros(len(values.sample_columns), bool)
    if annotations and block.name is None:
        is_odd |= [values.rows.names[j] in annotations for j in values.sample_columns]
    if values.n_columns >= _FEWEST_COLUMNS and len(values.sample) >= _FEWEST_ROWS:
        is_odd |= _are_unlike_the_rest(values)
    if not 0 < is_odd.sum() <= max(min(_MOST_ODD, len(is_odd) / 5), 1):
        return ""
    return (
        f"{step} treats {values.listed(is_odd)} as a measurement like the others, which loses its "
        "meaning and disturbs theirs. If it is a covariate, leave it out of blocks=, or give it a "
        "penalty_factor of 0."
    )


def _are_unlike_the_rest(values: Measurements) -> Bools:
    """In their type of number, or else in their level or spread."""
    sample = np.nan_to_num(values.sample) if values.block.raw_kinds else _filled(values.sample)
    n_present = (sample != 0).sum(axis=0)
    is_full = n_present > len(sample) / 5
    if values.is_whole.mean() > 0.5:
        is_odd = ~values.is_whole & ((sample % 1 > 0).mean(axis=0) > 0.5)
        if np.mean(sample == 1) < _RARE:
            is_odd |= (sample.max(axis=0) == 1) & is_full
    else:
        is_odd = values.is_like_a_count & is_full & (np.ptp(sample, axis=0) > 0)
    is_odd &= is_odd.sum() <= _MOST_ODD
    if values.value_kind == COUNTS:
        depths = np.log(np.maximum(sample.sum(axis=1), 1))
        is_counted = (n_present == len(sample)) & (np.ptp(sample, axis=0) > 0)
        spread = np.log(np.abs(sample[:, is_counted])).var(axis=0)
        if len(spread) > _MOST_ODD:
            is_odd[is_counted] |= spread < _STEADY * min(
                depths.var(), np.sort(spread)[_MOST_ODD // 2]
            )
    if values.block.raw_kinds:
        return is_odd
    means, spreads = sample.mean(axis=0), sample.std(axis=0)
    (low, high), usual = np.quantile(means, [0.1, 0.9]), np.quantile(spreads, 0.9, method="lower")
    reach = 3 * (high - low + usual)
    is_apart = (means > high + reach) | (means < low - reach) | (spreads > 10 * usual)
    return np.asarray(is_odd | (is_apart & (usual > 0)))


def _filled(sample: Floats) -> Floats:
    is_missing = np.isnan(sample)
    means = np.nansum(sample, axis=0) / np.maximum((~is_missing).sum(axis=0), 1)
    return np.where(is_missing, means, sample)


def measurement_among(covariates: Measurements, values: Measurements) -> str:
    """Covariates that are like the raw measurements, and follow their depth or their spread."""
    is_raw = values.block.raw_kinds & {COUNTS, INTENSITIES} and values.n_columns >= _FEWEST_COLUMNS
    if not is_raw or values.block.name is not None or len(values.sample) < _FEWEST_ROWS:
        return ""
    own = np.nan_to_num(
        dense(submatrix(values.rows.x, values.sample_rows, covariates.sample_columns))
    )
    sample = np.nan_to_num(values.sample)
    low, high = np.quantile(sample.mean(axis=0), [0.01, 0.99])
    is_alike = (own.min(axis=0) >= 0) & (low <= own.mean(axis=0)) & (own.mean(axis=0) <= high)
    is_alike &= (own % 1 == 0).all(axis=0) == (values.is_whole.mean() > 0.5)
    is_alike &= pd.DataFrame(own).nunique().to_numpy() > _FEWEST_COLUMNS
    if values.value_kind == COUNTS and is_alike.any():
        agreement = (
            pd.DataFrame(own[:, is_alike]).rank().corrwith(pd.Series(sample.sum(axis=1)).rank())
        )
        is_alike[is_alike] = scipy.special.ndtr(-agreement * np.sqrt(len(own) - 1)) < _RARE / 10
    elif is_alike.any():
        spreads = [x.std(axis=0) / np.maximum(x.mean(axis=0), 1e-300) for x in (own, sample)]
        is_alike &= spreads[0] > np.quantile(spreads[1], 0.05)
    if not is_alike.any():
        return ""
    return (
        f"preprocess leaves {covariates.listed(is_alike)} raw, as it is unpenalised or only in an "
        "interaction, yet it looks like one of the measurements. To force a measurement into a "
        "panel, use keep= instead; or name all the measurements in blocks=."
    )
