"""Stability selection at pfer=1 on the paper's example 2, on pure noise, and on noise counts."""

import numpy as np
import pandas as pd
from common import run_parts, show, strict_about_convergence, verdict
from joblib import Parallel, delayed

from vdastat import Penalty, datasets, vda, vda_matrix

REPLICATES = 100


def replicate(seed, noise):
    strict_about_convergence()
    data = datasets.simulate(2, p=160, random_state=seed)
    true = set() if noise else set(data.attrs["true_predictors"])
    if noise:
        data["y"] = np.random.default_rng(seed).permutation(data["y"])
        data[["x1", "x2"]] = np.random.default_rng([seed, 1]).standard_normal((len(data), 2))
    stable = set(vda("y ~ .", data, n_jobs=1, random_state=seed).stability(pfer=1).selected)
    return {"both true found": bool(true) and true <= stable, "false positives": len(stable - true)}


def counts_replicate(seed):
    """As in RNA-seq: a few genes are well expressed, most are nearly always 0, and none matters."""
    strict_about_convergence()
    generator = np.random.default_rng(seed)
    x = np.log1p(generator.poisson(generator.lognormal(-6, 3.5, 3000), (100, 3000)))
    stable = vda_matrix(x, np.arange(100) % 3, Penalty(euclidean=0.05), n_jobs=1).stability(pfer=1)
    return {"false positives": len(stable.selected), "bound": stable.pfer}


def bounds():
    rows = {}
    for name, noise in (("example 2", False), ("noise", True)):
        runs = Parallel(-1)(delayed(replicate)(seed, noise) for seed in range(REPLICATES))
        rows[name] = pd.DataFrame(runs).mean()
    runs = Parallel(-1)(delayed(counts_replicate)(seed) for seed in range(REPLICATES))
    rows["sparse counts"] = pd.DataFrame(runs).mean()
    table = pd.DataFrame(rows).T
    show(f"Means over {REPLICATES} replicates", table)
    verdict("Share with both found", table.loc["example 2", "both true found"], 0.95, True)
    for name, mean in table["false positives"].items():
        verdict(f"False positives, {name}", mean, 1)


if __name__ == "__main__":
    run_parts(__doc__, bounds)
