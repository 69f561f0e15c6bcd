"""A scorer in Python, which needs only the standard library."""

import textwrap
from importlib.resources import files

from vdastat.io.export.blueprint import Blueprint
from vdastat.io.export.program import Language
from vdastat.io.export.scripts import script

_CALLS = {
    **{"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"},
    "/": "truediv",
}
_TEMPLATES = {
    **{sign: f"call(operator.{name}, {{0}}, {{1}})" for sign, name in _CALLS.items()},
    "power": "call(math.pow, {0}, {1})",
    "log": "call(math.log, {0})",
    "exp": "call(math.exp, {0})",
    "abs": "abs({0})",
    "none": "math.nan",
    "fill": "fill({0}, {1})",
    "missing": "(not math.isfinite({0}))",
    "if": "choose({0}, {1}, {2})",
    "match": "call(lambda value: {1}.index(value) + 1, {0})",
    "pick": "call(lambda place: {1}[int(place) - 1], {0})",
    "count_up_to": "sum(knot <= {0} for knot in {1})",
    "row_total": "sum(w for w, value in zip({0}, row) if not math.isnan(value))",
    "given_total": "sum(w for w, value in zip({0}, x) if not math.isnan(value))",
    "given_sum": "sum(w * value for w, value in zip({0}, x) if not math.isnan(value))",
    "given_min": "min([0, *given])",
    "given_max": "max([0, *given])",
    "given_are_whole": "all(value % 1 == 0 for value in given)",
    "row_mean": "call(lambda: statistics.fmean(measured))",
    "row_sd": "call(lambda: statistics.pstdev(measured))",
    "row_is_flat": "(len(set(measured)) < 2)",
    "row_rank": "call(lambda value: rank(measured, value), {0})",
}


def write_python(scorer: Blueprint) -> bytes:
    places = {name: place for place, name in enumerate(scorer.program.inputs)}
    language = Language(_TEMPLATES, lambda name: f"x[{places[name]}]", "s{}".format, repr)
    template = files(__package__).joinpath("python.template").read_text("ascii")
    return script(scorer, template, language, ascii, "=", _row)


def _row(steps: list[str]) -> str:
    listed = "\n        ".join(textwrap.wrap(", ".join(steps), 92))
    return f"row = [{listed}]\n    measured = sorted(v for v in row if not math.isnan(v))"
