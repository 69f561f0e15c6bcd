"""Time and memory on large simulated matrices (Linux). Name parts to run only those."""

import multiprocessing
import re
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from common import (
    run_parts,
    seconds,
    show,
    strict_about_convergence,
    verdict,
)
from peers.process import Peer, has_r_package
from simulated import cell_counts

from vdastat import PenaltyPath, vda_matrix

PLANTED = 20


def private_megabytes():
    """Resident memory that no file backs, so a memory map does not count."""
    return int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def planted_classes(columns, k, generator):
    """Classes from a multinomial logit in which every one of `columns` matters equally."""
    slopes = generator.standard_normal((PLANTED, k))
    slopes -= slopes.mean(axis=1, keepdims=True)
    slopes *= np.sqrt(k) / np.linalg.norm(slopes, axis=1, keepdims=True)
    scores = (columns - columns.mean(axis=0)) / columns.std(axis=0) @ slopes
    return (scores + generator.gumbel(size=scores.shape)).argmax(axis=1)


def dense(n, p, k=3):
    generator = np.random.default_rng(0)
    x = generator.standard_normal((p, n)).T
    return x, planted_classes(x[:, :PLANTED], k, generator)


def sparse(n, p, k=10):
    generator = np.random.default_rng(0)
    x = scipy.sparse.random_array((n, p), density=0.05, format="csc", rng=generator)
    return x, planted_classes(x[:, :PLANTED].toarray(), k, generator)


def genotypes(file, n, p, k=3):
    """Allele counts in a memory map. The planted columns' frequencies differ between classes."""
    generator, codes = np.random.default_rng(0), np.arange(n) % k
    x = np.lib.format.open_memmap(file, "w+", np.int8, (n, p))
    frequencies = generator.integers(25, 128, p, np.uint8)
    for row in range(n):
        frequencies[:PLANTED] = np.where(np.arange(PLANTED) % k == codes[row], 115, 64)
        x[row] = (generator.integers(0, 256, (2, p), np.uint8) < frequencies).sum(0, np.int8)
    x.flush()
    return np.load(file, mmap_mode="r"), codes


def _measure(make, options):
    strict_about_convergence()
    x, codes = make()
    vda_matrix(x[:90, :3000], np.arange(90) % 3, cv=False, max_terms=3)  # compiles
    readings, done = [private_megabytes()], threading.Event()

    def watch():
        while not done.wait(0.005):
            readings.append(private_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    fit = vda_matrix(x, codes, n_jobs=1, **options)
    taken = time.perf_counter() - start
    done.set()
    found = {f"x{j}" for j in range(PLANTED)}.intersection(fit.selected)
    sizes = {"selected": len(fit.selected), "planted found": len(found)}
    return {"seconds": taken, "extra MB": max(readings) - readings[0], **sizes}


def measure_fit(make, **options):
    """One fit, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, options).result()


def measure(make, min_ratio=0.01, max_terms=None):
    """One Euclidean path of up to 100 points."""
    path = PenaltyPath(euclidean=1, min_ratio=min_ratio)
    return measure_fit(make, penalty=path, cv=False, max_terms=max_terms)


def wide():
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        result = measure(partial(genotypes, file.name, 1000, 1_000_000), max_terms=200)
        x = np.load(file.name, mmap_mode="r")
        # A pass is what NumPy needs to multiply the matrix by one vector.
        one_pass = min(seconds(lambda: np.einsum("i,ij", np.ones(len(x)), x)) for _ in range(3))
        result["passes"] = result["seconds"] / one_pass
    show("Memory-mapped int8, 1,000 x 1,000,000", pd.DataFrame([result]), 1)
    verdict("MB beyond the map", result["extra MB"], 1000)
    verdict("Planted columns found", result["planted found"], PLANTED, True)


def cells():
    from sklearn.linear_model import LogisticRegression
    from threadpoolctl import threadpool_limits

    sizes = (50_000, 500_000)
    table = pd.DataFrame({n: measure_fit(partial(cell_counts, n), n_terms=50) for n in sizes}).T
    x, codes = cell_counts(sizes[1])
    with threadpool_limits(1):
        logistic = seconds(lambda: LogisticRegression().fit(x, codes))
    small, large = (table.loc[n] for n in sizes)
    show("A panel of 50 from 2,000 sparse counts, 20 classes", table[["seconds", "extra MB"]], 1)
    verdict(f"Over one LogisticRegression ({logistic:.0f} s)", large["seconds"] / logistic, 5)
    verdict("Extra MB", large["extra MB"], 350)
    verdict("Cost of ten times the rows", large["seconds"] / small["seconds"], 12)


def beside_glmnet(title, make, min_ratio):
    result = measure(make, min_ratio)
    if has_r_package("glmnet"):
        (glmnet := Peer.glmnet()).load(*make())
        result["glmnet seconds"] = glmnet.seconds("path", min_ratio)
    show(f"{title}, down to {min_ratio} of the largest lambda", pd.DataFrame([result]), 1)


def tall():
    beside_glmnet("Dense 200,000 x 200, 3 classes", partial(dense, 200_000, 200), 0.01)


def thin():
    beside_glmnet("Sparse 20,000 x 20,000, 10 classes", partial(sparse, 20_000, 20_000), 0.05)


def growth():
    cases = {
        "rows, 10,000 to 100,000 (200 columns)": [(10_000, 200), (100_000, 200)],
        "columns, 20,000 to 200,000 (200 rows)": [(200, 20_000), (200, 200_000)],
    }
    ratios = {}
    for name, shapes in cases.items():
        small, large = (pd.Series(measure(partial(dense, *shape))) for shape in shapes)
        ratios[name] = (large / small)[["seconds", "extra MB"]]
    table = pd.DataFrame(ratios).T.set_axis(["time", "memory"], axis=1)
    show("Cost of ten times the data", table, 1)
    verdict("Highest ratio", table.max(axis=None), 12)


if __name__ == "__main__":
    run_parts(__doc__, wide, cells, tall, thin, growth)
