"""Speed beside glmnet and adelie, interleaved in one run. Name parts to run only those."""

import os
import re
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from common import (
    HERE,
    TIMING_NOISE,
    geometric_mean,
    interleaved,
    no_worse_than_before,
    run_parts,
    seconds,
    show,
    verdict,
)
from data_sets import (
    CANCERS,
    TALL,
    Suite,
    read_frame,
    read_matrix,
    rows_to_time,
)
from peers.process import Peer, has_r_package

from vdastat import PenaltyPath, datasets, vda, vda_matrix

PATH_SETS = CANCERS + Suite.of("nakayama dna satellite") + TALL
MIXES = {
    "euclidean": PenaltyPath(euclidean=1),
    "lasso": PenaltyPath(lasso=1),
    "mixed": PenaltyPath(lasso=0.25, euclidean=0.75),
    "ridge": PenaltyPath(ridge=1),
}


def timer(function, *arguments, **options):
    return partial(seconds, partial(function, *arguments, **options))


def checked_path(x, codes, penalty):
    path = vda_matrix(x, codes, penalty, cv=False, n_jobs=1).path
    assert len(path) == 100 and (path["gap"] <= 1e-4).all()


def paths():
    if not has_r_package("glmnet"):
        return
    glmnet, adelie, rows = Peer.glmnet(), Peer.adelie(), {}
    print(glmnet.version, "and", adelie.version)
    for name in PATH_SETS:
        x, codes = rows_to_time(name)
        timers = {}
        for label, peer in (("glmnet", glmnet), ("adelie", adelie)):
            peer.load(x, codes)
            timers[label] = partial(peer.seconds, "path", 0.01)
        for label, mix in MIXES.items():
            if label == "euclidean" or name in CANCERS:
                timers[label] = timer(checked_path, x, codes, mix)
        rows[name] = interleaved(timers, 11 if name in CANCERS else 1 if name in TALL else 3)
    times = pd.DataFrame(rows).T
    table = times[["glmnet", "adelie", "euclidean"]].mul(1000).add_suffix(" ms")
    table["speed-up"] = times[["glmnet", "adelie"]].min(axis=1) / times["euclidean"]
    costs = times[["lasso", "mixed", "ridge"]].div(times["euclidean"], axis=0)
    show("100-point paths", table.join(costs.add_suffix(" / euclidean")))
    verdict("Speed-up, geometric mean", geometric_mean(table["speed-up"]), 3, True, of=PATH_SETS)
    verdict("Speed-up, lowest", table["speed-up"].min(), 1, True, of=PATH_SETS)
    verdict("Lasso or mixed over Euclidean, highest", costs[["lasso", "mixed"]].max(axis=None), 2)
    verdict("Ridge over Euclidean, highest", costs["ridge"].max(), 5)


def khan():
    if not has_r_package("glmnet"):
        return
    glmnet, data = Peer.glmnet(), datasets.load("khan")
    glmnet.load(data.iloc[:, 1:].to_numpy(), pd.factorize(data["tumor"])[0])
    ours = timer(vda, "tumor ~ .", data, MIXES["euclidean"], cv=False)
    times = interleaved({"glmnet": partial(glmnet.seconds, "path", 0.01), "vdastat": ours}, 11)
    verdict("Khan's path from a formula, over glmnet's", times["vdastat"] / times["glmnet"], 2)


def default():
    if not has_r_package("glmnet"):
        return
    glmnet, rows = Peer.glmnet(), {}
    for name in CANCERS:
        glmnet.load(*read_matrix(name))
        ours = timer(vda, "label ~ .", read_frame(name), n_jobs=1)
        rows[name] = interleaved({"cv.glmnet": partial(glmnet.seconds, "cv", 0.5), "vda": ours}, 3)
    table = pd.DataFrame(rows).T.assign(gain=lambda t: t["cv.glmnet"] / t["vda"])
    show("The default call on one core, seconds", table)
    verdict(
        "Over the elastic net, geometric mean", geometric_mean(table["gain"]), 3, True, of=CANCERS
    )
    verdict("Over the elastic net, lowest", table["gain"].min(), 1, True, of=CANCERS)


def cores():
    rows = {}
    for name in (suite := CANCERS + Suite.of("nakayama dna")):
        x, codes = read_matrix(name)
        works = {"cross-validation": partial(vda_matrix, x, codes)}
        works["stability"] = vda_matrix(x, codes).stability
        rows[name] = {}
        for label, work in works.items():
            times = interleaved(
                {n: timer(work, n_jobs=n) for n in (1, 2)}, 9 if name in CANCERS else 3
            )
            rows[name] |= {f"{label} s": times[1], f"{label} gain": times[1] / times[2]}
    table = pd.DataFrame(rows).T
    show("Seconds on one core, and the gain from two", table)
    for label, before in {"cross-validation": 1.0, "stability": 1.1}.items():
        lowest = table[f"{label} gain"].min()
        no_worse_than_before(f"Gain in {label}, lowest", lowest, before, TIMING_NOISE, True, suite)


def formula():
    data = datasets.simulate(4, n=100, p=20_000)
    x, y = data.iloc[:, 1:].to_numpy(), data["y"].to_numpy()
    timers = {"formula": timer(vda, "y ~ .", data), "matrix": timer(vda_matrix, x, y)}
    times = interleaved(timers, 7)
    verdict("Formula over matrix, 20,000 columns", times["formula"] / times["matrix"], 1.2)


def cold_and_warm(code):
    """Seconds for a script with nothing compiled, and then again."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "MPLBACKEND": "agg"}
        options = {"check": True, "capture_output": True, "env": environment}
        run = timer(subprocess.run, [sys.executable, "-c", code], **options)
        return {"cold": run(), "warm": np.median([run() for _ in range(3)])}


def start():
    fit = "from vdastat import vda, datasets; vda('tumor ~ .', datasets.load('khan'), {})"
    examples = re.findall(r"```python(.*?)```", (HERE.parent / "README.md").read_text(), re.S)
    scripts = {
        "the README's panel": next(code for code in examples if "n_terms=10" in code),
        "that panel alone": fit.format("n_terms=10"),
        "the default": fit.format(""),
        "precompile": "import runpy; runpy.run_module('vdastat.precompile', run_name='__main__')",
    }
    table = pd.DataFrame({name: cold_and_warm(code) for name, code in scripts.items()}).T
    table["ratio"] = table["cold"] / table["warm"]
    show("Whole scripts, seconds", table, 1)
    for name in ("the README's panel", "that panel alone"):
        verdict(f"Cold over warm, {name}", table.loc[name, "ratio"], 1.5)


if __name__ == "__main__":
    run_parts(__doc__, paths, khan, default, cores, formula, start)
