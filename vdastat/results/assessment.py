"""How well predictions agree with known classes, on a test set or on held-out folds."""

from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vdastat.errors import listing
from vdastat.metrics.calls import Calls, brier_scores
from vdastat.metrics.intervals import UNDEFINED, Estimate
from vdastat.metrics.net_benefit import net_benefit
from vdastat.report.document import Grid, Report
from vdastat.report.own_printing import noted
from vdastat.report.storable import storable
from vdastat.report.subgroups import subgroup_frame, subgroup_grids
from vdastat.report.tables import (
    confusion_counts,
    confusion_frame,
    confusion_grid,
    confusion_title,
    guessing_fact,
    whole_if_possible,
)
from vdastat.wording import counted, percent, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_PROBABILITY = 1e-15
_MOST_CLASSES_LISTED = 12
_AMONG_CALLS = (
    "The error is among the rows with a call, and the other measures of calls are among those "
    "with a class. The AUC, calibration, log loss and Brier score are of all the rows."
)
_DIAGNOSTICS = {
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "ppv": "positive predictive value",
    "npv": "negative predictive value",
}


class Validation:
    """The measures and plots that `assess` and `cross_validate` share. Intervals are at 95%.

    Attributes:
        confusion: Cases, with true classes in rows and predicted classes in columns. Case weights
            count in it, but class weights and a prior do not.
        balanced_error: The mean error of the classes that are present.
        per_class: Each class's `cases`, `recall`, `precision`, `specificity`, `npv`, `auc`
            against the rest and `calibration_intercept`. The last two have limits, such as
            `auc_low` and `auc_high`.
        auc: The area under the ROC curve; beyond two classes, the mean of `per_class`'s.
        auc_interval: Its interval.
        positive: The class that the next four take as the disease; None if there is none.
        sensitivity: The share of positive rows that are called positive.
        specificity: The share of the others that are not.
        ppv: The share of positive calls that are right.
        npv: The share of the other calls that are not of positive rows. Each of these four has
            an interval, as `sensitivity_interval` and so on.
        calibration_slope: 1 if the probabilities are as confident as they should be, and lower if
            they are too confident; NaN if the classes are separated. It has an interval too.
        calibration_intercept: Calibration in the large: the shift in the positive class's log odds
            that would make it as common as predicted. It is 0 if so already, and has an interval.
        kappa: Cohen's kappa.
        weighted_kappa: For ordered classes, kappa with quadratic weights; else None.
        grade_error: For ordered classes, how many grades a call is off on average; else None.
        log_loss: Minus the mean log probability of the true class.
    """

    def _validate(self, calls: Calls) -> None:
        self._calls, k = calls, len(calls.labels)
        self._counts = confusion_counts(calls.truth, calls.predicted, k, calls.counts)
        self.confusion = storable(confusion_frame(self._counts, calls.labels), calls.is_for_anndata)
        self._measure_classes()
        self._auc = calls.auc()
        self.auc, self.auc_interval = self._auc.value, self._auc.interval
        self._slope = calls.calibration_slope()
        self.calibration_slope = self._slope.value
        self.calibration_slope_interval = self._slope.interval
        own = calls.probabilities[np.arange(len(calls.truth)), calls.truth]
        losses = -np.log(np.maximum(own, _SMALLEST_PROBABILITY))
        self.log_loss = calls.mean(losses * calls.could_be_right) / calls.mean(calls.could_be_right)
        self.brier = calls.mean(brier_scores(calls.truth, calls.probabilities))
        self._error = calls.share(calls.outcomes["wrong"], ~calls.outcomes["no_call"])
        self.error, self.error_interval = self._error.value, self._error.interval
        self._measure_agreement()
        self._measure_positive_class()

    def _measure_classes(self) -> None:
        calls, rows = self._calls, []
        for c in range(len(calls.labels)):
            found, auc = calls.diagnostics(c), calls.auc(c) if c < calls.n_known else UNDEFINED
            shift = calls.calibration_intercept(c)
            rows.append(
                {
                    "cases": len(np.unique(calls.rows[calls.truth == c])),
                    "recall": found["sensitivity"].value,
                    "precision": found["ppv"].value,
                    "specificity": found["specificity"].value,
                    "npv": found["npv"].value,
                    "auc": auc.value,
                    "auc_low": auc.low,
                    "auc_high": auc.high,
                    "calibration_intercept": shift.value,
                    "calibration_intercept_low": shift.low,
                    "calibration_intercept_high": shift.high,
                }
            )
        self.per_class = pd.DataFrame(rows, pd.Index(calls.labels, name="class"))
        self.balanced_error = float(1 - self.per_class["recall"].mean())

    def _measure_agreement(self) -> None:
        from statsmodels.stats.inter_rater import cohens_kappa

        calls, table = self._calls, np.zeros(self._counts.shape)
        calls = calls.take(calls.has_class)
        np.add.at(table, (calls.truth, calls.predicted), calls.weights)
        self.weighted_kappa: float | None = None
        self.grade_error: float | None = None
        if not table.any():  # No row got a class.
            self.kappa = np.nan
            return
        with np.errstate(all="ignore"):  # there may be one class alone
            self.kappa = float(cohens_kappa(table, return_results=False))
            if calls.is_ordered:
                self.weighted_kappa = float(
                    cohens_kappa(table, wt="quadratic", return_results=False)
                )
                steps = np.abs(calls.truth - calls.predicted)
                self.grade_error = calls.mean(steps)

    def _measure_positive_class(self) -> None:
        c = self._calls.positive_class
        self.positive = None if c is None else self._calls.labels[c]
        self._diagnostics = {} if c is None else self._calls.diagnostics(c)
        self._shift = None if c is None else self._calls.calibration_intercept(c)
        measures = {name: self._diagnostics.get(name) for name in _DIAGNOSTICS}
        for name, found in (measures | {"calibration_intercept": self._shift}).items():
            setattr(self, name, found and found.value)
            setattr(self, f"{name}_interval", found and found.interval)

    def _validation_facts(self) -> list[list[str]]:
        mean = ", the mean of each class against the rest" if self._calls.n_known > 2 else ""
        slope = self._slope.as_number()
        if np.isnan(self._slope.value):
            slope = "undefined, as the scores rank the classes perfectly or do not vary"
        calls = self._calls
        facts = [
            guessing_fact(calls.called_totals, calls.labels),
            ["Balanced error", percent(self.balanced_error)],
            ["AUC", self._auc.as_number() + mean],
            ["Kappa", "undefined" if np.isnan(self.kappa) else f"{self.kappa:.3f}"],
        ]
        is_missed = (self._counts.sum(axis=0) == 0) & (self._counts.sum(axis=1) > 0)
        if missed := listing(compress(self._calls.labels, is_missed[: self._calls.n_known])):
            facts.insert(0, ["Caution", f"never predicts {missed} on these rows"])
        if self.weighted_kappa is not None:
            facts.append(["Weighted kappa", f"{self.weighted_kappa:.3f}, quadratic"])
            facts.append(["Grade error", f"{self.grade_error:.3f} grades on average"])
        return [
            *facts,
            ["Calibration slope", slope],
            ["Calibration in the large", self._in_the_large()],
            ["Log loss", f"{self.log_loss:.3f}"],
            ["Brier score", f"{self.brier:.3f}, summed over the classes"],
            *self._calls.rule.facts(self._calls.labels),
        ]

    def _in_the_large(self) -> str:
        calls, c = self._calls, self._calls.positive_class
        if c is None or self._shift is None:
            return "the intercepts by class, below"
        own, weights = [calls.truth == c, calls.probabilities[:, c]], calls.weights
        observed, predicted = np.average(own, axis=1, weights=weights * calls.could_be_right)
        return (
            f"intercept {self._shift.as_number()}; {shown(self.positive)} is {percent(observed)}, "
            f"predicted {percent(predicted)}"
        )

    def _validation_grids(self, title: str) -> list[Grid]:
        confusion = confusion_grid(self._counts, self._calls.labels, title)
        rows = [[_DIAGNOSTICS[name], e.as_percent()] for name, e in self._diagnostics.items()]
        has_intervals = not self._calls.why_no_interval
        caption = f"With {shown(self.positive)} as positive"
        grids = (
            [
                Grid(
                    rows,
                    ["", "estimate" + (" (95% interval)" if has_intervals else "")],
                    caption,
                    "lr",
                )
            ]
            if rows
            else []
        )
        rows = [
            [
                shown(label),
                f"{row['cases']:,.0f}",
                *(percent(row[name]) for name in ("recall", "precision", "specificity")),
                _with_limits(row, "auc").as_number(2),
                _with_limits(row, "calibration_intercept").as_number(1),
            ]
            for label, row in self.per_class.iterrows()
        ]
        heads = ["class", "cases", "recall", "precision", "specificity", "AUC", "intercept"]
        by_class = (
            [
                Grid(
                    rows,
                    heads,
                    "By class" + ("; 95% intervals in brackets" if has_intervals else ""),
                    "lr",
                )
            ]
            if len(rows) > 2
            else []
        )
        return [confusion, *grids, *by_class]

    def plot_roc(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """The ROC curve of the positive class, or of each class against the rest.

        To compare models, draw each on the same `ax`, with a `label` for the legend.

        Example:
            >>> from vdastat import datasets, vda
            >>> patients = datasets.simulate(4, n=400, p=10).query("y < 3")
            >>> result = vda("y ~ .", patients[:130], n_terms=3).assess(patients[130:])
            >>> ax = result.plot_roc()
        """
        from vdastat.plots.validation import plot_roc

        return plot_roc(ax, self._calls, label)

    def plot_calibration(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """How often a class turns out true, against the probability that it was given.

        To compare models, draw each on the same `ax`, with a `label` for the legend.

        Example:
            >>> from vdastat import datasets, vda
            >>> patients = datasets.simulate(4, n=400, p=10).query("y < 3")
            >>> result = vda("y ~ .", patients[:130], n_terms=3).assess(patients[130:])
            >>> ax = result.plot_calibration()
        """
        from vdastat.plots.validation import plot_calibration

        return plot_calibration(ax, self._calls, label)

    def net_benefit(self, thresholds: Any = None) -> pd.DataFrame:
        """What is gained by acting on the rows whose probability reaches each threshold.

        It is the true positives, less the false positives times the threshold's odds, over all rows
        (Vickers and Elkin 2006). The columns are `model`, and acting on `all` rows or on `none`. It
        follows any `prior`, but no cut-off or no-call rule, since each threshold takes their place.

        Args:
            thresholds: Probabilities of the positive class; by default 0.01 to 0.99.

        Example:
            >>> from vdastat import datasets, vda
            >>> patients = datasets.simulate(4, n=400, p=10).query("y < 3")
            >>> result = vda("y ~ .", patients[:130], n_terms=3).assess(patients[130:], positive=2)
            >>> print(result.net_benefit([0.2, 0.5]).round(2))
                       model   all  none
            threshold
            0.2         0.42  0.37   0.0
            0.5         0.32 -0.01   0.0
        """
        return noted(net_benefit(self._calls, thresholds), self._positive_note)

    @property
    def _positive_note(self) -> str:
        return f"The positive class is {shown(self.positive)}."

    def plot_decision_curve(
        self, ax: "Axes | None" = None, *, thresholds: Any = None, label: str | None = None
    ) -> "Axes":
        """`net_benefit` against the threshold. The model helps where it is above both other lines.

        To compare models, draw each on the same `ax`, with a `label` for the legend.

        Example:
            >>> from vdastat import datasets, vda
            >>> patients = datasets.simulate(4, n=400, p=10).query("y < 3")
            >>> result = vda("y ~ .", patients[:130], n_terms=3).assess(patients[130:], positive=2)
            >>> ax = result.plot_decision_curve()
        """
        from vdastat.plots.validation import plot_decision_curve

        return plot_decision_curve(ax, self._calls, self.net_benefit(thresholds), label)

    @property
    def _confusion_title(self) -> str:
        return confusion_title(int((~self._calls.has_class).sum()))

    def plot_confusion(self, ax: "Axes | None" = None) -> "Axes":
        """The confusion table.

        Example:
            >>> from vdastat import datasets, vda
            >>> patients = datasets.simulate(4, n=400, p=10).query("y < 3")
            >>> result = vda("y ~ .", patients[:130], n_terms=3).assess(patients[130:])
            >>> ax = result.plot_confusion()
        """
        from vdastat.plots.grids import plot_confusion

        return plot_confusion(ax, self._counts, self._calls.labels, self._confusion_title)


def _with_limits(row: "pd.Series[float]", name: str) -> Estimate:
    return Estimate(row[name], row[f"{name}_low"], row[f"{name}_high"])


class Assessment(Report, Validation):
    """A model's accuracy on labelled rows. Prints like a summary, and has `Validation`'s measures.

    Attributes:
        nobs: Rows scored.
        error: The share of rows misclassified, among those that got a call. The measures of calls
            are all among those; the AUC, calibration and scores are of every row's probabilities.
        error_interval: Its 95% interval, which is Wilson's for unweighted rows.
        no_call: The share of rows to which the model's rule gave no call.
        outcomes: For each true class, the rows that were called `right`, by their `coarser` parent,
            `wrong`, or that got `no_call`. A wrong parent counts as wrong.
        brier: The mean over rows of the squared errors of all the class probabilities.
        subgroups: With `by=`, a row for each level: its `cases`, its measures with limits such as
            `auc_low`, and a `note` if it has one class or too few rows. Otherwise None.
    """

    def __init__(
        self,
        calls: Calls,
        notes: Sequence[str],
        findings: Sequence[str],
        levels: "pd.Series[Any] | None",
    ) -> None:
        self._validate(calls)
        self._findings = findings
        self._notes, self.nobs, outcomes = notes, len(calls.truth), calls.outcomes
        self.no_call = calls.mean(outcomes["no_call"])
        by_class = {
            name: whole_if_possible(
                np.bincount(calls.truth, calls.counts * is_so, len(calls.labels))
            )
            for name, is_so in outcomes.items()
        }
        self.outcomes = pd.DataFrame(by_class, self.per_class.index)
        wrong = f"{outcomes['wrong'].sum():,} of {np.count_nonzero(~outcomes['no_call']):,}"
        wrong += (" with a call" if calls.rule.may_abstain else "") + (
            " before reweighting" if np.ptp(calls.weights) else ""
        )
        interval = f"95% interval {percent(self._error.low)} to {percent(self._error.high)}"
        facts = [
            ["Error", f"{percent(self.error)} ({wrong}), {interval}"],
            *self._validation_facts(),
        ]
        blocks: list[Grid | str] = [*self._validation_grids(self._confusion_title)]
        if calls.rule.may_abstain:
            self.per_class["no_call"] = self.outcomes["no_call"] / self.outcomes.sum(axis=1)
            facts.insert(0, ["Calls", self._calls_text])
            blocks = [self._outcome_grid(), *blocks, _AMONG_CALLS]
        self.subgroups = None if levels is None else subgroup_frame(calls, levels)
        if self.subgroups is not None:
            blocks += subgroup_grids(self.subgroups, self.positive)
            if self.positive is not None:
                noted(self.subgroups, self._positive_note)
        super().__init__(
            f"Assessment on {counted(self.nobs, 'row')}", [Grid(facts), *blocks, *notes]
        )

    @property
    def _outcome_names(self) -> list[str]:
        return [
            name for name in self.outcomes.columns if name != "coarser" or self._calls.rule.parents
        ]

    @property
    def _calls_text(self) -> str:
        shares = (
            (name, self._calls.mean(self._calls.outcomes[name])) for name in self._outcome_names
        )
        return ", ".join(f"{percent(share)} {name.replace('_', ' ')}" for name, share in shares)

    def _outcome_grid(self) -> Grid:
        """Of many classes, those that were least often right."""
        cases = self.outcomes.sum(axis=1)
        shares = self.outcomes[self._outcome_names].div(cases, axis=0)[cases > 0]
        title = "Calls by true class"
        if len(shares) > _MOST_CLASSES_LISTED:
            shares = shares.nsmallest(_MOST_CLASSES_LISTED, "right")
            title += f": the {len(shares)} least often right; `outcomes` has them all"
        rows = [
            [shown(label), f"{cases.to_dict()[label]:,.0f}", *map(percent, row)]
            for label, row in shares.iterrows()
        ]
        return Grid(
            rows, ["class", "cases", *(n.replace("_", " ") for n in shares.columns)], title, "lr"
        )
