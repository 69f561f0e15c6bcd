"""`adapt`: the same model, set to the scale of another lab. docs/study-methods.md has the method.

`reference.py` keeps what the training rows were like. `shift.py` estimates how a cohort has moved
from that, using `mixture.py` for its mix of classes. `adapted_model.py` then rewrites the model.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from vdastat.adaptation import cohort
from vdastat.adaptation.adapted_model import AdaptedModel, frozen, without_columns
from vdastat.adaptation.reference import Reference, has_usable_columns
from vdastat.adaptation.shift import Adaptation, estimate_shift
from vdastat.array_types import Floats, Ints
from vdastat.checks import cohort as checks
from vdastat.checks.missing_codes import code_in
from vdastat.checks.scale import refuse_impossible
from vdastat.design.alignment import per_row
from vdastat.design.blocks import Block, by_block, undetected_by_block
from vdastat.design.cells import annotations_of, table_of
from vdastat.design.formula import columns_in
from vdastat.design.table import is_table
from vdastat.design.value_kinds import COUNTS, KINDS, PREPROCESS, READY
from vdastat.errors import VDAError, check_choice, listing, warn, warn_of_all
from vdastat.matrices import dense, filled
from vdastat.model_selection.parallel import one_blas_thread
from vdastat.models.fingerprints import fingerprints_of_anchors, kept_through_adapting
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model, Offer
from vdastat.prediction.call_rule import CallRule
from vdastat.preprocessing.new_data import given_totals, read_columns, readable
from vdastat.preprocessing.step import Batch, BlockStep
from vdastat.preprocessing.steps.not_detected import NotDetected
from vdastat.preprocessing.steps.row_kinds import RowKinds
from vdastat.wording import percent

# A column that moved this many SDs, and this many times as far as the median column, was most
# likely not measured at all.
_WILD_SHIFT = 5
# Labelled rows raise a warning if they are called wrongly more often than the usual error plus this
# allowance for a new lab could explain, by a binomial test at this level.
_ERROR_ALLOWANCE, _LABEL_TEST_LEVEL = 0.1, 0.01


def adapt(fitted: Fitted, data: Any, y: Any, preprocess: Any, undetected: Any) -> Model:
    """Read the cohort through the model's pipeline, adapt to it, and warn of anything amiss."""
    model = replace(fitted.model, rule=CallRule())  # The checks below judge the plain calls.
    model.require(Offer.TRAINING, "adapt()")
    model.require(Offer.COEFFICIENTS, "adapt()")
    setup, reference = model.setup, reference_of(model)
    if not np.isin(model.linear.columns, reference.columns).any():
        raise VDAError(
            "adapt() shifts measurements, the plain numeric terms that are penalised, and this "
            "model has none. Use it as it is, with prior= for another mix of classes."
        )
    model, x, index = _read_cohort(model, data, reference, preprocess, undetected)
    codes = np.full(len(x), -1)
    if y is not None:
        codes = setup.classes.encode(_labels(y, index, data))
    is_read = ~np.isnan(x).all(axis=1)
    covariates = _read_covariates(model, data, reference, len(x))
    _refuse_if_factors_absent(model, reference.columns[np.isnan(x).all(axis=0)])
    adapted = adapted_to(model, reference, x[is_read], covariates[is_read], codes[is_read])
    adapted.on_own_values(adapted.linear.intercept, adapted.linear.slopes)  # This may refuse too.
    if len(absent := adapted.found.absent):
        before, after = map(percent, adapted.found.errors)
        warn(
            f"The cohort lacks {listing((setup.design.column_names[j] for j in absent), 12)}, so "
            f"the other columns stand in. That costs about {after} error in place of {before}, "
            "by a Gaussian model of the training rows."
        )
    _warn_of_wild_shifts(adapted)
    _warn_of_labels(adapted, model, reference, np.c_[x, covariates], codes)
    if doubt := adapted.doubt():
        warn(
            f"{doubt[0].upper()}{doubt[1:]}. It can still help a lab that differs more than those "
            "did, so compare both models on some labelled rows."
        )
    found = replace(adapted.found, anchors=fingerprints_of_anchors(adapted, data, codes))
    return replace(
        adapted, adaptation=found, fingerprints=kept_through_adapting(model, fitted.fingerprints)
    )


def _refuse_if_factors_absent(model: Model, absent: Ints) -> None:
    """Other columns can stand in for a measurement, but not within a term that is made from it."""
    design = model.setup.design
    built = [design.terms[term] for term in model.terms if not design.is_plain[term]]
    if needed := sorted({design.column_names[j] for j in absent}.intersection(columns_in(built))):
        raise VDAError(
            f"The cohort has no values of {listing(needed)}, which an interaction or a computed "
            "term needs. Add them, or fit again without those terms."
        )


def _read_covariates(model: Model, data: Any, reference: Reference, n_rows: int) -> Floats:
    """One term at a time, so that the cohort may lack some."""
    design, columns = model.setup.design, reference.covariates
    z, lacking = np.full((n_rows, len(columns)), np.nan), []
    for term in np.unique(design.term_of_column[columns]):
        is_own = design.term_of_column[columns] == term
        if is_table(data) and not all(
            name in table_of(data, design.assay) for name in columns_in([design.terms[term]])
        ):
            lacking.append(design.term_names[term])
        else:
            z[:, is_own] = dense(model.prepare(data, columns[is_own]).measured)
    if lacking:
        warn(
            f"The cohort lacks the covariate {listing(lacking)}, so whatever that explains is "
            "taken for the lab's shift. Add it if the cohort differs in it from the training "
            "rows."
        )
    return z


def _usual_error(model: Model) -> float:
    """The error in left-out studies once adapted to, or with one study the held-out error."""
    transfer = model.tuned.transfer
    if transfer is None or transfer.is_wrong_adapted is None:
        return float(model.tuned.scores.error[model.point])
    return float(transfer.is_wrong_adapted[model.setup.sample.used].mean())


def _warn_of_wild_shifts(adapted: AdaptedModel) -> None:
    columns, sizes = adapted.linear.columns, np.abs(adapted.found.shifts)
    usual = max(np.median(sizes[adapted.setup.is_measurement[columns]]), 1)
    if len(wild := columns[sizes > _WILD_SHIFT * usual]):
        warn(
            f"{listing(adapted.setup.design.column_names[j] for j in wild)} shifted far more than "
            "the other columns. If it was not measured, drop it from the cohort: do not fill it in."
        )


def _warn_of_labels(
    adapted: AdaptedModel, model: Model, reference: Reference, x: Floats, codes: Ints
) -> None:
    """If the labelled rows contradict the model. `x` has the reference's columns and covariates."""
    linear, is_labelled = adapted.linear, codes >= 0
    known = pd.DataFrame(x[is_labelled], columns=np.r_[reference.columns, reference.covariates])
    rows = filled(known.reindex(columns=linear.columns).to_numpy(), linear.center)
    n_wrong = int((adapted.classify(adapted.linear.coordinates(rows)) != codes[is_labelled]).sum())
    expected = min(_usual_error(model) + _ERROR_ALLOWANCE, 1.0)
    if n_wrong and scipy.special.bdtrc(n_wrong - 1, len(rows), expected) < _LABEL_TEST_LEVEL:
        warn(
            f"Even once adapted, the measurements call {n_wrong:,} of the {len(rows):,} labelled "
            "rows wrongly. Check the labels, and that values rise with expression. For Ct, pass "
            "preprocess='ct'."
        )


def reference_of(model: Model) -> Reference:
    """The training rows' description, on at least the measurements that the model uses."""
    kept, columns = model.tuned.reference, model.predictor.columns
    is_measurement = model.setup.is_measurement[columns]
    if kept is None or not np.isin(columns[is_measurement], kept.columns).all():
        spread = model.candidates.scaling.spread[columns]
        kept = Reference.from_profile(model.profile("adapt()"), spread).at(is_measurement)
    return kept.for_columns(columns, model.setup.is_ratio)


def _asked_blocks(model: Model, preprocess: Any, undetected: Any) -> list[Block]:
    """The model's blocks with the cohort's `preprocess`, and with its codes beside their own."""
    blocks = []
    names = [block.name for block in model.setup.blocks]
    for block, asked in zip(
        model.setup.blocks, by_block("preprocess", preprocess, names, "same"), strict=True
    ):
        if asked is not None:
            check_choice("preprocess", asked, (*PREPROCESS, "same"))
        is_same = asked in ("same", block.preprocess, "auto")
        asked = block.preprocess if asked == "same" else asked
        blocks.append(
            replace(block, preprocess=asked, undetected=block.undetected if is_same else ())
        )
    further = undetected_by_block(undetected, names, [bool(block.preprocess) for block in blocks])
    return [
        replace(b, undetected=[*b.undetected, *own]) for b, own in zip(blocks, further, strict=True)
    ]


def _read_cohort(
    model: Model, data: Any, reference: Reference, preprocess: Any, undetected: Any
) -> tuple[Model, Floats, "pd.Index[Any]"]:
    """The model with steps for this cohort, and the reference's columns, NaN where absent."""
    setup, trained, names = model.setup, model.pipeline, model.setup.source.column_names
    asked, needed = _asked_blocks(model, preprocess, undetected), trained.needs(reference.columns)
    for block in asked:
        if block.normalize != "ratio" and block.preprocess in (COUNTS, "auto"):
            needed = np.union1d(needed, block.columns)
    readers = list(filter(None, map(NotDetected.of, asked, range(len(asked)))))
    data = readable(setup.source, readers, data, needed)
    x, held, index = read_columns(setup.source, data, needed[:0], needed)
    batch, blocks, findings = (
        Batch(x, held, totals=given_totals(trained, setup.source, data)),
        [],
        [],
    )
    for number, (block, own) in enumerate(zip(setup.blocks, asked, strict=True)):
        step, value_kind = trained.find(RowKinds, number), own.preprocess or READY
        if value_kind == "auto":
            value_kind = cohort.recognised(block, step, batch)
        else:
            findings.append(block.introduce(checks.wrong_kind(value_kind, block, step, batch)))
        refuse_impossible(batch, block.columns, np.full(len(index), KINDS.index(value_kind)), names)
        blocks.append(replace(cohort.in_cohort(block, value_kind), undetected=own.undetected))
        findings.append(code_in(batch, block, value_kind, names, index, np.arange(len(index))))

    def inspect(step: BlockStep, given: Batch) -> None:
        block = setup.blocks[step.block]
        findings.append(block.introduce(checks.before_step(step, block, given, names)))

    pipeline, batch = cohort.pipeline_for(trained, blocks, batch, inspect)
    x = cohort.prepared_cohort(pipeline, batch, reference.columns)
    for block in (block for block in blocks if not block.raw_kinds):
        is_own = setup.in_blocks([block])[reference.columns]
        findings.append(
            block.introduce(checks.wrong_scale(batch, block, x[:, is_own], reference.at(is_own)))
        )
    is_absurd, finding = checks.absurd_values(x, reference, setup.design.column_names, index)
    warn_of_all([*findings, finding])
    model = replace(model, tuned=replace(model.tuned, pipeline=pipeline))
    return model, np.where(is_absurd, np.nan, x), index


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


def can_adapt(model: Model, reference: Reference, x: Floats) -> bool:
    """Whether a cohort has any of the model's measurements."""
    seen = reference.columns[~np.isnan(x).all(axis=0)]
    return has_usable_columns(np.intersect1d(model.linear.columns, seen), model.setup.is_ratio)


def adapted_to(
    model: Model, reference: Reference, x: Floats, covariates: Floats, codes: Ints
) -> AdaptedModel:
    """From a cohort on the reference's columns; `codes` is -1 where a row has no label."""
    linear, is_seen = model.linear, ~np.isnan(x).all(axis=0)
    is_absent = np.isin(linear.columns, reference.columns[~is_seen])
    is_shifted = np.isin(linear.columns, reference.columns[is_seen])
    if not can_adapt(model, reference, x):
        names = [model.setup.design.column_names[j] for j in linear.columns[is_absent]]
        raise VDAError(
            f"The cohort has no values of {listing(names)}, and too little of the model is left. "
            "Check that it has rows and the same column names, or fit again on its columns."
        )
    errors = np.zeros(2)
    with one_blas_thread():
        if is_absent.any():
            linear, errors = without_columns(model, reference, is_absent)
        reference, is_shifted = reference.at(is_seen), is_shifted[~is_absent]
        places = np.searchsorted(reference.columns, linear.columns[is_shifted])
        slopes = reference.slopes_of(linear)
        shift = estimate_shift(reference, slopes, x[:, is_seen], covariates, codes)
    shifts = np.zeros(len(linear.columns))
    shifts[is_shifted] = (shift.offsets / np.sqrt(reference.variances))[places]
    n_labelled, absent = int((codes >= 0).sum()), model.linear.columns[is_absent]
    # The mixture's standard error assumes Gaussian classes. Half of the error rate is added to it,
    # as a model that often errs is a sign that they are not.
    se = np.hypot(shift.mix_se, _usual_error(model) / 2 * (1 - n_labelled / len(x)))
    found = Adaptation(len(x), n_labelled, shift.scale, shifts, shift.mix, se, absent, errors)
    setup = replace(model.setup, call=f"{model.setup.call}.adapt(...)", panel=None)
    return AdaptedModel(
        setup, frozen(model, linear, reference, shift, len(x)), 0, "given", (), found
    )
