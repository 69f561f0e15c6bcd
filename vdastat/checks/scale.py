"""Values of another kind than the call says: raw for logged, logged for raw, or two in one."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from vdastat.array_types import Array, Ints
from vdastat.checks.measurements import Measurements
from vdastat.design.value_kinds import (
    COUNTS,
    CT,
    INTENSITIES,
    KINDS,
    LARGEST_LOG,
    NAMES,
    READY,
    argument_for,
    ct_note,
    recognise,
)
from vdastat.errors import VDAError, listing
from vdastat.matrices import dense, submatrix
from vdastat.preprocessing.row_ranges import RowRanges
from vdastat.preprocessing.step import Batch
from vdastat.preprocessing.steps.row_kinds import RowKinds
from vdastat.wording import counted

_FEWEST_COLUMNS = 10  # for a block; fewer odd ones are covariates
_ONE_DEPTH = 0.7  # Totals over two parts of one table of counts correlate at least this highly.
_FOLD = 10  # Logs and raw intensities lie at least this many times apart.


def refuse_impossible(batch: Batch, columns: Ints, by_row: Array, names: Sequence[str]) -> None:
    """Refuse a value that its row's kind cannot have. `names` are those of all the columns."""
    if not (is_raw := by_row != KINDS.index(READY)).any():
        return
    ranges = RowRanges.of(batch, columns)
    is_negative = is_raw & (ranges.lowest < 0)
    is_too_late = (by_row == KINDS.index(CT)) & (ranges.highest > LARGEST_LOG)
    if not (is_wrong := is_negative | is_too_late).any():
        return
    row, places = int(is_wrong.argmax()), np.flatnonzero(np.isin(batch.columns, columns))
    values = dense(submatrix(batch.x, np.array([row]), places))[0]
    worst = np.nanargmin(values) if is_negative[row] else np.nanargmax(values)
    name, value_kind = names[batch.columns[places[worst]]], KINDS[by_row[row]]
    remedy = f"If it means not detected, set it to missing, or pass undetected=[{values[worst]:g}]."
    if value_kind == CT and is_negative[row]:
        remedy += " For delta Ct, or Ct that is already negated, leave preprocess out."
    elif is_negative[row]:
        remedy += (
            " If the values are already logged, leave preprocess out. If a background was "
            "subtracted, set those below 0 to 0."
        )
    raise VDAError(
        f"Column {name!r} holds {values[worst]:g}, which {NAMES[value_kind]} cannot. {remedy} If "
        "it is a covariate or of another kind, say which columns go together in blocks=."
    )


def two_blocks(values: Measurements) -> str:
    """Whole numbers beside fractions that do not follow their depth, or logs beside raw values."""
    block = values.block
    if not (block.has_steps or block.looked_raw) or values.n_columns < 2 * _FEWEST_COLUMNS:
        return ""
    sample = np.nan_to_num(values.sample)
    highest, varies = sample.max(axis=0), np.ptp(sample, axis=0) > 0
    is_count, is_other = values.is_like_a_count & (highest > 2), ~values.is_whole
    is_split = min(is_count.sum(), is_other.sum()) >= _FEWEST_COLUMNS
    if is_split:  # Estimated counts are partly fractions, but those rise with the whole ones.
        ranks = pd.DataFrame(sample @ np.column_stack([is_count, is_other])).rank().to_numpy()
        is_split = not (np.ptp(ranks, axis=0).all() and np.corrcoef(ranks.T)[0, 1] > _ONE_DEPTH)
        is_split &= np.mean(sample[:, is_other][sample[:, is_other] != 0] % 1 > 0) > 0.8
    if not is_split:
        is_count, is_other = (
            highest > _FOLD * LARGEST_LOG,
            varies & ~values.is_whole & (highest <= LARGEST_LOG),
        )
        is_between = varies & ~is_count & ~is_other
        fewest = min(is_count.sum(), is_other.sum())
        if fewest < _FEWEST_COLUMNS or _FOLD * is_between.sum() > fewest:
            return ""
    first, second = (
        f"{counted(int(own.sum()), 'column')}, such as {values.listed(np.flatnonzero(own)[:2])},"
        for own in (is_count, is_other)
    )
    return (
        f"The measurements look like two tables side by side: {first} are of another kind than "
        f"{second} yet all are treated alike. Pass blocks=, with preprocess for each block."
    )


def wrong_in_training(values: Measurements) -> str:
    rows, block = values.rows, values.block

    def where(is_meant: Sequence[bool]) -> str:
        studies = "" if all(is_meant) else f" of {listing(compress(rows.studies, is_meant))}"
        return f"The measurements{studies}"

    if block.looked_raw:
        found = next(own for own in block.value_kinds if own != READY)
        effect = "scaled to one depth and logged" if found == COUNTS else "logged"
        argument: object = found if len(set(block.value_kinds)) == 1 else "auto"
        return (
            f"{where([own != READY for own in block.value_kinds])} look like raw {NAMES[found]}, "
            f"which usually classify better once {effect}. Pass "
            f"preprocess={argument if block.name is None else {block.name: argument}!r}."
        )
    if block.preprocess not in (COUNTS, INTENSITIES):
        return ""
    batch = Batch.of(rows.x)
    highest = RowRanges.of(batch, block.columns).highest
    is_small = [
        highest[own].max() <= LARGEST_LOG
        and not RowRanges.are_whole(batch, block.columns)[own].all()
        for own in rows.by_study
    ]
    is_logged = [
        small and recognise(rows.x, own, block.columns) == READY
        for small, own in zip(is_small, rows.by_study, strict=True)
    ]
    if any(is_logged):
        return (
            f"{where(is_logged)} look as if they were already logged, and "
            f"preprocess={block.preprocess!r} logs them again. Pass preprocess='auto'."
        )
    if block.preprocess == COUNTS and any(is_small):
        return (
            f"{where(is_small)} look like shares, which are too small to be logged as counts. "
            "Pass the counts themselves, or preprocess='intensities'."
        )
    return ""


def wrong_in_new_rows(step: RowKinds, batch: Batch, names: Sequence[str]) -> str:
    """Under "auto" it refuses them, since the user never said what they are."""
    step.refuse_if_unclear("the model")
    told, finding = step.told(batch), ""
    if not step.has_several and (found := step.other_kind_of(batch)):
        finding = (
            f"The model takes {NAMES[step.trained[0]]}, and some of these look like "
            f"{NAMES[found]}. Pass values of the same kind, or use fit.adapt(data, "
            f"{argument_for(found)}).{ct_note(found)}"
        )
        if step.is_auto:
            raise VDAError(finding)
    refuse_impossible(batch, step.columns, told, names)
    if unseen := [own for own in step.others if KINDS.index(own) in told]:
        n_rows = int(np.isin(told, [KINDS.index(own) for own in unseen]).sum())
        return (
            f"{counted(n_rows, 'row')} were read as {listing(NAMES[own] for own in unseen)}, which "
            "no training study had. Calls are better after fit.adapt(data)."
        )
    return finding
