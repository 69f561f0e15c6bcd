"""AnnData as a table: its genes, followed by the columns of `obs`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from vdastat.array_types import Ints
from vdastat.design.arrays import as_matrix, rows_of, side_by_side
from vdastat.design.table import Table, is_anndata
from vdastat.errors import VDAError, listing, warn

_CHUNK_ENTRIES = 1 << 23  # far more than a piece in memory, since each read from disk is dear


@dataclass(frozen=True)
class Assay:
    """Which of an AnnData object's matrices to read."""

    layer: str | None = None
    use_raw: bool = False

    @classmethod
    def of(cls, data: Any, layer: Any, use_raw: Any) -> "Assay | None":
        """As in scanpy, `raw` is used if it is there, unless the arguments say otherwise."""
        if not is_anndata(data):
            if layer is not None or use_raw is not None:
                raise VDAError("layer and use_raw are for AnnData objects. Leave them out.")
            return None
        if not isinstance(use_raw, bool | np.bool_ | None) or not isinstance(layer, str | None):
            raise VDAError("layer must be a layer's name, and use_raw True or False.")
        if use_raw and layer is not None:
            raise VDAError("layer and use_raw=True name different matrices. Leave one out.")
        if use_raw and data.raw is None:
            raise VDAError("use_raw=True, but this AnnData object has no raw. Leave it out.")
        is_raw = layer is None and data.raw is not None if use_raw is None else use_raw
        return cls(layer, bool(is_raw))

    def __str__(self) -> str:
        return "raw.X" if self.use_raw else "X" if self.layer is None else f"layers[{self.layer!r}]"

    def matrix_and_genes(self, data: Any) -> tuple[Any, "pd.Index[Any]"]:
        if self.use_raw and data.raw is not None:
            return data.raw.X, data.raw.var_names
        if self.use_raw:
            warn(
                "The model was fitted on raw.X, but this AnnData object has no raw, so its X was "
                "used. If X holds such values, set adata.raw = adata to silence this."
            )
        if self.layer is not None and self.layer not in data.layers:
            raise VDAError(
                f"This AnnData object has no layer {self.layer!r}; it has "
                f"{listing(data.layers.keys()) or 'none'}. Name one of those, or put the values "
                f"in adata.layers[{self.layer!r}]."
            )
        matrix = data.X if self.layer is None else data.layers[self.layer]
        if matrix is None:
            raise VDAError("This AnnData object has no X. Pass layer=, or put the values in X.")
        return matrix, data.var_names


def table_of(data: object, assay: Assay | None) -> Table:
    return CellTable(data, assay or Assay()) if is_anndata(data) else Table(data)


def annotations_of(data: Any) -> Table:
    """A table with the labels and other columns by row, without touching any genes."""
    return Table(data.obs if is_anndata(data) else data)


class CellTable(Table):
    """A name that is both a gene and a column of `obs` is the gene only among the predictors."""

    _duplicate_remedy = "Call adata.var_names_make_unique() first, and set adata.raw again after."

    def __init__(self, data: Any, assay: Assay) -> None:
        self._matrix, genes = assay.matrix_and_genes(data)
        self._genes, self._obs = [str(gene) for gene in genes.tolist()], Table(data.obs)
        self.frame, self.index = self._obs.frame, data.obs_names
        known = set(self._genes)
        others = [j for j, name in enumerate(self._obs.names) if name not in known]
        self._name_columns(
            self._genes + [self._obs.names[j] for j in others],
            [np.dtype(self._matrix.dtype)] * len(genes) + [self._obs.dtypes[j] for j in others],
        )

    @property
    def predictors(self) -> list[str]:
        return self._genes

    def matrix(self) -> Any:
        return self._gene_block(np.arange(len(self._genes)))

    def column(self, name: str, role: str = "Column") -> "pd.Series[Any]":
        if name not in self or role != "Column":
            return self._obs.column(name, role)
        if (position := self.positions([name])[0]) >= len(self._genes):
            return self._obs.column(name)
        values = self._gene_block(np.array([position]))
        values = values.toarray() if scipy.sparse.issparse(values) else values
        return pd.Series(values[:, 0], self.index, name=name)

    def numeric_block(self, names: Sequence[str], rows: Ints) -> Any:
        positions = np.array(self.positions(names), np.int64)
        is_gene = positions < len(self._genes)
        blocks = [self._gene_block(positions[is_gene])] if is_gene.any() else []
        if not is_gene.all() or not blocks:
            others = [self.names[position] for position in positions[~is_gene]]
            blocks.append(self._obs.numeric_block(others, np.arange(len(self))))
        x = (
            blocks[0]
            if len(blocks) == 1
            else side_by_side(blocks, np.argsort(~is_gene, kind="stable"))
        )
        return rows_of(x, rows)

    def _gene_block(self, genes: Ints) -> Any:
        matrix = self._matrix
        if not (isinstance(matrix, np.ndarray) or scipy.sparse.issparse(matrix)):
            return _read_from_disk(matrix, genes)
        is_all = len(genes) == matrix.shape[1] and (np.diff(genes) > 0).all()
        return as_matrix(matrix if is_all else matrix[:, genes])


def _read_from_disk(matrix: Any, genes: Ints) -> Any:
    """Some columns of a backed matrix, never holding more than a chunk of the others."""
    ascending, order = np.unique(genes, return_inverse=True)
    if getattr(matrix, "format", None) == "csc":
        return as_matrix(matrix[:, ascending][:, order])
    height, chunks = max(_CHUNK_ENTRIES // matrix.shape[1], 1), []
    for top in range(0, max(matrix.shape[0], 1), height):
        chunk = matrix[top : top + height]
        chunk = chunk.compute() if hasattr(chunk, "compute") else chunk  # a Dask array
        chunks.append(chunk[:, genes])
    is_sparse = scipy.sparse.issparse(chunks[0])
    return as_matrix(scipy.sparse.vstack(chunks, format="csr") if is_sparse else np.vstack(chunks))
