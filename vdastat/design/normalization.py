"""`normalize=`: what is done to each row alone, over the columns that are measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.arrays import as_matrix, side_by_side
from vdastat.design.terms import Design
from vdastat.errors import VDAError, listing, warn
from vdastat.offset_matrix import OffsetMatrix, dense
from vdastat.pieces import pieces

METHODS = ("zscore", "rank", "ratio")
MOST_ABSENT = 0.2  # of the columns, in data to predict
MOST_ABSENT_TO_ADAPT = 0.5  # `adapt` corrects what their absence shifts
_MANY_COLUMNS = 10


@dataclass(frozen=True)
class Normalization:
    """A row's result depends on no other row.

    Where some columns are absent, the rest are given the mean and spread that they had among all
    the columns in training. A ratio's rows are centred only for fitting: its slopes sum to zero.
    """

    method: str
    design: Design  # of the columns that it reads
    mean: Floats  # of each in training, once normalised
    variance: Floats
    varies: Bools  # before; a constant column would otherwise stand in for the row's level
    is_expected: Bools  # all but those that an adapted model's lab does not measure

    @classmethod
    def learn(cls, method: str, design: Design, x: Any) -> "Normalization":
        """From `x`, the training rows on the columns of `design`."""
        p = x.shape[1]
        counts, sums, squares = np.zeros((3, p))
        lowest, highest = np.full(p, np.nan), np.full(p, np.nan)
        for part in pieces(*x.shape):
            raw = dense(x[part])
            values, is_present = cls.among_present(method, raw), ~np.isnan(raw)
            lowest = np.fmin(lowest, np.fmin.reduce(raw))
            highest = np.fmax(highest, np.fmax.reduce(raw))
            counts += is_present.sum(axis=0)
            sums, squares = sums + np.nansum(values, axis=0), squares + np.nansum(values**2, axis=0)
        mean = sums / np.maximum(counts, 1)
        variance = np.maximum(squares / np.maximum(counts, 1) - mean**2, 0.0)
        return cls(method, design, mean, variance, highest > lowest, np.ones(p, bool))

    @staticmethod
    def among_present(method: str, raw: Floats) -> Floats:
        """Each row normalised over the values that it has."""
        count = np.maximum((~np.isnan(raw)).sum(axis=1, keepdims=True), 1)
        if method == "rank":
            return (pd.DataFrame(raw).rank(axis=1).to_numpy() - 0.5) / count
        centred = raw - np.nansum(raw, axis=1, keepdims=True) / count
        if method == "ratio":
            return centred
        spread = np.sqrt(np.nansum(centred**2, axis=1, keepdims=True) / count)
        is_flat = np.fmax.reduce(raw, axis=1) == np.fmin.reduce(raw, axis=1)
        return centred / np.where(is_flat[:, None], np.inf, spread)

    def of_rows(self, raw: Floats) -> Floats:
        """Dense rows on all of its columns, with NaN for what is absent."""
        values, is_present = self.among_present(self.method, raw), ~np.isnan(raw)
        if len(holed := np.flatnonzero(~is_present.all(axis=1))):
            shares = is_present[holed] / np.maximum(is_present[holed].sum(axis=1, keepdims=True), 1)
            offsets, factors = self.correction(shares)
            values[holed] = offsets[:, None] + factors[:, None] * values[holed]
        return values

    def correction(self, shares: Floats) -> tuple[Floats, Floats]:
        """What to add and to multiply by, for rows whose present columns have these `shares`."""
        level, squares = shares @ self.mean, self.mean**2 + self.variance
        if self.method == "ratio":
            return level, np.ones_like(level)
        middle, own = 0.5 * (self.method == "rank"), np.maximum(shares @ squares - level**2, 0)
        factors = np.sqrt(own / max(squares.mean() - middle**2, 1e-300))
        return level - middle * factors, factors

    def warn_of_dominant(self) -> None:
        """One column on another scale, such as an age or a count of reads, sets every row's SD."""
        shares = (self.mean**2 + self.variance) / len(self.mean)
        if self.method == "zscore" and len(shares) >= _MANY_COLUMNS and shares.max() > 0.5:
            warn(
                f"{self.design.term_names[shares.argmax()]!r} makes {shares.max():.0%} of the "
                "variance within rows, and so sets their z-scores. If it is no measurement like "
                "the others, take it out of the formula, or give it a penalty_factor of 0."
            )

    def of_design(self, x: Any, places: Ints) -> Any:
        """A whole design `x`, which has these columns at `places`. If sparse, it stays so."""
        is_sparse, parts, offsets = scipy.sparse.issparse(x), [], np.zeros((x.shape[0], 1))
        x = x.tocsr() if is_sparse else x
        for part in pieces(*x.shape):
            block = np.array(dense(x[part]))
            raw = block[:, places]
            values = self.of_rows(raw)
            if is_sparse:  # the zeros of a row all get one value, which is kept apart
                offsets[part, 0] = np.where(raw == 0, values, -np.inf).max(axis=1)
                offsets[part] = np.nan_to_num(offsets[part], neginf=0.0)
            block[:, places] = (values - offsets[part]) * self.varies
            parts.append(scipy.sparse.csr_array(block) if is_sparse else block)
        if not is_sparse:
            return np.vstack(parts)
        loadings = np.zeros((1, x.shape[1]))
        loadings[0, places] = self.varies
        return OffsetMatrix(as_matrix(scipy.sparse.vstack(parts, format="csr")), offsets, loadings)

    def read(self, data: Any, places: Ints, most_absent: float) -> tuple[Floats, Bools]:
        """New rows at `places` among its columns, and which of its columns the data has."""
        is_present = self.design.has_columns(data) & self.is_expected
        x, _, _ = self.design.new_columns(data, np.flatnonzero(is_present))
        x = x.tocsr() if scipy.sparse.issparse(x) else x
        out, counts = np.empty((x.shape[0], len(places))), np.zeros(len(is_present))
        for part in pieces(x.shape[0], len(is_present)):
            raw = np.full((part.stop - part.start, len(is_present)), np.nan)
            raw[:, is_present] = dense(x[part])
            counts += (~np.isnan(raw)).sum(axis=0)
            is_thin = np.isnan(raw[:, self.is_expected]).mean(axis=1) > most_absent
            values = self.of_rows(raw)[:, places] * self.varies[places]
            out[part] = np.where(is_thin[:, None], np.nan, values)
        is_present &= (counts > 0) | (not len(out))
        self._check_absent(self.is_expected & ~is_present, most_absent)
        return out, is_present

    def _check_absent(self, is_absent: Bools, most: float) -> None:
        share, names = is_absent.sum() / self.is_expected.sum(), np.array(self.design.term_names)
        lack = (
            f"normalize={self.method!r} uses all {self.is_expected.sum():,} measured columns, and "
            f"the data lacks {is_absent.sum():,} ({share:.0%}): {listing(names[is_absent])}."
        )
        if share > most:
            raise VDAError(
                f"{lack} Up to {MOST_ABSENT:.0%} may be absent, or {MOST_ABSENT_TO_ADAPT:.0%} for "
                "adapt(). Add them, or fit again on the columns that both have. For a panel that "
                "needs only its own columns, use normalize='ratio'."
            )
        if share and most == MOST_ABSENT:
            warn(f"{lack} The rest were used; adapt() can correct any shift that this leaves.")


def joined(first: Any, second: Floats, is_second: Bools) -> Any:
    """Columns side by side, with those of `second` where `is_second`."""
    return side_by_side([dense(first), second], np.argsort(is_second, kind="stable"))
