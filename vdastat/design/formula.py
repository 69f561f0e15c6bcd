"""A formula as a response and a list of terms.

formulaic parses it. The terms are multiplied out here, as plain tuples, so that `.` is quick
on many thousands of columns and an oversized expansion is refused before it is built.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from vdastat.design.expression import Expression, parse_expression
from vdastat.design.r_syntax import as_written, to_python
from vdastat.design.table import Table
from vdastat.errors import VDAError

Atom: TypeAlias = str | Expression  # a column's name, or code
Term: TypeAlias = tuple[Atom, ...]
_Terms: TypeAlias = dict[Hashable, Term]  # an ordered set in which a:b equals b:a


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with its shorthand expanded into terms."""

    response: Atom
    terms: list[Term]
    named: set[str]  # columns written out, as opposed to swept up by `.`
    has_dot: bool


def columns_of(atom: Atom) -> tuple[str, ...]:
    return (atom,) if isinstance(atom, str) else atom.columns


def columns_in(terms: Iterable[Term]) -> list[str]:
    """The data's columns that `terms` use, each once."""
    names: list[str] = []
    for atom in itertools.chain.from_iterable(terms):
        if isinstance(atom, str):
            names.append(atom)
        else:
            names += atom.columns
    return list(dict.fromkeys(names))


def label_of(atom: Atom) -> str:
    return atom if isinstance(atom, str) else atom.label


def refuse_oversized(count: int, max_columns: int, cause: str) -> None:
    if count > max_columns:
        raise VDAError(
            f"{cause} would generate {count:,} columns, past the limit of {max_columns:,}. "
            "Use fewer interactions or levels, or raise max_columns."
        )


def check_formula(text: object) -> str:
    if not isinstance(text, str):
        raise VDAError(
            f"formula must be text such as 'y ~ .', not {type(text).__name__}. "
            "To fit from an array, use vda_matrix(X, y)."
        )
    return text


def parse_formula(
    text: str,
    table: Table,
    namespace: Mapping[str, Any],
    reserved: Collection[str],
    max_columns: int,
) -> Formula:
    """Parse `text`; `.` stands for every column but the response's and those `reserved`."""
    safe, quoted = to_python(text)
    try:
        tree = DefaultFormulaParser(include_intercept=False).get_ast(safe)
    except (FormulaicError, SyntaxError) as error:
        reason = as_written(str(error).splitlines()[0], quoted)
        remedy = "For R's !, write ~(...)." if "!(" in text else "Put unusual names in backticks."
        raise VDAError(f"The formula {text!r} cannot be read: {reason} {remedy}") from None
    if not (
        isinstance(tree, ASTNode) and tree.operator.symbol == "~" and len(list(tree.args)) == 2
    ):
        raise VDAError(f"The formula {text!r} needs the class, then ~, then predictors: 'y ~ .'.")
    left, right = tree.args
    if not isinstance(left, Token) or left.kind is Token.Kind.VALUE:
        raise VDAError(
            f"The left of ~ in {text!r} must be one column. Put an unusual name in backticks."
        )
    expander = _Expander(table, quoted, namespace, max_columns)
    response = expander.atom(left)
    taken = {*columns_of(response), *reserved}
    terms = expander.expand(right, [name for name in table.predictors if name not in taken])
    terms.pop(frozenset(), None)
    for term in terms.values() if expander.written & set(columns_of(response)) else ():
        if leaked := {name for atom in term for name in columns_of(atom)} & set(
            columns_of(response)
        ):
            raise VDAError(
                f"The response {leaked.pop()!r} is also among the predictors, in "
                f"{':'.join(map(label_of, term))}. Remove it from the right of ~."
            )
    return Formula(response, sorted(terms.values(), key=len), expander.written, expander.has_dot)


def _collect(terms: Iterable[Iterable[Atom]]) -> _Terms:
    collected: _Terms = {}
    for atoms in terms:
        term = tuple(dict.fromkeys(atoms))
        collected.setdefault(term if len(term) == 1 else frozenset(term), term)
    return collected


class _Expander:
    def __init__(
        self, table: Table, quoted: dict[str, str], namespace: Mapping[str, Any], max_columns: int
    ) -> None:
        self.table, self.quoted, self.namespace = table, quoted, namespace
        self.max_columns = max_columns
        self.written: set[str] = set()
        self.has_dot = False

    def atom(self, token: Token) -> Atom:
        if token.kind is Token.Kind.PYTHON:
            return parse_expression(token.token, self.table, self.quoted, self.namespace)
        name = self.quoted.get(token.token, token.token)
        if name not in self.table:
            for whole in self.table.names:
                if whole.startswith(name) and whole in (token.source or ""):
                    raise VDAError(f"Column {whole!r} needs backticks in a formula: `{whole}`.")
        self.table.positions([name])
        return name

    def expand(self, tree: Any, dot: list[str]) -> _Terms:
        # A long sum nests deeply to the left, so walk down that side without recursion.
        spine = []
        while isinstance(tree, ASTNode) and len(list(tree.args)) == 2:
            spine.append(tree)
            tree = next(iter(tree.args))
        terms = self._operand(tree, dot)
        for node in reversed(spine):
            terms = self._apply(node.operator.symbol, terms, list(node.args)[1], dot)
        return terms

    def _operand(self, tree: Any, dot: list[str]) -> _Terms:
        if isinstance(tree, ASTNode):
            if tree.operator.symbol == ".":
                self.has_dot = True
                return {term: term for term in zip(dot)}
            sign = "-" if tree.operator.symbol == "-" else "+"
            return self._apply(sign, {}, next(iter(tree.args)), dot)
        if tree.kind is Token.Kind.VALUE:
            if tree.token != "1":
                raise VDAError(
                    f"{tree.token} is not a term. For a column of that name, write `{tree.token}`."
                )
            return {frozenset(): ()}
        atom = self.atom(tree)
        self.written.update(columns_of(atom))
        return {(atom,): (atom,)}

    def _apply(self, symbol: str, left: _Terms, operand: Any, dot: list[str]) -> _Terms:
        if symbol in ("**", "^"):
            return self._power(left, operand)
        if symbol == "in" and isinstance(operand, Token) and operand.token.startswith("c("):
            raise VDAError(f"Between terms %in% means nesting. Write I(x %in% {operand.token}).")
        right = self.expand(operand, dot)
        if symbol == "+":
            left.update({key: term for key, term in right.items() if key not in left})
            return left
        if symbol == "-":
            if frozenset() in right:
                raise VDAError(
                    "VDA always fits an intercept. Remove '- 1' or '+ 0' from the formula."
                )
            for key in right:
                left.pop(key, None)
            return left
        if symbol == "in":
            symbol, left, right = "/", right, left
        if symbol == "/":
            parents = tuple(itertools.chain(*left.values()))
            return left | _collect(parents + term for term in right.values())
        if symbol not in (":", "*"):
            raise VDAError(f"A VDA formula cannot use {symbol!r} there. Join terms with + or :.")
        refuse_oversized(len(left) * len(right), self.max_columns, "The formula")
        products = _collect(a + b for a in left.values() for b in right.values())
        return products if symbol == ":" else left | right | products

    def _power(self, base: _Terms, exponent: Any) -> _Terms:
        if not (isinstance(exponent, Token) and exponent.token.isdecimal()):
            raise VDAError(
                "** in a formula takes a whole number. For a power of x, write I(x**0.5)."
            )
        degrees = range(1, min(int(exponent.token), len(base)) + 1)
        count = 0
        for degree in degrees[1:]:
            count += math.comb(len(base), degree)
            refuse_oversized(count, self.max_columns, "The formula")
        if len(base) == 1:
            label = ":".join(map(label_of, next(iter(base.values()))))
            raise VDAError(
                f"In a formula {label}**{exponent.token} means interactions, and is just {label}. "
                f"For the power, write I({label}**{exponent.token})."
            )
        return _collect(
            itertools.chain(*terms)
            for degree in degrees
            for terms in itertools.combinations(base.values(), degree)
        )
