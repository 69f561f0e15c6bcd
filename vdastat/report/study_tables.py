"""What reports say of studies."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from vdastat.array_types import Floats
from vdastat.errors import VDAError
from vdastat.metrics.cv_intervals import times_tested
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.report.document import Grid
from vdastat.wording import percent, shown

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
    labels = setup.sample.study_labels
    if len(labels) == 1:
        return [["Studies", "only one, so nothing is known about transfer to another"]]
    return [["Studies", f"{len(labels):,}, each with its offsets taken out in fitting"]] * bool(
        labels
    )
