"""How each column of an interaction is made from the columns of its main effects."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.encoding import NUMBER
from vdastat.design.formula import Atom
from vdastat.design.terms import Design

_Factor = tuple[int, float, float]  # This stands for `gain * column + offset`.


@dataclass(frozen=True)
class ProductColumns:
    """Each of `columns` is the product of `gains * x[factors] + offsets` along its row."""

    columns: Ints  # ascending
    factors: Ints  # (columns, the highest order)
    gains: Floats
    offsets: Floats
    # Terms of the same shape, the lower orders first: their own columns and their parents', with a
    # row for each term.
    alike: list[tuple[Ints, Ints]]

    @classmethod
    def of(cls, design: Design, is_modelled: Bools) -> "ProductColumns | None":
        """Of the interactions among the terms that are modelled, if there are any."""
        interactions = design.interactions[is_modelled[design.interactions]].tolist()
        if not interactions:
            return None
        ends = np.cumsum(design.widths).tolist()
        spans = [
            range(end - width, end) for end, width in zip(ends, design.widths.tolist(), strict=True)
        ]
        alone = {
            term[0]: _factors_of(design, term[0], span)
            for term, span in zip(design.terms, spans, strict=True)
            if len(term) == 1
        }
        parents_of = design.hierarchy.among(is_modelled).parents
        order = max(len(design.terms[term]) for term in interactions)
        rows, alike = [], dict[tuple[int, int, int], list[list[int]]]()
        for term in interactions:
            atoms, own = design.terms[term], spans[term]
            for factors in itertools.product(*(alone[atom] for atom in atoms)):
                # A lower order is filled up with factors of 1.
                rows.append([*factors, *[(factors[0][0], 0.0, 1.0)] * (order - len(factors))])
            parents = [column for parent in parents_of.get(term, ()) for column in spans[parent]]
            alike.setdefault((len(atoms), len(own), len(parents)), []).append([*own, *parents])
        factors, gains, offsets = np.array(rows).transpose(2, 0, 1)
        tables = [(np.array(alike[shape], np.int64), shape[1]) for shape in sorted(alike)]
        return cls(
            columns=np.flatnonzero(np.isin(design.term_of_column, interactions)),
            factors=factors.astype(np.int64),
            gains=gains,
            offsets=offsets,
            alike=[(table[:, :width], table[:, width:]) for table, width in tables],
        )

    @property
    def definition(self) -> tuple[Ints, Ints, Floats, Floats]:
        return self.columns, self.factors, self.gains, self.offsets

    @property
    def highest_order(self) -> int:
        return self.factors.shape[1]

    @cached_property
    def parents(self) -> Ints:
        """The columns of every interaction's lower-order terms."""
        return np.unique(np.concatenate([parents.ravel() for _, parents in self.alike]))


def _factors_of(design: Design, atom: Atom, columns: range) -> list[_Factor]:
    """An atom's columns within an interaction, given those of its main effect."""
    factors = [(column, 1.0, 0.0) for column in columns]
    if len(design.encodings.get(atom, NUMBER).suffixes) > len(columns):
        # Two levels on their own have only the second's indicator. The first's is 1 less that.
        return [(columns[0], -1.0, 1.0), *factors]
    return factors
