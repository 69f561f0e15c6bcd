"""Vertex Discriminant Analysis: multiclass classification that selects its variables."""

import importlib
from typing import TYPE_CHECKING, Any

from vdastat.errors import ConvergenceWarning, VDAError, VDAWarning
from vdastat.penalty import Penalty, PenaltyPath
from vdastat.version import VERSION

if TYPE_CHECKING:
    from vdastat import datasets
    from vdastat.api import cross_validate, vda, vda_matrix
    from vdastat.design.gmt import read_gmt
    from vdastat.results.comparison import compare
    from vdastat.results.fit import VDAResults, load

__version__ = VERSION

__all__ = [
    "ConvergenceWarning",
    "Penalty",
    "PenaltyPath",
    "VDAError",
    "VDAResults",
    "VDAWarning",
    "compare",
    "cross_validate",
    "datasets",
    "load",
    "read_gmt",
    "vda",
    "vda_matrix",
]

# pandas, formulaic and numba take a second to import, so they wait until they are needed.
_HOMES = {
    "compare": "results.comparison",
    "cross_validate": "api",
    "vda": "api",
    "vda_matrix": "api",
    "VDAResults": "results.fit",
    "load": "results.fit",
    "read_gmt": "design.gmt",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "sklearn"):
        return importlib.import_module(f"vdastat.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"vdastat.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'vdastat' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
