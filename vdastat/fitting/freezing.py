"""A model rewritten for another lab: without the columns that it lacks, and on its scale."""

from dataclasses import replace

import numpy as np

from vdastat.array_types import Bools, Floats
from vdastat.model.model import Model
from vdastat.search.candidates import Candidates
from vdastat.search.predictor import LinearPredictor
from vdastat.selection.reference import Reference
from vdastat.selection.shift import Shift
from vdastat.selection.transfer import Transfer
from vdastat.selection.tuning import Tuned
from vdastat.solver.problem import Path, Scaling

_DRAWS = 10_000  # of Gaussian rows, to price the absent columns
_ROWS_TO_TRUST_SHIFT = 5  # at which half of the adapted confidence is earned
_SPREADS = np.geomspace(1, 3, 20)


def without_columns(
    model: Model, reference: Reference, is_absent: Bools
) -> tuple[LinearPredictor, Floats]:
    """The predictor with absent columns regressed on the others, and the error before and after."""
    linear, is_measured = model.linear, np.isin(model.linear.columns, reference.columns)
    own = reference.at(np.searchsorted(reference.columns, linear.columns[is_measured]))
    means, lost = own.means - linear.center[is_measured], is_absent[is_measured]
    total = own.covariance_of(np.eye(len(lost))) + (means.T * own.shares) @ means
    if model.setup.normalize == "ratio":  # an unknown level, so that the slopes still sum to zero
        total += 1e4 * total.diagonal().max()
    before = linear.slopes[is_measured]
    after = np.where(lost[:, None], 0.0, before)
    after[~lost] += np.linalg.solve(
        total[np.ix_(~lost, ~lost)], total[np.ix_(~lost, lost)] @ before[lost]
    )
    if model.setup.normalize == "ratio":
        after[~lost] -= after[~lost].mean(axis=0)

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


def frozen(
    model: Model, linear: LinearPredictor, reference: Reference, shift: Shift, n_rows: int
) -> Tuned:
    """One candidate, with all that describes its columns moved to the cohort's scale."""
    tuned, point, old = model.tuned, model.point, model.candidates.scaling
    scale, offsets = np.ones(len(old.center)), np.zeros(len(old.center))
    scale[reference.columns], offsets[reference.columns] = shift.scale, shift.offsets
    scaling = Scaling(scale * (old.center + offsets), old.gain / scale, old.spread * scale)
    columns, only = linear.columns, np.array([point])
    path: Path = model.candidates.path.only(point)
    path = path.with_slopes(columns, (linear.slopes / old.gain[columns, None])[None])
    none = np.zeros(1, np.int64), [np.empty(0, np.int64)]

    profile, scale, offsets = model.profile("adapt()").on(columns), scale[columns], offsets[columns]
    change = np.log(np.maximum(shift.prior, 1e-300) / np.maximum(reference.shares, 1e-300))
    profile = replace(
        profile,
        cases=profile.cases.sum() * shift.prior,
        means=scale * (profile.means + offsets),
        variances=scale**2 * profile.variances,
    )
    scores, transfer = tuned.scores.take(only), tuned.transfer
    sharpness_within = transfer.sharpness_within[only] if transfer else scores.sharpness
    held_out = tuned.held_out and tuned.held_out.take(only)
    if transfer and transfer.point == point and held_out and transfer.surprise is not None:
        # A few rows correct little of the shift, and so earn little of the adapted confidence.
        trust = (n_rows - 1) / (n_rows - 1 + _ROWS_TO_TRUST_SHIFT)
        before, after = scores.sharpness[0], transfer.sharpness or 1.0
        sharpness = before ** (1 - trust) * after**trust
        is_adapted = np.diff(np.floor(trust * np.arange(len(held_out.codes) + 1))) > 0
        surprise = np.where(
            is_adapted, transfer.surprise[held_out.rows] / after, held_out.surprise / before
        )
        scores = replace(scores, sharpness=np.array([sharpness]))
        held_out = replace(held_out, surprise=(sharpness * surprise).astype(np.float32))
        transfer = replace(
            transfer, is_wrong=transfer.is_wrong[only], sharpness_within=sharpness_within, point=0
        )
    elif transfer:
        transfer = Transfer(transfer.is_wrong[only], sharpness_within)
    name, rule = tuned.rule_name(point), tuned.rules[tuned.rule_name(point)].at(point)
    frequency = None
    if tuned.frequency is not None:
        points, used = model.candidates.usage
        own = points == point
        frequency = tuned.frequency[own][np.argsort(used[own])][
            np.isin(model.linear.columns, columns)
        ]
    return Tuned(
        candidates=Candidates("adapted", path, scaling, *none),
        rules={name: replace(rule, offsets=rule.offsets + change / sharpness_within[0])},
        scores=replace(scores, rule=np.zeros(1, np.int64)),
        frequency=frequency,
        fold_misses=tuned.fold_misses,
        profile=profile,
        held_out=held_out,
        group_frequency=None,
        reference=reference.moved(shift.scale, shift.offsets),
        transfer=transfer,
    )
