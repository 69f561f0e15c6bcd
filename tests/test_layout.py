"""Imports run one way, including those inside functions."""

import ast
import graphlib
import re

from helpers import ROOT

# A part may import from its own layer and from earlier ones. Within a layer, topics use each
# other, but no two modules may do so in a circle.
LAYERS = [
    ["version", "errors", "array_types", "wording", "r_arguments", "penalty", "weights"],
    ["hierarchy"],
    ["matrices", "column_moments", "subsampling"],
    ["design", "solver"],
    ["preprocessing", "io.archive", "io.values", "io.fields", "io.export.program"],
    ["models", "model_selection", "prediction", "adaptation", "metrics", "checks"],
    ["effects"],
    ["io", "report", "plots", "results"],
    ["options", "call", "api", "sklearn", "datasets", "precompile", "__init__"],
]
ONLY_IN = {
    "formulaic": {"design"},
    "numba": {"solver"},
    "matplotlib": {"plots", "results", "report"},
}
ASKING = ["model.setup.panel", "self.candidates.kind", "isinstance(model, PanelModel)"]
MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for file in (ROOT / "vdastat").rglob("*.py")
}


def imports_in(source):
    """Every module imported anywhere in `source`; `from a import b` may name the module a.b."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            inside = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in inside}
    return found


IMPORTS = {name: imports_in(file.read_text("utf-8")) for name, file in MODULES.items()}


def test_imports_inside_functions_are_seen():
    assert imports_in("def f():\n    from vdastat.results import fit") == {"vdastat.results.fit"}


def layer_of(module):
    """That of the longest name in `LAYERS` that it starts with."""
    named = {f"vdastat.{part}.": i for i, layer in enumerate(LAYERS) for part in layer}
    return named[max((part for part in named if f"{module}.".startswith(part)), key=len)]


def test_no_module_imports_from_a_later_layer():
    pairs = [(name, other) for name in MODULES for other in IMPORTS[name] if other in MODULES]
    assert len(pairs) > len(MODULES)
    assert [(name, other) for name, other in pairs if layer_of(other) > layer_of(name)] == []


def test_some_libraries_stay_in_their_own_parts():
    for name, imports in IMPORTS.items():
        part, libraries = name.split(".")[1], {module.split(".")[0] for module in imports}
        assert all(part in ONLY_IN.get(library, {part}) for library in libraries), name
        assert part != "solver" or "pandas" not in libraries


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= set(MODULES)


def test_no_two_classes_share_a_name():
    trees = [ast.parse(file.read_text("utf-8")) for file in MODULES.values()]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name in names if names.count(name) > 1] == []


def trees():
    return {name: ast.parse(file.read_text("utf-8")) for name, file in MODULES.items()}


def asks_for_a_kind(node):
    """By what only one kind has, by the name of the kind, or by its class."""
    match node:
        case ast.Attribute(owner, "panel" | "kernel"):
            return ast.unparse(owner).endswith("setup")
        case ast.Attribute(owner, "kind" | "basis" | "separates"):
            return ast.unparse(owner).endswith("candidates")
        case ast.Call(ast.Name("isinstance"), [_, classes]):
            return bool(re.search(r"\w(Model|Search)\b", ast.unparse(classes)))
    return False


def test_no_code_outside_a_kind_asks_which_kind_it_has():
    assert all(map(asks_for_a_kind, (ast.parse(text).body[0].value for text in ASKING)))
    # These build, save or look up a kind, or compare two calls.
    allowed = (
        "models.kinds.",
        "io.reading",
        "io.writing",
        "models.training",
        "models.model",
        "report.headline",
    )
    asking = [name for name, tree in trees().items() if any(map(asks_for_a_kind, ast.walk(tree)))]
    assert [name for name in asking if not name.removeprefix("vdastat.").startswith(allowed)] == []


def test_no_text_or_list_is_multiplied_by_a_condition():
    def is_condition(node):
        is_cast = isinstance(node, ast.Call) and ast.unparse(node.func) == "bool"
        return is_cast or isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp)

    def stands_for_an_if(node):
        match node:
            case ast.BinOp(ast.JoinedStr(), ast.Mult()):
                return True
            case ast.BinOp(ast.Constant(str() as text), ast.Mult(), times):
                return len(text) > 1 or is_condition(times)
            case ast.BinOp(ast.List(), ast.Mult(), times):
                return is_condition(times)
        return False

    assert stands_for_an_if(ast.parse('"Weighted." * is_weighted').body[0].value)
    assert [
        name for name, tree in trees().items() if any(map(stands_for_an_if, ast.walk(tree)))
    ] == []
