"""What reports say of studies and of normalised rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from vdastat.array_types import Floats
from vdastat.errors import VDAError
from vdastat.model.model import Model
from vdastat.model.setup import Setup
from vdastat.report.document import Grid
from vdastat.report.held_out import times_tested
from vdastat.wording import counted, percent, shown

_HEADS = {"within": "within studies", "left_out": "left out", "adapted": "left out, adapted"}


def study_frame(setup: Setup, wrong: Mapping[str, Floats | None]) -> pd.DataFrame:
    """From how often each row was wrong under each heading; NaN if it was not tested."""
    sample, used = setup.sample, setup.sample.used
    assert sample.study is not None
    study, weights = sample.study[used], sample.weights.scoring[used]
    frame = pd.DataFrame({"cases": np.bincount(study)}, pd.Index(sample.study_labels, name="study"))
    for name, by_row in wrong.items():
        own = np.full(len(used), np.nan) if by_row is None else by_row[used].astype(float)
        totals = np.bincount(study, weights * ~np.isnan(own))
        frame[name] = np.bincount(study, weights * np.nan_to_num(own)) / np.where(
            totals, totals, np.nan
        )
    return frame


def model_studies(model: Model) -> pd.DataFrame:
    transfer, times_wrong = model.tuned.transfer, model.tuned.scores.times_wrong
    if transfer is None or times_wrong is None:
        raise VDAError("study_table() needs several studies, and folds. Fit again with study=.")
    times = times_tested(model.setup)
    wrong = {
        "within": times_wrong[model.point] / np.where(times, times, np.nan),
        "left_out": transfer.is_wrong[model.point],
        "adapted": transfer.is_wrong_adapted if transfer.point == model.point else None,
    }
    return study_frame(model.setup, wrong)


def study_grid(frame: pd.DataFrame) -> Grid:
    means = frame.mean()
    rows = [
        [shown(study), f"{row['cases']:,.0f}", *(percent(row[name]) for name in _HEADS)]
        for study, row in frame.iterrows()
    ]
    rows.append(["mean of studies", "", *(percent(means[name]) for name in _HEADS)])
    return Grid(rows, ["", "cases", *_HEADS.values()], "Error by study", "lr")


def study_facts(setup: Setup) -> list[list[str]]:
    labels, facts = setup.sample.study_labels, []
    if len(labels) == 1:
        facts = [["Studies", "only one, so nothing is known about transfer to another"]]
    elif labels:
        facts = [["Studies", f"{len(labels):,}, each with its offsets taken out in fitting"]]
    if setup.why_normalized:
        chosen = inputs_text(setup) or "none"
        facts.append(["Normalisation", f"{chosen}. Chosen by {setup.why_normalized}"])
    elif setup.normalize is not None:
        facts.append(["Normalisation", inputs_text(setup) or f"{setup.normalize}, in each fold"])
    return facts


def inputs_text(setup: Setup) -> str:
    """What the measurements in an equation stand for; empty if they are the data's own values."""
    if setup.normalization is None:
        return ""
    is_expected, then = setup.normalization.is_expected, ""
    columns = counted(int(is_expected.sum()), "measured column")
    if not is_expected.all():
        offset, factor = setup.normalization.correction(is_expected / is_expected.sum())
        then = f"; then times {factor:.8g}, plus {offset:.8g}, for the columns that are absent"
    return {
        "zscore": f"z-scores within each row: (value - mean) / SD over its {columns} (ddof 0)",
        "rank": f"ranks within each row: (rank - 1/2) / n over its {columns}, with ties averaged",
        "ratio": "log-scale values as measured; their slopes sum to zero, so a row's level cancels",
    }[setup.normalization.method] + then
