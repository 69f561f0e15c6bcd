"""`StabilityResults`, the outcome of stability selection."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeVar

import pandas as pd

from vdastat.model_selection.selection_frequencies import check_cutoff
from vdastat.model_selection.stability_selection import Stability, refit_stable
from vdastat.models.fitted import Fitted
from vdastat.penalty import NAMES, PenaltyLike
from vdastat.report.document import Report
from vdastat.report.stability_summary import summarise_stability
from vdastat.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Wrapper(Protocol):
    """What is needed here of `VDAResults`, whose module imports this one."""

    _fitted: Fitted

    def _with_own_rule(self, fitted: Fitted) -> Self: ...


Results = TypeVar("Results", bound=_Wrapper)


class StabilityResults(Generic[Results]):
    """How often each term is selected on halves of the rows, made by `VDAResults.stability`.

    Terms in a named group share its probability, and the bound counts them as one; a term in
    several has that of the most probable. Unpenalised terms and a panel's kept terms have
    probability 1, and the bound does not count them.

    Attributes:
        cutoff: The selection probability that makes a term stable.
        q: The mean number of terms that entered on a half, as realised.
        pfer: The bound on the expected number of false positives, at `q` and `cutoff`.
        assumption: What the bound assumes.
    """

    def __init__(self, fit: Results, outcome: Stability) -> None:
        self._fit, self._outcome = fit, outcome
        self.cutoff, self.q, self.pfer = outcome.cutoff, outcome.q, outcome.pfer
        self.assumption = outcome.bound.assumption

    @property
    def _terms(self) -> "pd.Index[str]":
        return pd.Index(self._outcome.setup.design.term_names, name="term")

    @property
    def probabilities(self) -> pd.DataFrame:
        """Selection probabilities: a row per term, a column per point of `path`."""
        return pd.DataFrame(self._outcome.term_probabilities, self._terms)

    @property
    def max_probability(self) -> "pd.Series[float]":
        """Each term's highest probability along the path, in the formula's order."""
        return pd.Series(self._outcome.term_highest, self._terms, name="max_probability")

    @property
    def path(self) -> pd.DataFrame:
        """A row per point: its lambdas, and `n_selected` on average."""
        found = self._outcome.frequencies
        frame = pd.DataFrame(found.lambdas, columns=list(NAMES), copy=True)
        return frame.assign(n_selected=found.mean_selected)

    @property
    def selected(self) -> list[str]:
        """The stable terms, most probable first."""
        return self._terms[self._outcome.stable_terms].tolist()

    @property
    def selected_groups(self) -> list[str]:
        """The stable named groups, most probable first."""
        names = self._outcome.setup.groups.names
        return [names[group] for group in self._outcome.stable_groups if group < len(names)]

    def at(self, cutoff: float) -> "StabilityResults[Results]":
        """The same subsamples at another cutoff, with the bound that goes with it.

        Example:
            >>> from vdastat import datasets, vda
            >>> stable = vda("y ~ .", datasets.simulate(2)).stability(pfer=1)
            >>> stable.at(cutoff=0.9).pfer < stable.pfer
            True
        """
        return StabilityResults(self._fit, replace(self._outcome, cutoff=check_cutoff(cutoff)))

    def refit(self, penalty: PenaltyLike = "ridge", *, data: Any = None) -> Results:
        """Fit the stable terms alone, on the same rows and folds, by default keeping them all.

        Its cross-validated error is optimistic, since every row helped to choose the terms.

        Example:
            >>> from vdastat import datasets, vda
            >>> stable = vda("y ~ .", datasets.simulate(2)).stability(pfer=1)
            >>> stable.refit().selected
            ['x1', 'x2', 'x6']
        """
        return self._fit._with_own_rule(
            refit_stable(self._fit._fitted, self._outcome, penalty, data)
        )

    def summary(self) -> Report:
        """The bound, the stable terms, and the nearest misses.

        Example:
            >>> from vdastat import datasets, vda
            >>> stable = vda("y ~ .", datasets.simulate(2)).stability(pfer=1)
            >>> report = stable.summary()
        """
        return summarise_stability(self._outcome)

    def plot(self, ax: Any = None) -> "Figure":
        """The two panels of the paper's Figure 3; `ax` is one Axes to divide, or two.

        Example:
            >>> from vdastat import datasets, vda
            >>> stable = vda("y ~ .", datasets.simulate(2)).stability(pfer=1)
            >>> figure = stable.plot()
        """
        from vdastat.plots import figures

        return figures.stability(self._outcome, ax)

    def __repr__(self) -> str:
        stable = counted(len(self._outcome.stable_terms), "stable term")
        return f"<StabilityResults: {stable}, cutoff {self.cutoff:g}, pfer {self.pfer:.3g}>"

    def _repr_html_(self) -> str:
        return self.summary().to_html()
