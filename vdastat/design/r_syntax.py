"""What R users write and Python cannot read: backticks, dotted names, %in% and ifelse."""

import ast
import re
from collections.abc import Container, Mapping

from vdastat.errors import VDAError

_DOTTED = (
    *("as.factor(", "as.numeric(", "as.integer(", "as.character(", "is.na("),
    *("Boundary.knots", "include.lowest"),
)
_IN = " ** _in_ ** "  # of Python's operators, ** binds most nearly as %in% does
_PIECE = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<quoted>[^`]*)`"""
    r"|\b(?:as\.(?:factor|numeric|integer|character)\(|is\.na\("
    r"|(?:Boundary\.knots|include\.lowest)(?=\s*=[^=]))|\s*%in%\s*|\w?\(|[{)}]"
)
_TEXT = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""  # in quotes or backticks
_WRAPPERS = ("I", "C", "factor", "as_factor", "ordered", "relevel")


def to_python(text: str) -> tuple[str, dict[str, str]]:
    """The formula with stand-ins, and the name in backticks that each stands for."""
    quoted: dict[str, str] = {}
    is_code: list[bool] = []  # for each bracket that is open

    def stand_in(match: re.Match[str]) -> str:
        chunk = match[0]
        if match["string"]:
            return chunk
        if match["quoted"] is not None:
            quoted[key := f"_quoted_{len(quoted)}_"] = match["quoted"]
            return f" {key} "
        if chunk.strip() == "%in%":  # between terms it means nesting
            return _IN if any(is_code) else chunk
        if chunk[-1] in "({":
            is_code.append(chunk != "(")
        elif chunk in ")}":
            del is_code[-1:]
        return chunk.replace(".", "_")

    return _PIECE.sub(stand_in, text), quoted


def as_written(text: str, quoted: Mapping[str, str]) -> str:
    for name in _DOTTED:
        text = re.sub(r"\b" + re.escape(name.replace(".", "_")), name, text)
    text = re.sub(r"\s*\*\*\s*_in_\s*\*\*\s*", " %in% ", text)
    return re.sub(r"_quoted_\d+_", lambda m: f"`{quoted[m[0]]}`" if m[0] in quoted else m[0], text)


def _calls(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class Membership(ast.NodeTransformer):
    """Turns the stand-in for %in% into a call, unless Python would group it otherwise than R."""

    def __init__(self, label: str) -> None:
        self.label = label

    def generic_visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.BinOp(left, ast.Pow(), ast.BinOp(ast.Name("_in_"), ast.Pow(), right)):
                return _call("_is_in", self.visit(left), self.visit(right))
        match node := super().generic_visit(node):
            case ast.UnaryOp(ast.USub(), part) | ast.BinOp(_, ast.Pow(), part):
                is_unclear = _calls(part, "_is_in")
            case ast.Compare(left, _, others):
                is_unclear = any(
                    _calls(inner, "_is_in")
                    for side in (left, *others)
                    if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
                    for inner in ast.walk(side)
                )
            case _:
                is_unclear = False
        if is_unclear:
            raise VDAError(
                f"Python would group {self.label} otherwise than R. Put brackets around "
                "comparisons and arithmetic, as in (-a) %in% c(1, 2) & (b > 0)."
            )
        return node


def guard_ifelse(node: ast.expr, handlers: Container[str]) -> None:
    """Let an outermost ifelse see incomplete rows, so that a branch not taken may be missing.

    Each argument is made missing where its own columns are, unless it calls one of `handlers`.
    """
    while isinstance(node, ast.Call) and _calls(node, *_WRAPPERS) and node.args:
        node = node.args[0]
    if not (isinstance(node, ast.Call) and _calls(node, "ifelse")):
        return

    def guarded(part: ast.expr) -> ast.expr:
        names = [getattr(each, "id", getattr(each, "attr", "")) for each in ast.walk(part)]
        columns = [ast.Name(n, ast.Load()) for n in sorted(set(names)) if n.startswith("_column_")]
        if _calls(part, "ifelse"):
            guard_ifelse(part, handlers)
        elif columns and not any(name in handlers for name in names):
            return _call("_missing_with", part, *columns)
        return part

    node.args = [guarded(argument) for argument in node.args]
    for keyword in node.keywords:
        keyword.value = guarded(keyword.value)


def updated_formula(old: str, change: object) -> str:
    """As R's `update`: on either side of `change`, a dot stands for that side of `old`."""
    if not isinstance(change, str) or len(sides := _sides(change)) != 2:
        raise VDAError(f"formula must be text with a ~, such as '. ~ . - age', not {change!r}.")
    (response, terms), (left, right) = _sides(old), sides

    def filled(match: re.Match[str]) -> str:
        is_plain_sum = not match.start() and right[1:].lstrip()[:1] in ("", "+", "-")
        return match[0] if match[0] != "." else terms if is_plain_sum else f"({terms})"

    right = re.sub(rf"{_TEXT}|(?<![\w.)\]])\.(?![\w.])", filled, right)
    return f"{response if left in ('', '.') else left} ~ {right}"


def _sides(formula: str) -> list[str]:
    depth = 0
    for match in re.finditer(rf"{_TEXT}|[(){{}}~]", formula):
        depth += (match[0] in "({") - (match[0] in ")}")
        if match[0] == "~" and not depth:
            return [formula[: match.start()].strip(), formula[match.end() :].strip()]
    return [formula]
