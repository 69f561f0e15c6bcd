"""The user's own values as JSON: labels, levels, and the constants that a formula names."""

import collections
import datetime
import decimal
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from vdastat.design.expression import Absent, Imported
from vdastat.errors import VDAError
from vdastat.io.archive import ArchiveReader, ArchiveWriter, Damage

_AS_TEXT = (datetime.date, datetime.datetime, decimal.Decimal)
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "duration": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "Decimal": decimal.Decimal,
}
_FROM_ITEMS: dict[str, Callable[[list[Any]], Any]] = {
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "dict": dict,
    "index": pd.Index,
    "range": lambda items: range(*items),
    "interval": lambda items: pd.Interval(*items),
    "series": lambda items: pd.Series(*items),
    "objects": lambda items: np.fromiter(items, object, len(items)),
}


def encode(value: Any, archive: ArchiveWriter) -> Any:
    """`value` as JSON, in which every object has a "type"."""

    def tagged(kind: str, items: Any) -> dict[str, Any]:
        return {"type": kind, "items": encode(list(items), archive)}

    if isinstance(value, np.datetime64 | pd.Timestamp):
        return {"type": "timestamp", "value": pd.Timestamp(value).isoformat()}
    if isinstance(value, np.timedelta64 | pd.Timedelta):
        return {"type": "duration", "value": pd.Timedelta(value).isoformat()}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [item if type(item) is str else encode(item, archive) for item in value]
    if type(value) in (tuple, set, frozenset):
        return tagged(type(value).__name__, value)
    if isinstance(value, range):
        return tagged("range", [value.start, value.stop, value.step])
    if type(value) in _AS_TEXT:
        return {"type": type(value).__name__, "value": str(value)}
    if isinstance(value, pd.Series):
        return tagged("series", [value.tolist(), value.index.tolist()])
    if isinstance(value, pd.Index):
        return tagged("index", value)
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        return tagged("objects", value)
    if isinstance(value, Absent):
        return {"type": "absent"}
    if type(value) in (dict, collections.OrderedDict):
        return tagged("dict", map(list, value.items()))
    if isinstance(value, pd.Interval):
        return tagged("interval", [value.left, value.right, value.closed])
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return archive.add(value)
    if imported := _as_import(value):
        return {"type": "import", "place": list(imported.place)}
    raise VDAError(
        f"A model file cannot hold {value!r}, a {type(value).__name__}. "
        "Use text or numbers for labels and levels, and fit again."
    )


def decode(raw: Any, archive: ArchiveReader) -> Any:
    if isinstance(raw, list):
        return [item if type(item) is str else decode(item, archive) for item in raw]
    if not isinstance(raw, dict):
        return raw
    match raw["type"]:
        case "array":
            return archive.array(raw)
        case kind if kind in _FROM_TEXT:
            return _FROM_TEXT[kind](raw["value"])
        case kind if kind in _FROM_ITEMS:
            return _FROM_ITEMS[kind](decode(raw["items"], archive))
        case "absent":
            return Absent()
        case "import" if raw["place"] and all(isinstance(part, str) for part in raw["place"]):
            return Imported(tuple(raw["place"]))
    raise Damage(f"it holds a value of the unknown type {raw['type']!r}")


def _as_import(value: Any) -> Imported | None:
    """Where `value` can be imported from, if anywhere."""
    if isinstance(value, Imported):
        return value
    if isinstance(value, types.ModuleType):
        return Imported((value.__name__,))
    name = getattr(value, "__name__", None)
    homes = ("numpy", "scipy.special") if isinstance(value, np.ufunc) else ()
    for module in (*homes, getattr(value, "__module__", None)) if isinstance(name, str) else ():
        if (
            module != "__main__"
            and getattr(sys.modules.get(module or ""), str(name), None) is value
        ):
            return Imported((str(module), str(name)))
    return None
