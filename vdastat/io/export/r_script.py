"""A scorer in base R."""

import re
from importlib.resources import files
from typing import Any

from vdastat.errors import VDAError
from vdastat.io.export.blueprint import Blueprint
from vdastat.io.export.program import Language
from vdastat.io.export.scripts import script, wrapped

_TEMPLATES = {
    "power": "({0} ^ {1})",
    "log": "log({0})",
    "exp": "exp({0})",
    "abs": "abs({0})",
    "none": "NA",
    "fill": "fill({0}, {1})",
    "missing": "(!is.finite({0}))",
    "if": "ifelse(rep_len({0}, nrow(x)) != 0, {1}, {2})",
    "match": "match({0}, {1})",
    "pick": "{1}[{0}]",
    "count_up_to": "findInterval({0}, {1})",
    "row_share": "drop((!is.na({0}$values)) %*% {1})",
    "row_sum": "drop(replace({0}$values, is.na({0}$values), 0) %*% {1})",
    "row_min": "apply({0}$values, 1, min, 0, na.rm = TRUE)",
    "row_max": "apply({0}$values, 1, max, 0, na.rm = TRUE)",
    "row_is_whole": "(rowSums({0}$values %% 1 != 0, na.rm = TRUE) == 0)",
    "row_mean": "rowMeans({0}$values, na.rm = TRUE)",
    "row_sd": "sqrt(rowMeans(({0}$values - rowMeans({0}$values, na.rm = TRUE))^2, na.rm = TRUE))",
    "row_is_flat": "apply({0}$values, 1, function(row) length(unique(row[!is.na(row)])) < 2)",
    "row_rank": "({0}$ranks[{2}, ] - 0.5)",
}


def write_r(scorer: Blueprint) -> bytes:
    places = {name: place for place, name in enumerate(scorer.program.inputs, 1)}
    language = Language(
        _TEMPLATES,
        input=lambda name: f"x[, {places[name]}]",
        step="s{}".format,
        numbers=lambda numbers: f"c({wrapped(map(repr, numbers))})",
        row=lambda members: f"as_row(matrix(c({wrapped(members)}), nrow(x), {len(members)}))",
        lacks=lambda names: f"sum(absent[c({wrapped(str(places[name]) for name in names)})])",
    )
    template = files(__package__).joinpath("r.template").read_text("ascii")
    return script(scorer, template, language, _quoted, "<-", _record)


def _record(fields: dict[str, Any]) -> str:
    def spelt(value: Any) -> str:
        if isinstance(value, list):
            return f"c({', '.join(map(spelt, value))})"
        return _quoted(value) if isinstance(value, str) else repr(value).upper()

    return f"list({', '.join(f'{name} = {spelt(value)}' for name, value in fields.items())})"


def _quoted(text: str) -> str:
    """In ASCII, so that it reads the same in every locale."""
    if "\0" in text:
        raise VDAError(f"R cannot hold the NUL character in {text!r}. Remove it, and fit again.")
    return '"' + re.sub(r'[^ -~]|["\\]', lambda found: f"\\U{{{ord(found[0]):x}}}", text) + '"'
