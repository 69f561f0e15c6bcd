"""A model checked against labelled rows: its accuracy, and tests of its terms."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Bools, Floats, Ints
from vdastat.checks.new_rows import check_new_rows, repeated_cases
from vdastat.design.alignment import per_row
from vdastat.design.arrays import row_name
from vdastat.design.cells import annotations_of
from vdastat.design.response import Classes, warn_if_batch_dependent
from vdastat.design.table import Table, is_table
from vdastat.design.weighting import read_frequencies, read_weights
from vdastat.errors import VDAError, check_choice, listing, warn, warn_of_all
from vdastat.matrices import dense
from vdastat.metrics.calls import Calls
from vdastat.metrics.intervals import Sampling
from vdastat.models.fingerprints import count_known_rows
from vdastat.models.fitted import Fitted, split_labels
from vdastat.models.model import Model, Offer
from vdastat.prediction.call_rule import NO_CALL
from vdastat.prediction.cut_offs import for_call
from vdastat.report.coefficients import term_label
from vdastat.report.storable import involves_anndata
from vdastat.report.subgroups import read_subgroups
from vdastat.results.assessment import Assessment
from vdastat.results.inference import ADJUSTMENTS, Inference, infer_terms
from vdastat.weights import Weights
from vdastat.wording import counted, percent


def _complete_rows(codes: Ints, incomplete: Bools) -> tuple[Bools, list[str]]:
    kept = (codes >= 0) & ~incomplete
    if not kept.any():
        raise VDAError("No row has both its class and the values that the model needs.")
    if kept.all():
        return kept, []
    warn(note := f"Left out {counted(int((~kept).sum()), 'row')} with a missing class or value.")
    return kept, [note]


def labelled_calls(model: Model, data: Any, codes: Ints) -> tuple[Ints, Ints]:
    """The true classes and the calls of the complete rows, with a warning if there are others."""
    rows = model.read(data)
    kept, _ = _complete_rows(codes, rows.is_lost)
    return codes[kept], model.calls(rows)[kept]


def split_codes(model: Model, data: Any, y: Any = None) -> tuple[Any, Ints]:
    """The predictors, and each row's class or -1."""
    data, labels = _split(model, data, y)
    return data, model.setup.classes.encode(labels)


def _split(model: Model, data: Any, y: Any) -> tuple[Any, "pd.Series[Any]"]:
    is_computed = y is None and not isinstance(data, tuple)
    data, labels = split_labels(model, data, y)
    if is_computed and (response := model.setup.response) is not None:
        warn_if_batch_dependent(response, annotations_of(data), model.setup.design.context, labels)
    return data, labels


def assess(
    fitted: Fitted,
    data: Any,
    y: Any,
    positive: Any = None,
    prior: Any = None,
    costs: Any = None,
    by: Any = None,
    **by_row: Any,
) -> Assessment:
    """`by_row` may have `weights`, `freq_weights` and `groups`."""
    model, classes = for_call(fitted.model, prior, costs), fitted.model.setup.classes
    data, labels = _split(model, data, y)
    known, classes = len(classes), classes.with_others(labels)
    codes = classes.encode(labels)
    new = model.read(data)
    coordinates, index, rule = new.coordinates, new.index, model.rule
    weights, repeats, groups = _by_row(model, data, index, **by_row)
    kept, notes = _complete_rows(codes, np.isnan(coordinates[:, 0]) | np.isnan(weights * repeats))
    if seen := count_known_rows(model, fitted.fingerprints, data, codes):
        notes.append(f"Optimistic: {counted(seen, 'row')} here match the training data.")
    anchors = model.adaptation and model.adaptation.anchors
    if anchors and (seen := count_known_rows(model, [anchors], data, codes)):
        notes.append(
            f"Optimistic: the model was adapted with the labels of {counted(seen, 'row')} here."
        )
    kept &= weights > 0
    rows = np.repeat(np.flatnonzero(kept), repeats[kept].astype(np.int64))
    truth, coordinates = codes[rows], coordinates[rows]
    counts = weights = Weights.of(weights[rows], np.ones(len(classes)), truth).counts
    extra = (0, len(classes) - known)
    if n_unseen := int((truth >= known).sum()):
        notes.append(
            f"{counted(n_unseen, 'row')} of class {listing(classes.labels[known:])}, which the "
            "model never saw, count as errors. Log loss and calibration leave them out."
        )
        warn(notes[-1])
    if rule.prior is not None:
        shares = np.pad(rule.prior, extra)
        # The prior divides the known classes' part of these rows.
        shares[known:] = np.bincount(truth, weights, len(classes))[known:] / weights.sum()
        shares[:known] *= 1 - shares[known:].sum()
        weights = weighted_to(shares, truth, weights, classes, notes)
    called, by_parent = model.calls(new)[rows], None
    if rule.parent_of is not None:
        parent = np.pad(rule.parent_of, extra, constant_values=-1)[truth]
        called = _as_labelled(
            called, truth, parent, [*model.setup.classes.labels, *rule.parents], known
        )
        by_parent = np.where(called - known == parent, 1, -1) * (called >= known)
    calls = Calls(
        truth=truth,
        predicted=np.where(called < known, called, NO_CALL),
        by_parent=by_parent,
        probabilities=np.pad(model.probabilities(coordinates), ((0, 0), extra)),
        scores=np.pad(model.scores(coordinates), ((0, 0), extra), constant_values=-np.inf),
        sampling=Sampling(weights, np.arange(len(rows)), None if groups is None else groups[rows]),
        counts=counts,
        labels=classes.labels,
        is_ordered=model.setup.is_ordered and known == len(classes),
        positive=rule.positive
        if positive is None
        else model.setup.classes.position("positive", positive),
        n_known=known,
        names=index[rows],
        is_for_anndata=involves_anndata(model.setup, data),
        rule=rule,
    )
    table = annotations_of(data) if is_table(data) else None
    levels = None if by is None else read_subgroups(by, index, table).iloc[rows]
    return Assessment(calls, notes, new.findings, levels)


def _as_labelled(called: Ints, truth: Ints, parent: Ints, labels: list[Any], k: int) -> Ints:
    """A class that is its own parent has one label for two calls, and `predict` gives only that.

    So such a call counts as the row's class if it can, and else as its parent if it can.
    """
    label_of = np.array([*map(labels.index, labels), NO_CALL])
    is_class = (label_of[called] == truth) & (truth < k)
    is_parent = (parent >= 0) & (label_of[called] == label_of[k + parent])
    return np.where(is_class, truth, np.where(is_parent, k + parent, called))


def _by_row(
    model: Model,
    data: Any,
    index: "pd.Index[Any]",
    weights: Any = None,
    freq_weights: Any = None,
    groups: Any = None,
) -> tuple[Floats, Floats, Ints | None]:
    table = annotations_of(data) if is_table(data) else None
    if groups is not None:
        groups = _read_labels("groups", groups, index, table)
    if freq_weights is None and table is not None and model.setup.count_column in table.names:
        freq_weights = model.setup.count_column
    repeats = read_frequencies(freq_weights, index, table, width=1)
    return read_weights("weights", weights, index, table), repeats, groups


def weighted_to(
    shares: Floats, truth: Ints, weights: Floats, classes: Classes, notes: list[str]
) -> Floats:
    """`weights` scaled within classes, so that those have these `shares`. It adds to `notes`."""
    totals = np.bincount(truth, weights, len(classes))
    if not shares[totals > 0].any():
        raise VDAError("prior is 0 for every class in these rows. Give them a share.")
    notes.append("Rows are weighted to the shares in prior, except in the confusion table.")
    if (is_absent := (totals == 0) & (shares > 0)).any():
        notes.append(
            f"No row is of class {listing(compress(classes.labels, is_absent))}, which prior makes "
            f"{percent(shares[is_absent].sum())} of the population. So these figures are not the "
            "population's, but those of the other classes alone. Add rows of every class."
        )
        warn(notes[-1])
    return weights * shares[truth] / totals[truth]


def infer(
    fitted: Fitted, data: Any, y: Any, adjust: str, freq_weights: Any, study: Any
) -> Inference:
    check_choice("adjust", adjust, list(ADJUSTMENTS))
    model, design = fitted.model, fitted.model.setup.design
    model.require(Offer.COEFFICIENTS, "infer()")
    model.require(Offer.TRAINING, "infer()")
    if model.setup.has_ratios:
        raise VDAError("infer() tests single terms, and ratios tie them together. Use assess().")
    if not len(model.terms):
        raise VDAError("No term is selected, so there is nothing to test. Lower the penalty.")
    data, codes = split_codes(model, data, y)
    if seen := count_known_rows(model, fitted.fingerprints, data, codes):
        found = f"{seen:,} of these {len(codes):,} rows match the training rows"
        remedy = (
            "Terms selected on a row look significant on it, so pass only rows that were not used "
            "in fitting."
        )
        if count_known_rows(model, fitted.fingerprints, data, codes, beyond_doubt=True):
            raise VDAError(f"{found}. {remedy}")
        warn(f"{found}, which can be chance if the columns are closely related. {remedy}")
    columns = np.flatnonzero(np.isin(design.term_of_column, model.terms))
    checked = check_new_rows(data, model.predictor.columns, model.setup, model.tuned, True)
    # A test cannot take imputed values for measured ones.
    x, index = dense(model.prepare(data, columns).measured), checked.index
    incomplete = np.isnan(x).any(axis=1) | checked.is_failed
    _, repeats, _ = _by_row(model, data, index, freq_weights=freq_weights)
    study = _studies_of(model, data, index, study)
    is_kept, notes = _complete_rows(codes, incomplete | np.isnan(repeats))
    remedy = "The tests count each as a case, so their p-values are too small. Keep one of each."
    findings = [
        *checked.findings,
        repeated_cases(checked, model.setup, np.flatnonzero(is_kept), codes, remedy),
    ]
    warn_of_all(findings)
    notes += filter(None, findings)
    if study is None and model.setup.plan.has_studies:
        notes.append(
            "These rows are taken to be from one study. If they are from several, a lab's offset "
            "can pass for an effect, so pass study=."
        )
    kept = np.repeat(np.flatnonzero(is_kept), repeats[is_kept].astype(np.int64))
    x, owner = x[kept], design.term_of_column[columns]
    blocks = {design.term_names[term]: x[:, owner == term] for term in model.terms}
    interactions = {
        design.term_names[term]: [
            design.term_names[other]
            for other in model.terms.tolist()
            if term in design.hierarchy.parents.get(other, ())
        ]
        for term in model.terms.tolist()
    }
    labels = [term_label(model.setup, t) for t in model.terms]
    study = np.zeros(len(kept), np.int64) if study is None else study[kept]
    return infer_terms(blocks, interactions, codes[kept], study, adjust, notes, labels)


def _studies_of(model: Model, data: Any, index: "pd.Index[Any]", given: Any) -> Ints | None:
    """By default from the column that the fit took its own from, if these rows have it."""
    table = annotations_of(data) if is_table(data) else None
    if given is None and table is not None and model.setup.study_column in table.names:
        given = model.setup.study_column
    return None if given is None else _read_labels("study", given, index, table)


def _read_labels(argument: str, given: Any, index: "pd.Index[Any]", table: Table | None) -> Ints:
    codes = pd.factorize(per_row(argument, given, index, table))[0].astype(np.int64)
    if (codes < 0).any():
        raise VDAError(
            f"{argument} is missing in {row_name(index, int(codes.argmin()))}. Fill it in."
        )
    return codes
