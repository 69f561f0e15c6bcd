"""Frames that anndata can write to disk as they are.

It writes only plain frames, whose column names are text with no "/", and whose text has no holes.
"""

from typing import Any

import pandas as pd

from vdastat.design.table import is_anndata
from vdastat.models.setup import Setup


class StorableName(str):
    """A column's name with "|" in place of "/". It still finds the column by its own label."""

    label: str

    def __new__(cls, label: str) -> "StorableName":
        name = super().__new__(cls, label.replace("/", "|"))
        name.label = label
        return name

    def __getnewargs__(self) -> tuple[str]:
        return (self.label,)

    def __hash__(self) -> int:
        return hash(self.label)

    def __eq__(self, other: object) -> bool:
        return self.label == label_of_column(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


def label_of_column(name: object) -> object:
    return name.label if isinstance(name, StorableName) else name


def involves_anndata(setup: Setup, data: Any = None) -> bool:
    """Whether a model was fitted on an AnnData object, or is now given one as `data`."""
    return setup.design.assay is not None or is_anndata(data)


def storable(frame: pd.DataFrame, is_for_anndata: bool) -> pd.DataFrame:
    """`frame`, changed as far as anndata needs. Other users keep their labels as they are."""
    if not is_for_anndata:
        return frame
    with_holes = [name for name, own in frame.items() if own.dtype == object and own.hasnans]
    frame = frame.astype(dict.fromkeys(with_holes, "category")) if with_holes else frame
    # Numbers stay numbers, although anndata refuses them. As text, pandas would take `row[2]` for
    # a position, and give another class's value without a word.
    names = [StorableName(n) if isinstance(n, str) and "/" in n else n for n in frame]
    if any(isinstance(name, StorableName) for name in names):
        frame.columns = pd.Index(names, dtype=object, name=frame.columns.name)
    return frame
