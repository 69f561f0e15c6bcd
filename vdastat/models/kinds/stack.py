"""Stacks: the default with several blocks, and `penalty="ensemble"`.

Both add up several fits, as `models/stacking.py` describes. The members of one are blocks, and
those of the other are penalties. Each member alone is a candidate too, so that it gets a score.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.absent_blocks import lacking_blocks
from vdastat.errors import is_auto, is_named, refuse_beside, warn
from vdastat.model_selection.selection_frequencies import Selector
from vdastat.models.candidates import Members, Search
from vdastat.models.kinds.path import PathModel, path_selector
from vdastat.models.model import Model, NewRows, Offer
from vdastat.models.setup import Setup
from vdastat.models.stacking import Member, StackSearch
from vdastat.models.stand_ins import callers, matching, read_in_parts
from vdastat.penalty import PenaltyPath, Route, mix_of, name_of_run
from vdastat.prediction.cut_offs import following
from vdastat.preprocessing.training_data import TrainingData
from vdastat.wording import counted

_RIDGE_ROUTE = Route(PenaltyPath(ridge=1, n=6, min_ratio=1e-3))
# With up to this many blocks, every set of them is a candidate, for rows that lack the others.
_MOST_BLOCKS_IN_EVERY_SET = 6
_OF_ONE_FIT = [Offer.PENALTY, Offer.PATH, Offer.SELECTION]


class _SumOfMembers(Model, kind=None):
    """Its last candidate is the model. An ensemble from release 0.4.0 chose among its own."""

    overview = ("confusion", "cv", "vertices", "coef")
    certificate_caveat = ", for the worst member"

    @property
    def has_duality_gap(self) -> bool:
        return True

    def point_by(self, how: str) -> int:
        if self.candidates.members is None:
            return super().point_by(how)
        if how == "1se" != self.setup.choose:
            warn("Each member's point was chosen in fitting. Fit again with choose='1se'.")
        return len(self.candidates) - 1

    def moved(self, point: int, chosen_by: str) -> Model:
        return super().moved(point, chosen_by if self.candidates.members is None else "given")

    def run_name(self, point: int) -> str:
        if (members := self.candidates.members) is None:
            return ""
        is_offered = members.is_offered[point]
        names = itertools.compress(members.names, is_offered)
        return f"the {self.candidates.kind}" if is_offered.all() else " and ".join(names)

    def method(self) -> str:
        if (members := self.candidates.members) is None:
            return ""
        listed = ", ".join(
            f"{name} {weight:.2f}"
            for name, weight in zip(members.names, members.weights[self.point], strict=True)
        )
        how = "With no folds, their class scores were averaged."
        if self.tuned.cross_validated:
            how = (
                "Each was tuned on the same folds. Their weights were not negative, and minimised "
                "the held-out log loss under a normal prior around equal weights."
            )
        return (
            f"We stacked {len(members.names)} fits (Wolpert 1992). {how} Their shares of the "
            f"spread of the discriminant scores were: {listed}."
        )


class StackModel(_SumOfMembers, kind="stack"):
    """The default on each block, with any covariates, and on all the columns."""

    precedence = -1
    lacks: ClassVar[dict[Offer, str]] = dict.fromkeys(
        _OF_ONE_FIT,
        "a stack adds up a fit for each block. For one path over all the columns, name a penalty, "
        "such as 'euclidean+ridge'; for a short list, pass n_terms.",
    )

    @classmethod
    def search(cls, setup: Setup, penalty: Any) -> Search | None:
        if not (is_auto(penalty) and setup.has_layers):
            return None
        default, n_blocks = PathModel.search(setup, "auto"), len(setup.blocks)
        members = [
            Member(str(block.name), default, setup.columns_reading(is_other))
            for block, is_other in zip(setup.blocks, ~np.eye(n_blocks, dtype=bool), strict=True)
        ]
        members.append(Member("all columns", default))
        return StackSearch.like(default, "stack", members, _sets_of_blocks(n_blocks), setup.choose)

    @property
    def members(self) -> Members:
        assert self.candidates.members is not None
        return self.candidates.members

    @property
    def is_whole(self) -> bool:
        members, offered = self.candidates.members, _sets_of_blocks(len(self.setup.blocks))
        return super().is_whole and bool(members and np.array_equal(members.is_offered, offered))

    def fit_facts(self) -> list[list[str]]:
        return [["Stack", "a fit on each block and one on all the columns, added up"]]

    def on_blocks(self, is_allowed: Bools) -> Model | None:
        """The candidate that draws on the most of those blocks; of several, the best."""
        is_offered = self.members.is_offered
        is_within = ~is_offered[:, np.r_[~is_allowed, True]].any(axis=1)
        if not is_within.any():
            return None
        sizes = is_offered.sum(axis=1) * is_within
        return self.moved(self.tuned.best_of(np.flatnonzero(sizes == sizes.max())), "given")

    def read_rows(self, data: object, places: Ints | None = None) -> NewRows:
        lacks = lacking_blocks(self.setup.source, self.setup.blocks, data)
        is_needed = self.setup.blocks_behind(self.predictor.columns)
        if lacks.loc[:, is_needed].any(axis=None) and not lacks.all(axis=None):
            return read_in_parts(self, data, lacks)
        return super().read_rows(data, places)

    def calls(self, rows: NewRows) -> Ints:
        """A target's cut-off is set again on the held-out scores of each stand-in."""
        calls = super().calls(rows)
        for places, point in rows.stand_ins:
            rule = following(self.moved(point, "given"), self.rule, warns=False).rule
            calls[places] = rule.calls(self.probabilities(rows.coordinates[places]))
        return calls

    def coordinates_in(self, data: TrainingData, rows: Ints) -> Floats:
        coordinates = super().coordinates_in(data, rows)
        for own, _, other in () if data.lacks is None else callers(self, data.lacks[rows]):
            if other is not None and other is not self:
                theirs = Model.coordinates_in(other, data, rows[own])
                coordinates[own] = matching(self, other, theirs)
        return coordinates

    def selector(self, data: TrainingData, penalty: Any, q: int | None, is_own_q: bool) -> Selector:
        return path_selector(self, data, penalty, q)


def _sets_of_blocks(n_blocks: int) -> Bools:
    """The members of each candidate: some of the blocks, then all the columns, then everything."""
    sizes = range(1, n_blocks) if n_blocks <= _MOST_BLOCKS_IN_EVERY_SET else (1, n_blocks - 1)
    sets = [own for size in sizes for own in itertools.combinations(range(n_blocks), size)]
    sets += [(n_blocks,), tuple(range(n_blocks + 1))]
    return np.array([np.isin(np.arange(n_blocks + 1), own) for own in sets])


class EnsembleModel(_SumOfMembers, kind="ensemble"):
    """The best point of each of the default's paths, and the best ridge."""

    precedence = 2
    lacks: ClassVar[dict[Offer, str]] = dict.fromkeys(
        _OF_ONE_FIT,
        "an ensemble averages fits with different penalties. Its summary gives their weights; "
        "for one fit, leave penalty out.",
    )
    cv_axis = ("sparse_weight", "weight on the sparse fit")

    @classmethod
    def search(cls, setup: Setup, penalty: Any) -> Search | None:
        if not is_named(penalty, "ensemble"):
            return None
        given = {
            "n_terms": setup.panel,
            "kernel": setup.kernel,
            "max_terms": setup.max_terms,
            "delta=0": setup.solver == "mm",
        }
        refuse_beside("penalty='ensemble' averages a sparse and a dense linear fit", given)
        default, members = PathModel.search(setup, "auto"), []
        for route in [*default.routes, _RIDGE_ROUTE]:
            assert isinstance(route.penalty, PenaltyPath)
            name = name_of_run(np.outer([2, 1], mix_of(route.penalty)))
            # Ridge acts on a coefficient's square. With few columns, SDs are a matter of units.
            power = (2 if route is _RIDGE_ROUTE else 1) if setup.plan.is_wide else 0
            members.append(Member(name, replace(default, routes=[route]), spread_power=power))
        is_offered = np.vstack([np.eye(len(members), dtype=bool), np.ones(len(members), bool)])
        return _EnsembleSearch.like(default, "ensemble", members, is_offered, setup.choose)

    @property
    def is_whole(self) -> bool:
        return super().is_whole and {"sparse_weight", "sparse_terms"} <= set(
            self.candidates.details
        )

    def fit_facts(self) -> list[list[str]]:
        weight, terms = self.detail("sparse_weight"), int(self.detail("sparse_terms"))
        sparse = f"weight {weight:.2g} on a sparse fit of {counted(terms, 'term')}"
        return [["Ensemble", f"{sparse}, {1 - weight:.2g} on a dense ridge fit"]]


class _EnsembleSearch(StackSearch):
    def details(self, weights: Floats, terms: Sequence[Ints]) -> dict[str, Floats]:
        """The members before the ridge are told as one sparse fit."""
        sizes = [len(set().union(*itertools.compress(terms[:-1], own))) for own in weights]
        return {"sparse_weight": 1 - weights[:, -1], "sparse_terms": np.array(sizes, float)}
