"""Which of an AnnData object's matrices to read, and what its genes are called."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.design.table import is_anndata
from vdastat.errors import VDAError, warn


@dataclass(frozen=True)
class Assay:
    """Which of an AnnData object's matrices to read."""

    layer: str | None = None
    use_raw: bool = False
    obs_columns: list[str] | None = None  # the predictors that a fitted model takes from `obs`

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

    def settled(self, data: Any) -> "Assay":
        """The matrix that will be read from `data`."""
        if self.use_raw and data.raw is None:
            warn(
                "The model was fitted on raw.X, but this AnnData object has no raw, so its X was "
                "used. If X holds such values, pass use_raw=False to silence this."
            )
            return replace(self, use_raw=False)
        if self.layer is not None and self.layer not in data.layers:
            raise VDAError(
                f"This AnnData object has no layer {self.layer!r}. Put the values in "
                f"adata.layers[{self.layer!r}]{ways_to(Assay.all_of(data))}."
            )
        if not self.use_raw and self.layer is None and _lacks_x(data):
            raise VDAError(
                f"This AnnData object has no X. Put the values there{ways_to(Assay.all_of(data))}."
            )
        return self

    @classmethod
    def all_of(cls, data: Any) -> list["Assay"]:
        found = [] if _lacks_x(data) else [cls()]
        found += [] if data.raw is None else [cls(use_raw=True)]
        return found + [cls(layer) for layer in data.layers if layer is not None]

    @property
    def argument(self) -> str:
        return f"use_raw={self.use_raw}" if self.layer is None else f"layer={self.layer!r}"

    def matrix(self, data: Any) -> Any:
        if self.use_raw:
            return data.raw.X
        return data.X if self.layer is None else data.layers[self.layer]

    def genes(self, data: Any) -> list[str]:
        names = data.raw.var_names if self.use_raw else data.var_names
        if are_numbered(names) and not are_numbered(data.var_names):
            # Converters from Seurat number raw's genes, and leave their names in a column.
            for column, values in data.raw.var.items():
                if column == "_index" or data.var_names.isin(values).all():
                    return [str(gene) for gene in values.tolist()]
        return [str(gene) for gene in names.tolist()]


def _lacks_x(data: Any) -> bool:
    return not data.isbacked and not data.is_view and data.X is None


def ways_to(assays: list[Assay]) -> str:
    return "".join(f", or pass {assay.argument} for {assay}" for assay in assays[:8])


def are_numbered(names: Any) -> bool:
    first = 1 if len(names) and str(names[0]) == "1" else 0
    return all(str(name) == str(number) for number, name in enumerate(names, first))
