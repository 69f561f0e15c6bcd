"""The functions that a formula can call: formulaic's, and R's spellings of them."""

import builtins
import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from vdastat.design.bases import b_spline, natural_spline, polynomial
from vdastat.design.columns import as_level
from vdastat.errors import VDAError, listing, warn


@dataclass(frozen=True)
class Categories:
    """What `C(...)` returns: values to be read as a factor."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    ref: Any = None  # names the level that comes first

    def arranged(self, levels: list[Any]) -> list[Any]:
        """`levels` with the reference first. As in R, text is a level and a number its place."""
        if (ref := self.ref) is None:
            return levels
        named = [level for level in levels if ref in (level, _as_text(level))]
        if type(ref) is int and 1 <= ref <= len(levels):
            if named and named[0] != levels[ref - 1]:
                warn(
                    f"As in R, relevel's ref={ref} is a position, so the reference is "
                    f"{levels[ref - 1]!r}. For the level {ref}, write ref='{ref}'."
                )
            named = [levels[ref - 1]]
        if not named:
            raise VDAError(f"relevel's ref={ref!r} is no level. Name one of {listing(levels, 12)}.")
        return [named[0], *(level for level in levels if level != named[0])]

    def coding(self, levels: list[object]) -> pd.DataFrame | None:
        """The contrasts that were asked for, a row per level."""
        contrasts = self.contrasts() if isinstance(self.contrasts, type) else self.contrasts
        if contrasts is None or len(levels) < 2:
            return None
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        return pd.DataFrame(contrasts.get_coding_matrix(levels, reduced_rank=True))


def _as_text(value: object) -> str:
    """As R writes it."""
    level = as_level(value)
    return str(level).upper() if isinstance(level, bool) else str(level)


def _categories(values: Any, contrasts: Any = None, levels: Any = None) -> Categories:
    inner = values if isinstance(values, Categories) else Categories(values)
    return replace(inner, contrasts=contrasts, levels=inner.levels if levels is None else levels)


def _labelled(values: Any, levels: Any, labels: Any) -> Categories:
    factor = _categories(values, levels=levels)
    if labels is None:
        return factor
    if factor.levels is None or len(labels) != len(factor.levels):
        raise VDAError("A factor's labels need levels of the same length. Give both, with c(...).")
    column = pd.Series(factor.values).astype(object)
    if unlisted := set(column.dropna()) - set(factor.levels):
        raise VDAError(f"A factor's levels leave out {listing(unlisted)}. Add them, with labels.")
    renamed = column.map(dict(zip(factor.levels, labels, strict=True)))
    return Categories(renamed, levels=list(dict.fromkeys(labels)))


def _ordered(values: Any, levels: Any = None, labels: Any = None) -> "pd.Series[Any]":
    factor = _labelled(values, levels, labels)
    column, levels = pd.Series(factor.values), factor.levels
    if levels is None:
        return column.astype("category").cat.as_ordered()
    if unlisted := set(column.dropna()) - set(levels):
        raise VDAError(f"ordered() leaves out {listing(unlisted)}. Add them to its levels.")
    return column.astype(object).astype(pd.CategoricalDtype(levels, ordered=True))


def _factor(values: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Any:
    if isinstance(labels, bool):  # in release 0.2.0, `ordered` came third
        labels, ordered = None, labels
    return (_ordered if ordered else _labelled)(values, levels, labels)


def _relevel(values: Any, ref: Any) -> Categories:
    return replace(_categories(values, TreatmentContrasts), ref=ref)


def _ifelse(test: Any, yes: Any, no: Any) -> "pd.Series[Any]":
    test = pd.Series(test)
    if any(isinstance(value, str) for value in test):
        raise ValueError("its test is text; compare it, as in site == 'node'")
    is_known = test.notna().to_numpy()
    is_yes = np.where(is_known, test.astype(object), False).astype(bool)
    branches = [np.asarray(branch, object) for branch in (yes, no)]
    values = np.where(is_known, np.where(is_yes, *branches), np.nan)
    if any(isinstance(value, str) for branch in branches for value in branch.flat):
        texts = [None if pd.isna(value) else _as_text(value) for value in values]
        return pd.Series(texts, test.index, "category")
    return pd.Series(np.where(pd.isna(values), np.nan, values), test.index).infer_objects()


def _is_in(values: Any, options: Any) -> "pd.Series[bool]":
    """As in R, numbers are compared with text as text."""
    column = pd.Series(values.values if isinstance(values, Categories) else values)
    options = list(options) if pd.api.types.is_list_like(options) else [options]
    texts = set(map(_as_text, options))
    found = [v for v in column.dropna().unique() if v in options or _as_text(v) in texts]
    return column.isin(found)


def _missing_with(values: Any, *columns: "pd.Series[Any]") -> "pd.Series[Any]":
    """`values`, missing wherever one of the `columns` that they were made from is."""
    is_missing = np.any([column.isna() for column in columns], axis=0)
    return pd.Series(np.where(is_missing, np.nan, np.asarray(values, object)), columns[0].index)


def _cut(
    values: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> "pd.Series[Any]":
    """A value outside the breaks is refused, where R would make it missing."""
    if not pd.api.types.is_list_like(breaks):
        raise VDAError(
            "cut() needs its breaks written out, so that new rows get the same bands: "
            "cut(age, c(0, 50, 65, Inf))."
        )
    breaks, column = sorted(breaks), pd.Series(values)
    texts = [f"{edge:g}".replace("inf", "Inf") for edge in breaks]
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(texts)]
    places = np.searchsorted(breaks, column, "left" if right else "right") - 1
    if include_lowest and right:
        places[column == breaks[0]], names[0] = 0, f"[{names[0][1:]}"
    elif include_lowest:
        places[column == breaks[-1]], names[-1] = len(names) - 1, f"{names[-1][:-1]}]"
    if (is_outside := column.notna() & ((places < 0) | (places >= len(names)))).any():
        raise VDAError(
            f"cut() has no band for the value {column[is_outside].iloc[0]:g}. Widen its breaks, as "
            "with -Inf and Inf."
        )
    places[column.isna()] = -1
    if labels is False:
        return pd.Series(np.where(places < 0, np.nan, places + 1), column.index)
    if labels is not None and len(labels) != len(names):
        raise VDAError(f"cut() has {len(names)} bands, so it needs that many labels.")
    return pd.Series(pd.Categorical.from_codes(places, pd.Index(labels or names)), column.index)


def _as_numeric(values: Any) -> "pd.Series[float]":
    column = pd.Series(values.values if isinstance(values, Categories) else values).astype(object)
    numbers = pd.to_numeric(column, errors="coerce")
    if isinstance(values, Categories) or (numbers.isna() & column.notna()).any():
        raise VDAError(
            "as.numeric() does not number a factor's levels, since new rows may have others. Give "
            "the scores yourself, as in I(stage.map({'I': 1, 'II': 2}))."
        )
    return numbers.astype(float)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "C": _categories,
    "bs": b_spline,
    "ns": natural_spline,
    "poly": polynomial,
    "factor": _factor,
    "as_factor": _factor,
    "ordered": _ordered,
    "relevel": _relevel,
    "ifelse": _ifelse,
    "is_na": pd.isna,
    "cut": _cut,
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "as_numeric": _as_numeric,
    "log": _log,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "c": lambda *values: list(values),
    "TRUE": True,
    "FALSE": False,
    "NA": np.nan,
    "Inf": np.inf,
}
# R's functions that have no counterpart of their name, and what to write for them.
REPLACEMENTS = {
    "rcs": "ns(x, df=3), which is the same curve as rcs(x, 4), with other knots",
    "s": "ns(x, df=3)",
    "pspline": "ns(x, df=3)",
    "lsp": "bs(x, degree=1, knots=c(...))",
    "pol": "poly(x, 2)",
    "catg": "factor(x)",
    "scored": "factor(x)",
    "as_character": "factor(x)",
    "as_integer": "as.numeric(x)",
    "offset": "the covariate as a term, with penalty_factor={name: 0}; its slope is then fitted",
    "strata": "study=, or the factor as a term with penalty_factor={name: 0}",
    "cluster": "cv_groups=",
    "cbind": "one column of classes, with a table's counts as freq_weights=",
    "Surv": "a column of classes, such as death within five years, without those censored before",
}
# r_syntax writes calls to the last two into the code, and so into model files.
BUILT_IN: dict[str, Any] = (
    vars(builtins) | FUNCTIONS | {"_is_in": _is_in, "_missing_with": _missing_with}
)
