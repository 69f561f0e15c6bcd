"""Python code inside a formula: which columns and outside names it uses, and running it."""

import ast
import importlib
import sys
from collections import ChainMap
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from vdastat.design.functions import BUILT_IN, FUNCTIONS, REPLACEMENTS
from vdastat.design.r_syntax import Membership, as_written, guard_ifelse
from vdastat.design.table import Table
from vdastat.errors import VDAError, name_suggestion, suggestion, warn


@dataclass(frozen=True)
class Expression:
    """Code such as `log(dose)`. In `code`, column i of `columns` is called `_column_i_`."""

    label: str = field(compare=False)
    code: str
    columns: tuple[str, ...]
    outside_names: tuple[str, ...] = field(compare=False)


@dataclass(frozen=True)
class Imported:
    """A module that a saved formula uses, or a name in one. It is imported only when needed."""

    place: tuple[str, ...]

    def fetch(self, label: str, name: str) -> Any:
        module, *attribute = self.place
        try:
            found = importlib.import_module(module)
            return getattr(found, attribute[0]) if attribute else found
        except (ImportError, AttributeError) as error:
            raise VDAError(
                f"The formula's {label} needs {name!r}, from the module {module!r}: {error}. "
                f"Install it, or pass context={{{name!r}: ...}} to vdastat.load."
            ) from error


@dataclass(frozen=True)
class Absent:
    """Stands in a loaded model for a constant that its file could not hold."""


_ONLY_CALLED = {
    "c",
    "cut",
    "factor",
    "ns",
    "ordered",
}  # alone, these are more likely a missing column
_HANDLES_MISSING = {
    *("fillna", "isna", "isnull", "notna", "notnull", "combine_first", "is_na", "_missing_with"),
    *("isnan", "isfinite", "nan_to_num", "fmax", "fmin", "nanmax", "nanmin", "nanmean", "nansum"),
}


def caller_namespace() -> Mapping[str, Any]:
    """The variables of the nearest caller outside this package. Look, but never keep."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "vdastat":
        frame = frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


class _ColumnFinder(ast.NodeTransformer):
    """Renames column references, so that no column's name is ever run as code."""

    def __init__(self, table: Table, quoted: Mapping[str, str], bound: Container[str]) -> None:
        self.table, self.quoted, self.bound = table, quoted, bound
        self.columns: list[str] = []
        self.outside: dict[str, bool] = {}  # name -> whether it is called

    def _column(self, name: str) -> ast.Name:
        self.table.positions([name])
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column_{self.columns.index(name)}_", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.bound:
            return node
        if node.id in self.quoted or node.id in self.table:
            return self._column(self.quoted.get(node.id, node.id))
        self.outside.setdefault(node.id, False)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (dotted := ast.unparse(node)) in self.table:  # R-style names, such as Sepal.Length
            return self._column(dotted)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name) or function.id in self.quoted:
            return self.generic_visit(node)
        if function.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        self.outside[function.id] = True
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _caret_operands(node: Any) -> list[ast.AST]:
    """What stands on either side of a ^, which binds more loosely than arithmetic does."""
    left, right = node.left, node.right
    while isinstance(right, ast.BinOp | ast.UnaryOp):
        right = right.left if isinstance(right, ast.BinOp) else right.operand
    return [left, right]


def parse_expression(
    source: str, table: Table, quoted: Mapping[str, str], namespace: Mapping[str, Any]
) -> Expression | str:
    """`source` as an Expression, or as a column's name if it is no more than that."""
    label = as_written(source, quoted)
    try:
        tree = Membership(label).visit(ast.parse(source, mode="eval"))
    except SyntaxError as error:
        hint = " For R's !, write ~(...)." if "!" in source.replace("!=", "") else ""
        raise VDAError(f"{label} is not Python code: {error.msg}.{hint}") from None
    for node in ast.walk(tree):
        is_caret = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_caret and any(
            isinstance(part, ast.Constant) and type(part.value) is not bool
            for part in _caret_operands(node)
        ):
            raise VDAError(
                f"In {label}, ^ is Python's exclusive or. "
                f"For a power, write {label.replace('^', '**')}."
            )
    bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    finder = _ColumnFinder(table, quoted, bound)
    tree = finder.visit(tree)
    if not callable(namespace.get("ifelse")):
        guard_ifelse(tree.body, _HANDLES_MISSING)
    code = ast.unparse(tree)
    if code == "_column_0_":
        return finder.columns[0]
    outside = []
    for name, called in finder.outside.items():
        value = namespace.get(name)
        # A script's own `C = 1.0` or `log = logger` must not hide the function.
        if name in namespace and (callable(value) or not (called and name in BUILT_IN)):
            per_row = isinstance(value, np.ndarray | pd.Series) and value.shape[:1] == (len(table),)
            if per_row or isinstance(value, pd.DataFrame):
                raise VDAError(
                    f"{label} takes values for each row from {name!r}, outside the data, so they "
                    "could not follow new rows. Add them to the data as a column."
                )
            outside.append(name)
        elif called and name in REPLACEMENTS:
            raise VDAError(
                f"vdastat has no {as_written(name + '(', {})}). For {label}, use "
                f"{REPLACEMENTS[name]}."
            )
        elif name not in BUILT_IN or (not called and name in _ONLY_CALLED):
            hint = (
                suggestion(
                    name, [n for n, f in ChainMap(FUNCTIONS, {**namespace}).items() if callable(f)]
                )
                if called
                else name_suggestion(name, table.names)
            )
            raise VDAError(
                f"{name!r} in {label} is neither a column nor defined by the caller.{hint}"
            )
    if not finder.columns:
        raise VDAError(f"{label} uses no column of the data. Name one in it, or leave it out.")
    return Expression(label, code, tuple(finder.columns), tuple(outside))


def _fetched(value: Any, label: str, name: str) -> Any:
    """`value` with its imports made, also inside lists, tuples and dicts."""
    if isinstance(value, Imported):
        try:
            return value.fetch(label, name)
        except VDAError:
            if name in (namespace := caller_namespace()):
                return namespace[name]
            raise
    if type(value) in (list, tuple):
        return type(value)(_fetched(item, label, name) for item in value)
    if type(value) is dict:
        return {key: _fetched(item, label, name) for key, item in value.items()}
    return value


def _outside_value(expression: Expression, name: str, context: Mapping[str, Any]) -> Any:
    label, remedy = expression.label, f"pass context={{{name!r}: ...}} to vdastat.load."
    problem = f"The formula's {label} needs {name!r}, which the model file could not hold."
    if isinstance(context.get(name), Absent):
        raise VDAError(f"{problem} To give it its value from fitting, {remedy}")
    if name in context:
        return _fetched(context[name], label, name)
    if name not in (namespace := caller_namespace()):
        raise VDAError(f"{problem} Define it as before, or {remedy}")
    if not callable(value := namespace[name]):  # release 0.1.0 left some constants out unmarked
        warn(f"{problem} This script's {name!r} was used; to be sure of its value, {remedy}")
    return value


def mentions(expression: Expression, context: Mapping[str, Any]) -> set[str]:
    """The names and attributes in the code, and in the caller's own functions that it calls."""
    nodes = list(ast.walk(ast.parse(expression.code, mode="eval")))
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    names |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    for name in expression.outside_names:
        names.update(getattr(getattr(context.get(name), "__code__", None), "co_names", ()))
    return names


def handles_missing(expression: Expression, context: Mapping[str, Any]) -> bool:
    """Whether the code looks for missing values. Other code never sees them: x > 0 is no False."""
    return not _HANDLES_MISSING.isdisjoint(mentions(expression, context))


def evaluate(
    expression: Expression, inputs: list[Any], context: Mapping[str, Any], state: dict[str, Any]
) -> Any:
    """Run the code on one Series per column. Transforms learn into an empty `state`."""
    names = dict(BUILT_IN)
    names.update(
        {name: _outside_value(expression, name, context) for name in expression.outside_names}
    )
    names.update({f"_column_{i}_": values for i, values in enumerate(inputs)})
    with np.errstate(all="ignore"):
        result = stateful_eval(expression.code, names, {}, state, None)
    return getattr(result, "__wrapped__", result)
