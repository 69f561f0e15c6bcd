"""What reports say of studies."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from vdastat.array_types import Floats
from vdastat.errors import VDAError
from vdastat.metrics.cv_intervals import held_out_sampling, times_tested, within_weights
from vdastat.metrics.intervals import Estimate
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.report.document import Grid
from vdastat.weights import NEGLIGIBLE
from vdastat.wording import percent, shown

_HEADS = {"within": "within", "left_out": "left out", "adapted": "left out, adapted"}
ERRORS_BY_STUDY = ["cases", *_HEADS]


def study_frame(setup: Setup, wrong: Mapping[str, Floats | None], within: Floats) -> pd.DataFrame:
    """From how often each row was wrong under each heading; NaN if it was not tested.

    `within` holds the weights for the folds within studies.
    """
    sample, used = setup.sample, setup.sample.used
    assert sample.study is not None
    study, untested = sample.study[used], np.full(len(sample.study), np.nan)
    frame = pd.DataFrame({"cases": np.bincount(study)}, pd.Index(sample.study_labels, name="study"))
    by_row = {name: untested if own is None else own.astype(float) for name, own in wrong.items()}
    for name, own in by_row.items():
        frame[name] = sample.mean_by_study(own, within if name == "within" else None)
    # `at_one_mix` gives a study of one class next to no weight, as nothing can be compared within
    # it.
    shares = np.bincount(study, within[used]) / np.bincount(study, sample.weights.scoring[used])
    frame.loc[shares < np.sqrt(NEGLIGIBLE), "within"] = np.nan
    for name in ("left_out", "adapted"):
        limits = []
        for rows in (used[study == s] for s in range(len(frame))):
            sampling = held_out_sampling(setup, rows, sample.weights.scoring[rows], by_study=True)
            limits.append(
                sampling.share(by_row[name][rows] == 1, ~np.isnan(by_row[name][rows])).interval
            )
        frame[[f"{name}_low", f"{name}_high"]] = limits
    return frame


def model_studies(model: Model) -> pd.DataFrame:
    transfer, times_wrong = model.tuned.transfer, model.tuned.scores.times_wrong
    if transfer is None or times_wrong is None:
        raise VDAError("study_table() needs several studies, and folds. Fit again with study=.")
    times = times_tested(model.setup)
    wrong = {
        "within": times_wrong[model.point] / np.where(times, times, np.nan),
        "left_out": transfer.is_wrong[model.point],
        "adapted": transfer.adapted_errors(model.point),
    }
    return study_frame(model.setup, wrong, within_weights(model))


def study_grid(frame: pd.DataFrame) -> Grid:
    def cell(row: "pd.Series[float]", name: str) -> str:
        limits = row.get(f"{name}_low", np.nan), row.get(f"{name}_high", np.nan)
        return Estimate(row[name], *limits).as_percent()

    rows = [
        [shown(study), f"{row['cases']:,.0f}", *(cell(row, name) for name in _HEADS)]
        for study, row in frame.iterrows()
    ]
    means = frame[list(_HEADS)].mean(skipna=False).fillna({"within": frame["within"].mean()})
    rows.append(["mean of studies", "", *(percent(means[name]) for name in _HEADS)])
    return Grid(
        rows, ["", "cases", *_HEADS.values()], "Error by study; 95% intervals in brackets", "lr"
    )


def study_facts(setup: Setup) -> list[list[str]]:
    labels = setup.sample.study_labels
    if len(labels) == 1:
        return [["Studies", "only one, so nothing is known about transfer to another"]]
    return (
        [["Studies", f"{len(labels):,}, each with its offsets taken out in fitting"]]
        if labels
        else []
    )


def flattening_text(model: Model) -> str:
    """If the left-out studies call for far less confidence than rows of a known lab would."""
    if model.tuned.transfer is None or model.adaptation or not len(model.terms):
        return ""
    within = model.tuned.transfer.inverse_temperature_within[model.point]
    if (share := model.tuned.scores.inverse_temperature[model.point] / within) > 2 / 3:
        return ""
    return (
        f"set for an unknown lab, so log odds are {share:.2g} times those within a study; "
        "adapt() sharpens the risks, effects and cut-offs for one lab"
    )
