"""Frames that anndata can write to disk as they are.

It writes only plain frames, whose column names are text with no "/", and whose text has no holes.
"""

from typing import Any

import pandas as pd

from vdastat.design.table import is_anndata
from vdastat.model.setup import Setup


class StorableName(str):
    """A column's name as text that a file accepts, which still finds the column by its label.

    So `frame["T/NK"]` works although the name is "T|NK", and `frame[1]` although it is "1".
    """

    label: Any

    def __new__(cls, label: Any) -> "StorableName":
        name = super().__new__(cls, str(label).replace("/", "|"))
        name.label = label
        return name

    def __getnewargs__(self) -> tuple[Any]:
        return (self.label,)

    def __hash__(self) -> int:
        return hash(self.label)

    def __eq__(self, other: object) -> bool:
        return bool(self.label == getattr(other, "label", other))

    def __ne__(self, other: object) -> bool:
        return not self == other


def involves_anndata(setup: Setup, data: Any = None) -> bool:
    """Whether a model was fitted on an AnnData object, or is now given one as `data`."""
    return setup.design.assay is not None or is_anndata(data)


def storable(frame: pd.DataFrame, is_for_anndata: bool) -> pd.DataFrame:
    """`frame`, changed as far as anndata needs. Other users keep their labels as they are."""
    if not is_for_anndata:
        return frame
    with_holes = [name for name, own in frame.items() if own.dtype == object and own.hasnans]
    frame = frame.astype(dict.fromkeys(with_holes, "category")) if with_holes else frame
    names = [
        name if isinstance(name, str) and "/" not in name else StorableName(name) for name in frame
    ]
    if any(isinstance(name, StorableName) for name in names):
        frame.columns = pd.Index(names, dtype=object, name=frame.columns.name)
    return frame
