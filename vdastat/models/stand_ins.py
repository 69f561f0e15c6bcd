"""Calling rows that lack a block, by a stack's candidate that does without it."""

import contextlib
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError, listing
from vdastat.matrices import dense
from vdastat.metrics.cv_intervals import times_tested
from vdastat.models.model import Model, NewRows
from vdastat.preprocessing.new_data import read_for
from vdastat.wording import counted, percent


def callers(model: Model, lacks: Bools) -> Iterator[tuple[Ints, Bools, Model | None]]:
    """Sets of rows, the blocks that they lack, and the model that calls them if there is one."""
    is_needed = model.setup.blocks_behind(model.predictor.columns)
    lacks = lacks & (lacks & is_needed).any(axis=1, keepdims=True)
    patterns, pattern_of_row = np.unique(lacks, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        rows = np.flatnonzero(pattern_of_row.ravel() == number)
        yield rows, pattern, model.on_blocks(~pattern) if pattern.any() else model


def matching(model: Model, other: Model, coordinates: Floats) -> Floats:
    """The coordinates at which `model` gives the probabilities that `other` gives at these.

    Rules, sets and measures then need not know which model a row went through. Classes on a line
    have too few axes for that, and get the nearest point by least squares.
    """
    if other is model:
        return coordinates
    n_axes = coordinates.shape[1]
    probes = model.tuned.log_probabilities(
        model.point, np.vstack([np.zeros(n_axes), np.eye(n_axes)])
    )
    wanted = other.tuned.log_probabilities(other.point, coordinates)
    probes, wanted = (logs - logs.mean(axis=1, keepdims=True) for logs in (probes, wanted))
    return np.asarray((wanted - probes[0]) @ np.linalg.pinv(probes[1:] - probes[0]))


def read_in_parts(model: Model, data: Any, lacks: pd.DataFrame) -> NewRows:
    """A row that a stand-in calls has its coordinates and what was measured, but no `x`."""
    n_rows, n_axes = len(lacks), model.setup.geometry.vertices.shape[1]
    columns, stand_ins = model.predictor.columns, []
    x, measured = np.full((2, n_rows, len(columns)), np.nan)
    coordinates, notices, findings = np.full((n_rows, n_axes), np.nan), [], list[str]()
    for rows, pattern, caller in callers(model, lacks.to_numpy()):
        if pattern.any():
            lacking = f"{counted(len(rows), 'row')} without {listing(compress(lacks, pattern))}"
            notices.append(f"{lacking}: {_outlook(caller, pattern)}")
        if caller is None:
            continue
        part = Model.read_rows(caller, data, rows)
        coordinates[rows] = matching(model, caller, part.coordinates)
        findings += part.findings
        if caller is model:
            x[rows], measured[rows] = dense(part.x), dense(part.measured)
            continue
        stand_ins.append((rows, caller.point))
        is_there = ~model.setup.columns_reading(pattern)[columns]
        with contextlib.suppress(VDAError):  # These are only to be drawn, so they may be absent.
            raw, _ = read_for(model.pipeline, model.setup.source, data, columns[is_there])
            own = model.pipeline.apply(raw.take(rows), columns[is_there]).measured
            measured[np.ix_(rows, is_there)] = dense(own)
    usual = ""
    if model.tuned.cross_validated:
        usual = f" Among rows with every block it is {percent(_error(model))}."
    notice = f"Some rows lack a block. {'; '.join(notices)}.{usual}"
    is_lost = np.asarray(np.isnan(coordinates).any(axis=1))
    return NewRows(
        x,
        measured,
        coordinates,
        is_lost,
        lacks.index,
        [notice, *dict.fromkeys(findings)],
        stand_ins,
    )


def _outlook(caller: Model | None, is_lacking: Bools) -> str:
    if caller is None:
        return "no answer"
    used = f"called from {caller.run_name(caller.point)}"
    if not caller.tuned.cross_validated:
        return used
    return f"{used}, with a held-out error of {percent(_error(caller, is_lacking))}"


def _error(model: Model, is_spared: Bools | None = None) -> float:
    """Among the training rows that had all the blocks but any that are spared."""
    sample, scores, transfer = model.setup.sample, model.tuned.scores, model.tuned.transfer
    assert scores.times_wrong is not None
    wrong, times = scores.times_wrong[model.point], times_tested(model.setup)
    if transfer is not None:  # With several studies, each is left out, as in the summary.
        wrong, times = transfer.is_wrong[model.point], np.ones(len(times), np.int64)
    weights = sample.weights.scoring
    if sample.lacks is not None:
        is_short = sample.lacks[:, slice(None) if is_spared is None else ~is_spared].any(axis=1)
        weights = weights * ~is_short if times @ (weights * ~is_short) else weights
    return float(wrong @ weights / (times @ weights))
