"""Everything in the API reference has an example, which prints what it shows."""

import doctest
import inspect
import pkgutil
import re

import pytest
from helpers import ROOT
from matplotlib import pyplot


def documented():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name, mark in re.findall(r"\.\. auto(?:function|class):: ([\w.]+)(\(\))?", reference):
        public = pkgutil.resolve_name(name)
        if not mark:  # Users never call the constructors that are marked.
            yield name, public
        for method, function in inspect.getmembers(public, inspect.isfunction):
            source = inspect.unwrap(function)
            if source.__module__.startswith("vdastat") and not method.startswith("_"):
                yield source.__qualname__, source


EXAMPLES = dict(documented())


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, messages = inspect.getdoc(EXAMPLES[name]), []
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(example, out=messages.append)
    pyplot.close("all")
    assert attempted and not failed, "".join(messages)
    assert name.split(".")[-1] + "(" in text
