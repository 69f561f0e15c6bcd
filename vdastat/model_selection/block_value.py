"""What each block adds: the model on it alone and without it, and a test against the rest."""

from dataclasses import replace

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError
from vdastat.matrices import chunks
from vdastat.metrics.global_test import global_test
from vdastat.models.model import Model, Offer
from vdastat.models.training import train
from vdastat.preprocessing.training_data import TrainingData
from vdastat.solver.fitter import Fitter
from vdastat.subsampling import subsample

_MOST_ROWS = 1500  # The test's cost grows with their square.
_CASES_PER_COVARIATE = 8  # A logit can adjust for about one covariate in so many cases.
_NARROW = 12  # A block of so few columns, such as a clinical one, is always taken whole.


def on_blocks(model: Model, data: TrainingData, is_allowed: Bools) -> Model:
    """The same kind of model, on the same folds, from just those blocks and the covariates."""
    if is_allowed.all():
        return model
    if (kept := model.on_blocks(is_allowed)) is not None:
        return kept
    if model.procedure is None:
        raise VDAError(
            "block_table() fits this model again without each block, and a saved model does not "
            "keep its search. Call it on the original fit."
        )
    data = replace(data, is_barred=model.setup.columns_reading(~is_allowed))
    return train(model.setup, data, model.procedure, model.setup.runner()).chosen_like(model)


def p_value(training: Fitter, block: int, without: Model) -> float:
    """Of what a block adds to the studies, the covariates and the other blocks."""
    setup, sample = without.setup, without.setup.sample
    rows = training.rows
    if sample.lacks is not None:
        rows = rows[~sample.lacks[rows].any(axis=1)]
    if not len(rows):
        return np.nan
    rows, counts = subsample(rows, training.problem.codes, _MOST_ROWS)
    places, is_own = np.searchsorted(training.rows, rows), np.arange(len(setup.blocks)) == block
    subjects = rows if sample.cv_groups is None else sample.cv_groups[rows]
    room = max(len(np.unique(subjects)) // _CASES_PER_COVARIATE, 2)
    is_tested = setup.columns_reading(is_own)
    covariates = _summary_of_rest(training, places, ~is_tested & training.is_usable, without, room)
    if sample.study is not None:
        covariates = np.column_stack(
            [covariates, np.eye(sample.study.max() + 1)[sample.study[rows]]]
        )
    gram = _gram(training, places, np.flatnonzero(is_tested))
    weights, codes = sample.weights.describing[rows] * counts, training.problem.codes[rows]
    return global_test(gram, covariates, codes, weights, subjects, setup.seed)


def _values(training: Fitter, places: Ints, columns: Ints) -> Floats:
    """(rows, columns), standardised even if the fit was not."""
    scaling = training.scaling
    units = np.where(training.is_usable, scaling.gain * scaling.spread, 1.0)[columns]
    return np.asarray(training.matrix.block(columns)[:, places].T / units)


def _gram(training: Fitter, places: Ints, columns: Ints) -> Floats:
    gram = np.zeros((len(places), len(places)))
    for part in chunks(len(columns), len(training.rows)):
        values = _values(training, places, columns[part])
        gram += values @ values.T
    return gram


def _summary_of_rest(
    training: Fitter, places: Ints, is_other: Bools, without: Model, room: int
) -> Floats:
    """The other columns, a block at a time, and the narrowest first.

    A block that is too wide for a logit is summed up. Half of its share goes to its principal
    components, and half to its leading columns in the model without the tested block.
    """
    setup, parts = without.setup, [np.empty((len(places), 0))]
    owners = setup.reads_block.argmax(axis=0) + setup.reads_block.any(axis=0)
    owners = owners[setup.design.term_of_column]
    sets = [np.flatnonzero(is_other & (owners == owner)) for owner in np.unique(owners[is_other])]
    by_size = without.predictor.columns
    if without.offers(Offer.COEFFICIENTS):
        sizes = np.linalg.norm(without.linear.slopes, axis=1) * training.scaling.spread[by_size]
        by_size = by_size[np.argsort(-sizes, kind="stable")]
    for done, columns in enumerate(sorted(sets, key=len)):
        share = max(room // (len(sets) - done), 2)
        if len(columns) <= max(share, _NARROW):
            parts.append(_values(training, places, columns))
            room -= len(columns)
            continue
        leading = by_size[np.isin(by_size, columns)][: share // 2]
        _, components = np.linalg.eigh(_gram(training, places, columns))
        parts += [
            _values(training, places, np.sort(leading)),
            components[:, len(leading) - share :],
        ]
        room -= share
    return np.hstack(parts)
