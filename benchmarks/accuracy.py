"""The default's and the ensemble's held-out error, beside cv.glmnet's."""

from functools import partial

import numpy as np
import pandas as pd
from common import (
    TIMING_NOISE,
    interleaved,
    no_worse_than_before,
    run_parts,
    seconds,
    show,
    strict_about_convergence,
    verdict,
    with_mean,
)
from data_sets import CANCERS, RAW, WIDE, Suite, outer_folds, read_matrix
from joblib import Parallel, delayed
from peers.classifiers import calls_from, cv_glmnet, elastic_net, error_of
from raw_tables import errors_on

from vdastat import cross_validate, vda_matrix

SCORES = ["error", "brier", "n_selected"]
MODELS = {"default": "auto", "ensemble": "ensemble"}


def glmnet_on(x, codes, train, test, alpha):
    n_selected, chances = cv_glmnet(x[train], codes[train], x[test], alpha)
    brier = ((chances - np.eye(chances.shape[1])[codes[test]]) ** 2).sum(axis=1).mean()
    return error_of(calls_from(chances), codes[test]), brier, n_selected


def scores_on(name):
    """Means over the outer folds, without any that glmnet refused."""
    strict_about_convergence()
    (x, codes), folds, by_model, balanced = read_matrix(name), outer_folds(name), {}, {}
    for label, alpha in {"lasso": 1, "elastic net": 0.5}.items():
        by_fold = [glmnet_on(x, codes, *fold, alpha) for fold in folds]
        by_model[label] = pd.DataFrame(by_fold, columns=SCORES)
    for label, penalty in MODELS.items():
        nested = cross_validate(x, codes, penalty, cv=folds, n_jobs=1)
        by_model[label] = nested.folds[SCORES].reset_index(drop=True)
        balanced["balanced_error", label] = nested.balanced_error
    table = pd.concat(by_model, axis=1).swaplevel(axis=1)
    means = table.dropna(axis=1, how="all").dropna().mean().reindex(table.columns)
    return pd.Series({**means, **balanced}, name=name)


def scores_of(suite):
    table = with_mean(pd.DataFrame(Parallel(2)(delayed(scores_on)(name) for name in suite)))
    show("Error, %", 100 * table["error"], 1)
    show("Error with the classes weighted equally, %", 100 * table["balanced_error"], 1)
    show("Brier score", table["brier"], 3)
    show("Terms", table["n_selected"], 0)
    return table


def wide():
    table = scores_of(WIDE)
    cancers, error = table[table.index.isin(CANCERS.names)].mean(), table.loc["mean", "error"]
    for score, peer, limit in [
        ("error", "lasso", 0.85),
        ("error", "elastic net", 1),
        ("n_selected", "elastic net", 1),
        ("brier", "lasso", 1),
    ]:
        ratio = cancers[score, "default"] / cancers[score, peer]
        verdict(f"Six cancers: {score} over that of the {peer}", ratio, limit, of=CANCERS)
    verdict("The default's mean error, %", 100 * error["default"], 8.8, of=WIDE)
    verdict("The ensemble over the net", error["ensemble"] / error["elastic net"], 0.92, of=WIDE)


def ensemble():
    """On the wide sets and the raw tables together."""
    raw = errors_on(RAW, {"ensemble": {"penalty": "ensemble"}}, {"elastic net": elastic_net})
    wide = 100 * pd.DataFrame(Parallel(2)(delayed(scores_on)(name) for name in WIDE))["error"]
    mean = pd.concat([raw.drop("mean"), wide[raw.columns]]).mean()
    ratio = mean["ensemble"] / mean["elastic net"]
    verdict("The ensemble over the net, on twenty sets", ratio, 0.96, of=WIDE + RAW)


def small():
    error = 100 * scores_of(suite := Suite.of("wine glass zoo vowel")).loc["mean", "error"]
    verdict("Points above the lasso", error["default"] - error["lasso"], 1, of=suite)


def ensemble_time():
    ratios = {}
    for name in WIDE:
        fit = partial(vda_matrix, *read_matrix(name), n_jobs=1)
        times = interleaved({m: partial(seconds, partial(fit, p)) for m, p in MODELS.items()}, 3)
        ratios[name] = times["ensemble"] / times["default"]
    show("The ensemble's time over the default's", pd.Series(ratios, name="ratio"))
    no_worse_than_before("Highest ratio", max(ratios.values()), 3.4, TIMING_NOISE, of=WIDE)


def shuffled(replicates=10):
    """The classes are cut to one size, so that every rule has the same error by chance."""
    rows, generator = {}, np.random.default_rng(0)
    for name in Suite.of("leukemia srbct", "khan"):
        x, codes = read_matrix(name)
        kept = pd.Series(codes).groupby(codes).head(np.bincount(codes).min()).index
        for model, size in {"default": None, "ten terms": 10}.items():
            errors = 100 * pd.Series(
                cross_validate(
                    x[kept], generator.permutation(codes[kept]), n_terms=size, cv=4
                ).error
                for _ in range(replicates)
            )
            chance = 100 - 100 / (codes.max() + 1)
            rows[f"{name}, {model}"] = {
                "chance": chance,
                "error": errors.mean(),
                "SE": errors.sem(),
            }
    show("Nested error with shuffled labels, %", table := pd.DataFrame(rows).T, 1)
    verdict("SEs below chance, most", ((table["chance"] - table["error"]) / table["SE"]).max(), 2)


if __name__ == "__main__":
    run_parts(__doc__, wide, ensemble, small, ensemble_time, shuffled)
