"""The vignettes, the docs' code blocks, and the package as it is installed."""

import inspect
import re
import shlex
import subprocess
import sys
import zipfile

import jupytext
import pytest
from helpers import ROOT, run_python

from vdastat import VDAResults, vda
from vdastat.io.schema import MODEL

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "vignette", sorted(ROOT.glob("vignettes/*.py")), ids=lambda file: file.stem
)
def test_a_vignette_runs_and_opens_as_a_notebook(vignette, tmp_path):
    assert {cell.cell_type for cell in jupytext.read(vignette).cells} == {"markdown", "code"}
    done = run_python(vignette, cwd=tmp_path)
    assert done.stdout and "ConvergenceWarning" not in done.stderr


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda file: file.name
)
def test_python_blocks_run_and_print_what_is_shown(page, tmp_path):
    def without_last_digits(text):
        return re.sub(r"\d\.\de-\d+|(?<=\.\d\d)\d+", "", text)

    printed = run_python("\n".join(blocks(page, "python")), cwd=tmp_path).stdout
    for shown in blocks(page, "text"):
        assert without_last_digits(shown) in without_last_digits(printed)


def test_shell_blocks_name_real_make_targets():
    """They run these tests or take far longer, so make only plans them."""
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    assert lines
    for program, *arguments in (shlex.split(line, comments=True) for line in lines):
        assert program == "make"
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)


def test_links_between_files_lead_somewhere():
    links = [
        (p, link) for p in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", p.read_text("utf-8"))
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_page_of_tasks_has_every_argument_and_method():
    text = (ROOT / "docs" / "tasks.md").read_text("utf-8")
    methods = [name for name, _ in inspect.getmembers(VDAResults, inspect.isfunction)]
    names = {*inspect.signature(vda).parameters, *(name for name in methods if name[0] != "_")}
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_documented_file_format_is_the_real_one():
    text = (ROOT / "docs" / "file-format.md").read_text("utf-8")

    def names_in(field):
        inner = getattr(field, "item", None) or getattr(field, "present", None)
        fields = getattr(field, "fields", {})
        own = [name for key, each in fields.items() for name in [key, *names_in(each)]]
        return names_in(inner) if inner else own

    for name, section in MODEL.fields.items():
        row = re.search(rf"^\| `{name}` \|(.*)", text, re.MULTILINE)[1]
        assert re.findall(r"`(\w+)`", row) == names_in(section)


def test_the_wheel_runs_the_example_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"vdastat"}
        wheel.extractall(site := tmp_path / "site")
    # The panel needs nothing compiled, which a fresh copy would have to do again.
    panel = next(code for code in blocks(ROOT / "README.md", "python") if "n_terms=10" in code)
    code = panel + "print(datasets.__file__)"
    printed = run_python(code, cwd=tmp_path, PYTHONPATH=str(site)).stdout
    assert blocks(ROOT / "README.md", "text")[1] in printed and str(site) in printed
