"""Error, coverage, warnings and time in a study that the model has not seen."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import (
    SIZES,
    TIMING_NOISE,
    interleaved,
    no_worse_than_before,
    run_parts,
    seconds,
    show,
    verdict,
)
from data_sets import (
    COLLECTIONS,
)
from joblib import Parallel, delayed
from peers.classifiers import elastic_net, error_of, lasso_panel
from peers.process import has_r_package
from study_trials import by_collection, trials_of

from vdastat import vda

RECIPE = {"study": "study", "normalize": "auto"}


def is_warned_of(fit, rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.predict(rows)
    return any("adapt" in str(each.message) for each in caught)


def scored(fit, rows):
    sets = fit.predict_set(rows)
    covered = sets.to_numpy()[np.arange(len(rows)), sets.columns.get_indexer(rows["label"])]
    return {"error": (fit.predict(rows) != rows["label"]).mean(), "covered": covered.mean()}


def one_collection(name):
    warnings.simplefilter("ignore")
    found = []
    for trial in trials_of(name):
        for size, options in SIZES.items():
            fit = vda("label ~ .", trial.train, n_jobs=1, **RECIPE, **options)
            for labels, rows in trial.cohorts():
                for how, model in {"as it is": fit, "adapted": fit.adapt(rows)}.items():
                    found.append(labels | {"size": size, "how": how} | scored(model, rows))
    return pd.DataFrame(found)


def errors():
    by = ["size", "how", "mix"]
    found = pd.concat(Parallel(2)(delayed(one_collection)(name) for name in COLLECTIONS))
    show("Error, %", table := by_collection(found, by), 1)
    mean, covered = table["mean"], by_collection(found, by, "covered")["mean"]
    show("Coverage of 90% sets, %", covered.unstack(), 1)
    for size, targets in {"ten terms": (16.8, 19.0, 21.8), "default": (16.4, 17.2, 19.0)}.items():
        verdict(f"{size}, adapted", mean[size, "adapted"].mean(), targets[0], of=COLLECTIONS)
        verdict(
            f"{size}, adapted, whole", mean[size, "adapted", "whole"], targets[1], of=COLLECTIONS
        )
        verdict(f"{size}, as it is", mean[size, "as it is"].mean(), targets[2], of=COLLECTIONS)
    verdict("Coverage, lowest", covered.min(), 85, True)


def measurements(rows, standardises):
    """If asked, each study's columns get mean 0 and SD 1, which is the usual batch correction."""
    x = rows.drop(columns=["label", "study"])
    if standardises:
        by_study = x.groupby(rows["study"].to_numpy())
        x = (x - by_study.transform("mean")) / by_study.transform("std").replace(0, 1)
    return x.to_numpy(float)


def glmnet_on(name):
    warnings.simplefilter("ignore")
    found, peers = [], {"ten terms": partial(lasso_panel, size=10), "elastic net": elastic_net}
    for trial in trials_of(name):
        (codes, classes), cohorts = pd.factorize(trial.train["label"]), list(trial.cohorts())
        ends = np.cumsum([len(rows) for _, rows in cohorts])
        for how, standardises in {"pooled": False, "z-scores": True}.items():
            x = measurements(trial.train, standardises)
            new = np.vstack([measurements(rows, standardises) for _, rows in cohorts])
            for size, peer in peers.items():
                by_cohort = np.split(peer(x, codes, new), ends[:-1])
                for (labels, rows), calls in zip(cohorts, by_cohort, strict=True):
                    error = error_of(calls, classes.get_indexer(rows["label"]))
                    found.append(labels | {"size": size, "how": how, "error": error})
    return pd.DataFrame(found)


def glmnet():
    if has_r_package("glmnet"):
        found = pd.concat(Parallel(2)(delayed(glmnet_on)(name) for name in COLLECTIONS))
        show("glmnet's error, %", by_collection(found, ["size", "how", "mix"]), 1)


def warnings_in(name):
    """A third of each training study is held back, to give batches from the same studies."""
    warnings.simplefilter("ignore")
    found = []
    for trial in trials_of(name):
        train = trial.train
        is_held = train.groupby(["study", "label"]).cumcount() % 3 == 2
        held, new = train[is_held], trial.new
        same = {"all": [held]}
        for by in ("label", "study"):
            same[f"one {by}"] = [rows for _, rows in held.groupby(by) if len(rows) >= 8]
        for recipe, options in {"study=": RECIPE, "pooled": {}}.items():
            for size, terms in SIZES.items():
                rows = train[~is_held] if options else train[~is_held].drop(columns="study")
                fit = vda("label ~ .", rows, n_jobs=1, **options, **terms)
                rise = np.diff([(fit.predict(own) != own["label"]).mean() for own in (held, new)])
                kinds = same | {"new, 10 points worse" if rise >= 0.1 else "new, other": [new]}
                found += [
                    (recipe, size, kind, is_warned_of(fit, batch))
                    for kind, own in kinds.items()
                    for batch in own
                ]
    return pd.DataFrame(found, columns=["recipe", "size", "batch", "warned"])


def warning():
    found = pd.concat(Parallel(2)(delayed(warnings_in)(name) for name in COLLECTIONS))
    table = found.groupby(["recipe", "batch"])["warned"].agg(["mean", "size"])
    show("Share of batches that get the warning", table)
    for recipe, own in found.groupby("recipe"):
        harmed, same = own["batch"].str.contains("worse"), ~own["batch"].str.contains("new")
        verdict(
            f"{recipe}: harmed studies", own["warned"][harmed].mean(), 0.8, True, of=COLLECTIONS
        )
        verdict(f"{recipe}: the same studies", own["warned"][same].mean(), 0.05)


def harm_in(name):
    warnings.simplefilter("ignore")
    found = []
    for trial in trials_of(name):
        train, batches = trial.train, list(trial.cohorts())
        for options in SIZES.values():
            fit = vda("label ~ .", train, n_jobs=1, **RECIPE, **options)
            adapted = [fit.adapt(rows) for _, rows in batches]
            cost = [
                scored(own, rows)["error"] - scored(fit, rows)["error"]
                for own, (_, rows) in zip(adapted, batches, strict=True)
            ]
            found.append((name, "did not help" in str(adapted[0].summary()), 100 * np.mean(cost)))
    return pd.DataFrame(found, columns=["dataset", "warned", "cost"])


def harm():
    """What adapting adds to the error, where `adapt` warned of it and where it did not."""
    found = pd.concat(Parallel(2)(delayed(harm_in)(name) for name in COLLECTIONS))
    show(
        "Points of error",
        found.groupby(["dataset", "warned"])["cost"].agg(["size", "mean", "max"]),
        1,
    )
    show("Over all", found.groupby("warned")["cost"].agg(["size", "mean", "max"]), 1)


def time():
    rows = {}
    for name in COLLECTIONS:
        trial = next(trials_of(name))
        train = trial.train
        for size, options in SIZES.items():
            fit = partial(vda, "label ~ .", train, n_jobs=1, **RECIPE, **options)
            plain = partial(vda, "label ~ .", train.drop(columns="study"), n_jobs=1, **options)
            works = {"plain": plain, "fit": fit, "adapt": partial(fit().adapt, trial.new)}
            times = interleaved({key: partial(seconds, work) for key, work in works.items()}, 3)
            rows[name, size] = times["fit"] / times["plain"], times["adapt"] / times["fit"]
    table = pd.DataFrame(rows, ["fit over a plain one", "adapt over the fit"]).T
    show("Time", table)
    no_worse_than_before("Fit over a plain one, highest", table.iloc[:, 0].max(), 4.9, TIMING_NOISE)
    verdict("adapt over the fit, highest", table.iloc[:, 1].max(), 1)


if __name__ == "__main__":
    run_parts(__doc__, errors, glmnet, warning, harm, time)
