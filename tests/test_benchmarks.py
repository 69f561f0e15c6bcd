"""The benchmarks run without their public data, and a missed target is a failure."""

import subprocess
import sys

import pytest
from helpers import ROOT, run_python

FOLDER = ROOT / "benchmarks"


def test_without_the_data_a_benchmark_runs_on_stand_ins_and_says_so(tmp_path):
    printed = run_python(
        FOLDER / "raw_tables.py", "collections", VDASTAT_SHARED=str(tmp_path)
    ).stdout
    assert "Left out" in printed and "alzheimer_csf" in printed
    assert "simulated_platforms |" in printed and "not judged" in printed


@pytest.mark.parametrize(("value", "status"), [(1, 0), (3, 1), ("float('nan')", 1)])
def test_a_missed_target_is_a_failure(value, status):
    code = f"from common import *; run_parts('', lambda: verdict('Error', {value}, 2))"
    done = subprocess.run([sys.executable, "-c", code], cwd=FOLDER, capture_output=True, text=True)
    assert done.returncode == status and ("Missed: Error" in done.stderr) == bool(status)
