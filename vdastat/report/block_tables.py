"""Tables by block, and by member of a stack."""

from typing import Any

import numpy as np
import pandas as pd

from vdastat.errors import VDAError
from vdastat.metrics.cv_intervals import leading_error
from vdastat.model_selection.block_value import on_blocks, p_value
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model
from vdastat.report.document import Grid
from vdastat.wording import percent, shown


def block_frame(fitted: Fitted, data: Any) -> pd.DataFrame:
    model, setup = fitted.model, fitted.model.setup
    if setup.blocks[0].name is None:
        raise VDAError("block_table() needs blocks. Fit again with blocks={'rna': genes, ...}.")
    model.require_folds("block_table()")
    rows, each = fitted.training_rows(data, "block_table()"), np.eye(len(setup.blocks), dtype=bool)
    sets = {tuple(own) for own in (*each, *~each)}  # With two blocks, these come in pairs.
    models = {own: on_blocks(model, rows, np.array(own)) for own in sets}
    alone, without = ([models[tuple(own)] for own in table] for table in (each, ~each))
    columns = {
        "n_columns": [setup.columns_reading(own).sum() for own in each],
        "n_selected": setup.reads_block[:, model.terms].sum(axis=1),
        "error_alone": [leading_error(own).value for own in alone],
        "error_without": [leading_error(own).value for own in without],
        "p_value": setup.runner().on_all_rows(
            rows, lambda training: [p_value(training, *pair) for pair in enumerate(without)]
        ),
    }
    return pd.DataFrame(columns, pd.Index([block.name for block in setup.blocks], name="block"))


def block_grid(table: pd.DataFrame, model: Model) -> Grid:
    rows = [
        [
            shown(name),
            f"{own['n_columns']:,.0f}",
            f"{own['n_selected']:,.0f}",
            percent(own["error_alone"]),
            percent(own["error_without"]),
            "-" if np.isnan(own["p_value"]) else f"{own['p_value']:.2g}",
        ]
        for name, own in table.iterrows()
    ]
    header = ["", "columns", "selected", "error alone", "error without", "p-value for what it adds"]
    caption = f"Cross-validated errors; with every block, {percent(leading_error(model).value)}"
    return Grid(rows, header, caption, "lr")


def member_grids(model: Model) -> list[Grid]:
    if (members := model.candidates.members) is None:
        return []
    rows, has_folds = [], model.tuned.cross_validated
    for place, is_own in enumerate(np.eye(len(members.names), dtype=bool)):
        weight, alone = (
            members.weights[model.point, place],
            model.moved(members.point_of(is_own), "given"),
        )
        rows.append([shown(members.names[place]), f"{weight:.2f}", f"{members.sizes[place]:,}"])
        rows[-1] += [percent(leading_error(alone).value)] if has_folds else []
    header = ["", "weight", "terms", *(["CV error alone"] if has_folds else [])]
    return [Grid(rows, header, f"Members of {model.run_name(model.point)}", "lr")]
