"""What a panel is asked to be, and the terms that a forward search finds for it."""

from dataclasses import dataclass, replace

import numpy as np

from vdastat.array_types import Ints
from vdastat.models.panel_search.forward import Places, Ranking, forward_search
from vdastat.solver.fitter import Fitter
from vdastat.subsampling import subsample

_SEARCH_ROWS = 40_000  # more would hardly change the class means
_AUTO_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50)
_MORE_SIZES, _MANY_CLASSES = (75, 100), 10


@dataclass(frozen=True)
class PanelRequest:
    """The `n_terms`, `keep` and `exclude` of a call. Sizes count penalised terms."""

    sizes: Ints  # ascending
    keep: Ints
    exclude: Ints
    # If `n_terms` was given by block: each one's number, and the block that each term counts
    # toward.
    quotas: Ints | None = None
    block_of_term: Ints | None = None  # -1 for none, and the search then leaves the term alone

    def search(self, training: Fitter, size: int) -> Ranking:
        keep, places = self.keep, None
        if (is_barred := training.problem.is_barred) is not None:
            keep = keep[np.isin(keep, training.problem.term_of_column[~is_barred])]
        if self.quotas is not None and self.block_of_term is not None:
            places = Places(self.block_of_term, np.r_[self.quotas, 0])
        return forward_search(training, size, keep, self.exclude, places)

    def ranking(self, training: Fitter) -> Ranking:
        size = int(self.sizes[-1])
        if len(training.rows) > _SEARCH_ROWS:
            ranking = self.search(fewer_rows(training, _SEARCH_ROWS), size)
            if len(ranking.terms) == size:  # else some terms vary only in the rows left out
                return ranking
        return self.search(training, size)


def automatic_sizes(n_classes: int, n_kept: int, n_available: int) -> Ints:
    sizes = _AUTO_SIZES + (_MORE_SIZES if n_classes > _MANY_CLASSES else ())
    return np.unique(np.minimum([n_kept or 1, *(n_kept + size for size in sizes)], n_available))


def panel_columns(training: Fitter, ranking: Ranking, size: int) -> Ints:
    """The columns that vary, of the first `size` terms and of the unpenalised ones."""
    terms = np.r_[ranking.terms[:size], np.flatnonzero(training.term_factors == 0)]
    is_wanted = np.isin(training.problem.term_of_column, terms)
    return np.flatnonzero(is_wanted & training.is_usable)


def fewer_rows(training: Fitter, budget: int) -> Fitter:
    """About `budget` of the rows, weighted so that the classes keep their shares."""
    problem = training.problem
    rows, counts = subsample(training.rows, problem.codes, budget)
    return Fitter(
        replace(problem, weights=problem.weights.on(rows, counts)), rows, training.signals
    )
