"""A model that `adapt` has set to another lab, and how it is rewritten for that lab."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from vdastat.adaptation.reference import Reference
from vdastat.adaptation.shift import Adaptation, Shift
from vdastat.array_types import Bools, Floats
from vdastat.errors import listing
from vdastat.model_selection.tuning import Tuned
from vdastat.models.candidates import Candidates
from vdastat.models.model import Model, Offer
from vdastat.models.predictor import LinearPredictor
from vdastat.solver.problem import Path, Scaling
from vdastat.wording import counted, percent, shown

_SURE_ENOUGH = 0.1  # the largest standard error of a share at which the mix counts as known
# Adapting gets a warning unless it lowered the left-out error by this much, or left it this small.
_CLEAR_GAIN, _SMALL_ERROR = 0.01, 0.1
_FEW_ROWS = 10  # The summary cautions that a smaller cohort corrects only part of a shift.
# Adapting lets a model be more confident. A cohort of about this size gets half of that change.
_ROWS_TO_TRUST_SHIFT = 5
# The cost of absent columns is the error on simulated rows, whose noise is raised by one of these
# factors to match the held-out error.
_DRAWS, _SPREADS = 10_000, np.geomspace(1, 3, 20)


class AdaptedModel(Model, kind="adapted"):
    """One candidate of another model, moved to a cohort's scale. It cannot be refitted."""

    lacks: ClassVar[dict[Offer, str]] = dict.fromkeys(
        [Offer.PENALTY, Offer.PATH, Offer.SELECTION, Offer.TRAINING],
        "an adapted model is frozen. Use the model that it was adapted from.",
    )
    overview = ("confusion", "heatmap", "vertices", "coef")
    figures = ("heatmap", "vertices", "coef")
    usual_top = 20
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

    def fit_facts(self) -> list[list[str]]:
        return [["Fit", "as in training, with the measurements shifted to the new lab"]]

    def method(self) -> str:
        labelled = f", {self.found.n_labelled:,} of them labelled" if self.found.n_labelled else ""
        return (
            f"The model was fitted by {self.setup.call}, whose own report says how its terms were "
            "chosen. It was then adapted to a cohort of "
            f"{counted(self.found.n_rows, 'case')}{labelled}, by a Gaussian mixture that estimated "
            "each column's shift with the mix of classes."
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
            ["Reliability", self._verdict()],
        ]
        if doubt := self.doubt():
            facts.append(["Caution", doubt])
        if found.n_rows < _FEW_ROWS:
            facts.append(["Caution", "so few rows correct only part of any shift"])
        if len(found.absent):
            names = listing((self.setup.design.column_names[j] for j in found.absent), 12)
            facts.append(["Absent", f"{names}; the other columns stand in"])
        return facts

    def expected_error(self) -> list[list[str]]:
        if not len(self.found.absent):
            return []
        before, after = map(percent, self.found.errors)
        absent = counted(len(self.found.absent), "absent column")
        how = f"by a Gaussian model of the training rows, which errs {before} with every column"
        return [["Expected error", f"about {after} without the {absent}, {how}"]]

    def doubt(self) -> str:
        """What the left-out training studies say against adapting without labels, if anything."""
        transfer, sample = self.tuned.transfer, self.setup.sample
        adapted = transfer.adapted_errors(self.point) if transfer else None
        if transfer is None or adapted is None or self.found.n_labelled:
            return ""
        as_it_is = np.where(np.isnan(adapted), np.nan, transfer.is_wrong[self.point])
        before, after = (
            float(np.nanmean(sample.mean_by_study(own))) for own in (as_it_is, adapted)
        )
        if after < max(before - _CLEAR_GAIN, _SMALL_ERROR):
            return ""
        return (
            f"adapting did not help in the training studies, which erred {percent(after)} when "
            f"left out and adapted to, and {percent(before)} as they were"
        )

    def _shift_text(self) -> str:
        found, columns = self.found, self.predictor.columns
        sizes = np.abs(found.shifts[self.setup.is_measurement[columns]])
        largest = int(np.abs(found.shifts).argmax())
        name = shown(self.setup.design.column_names[columns[largest]])
        text = f"median {np.median(sizes):.2f} SD, largest {found.shifts[largest]:+z.2f} in {name}"
        return text + (f"; all on {found.scale:.3g} times the scale" if found.scale != 1 else "")

    @property
    def is_mix_known(self) -> bool:
        return bool(self.found.mix_se.max() <= _SURE_ENOUGH)

    def _verdict(self) -> str:
        margin = "uncertain by about " + counted(
            max(round(100 * self.found.mix_se.max()), 1), "percentage point"
        )
        if self.found.n_labelled == self.found.n_rows:
            return "every row is labelled, so the mix of classes is known and the shift is reliable"
        if self.is_mix_known:
            return f"the lab's shift could be told from a change in the mix, which is {margin}"
        return (
            f"the lab's shift could not be told well from a change in the mix, which is {margin}. "
            "Label a few rows of each class, or add more rows"
        )


def without_columns(
    model: Model, reference: Reference, is_absent: Bools
) -> tuple[LinearPredictor, Floats]:
    """The predictor with absent columns regressed on the others, and the error before and after."""
    linear, is_measured = model.linear, np.isin(model.linear.columns, reference.columns)
    own = reference.at(np.searchsorted(reference.columns, linear.columns[is_measured]))
    means, lost = own.means - linear.center[is_measured], is_absent[is_measured]
    total = own.covariance_of(np.eye(len(lost))) + (means.T * own.shares) @ means
    # Ratios have an unknown level, so that their slopes still sum to zero.
    is_ratio = model.setup.is_ratio[own.columns]
    total += 1e4 * total.diagonal().max() * np.outer(is_ratio, is_ratio)
    before = linear.slopes[is_measured]
    after = np.where(lost[:, None], 0.0, before)
    after[~lost] += np.linalg.solve(
        total[np.ix_(~lost, ~lost)], total[np.ix_(~lost, lost)] @ before[lost]
    )
    if (is_left := is_ratio & ~lost).any():
        after[is_left] -= after[is_left].mean(axis=0)

    generator, both = np.random.default_rng(0), np.hstack([before, after])
    truth = generator.choice(len(means), _DRAWS, p=own.shares)
    noise = generator.multivariate_normal(
        np.zeros(both.shape[1]), own.covariance_of(both), _DRAWS, check_valid="ignore"
    )
    signals, noises = np.split((means @ both)[truth], 2, axis=1), np.split(noise, 2, axis=1)

    def error_of(which: int, spread: float) -> float:
        z = signals[which] + spread * noises[which] + linear.intercept
        return float((model.classify(z) != truth).mean())

    # The training rows flatter the chosen columns, so the noise grows to match the held-out error.
    held_out = model.tuned.scores.error[model.point]
    spread = min(_SPREADS, key=lambda spread: abs(error_of(0, spread) - held_out))
    errors = np.array([error_of(0, spread), error_of(1, spread)])
    slopes, kept = linear.slopes.copy(), ~is_absent
    slopes[is_measured] = after
    return LinearPredictor(
        linear.columns[kept], linear.center[kept], slopes[kept], linear.intercept
    ), errors


def _trust(n_rows: int) -> float:
    return (n_rows - 1) / (n_rows - 1 + _ROWS_TO_TRUST_SHIFT)


def has_adapted_score(n_held_out: int, n_rows: int) -> Bools:
    """Which left-out rows stand for a cohort of `n_rows` by their scores after adapting."""
    return np.asarray(np.diff(np.floor(_trust(n_rows) * np.arange(n_held_out + 1))) > 0)


def frozen(
    model: Model, linear: LinearPredictor, reference: Reference, shift: Shift, n_rows: int
) -> Tuned:
    """One candidate, with all that describes its columns moved to the cohort's scale."""
    tuned, point, old = model.tuned, model.point, model.candidates.scaling
    scale, offsets = np.ones(len(old.center)), np.zeros(len(old.center))
    scale[reference.columns], offsets[reference.columns] = shift.scale, shift.offsets
    pipeline = tuned.pipeline.shifted(scale, offsets, model.setup.recipe.n_read)
    scaling = Scaling(scale * (old.center + offsets), old.gain / scale, old.spread * scale)
    columns, only = linear.columns, np.array([point])
    path: Path = model.candidates.path.only(point)
    path = path.with_slopes(columns, (linear.slopes / old.gain[columns, None])[None])
    none = np.zeros(1, np.int64), [np.empty(0, np.int64)]

    profile, scale, offsets = model.profile("adapt()").on(columns), scale[columns], offsets[columns]
    profile = replace(
        profile,
        cases=profile.cases.sum() * shift.prior,
        means=scale * (profile.means + offsets),
        variances=scale**2 * profile.variances,
    )
    scores, transfer = tuned.scores.take(only), tuned.transfer and tuned.transfer.at(point)
    held_out, name = tuned.held_out and tuned.held_out.take(only), tuned.rule_name(point)
    rule, before = tuned.rules[name].at(point), float(scores.inverse_temperature[0])
    inverse_temperature, change = before, shift.change_of_prior(reference)
    if transfer and held_out:
        # A small cohort corrects only part of the shift. So the calibration and its rows
        # move only part of the way to those of the adapted left-out studies.
        trust = _trust(n_rows)
        after = transfer.inverse_temperature or float(transfer.inverse_temperature_within[0])
        inverse_temperature = before ** (1 - trust) * after**trust
        nonconformity = held_out.nonconformity / before
        if transfer.nonconformity is not None:
            is_adapted = has_adapted_score(len(held_out.codes), n_rows)
            adapted = transfer.nonconformity[held_out.rows] / after
            nonconformity = np.where(is_adapted, adapted, nonconformity)
        held_out = replace(
            held_out, nonconformity=(inverse_temperature * nonconformity).astype(np.float32)
        )
        scores = replace(scores, inverse_temperature=np.array([inverse_temperature]))
        if transfer.intercepts is not None:
            intercepts = (1 - trust) * scores.intercepts + trust * transfer.intercepts
            scores = replace(scores, intercepts=intercepts)
        change = change * inverse_temperature / transfer.inverse_temperature_within[0]
        if transfer.keeps_shares:  # The rule's offsets hold the log shares over the old value.
            change += (1 - inverse_temperature / before) * np.log(
                np.maximum(model.trained_shares, 1e-300)
            )
    frequency = None
    if tuned.frequency is not None:
        points, used = model.candidates.usage
        own = points == point
        frequency = tuned.frequency[own][np.argsort(used[own])][
            np.isin(model.linear.columns, columns)
        ]
    return Tuned(
        pipeline=pipeline,
        candidates=Candidates("adapted", path, scaling, *none),
        rules={name: replace(rule, offsets=rule.offsets + change / inverse_temperature)},
        scores=replace(scores, rule=np.zeros(1, np.int64)),
        frequency=frequency,
        fold_misses=tuned.fold_misses,
        profile=profile,
        held_out=held_out,
        group_frequency=None,
        reference=reference.moved(shift.scale, shift.offsets),
        transfer=transfer,
    )
