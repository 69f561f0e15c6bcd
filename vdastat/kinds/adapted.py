"""A model that `adapt` has set to another lab. It is one frozen candidate."""

from typing import ClassVar

import numpy as np

from vdastat.errors import listing
from vdastat.model.adaptation import Adaptation
from vdastat.model.model import Model, Offer
from vdastat.wording import counted, percent, shown

_SURE_ENOUGH = 0.1  # the largest standard error of a share at which the mix counts as known
_FEW_ROWS = 10


class AdaptedModel(Model, kind="adapted"):
    lacks: ClassVar[dict[Offer, str]] = dict.fromkeys(
        [Offer.PENALTY, Offer.PATH, Offer.SELECTION, Offer.TRAINING],
        "an adapted model is frozen. Use the model that it was adapted from.",
    )
    overview = ("confusion", "heatmap", "vertices", "coef")
    figures = ("heatmap", "vertices", "coef")
    usual_top = 50
    certificate_caveat = ", before adapting"

    @property
    def found(self) -> Adaptation:
        assert self.adaptation is not None
        return self.adaptation

    @property
    def is_whole(self) -> bool:
        if self.adaptation is None or self.tuned.profile is None or len(self.candidates) != 1:
            return False
        return super().is_whole and len(self.found.shifts) == len(self.predictor.columns)

    @property
    def has_entry_order(self) -> bool:
        return False

    @property
    def has_duality_gap(self) -> bool:
        return True

    def recipe(self) -> list[list[str]]:
        return [["Fit", "that of the original model, with its columns shifted"]]

    def method(self) -> str:
        labelled = f", {self.found.n_labelled:,} of them labelled" * bool(self.found.n_labelled)
        return (
            f"It was then adapted to a cohort of {counted(self.found.n_rows, 'case')}{labelled}, "
            "by a Gaussian mixture that estimated each column's shift with the mix of classes."
        )

    def headlines(self) -> list[list[str]]:
        found, labels = self.found, self.setup.classes.labels
        mix = ", ".join(
            f"{shown(c)} {share:.0%}" for c, share in zip(labels, found.mix, strict=True)
        )
        facts = [
            ["Adapted to", f"{counted(found.n_rows, 'row')}, {found.n_labelled:,} labelled"],
            ["Shift", self._shift_text()],
            ["Estimated mix", mix],
            ["Shift or mix", self._verdict()],
        ]
        if found.n_rows < _FEW_ROWS:
            facts.append(["Caution", "so few rows correct only part of any shift"])
        if len(found.absent):
            names = listing((self.setup.design.column_names[j] for j in found.absent), 12)
            before, after = map(percent, found.errors)
            cost = f"a Gaussian model of the training rows errs {after} without, and {before} with"
            facts.append(["Absent", f"{names}; the other columns stand in. The cost: {cost}"])
        return facts

    def _shift_text(self) -> str:
        found, columns = self.found, self.predictor.columns
        sizes = np.abs(found.shifts[self.setup.is_measurement[columns]])
        largest = int(np.abs(found.shifts).argmax())
        name = shown(self.setup.design.column_names[columns[largest]])
        text = f"median {np.median(sizes):.2f} SD, largest {found.shifts[largest]:+z.2f} in {name}"
        return text + f"; all on {found.scale:.3g} times the scale" * (found.scale != 1)

    @property
    def is_mix_known(self) -> bool:
        return bool(self.found.mix_doubt.max() <= _SURE_ENOUGH)

    def _verdict(self) -> str:
        doubt = f"the shares are uncertain by roughly {percent(self.found.mix_doubt.max())}"
        if self.found.n_labelled == self.found.n_rows:
            return "the labels tell the two apart"
        if self.is_mix_known:
            return f"the cohort could tell the two apart; {doubt}"
        return (
            f"the cohort could not tell the two apart well; {doubt}, and lean on the training "
            "mix. Label some rows, or add more"
        )
