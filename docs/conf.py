"""Sphinx settings. `make docs` builds the site."""

import re
import shutil
from pathlib import Path

import vdastat

project, release = "vdastat", vdastat.__version__
author = copyright = "The vdastat developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["conf.py"]
html_theme, html_title = "furo", f"vdastat {release}"
html_copy_source = False
html_static_path, html_css_files = ["_static"], ["wide.css"]

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_class_signature = "mixed"
napoleon_use_ivar = True
# These are the groups of arguments in the docstring of `vda`.
napoleon_custom_sections = [
    (title, "params_style")
    for title in re.findall(r"^ *(\w[\w ]+):$", vdastat.vda.__doc__, re.MULTILINE)
    if title not in ("Example", "Args", "Returns")
]
myst_heading_anchors = 2

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True

HERE = Path(__file__).parent
shutil.copytree(HERE.parent / "vignettes", HERE / "vignettes", dirs_exist_ok=True)

# A hidden first cell keeps file paths, progress bars and compiling out of the printed output.
_QUIET_CELL = """# %% tags=["remove-cell"]
import sys, warnings, scipy.sparse, vdastat, vdastat.model_selection.parallel
warnings.showwarning = lambda text, kind, *_: print(f"{kind.__name__}: {text}", file=sys.stderr)
vdastat.model_selection.parallel._is_watched = lambda: False
vdastat.vda_matrix(scipy.sparse.eye(6), [0, 1] * 3, vdastat.Penalty(1.0))
genotypes = scipy.sparse.eye(6, 3000, dtype="i1").toarray(order="C")
vdastat.vda_matrix(genotypes, [0, 1] * 3, vdastat.Penalty(1.0))
vdastat.vda("cultivar ~ .", vdastat.datasets.load("wine"))
"""


def add_quiet_cell(app, name, source):
    if name.startswith("vignettes/"):
        source[0] = source[0].replace("\n# %%\n", f"\n{_QUIET_CELL}\n# %%\n", 1)


def link_to_built_vignettes(app, name, source):
    source[0] = source[0].replace("](../vignettes/", "](vignettes/")


def setup(app):
    app.connect("source-read", link_to_built_vignettes)
    app.connect("source-read", add_quiet_cell)
