"""With two to five cases a class on wide data: do the summary's interval and the 90% sets cover?"""

import itertools
import warnings

import numpy as np
import pandas as pd
from common import lowest_coverage, no_worse_than_before, run_parts, show
from joblib import Parallel, delayed

from vdastat import vda_matrix
from vdastat.metrics.cv_intervals import summary_error

DESIGNS = [(8, 2), (6, 3), (15, 3), (4, 4), (5, 5)]  # classes, and cases in each
SIGNALS = {"none": 0.0, "30 columns": 1.0}  # the SD of the classes' means there
N_COLUMNS, N_STUDIES = 1000, 100


def study(k, size, signal, seed):
    generator, means = np.random.default_rng([seed, k, size]), np.zeros((k, N_COLUMNS))
    means[:, :30] = signal * generator.standard_normal((k, 30))
    codes, truth = np.arange(k * size) % k, np.arange(600) % k
    x, new = (means[y] + generator.standard_normal((len(y), N_COLUMNS)) for y in (codes, truth))
    with warnings.catch_warnings(action="ignore"):
        fit = vda_matrix(x, codes, n_jobs=1)
        error, sets = np.mean(fit.predict(new) != truth), fit.predict_set(new).to_numpy()
    low, high = summary_error(fit._model).interval
    return {
        "CV error": fit.cv_error,
        "true error": error,
        "interval covers": low <= error <= high,
        "upper limit holds": error <= high,
        "sets cover": sets[np.arange(len(truth)), truth].mean(),
    }


def coverage():
    rows = {}
    for (k, size), (name, signal) in itertools.product(DESIGNS, SIGNALS.items()):
        found = Parallel(2)(delayed(study)(k, size, signal, seed) for seed in range(N_STUDIES))
        found = 100 * pd.DataFrame(found)
        rows[f"{k} x {size}, {name}"] = {**found.mean(), "its SE": found["sets cover"].sem()}
    table = pd.DataFrame(rows).T
    show("The default, %", table, 1)
    lowest_coverage("Upper limit, lowest", table["upper limit holds"], 92, N_STUDIES)
    has_two = table.index.str.contains("x 2,")
    others = table[~has_two]
    lowest_coverage("Sets, lowest", others["sets cover"], 89, errors=others["its SE"])
    lowest = table.loc[has_two, "sets cover"].min()
    no_worse_than_before("Sets with two cases a class", lowest, 79, 0.03, at_least=True)


if __name__ == "__main__":
    run_parts(__doc__, coverage)
