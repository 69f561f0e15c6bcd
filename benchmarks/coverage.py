"""How often each 95% interval holds the truth, and each 90% set the class, by simulation.

The truth is that of the model fitted on all of a study's rows, measured on 10,000 new ones.
"""

if __name__ == "coverage":  # numba looks for the package of that name, and would find this file
    raise ImportError("This is a benchmark, not the coverage package.")

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.special  # A worker process cannot find its functions if they are imported by name.
from common import OUTPUT, lowest_coverage, no_worse_than_before, run_parts, show, verdict
from joblib import Parallel, delayed
from scipy.optimize import brentq, minimize
from sklearn.metrics import roc_auc_score
from unequal_studies import COLLECTIONS

from vdastat import cross_validate, vda, vda_matrix
from vdastat.metrics.cv_intervals import summary_error, transfer_error
from vdastat.metrics.intervals import wilson

SHAPES = {"narrow": (400, 8), "small": (60, 5), "wide": (60, 500)}
SIGNALS = {"none": 0.0, "weak": 1.3, "strong": 3.0}  # each class's shift, in SDs, over its columns
MODELS = {"default": {}, "panel": {"n_terms": 5}}
GROUP_SIZE = 4
MEASURES = ["error", "auc", "sensitivity", "specificity", "ppv", "npv"]
MEASURES += ["calibration_slope", "calibration_intercept"]


@dataclass(frozen=True)
class Setting:
    shape: str
    signal: str
    k: int
    model: str = "default"
    twist: str = ""  # groups, repeats, 3 folds, leave-one-out, weights or balanced

    def draw(self, n, seed):
        """Rows, classes and groups. A group shares its class and half of its variance."""
        generator, p = np.random.default_rng(seed), SHAPES[self.shape][1]
        size = GROUP_SIZE if self.twist == "groups" else 1
        groups, cycle = (
            np.arange(n) // size,
            np.r_[np.arange(self.k), [0] * 2 * (self.twist == "balanced")],
        )
        codes = cycle[groups % len(cycle)].astype(int)
        x = generator.standard_normal((n, p), np.float32).astype(float)
        if size > 1:
            x = (x + generator.standard_normal((n // size + 1, p))[groups]) / np.sqrt(2)
        is_marker = np.arange(10 if p > 10 else 5) % self.k == codes[:, None]
        x[:, : is_marker.shape[1]] += (
            SIGNALS[self.signal] * is_marker / np.sqrt(is_marker.sum(1))[:, None]
        )
        return x, codes, groups


def settings():
    grid = itertools.product(SHAPES, SIGNALS, (2, 5))
    for number, (shape, signal, k) in enumerate(grid):
        yield Setting(shape, signal, k, "default" if (number + number // 2) % 2 else "panel")
    for shape, signal in itertools.product(("narrow", "wide"), ("none", "weak")):
        yield Setting(shape, signal, 2, "panel", "groups")
    for twist in ("repeats", "3 folds", "leave-one-out", "weights", "balanced"):
        for signal in ("none", "weak"):
            yield Setting("wide", signal, 2, "panel", twist)


def true_measures(fit, x, codes, shares=None, prior=None):
    """On the population, with class 1 as positive, and the classes weighted to any `shares`."""
    chances = np.maximum(fit.predict_proba(x, prior=prior).to_numpy(), 1e-300)
    weights = np.ones(len(codes)) if shares is None else (shares / np.bincount(codes))[codes]
    weights, k, logs = weights / weights.sum(), chances.shape[1], np.log(chances)
    calls = fit.predict(x, prior=prior).to_numpy()
    has, called, is_own = codes == 1, calls == 1, np.eye(k, dtype=bool)[codes]
    odds = logs - np.log(chances @ (1 - np.eye(k)))

    def share(hits, among):
        return weights @ (hits & among) / (weights @ among) if among.any() else np.nan

    def auc(c):
        order = np.unique(odds[:, c].round(8), return_inverse=True)[1]
        own, rest = (np.bincount(order, weights * kind) for kind in (codes == c, codes != c))
        return own @ (rest.cumsum() - rest / 2) / (own.sum() * rest.sum())

    def recalibrated(coef):
        fitted = scipy.special.log_softmax(coef[0] * logs + coef[1:], axis=1)
        residual = weights[:, None] * (np.exp(fitted) - is_own)
        return -weights @ fitted[is_own], np.r_[(residual * logs).sum(), residual.sum(axis=0)]

    slope = minimize(recalibrated, np.zeros(k + 1), jac=True, tol=1e-5).x[0]
    return {
        "error": weights @ (calls != codes),
        "auc": np.mean([auc(c) for c in range(k)]),
        "sensitivity": share(called, has),
        "specificity": share(~called, ~has),
        "ppv": share(has, called),
        "npv": share(~has, ~called),
        "calibration_slope": slope if np.ptp(odds[:, 1]) > 1e-6 else np.nan,
        "calibration_intercept": brentq(
            lambda a: weights @ (has - scipy.special.expit(a + odds[:, 1])), -999, 999
        ),
    }


def study(setting, seed, population):
    """The fit, its nested cross-validation, and the true measures of each."""
    n = SHAPES[setting.shape][0]
    x, codes, groups = setting.draw(n, seed)
    options = MODELS[setting.model] | {"n_jobs": 1, "random_state": seed}
    options |= {
        "groups": {"cv_groups": groups},
        "weights": {"weights": np.random.default_rng(seed).lognormal(0, 0.7, n)},
        "balanced": {"class_weight": "balanced"},
        "repeats": {"cv": 5, "cv_repeats": 2},
        "3 folds": {"cv": 3},
        "leave-one-out": {"cv": n},
    }.get(setting.twist, {})
    inner = 2 if setting.twist == "leave-one-out" else 3  # few, to keep the run short
    nested = cross_validate(x, codes, inner_cv=inner, positive=1, **options)
    # Each is judged against its own model: `nested` describes one that is tuned on `inner` folds.
    fit = vda_matrix(x, codes, **options)
    described = vda_matrix(x, codes, **options | {"cv": inner, "cv_repeats": 1})
    shares = np.ones(setting.k) if setting.twist == "balanced" else None
    return fit, nested, *(true_measures(each, *population, shares) for each in (fit, described))


def holds(interval, truth):
    return np.nan if np.isnan([*interval, truth]).any() else min(interval) <= truth <= max(interval)


def replicate(setting, seed, population):
    fit, nested, truth, nested_truth = study(setting, seed, population)
    found = {("summary", "error"): holds(summary_error(fit._model).interval, truth["error"])}
    x, codes, groups = setting.draw(60, (seed, 1))
    pairs = {"cross_validate": (nested, nested_truth)}
    if setting.twist in ("", "groups"):
        grouped = {"groups": groups} if setting.twist else {}
        pairs["assess"] = fit.assess(x, codes, positive=1, **grouped), truth
    if not setting.twist:
        prior = np.r_[1, 0.05, np.ones(setting.k - 2)]
        shifted = true_measures(fit, *population, prior, prior)
        pairs["assess, prior"] = fit.assess(x, codes, positive=1, prior=prior), shifted
    for (source, (result, true)), name in itertools.product(pairs.items(), truth):
        found[source, name] = holds(getattr(result, f"{name}_interval"), true[name])
    plain = wilson(nested.error, fit.nobs)
    found["other", "width"] = np.ptp(nested.error_interval) / np.ptp(plain.interval)
    sets = fit.predict_set(population[0]).to_numpy()
    found["other", "sets"] = sets[np.arange(len(sets)), population[1]].mean()
    return found


def run(setting, replicates):
    warnings.simplefilter("ignore")
    population = setting.draw(10_000, 10**6)[:2]
    table = pd.DataFrame([replicate(setting, seed, population) for seed in range(replicates)])
    # An interval that is seldom defined has too few studies behind it to be judged.
    means = table.astype(float).mean().where(table.count() >= replicates / 2)
    return pd.Series({**means, ("other", "SE of sets"): table["other", "sets"].sem()})


def across_studies(collection, seed):
    """Each study's own intervals are for its lab. The others are for a new study's result."""
    warnings.simplefilter("ignore")
    data, options = collection.draw(seed), collection.options
    # With no inner folds the run is several times shorter, and `fit` is just what `nested`
    # describes.
    untuned = options | {"cv": False}
    fit, nested = (
        vda("y ~ .", data, **untuned),
        cross_validate("y ~ .", data, inner_cv=False, **options),
    )
    found, own = {}, []
    # With one study left, a fold still fits as for several, which no call of `vda` does.
    for lab, row in nested.study_table().iterrows() if collection.n_studies > 2 else ():
        rows = collection.rows((seed, lab), 2000, seed=1)
        chances = vda("y ~ .", data[data["study"] != lab], **untuned).predict_proba(rows)[1]
        error, auc = np.mean((chances > 0.5) != rows["y"]), roc_auc_score(rows["y"], chances)
        own.append(
            [
                holds(row[["left_out_low", "left_out_high"]], error),
                holds(row[["auc_low", "auc_high"]], auc),
            ]
        )
    if own:
        found["own study", "error"], found["own study", "auc"] = np.mean(own, axis=0)
    # A few new labs for each collection make the estimate steadier.
    new = [fit.assess(collection.rows((seed, 100 + lab), 1000)) for lab in range(4)]
    intervals = {name: getattr(nested, f"{name}_interval") for name in MEASURES}
    for name, interval in intervals.items():
        found["new study", name] = pd.Series(
            [holds(interval, getattr(each, name)) for each in new], dtype=float
        ).mean()
    found["other", "width"] = np.ptp(nested.error_interval)
    if seed % 4 == 0:  # These need a tuned fit, which is slow.
        tuned, rows = (
            vda("y ~ .", data, **options),
            [collection.rows((seed, 200 + lab), 500) for lab in range(8)],
        )
        limits = transfer_error(tuned._model).interval
        found["summary", "error"] = np.mean(
            [holds(limits, np.mean(tuned.predict(own) != own["y"])) for own in rows]
        )
        rows = pd.concat(rows)
        found["other", "sets"] = (
            tuned.predict_set(rows).to_numpy()[np.arange(len(rows)), rows["y"]].mean()
        )
    return found


def studies(replicates=200):
    rows = {}
    for collection in COLLECTIONS:
        work = (delayed(across_studies)(collection, seed) for seed in range(replicates))
        table = pd.DataFrame(Parallel(2)(work)).astype(float)
        rows[str(collection)] = 100 * table.mean().where(table.count() >= replicates / 5)
    table = pd.DataFrame(rows).T
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    show("Coverage in unequal studies, %; none where no interval is printed", table.T, 1)
    lowest_coverage("Lowest coverage", table.drop(columns="other", level=0), 92, replicates)


def one_study(replicates=200):
    chosen = list(settings())
    rows = Parallel(2)(delayed(run)(each, replicates) for each in chosen)
    table = pd.DataFrame(
        rows, [", ".join(map(str, filter(None, vars(s).values()))) for s in chosen]
    )
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    OUTPUT.mkdir(exist_ok=True)
    table.to_csv(OUTPUT / "coverage.csv")
    other, shares = table["other"], 100 * table.drop(columns="other", level=0)
    show("Coverage over the settings, %", shares.agg(["mean", "min", "idxmin"]).T, 1)
    show("Width over Wilson's, and coverage of 90% sets", other, 3)
    lowest_coverage("Lowest coverage", shares, 92, replicates)
    width = other["width"].filter(regex="narrow(?!.*groups)").max()
    no_worse_than_before("Width over Wilson's, 400 x 8", width, 1.56, 0.05)
    lowest_coverage("Sets, lowest", 100 * other["sets"], 89, errors=100 * other["SE of sets"])
    verdict("Sets, highest", 100 * other["sets"].max(), 94)


if __name__ == "__main__":
    run_parts(__doc__, one_study, studies)
