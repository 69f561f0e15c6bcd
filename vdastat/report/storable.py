"""Frames that anndata can write to disk, whatever the classes and terms are called."""

import contextlib
import functools
import importlib
import sys
from typing import Any

import pandas as pd


class Storable(pd.DataFrame):
    """A frame whose column names are written as text, with | for the / that files forbid."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)  # type: ignore[call-arg]
        if "anndata" in sys.modules:
            _register(type(self))

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return Storable


def storable(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` itself, unless anndata could not write it."""
    return frame if has_good_names(frame) and not _text_with_holes(frame) else Storable(frame)


def has_good_names(frame: pd.DataFrame) -> bool:
    return all(name == _key(name) for name in frame.columns)


def _key(name: object) -> str:
    return str(name).replace("/", "|")


def _text_with_holes(frame: pd.DataFrame) -> list[Any]:
    return [name for name, column in frame.items() if column.dtype == object and column.hasnans]


def _write(usual: Any, store: Any, key: str, frame: Storable, **options: Any) -> Any:
    plain = pd.DataFrame(frame).astype(dict.fromkeys(_text_with_holes(frame), "category"))
    return usual(store, key, plain.rename(columns=_key), **options)


def _register(kind: type) -> None:
    # anndata picks a writer by exact type, and has no public way to add one. If its registry
    # changes, only writing such a frame may fail, and never making it.
    with contextlib.suppress(ImportError, AttributeError, KeyError, TypeError, ValueError):
        registry = importlib.import_module("anndata._io.specs")._REGISTRY
        if kind in registry.write_specs:
            return
        spec = registry.write_specs[pd.DataFrame]
        for (store, source, modifiers), usual in list(registry.write.items()):
            if source is pd.DataFrame:
                add = registry.register_write(store, kind, spec, modifiers)
                add(functools.partial(_write, usual))
