"""The last step: from probabilities to a call. `with_rule`, `prior=` and `costs=` all make one.

A cut-off is kept as a pair of costs, so one calculation serves every rule: the call is the class
of least expected cost. If that class is too improbable, its parent is tried, and else there is no
call.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.special

from vdastat.array_types import Floats, Ints
from vdastat.design.columns import as_level
from vdastat.design.response import Classes
from vdastat.errors import VDAError, check_number, listing, plain, warn
from vdastat.prediction.priors_and_costs import describe_costs, read_costs, read_prior
from vdastat.wording import shown

NO_CALL = -1
CUT_OFFS = ("threshold", "sensitivity", "specificity")
_TIE = 1e-12  # A probability that is exactly at a limit reaches it, whatever the rounding.
_TIE_IN_LOG_ODDS = 1e-10  # The same for a cut-off. It must show in costs of 12 decimals.


def warn_of_default_positive(labels: Sequence[Any], what: str, function: str) -> None:
    """The second class is taken for the disease. Only booleans, or 0 and 1, make that plain."""
    if [str(as_level(label)).lower() for label in labels[:2]] not in (
        ["0", "1"],
        ["false", "true"],
    ):
        warn(
            f"{what} takes {labels[1]!r}, the second class, as the positive "
            f"one. Pass positive= to {function}, to confirm that or to name {labels[0]!r}."
        )


@dataclass(frozen=True)
class CallRule:
    """By default, the most probable class under the training shares."""

    prior: Floats | None = None
    costs: Floats | None = None  # (k, k) true by predicted
    positive: int | None = None
    cut_off: str | None = None  # which of `CUT_OFFS` was asked for
    asked: float | None = None  # its value
    log_odds: float | None = None  # from which a row is called positive
    min_probability: float | None = None
    min_typicality: float | None = None
    parents: Sequence[Any] = ()  # the coarser labels
    parent_of: Ints | None = None  # (k,) each class's place among them, or -1

    @classmethod
    def read(cls, classes: Classes, **given: Any) -> Self:
        """From the keywords of `with_rule`. A target's cut-off is left for `cut_offs.py` to set."""
        given = {name: value for name, value in given.items() if value is not None}
        if len(named := [name for name in (*CUT_OFFS, "costs") if name in given]) > 1:
            raise VDAError(f"{' and '.join(named)} each set the cut-off. Give only one of them.")
        shares = {
            name: check_number(name, given[name], positive=True, below=1)
            for name in (*CUT_OFFS, "min_probability", "min_typicality")
            if name in given
        }
        positive = classes.position("positive", given["positive"]) if "positive" in given else None
        rule = cls(
            positive=positive,
            min_probability=shares.get("min_probability"),
            min_typicality=shares.get("min_typicality"),
        ).overridden(classes, given.get("prior"), given.get("costs"))
        if cut_off := next((name for name in CUT_OFFS if name in given), None):
            if len(classes) > 2:
                raise VDAError(
                    f"{cut_off} needs two classes, and there are {len(classes)}. Pass costs= to "
                    "favour a class, or fit that class against the rest."
                )
            if positive is None:
                warn_of_default_positive(classes.labels, cut_off, "with_rule")
            positive, asked = 1 if positive is None else positive, shares[cut_off]
            log_odds = float(scipy.special.logit(asked)) if cut_off == "threshold" else None
            rule = replace(rule, positive=positive, cut_off=cut_off, asked=asked, log_odds=log_odds)
        return rule._with_parents(given["parents"], classes) if "parents" in given else rule

    def overridden(self, classes: Classes, prior: Any, costs: Any) -> Self:
        """With the `prior=` and `costs=` of one call, where those are given."""
        if costs is not None and self.cut_off:
            raise VDAError(
                f"This model's {self.cut_off} already sets its cut-off, so costs cannot. Use "
                "with_rule(costs=...) for a model that follows costs instead."
            )
        return replace(
            self,
            prior=self.prior if prior is None else read_prior(prior, classes),
            costs=self.costs if costs is None else read_costs(costs, classes),
        )

    def _with_parents(self, given: Any, classes: Classes) -> Self:
        if not isinstance(given, Mapping | pd.Series):
            raise VDAError("parents must map each class to a coarser label, as {'CD4': 'T cell'}.")
        if self.min_probability is None:
            raise VDAError("parents is for rows that are unsure, so it needs min_probability too.")
        by_class: dict[int, Any] = {}
        for label, parent in given.items():
            place, parent = classes.position("parents", label), plain(parent)
            if pd.api.types.is_scalar(parent) and pd.isna(parent):
                continue
            if not isinstance(parent, str | int) or by_class.setdefault(place, parent) != parent:
                raise VDAError(f"parents must give {plain(label)!r} one label, not {parent!r}.")
        parents = list(dict.fromkeys(by_class[c] for c in sorted(by_class)))
        for c, label in enumerate(classes.labels):
            if label in parents and by_class.get(c) != label:
                raise VDAError(
                    f"{label!r} is both a class and a parent of others, so a call would be "
                    f"unclear. Rename the parent, or add {label!r}: {label!r}."
                )
        places = [parents.index(by_class[c]) if c in by_class else -1 for c in range(len(classes))]
        return replace(self, parents=parents, parent_of=np.array(places))

    @property
    def has_target(self) -> bool:
        return self.cut_off in ("sensitivity", "specificity")

    @property
    def may_abstain(self) -> bool:
        return self.min_probability is not None or self.min_typicality is not None

    @property
    def changes_calls(self) -> bool:
        is_weighed = self.prior is not None or self.costs is not None
        return is_weighed or self.cut_off is not None or self.may_abstain

    @property
    def cost_matrix(self) -> Floats | None:
        """A cut-off t is the same as a cost of 1 / t for a miss, and 1 / (1 - t) for a false alarm.

        At the cut-off both expected costs are then 1, so rounding them hides no real difference.
        """
        if self.log_odds is None:
            return self.costs
        odds = np.exp(np.clip(self.log_odds, -600, 600) - _TIE_IN_LOG_ODDS)
        costs = np.array([[0.0, 1 + odds], [1 + 1 / odds, 0.0]])
        return costs if self.positive == 1 else costs[::-1, ::-1]

    @property
    def least_probability(self) -> float:
        return 0.0 if self.min_probability is None else self.min_probability - _TIE

    @property
    def membership(self) -> Floats:
        """(parents, k): 1 where a class is of a parent."""
        if self.parent_of is None:
            return np.empty((0, 0))
        return (self.parent_of == np.arange(len(self.parents))[:, None]).astype(float)

    def best_class(self, probabilities: Floats) -> Ints:
        """That of least expected cost, however unsure; `NO_CALL` if the row has no answer."""
        costs = self.cost_matrix
        losses = -probabilities if costs is None else probabilities @ costs
        # A tie goes to the first class, whatever the last digits say, as it does in the scorers.
        best = losses.round(12).argmin(axis=1)
        return np.where(np.isnan(probabilities[:, 0]), NO_CALL, best)

    def calls(self, probabilities: Floats, typicality: Floats | None = None) -> Ints:
        """Each row's class, or k plus the place of a parent, or `NO_CALL`."""
        calls, k = self.best_class(probabilities), probabilities.shape[1]
        is_unsure = probabilities[np.arange(len(calls)), calls] < self.least_probability
        calls[is_unsure] = NO_CALL
        if self.parents:
            totals = probabilities @ self.membership.T
            is_coarser = is_unsure & (totals.max(axis=1) >= self.least_probability)
            calls[is_coarser] = k + totals.argmax(axis=1)[is_coarser]
        if self.min_typicality is not None and typicality is not None:
            calls[typicality < self.min_typicality] = NO_CALL
        return calls

    def decode(self, calls: Ints, classes: Classes, index: "pd.Index[Any]") -> "pd.Series[Any]":
        """The labels of `calls`. A parent may share its label with one of its own classes."""
        if not self.parents:
            return classes.decode(calls, index)
        labels = list(dict.fromkeys([*classes.labels, *self.parents]))
        places = np.array([*map(labels.index, [*classes.labels, *self.parents]), NO_CALL])
        dtype = "category" if classes.dtype == "category" else "object"
        return Classes(classes.name, labels, dtype).decode(places[calls], index)

    def facts(self, labels: Sequence[Any]) -> list[list[str]]:
        """All that it takes to make the same calls."""
        names, facts = [shown(label) for label in labels], []
        if self.prior is not None:
            shares = zip(names, self.prior, strict=False)
            facts.append(["Prior", ", ".join(f"{name} {100 * p:.4g}%" for name, p in shares)])
        if self.costs is not None:
            facts.append(["Costs", describe_costs(self.costs, names)])
        if self.log_odds is not None and self.positive is not None:
            facts.append(["Cut-off", f"{names[self.positive]} is called {self._cut_off_text()}"])
        limits = {
            "the probability of the call": self.min_probability,
            "typicality": self.min_typicality,
        }
        if below := [f"{what} is below {limit:g}" for what, limit in limits.items() if limit]:
            facts.append(["No call", "if " + ", or if ".join(below)])
        if self.parents:
            text = f"where no class reaches {self.min_probability:g} but its parent does: "
            facts.append(["Coarser call", text + listing(self.parents, 8)])
        return facts

    def _cut_off_text(self) -> str:
        assert self.log_odds is not None and self.asked is not None
        if not self.has_target:
            return f"from a probability of {self.asked:g}"
        return (
            f"from a probability of {scipy.special.expit(self.log_odds):.4g} (log odds "
            f"{self.log_odds:.6g}), for a {self.cut_off} of {100 * self.asked:g}%"
        ) + (" if every row were called" if self.may_abstain else "")
