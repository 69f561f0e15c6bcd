"""Saying when the training data is not what the call takes it for. No check changes a fit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from vdastat.array_types import Bools, Floats, Ints
from vdastat.column_moments import column_moments, shares_of
from vdastat.design.arrays import row_name
from vdastat.design.cells import annotations_of
from vdastat.design.dataset import Dataset
from vdastat.design.value_kinds import COUNTS, CT, INTENSITIES, LARGEST_LOG, NAMES, READY, recognise
from vdastat.errors import VDAError, listing, warn
from vdastat.io.export.program import TOTAL
from vdastat.matrices import column_sums, dense, has_holes, holes_in, row_sums
from vdastat.preprocessing.row_ranges import RowRanges, refuse_impossible
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.training_data import TrainingData
from vdastat.wording import counted, shown

_LEVEL = 0.001  # of the tests below, so that hardly any data gets a warning by chance
# A difference between classes must also be this large: as a ratio of depths, or in the share
# missing.
_DEPTH_RATIO, _MISSING_GAP = 1.5, 0.05
_MANY_COLUMNS = 20  # With fewer, a row of zeros or a column unlike the rest may be just as meant.
_FAILED_DEPTH = 0.01  # of the median total
_SAME_TOTAL = 0.02  # Totals that differ by less than this share give the same calls.
_SAMPLE_ROWS = 100  # These show what a column is like.
_RARE = 0.01  # as a share of the values, or as a p-value
_FEW = 0.2  # Failed rows and stray covariates are at most this share.
_COVARIATE_NAME = re.compile(
    r"(^|[\W_])(age|sex|gender|bmi|weight|height|stage|grade|smok[a-z]*|batch|years?|total)"
    r"($|[\W_](?!\d))",
    re.IGNORECASE,
)


def check_training_data(
    dataset: Dataset, data: TrainingData, kinds: Sequence[str], studies: Sequence[Any]
) -> None:
    """`kinds` are what the studies' values are, or with no `preprocess` what they look like."""
    if not data.recipe.is_measurement.any():
        if data.recipe.kinds and not data.recipe.recognises:
            raise VDAError(
                "preprocess works on the plain numeric terms that are penalised, and there are "
                "none. Leave it out."
            )
        return
    table = _Measurements(dataset, data, kinds, studies)
    if data.recipe.kinds:
        refuse_impossible(table.batch, table.columns, dataset.kinds, table.names)
    confounders = " ".join(filter(None, [table.depth_note(), table.missing_note()]))
    # Raw values get one warning, which also holds whatever else follows from their being raw.
    for note in (f"{table.kind_note()} {confounders}".strip(), table.failed_note()):
        if note:
            warn(note)


def has_other_totals(dataset: Dataset, is_measurement: Bools) -> bool:
    """Whether the data has a column of totals that is not theirs, as after genes are filtered."""
    if dataset.table is None or TOTAL not in (table := annotations_of(dataset.table)):
        return False
    given = pd.to_numeric(table.column(TOTAL), errors="coerce").to_numpy(float)[dataset.origin]
    return not np.allclose(given, row_sums(dataset.x, is_measurement), rtol=_SAME_TOTAL)


def _is_named_as_covariate(name: str) -> bool:
    return bool(_COVARIATE_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def check_covariates(dataset: Dataset, data: TrainingData) -> None:
    """Once `normalize="auto"` is settled: warn of a covariate that the steps take for a gene."""
    recipe, table = data.recipe, _Measurements(dataset, data, (), ())
    is_converted = bool(set(recipe.kinds) - {READY})
    if not (is_converted or recipe.normalize or data.study is not None) or not len(table.columns):
        return
    names = [table.names[j] for j in table.columns]
    from_obs = set((dataset.design.assay and dataset.design.assay.obs_columns) or ())
    is_odd = np.array([name in from_obs or _is_named_as_covariate(name) for name in names])
    if (
        recipe.normalize
        and not is_converted
        and len(names) >= _MANY_COLUMNS // 2
        and not recipe.looked_raw
    ):
        is_odd |= table.stand_apart()
    if is_converted:
        is_odd |= table.are_indicators()
        if like := table.unpenalised_measurements():
            warn(
                f"{listing(like)} is unpenalised, so preprocess leaves it raw, yet it looks like "
                "one of the measurements. To force a measurement into a panel, use keep= instead."
            )
    if is_odd.any() and (is_odd.mean() <= _FEW or is_odd.sum() == 1):
        odd = [name for name, own in zip(names, is_odd, strict=True) if own]
        step = "preprocess" if is_converted else f"normalize={recipe.normalize!r}"
        step = step if is_converted or recipe.normalize else "study="
        warn(
            f"{step} treats {listing(odd)} as a measurement like the others, which loses its "
            f"meaning and disturbs theirs. If it is a covariate, pass penalty_factor={{{odd[0]!r}: "
            "0}, or take it out of the formula."
        )


@dataclass(frozen=True)
class _Measurements:
    """The measurements as they were read. Each note is empty if there is nothing to say."""

    dataset: Dataset
    data: TrainingData
    kinds: Sequence[str]
    studies: Sequence[Any]

    @cached_property
    def batch(self) -> Batch:
        return self.data.batch

    @property
    def is_own(self) -> Bools:
        return self.data.recipe.is_measurement

    @property
    def columns(self) -> Ints:
        return np.flatnonzero(self.is_own)

    @property
    def names(self) -> list[str]:
        return self.dataset.design.column_names

    @cached_property
    def rows_by_study(self) -> list[Ints]:
        rows, study = self.data.weights.used, self.data.study
        return [rows] if study is None else [rows[study[rows] == s] for s in np.unique(study[rows])]

    @cached_property
    def found(self) -> list[str]:
        """What each study looks like."""
        if self.data.recipe.recognises or not self.data.recipe.kinds:
            return list(self.kinds)
        return [recognise(self.data.x, rows, self.columns) for rows in self.rows_by_study]

    @cached_property
    def sums(self) -> Floats:
        return row_sums(self.data.x, self.is_own)

    def _rows_of(self, *kinds: str) -> Ints:
        own = [
            rows for rows, kind in zip(self.rows_by_study, self.kinds, strict=True) if kind in kinds
        ]
        return np.concatenate([np.empty(0, np.int64), *own])

    def _where(self, is_meant: Sequence[bool]) -> str:
        if all(is_meant):
            return "The measurements"
        return f"The measurements of {listing(compress(self.studies, is_meant))}"

    def kind_note(self) -> str:
        recipe, found = self.data.recipe, self.found
        if not recipe.kinds and set(found) != {READY}:
            kind = next(kind for kind in found if kind != READY)
            effect = "scaled to one depth and logged" if kind == COUNTS else "logged"
            return (
                f"{self._where([own != READY for own in found])} look like raw {NAMES[kind]}, "
                f"which usually classify better once {effect}. Pass "
                f"preprocess={kind if len(set(found)) == 1 else 'auto'!r}."
            )
        if recipe.recognises or not set(recipe.kinds) & {COUNTS, INTENSITIES}:
            return ""
        highest = RowRanges.of(self.batch, self.columns).highest
        is_whole = RowRanges.are_whole(self.batch, self.columns)
        is_small = [
            highest[r].max() <= LARGEST_LOG and not is_whole[r].all() for r in self.rows_by_study
        ]
        if any(
            is_logged := [
                small and own == READY for small, own in zip(is_small, found, strict=True)
            ]
        ):
            return (
                f"{self._where(is_logged)} look as if they were already logged, and "
                f"preprocess={recipe.kinds[0]!r} logs them again. Pass preprocess='auto'."
            )
        if recipe.kinds[0] == COUNTS and any(is_small):
            return (
                f"{self._where(is_small)} look like shares, which are too small to be logged as "
                "counts. Pass the counts themselves, or preprocess='intensities'."
            )
        return ""

    def _by_class(self, values: Floats, rows: Ints) -> tuple[bool, "pd.Series[float]"]:
        """Whether `values` differ by class within the studies, and the classes' medians.

        This is Kruskal and Wallis's test, once each study's median is taken out.
        """
        own, codes = pd.Series(values[rows]), self.data.codes[rows]
        if self.data.study is not None:
            own = own - own.groupby(self.data.study[rows]).transform("median") + own.median()
        ranks, medians = own.rank(), own.groupby(codes).median()
        medians.index = pd.Index([shown(self.dataset.classes.labels[c]) for c in medians.index])
        if len(medians) < 2 or not ranks.var() > 0:
            return False, medians
        between = ((ranks.groupby(codes).transform("mean") - ranks.mean()) ** 2).sum()
        return bool(scipy.special.chdtrc(len(medians) - 1, between / ranks.var()) < _LEVEL), medians

    def depth_note(self) -> str:
        if not len(rows := self._rows_of(COUNTS)):
            return ""
        differ, logs = self._by_class(np.log(np.maximum(self.sums, 1)), rows)
        if not differ or np.ptp(logs) < np.log(_DEPTH_RATIO):
            return ""
        remedy = (
            "Scaling removes most of that, but shallow samples keep more zeros."
            if self.data.recipe.kinds
            else "That alone makes a signature."
        )
        return (
            f"The classes differ in depth: the median total is {np.exp(logs.max()):,.0f} in "
            f"{logs.idxmax()} and {np.exp(logs.min()):,.0f} in {logs.idxmin()}. {remedy} Check "
            "that it comes from the biology, and not from how the classes were processed."
        )

    def missing_note(self) -> str:
        x, has_limits = self.data.x, bool({INTENSITIES, CT} & set(self.data.recipe.kinds))
        if has_limits:
            rows, what = self._rows_of(INTENSITIES, CT), "undetected"
            shares = 1 - row_sums(x, self.is_own, lambda values: values > 0) / len(self.columns)
        elif self.data.recipe.impute and has_holes(x):
            rows, what = self.data.weights.used, "missing"
            shares = row_sums(holes_in(x), self.is_own) / len(self.columns)
        else:
            return ""
        differ, medians = self._by_class(shares, rows)
        notes = []
        if differ and np.ptp(medians) > _MISSING_GAP and len(self.columns) >= _MANY_COLUMNS:
            notes.append(
                f"The classes differ in their share of {what} values: {medians.max():.0%} in "
                f"{medians.idxmax()} and {medians.min():.0%} in {medians.idxmin()}. That alone "
                "makes a signature, so check that the classes were measured alike."
            )
        if not has_limits and (erased := self._missing_by_class(rows)):
            notes.append(
                f"Whether {listing(erased)} is missing depends on the class, and imputing its mean "
                "hides that. If missing means not detected, pass the values unlogged, with "
                "preprocess='intensities'."
            )
        return " ".join(notes)

    def _missing_by_class(self, rows: Ints) -> list[str]:
        """By Pearson's chi-squared test within the studies, with Bonferroni's correction."""
        codes, holes = self.data.codes, holes_in(self.data.x)
        excess, variance = np.zeros((2, codes.max() + 1, len(self.is_own)))
        for own in self.rows_by_study:
            membership = np.zeros((len(excess), len(codes)))
            membership[codes[own], own] = 1.0
            sizes, missing = membership.sum(axis=1, keepdims=True), column_sums(holes, membership)
            rate = missing.sum(axis=0) / len(own)
            excess += missing - sizes * rate
            variance += sizes * rate * (1 - rate)
        # The test is unsound for a class that expects less than one missing value.
        statistics = (excess**2 / np.maximum(variance, 1)).sum(axis=0)[self.is_own]
        chances = scipy.special.chdtrc(len(excess) - 1, statistics) * len(statistics)
        return [self.names[self.columns[j]] for j in np.argsort(chances) if chances[j] < _LEVEL]

    def failed_note(self) -> str:
        rows = self.data.weights.used
        if len(self.columns) < _MANY_COLUMNS:
            return ""
        is_failed = np.zeros(len(self.sums), bool)
        if (self.sums[rows] == 0).any():
            sizes = row_sums(self.data.x, self.is_own, lambda values: np.abs(values) > 0)
            is_failed = (sizes == 0) & (np.median(sizes[rows]) >= _MANY_COLUMNS / 2)
        for own in self.rows_by_study:
            if len(own := np.intersect1d(own, self._rows_of(COUNTS))):
                is_failed[own] |= self.sums[own] < _FAILED_DEPTH * np.median(self.sums[own])
        if not len(failed := rows[is_failed[rows]]):
            return ""
        named = ", ".join(
            row_name(self.dataset.index, int(i)) for i in self.dataset.origin[failed[:3]]
        )
        return (
            f"Next to nothing was measured in {counted(len(failed), 'row')}: {named}"
            f"{', ...' * (len(failed) > 3)}. If they are failed samples, drop them from the data."
        )

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        """Some rows on every column, and their totals."""
        rows = self.data.weights.used
        rows = rows[:: len(rows) // _SAMPLE_ROWS + 1]
        values = np.nan_to_num(dense(self.data.x[rows]))
        return values, values @ self.is_own

    def are_indicators(self) -> Bools:
        """Which measurements are only 0 or 1, in a table where small counts are not the rule."""
        values = self._sample[0][:, self.is_own]
        is_small = np.isin(values, (0, 1))
        is_binary = is_small.all(axis=0) & (values.mean(axis=0) > _FEW)
        return np.asarray(
            is_binary & (np.mean(values == 1) < _RARE) & (len(values) >= _MANY_COLUMNS)
        )

    def unpenalised_measurements(self) -> list[str]:
        """Plain covariates that are as large as the measurements, and if counts follow depth."""
        design, (values, totals) = self.dataset.design, self._sample
        low, high = np.quantile(values.mean(axis=0)[self.is_own], [0.01, 0.99])
        found = []
        for j in np.flatnonzero(design.is_plain[design.term_of_column] & ~self.is_own):
            own = values[:, j]
            is_alike = own.min() >= 0 and len(np.unique(own)) > _MANY_COLUMNS / 2
            is_alike &= low <= own.mean() <= high and not _is_named_as_covariate(self.names[j])
            if is_alike and COUNTS in self.data.recipe.kinds:
                agreement = pd.Series(own).rank().corr(pd.Series(totals).rank())
                is_alike = scipy.special.ndtr(-agreement * np.sqrt(len(own) - 1)) < _RARE
            found += [self.names[j]] * bool(is_alike)
        return found

    def stand_apart(self) -> Bools:
        """The columns whose level or spread is far beyond that of nearly all the others."""
        shares = shares_of(self.data.weights.used, len(self.data.codes))
        means, variances = (each[self.is_own] for each in column_moments(self.data.x, shares))
        spreads = np.sqrt(variances)
        low, high = np.quantile(means, [0.1, 0.9])
        usual = np.quantile(spreads, 0.9)
        reach = 3 * (high - low + usual)
        return (usual > 0) & (
            (means > high + reach) | (means < low - reach) | (spreads > 10 * usual)
        )
