"""glmnet and adelie, each in a process of its own, so that starting up is not timed."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from common import OUTPUT

HERE = Path(__file__).resolve().parent
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


@functools.cache
def has_r_package(name):
    command = ["Rscript", "-e", f"library({name})"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        return True
    print(f"\nLeft out: whatever needs R's {name}. On Debian, it is r-cran-{name}.")
    return False


class Peer:
    """Another package, kept warm in its own process. It answers each command with numbers."""

    def __init__(self, *command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(command, env=os.environ | ONE_THREAD, **pipes)
        self.version = self.process.stdout.readline().strip()

    @classmethod
    def glmnet(cls):
        return cls("Rscript", HERE / "glmnet.R")

    @classmethod
    def adelie(cls):
        """adelie needs NumPy 1, so it gets an environment of its own."""
        python = Path(os.environ.get("ADELIE_PYTHON", OUTPUT / "adelie" / "bin" / "python"))
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
            subprocess.run([python, "-m", "pip", "install", "-q", "adelie"], check=True)
        return cls(python, HERE / "adelie_path.py")

    def ask(self, *words):
        print(*words, file=self.process.stdin, flush=True)
        return np.array(self.process.stdout.readline().split(), float)

    def seconds(self, *words):
        return self.ask(*words).item()

    def load(self, x, codes):
        sparse = scipy.sparse.issparse(x)
        with tempfile.NamedTemporaryFile() as file:
            codes.astype("i4").tofile(file)
            parts = (x.indptr.astype("i4"), x.indices.astype("i4"), x.data) if sparse else (x.T,)
            for part in parts:
                np.ascontiguousarray(part).tofile(file)
            file.flush()
            self.ask("load", file.name, *x.shape, x.nnz if sparse else 0)
