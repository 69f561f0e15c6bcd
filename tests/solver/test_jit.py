"""What is compiled and when, and the solver without numba's compiler."""

import json
import re

import pytest
from helpers import ROOT, run_python

FITS = """
import json, warnings, numpy as np, scipy.sparse, helpers
from vdastat import Penalty, PenaltyPath, vda_matrix
warnings.simplefilter("error")
x, y = helpers.blobs(n=18, p=24)
x[abs(x) < 0.5] = 0
path, sparse = PenaltyPath(0.3, 0.7, 0.1, n=3, min_ratio=0.4), scipy.sparse.csr_array(x)
fits = [
    vda_matrix(x, y, path, cv=2, tol=1e-7),
    vda_matrix(sparse[:, :6].astype("f4"), y, path, cv=False, tol=1e-7),
    vda_matrix(x, y == 0, Penalty(ridge=0.1), tol=1e-7),
    vda_matrix(x[:, :2], y, Penalty(0.1, 0.1), solver="coordinate", tol=1e-7),
]
print(json.dumps([fit.objective for fit in fits]))
"""


def test_plain_python_gives_the_compiled_fits():
    compiled, plain = (json.loads(run_python(FITS, NUMBA_DISABLE_JIT=f).stdout) for f in "01")
    assert plain == pytest.approx(compiled, rel=1e-6)


def test_panels_and_their_reports_compile_nothing(tmp_path):
    code = """
import numpy as np, scipy.sparse
from vdastat import *
khan = datasets.load("khan")
fit = vda("tumor ~ .", khan, n_terms=10)
str(fit.summary()), fit.plot_heatmap(), fit.assess(datasets.load("khan_test"))
str(cross_validate("tumor ~ .", khan, n_terms=10, cv=3).summary())
x = khan.iloc[:, 1:200].to_numpy().clip(0)
for stored in (x.astype("f4"), scipy.sparse.csr_array(x)):
    vda_matrix(stored, khan["tumor"], n_terms=[10, 30], cv=3, normalize="zscore")
vda("tumor ~ 1", khan)
"""
    done = run_python(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert "compiling" not in done.stderr and not list(tmp_path.rglob("*.nb?"))


def test_a_wait_is_announced_before_it_starts(tmp_path):
    code = """
import os, sys, helpers
from vdastat import vda_matrix
class Impatient:
    def write(self, text):
        print(text, flush=True)
        os._exit(0)
sys.stderr = Impatient()
vda_matrix(*helpers.blobs())
"""
    done = run_python(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert re.search(r"compiling.* a minute", done.stdout) and not list(tmp_path.rglob("path.*"))


def test_one_command_compiles_everything():
    run_python("import runpy; runpy.run_module('vdastat.precompile', run_name='__main__')")
    code = """
import numpy as np, scipy.sparse, helpers
from vdastat import Penalty, vda_matrix
from vdastat.solver import dense_matrix, sparse_matrix
x, y = helpers.blobs(p=2100)
for room in (1 << 30, 0):
    dense_matrix._COMPACT_COPY_BYTES = sparse_matrix._MOST_PACKED_ENTRIES = room
    for stored in (x.astype("i2"), x.astype("f4", order="F"), scipy.sparse.csr_array(x)):
        vda_matrix(stored, y, Penalty(0.1, 0.1), solver="coordinate")
        vda_matrix(stored, y, Penalty(0, 0.2), groups={"a": ["x0", "x1"], "b": ["x1", "x2"]})
        vda_matrix(stored, y, n_terms=3, cv=2)
vda_matrix(x, y, Penalty(ridge=1), solver="mm")
"""
    assert "compiling" not in run_python(code).stderr


def test_no_private_part_of_another_library_is_imported():
    private = re.compile(r"""numba\.core|(?:import|from) [\w.]+\._|import_module\(["'][\w.]+\._""")
    files = (ROOT / "vdastat").rglob("*.py")
    assert [file.name for file in files if private.search(file.read_text("utf-8"))] == []
