"""The `design` section of a model file, to and from a `Design`."""

import ast
from typing import Any

from vdastat.design.assay import Assay
from vdastat.design.encoding import Encoding
from vdastat.design.expression import Expression
from vdastat.design.formula import Atom
from vdastat.design.inputs import InputTypes
from vdastat.design.terms import Design
from vdastat.io import transforms
from vdastat.io.fields import require


def design_section(design: Design, response: Atom | None) -> dict[str, Any]:
    expressions: dict[tuple[Expression, str], int] = {}

    def place(atom: Atom | None) -> Any:
        if isinstance(atom, Expression):
            return expressions.setdefault((atom, atom.label), len(expressions))
        return atom

    section = {
        "source": design.source,
        "response": place(response),
        "terms": [place(t[0]) if len(t) == 1 else list(map(place, t)) for t in design.terms],
        "encodings": [
            vars(encoding)
            | {
                "atom": place(atom),
                "transforms": [transforms.to_record(*item) for item in encoding.state.items()],
            }
            for atom, encoding in design.encodings.items()
        ],
        "inputs": design.inputs,
        "assay": design.assay,
    }
    return section | {"expressions": [expression for expression, _ in expressions]}


def read_design(section: dict[str, Any], context: dict[str, Any]) -> tuple[Design, Atom | None]:
    """The design, and the left side of its formula."""
    expressions = [_read_expression(record) for record in section["expressions"]]

    def atom(raw: Any) -> Atom:
        if isinstance(raw, str):
            return raw
        require(type(raw) is int and 0 <= raw < len(expressions), f"{raw!r} is no part of a term")
        return expressions[raw]

    terms = [tuple(map(atom, t)) if isinstance(t, list) else (atom(t),) for t in section["terms"]]
    encodings = {atom(record["atom"]): _read_encoding(record) for record in section["encodings"]}
    require(all(terms), "a term is empty")
    is_encoded = all(isinstance(a, str) or a in encodings for term in terms for a in term)
    require(is_encoded, "an expression has no encoding")
    inputs, response = section["inputs"], section["response"]
    require(inputs is None or inputs.sum() == len(terms), "design.inputs does not match the terms")
    assay = section["assay"] and Assay(**section["assay"])
    design = Design(terms, encodings, context, section["source"], inputs, assay)
    return design, None if response is None else atom(response)


def _read_expression(record: dict[str, Any]) -> Expression:
    ast.parse(record["code"], mode="eval")  # parsing runs nothing
    require(record["columns"], "an expression has no columns")
    columns, outside_names = tuple(record["columns"]), tuple(record["outside_names"])
    return Expression(record["label"], record["code"], columns, outside_names)


def _read_encoding(record: dict[str, Any]) -> Encoding:
    suffixes, levels, coding = record["suffixes"], record["levels"], record["coding"]
    if levels is None:
        require(suffixes and coding is None, "a numeric encoding is malformed")
    else:
        shape = (len(levels), len(levels)) if coding is None else coding.shape
        require(shape == (len(set(levels)), len(suffixes)), "a factor's columns and levels differ")
    state = {each["call"]: transforms.to_state(each) for each in record["transforms"]}
    return Encoding(suffixes, levels, coding, state, InputTypes(**record["inputs"]))
