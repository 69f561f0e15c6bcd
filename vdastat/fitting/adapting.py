"""`adapt`: the same model, set to the scale of another lab. docs/studies.md has the method."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.alignment import per_row
from vdastat.design.cells import annotations_of
from vdastat.design.normalization import MOST_ABSENT_TO_ADAPT
from vdastat.design.table import is_table
from vdastat.errors import VDAError, listing, warn
from vdastat.kinds.adapted import AdaptedModel
from vdastat.model.adaptation import Adaptation
from vdastat.model.model import Model, Offer
from vdastat.model.new_rows import read_columns
from vdastat.offset_matrix import dense
from vdastat.search.candidates import Candidates
from vdastat.search.predictor import LinearPredictor
from vdastat.selection.parallel import one_blas_thread
from vdastat.selection.reference import Reference
from vdastat.selection.shift import Shift, estimate_shift
from vdastat.selection.transfer import Transfer
from vdastat.selection.tuning import Tuned
from vdastat.solver.problem import Path, Scaling
from vdastat.wording import percent

_DRAWS = 10_000  # of Gaussian rows, to price the absent columns
_SPREADS = np.geomspace(1, 3, 20)


def adapt(model: Model, data: Any, y: Any) -> Model:
    model.require(Offer.TRAINING, "adapt()")
    model.require(Offer.COEFFICIENTS, "adapt()")
    setup, reference = model.setup, reference_of(model)
    if not np.isin(model.linear.columns, reference.columns).any():
        raise VDAError(
            "adapt() shifts measurements, the plain numeric terms that are penalised, and this "
            "model has none. Use it as it is, with prior= for another mix of classes."
        )
    x, index = _read_cohort(model, data, reference.columns)
    codes = np.full(len(x), -1)
    if y is not None:
        codes = setup.classes.encode(_labels(y, index, data))
    is_read = ~np.isnan(x).all(axis=1)
    adapted = adapted_to(model, reference, x[is_read], codes[is_read])
    if len(absent := adapted.found.absent):
        before, after = map(percent, adapted.found.errors)
        warn(
            f"The cohort lacks {listing((setup.design.column_names[j] for j in absent), 12)}, so "
            f"the other columns stand in. That costs about {after} error in place of {before}, "
            "by a Gaussian model of the training rows."
        )
    if setup.normalization is not None and setup.normalize != "ratio":
        _, is_present = setup.normalization.read(data, np.empty(0, np.int64), MOST_ABSENT_TO_ADAPT)
        normalization = replace(setup.normalization, is_expected=is_present)
        return replace(adapted, setup=replace(adapted.setup, normalization=normalization))
    return adapted


def reference_of(model: Model) -> Reference:
    """It covers every measurement that the model uses."""
    kept, columns = model.tuned.reference, model.predictor.columns
    is_measurement = model.setup.is_measurement[columns]
    if kept is None or not np.isin(columns[is_measurement], kept.columns).all():
        spread = model.candidates.scaling.spread[columns]
        kept = Reference.from_profile(model.profile("adapt()"), spread).at(is_measurement)
    return kept.at(np.isin(kept.columns, columns)) if model.setup.normalize == "ratio" else kept


def _read_cohort(model: Model, data: Any, columns: Ints) -> tuple[Floats, "pd.Index[Any]"]:
    """With NaN for the columns that it lacks."""
    setup = model.setup
    is_present = setup.design.has_columns(data)[setup.design.term_of_column[columns]]
    found, _, index = read_columns(setup, data, columns[is_present], MOST_ABSENT_TO_ADAPT)
    x = np.full((len(index), len(columns)), np.nan)
    x[:, is_present] = dense(found)
    return x, index


def _labels(y: Any, index: "pd.Index[Any]", data: Any) -> "pd.Series[Any]":
    """A label for each row, from one for each or from a few that are matched by name."""
    if isinstance(y, dict) or (isinstance(y, pd.Series) and len(y) < len(index)):
        y = pd.Series(y)
        if not (index.is_unique and y.index.is_unique and y.index.isin(index).all()):
            raise VDAError(
                "y labels only some rows, so each of its names must be that of one row of the "
                "data. Or give a label for every row, with None where it is unknown."
            )
        return y.astype(object).reindex(index)
    return per_row("y", y, index, annotations_of(data) if is_table(data) else None)


def adapted_to(model: Model, reference: Reference, x: Floats, codes: Ints) -> AdaptedModel:
    """From a cohort on the reference's columns; `codes` is -1 where a row has no label."""
    linear, is_seen = model.linear, ~np.isnan(x).all(axis=0)
    is_absent = np.isin(linear.columns, reference.columns[~is_seen])
    is_shifted = np.isin(linear.columns, reference.columns[is_seen])
    if is_shifted.sum() <= (model.setup.normalize == "ratio"):
        names = [model.setup.design.column_names[j] for j in linear.columns[is_absent]]
        raise VDAError(
            f"The cohort has no values of {listing(names)}, and too little of the model is left. "
            "Check that it has rows and the same column names, or fit again on its columns."
        )
    errors = np.zeros(2)
    with one_blas_thread():
        if is_absent.any():
            linear, errors = _without(model, reference, is_absent)
        reference, is_shifted = reference.at(is_seen), is_shifted[~is_absent]
        places = np.searchsorted(reference.columns, linear.columns[is_shifted])
        slopes = np.zeros((len(reference.columns), linear.slopes.shape[1]))
        slopes[places] = linear.slopes[is_shifted]
        shift = estimate_shift(reference, slopes, x[:, is_seen], codes)
    shifts = np.zeros(len(linear.columns))
    shifts[is_shifted] = (shift.offsets / np.sqrt(reference.variances))[places]
    n_labelled, absent = int((codes >= 0).sum()), model.linear.columns[is_absent]
    found = Adaptation(
        len(x), n_labelled, shift.scale, shifts, shift.mix, shift.mix_doubt, absent, errors
    )
    setup = replace(model.setup, call=f"{model.setup.call}.adapt(...)", panel=None)
    return AdaptedModel(setup, _frozen(model, linear, reference, shift), 0, "given", (), found)


def _without(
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


def _frozen(model: Model, linear: LinearPredictor, reference: Reference, shift: Shift) -> Tuned:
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
        scores = replace(scores, sharpness=np.array([transfer.sharpness]))
        held_out = replace(held_out, surprise=transfer.surprise[held_out.rows][None])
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
