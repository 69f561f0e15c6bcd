"""The checks that are run on the training data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vdastat.array_types import Bools, Ints
from vdastat.checks import confounding, covariates, failed_samples, scale, totals
from vdastat.checks.copies import twins
from vdastat.checks.giveaways import giveaways
from vdastat.checks.measurements import CheckedRows, Measurements
from vdastat.checks.missing_codes import missing_code, missing_label
from vdastat.design.blocks import Block, is_in_blocks
from vdastat.design.dataset import Dataset
from vdastat.design.formula import label_of
from vdastat.design.value_kinds import KINDS, READY
from vdastat.model_selection.folds import Split
from vdastat.preprocessing.step import Batch

_REPLICATES = (
    "A model is tested on the twins of its training rows, so the held-out error is too low. Give "
    "each sample's rows one label in cv_groups, or keep one of them. In place of oversampling, "
    "pass class_weight='balanced'."
)


def checked_rows(dataset: Dataset) -> CheckedRows:
    studies = dataset.studies
    return CheckedRows(
        x=dataset.x,
        names=dataset.source.column_names,
        used=dataset.used,
        index=dataset.index,
        origin=dataset.origin,
        codes=dataset.codes,
        classes=dataset.classes.labels,
        study=None if studies is None else studies.of_row,
        studies=() if studies is None else studies.labels,
    )


def refuse_impossible_values(dataset: Dataset) -> None:
    rows, batch = checked_rows(dataset), Batch.of(dataset.x)
    for block in (block for block in dataset.blocks if block.raw_kinds):
        by_row = np.zeros(len(dataset.origin), np.int8)
        for own, value_kind in zip(rows.by_study, block.value_kinds, strict=True):
            by_row[own] = KINDS.index(value_kind)
        scale.refuse_impossible(batch, block.columns, by_row, rows.names)


def check_training_data(
    dataset: Dataset, splits: Sequence[Split], imputes: bool, has_groups: bool
) -> list[str]:
    rows, source = checked_rows(dataset), dataset.source
    is_covariate = source.is_plain[source.term_of_column]
    is_covariate &= ~is_in_blocks(dataset.blocks, len(is_covariate))
    others = Block(columns=np.flatnonzero(is_covariate), value_kinds=[READY] * len(rows.by_study))
    rest, blocks = Measurements(rows, others), [Measurements(rows, b) for b in dataset.blocks]
    if dataset.lacks is not None:
        by_block = [replace(rows, used=rows.used[~own[rows.used]]) for own in dataset.lacks.T]
        blocks = [Measurements(*pair) for pair in zip(by_block, dataset.blocks, strict=True)]
    findings = [missing_label(f"The response {dataset.classes.name!r}", dataset.classes.labels)]
    for atom, encoding in dataset.design.encodings.items():
        # A level such as "unknown" is often meant, so only a table's mark for missing counts.
        marked = [level for level in encoding.levels or () if str(level).startswith("[")]
        findings.append(missing_label(f"Column {label_of(atom)!r}", marked))
    for block, lacks in zip(
        dataset.blocks, () if dataset.lacks is None else dataset.lacks.T, strict=False
    ):
        findings.append(block.introduce(confounding.lacking_by_class(rows, lacks)))
    findings += giveaways(dataset, has_groups)
    annotations = (source.assay and source.assay.obs_columns) or ()
    for values in (values for values in blocks if values.n_columns):
        # A code or a second table would also upset the checks that follow them.
        own = [missing_code(values) or scale.two_blocks(values)]
        confounders = (
            confounding.depth_by_class(values),
            confounding.missing_by_class(values, imputes),
        )
        if not own[0]:
            own = [" ".join(filter(None, [scale.wrong_in_training(values), *confounders]))]
            own += [totals.swamping(values) or covariates.covariate_among(values, annotations)]
            own += [covariates.measurement_among(rest, values) if rest.n_columns else ""]
        own += [
            failed_samples.failed_in_training(values),
            failed_samples.unmeasured_in_study(values),
        ]
        findings += map(values.block.introduce, own)
    if rest.n_columns:
        findings.append(missing_code(rest))

    def are_parted(first: Ints, second: Ints) -> Bools:
        is_parted = np.zeros(len(first), bool)
        if rows.study is not None:
            is_parted |= rows.study[first] != rows.study[second]
        for split in splits[:10]:
            is_parted |= np.isin(first, split.test) & np.isin(second, split.train)
        return is_parted

    widest = max([*blocks, rest], key=lambda values: values.n_columns)
    if splits and widest.n_columns:
        findings.append(twins(widest, are_parted, _REPLICATES))
    return list(filter(None, findings))
