"""Copies and technical replicates, which let a model recognise the rows that it is tested on."""

from collections.abc import Callable

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.checks.measurements import Measurements
from vdastat.design.value_kinds import COUNTS, INTENSITIES, spaced
from vdastat.matrices import dense, submatrix

_MOST_ROWS, _MOST_PROBES, _MOST_COLUMNS = 3000, 200, 200  # These keep the search quick.
# A row has a twin if its squared distance to its nearest neighbour is under this share of that to
# its tenth. Classes, batches and other clusters bring both neighbours nearer, and so do not count.
_TWIN, _NEIGHBOUR = 0.25, 10
# The closer the twins, the smaller the share of the rows that must have one. One copy is enough.
_SHARE_BY_RATIO = {0.01: 0.0, 0.05: 0.05, _TWIN: 0.2}
_MANY_VALUES = 20  # A row with fewer values other than 0 can be like another by chance.
_CHANCE = 1e-4  # With few columns, rows must be closer still for chance to be this unlikely.
_FEWEST_TO_CENTRE = 3
_FEWEST_DISTINCT = 10  # In a narrow table, a column with fewer values says little of identity.


def twins(values: Measurements, are_parted: Callable[[Ints, Ints], Bools], remedy: str) -> str:
    """`are_parted` says which pairs of rows are taken for separate cases."""
    known = values.rows
    rows = known.used[np.unique(known.origin[known.used], return_index=True)[1]]
    rows = spaced(rows, _MOST_ROWS) if len(rows) > _MOST_ROWS else rows
    if known.codes is None or len(rows) < 12:
        return ""
    z, n_values = _scores(values, rows)
    if z.shape[1] < 3:
        return ""
    probes = spaced(np.arange(len(rows)), _MOST_PROBES)
    nearest, ratios = _nearest(z, probes)
    first, second = rows[probes], rows[nearest]
    # Correlated columns span fewer dimensions, and half of them is a cautious guess.
    is_twin = (ratios < min(_TWIN, _CHANCE ** (4 / z.shape[1]))) & are_parted(first, second)
    is_twin &= n_values[probes] >= min(_MANY_VALUES, z.shape[1] / 2)
    is_alike, least = known.codes[first] == known.codes[second], 0 if z.shape[1] >= 30 else 0.05
    if not any(
        np.mean(is_twin & is_alike & (ratios < ratio)) > max(share, least)
        for ratio, share in _SHARE_BY_RATIO.items()
    ):
        return ""
    closest = np.where(is_twin & is_alike, ratios, np.inf).argmin()
    pair = " and ".join(known.named(own[[closest]]) for own in (first, second))
    return (
        f"About {max(np.mean(is_twin), 0.01):.0%} of the rows are copies or replicates of another "
        f"row, such as {pair}. {remedy}"
    )


def _nearest(z: Floats, probes: Ints) -> tuple[Ints, Floats]:
    """Each probe's nearest row, and its squared distance over that of a farther neighbour."""
    lengths = (z**2).sum(axis=1)
    squares = lengths[probes, None] + lengths - 2 * z[probes] @ z.T
    squares[np.arange(len(probes)), probes] = np.inf
    nearest, least, k = squares.argmin(axis=1), squares.min(axis=1), min(_NEIGHBOUR, len(z) // 3)
    # Exact copies do not count as neighbours, since oversampling can make any number of them.
    squares[squares < 1e-5 * z.shape[1]] = np.inf
    farther = np.partition(squares, k, axis=1)[:, k]
    return nearest, np.where(np.isinf(farther), 1.0, least / farther)


def _scores(values: Measurements, rows: Ints) -> tuple[Floats, Ints]:
    """Some telling columns, and how many of them are not 0 in each row.

    They are on a log scale if they are raw, and are standardised within the studies. The classes'
    means are taken out, since columns that were selected for them bunch each class tightly.
    """
    x = dense(submatrix(values.rows.x, rows, spaced(values.block.columns, _MOST_COLUMNS)))
    if x.shape[1] < 50:
        x = x[:, (np.diff(np.sort(x[:500], axis=0), axis=0) > 0).sum(axis=0) >= _FEWEST_DISTINCT]
    n_values = (np.abs(x) > 0).sum(axis=1)
    is_raw = np.isin(rows, values.rows_of(COUNTS, INTENSITIES))
    if is_raw.any() and x.shape[1]:
        raw = np.maximum(x[is_raw], 0)
        level = np.nan_to_num(raw).mean(axis=1, keepdims=True)
        x[is_raw] = np.log(raw / np.where(level > 0, level, 1) + 0.01)
    study = np.zeros(len(rows), np.int64) if values.rows.study is None else values.rows.study[rows]
    for own in (np.flatnonzero(study == each) for each in np.unique(study)):
        part = x[own]
        means = np.nansum(part, axis=0) / np.maximum((~np.isnan(part)).sum(axis=0), 1)
        part = np.nan_to_num(part - means)
        x[own] = part / np.maximum(part.std(axis=0), 1e-9 * np.abs(means) + 1e-300)
    codes = np.asarray(values.rows.codes)[rows]
    for code in np.flatnonzero(np.bincount(codes) >= _FEWEST_TO_CENTRE):
        x[codes == code] -= x[codes == code].mean(axis=0)
    return np.asarray(x[:, x.any(axis=0)], np.float32), n_values
