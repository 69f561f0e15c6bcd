"""Which of a formula's columns are measurements, and which others must be read for them."""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from vdastat.array_types import Array, Ints
from vdastat.design.arrays import are_among
from vdastat.design.blocks import Block, total_name
from vdastat.design.formula import Atom, Term, columns_in, columns_of, label_of
from vdastat.design.groups import unpenalised_names
from vdastat.design.terms import Design
from vdastat.design.value_kinds import KINDS
from vdastat.errors import warn

# These take their knots or scale from the values, so they suit prepared ones just as well.
_BASES = ("ns", "bs", "poly", "scale", "center")
_FREE_OF_UNITS = ("df", "degree")


def basis_name(atom: Atom) -> str | None:
    """Such as "ns", if `atom` is a basis of one column with nothing given in that column's units.

    Any other code, such as `log(gene)` or a spline with its own knots, asks for the raw value.
    """
    name, is_free = _basis_call(atom)
    return name if is_free else None


def _basis_call(atom: Atom) -> tuple[str | None, bool]:
    """The basis that `atom` calls on one column, and whether its arguments are free of units."""
    if isinstance(atom, str) or len(atom.columns) > 1:
        return None, False
    match ast.parse(atom.code, mode="eval").body:
        case ast.Call(ast.Name(name), [ast.Name("_column_0_"), *others], keywords) if (
            name in _BASES and name not in atom.outside_names
        ):
            is_free = all(keyword.arg in _FREE_OF_UNITS for keyword in keywords)
            return name, is_free and len(others) <= (0 if name in ("scale", "center") else 1)
    return None, False


@dataclass(frozen=True)
class BlockMembers:
    """The blocks beside a list of terms, by the names of columns."""

    blocks: Sequence[Block]
    members: Sequence[Collection[str]]  # all of each block's columns
    measured: Sequence[set[str]]  # those that are measurements, if they hold numbers

    @classmethod
    def of(
        cls,
        blocks: Sequence[Block],
        members: Sequence[Collection[str]] | None,
        terms: Sequence[Term],
        groups: Any,
        penalty_factor: Any,
    ) -> "BlockMembers":
        """`members` is None without `blocks=`."""
        labels: list[Any] = list(map(itemgetter(0), terms))
        plain, built = set(labels), []
        if set(map(len, terms)) != {1} or set(map(type, labels)) != {str}:
            built = [i for i, own in enumerate(terms) if len(own) > 1 or type(own[0]) is not str]
            for place in built:
                labels[place] = ":".join(map(label_of, terms[place]))
            plain = set(np.delete(np.array(labels, object), built))
        penalised = plain - unpenalised_names(labels, groups, penalty_factor)
        if members is None:
            return cls(blocks, [columns_in(terms) if built else labels], [penalised])
        # The steps of a named block are for all its columns, so that a total is over them all.
        measured = [
            set(own) if block.has_steps else penalised.intersection(own)
            for block, own in zip(blocks, members, strict=True)
        ]
        return cls(blocks, members, measured)

    @property
    def prepared(self) -> set[str]:
        """The measurements that some step changes."""
        pairs = zip(self.blocks, self.measured, strict=True)
        return set[str]().union(*(own for block, own in pairs if block.has_steps))

    def beyond(self, terms: Sequence[Term]) -> list[Term]:
        """Terms for the columns that the steps read, and that the formula does not have alone."""
        if self.blocks[0].name is None:
            return []
        wanted = self.prepared.difference(term[0] for term in terms if len(term) == 1)
        return [(name,) for own in self.members for name in own if name in wanted]

    def placed(
        self, source: Design, n_terms: int, value_kinds: Sequence[Array], study_rows: Ints
    ) -> list[Block]:
        """The blocks, with their places in the design that is read.

        Its first `n_terms` are the model's. `study_rows` has one row of each study.
        """
        blocks, starts = [], np.cumsum(source.widths) - source.widths
        for block, members, measured, by_row in zip(
            self.blocks, self.members, self.measured, value_kinds, strict=True
        ):
            is_measured = source.is_plain & are_among(map(itemgetter(0), source.terms), measured)
            if block.has_steps:
                _warn_of_raw_bases(source, measured)
            terms = np.arange(n_terms)
            if block.name is not None:
                own = set(members)
                terms = terms[[not own.isdisjoint(columns_in([source.terms[t]])) for t in terms]]
                if n_terms and not len(terms):
                    warn(f"No term of the formula is made from block {block.name!r}.")
            blocks.append(
                replace(
                    block,
                    terms=terms,
                    columns=starts[is_measured],
                    value_kinds=[KINDS[place] for place in by_row[study_rows]],
                    total_name=total_name(block, self.blocks),
                )
            )
        return blocks


def _warn_of_raw_bases(design: Design, measured: set[str]) -> None:
    """One more argument changes what such a term is made from, which its user would not expect."""
    for atom in design.encodings:
        name, is_free = _basis_call(atom)
        if name and not is_free and columns_of(atom)[0] in measured:
            warn(
                f"With those arguments, {label_of(atom)} is made from the raw values, before "
                f"preprocess and normalize. For the prepared ones, give {name} only df or degree."
            )


@dataclass(frozen=True)
class Basis:
    """A spline or the like, which is to be learned from a measurement's prepared values."""

    name: str  # as `basis_name` gives it
    degree: int
    source: int  # the measurement's column
    columns: Ints  # its own


def bases_of(design: Design, blocks: Sequence[Block]) -> list[Basis]:
    """Those of the measurements that some step changes."""
    prepared = [block.columns for block in blocks if block.has_steps]
    if not (prepared and design.encodings):
        return []
    column_of = {design.column_names[j]: int(j) for j in np.concatenate(prepared)}
    bases = []
    for term in np.flatnonzero(~design.is_plain):
        atom, *others = design.terms[term]
        if others or not (name := basis_name(atom)) or columns_of(atom)[0] not in column_of:
            continue
        columns = np.flatnonzero(design.term_of_column == term)
        degree = len(columns)  # as for a polynomial, or a column that is only scaled
        if name == "ns":
            degree = 3
        elif name == "bs":
            (learned,) = design.encodings[atom].state.values()
            degree = len(learned["knots"]) - len(columns) - 2
        bases.append(Basis(name, degree, column_of[columns_of(atom)[0]], columns))
    return bases
