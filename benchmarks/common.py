"""What the benchmarks share: the reference data, the peers, timing and printing."""

import argparse
import functools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from threadpoolctl import threadpool_limits

import vdastat

HERE = Path(__file__).resolve().parent
SHARED = Path(os.environ.get("VDASTAT_SHARED", HERE.parents[1] / "shared"))
OUTPUT = HERE / "output"
CANCERS = ["leukemia", "colon", "prostate", "lymphoma", "srbct", "brain"]
WIDE = [*CANCERS, "tox171", "allmol", "shipp", "arcene"]
SMALL = ["wine", "glass", "zoo", "vowel", "vehicle", "sonar"]
TALL = ["zeisel", "cbmc", "isolet"]
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def strict_about_convergence():
    """Tiny classes and the like are expected here, but an unconverged point is a failure."""
    warnings.simplefilter("ignore", vdastat.VDAWarning)
    warnings.simplefilter("error", vdastat.ConvergenceWarning)


def require_shared():
    if not (SHARED / "data").is_dir():
        print(f"Skipped: no benchmark data in {SHARED}. Set VDASTAT_SHARED.")
        sys.exit(0)


def shared_frame(name):
    return pd.read_csv(SHARED / "data" / f"{name}.csv.gz").copy()


@functools.cache
def shared_matrix(name):
    frame = shared_frame(name)
    codes = pd.factorize(frame.pop("label"), sort=True)[0]
    return np.asfortranarray(pd.get_dummies(frame).to_numpy(float)), codes


def shared_folds(name):
    """The (train, test) rows of every shared outer fold, partition by partition.

    A set that has none gets one stratified partition into three.
    """
    if not (file := SHARED / "data" / "folds" / f"{name}.csv").exists():
        from sklearn.model_selection import StratifiedKFold

        return list(StratifiedKFold(3, shuffle=True, random_state=0).split(*shared_matrix(name)))
    partitions = pd.read_csv(file)
    return [
        (np.flatnonzero(labels != fold), np.flatnonzero(labels == fold))
        for _, labels in partitions.items()
        for fold in np.sort(labels.unique())
    ]


def benchmark_rows(name):
    """All the rows; of a tall set, the training rows of its first fold."""
    x, codes = shared_matrix(name)
    rows = shared_folds(name)[0][0] if name in TALL else slice(None)
    return np.asfortranarray(x[rows]), codes[rows]


def beside_peer(name, ours, peer):
    """Mean seconds and percent error of two ways to fit, in turn on each fold, on one thread."""
    (x, codes), rows = shared_matrix(name), []
    for train, test in shared_folds(name):
        row, training = {}, (np.asfortranarray(x[train]), codes[train])
        for label, fit in {"vdastat": ours, "peer": peer}.items():
            with threadpool_limits(1):
                start = time.perf_counter()
                model = fit(*training)
                row[f"{label} s"] = time.perf_counter() - start
            row[f"{label} error"] = 100 * np.mean(model.predict(x[test]) != codes[test])
        rows.append(row)
    mean = pd.DataFrame(rows).mean()
    return {**mean, "speed-up": mean["peer s"] / mean["vdastat s"]}


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def interleaved(timers, rounds):
    """The median of each timer over `rounds`, taking turns, after one round to warm up."""
    times = [{name: timer() for name, timer in timers.items()} for _ in range(rounds + 1)]
    return pd.DataFrame(times[1:]).median()


def show(title, frame, digits=2):
    print(f"\n### {title}\n\n{frame.to_markdown(floatfmt=f'.{digits}f')}", flush=True)


def verdict(text, value, limit, at_least=False):
    met = value >= limit if at_least else value <= limit
    bound = "at least" if at_least else "at most"
    print(f"- {text}: {value:.4g} ({bound} {limit:.4g}): {'met' if met else 'MISSED'}", flush=True)


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}")


def run_parts(description, *parts):
    """Run the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(by_name))
    parser.add_argument("--replicates", type=int, help="for the parts that simulate")
    asked = parser.parse_args()
    chosen, counts = asked.parts or by_name, [asked.replicates] * bool(asked.replicates)
    if unknown := set(chosen) - set(by_name):
        parser.error(f"unknown part {unknown.pop()}")
    strict_about_convergence()
    describe_machine()
    for name in chosen:
        by_name[name](*counts)


class Peer:
    """Another package, kept warm in its own process. It answers each command with a number."""

    def __init__(self, *command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(command, env=os.environ | ONE_THREAD, **pipes)
        print(self.process.stdout.readline().strip())

    @classmethod
    def glmnet(cls):
        if not shutil.which("Rscript"):
            sys.exit("This benchmark needs R and glmnet: apt-get install r-cran-glmnet")
        return cls("Rscript", HERE / "peers" / "glmnet.R")

    @classmethod
    def adelie(cls):
        """adelie needs NumPy 1, so it gets an environment of its own."""
        python = Path(os.environ.get("ADELIE_PYTHON", OUTPUT / "adelie" / "bin" / "python"))
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
            subprocess.run([python, "-m", "pip", "install", "-q", "adelie"], check=True)
        return cls(python, HERE / "peers" / "adelie_path.py")

    def ask(self, *words):
        print(*words, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())

    def load(self, x, codes):
        sparse = scipy.sparse.issparse(x)
        with tempfile.NamedTemporaryFile() as file:
            codes.astype("i4").tofile(file)
            parts = (x.indptr.astype("i4"), x.indices.astype("i4"), x.data) if sparse else (x.T,)
            for part in parts:
                np.ascontiguousarray(part).tofile(file)
            file.flush()
            self.ask("load", file.name, *x.shape, x.nnz if sparse else 0)
