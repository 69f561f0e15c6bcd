"""AnnData as a table: its genes, followed by the columns of `obs`."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from vdastat.array_types import Ints
from vdastat.design.arrays import as_matrix, rows_of, side_by_side
from vdastat.design.assay import Assay, are_numbered, ways_to
from vdastat.design.table import Table, is_anndata
from vdastat.errors import VDAError, listing, name_suggestion, warn

_CHUNK_ENTRIES = 1 << 23  # far more than a chunk in memory, since each read from disk is dear


def table_of(data: object, assay: Assay | None) -> Table:
    if isinstance(data, Table):
        return data
    return CellTable(data, assay or Assay()) if is_anndata(data) else Table(data)


def read_from(data: Any, fitted: Assay | None, layer: Any, use_raw: Any) -> Any:
    """New rows, or a pair (X, y), bound to the matrix that `layer` or `use_raw` names, if any."""
    if layer is None and use_raw is None:
        return data
    if isinstance(data, tuple) and len(data) == 2:
        return read_from(data[0], fitted, layer, use_raw), data[1]
    named = Assay.of(data, layer, use_raw) or Assay()
    return CellTable(data, replace(named, obs_columns=fitted.obs_columns if fitted else None))


def annotations_of(data: Any) -> Table:
    """A table with the labels and other columns by row, without touching any genes."""
    if isinstance(data, CellTable):
        return data.obs
    return data if isinstance(data, Table) else Table(data.obs if is_anndata(data) else data)


class CellTable(Table):
    """Among the predictors, a name that is both a gene and a column of `obs` is the gene.

    A fitted model takes each name from the side that it came from.
    """

    def __init__(self, data: Any, assay: Assay) -> None:
        self._data, self.assay, self.obs = data, assay.settled(data), Table(data.obs)
        self._matrix, genes = self.assay.matrix(data), self.assay.genes(data)
        if self._matrix is None:
            raise VDAError("This AnnData object has no X. Pass layer=, or put the values in X.")
        if self.assay.use_raw and are_numbered(genes) and not are_numbered(data.var_names):
            warn(
                "The genes of raw.X have numbers for names, so they are matched by position. Set "
                "adata.raw again with their names, or pass use_raw=False for X."
            )
        self.frame, self.index = self.obs.frame, data.obs_names
        self.swept_obs: Sequence[str] = ()  # columns of obs that `.` stands for too
        from_obs = set(self.obs.names).difference(genes)
        if assay.obs_columns is not None:
            from_obs = set(assay.obs_columns)
        self.genes = [f"{gene} (gene)" if gene in from_obs else gene for gene in genes]
        others = [j for j, name in enumerate(self.obs.names) if name in from_obs]
        self._name_columns(
            self.genes + [self.obs.names[j] for j in others],
            [np.dtype(self._matrix.dtype)] * len(genes) + [self.obs.dtypes[j] for j in others],
        )
        self._duplicate_remedy = (
            f"The genes are those of {self.assay}. Call adata.var_names_make_unique() first, and "
            "set adata.raw again after."
        )

    def fitted_assay(self, columns: Sequence[str]) -> Assay:
        """What a model of these `columns` must remember."""
        genes = set(self.genes)
        return replace(self.assay, obs_columns=[name for name in columns if name not in genes])

    def warn_of_shared_names(self, named: Collection[str], withheld: Collection[str]) -> None:
        """Of predictors that were `named`, and of columns in other roles that `.` left out."""
        shared = set(self.obs.names).intersection(self.genes)
        remedy = "is both a gene and a column of obs. Rename the column to use both."
        if unclear := sorted(shared.intersection(named)):
            warn(f"The gene was used for {listing(unclear)}, which {remedy}")
        if lost := sorted(shared.intersection(withheld)):
            warn(f"The predictors leave out the gene {listing(lost)}, which {remedy}")

    def warn_of_revived(self, swept: Collection[str]) -> None:
        """Slicing an AnnData object leaves its raw whole."""
        if not self.assay.use_raw or are_numbered(self.genes):
            return
        if revived := sorted(set(swept).difference(map(str, self._data.var_names), self.swept_obs)):
            warn(
                f"raw.X was read, and {len(revived):,} of its genes are not in var_names: "
                f"{listing(revived)}. Pass use_raw=True to keep them, or use_raw=False for X. For "
                "raw's values without them, set "
                "adata.raw = adata.raw.to_adata()[:, adata.var_names]."
            )

    def _hint(self, absent: list[str], typed: bool) -> str:
        wanted = set(absent)
        holding = [a for a in Assay.all_of(self._data) if wanted <= set(a.genes(self._data))]
        if wanted.intersection(self.assay.obs_columns or ()):
            holding = []
        return (
            f" The genes were read from {self.assay} ({listing(self.genes, 3)}), and obs has "
            f"{listing(self.obs.names, 20) or 'no columns'}."
        ) + (
            name_suggestion(absent[0], self.names, typos=typed)
            or f" {'Name one of those' if typed else 'Add what is absent'}{ways_to(holding)}."
        )

    @property
    def predictors(self) -> list[str]:
        return [*self.genes, *self.swept_obs]

    def with_columns(self, values: Mapping[str, Any]) -> Table:
        other = copy.copy(self)
        other.obs = self.obs.with_columns(values)
        other.frame, dtypes = (
            other.obs.frame,
            dict(zip(other.obs.names, other.obs.dtypes, strict=True)),
        )
        other.dtypes = self.dtypes[: len(self.genes)] + [
            dtypes[n] for n in self.names[len(self.genes) :]
        ]
        other.special = other.obs.special.intersection(self.names[len(self.genes) :])
        return other

    def with_matrix(self, matrix: Any) -> "CellTable":
        """With other values of the genes."""
        other = copy.copy(self)
        other._matrix = matrix
        return other

    def matrix(self) -> Any:
        return self._gene_block(np.arange(len(self.genes)))

    def column(self, name: str, role: str = "Column") -> "pd.Series[Any]":
        if name not in self or role != "Column":
            return self.obs.column(name, role)
        if (position := self.positions([name])[0]) >= len(self.genes):
            return self.obs.column(name)
        values = self._gene_block(np.array([position]))
        values = values.toarray() if scipy.sparse.issparse(values) else values
        return pd.Series(values[:, 0], self.index, name=name)

    def numeric_block(self, names: Sequence[str], rows: Ints) -> Any:
        positions = np.array(self.positions(names), np.int64)
        is_gene = positions < len(self.genes)
        blocks = [self._gene_block(positions[is_gene])] if is_gene.any() else []
        if not is_gene.all() or not blocks:
            others = [self.names[position] for position in positions[~is_gene]]
            blocks.append(self.obs.numeric_block(others, np.arange(len(self))))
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
