"""Dividing rows into folds and halves, stratified by class and keeping groups whole."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.design.alignment import per_row
from vdastat.design.arrays import row_name
from vdastat.design.dataset import Dataset
from vdastat.design.response import FEW_MEMBERS
from vdastat.errors import VDAError, check_count, is_auto, listing, warn
from vdastat.model_selection.default_rule import automatic_folds

TINY_CLASS = 5  # In a class of up to this many cases, holding one out is a visible loss.
_NOTABLE_SHARE = 0.25  # of the rows, above which tiny classes can distort the overall error


@dataclass(frozen=True)
class Split:
    """The rows that one fold trains on and is tested on."""

    train: Ints
    test: Ints
    repeat: int = 0
    is_rebalanced: bool = False  # whether some rows were left out of both, to even the mix


@dataclass(frozen=True)
class Splitter:
    """What it takes to draw folds, on all the rows or within an outer fold."""

    n_folds: int  # unless another number is asked for
    groups: Ints | None  # rows that must stay together
    seed: int


def seed_from(random_state: Any) -> int:
    """A `random_state` argument as one number, so that later steps can start from it again."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return check_count("random_state", random_state, 0)


def folds_per_repeat(splits: Sequence[Split]) -> float:
    """How many test sets count as separate evidence: as many as their rows could fill apart."""
    if not splits:
        return 0
    tested = np.concatenate([split.test for split in splits])
    return len(splits) * len(np.unique(tested)) / len(tested)


def read_labels(argument: str, value: Any, dataset: Dataset) -> Ints:
    """A per-row argument such as `cv_groups`, as codes for the rows of `dataset.x`."""
    column = per_row(argument, value, dataset.row_names, dataset.table).iloc[dataset.origin]
    codes = pd.factorize(column)[0].astype(np.int64)
    if len(absent := dataset.used[codes[dataset.used] < 0]):
        where = row_name(dataset.index, int(dataset.origin[absent[0]]))
        raise VDAError(f"{argument} is missing in {where}. Give every row a value.")
    return codes


def assign_folds(
    codes: Ints, groups: Ints | None, n_folds: int, generator: np.random.Generator
) -> Ints:
    """A fold for each row, with each class spread as evenly as the groups allow."""
    classes = pd.factorize(codes)[0]  # by first appearance, so renaming classes changes nothing
    if groups is None:
        shuffled = generator.permutation(len(codes))
        folds = np.empty(len(codes), np.int64)
        folds[shuffled[np.argsort(classes[shuffled], kind="stable")]] = (
            np.arange(len(codes)) % n_folds
        )
        return folds
    groups = pd.factorize(groups)[0]
    counts = np.zeros((groups.max() + 1, classes.max() + 1))
    np.add.at(counts, (groups, classes), 1)
    shares, held = counts / counts.sum(axis=0), np.zeros((n_folds, counts.shape[1]))
    shuffled, fold_of_group = generator.permutation(len(counts)), np.empty(len(counts), np.int64)
    # Larger groups go first, but only roughly, so that repeats differ.
    for group in shuffled[
        np.argsort(-np.log2(counts[shuffled].sum(axis=1)).astype(int), kind="stable")
    ]:
        fold = np.lexsort((held.sum(axis=1), np.round(held @ shares[group], 12)))[0]
        fold_of_group[group] = fold
        held[fold] += shares[group]
    return fold_of_group[groups]


def stratified_splits(
    argument: str, cv: Any, repeats: int, rows: Ints, codes: Ints, splitter: Splitter
) -> list[Split]:
    """Stratified folds of `rows`; `cv` is a count, True for up to ten, or "auto"."""
    groups = splitter.groups
    units = len(rows) if groups is None else len(np.unique(groups[rows]))
    if cv is True or is_auto(cv):
        sizes = _independent_cases(rows, codes, groups)
        n_folds = automatic_folds(sizes) if cv is True else automatic_folds(sizes, splitter.n_folds)
        n_folds = max(min(n_folds, units), 2)
    else:
        n_folds = check_count(argument, cv, 2)
    if n_folds > units:
        raise VDAError(
            f"{argument} asks for {n_folds} folds, but there are only {units} "
            f"{'rows' if groups is None else 'cv_groups'}. Ask for fewer."
        )
    generator, splits = np.random.default_rng(splitter.seed), []
    for repeat in range(repeats):
        folds = assign_folds(
            codes[rows], None if groups is None else groups[rows], n_folds, generator
        )
        splits += [Split(rows[folds != f], rows[folds == f], repeat) for f in range(n_folds)]
    return rebalanced(splits, codes, splitter.seed)


def _independent_cases(rows: Ints, codes: Ints, groups: Ints | None) -> Ints:
    """In each class: its groups if no group mixes classes, as with replicates, or else its rows."""
    k = codes.max() + 1
    if groups is not None:
        pairs = np.unique(groups[rows] * k + codes[rows])
        if len(pairs) == len(np.unique(groups[rows])):
            return np.bincount(pairs % k, minlength=k)
    return np.bincount(codes[rows], minlength=k)


def study_splits(study: Ints | None, rows: Ints) -> list[Split]:
    """Each study left out in turn, if `rows` hold several."""
    if study is None or len(studies := np.unique(study[rows])) < 2:
        return []
    return [Split(rows[study[rows] != s], rows[study[rows] == s]) for s in studies]


def make_splits(cv: Any, repeats: int, dataset: Dataset, splitter: Splitter) -> list[Split]:
    """The splits that a `cv=` argument stands for."""
    rows, groups = dataset.used, splitter.groups
    if isinstance(cv, numbers.Number) or is_auto(cv):
        return stratified_splits("cv", cv, repeats, rows, dataset.codes, splitter)
    if repeats > 1:
        raise VDAError("cv_repeats needs folds that vdastat draws itself. Pass cv as a count.")
    if isinstance(cv, str) and (dataset.table is None or cv not in dataset.table):
        raise VDAError(
            f"cv={cv!r} is neither 'auto' nor a column. Pass a fold count, fold labels, "
            "a scikit-learn splitter, or False."
        )
    if hasattr(cv, "split") and not isinstance(cv, str):
        pairs = _ask_splitter(cv, dataset, groups)
    else:
        cv = list(cv) if isinstance(cv, Iterable) and not hasattr(cv, "__len__") else cv
        if (
            isinstance(cv, list | tuple)
            and cv
            and isinstance(cv[0], list | tuple)
            and np.iterable(cv[0][0])
        ):
            pairs = _from_positions(cv, dataset)
        else:
            folds = read_labels("cv", cv, dataset)[rows]
            pairs = [(rows[folds != f], rows[folds == f]) for f in np.unique(folds)]
    return rebalanced(_checked(pairs, groups, len(dataset.codes)), dataset.codes, splitter.seed)


def rebalanced(splits: list[Split], codes: Ints, seed: int) -> list[Split]:
    """If most folds hold one class, as in leave-one-out, give all their training sets one mix.

    Otherwise a held-out row's own class is always the one that its training rows are short of,
    and noise scores far below chance. So a few rows of the other classes are left out too. This is
    the rebalanced cross-validation of Austin, Pe'er and Korem (2025).
    """
    if 2 * sum(not np.ptp(codes[split.test]) for split in splits) <= len(splits):
        return splits
    generator, k = np.random.default_rng(seed), codes.max() + 1
    counts = np.array([np.bincount(codes[split.train], minlength=k) for split in splits])
    fewest = counts.min(axis=0)
    fewest = np.where(2 * fewest >= counts.max(axis=0), fewest, len(codes))  # else too great a loss
    evened = []
    for split in splits:
        shuffled = generator.permutation(split.train)
        place_in_class = pd.Series(shuffled).groupby(codes[shuffled]).cumcount().to_numpy()
        train = np.sort(shuffled[place_in_class < fewest[codes[shuffled]]])
        evened.append(Split(train, split.test, split.repeat, len(train) < len(split.train)))
    return evened


def warn_of_unlearnable(splits: Sequence[Split], dataset: Dataset) -> None:
    """Name the classes that some fold cannot predict. Tiny ones were named already."""
    k = len(dataset.classes)
    absent = np.zeros(k, bool)
    for split in splits:
        absent |= np.bincount(dataset.codes[split.train], minlength=k) == 0
    absent &= np.bincount(dataset.codes[dataset.used], minlength=k) > FEW_MEMBERS
    if names := listing(compress(dataset.classes.labels, absent)):
        warn(
            f"Some folds have no training rows of class {names}, which inflates the held-out "
            "error. Check cv and cv_groups."
        )


def warn_of_telling_folds(splits: Sequence[Split], dataset: Dataset, groups: Ints | None) -> None:
    """Warn if the user's folds give away the tiny classes that they hold out."""
    rows, codes = dataset.used, dataset.codes
    sizes = _independent_cases(rows, codes, groups)
    trained = np.array([np.bincount(codes[split.train], minlength=len(sizes)) for split in splits])
    is_sometimes_whole = trained.max(axis=0) == np.bincount(codes[rows], minlength=len(sizes))
    is_telling = (sizes > 1) & (sizes <= TINY_CLASS) & is_sometimes_whole
    is_telling &= np.ptp(trained, axis=0) > 0
    if is_telling[codes[rows]].mean() > _NOTABLE_SHARE:
        names = listing(compress(dataset.classes.labels, is_telling))
        warn(
            f"There are more folds than cases of {names}. "
            "A held-out row's class is then one that its training rows are short of, so the error "
            "and the prediction sets can be far off, even on noise. Leave cv out, or pass "
            f"cv={sizes[is_telling].min()}."
        )


def _ask_splitter(given: Any, dataset: Dataset, groups: Ints | None) -> list[tuple[Ints, Ints]]:
    if hasattr(given, "test_fold"):  # PredefinedSplit counts the rows that were dropped too
        return _from_positions(given.split(), dataset)
    rows = dataset.used
    extra = () if groups is None else (groups[rows],)
    try:
        made = list(given.split(np.zeros((len(rows), 1)), dataset.codes[rows], *extra))
    except (ValueError, TypeError) as error:
        raise VDAError(f"The cv splitter failed: {error} (Groups go in cv_groups.)") from error
    return [(rows[train], rows[test]) for train, test in made]


def _from_positions(pairs: Iterable[Any], dataset: Dataset) -> list[tuple[Ints, Ints]]:
    """Train and test positions in the user's data, as rows of the dataset."""
    positions, used = np.arange(len(dataset.index)), dataset.used

    def rows_at(given: Any) -> Ints:
        times = np.bincount(positions[np.asarray(given)], minlength=len(positions))
        return np.repeat(used, times[dataset.origin[used]])

    try:
        return [(rows_at(train), rows_at(test)) for train, test in pairs]
    except (IndexError, ValueError) as error:
        raise VDAError(f"cv must hold (train, test) pairs of row positions: {error}") from error


def _checked(pairs: list[tuple[Ints, Ints]], groups: Ints | None, n: int) -> list[Split]:
    splits, repeat, tested = [], 0, np.zeros(n, bool)
    for train, test in pairs:
        if len(test) == 0:
            continue
        if len(train) == 0:
            raise VDAError("cv leaves a fold with no training rows. Give at least two folds.")
        if np.intersect1d(train, test).size or len(np.unique(train)) < len(train):
            raise VDAError("cv repeats a row within one split. Keep training and test rows apart.")
        if groups is not None and np.intersect1d(groups[train], groups[test]).size:
            raise VDAError(
                "cv puts rows of one cv_groups value, or copies that freq_weights made of one "
                "row, on both sides of a split. Pass cv as a count, or use a splitter that "
                "respects groups."
            )
        if tested[test].any():
            repeat, tested = repeat + 1, np.zeros(n, bool)
        tested[test] = True
        splits.append(Split(np.sort(train), np.sort(test), repeat))
    if not splits:
        raise VDAError("cv holds out no rows. Give at least one test fold.")
    return splits


def half_samples(
    rows: Ints, codes: Ints, groups: Ints | None, count: int, paired: bool, seed: int
) -> list[Ints]:
    """`count` stratified halves of `rows`; if `paired`, each two in turn share no row."""
    if groups is not None and len(np.unique(groups[rows])) < 2:
        raise VDAError("All rows share one cv_groups value, so they cannot be halved.")
    generator, halves = np.random.default_rng(seed), list[Ints]()
    while len(halves) < count:
        folds = assign_folds(codes[rows], None if groups is None else groups[rows], 2, generator)
        for side in generator.permutation(2)[: 2 if paired else 1]:
            half = rows[folds == side]
            if groups is None and 2 * len(half) > len(rows):
                half = np.delete(half, generator.integers(len(half)))
            halves.append(half)
    return halves
