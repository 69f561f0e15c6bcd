"""Several blocks in one model: its error beside the peers, its time, and the test of a block."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import scipy.special  # A worker process cannot find its functions if they are imported by name.
from common import SIZES, interleaved, run_parts, seconds, show, verdict, with_mean
from data_sets import LAYERED, options_for, outer_folds, read_frame
from joblib import Parallel, delayed
from peers.classifiers import elastic_net, error_of, lasso_panel, random_forest
from raw_tables import error_on, logged_by_hand

from vdastat import vda, vda_matrix

PEERS = {
    "glmnet, ten": partial(lasso_panel, size=10),
    "elastic net": elastic_net,
    "random forest": random_forest,
}


def side_by_side(frame, options, train, test):
    """What the peers get: each raw block logged, factors coded, and holes filled with means."""
    parts = []
    for block, columns in options["blocks"].items():
        x = pd.get_dummies(frame[columns]).to_numpy(float)
        pair = [x[train], x[test]]
        if value_kind := (options["preprocess"] or {}).get(block):
            pair = logged_by_hand(value_kind == "counts", *pair)
        means = np.nan_to_num(np.nanmean(pair[0], axis=0))
        parts.append([np.where(np.isnan(own), means, own) for own in pair])
    return [np.hstack(own) for own in zip(*parts, strict=True)]


def one_set(name):
    warnings.simplefilter("ignore")
    frame, rows = read_frame(name, with_subjects=True), []
    options, codes = options_for(name, frame), pd.factorize(frame["label"], sort=True)[0]
    for train, test in outer_folds(name):
        row, (x, new) = {}, side_by_side(frame, options, train, test)
        for label, size in SIZES.items():
            fit = vda("label ~ .", frame.iloc[train], n_jobs=1, **options, **size)
            row[label] = error_on(fit, frame.iloc[test])
        smallest = test[codes[test] == np.bincount(codes).argmin()]
        row["default, smallest class"] = error_on(fit, frame.iloc[smallest])
        for label, peer in PEERS.items():
            row[label] = error_of(peer(x, codes[train], new), codes[test])
        rows.append(row)
    return 100 * pd.DataFrame(rows).mean().rename(name.split("/")[-1])


def errors():
    table = with_mean(pd.DataFrame(Parallel(2)(delayed(one_set)(name) for name in LAYERED)))
    show("Error, %", table, 1)
    verdict("Default", table.loc["mean", "default"], 24.0, of=LAYERED)
    verdict("Ten terms", table.loc["mean", "ten terms"], 27.1, of=LAYERED)


def stack_time():
    """On values that are taken as they are, so that both fits get the same columns."""
    ratios = {}
    for name in LAYERED:
        frame = read_frame(name)
        fit = partial(vda, "label ~ .", frame, missing="impute", n_jobs=1)
        stack = partial(fit, blocks=options_for(name, frame)["blocks"])
        times = interleaved({"one": partial(seconds, fit), "stack": partial(seconds, stack)}, 3)
        ratios[name] = times["stack"] / times["one"]
    show("The stack's time over the default's", pd.Series(ratios, name="ratio"))
    verdict("The stack's time over the default's, highest", max(ratios.values()), 4, of=LAYERED)


DESIGNS = (
    "140 cases",
    "60 cases",
    "a rare class",
    "four classes",
    "35 subjects, 4 rows each",
    "three studies",
    "2,000 genes",
    "the rest is 500 columns",
)


def echoing(seed, design, effect):
    """Thirty genes follow a clinical variable that matters, and ten a hidden one with `effect`."""
    generator, options = np.random.default_rng(seed), {}
    n, p = 60 if design == "60 cases" else 140, 2000 if design == "2,000 genes" else 100
    subjects = np.arange(n) // (4 if "subjects" in design else 1)
    clinical, x = (generator.normal(size=(n, width))[subjects] for width in (3, p))
    hidden, luck = generator.normal(size=n)[subjects], generator.random(n)[subjects]
    log_odds = 1.2 * clinical[:, 0] + effect * hidden - (2 if "rare" in design else 0.7)
    if "subjects" in design:
        x, options = 0.8 * x + 0.6 * generator.normal(size=x.shape), {"cv_groups": subjects}
    if "studies" in design:
        options["study"] = study = generator.choice(3, n, p=[0.5, 0.3, 0.2])
        x, log_odds = x + generator.normal(size=(3, p))[study], log_odds + study - 1
    x[:, :30] += clinical[:, :1]
    x[:, 30:40] += hidden[:, None]
    y = (luck < scipy.special.expit(log_odds)).astype(int)
    if design == "four classes":
        scores = np.c_[np.zeros(n), log_odds, clinical[:, 1] - 0.5, -1 - effect * hidden]
        y = (scipy.special.softmax(scores, axis=1).cumsum(axis=1) < luck[:, None]).sum(axis=1)
    if "500" in design:
        clinical = np.c_[clinical, generator.normal(size=(n, 497))]
    width = clinical.shape[1]
    options["blocks"] = {"clinical": range(width), "rna": range(width, width + p)}
    return np.c_[clinical, x], y, options


def share_found(design, effect, replicates):
    warnings.simplefilter("ignore")
    found = []
    for seed in range(replicates):
        x, y, options = echoing(seed, design, effect)
        table = vda_matrix(x, y, n_terms=3, cv=2, n_jobs=1, **options).block_table()
        found.append(table.loc["rna", "p_value"] < 0.05)
    return 100 * np.mean(found)


def block_test(replicates=500):
    runs = {"false alarms": (0, replicates), "power": (1.2, replicates // 5)}
    table = pd.DataFrame(
        {
            name: Parallel(2)(delayed(share_found)(design, *run) for design in DESIGNS)
            for name, run in runs.items()
        },
        DESIGNS,
    )
    show("The test of a block at the 5% level, %", table, 1)
    verdict("False alarms, most", table["false alarms"].max(), 7)
    verdict("Power with 140 cases", table.loc["140 cases", "power"], 80, at_least=True)


if __name__ == "__main__":
    run_parts(__doc__, errors, stack_time, block_test)
