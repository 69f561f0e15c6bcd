"""An assessment's measures within each level of some column."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Array
from vdastat.design.alignment import per_row
from vdastat.design.columns import as_level, as_objects, ordered_levels
from vdastat.design.table import Table
from vdastat.errors import VDAError
from vdastat.metrics.calls import Calls, brier_scores
from vdastat.metrics.intervals import UNDEFINED, Estimate
from vdastat.report.document import Grid
from vdastat.wording import shown

_MOST_LEVELS, _FEWEST_CASES, _FEWEST_OF_A_CLASS = 50, 20, 5
_MISSING = "(missing)"


def read_subgroups(by: Any, index: "pd.Index[Any]", table: Table | None) -> "pd.Series[Any]":
    """Each row's level, as a Categorical in the levels' own order."""
    column = per_row("by", by, index, table)
    values = [_MISSING if value is None else as_level(value) for value in as_objects(column)]
    order = getattr(column.dtype, "categories", None)
    levels = ordered_levels(as_objects(column), order) + ([_MISSING] if _MISSING in values else [])
    if len(levels) > _MOST_LEVELS:
        raise VDAError(
            f"by has {len(levels):,} different values, and subgroups need at most {_MOST_LEVELS}. "
            "Cut a number into bands first, as with pandas.cut."
        )
    categories = pd.Index(list(dict.fromkeys(levels)), dtype=object)
    return pd.Series(pd.Categorical(values, categories), name=column.name)


def subgroup_frame(calls: Calls, levels: "pd.Series[Any]") -> pd.DataFrame:
    """`levels` has an entry for each call."""
    rows, codes = {}, levels.cat.codes.to_numpy()
    for code in np.unique(codes):
        own, row = calls.take(codes == code), dict[str, Any]()
        for name, estimate in _measures(own).items():
            row |= {
                name: estimate.value,
                f"{name}_low": estimate.low,
                f"{name}_high": estimate.high,
            }
        brier = own.mean(brier_scores(own.truth, own.probabilities))
        rows[code] = {
            "cases": len(own.truth),
            **row,
            "brier": brier,
            "note": _caution(own.truth, calls),
        }
    index = pd.Index([levels.cat.categories[code] for code in rows], name=levels.name)
    return pd.DataFrame(list(rows.values()), index)


def _measures(calls: Calls) -> dict[str, Estimate]:
    outcomes, has_two = calls.outcomes, len(np.unique(calls.truth)) > 1
    found = {
        "error": calls.share(outcomes["wrong"], ~outcomes["no_call"]),
        "auc": calls.auc(),
        "calibration_slope": calls.calibration_slope() if has_two else UNDEFINED,
    }
    if (positive := calls.positive_class) is not None:
        found |= calls.diagnostics(positive)
        found["calibration_intercept"] = calls.calibration_intercept(positive)
    return found


def _caution(truth: Array, everyone: Calls) -> str:
    classes, counts = np.unique(truth, return_counts=True)
    if len(classes) == 1:
        return f"one class only, {shown(everyone.labels[classes[0]])}"
    if len(truth) < _FEWEST_CASES:
        return "too few rows to judge"
    if counts.min() < _FEWEST_OF_A_CLASS:
        return f"too few rows of {shown(everyone.labels[classes[counts.argmin()]])}"
    return ""


def subgroup_grids(table: pd.DataFrame, positive: Any) -> list[Grid | str]:
    def estimate(row: "pd.Series[Any]", name: str) -> Estimate:
        return Estimate(row[name], row[f"{name}_low"], row[f"{name}_high"])

    caption = f"By {shown(table.index.name or 'subgroup')}; 95% intervals in brackets"
    rows = [
        [
            shown(level),
            f"{row['cases']:,}",
            estimate(row, "error").as_percent(),
            estimate(row, "auc").as_number(2),
            estimate(row, "calibration_slope").as_number(1),
        ]
        for level, row in table.iterrows()
    ]
    grids: list[Grid | str] = [
        Grid(rows, ["", "cases", "error", "AUC", "calibration slope"], caption, "lr")
    ]
    if "sensitivity" in table:
        rows = [
            [
                shown(level),
                *(estimate(row, name).as_percent() for name in ("sensitivity", "specificity")),
                estimate(row, "calibration_intercept").as_number(1),
            ]
            for level, row in table.iterrows()
        ]
        grids.append(
            Grid(
                rows,
                ["", "sensitivity", "specificity", "calibration intercept"],
                f"With {shown(positive)} as positive",
                "lr",
            )
        )
    notes = [f"{shown(level)} has {note}." for level, note in table["note"].items() if note]
    return [*grids, *([f"Caution: {' '.join(notes)}"] if notes else [])]
