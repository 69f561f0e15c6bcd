"""Blocks: columns that were measured together, and the arguments that say what is done to them."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Ints
from vdastat.design.value_kinds import COUNTS, INTENSITIES, KINDS, PREPROCESS, READY
from vdastat.errors import VDAError, check_choice, is_auto, listing, name_suggestion, plain

NORMALIZATIONS = ("zscore", "rank", "ratio")
TOTAL = "total_counts"  # the column that can hold a sample's total, in place of all its counts


@dataclass(frozen=True)
class Block:
    """Without `blocks=` there is one, with no name, of the plain numeric terms that are penalised.

    It holds nothing that was learned from the classes, so all the folds share it.
    """

    name: str | None = None
    preprocess: str | None = None
    normalize: str | None = None  # "auto" until a method has been chosen
    undetected: Sequence[float | str] = ()  # the lab's own codes and words
    # The rest is known once the data has been read. It numbers the terms and columns that are read.
    terms: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # that read its columns
    columns: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # its measurements
    value_kinds: Sequence[str] = ()  # of each study; with no `preprocess`, what they look like
    why_normalized: str = ""  # if "auto" chose
    total_name: str = TOTAL
    has_other_totals: bool = False  # whether the data's column of that name is over other columns

    @property
    def has_steps(self) -> bool:
        return bool(self.preprocess or self.normalize)

    @property
    def raw_kinds(self) -> set[str]:
        """The kinds of value that `preprocess` converts."""
        return set(self.value_kinds) - {READY} if self.preprocess else set()

    @property
    def looked_raw(self) -> bool:
        """Whether values that were taken as they are looked raw."""
        return not self.preprocess and bool(set(self.value_kinds) - {READY})

    @property
    def possible_kinds(self) -> list[str]:
        """Those that a new row may be. Z-scores and ranks let logs stand in for raw values."""
        found = set(self.value_kinds) if self.preprocess else set()
        if self.preprocess == "auto" and self.normalize in ("zscore", "rank"):
            found |= {READY, COUNTS, INTENSITIES} if found == {READY} else {READY}
        return [value_kind for value_kind in KINDS if value_kind in found]

    def introduce(self, sentence: str) -> str:
        """A sentence about its measurements, led by its name if it has one."""
        if not sentence or self.name is None:
            return sentence
        return f"In block {self.name!r}: {sentence}"

    def among(self, terms: Bools, columns: Bools) -> "Block":
        """For a design of just the terms and columns that are marked."""
        return replace(
            self,
            terms=(np.cumsum(terms) - 1)[self.terms[terms[self.terms]]],
            columns=(np.cumsum(columns) - 1)[self.columns[columns[self.columns]]],
        )


def is_in_blocks(blocks: Sequence[Block], n_columns: int) -> Bools:
    """For each column that is read, whether it is a measurement of one of `blocks`."""
    is_measurement = np.zeros(n_columns, bool)
    for block in blocks:
        is_measurement[block.columns] = True
    return is_measurement


def by_block(argument: str, given: Any, names: Sequence[str | None], otherwise: Any) -> list[Any]:
    """An argument's value for each block, from one for all of them or from a mapping."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    if names == [None]:
        raise VDAError(
            f"{argument} is given by block, for {listing(given)}, but there are no blocks. Pass "
            "blocks= too, as a mapping from each name to its columns."
        )
    values = {str(name): value for name, value in given.items()}
    if unknown := [name for name in values if name not in names]:
        raise VDAError(
            f"{argument} names {listing(unknown)}, which is not a block. The blocks are "
            f"{listing(names, 12)}.{name_suggestion(unknown[0], names)}"
        )
    return [values.get(str(name), otherwise) for name in names]


def read_blocks(given: Any, preprocess: Any, normalize: Any, undetected: Any) -> list[Block]:
    """What the arguments ask for, before any data is read."""
    if given is not None and not (isinstance(given, Mapping) and given):
        raise VDAError(
            "blocks must map each block's name to its columns: {'rna': genes, 'protein': proteins}."
        )
    names: list[str | None] = [None] if given is None else [str(name) for name in given]
    if len(set(names)) < len(names):
        raise VDAError(f"blocks has two blocks of one name, among {listing(names)}. Rename one.")
    preprocesses = by_block("preprocess", preprocess, names, None)
    normalizations = by_block("normalize", normalize, names, None)
    for value in preprocesses:
        if value is not None:
            check_choice("preprocess", value, PREPROCESS)
    for value in normalizations:
        if value is not None:
            check_choice("normalize", value, (*NORMALIZATIONS, "auto"))
    if normalizations.count("ratio") > 1:
        raise VDAError(
            f"normalize='ratio' serves one block at most. Name it: normalize={{{names[0]!r}: "
            "'ratio'}."
        )
    codes = undetected_by_block(undetected, names, [bool(value) for value in preprocesses])
    return [Block(*own) for own in zip(names, preprocesses, normalizations, codes, strict=True)]


def undetected_by_block(
    given: Any, names: Sequence[str | None], is_raw: Sequence[bool]
) -> list[list[float | str]]:
    """One list is for the raw blocks if there are any, since a Ct of 40 says nothing of an age."""
    lists = by_block("undetected", given, names, None)
    if any(is_raw) and not isinstance(given, Mapping):
        lists = [given if own else None for own in is_raw]
    return [[] if own is None else _codes_and_words(own) for own in lists]


def _codes_and_words(given: Any) -> list[float | str]:
    values = [plain(value) for value in (given if pd.api.types.is_list_like(given) else [given])]
    found: list[float | str] = []
    for value in values:
        if isinstance(value, str) and value.strip():
            number = pd.to_numeric(value, errors="coerce")
            found.append(float(number) if np.isfinite(number) else value.strip())
        elif (
            isinstance(value, numbers.Real)
            and not isinstance(value, bool)
            and np.isfinite(float(value))
        ):
            found.append(float(value))
        else:
            raise VDAError(
                f"undetected must list numbers or words, such as [999, '<LOD'], not {value!r}."
            )
    return found


def read_members(
    given: Mapping[Any, Any], available: Sequence[str], by_position: bool
) -> list[list[str]]:
    """Each block's column names. A bare matrix's may be given `by_position`."""
    known, owners, members = set(available), dict[str, str](), []
    for block, listed in given.items():
        if not pd.api.types.is_list_like(listed) and not isinstance(listed, str | numbers.Integral):
            raise VDAError(f"Block {block!r} must list its columns, and is {listed!r}.")
        listed = list(listed) if pd.api.types.is_list_like(listed) else [listed]
        names = list(dict.fromkeys(_name_of(each, available, by_position) for each in listed))
        if not names:
            raise VDAError(f"Block {block!r} is empty. List its columns, or leave it out.")
        if absent := [name for name in names if name not in known]:
            raise VDAError(
                f"Block {block!r} names {listing(absent)}, which the data does not have."
                + (name_suggestion(absent[0], available) or " Take it out of the block.")
            )
        if shared := [name for name in names if name in owners]:
            raise VDAError(
                f"Blocks {owners[shared[0]]!r} and {block!r} both have {listing(shared)}. Keep "
                "each column in one block. For gene sets that overlap, use groups=."
            )
        owners |= dict.fromkeys(names, block)
        members.append(names)
    return members


def refuse_roles(
    given: Any, members: Sequence[Sequence[str]] | None, roles: Collection[str]
) -> None:
    """`roles` are the columns that serve as the response or as an option."""
    for block, names in zip(given or (), members or (), strict=True):
        if taken := [name for name in roles if name in names]:
            raise VDAError(
                f"Block {block!r} names {listing(taken)}, which is the response or serves as an "
                "option such as study. Take it out of the block."
            )


def _name_of(member: Any, available: Sequence[str], by_position: bool) -> str:
    is_position = by_position and type(plain(member)) is int and 0 <= member < len(available)
    return available[member] if is_position else str(member)


def total_name(block: Block, blocks: Sequence[Block]) -> str:
    """Blocks that may hold counts each need a column of their own for the total."""
    n_counted = sum(own.preprocess == COUNTS or is_auto(own.preprocess) for own in blocks)
    return TOTAL if n_counted < 2 else f"{TOTAL}_{block.name}"
