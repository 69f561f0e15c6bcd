"""A scorer in Python, which needs only the standard library."""

from importlib.resources import files

from vdastat.io.export.blueprint import Blueprint
from vdastat.io.export.program import Language
from vdastat.io.export.scripts import script, wrapped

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
    "row_share": "sum(w for w, value in zip({1}, {0}.values) if not math.isnan(value))",
    "row_sum": "sum(w * value for w, value in zip({1}, {0}.values) if not math.isnan(value))",
    "row_min": "min([0, *{0}.present])",
    "row_max": "max([0, *{0}.present])",
    "row_is_whole": "all(value % 1 == 0 for value in {0}.present)",
    "row_mean": "call({0}.mean)",
    "row_sd": "call({0}.sd)",
    "row_is_flat": "(len(set({0}.present)) < 2)",
    "row_rank": "call({0}.rank, {1})",
}


def write_python(scorer: Blueprint) -> bytes:
    places = {name: place for place, name in enumerate(scorer.program.inputs)}
    language = Language(
        _TEMPLATES,
        input=lambda name: f"x[{places[name]}]",
        step="s{}".format,
        numbers=repr,
        row=lambda members: f"Row([{wrapped(members)}])",
        lacks=lambda names: f"sum(absent[j] for j in [{wrapped(str(places[n]) for n in names)}])",
    )
    template = files(__package__).joinpath("python.template").read_text("ascii")
    return script(scorer, template, language, ascii, "=", ascii)
