"""Frames that anndata can write to disk as they are.

It writes only plain frames, whose column names are text with no "/", and whose text has no holes.
"""

from typing import Any

import pandas as pd

from vdastat.design.table import is_anndata
from vdastat.models.setup import Setup


class StorableColumns(pd.Index):  # type: ignore[type-arg]
    """Names with "|" in place of "/". A class's own label still finds its column."""

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(_storable_name(key))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(_storable_name(key))

    def get_indexer(self, target: Any, *arguments: Any, **options: Any) -> Any:
        names = pd.Index([_storable_name(name) for name in target], dtype=object)
        return pd.Index(list(self), dtype=object).get_indexer(names, *arguments, **options)


class StorableName(str):
    """A name with "|" in place of "/", which remembers its label."""

    label: str

    def __new__(cls, label: str) -> "StorableName":
        name = super().__new__(cls, label.replace("/", "|"))
        name.label = label
        return name

    def __getnewargs__(self) -> tuple[str]:
        return (self.label,)


def _storable_name(name: Any) -> Any:
    return StorableName(name) if isinstance(name, str) and "/" in name else name


def labels_of(frame: pd.DataFrame) -> list[Any]:
    """The columns' names, as they were before `storable`."""
    return [getattr(name, "label", name) for name in frame.columns]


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
    names = [_storable_name(name) for name in frame]
    if any(isinstance(name, StorableName) for name in names):
        frame.columns = pd.Index(names, dtype=object, name=frame.columns.name)
        frame.columns.__class__ = StorableColumns  # pandas builds only its own types of index.
    return frame
