"""Kernels and gene sets. Name parts to run only those."""

import subprocess
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from common import (
    OUTPUT,
    beside_peer,
    geometric_mean,
    run_parts,
    seconds,
    show,
    verdict,
)
from data_sets import (
    SMALL,
    Suite,
    outer_folds,
    read_matrix,
)
from peers.process import has_r_package

from vdastat import cross_validate, vda_matrix


def tuned_svc(costs=(0.1, 1, 10, 100, 1000), gammas=(0.001, 0.01, 0.03, 0.1, 0.3, 1), n_jobs=-1):
    from sklearn.model_selection import GridSearchCV, StratifiedKFold
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    grid = {"svc__C": costs, "svc__gamma": gammas}
    return GridSearchCV(
        make_pipeline(StandardScaler(), SVC()),
        grid,
        cv=StratifiedKFold(5, shuffle=True, random_state=0),
        n_jobs=n_jobs,
    )


def kernels():
    rows = {}
    for name in SMALL:
        (x, codes), folds = read_matrix(name), outer_folds(name)
        peer = [1 - tuned_svc().fit(x[a], codes[a]).score(x[b], codes[b]) for a, b in folds]
        rows[name] = {"RBF SVC": 100 * np.mean(peer)}
        for kernel in ("rbf", "poly", None):
            nested = cross_validate(x, codes, kernel=kernel, cv=folds)
            rows[name][kernel or "default"] = 100 * nested.folds["error"].mean()
            if kernel == "rbf":
                rows[name]["rbf, balanced"] = 100 * nested.balanced_error
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    show("Error on the outer folds, %", table, 1)
    verdict(
        "Points above the SVC",
        table.loc["mean", "rbf"] - table.loc["mean", "RBF SVC"],
        0.3,
        of=SMALL,
    )


def kernel_speed():
    def svc(x, codes):
        return tuned_svc((1, 10, 100), np.array([0.3, 1, 3]) / x.shape[1], 1).fit(x, codes)

    ours = partial(vda_matrix, kernel="rbf", n_jobs=1)
    ours(*read_matrix("wine"))
    names = Suite.of("glass vowel vehicle sonar satellite")
    table = pd.DataFrame({name: beside_peer(name, ours, svc) for name in names}).T
    show("The RBF kernel and an SVC on a 3 x 3 grid in five folds", table)
    verdict("Speed-up, geometric mean", geometric_mean(table["speed-up"]), 1, True, of=names)
    verdict(
        "Points above the SVC", (table["vdastat error"] - table["peer error"]).mean(), 0.3, of=names
    )


def traced(work):
    """The result, the seconds, and the peak of NumPy's memory in MB."""
    results = []
    tracemalloc.start()
    taken = seconds(lambda: results.append(work()))
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return results[0], taken, peak


def letters():
    if not has_r_package("mlbench"):
        return
    OUTPUT.mkdir(exist_ok=True)
    code = 'data(LetterRecognition, package="mlbench"); write.csv(LetterRecognition, "letters.csv")'
    subprocess.run(["Rscript", "-e", code], cwd=OUTPUT, check=True)
    data, rows = pd.read_csv(OUTPUT / "letters.csv", index_col=0), {}
    x, y = data.drop(columns="lettr").to_numpy(float), data["lettr"].to_numpy()
    for n in (5000, 20_000):
        fit, taken, peak = traced(partial(vda_matrix, x[:n], y[:n], kernel="rbf"))
        error = 100 * fit.path["cv_error"][fit.path["cv_mean"].idxmin()]
        rows[n] = {"seconds": taken, "peak MB": peak, "CV error, %": error}
    table = pd.DataFrame(rows).T
    show("An RBF kernel on letters, 26 classes, on all cores", table, 1)
    ratios = table.iloc[1] / table.iloc[0]
    verdict("Cost of four times the rows", ratios[["seconds", "peak MB"]].max(), 4.8)


def gene_sets():
    generator, codes = np.random.default_rng(0), np.arange(150) % 3
    x = generator.standard_normal((150, 20_000))
    members = [generator.choice(20_000, generator.integers(15, 200), False) for _ in range(5000)]
    for c in range(3):
        x[np.ix_(codes == c, members[c])] += 0.5
    sets = {f"set{g}": [f"x{j}" for j in own] for g, own in enumerate(members)}
    vda_matrix(x[:, :50], codes)
    fit, taken, peak = traced(partial(vda_matrix, x, codes, groups=sets, n_jobs=1))
    copies = sum(map(len, members)) * len(x) * 8 / 2**20
    print(f"\n5,000 sets over 20,000 genes, 150 rows, one core: {taken:.0f} s, {peak:.0f} MB")
    verdict("Peak over a copy of each set's columns", peak / copies, 0.5)
    found = {"set0", "set1", "set2"} & set(fit.group_table().index[:3])
    verdict("Planted sets among the first three", len(found), 3, True)


if __name__ == "__main__":
    run_parts(__doc__, kernels, kernel_speed, letters, gene_sets)
