"""Error, coverage, warnings and time in a study that the model has not seen."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import SHARED, interleaved, require_shared, run_parts, seconds, show, verdict
from joblib import Parallel, delayed

from vdastat import vda

SIZES = {"ten terms": {"n_terms": 10}, "default": {}}
RECIPE = {"study": "study", "normalize": "auto"}


def trials_module():
    sys.path.append(str(SHARED))
    import cohorts

    return cohorts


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
    cohorts, found = trials_module(), []
    for study, train, batches in cohorts.trials(cohorts.read(name)):
        for size, options in SIZES.items():
            fit = vda("label ~ .", train, n_jobs=1, **RECIPE, **options)
            for mix, rows in batches:
                for how, model in {"as it is": fit, "adapted": fit.adapt(rows)}.items():
                    labels = {"dataset": name, "study": study, "size": size, "mix": mix, "how": how}
                    found.append(labels | scored(model, rows))
    return pd.DataFrame(found)


def errors():
    cohorts, by = trials_module(), ["size", "how", "mix"]
    found = pd.concat(Parallel(2)(delayed(one_collection)(name) for name in cohorts.NAMES))
    by_set = pd.DataFrame({n: cohorts.mean_errors(own, by) for n, own in found.groupby("dataset")})
    show("Error, %", by_set.assign(mean=by_set.mean(axis=1)), 1)
    mean = cohorts.mean_errors(found, by)
    covered = cohorts.mean_errors(found.assign(error=found["covered"]), by)
    show("Coverage of 90% sets, %", covered.unstack(), 1)
    for size, targets in {"ten terms": (16.8, 19.0, 21.8), "default": (16.4, 17.2, 19.0)}.items():
        verdict(f"{size}, adapted", mean[size, "adapted"].mean(), targets[0])
        verdict(f"{size}, adapted, whole", mean[size, "adapted", "whole"], targets[1])
        verdict(f"{size}, as it is", mean[size, "as it is"].mean(), targets[2])
    verdict("Coverage, lowest", covered.min(), 85, True)


def warnings_in(name):
    """A third of each training study is held back, to give batches from the same studies."""
    warnings.simplefilter("ignore")
    cohorts, found = trials_module(), []
    for _, train, batches in cohorts.trials(cohorts.read(name)):
        is_held = train.groupby(["study", "label"]).cumcount() % 3 == 2
        held, new = train[is_held], batches[0][1]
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
    found = pd.concat(Parallel(2)(delayed(warnings_in)(name) for name in trials_module().NAMES))
    table = found.groupby(["recipe", "batch"])["warned"].agg(["mean", "size"])
    show("Share of batches that get the warning", table)
    for recipe, own in found.groupby("recipe"):
        harmed, same = own["batch"].str.contains("worse"), ~own["batch"].str.contains("new")
        verdict(f"{recipe}: harmed studies", own["warned"][harmed].mean(), 0.8, True)
        verdict(f"{recipe}: the same studies", own["warned"][same].mean(), 0.05)


def harm_in(name):
    warnings.simplefilter("ignore")
    cohorts, found = trials_module(), []
    for _, train, batches in cohorts.trials(cohorts.read(name)):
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
    found = pd.concat(Parallel(2)(delayed(harm_in)(name) for name in trials_module().NAMES))
    show(
        "Points of error",
        found.groupby(["dataset", "warned"])["cost"].agg(["size", "mean", "max"]),
        1,
    )
    show("Over all", found.groupby("warned")["cost"].agg(["size", "mean", "max"]), 1)


def time():
    cohorts, rows = trials_module(), {}
    for name in cohorts.NAMES:
        _, train, batches = next(cohorts.trials(cohorts.read(name)))
        for size, options in SIZES.items():
            fit = partial(vda, "label ~ .", train, n_jobs=1, **RECIPE, **options)
            plain = partial(vda, "label ~ .", train.drop(columns="study"), n_jobs=1, **options)
            works = {"plain": plain, "fit": fit, "adapt": partial(fit().adapt, batches[0][1])}
            times = interleaved({key: partial(seconds, work) for key, work in works.items()}, 3)
            rows[name, size] = times["fit"] / times["plain"], times["adapt"] / times["fit"]
    table = pd.DataFrame(rows, ["fit over a plain one", "adapt over the fit"]).T
    show("Time", table)
    verdict("Fit over a plain one, highest", table.iloc[:, 0].max(), 4)
    verdict("adapt over the fit, highest", table.iloc[:, 1].max(), 1)


if __name__ == "__main__":
    require_shared()
    run_parts(__doc__, errors, warning, harm, time)
