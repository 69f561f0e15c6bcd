"""The design: which terms a model has, and how to build their columns from any rows."""

import copy
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.arrays import as_matrix, find_missing, rows_of, side_by_side
from vdastat.design.assay import Assay
from vdastat.design.cells import table_of
from vdastat.design.encoding import NUMBER, Encoder, Encoding
from vdastat.design.formula import Atom, Term, columns_in, label_of, refuse_oversized
from vdastat.design.table import Table, is_table
from vdastat.errors import VDAError
from vdastat.hierarchy import Hierarchy


@dataclass(frozen=True)
class Design:
    """Terms, with what was learned about the atoms that are not simply numbers.

    A factor gets one indicator per level, so that no level is the reference. Two levels on
    their own get just the second's, since the first's would only mirror it.
    """

    terms: list[Term]
    encodings: dict[Atom, Encoding]
    context: dict[str, Any]  # the caller's functions and constants that the formula names
    source: str  # "formula", "frame" or "array"
    inputs: Bools | None = None  # which of a bare matrix's columns are terms, if not all
    assay: Assay | None = None  # if it was fitted on AnnData

    @classmethod
    def learn(
        cls,
        terms: list[Term],
        others: list[Term],
        table: Table,
        rows: Ints,
        context: dict[str, Any],
        source: str,
        max_columns: int,
        assay: Assay | None,
    ) -> Self:
        """The design that is read: `terms`, then `others`, then any factors of interactions."""
        encoder, encodings = Encoder(table, rows, context), {}
        for atom in dict.fromkeys(itertools.chain(*terms, *others)):
            if not isinstance(atom, str) or atom in table.special:
                encodings[atom] = encoder.learn(atom)
        learned = {
            a: e for a, e in encodings.items() if not isinstance(a, str) or e.levels is not None
        }
        terms = _with_every_level(terms, learned) + others
        if factors := [(atom,) for term in terms if len(term) > 1 for atom in term]:
            terms = list(dict.fromkeys(terms + factors))
        design = cls(terms, learned, context, source, assay=assay)
        if design._built:
            widths = design.widths[design._built]
            widest = design.term_names[design._built[widths.argmax()]]
            refuse_oversized(
                int(widths.sum()), max_columns, f"The formula, at its widest in {widest!r},"
            )
        return design

    @cached_property
    def _built(self) -> list[int]:
        """The terms that are more than a numeric column."""
        if not self.encodings and set(map(len, self.terms)) == {1}:
            return []
        return [
            i for i, term in enumerate(self.terms) if len(term) > 1 or term[0] in self.encodings
        ]

    def _suffixes(self, term: Term) -> list[list[str]]:
        encodings = [self.encodings.get(atom, NUMBER) for atom in term]
        if len(term) == 1 and encodings[0].is_indicators and len(encodings[0].suffixes) == 2:
            return [encodings[0].suffixes[1:]]
        return [encoding.suffixes for encoding in encodings]

    @cached_property
    def widths(self) -> Ints:
        widths = np.ones(len(self.terms), np.int64)
        for i in self._built:
            widths[i] = min(math.prod(map(len, self._suffixes(self.terms[i]))), 10**12)
        return widths

    @cached_property
    def term_of_column(self) -> Ints:
        return np.repeat(np.arange(len(self.terms)), self.widths)

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """Per term: its columns, less one if they are indicators that sum to the intercept.

        An interaction's residuals may mirror one another. Each still adds to the term's gradient,
        so they all count.
        """
        freedom = self.widths.astype(float)
        for i in set(self._built).difference(self.hierarchy.parents):
            if all(self.encodings.get(atom, NUMBER).is_indicators for atom in self.terms[i]):
                freedom[i] = max(freedom[i] - 1, 1)
        return freedom

    @cached_property
    def interactions(self) -> Ints:
        """The terms that are products."""
        return np.array([i for i in self._built if len(self.terms[i]) > 1], np.int64)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        if not len(self.interactions):
            return Hierarchy()
        # A factor is the same variable whichever way it is coded, so code goes by its label.
        keys = [[a if isinstance(a, str) else (a.label,) for a in term] for term in self.terms]
        place, parents = {frozenset(key): i for i, key in reversed(list(enumerate(keys)))}, {}
        for term in self.interactions.tolist():
            orders = range(1, len(keys[term]))
            parts = (frozenset(p) for k in orders for p in itertools.combinations(keys[term], k))
            if found := [place[part] for part in parts if part in place]:
                parents[term] = found
        return Hierarchy(parents)

    @cached_property
    def is_factor_term(self) -> Bools:
        """Per term: whether it is made of factors alone."""
        is_factor = np.zeros(len(self.terms), bool)
        for i in self._built:
            is_factor[i] = all(
                self.encodings.get(a, NUMBER).levels is not None for a in self.terms[i]
            )
        return is_factor

    @cached_property
    def term_names(self) -> list[str]:
        names: list[Any] = [term[0] for term in self.terms]
        for i in self._built:
            names[i] = ":".join(map(label_of, self.terms[i]))
        return _made_distinct(names) if self._built else names

    @cached_property
    def column_names(self) -> list[str]:
        if not self._built:
            return self.term_names
        names = [
            ":".join(label_of(atom) + suffix for atom, suffix in zip(term, suffixes, strict=True))
            for term in self.terms
            for suffixes in itertools.product(*self._suffixes(term))
        ]
        return _made_distinct(names)

    def build(self, table: Table, rows: Ints, wanted: Sequence[int]) -> Any:
        """The columns of the `wanted` terms on `rows`, with NaN where a value is missing."""
        terms = [self.terms[i] for i in wanted]
        table.positions(columns_in(terms), typed=False)
        starts = np.r_[0, np.cumsum(self.widths[wanted])]
        encoder, encoded = Encoder(table, rows, self.context), dict[Atom, Floats]()
        plain: dict[str, int] = {}
        blocks, order = [], list[int]()
        for slot, term in enumerate(terms):
            atom = term[0]
            if (
                len(term) == 1
                and isinstance(atom, str)
                and atom not in self.encodings
                and atom not in table.special
            ):
                plain[atom] = starts[slot]
                continue
            block = np.ones((len(rows), 1))
            for atom in term:
                if atom not in encoded:
                    encoded[atom] = encoder.encode(atom, self.encodings.get(atom, NUMBER))
                width = block.shape[1] * encoded[atom].shape[1]
                block = (block[:, :, None] * encoded[atom][:, None, :]).reshape(len(rows), width)
            blocks.append(block[:, starts[slot] - starts[slot + 1] :])
            order.extend(range(starts[slot], starts[slot + 1]))
        if plain or not blocks:
            blocks.insert(0, table.numeric_block(list(plain), rows))
        return side_by_side(blocks, np.array([*plain.values(), *order], np.int64))

    def new_columns(self, data: object, columns: Ints) -> tuple[Any, "pd.Index[Any]"]:
        """Just the design's `columns` (ascending) for new data, and its index."""
        wanted = np.unique(self.term_of_column[columns])
        source, index = self._source(data, wanted)
        if isinstance(source, Table):
            x = self.build(source, np.arange(len(source)), wanted.tolist())
            places = np.searchsorted(np.flatnonzero(np.isin(self.term_of_column, wanted)), columns)
        else:
            x, places = source, columns
        x = x if x.shape[1] == len(places) else x[:, places]
        find_missing(x, [self.column_names[j] for j in columns], index)  # This refuses infinity.
        return x, index

    @cached_property
    def is_plain(self) -> Bools:
        """Per term: whether it is just a numeric column of the data."""
        is_plain = np.ones(len(self.terms), bool)
        is_plain[self._built] = False
        return is_plain

    def has_columns(self, data: object) -> Bools:
        """Per term: False if it is plain, and `data` has names but not this one."""
        if not is_table(data):
            return np.ones(len(self.terms), bool)
        table = table_of(data, self.assay)
        is_named = np.array([name in table for name in self.term_names])
        return is_named | ~self.is_plain | (self.source == "array" and not is_named.any())

    def reads_by_name(self, data: object) -> bool:
        """A model of a bare matrix takes even a frame by position, unless that has its names."""
        if not is_table(data):
            return False
        table = table_of(data, self.assay)
        return self.source != "array" or any(name in table for name in self.term_names)

    def all_columns(self, data: object, rows: Ints) -> Any:
        """The whole design on `rows` of the training data, given again."""
        source, index = self._source(data, np.arange(len(self.terms)))
        if isinstance(source, Table):
            x = self.build(source, rows, range(len(self.terms)))
        else:
            x = rows_of(source, rows)
        find_missing(x, self.column_names, index[rows])
        return x

    def _source(self, data: object, wanted: Ints) -> tuple[Any, "pd.Index[Any]"]:
        """`data` as a Table to read by name, or else as a matrix of the design's columns."""
        if not is_table(data):
            x = self._by_position(data)
            return x, pd.RangeIndex(x.shape[0])
        table = table_of(data, self.assay)
        if self.source != "array" or all(self.term_names[term] in table for term in wanted):
            return table, table.index
        return self._by_position(table.matrix()), table.index

    def _by_position(self, data: object) -> Any:
        if self.source == "formula" or self._built:
            raise VDAError(
                "This model finds its columns by name, so data must be a data frame, AnnData or a "
                f"dict of columns, not {type(data).__name__}."
            )
        x = as_matrix(data)
        width = len(self.terms if self.inputs is None else self.inputs)
        if x.shape[1] != width:
            raise VDAError(
                f"X has {x.shape[1]} columns, but the model was fitted on {width}. "
                + (
                    "If the cases are in columns, transpose it: X.T."
                    if x.shape[0] == width
                    else "Pass the same columns in the same order."
                )
            )
        return x if self.inputs is None else as_matrix(x[:, np.flatnonzero(self.inputs)])

    def first(self, n_terms: int) -> "Design":
        is_whole = n_terms == len(self.terms)
        return self if is_whole else self.subset(np.arange(len(self.terms)) < n_terms)

    def subset(self, wanted: Bools) -> "Design":
        """The design of some terms, which reads the same data as this one."""
        inputs = np.ones(len(wanted), bool) if self.inputs is None else self.inputs.copy()
        inputs[inputs] = wanted
        terms = list(itertools.compress(self.terms, wanted))
        return replace(self, terms=terms, inputs=inputs)

    def has_terms_of(self, subset: "Design") -> Bools:
        """Which of its terms are those of a design that `subset` made from it."""
        assert subset.inputs is not None
        return subset.inputs if self.inputs is None else subset.inputs[self.inputs]


def _with_every_level(terms: list[Term], encodings: dict[Atom, Encoding]) -> list[Term]:
    """Terms in which contrasts give way to indicators wherever they would lose a column.

    Contrasts leave out what the rest of the term says alone, so as in R they serve only if that
    rest is in the model too. `encodings` gains the atoms that this makes.
    """
    reduced = {
        atom: encoding
        for atom, encoding in encodings.items()
        if encoding.coding is not None and len(encoding.coding) - 1 == encoding.coding.shape[1]
    }
    if not reduced:
        return terms
    present = {frozenset(), *map(frozenset, terms)}

    def coded(atom: Atom, term: Term) -> Atom:
        if isinstance(atom, str) or atom not in reduced or frozenset(term) - {atom} in present:
            return atom
        twin = replace(atom, code=f"({atom.code})")  # the same values, under a key of its own
        suffixes = [f"[{level}]" for level in reduced[atom].levels or ()]
        encodings[twin] = replace(reduced[atom], suffixes=suffixes, coding=None)
        return twin

    return [tuple(coded(atom, term) for atom in term) for term in terms]


def _made_distinct(names: list[str]) -> list[str]:
    """A column can be named like a generated one, such as `a:b`; later namesakes get a number."""
    taken, seen = set(names), Counter[str]()
    for position, name in enumerate(names if len(taken) < len(names) else ()):
        seen[name] += 1
        if seen[name] > 1:
            names[position] = next(
                n for i in itertools.count(2) if (n := f"{name} ({i})") not in taken
            )
            taken.add(names[position])
    return names


def used_context(terms: Sequence[Term], namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The few entries of the caller's namespace that the terms name."""
    expressions = [atom for term in terms for atom in term if not isinstance(atom, str)]
    used = {name: namespace[name] for atom in expressions for name in atom.outside_names}
    changeable = (list, dict, set, np.ndarray, pd.Series)
    return {n: copy.deepcopy(v) if isinstance(v, changeable) else v for n, v in used.items()}
