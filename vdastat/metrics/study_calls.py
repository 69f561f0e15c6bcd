"""Calls on left-out studies: each measure is taken within each study, and then combined.

Pooling would compare rows of different studies, which different models scored. A study with many
cases leaves its model short of them, so even noise would rank the pooled rows far below chance.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.metrics.calls import Calls
from vdastat.metrics.intervals import UNDEFINED, Estimate, Sampling
from vdastat.metrics.random_effects import FEWEST_STUDIES, new_study_coefficient, new_study_share


def share_in_new_study(sampling: Sampling, study: Ints, is_hit: Bools, among: Bools) -> Estimate:
    """The share over all the calls, with the limits for a new study."""
    if not (weights := sampling.weights * among).any():
        return UNDEFINED
    by_study = []
    for own in (study == s for s in np.unique(study[weights > 0])):
        by_study.append(sampling.take(own).share_and_size(is_hit[own], among[own]))
    value = min(float(weights @ is_hit / weights.sum()), 1.0)
    return new_study_share(value, *np.transpose(by_study))


@dataclass(frozen=True)
class StudyCalls(Calls):
    """Its `folds` are the studies. An interval is for a new study, or NaN if they are too few."""

    @property
    def study(self) -> Ints:
        assert self.folds is not None
        return self.folds

    @cached_property
    def parts(self) -> list[Calls]:
        plain = Calls(**{field.name: getattr(self, field.name) for field in fields(Calls)})
        return [plain.take(self.study == s) for s in np.unique(self.study)]

    @property
    def why_no_interval(self) -> str:
        if len(self.parts) >= FEWEST_STUDIES:
            return ""
        return too_few_studies(len(self.parts))

    def share(
        self, is_hit: Bools, among: Bools | None = None, could_hit: Bools | None = None
    ) -> Estimate:
        among = np.ones(len(is_hit), bool) if among is None else among
        return share_in_new_study(self.sampling, self.study, is_hit, among)

    def auc_by_study(self, *classes: int) -> tuple[Floats, Floats]:
        """Each study's AUC, and the size of its smaller class; 0 if it has only one."""
        chosen = np.array(classes or self.auc_classes)
        found = [own.sampling.auc_and_size(own.log_odds, own.truth, chosen) for own in self.parts]
        values, sizes = np.transpose(found)
        return values, sizes

    def auc(self, *classes: int) -> Estimate:
        values, sizes = self.auc_by_study(*classes)
        if not (is_defined := sizes > 0).any():
            return UNDEFINED
        values, sizes = values[is_defined], sizes[is_defined]
        return new_study_share(float(np.average(values, weights=sizes)), values, sizes)

    def calibration_slope(self) -> Estimate:
        return new_study_coefficient([own.calibration_slope() for own in self.parts])

    def calibration_intercept(self, c: int) -> Estimate:
        return new_study_coefficient([own.calibration_intercept(c) for own in self.parts])


def too_few_studies(count: int) -> str:
    return f"{count} studies are too few for an interval, which takes {FEWEST_STUDIES}"
