"""New rows that lack a whole block which the model needs."""

from itertools import compress
from typing import Any

from vdastat.array_types import Ints
from vdastat.design.absent_blocks import lacking_blocks
from vdastat.design.cells import table_of
from vdastat.design.formula import columns_in
from vdastat.errors import VDAError, listing
from vdastat.models.setup import Setup


def absent_block(data: Any, columns: Ints, setup: Setup, can_adapt: bool) -> str:
    """For a model of these `columns`. It refuses data in which no row has such a block."""
    if not setup.has_layers:
        return ""
    needed = list(compress(setup.blocks, setup.blocks_behind(columns)))
    if not needed or not (lacks := lacking_blocks(setup.source, needed, data)).any(axis=None):
        return ""
    remedy = "Measure it, or fit again without that block's terms."
    if setup.asked_sizes:
        remedy += " Without n_terms, the default calls a row from whichever blocks it has."
    if lacks.all().any() and not _has_columns(data, columns, setup):
        if can_adapt and not lacks.all(axis=None):
            remedy += " For a whole cohort, adapt(data) lets the other measurements stand in."
        names = listing(lacks.columns[lacks.all()])
        raise VDAError(f"The data lacks block {names}, which this model needs. {remedy}")
    is_imputed = setup.impute and not any(
        block.preprocess for block in compress(needed, lacks.any())
    )
    return (
        f"{lacks.any(axis=1).sum():,} of {len(lacks):,} rows have no value of block "
        f"{listing(lacks.columns[lacks.any()])}, which this model "
        f"{'fills in with its training means' if is_imputed else 'needs'}. {remedy}"
    )


def _has_columns(data: Any, columns: Ints, setup: Setup) -> bool:
    design = setup.design
    if not design.reads_by_name(data):
        return True
    table = table_of(data, design.assay)
    return all(
        name in table
        for name in columns_in(design.terms[t] for t in design.term_of_column[columns])
    )
