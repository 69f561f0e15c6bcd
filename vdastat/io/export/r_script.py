"""A scorer in base R."""

import re
import textwrap
from importlib.resources import files

from vdastat.errors import VDAError
from vdastat.io.export.blueprint import Blueprint
from vdastat.io.export.program import Language
from vdastat.io.export.scripts import script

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
    "row_total": "drop((!is.na(measured)) %*% {0})",
    "given_total": "drop((!is.na(given)) %*% {0})",
    "given_sum": "drop(replace(given, is.na(given), 0) %*% {0})",
    "given_min": "apply(given, 1, min, 0, na.rm = TRUE)",
    "given_max": "apply(given, 1, max, 0, na.rm = TRUE)",
    "given_are_whole": "(rowSums(given %% 1 != 0, na.rm = TRUE) == 0)",
    "row_mean": "rowMeans(measured, na.rm = TRUE)",
    "row_sd": "sqrt(rowMeans((measured - rowMeans(measured, na.rm = TRUE))^2, na.rm = TRUE))",
    "row_is_flat": "apply(measured, 1, function(row) length(unique(row[!is.na(row)])) < 2)",
    "row_rank": "rank_of({0}, measured)",
}


def write_r(scorer: Blueprint) -> bytes:
    places = {name: place for place, name in enumerate(scorer.program.inputs, 1)}
    language = Language(_TEMPLATES, lambda name: f"x[, {places[name]}]", "s{}".format, _vector)
    template = files(__package__).joinpath("r.template").read_text("ascii")
    return script(scorer, template, language, _quoted, "<-", _row)


def _row(steps: list[str]) -> str:
    listed = "\n        ".join(textwrap.wrap(", ".join(steps), 92))
    return f"measured <- matrix(c({listed}), nrow(x), {len(steps)})"


def _vector(numbers: list[float]) -> str:
    """Wrapped, since R's console takes only so long a line."""
    return (
        "c("
        + "\n        ".join(
            textwrap.wrap(", ".join(map(repr, numbers)), 1000, break_on_hyphens=False)
        )
        + ")"
    )


def _quoted(text: str) -> str:
    """In ASCII, so that it reads the same in every locale."""
    if "\0" in text:
        raise VDAError(f"R cannot hold the NUL character in {text!r}. Remove it, and fit again.")
    return '"' + re.sub(r'[^ -~]|["\\]', lambda found: f"\\U{{{ord(found[0]):x}}}", text) + '"'
