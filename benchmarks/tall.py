"""Many rows and many classes, on one thread unless said. Name parts to run only those."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import (
    TIMING_NOISE,
    beside_peer,
    geometric_mean,
    interleaved,
    no_worse_than_before,
    run_parts,
    seconds,
    show,
    verdict,
)
from data_sets import (
    TALL,
    WIDE,
    Suite,
    outer_folds,
    read_matrix,
    read_subtypes,
    rows_to_time,
)
from simulated import cell_counts, word_counts
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from vdastat import PenaltyPath, vda_matrix

one_thread = partial(vda_matrix, n_jobs=1)


def logistic(x, codes):
    """Sparse columns are scaled but not centred, which is the faster way."""
    scaler = StandardScaler(with_mean=isinstance(x, np.ndarray))
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return make_pipeline(scaler, LogisticRegressionCV()).fit(x, codes)


def ours(x, codes, **options):
    return partial(seconds, partial(vda_matrix, x, codes, **{"n_jobs": 1} | options))


def default():
    vda_matrix(*rows_to_time("wine"))
    suite = TALL + Suite.of("orl")
    table = pd.DataFrame({name: beside_peer(name, one_thread, logistic) for name in suite}).T
    show("The default call and LogisticRegressionCV, means over three folds", table)
    verdict("Speed-up, geometric mean", geometric_mean(table["speed-up"]), 2.5, True, of=suite)
    verdict("Speed-up, lowest", table["speed-up"].min(), 1, True, of=suite)
    verdict("Mean error", table["vdastat error"].mean(), table["peer error"].mean(), of=suite)


def subtypes():
    if (labels := read_subtypes()) is None:
        return
    (x, _), codes, rows = read_matrix("zeisel"), pd.factorize(labels)[0], {}
    (train, test), fits = outer_folds("zeisel")[0], {"vdastat": one_thread, "peer": logistic}
    one_thread(*read_matrix("wine"))
    for name, fit in fits.items():
        start = time.perf_counter()
        model = fit(np.asfortranarray(x[train]), codes[train])
        taken = time.perf_counter() - start
        rows[name] = taken, 100 * np.mean(model.predict(x[test]) != codes[test])
    show("zeisel's 48 subtypes", pd.DataFrame(rows, ["seconds", "error, %"]).T, 1)
    verdict("Speed-up on the subtypes", rows["peer"][0] / rows["vdastat"][0], 2.5, True)


def counts():
    vda_matrix(*word_counts(0.1, 90, 50))
    data = cell_counts(20_000)
    times = pd.Series({"vdastat": ours(*data)(), "peer": seconds(partial(logistic, *data))})
    show("The default on 20,000 simulated cells", times.rename("seconds"), 1)
    verdict("Speed-up on simulated cells", times["peer"] / times["vdastat"], 0.7, True)


def panels():
    times = {}
    for name in [*WIDE, *TALL]:
        timer = ours(*rows_to_time(name), n_terms=50 if name in TALL.names else 20)
        times[name] = interleaved({"seconds": timer}, 3)
    show("A panel of 20 terms, or 50 on the tall sets", pd.DataFrame(times).T)


def sparse():
    rows, path = {}, {"penalty": PenaltyPath(euclidean=1), "cv": False, "max_terms": 300}
    for k in (2, 10):
        for rate in (0.01, 0.13):
            x, codes = word_counts(rate, k=k)
            name = f"{k} classes, {x.nnz / np.prod(x.shape):.0%} dense"
            for call, options in {"default": {}, "path": path}.items():
                forms = {"dense": x.toarray(), "sparse": x}
                times = interleaved({f: ours(z, codes, **options) for f, z in forms.items()}, 3)
                rows.setdefault(name, {})[call] = times["sparse"] / times["dense"]
    table = pd.DataFrame(rows).T
    show("Time on sparse word counts, 1,295 x 3,289, over the same data dense", table)
    is_very_sparse = table.index.str.contains(" 1% dense")
    verdict("Highest ratio at 1%", table[is_very_sparse].max(axis=None), 1)
    highest = table[~is_very_sparse].max(axis=None)
    no_worse_than_before("Highest ratio at 10%", highest, 1.4, TIMING_NOISE)


def cores():
    rows = {}
    for name in TALL:
        times = interleaved({n: ours(*rows_to_time(name), n_jobs=n) for n in (1, 2)}, 3)
        rows[name] = {"seconds on one core": times[1], "gain from two": times[1] / times[2]}
    table = pd.DataFrame(rows).T
    show("The default call", table)
    no_worse_than_before("Gain, lowest", table["gain from two"].min(), 1, TIMING_NOISE, True, TALL)


if __name__ == "__main__":
    run_parts(__doc__, default, subtypes, counts, panels, sparse, cores)
