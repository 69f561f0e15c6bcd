"""The code in a formula, such as `log(dose)`, as steps. What is not known here is refused."""

import ast
import functools
import math
import numbers
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.design.encoding import Encoding
from vdastat.design.expression import Expression, evaluate
from vdastat.design.functions import BUILT_IN
from vdastat.errors import VDAError
from vdastat.io.export.program import Op, Program
from vdastat.io.export.spline_code import polynomial, spline

_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "power"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_EQUALITIES = {ast.Eq: "==", ast.NotEq: "!="}
_OF_ONE_NUMBER = {
    "log": lambda x: Op("log", x),
    "log2": lambda x: Op("log", x) / math.log(2),
    "log10": lambda x: Op("log", x) / math.log(10),
    "log1p": lambda x: Op("log", x + 1),
    "exp": lambda x: Op("exp", x),
    "abs": lambda x: Op("abs", x),
    "sqrt": lambda x: Op("power", x, 0.5),
}
_FACTORS = ("C", "factor", "ordered", "relevel")
_KEEP_TRUTH = ("I", "ifelse", "where", "abs", "minimum", "maximum", "pmin", "pmax")
_OTHERS = ("I", "ifelse", "is_na", "_is_in", "_missing_with", "scale", "center", "poly", "bs", "ns")
_FUNCTIONS = [
    *((name, BUILT_IN[name]) for name in ("pmin", "pmax", "as_numeric")),
    *((name, BUILT_IN[name]) for name in (*_OF_ONE_NUMBER, *_FACTORS, *_OTHERS)),
    *((name, getattr(np, name)) for name in (*_OF_ONE_NUMBER, "where", "minimum", "maximum")),
]
_DEEPEST = 12  # R and Excel limit the nesting of brackets


@dataclass(frozen=True)
class Translator:
    """Of one expression. Whether a part is text or a number follows from where it stands."""

    atom: Expression
    encoding: Encoding
    context: Mapping[str, Any]
    program: Program
    meets_missing: bool  # then pandas would take a comparison with a missing value for False

    def values(self) -> list[Op]:
        """Its columns; or for a factor, the one value that names its level."""
        node, levels = ast.parse(self.atom.code, mode="eval").body, self.encoding.levels
        if self._function(node) in ("poly", "bs", "ns"):
            values = self._basis(node)
        else:
            values = [self._value(node, bool(levels and isinstance(levels[0], str)))]
        for name in self.atom.columns:
            if name not in self.program.inputs:
                self.program.read(name, name in self.encoding.inputs.text)
        if values[0].name == "input":
            return values
        if not self.meets_missing:
            values = [self._missing_with(value, node) for value in values]
        values = [self.program.step(self.atom.label, value) for value in values]
        self._check_defined(values[0], node)
        return values

    def _value(self, node: Any, is_text: bool = False) -> Any:
        if not self._columns(node):
            return self._literal(node, self._constant(node), is_text)
        if isinstance(node, ast.Name):
            name = self._columns(node)[0]
            self._require(not is_text or name in self.encoding.inputs.text, node)
            return self.program.read(name, is_text)
        match self._function(node), getattr(node, "args", []):
            case "I", [inner]:
                return self._value(inner, is_text)
            case name, [_, *_] if name in _FACTORS:
                return self._factor(node, is_text)
            case "_missing_with", [inner, *_]:
                value = replace(self, meets_missing=False)._value(inner, is_text)
                return self._missing_with(value, inner)
            case name, [test, *both] if name == "ifelse" or (
                name == "where" and self._is_truth(test)
            ):
                self._require(len(both) == 2, node)
                value = Op("if", self._value(test), *(self._value(each, is_text) for each in both))
            case _:
                self._require(not is_text, node)
                value = self._call(node) if isinstance(node, ast.Call) else self._operation(node)
        return (
            self.program.step(f"part of {self.atom.label}", value)
            if value.depth > _DEEPEST
            else value
        )

    def _operation(self, node: ast.expr) -> Op:
        # pandas reads + and - of truths as logic, and & of whole numbers bit by bit.
        match node:
            case ast.BinOp(a, ast.BitAnd() | ast.BitOr() as sign, b) if self._is_truth(a, b):
                both = Op("*" if isinstance(sign, ast.BitAnd) else "+", *map(self._value, (a, b)))
                return Op("!=", both, 0)
            case ast.BinOp(a, sign, b) if type(sign) in _ARITHMETIC:
                self._require(isinstance(sign, ast.Mult) or not self._is_truth(a, b), node)
                return Op(_ARITHMETIC[type(sign)], self._value(a), self._value(b))
            case ast.UnaryOp(ast.Invert(), a) if self._is_truth(a):
                return Op("==", self._value(a), 0)
            case ast.UnaryOp(ast.USub(), a) if not self._is_truth(a):
                return Op("-", 0, self._value(a))
            case ast.Compare(a, [test], [b]) if type(test) in _EQUALITIES:
                # Two texts that the scorer does not know would both be coded as 0.
                has_text = not set(self._columns(node)).isdisjoint(self.encoding.inputs.text)
                self._require(not (has_text and self._columns(a) and self._columns(b)), node)
                is_text = any(isinstance(self._constant(side), str) for side in (a, b))
                return Op(_EQUALITIES[type(test)], *(self._compared(s, is_text) for s in (a, b)))
            case ast.Compare(a, [test], [b]) if type(test) in _COMPARISONS:
                self._require(not self.encoding.inputs.ordered, node)
                return Op(_COMPARISONS[type(test)], self._compared(a), self._compared(b))
        raise self._refusal(node)

    def _call(self, node: ast.Call) -> Op:
        match self._function(node), [*node.args, *(each.value for each in node.keywords)]:
            case name, [x] if name in _OF_ONE_NUMBER:
                return _OF_ONE_NUMBER[name](self._value(x))
            case "log", [x, base] if node.args:
                return Op("log", self._value(x)) / Op("log", self._value(base))
            case ("minimum" | "maximum" | "pmin" | "pmax") as name, [a, b]:
                a, b = self._compared(a), self._compared(b)
                return Op("if", Op("<" if name in ("minimum", "pmin") else ">", a, b), a, b)
            case "as_numeric", [x] if not self.encoding.inputs.text:
                return self._value(x)
            case "is_na", [ast.Name() as x]:
                return Op("missing", Op("input", self._columns(x)[0]))
            case "_is_in", [x, others] if not self._columns(others):
                options = np.ravel(np.array(self._constant(others), object)).tolist()
                is_text = any(isinstance(option, str) for option in options)
                codes = [self._literal(node, option, is_text) for option in options]
                return Op("-", 1, Op("missing", Op("match", self._compared(x, is_text), codes)))
            case "scale" | "center", [x, *_] if node.args:
                value, state = self._value(x), self._state(node)
                if state["center"] is not None:
                    self._suggest(value, state["center"])
                    value -= float(state["center"])
                return value if state["scale"] is None else value / float(state["scale"])
        raise self._refusal(node)

    def _factor(self, node: ast.Call, is_text: bool) -> Any:
        """Contrasts and the order of levels are in the encoding, which leaves only labels."""
        given = dict(zip(("levels", "labels"), node.args[1:], strict=False))
        given |= {str(each.arg): each.value for each in node.keywords}
        if "labels" not in given or self._function(node) in ("C", "relevel"):
            return self._value(node.args[0], is_text)
        self._require("levels" in given, node)
        levels, labels = (list(self._constant(given[name])) for name in ("levels", "labels"))
        value = self._value(node.args[0], isinstance(levels[0], str))
        codes = [self._literal(node, label, is_text) for label in labels]
        return Op("pick", self.program.place(self.atom.label, value, levels), codes)

    def _basis(self, node: Any) -> list[Op]:
        options = {each.arg: self._constant(each.value) for each in node.keywords}
        self._require(bool(node.args) and "extrapolation" not in options, node)
        x, state, label = self._value(node.args[0]), self._state(node), self.atom.label
        if (name := self._function(node)) == "poly":
            if state:
                self._suggest(x, state["alpha"][0])
            return polynomial(self.program, label, x, len(self.encoding.suffixes), state)
        self._require("knots" in state and "constraints" not in state, node)
        self._suggest(x, np.median(state["knots"]))
        arguments = [self._constant(each) for each in node.args[1:]]

        def basis(at: Any) -> Any:
            found = BUILT_IN[name](at, *arguments, **options, _state=dict(state))
            return np.column_stack(list(found.values())) if name == "bs" else found

        return spline(self.program, label, x, state["knots"], basis)

    def _compared(self, node: ast.expr, is_text: bool = False) -> Any:
        """One side of a comparison, which would hide that it is missing or undefined."""
        self._require(not self.meets_missing, node)
        if isinstance(value := self._value(node, is_text), Op) and value.name != "input":
            value = self.program.step(f"part of {self.atom.label}", value)
            self._check_defined(value, node)
        return value

    def _is_truth(self, *nodes: Any) -> bool:
        """Whether pandas may hold each as True or False."""

        def one(node: Any) -> bool:
            match node:
                case _ if not self._columns(node):
                    return isinstance(self._constant(node), bool | np.bool_)
                case ast.Name():
                    return self.encoding.inputs.exact.get(self._columns(node)[0]) == "bool"
                case ast.BinOp(a, _, b):
                    return one(a) and one(b)
                case ast.UnaryOp(_, a):
                    return one(a)
                case ast.Call(args=[*_, last]) if self._function(node) in _KEEP_TRUTH:
                    return one(last)
            return isinstance(node, ast.Compare) or self._function(node) in ("is_na", "_is_in")

        return all(map(one, nodes))

    def _columns(self, node: ast.AST) -> list[str]:
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        return [name for i, name in enumerate(self.atom.columns) if f"_column_{i}_" in names]

    def _total(self, node: ast.expr) -> Op:
        """Missing just if one of the columns in `node` is."""
        total, *others = (Op("input", name) for name in self._columns(node))
        for start in range(0, len(others), _DEEPEST):
            total = functools.reduce(operator.add, others[start : start + _DEEPEST], total)
            total = self.program.step(f"inputs of {self.atom.label}", total)
        return total

    def _missing_with(self, value: Op, node: ast.expr) -> Op:
        total = self._total(node)
        return Op("if", Op("missing", total), total, value)

    def _check_defined(self, value: Op, node: ast.expr) -> None:
        is_undefined = Op(">", Op("missing", value), Op("missing", self._total(node)))
        self.program.checks.append((f"{self.atom.label} is infinite or undefined.", is_undefined))

    def _constant(self, node: ast.expr) -> Any:
        """The value of code that reads no column; else None."""
        if self._columns(node):
            return None
        return evaluate(replace(self.atom, code=ast.unparse(node)), [], self.context, {})

    def _literal(self, node: ast.expr, value: Any, is_text: bool) -> float:
        if is_text and isinstance(value, str) and value.strip():
            return self.program.text(value)
        is_number = isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)
        self._require(is_number and not is_text, node)
        return float(value)

    def _function(self, node: ast.expr) -> str:
        """Known by what it is, since the caller may have given its name to another."""
        found = self._constant(node.func) if isinstance(node, ast.Call) else None
        return next((n for n, f in _FUNCTIONS if getattr(f, "__wrapped__", f) is found), "")

    def _state(self, node: ast.expr) -> Any:
        self._require(ast.unparse(node) in self.encoding.state, node)
        return self.encoding.state[ast.unparse(node)]

    def _suggest(self, value: Op, example: float) -> None:
        if value.name == "input":
            self.program.read(value.arguments[0], example=float(example))

    def _require(self, holds: bool, node: ast.expr) -> None:
        if not holds:
            raise self._refusal(node)

    def _refusal(self, node: ast.expr) -> VDAError:
        part = ast.unparse(node)
        for i, name in enumerate(self.atom.columns):
            part = part.replace(f"_column_{i}_", name)
        where = "" if part == self.atom.label else f" as it stands in {self.atom.label}"
        return VDAError(
            f"export() cannot write {part}{where} for use without vdastat. Compute that term as "
            "a column of the data and fit again, or hand over the file from fit.save()."
        )
