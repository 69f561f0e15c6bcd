"""`compare`: whether one model does better than another on the same rows."""

from typing import TYPE_CHECKING, Any, Never

import numpy as np
import pandas as pd

from vdastat.array_types import Ints
from vdastat.errors import VDAError, listing
from vdastat.metrics.calls import Calls
from vdastat.metrics.differences import Pair, difference
from vdastat.metrics.study_calls import StudyCalls
from vdastat.report.document import Grid, Report
from vdastat.results.assessment import Validation
from vdastat.wording import counted, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = {"error": "error", "auc": "AUC", "brier": "Brier score"}


def compare(*unnamed: Never, **named: Validation) -> "Comparison":
    """Paired differences in error, AUC and Brier score, from the first model to each other one.

    Test rows get McNemar's exact test, DeLong's test and a paired t-test. Weights, groups and the
    training rows that folds share are allowed for. P-values are not adjusted for multiplicity.
    The Brier score is summed over the classes, so with two it is twice the usual one.

    Args:
        named: By name, two or more results of `cross_validate` on the same rows and folds, or of
            `assess` on the same rows.

    Example:
        >>> from vdastat import compare, cross_validate, datasets
        >>> wine = datasets.load("wine")
        >>> two = cross_validate("cultivar ~ .", wine, n_terms=2, cv=3)
        >>> five = cross_validate("cultivar ~ .", wine, n_terms=5, cv=3)
        >>> print(compare(two=two, five=five).table[["estimate", "reference"]].round(2))
                       estimate  reference
        model measure
        five  error        0.01       0.12
              auc          1.00       0.97
              brier        0.04       0.18
    """
    if unnamed or len(named) < 2:
        raise VDAError("compare needs two named results or more: compare(clinical=a, genes=b).")
    for name, result in named.items():
        if not isinstance(result, Validation):
            raise VDAError(
                f"{name} is a {type(result).__name__}. compare takes the results of "
                "cross_validate(...), or of fit.assess(test), as a fit's own error is optimistic."
            )
        if n_unsure := int((~result._calls.has_class).sum()):
            raise VDAError(
                f"{name} gave no class to {counted(n_unsure, 'row')}, and a model that skips hard "
                "rows would seem to err less. Compare the models without min_probability, "
                "parents and min_typicality, which change no probability; then read each one's own "
                "assessment."
            )
    (reference, first), *others = named.items()
    for name, result in others:
        if reason := _mismatch(first._calls, result._calls):
            raise VDAError(f"{reference} and {name} cannot be paired: {reason}")
    return Comparison(named)


def _mismatch(first: Calls, second: Calls) -> str:
    if (first.folds is None) != (second.folds is None):
        return "one is from cross-validation and one from test rows. Use the same kind for both."
    if type(first) is not type(second):
        return "only one of them left out whole studies. Give both the same study."
    if not first.names.isin(second.names).any():
        return "they have no row name in common. Give both the same rows, under the same names."
    if len(apart := first.names.symmetric_difference(second.names, sort=False)):
        return (
            f"only one of them scored {counted(len(apart), 'row')} ({listing(apart)}). If a model "
            "dropped rows with missing values, give both data.dropna(), or pass missing='impute'."
        )
    if list(first.labels) != list(second.labels):
        return "their classes differ, or are in another order. Use one response for both."
    if not (first.names.equals(second.names) and _same_parts(first.folds, second.folds)):
        return (
            "their rows are in another order, or in other folds. Give both the same data, and the "
            "same cv, cv_repeats, cv_groups, study and random_state."
        )
    if not np.array_equal(first.truth, second.truth):
        return "their rows have other classes. Score both on the same data."
    if not np.allclose(*(calls.weights / calls.weights.mean() for calls in (first, second))):
        return (
            "they weight the rows differently. Give both the same weights, class_weight and prior."
        )
    if not _same_parts(first.sampling.groups, second.sampling.groups):
        return "they group the rows differently. Give both the same groups."
    return ""


def _same_parts(first: Ints | None, second: Ints | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


class Comparison(Report):
    """Models beside the first one. It prints as a table.

    Attributes:
        table: A row for each later `model` and each `measure`: `"error"`, `"auc"` and `"brier"`.
            It has the model's `estimate`, the first model's `reference`, their `difference`, its
            95% limits `low` and `high`, and the two-sided `p_value`.
    """

    def __init__(self, named: dict[str, Any]) -> None:
        (self._reference, first), *others = named.items()
        rows = {}
        for name, result in others:
            pair = Pair(first._calls, result._calls)
            for measure in MEASURES:
                found = difference(first._calls, result._calls, measure)
                own = getattr(result, measure), getattr(first, measure)
                rows[name, measure] = *own, found.value, *found.interval, found.p_value
        self.table = pd.DataFrame(
            rows.values(),
            pd.MultiIndex.from_tuples(rows, names=["model", "measure"]),
            ["estimate", "reference", "difference", "low", "high", "p_value"],
        )
        self._method, self._labels = _method(pair), first._calls.labels
        heads = ["model", "measure", "estimate", shown(self._reference), "difference"]
        cells = [_cells(*key, *values) for key, values in rows.items()]
        grid = Grid(cells, [*heads, "95% interval", "p"], align="llr")
        kind = "test case" if first._calls.folds is None else "held-out case"
        size = counted(len(np.unique(first._calls.rows)), kind)
        note = f"Lower is better, except for the AUC. {self._method}"
        super().__init__(
            f"Comparison with {shown(self._reference)} on {size}", [grid, *_settings(named), note]
        )

    def plot(self, ax: Any = None) -> "Figure":
        """Each difference with its interval, in a panel for each measure.

        Example:
            >>> from vdastat import compare, cross_validate, datasets
            >>> wine = datasets.load("wine")
            >>> two = cross_validate("cultivar ~ .", wine, n_terms=2, cv=3)
            >>> five = cross_validate("cultivar ~ .", wine, n_terms=5, cv=3)
            >>> figure = compare(two=two, five=five).plot()
        """
        from vdastat.plots.forest import plot_comparison

        return plot_comparison(ax, self.table, self._reference, MEASURES)


def _settings(named: dict[str, Any]) -> list[Grid]:
    """Each model's call, if it is known, and any prior and costs behind its calls."""
    rows = []
    for name, result in named.items():
        calls, setup = result._calls, getattr(result, "_setup", None)
        facts = [f"{what.lower()}: {text}" for what, text in calls.rule.facts(calls.labels)]
        if text := "; ".join([setup.call] if setup else facts):
            rows.append([shown(name), text])
    return [Grid(rows)] if rows else []


def _method(pair: Pair) -> str:
    if pair.are_plain:
        return "P-values are from McNemar's exact test, DeLong's test and a paired t-test."
    if isinstance(calls := pair.first, StudyCalls):
        return (
            "Each difference is the mean of the studies' own, and its p-value is from a t-test of "
            "those (Ibragimov and Mueller 2010), which allows for the training rows that they "
            "share."
        )
    allowances = ["the training rows that folds share"] if calls.folds is not None else []
    allowances += ["groups, by the jackknife"] if calls.sampling.groups is not None else []
    allowances += ["the weights"] if np.ptp(calls.weights) else []
    text = f"P-values are from paired t-tests that allow for {', and for '.join(allowances)}."
    if calls.folds is None:
        return text
    return f"{text} On wide data, those of the error and the Brier score can still be too small."


def _cells(model: str, measure: str, *values: float) -> list[str]:
    def text(value: float, sign: str = "") -> str:
        return "-" if np.isnan(value) else format(value, sign + ("z.1%" if is_share else "z.3f"))

    (own, reference, change, low, high, p), is_share = values, measure == "error"
    return [
        shown(model),
        MEASURES[measure],
        *(text(own), text(reference), text(change, "+")),
        f"{text(low, '+')} to {text(high, '+')}",
        "-" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}",
    ]
