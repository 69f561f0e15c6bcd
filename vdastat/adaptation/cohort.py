"""A new cohort's own steps: each block's are replaced by those that suit its values."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vdastat.adaptation.reference import Reference
from vdastat.array_types import Floats, Ints
from vdastat.checks.failed_samples import is_unmeasured
from vdastat.design.blocks import Block
from vdastat.design.value_kinds import CT, INTENSITIES, KINDS, READY, recognise
from vdastat.matrices import column_sums, dense
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.step import (
    AFTER_CONVERSION,
    Batch,
    BlockStep,
    LearningRows,
    Recipe,
    Step,
)
from vdastat.preprocessing.steps.counts import LogCounts
from vdastat.preprocessing.steps.detection_limits import DetectionLimits
from vdastat.preprocessing.steps.row_kinds import RowKinds
from vdastat.preprocessing.steps.study_offsets import StudyOffsets
from vdastat.preprocessing.training_data import TrainingData
from vdastat.weights import Weights

_ENOUGH_ROWS = (
    10  # With no more to go on, a column that none of this many detects was not measured.
)


def recognised(block: Block, step: RowKinds | None, batch: Batch) -> str:
    """The kind of a block's values in a cohort. `step` is the trained model's."""
    places = np.flatnonzero(np.isin(batch.columns, block.columns))
    if (found := recognise(batch.x, np.arange(batch.x.shape[0]), places)) != READY:
        return found
    # A few rows or columns do not show their kind alone, so they are compared with training.
    step = step or RowKinds(columns=block.columns, trained=[READY])
    if len(step.trained) == 1:
        return step.other_kind_of(batch) or step.trained[0]
    return KINDS[int(np.bincount(step.told(batch), minlength=1).argmax())]


def in_cohort(block: Block, value_kind: str) -> Block:
    """The block as a lab has it whose values are all of one kind."""
    preprocess = value_kind if value_kind != READY or block.preprocess else None
    return replace(block, preprocess=preprocess, value_kinds=[value_kind])


def pipeline_for(
    trained: Pipeline,
    blocks: Sequence[Block],
    batch: Batch,
    inspect: Callable[[BlockStep, Batch], None] | None = None,
) -> tuple[Pipeline, Batch]:
    """The steps for a lab that measured this raw batch, and the part of it that was measured.

    `inspect` sees each step of the trained model that the lab takes over, with its batch.
    """
    n_rows, batch = batch.x.shape[0], batch.on(_measured_columns(trained, blocks, batch))
    has_columns = [bool(n_rows) and np.isin(block.columns, batch.columns).any() for block in blocks]

    def taken_over(step: BlockStep, given: Batch) -> Step:
        if inspect is not None:
            inspect(step, given)
        return step.for_cohort(given)

    def suited(step: Step, given: Batch) -> Step:
        if isinstance(step, LogCounts):  # Scaled as in training, counts get no shift from that.
            old = trained.find(LogCounts, step.block)
            return taken_over(old if old and old.is_learned else step, given)
        if isinstance(step, DetectionLimits):
            return step.no_higher_than(trained.find(DetectionLimits, step.block))
        return step

    codes, ones = np.zeros(n_rows, np.int64), np.ones(n_rows)
    everyone = LearningRows(np.arange(n_rows), codes, Weights(ones, ones, np.ones(1), None))
    own = [b if has else Block() for b, has in zip(blocks, has_columns, strict=True)]
    learned, logs = Pipeline.learn(
        Recipe(own, 0, batch.columns), batch, everyone, AFTER_CONVERSION, suited
    )
    steps = list(learned.steps)
    for step in trained.steps:
        if isinstance(step, StudyOffsets):  # The lab's own shift takes the place of any offsets.
            steps.append(StudyOffsets())
        elif not isinstance(step, BlockStep) or not has_columns[step.block]:
            steps.append(step)
        elif step.position >= AFTER_CONVERSION:
            steps.append(taken_over(step, logs))
    return replace(trained, steps=sorted(steps, key=lambda step: step.order)), batch


def _measured_columns(trained: Pipeline, blocks: Sequence[Block], batch: Batch) -> Ints:
    """All but those that are never detected, where that cannot be because they are low."""
    n_rows, absent = batch.x.shape[0], [batch.columns[:0]]
    for number, block in enumerate(blocks):
        if not block.raw_kinds & {INTENSITIES, CT}:
            continue
        own = batch.on(np.intersect1d(batch.columns, block.columns))
        n_detected = column_sums(own.x, np.ones((1, n_rows)), lambda values: values > 0)[0]
        is_absent = (n_detected == 0) & (n_rows >= _ENOUGH_ROWS)
        if (step := trained.find(DetectionLimits, number)) and step.is_learned:
            rates = step.miss_rates[np.isin(step.columns, own.columns)]
            is_absent &= is_unmeasured(n_detected, n_rows, rates)
        absent.append(own.columns[is_absent])
    return np.setdiff1d(batch.columns, np.concatenate(absent))


def prepared_cohort(pipeline: Pipeline, batch: Batch, columns: Ints) -> Floats:
    """The model's `columns`, with NaN for those that the batch lacks and for rows that failed."""
    is_present = np.isin(pipeline.outputs[columns], batch.columns)
    x = np.full((batch.x.shape[0], len(columns)), np.nan)
    prepared = pipeline.apply(batch, columns[is_present])
    x[:, is_present] = dense(prepared.measured)
    if prepared.is_failed is not None:
        x[prepared.is_failed] = np.nan
    return x


def left_out(
    data: TrainingData, pipeline: Pipeline, rows: Ints, reference: Reference
) -> tuple[Pipeline, Floats, Floats]:
    """A training study as a cohort: its steps, and the reference's columns and covariates."""
    assert data.study is not None
    recipe, needed = data.recipe, pipeline.needs(reference.columns)
    batch = replace(data.read(rows, needed), study=None)
    study = data.study[rows[0]]
    blocks = [in_cohort(b, b.value_kinds[study] if b.preprocess else READY) for b in recipe.blocks]
    pipeline, batch = pipeline_for(pipeline, blocks, batch)
    covariates = data.prepared(pipeline, rows, reference.covariates).measured
    return pipeline, prepared_cohort(pipeline, batch, reference.columns), covariates
