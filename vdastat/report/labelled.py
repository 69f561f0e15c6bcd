"""A model checked against labelled rows: its accuracy, and tests of its terms."""

import contextlib
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.design.cells import annotations_of
from vdastat.design.response import warn_if_batch_dependent
from vdastat.errors import VDAError, check_choice, warn
from vdastat.fitting.fingerprints import count_training_rows
from vdastat.fitting.fitted import Fitted, split_labels
from vdastat.model.model import Model, Offer
from vdastat.model.population import read_prior
from vdastat.report.assessment import Assessment
from vdastat.report.calls import Calls
from vdastat.report.coefficients import term_label
from vdastat.report.inference import ADJUSTMENTS, Inference, infer_terms
from vdastat.search.predictor import dense
from vdastat.wording import counted


def _complete_rows(codes: Ints, incomplete: Bools) -> tuple[Bools, list[str]]:
    kept = (codes >= 0) & ~incomplete
    if not kept.any():
        raise VDAError("No row has both its class and the values that the model needs.")
    if kept.all():
        return kept, []
    warn(note := f"Left out {counted(int((~kept).sum()), 'row')} with a missing class or value.")
    return kept, [note]


def labelled_coordinates(model: Model, data: Any, codes: Ints) -> tuple[Floats, Ints, list[str]]:
    """The coordinates and classes of the complete rows, and a note if there are others."""
    coordinates = model.coordinates(data)[0]
    kept, notes = _complete_rows(codes, np.isnan(coordinates[:, 0]))
    return coordinates[kept], codes[kept], notes


def split_codes(model: Model, data: Any, y: Any = None) -> tuple[Any, Ints]:
    """The predictors, and each row's class or -1."""
    is_computed = y is None and not isinstance(data, tuple)
    data, labels = split_labels(model, data, y)
    if is_computed and (response := model.setup.response) is not None:
        warn_if_batch_dependent(response, annotations_of(data), model.setup.design.context, labels)
    return data, model.setup.classes.encode(labels)


def assess(
    fitted: Fitted, data: Any, y: Any, positive: Any = None, prior: Any = None, costs: Any = None
) -> Assessment:
    model, classes = fitted.model, fitted.model.setup.classes
    data, codes = split_codes(model, data, y)
    coordinates, truth, notes = labelled_coordinates(model, data, codes)
    with contextlib.suppress(VDAError):  # the fingerprints' columns need not be there
        if seen := count_training_rows(model, fitted.fingerprints(), data, codes):
            notes.append(f"Optimistic: {counted(seen, 'row')} here match the training data.")
    weights = np.ones(len(truth))
    if prior is not None:
        weights = read_prior(prior, classes)[truth] / np.bincount(truth)[truth]
        if not weights.any():
            raise VDAError("prior is 0 for every class in these rows. Give them a share.")
        notes.append("Rows are weighted to the shares in prior, except in the confusion table.")
    calls = Calls(
        truth=truth,
        predicted=model.classify(coordinates, prior, costs),
        probabilities=model.probabilities(coordinates, prior),
        weights=weights,
        rows=np.arange(len(truth)),
        labels=classes.labels,
        is_ordered=model.setup.is_ordered,
        positive=None if positive is None else classes.position("positive", positive),
    )
    return Assessment(calls, notes)


def infer(fitted: Fitted, data: Any, y: Any, adjust: str) -> Inference:
    check_choice("adjust", adjust, list(ADJUSTMENTS))
    model, design = fitted.model, fitted.model.setup.design
    model.require(Offer.COEFFICIENTS, "infer()")
    if not len(model.terms):
        raise VDAError("No term is selected, so there is nothing to test. Lower the penalty.")
    data, codes = split_codes(model, data, y)
    if seen := count_training_rows(model, fitted.fingerprints(), data, codes):
        raise VDAError(
            f"{seen:,} of these {len(codes):,} rows match the training rows. Terms selected on a "
            "row look significant on it, so pass only rows that were not used in fitting."
        )
    columns = np.flatnonzero(np.isin(design.term_of_column, model.terms))
    x, incomplete, _ = design.new_columns(data, columns)
    kept, notes = _complete_rows(codes, incomplete)
    x, owner = dense(x[np.flatnonzero(kept)]), design.term_of_column[columns]
    blocks = {design.term_names[term]: x[:, owner == term] for term in model.terms}
    return infer_terms(
        blocks, codes[kept], adjust, notes, [term_label(model.setup, t) for t in model.terms]
    )
