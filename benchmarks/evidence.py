"""Rates by simulation: the permutation test, the held-out AUC's power, and effects' intervals."""

import warnings

import numpy as np
import pandas as pd
import scipy.special  # A worker process cannot find its functions if they are imported by name.
from common import lowest_coverage, run_parts, show, verdict
from joblib import Parallel, delayed

from vdastat import cross_validate, vda, vda_matrix


def each_seed(function, replicates, *arguments):
    return Parallel(2)(delayed(function)(seed, *arguments) for seed in range(replicates))


def permuted(seed, design, shift):
    """Sixty rows of 200 columns. A subject's rows are alike, and so are a study's."""
    warnings.simplefilter("ignore")
    generator, options = np.random.default_rng(seed), {}
    x, y = generator.normal(size=(60, 200)), np.arange(60) % 4 == 0
    if design == "unequal subjects":
        options["cv_groups"] = subjects = np.repeat(np.arange(24), [1, 2, 3, 4] * 6)
        x, y = (x + x[subjects]) / np.sqrt(2), generator.permutation(np.arange(24) < 9)[subjects]
    elif design == "pairs":
        options["cv_groups"] = subjects = np.arange(60) // 2
        x, y = (x + x[subjects][::-1]) / np.sqrt(2), np.arange(60) % 2 == 0
    elif design == "unequal studies":
        options["study"] = study = np.repeat([0, 1, 2], [30, 18, 12])
        x += generator.normal(size=(3, 200))[study]
        y = np.r_[np.arange(30) < 6, np.arange(18) < 14, np.arange(12) < 6]
    x[:, :5] += shift * y[:, None]
    return (
        vda_matrix(x, y, n_terms=5, cv=3, n_jobs=1, **options).permutation_test(19).p_value <= 0.05
    )


def permutation(replicates=300):
    designs = ("a rare class", "unequal subjects", "pairs", "unequal studies")
    runs = {"false alarms": (replicates, 0), "power": (replicates // 5, 1.2)}
    table = pd.DataFrame(
        {
            name: [100 * np.mean(each_seed(permuted, count, own, shift)) for own in designs]
            for name, (count, shift) in runs.items()
        },
        designs,
    )
    show("The permutation test at the 5% level, %", table, 1)
    verdict("False alarms, most", table["false alarms"].max(), 7)


def held_out_auc(seed, n, n_cases, p, shift):
    """The AUC of the model on all the rows, and whether the interval holds it and is above 0.5."""
    warnings.simplefilter("ignore")
    y, means = np.arange(n) < n_cases, shift * (np.arange(p) < 5)
    x = np.random.default_rng(seed).normal(size=(n, p)) + np.outer(y, means)
    low, high = cross_validate(x, y, n_terms=5, inner_cv=3, n_jobs=1).auc_interval
    slopes = vda_matrix(x, y, n_terms=5, cv=3, n_jobs=1).equation().iloc[1:, 1]
    signal = slopes @ means[[int(name[1:]) for name in slopes.index]]
    truth = scipy.special.ndtr(signal / np.linalg.norm(slopes) / np.sqrt(2))
    return truth, low <= truth <= high, low > 0.5


def auc(replicates=200):
    settings = [(140, 35, 5, shift) for shift in (0, 0.2, 0.37)]
    settings += [(140, 35, 14, 0.37), (140, 35, 14, 0.6), (50, 15, 5, 0.6), (50, 15, 5, 1.2)]
    settings += [(45, 15, 500, 0.9), (45, 15, 500, 1.4), (120, 40, 500, 0.6)]
    rows = [np.mean(each_seed(held_out_auc, replicates, *own), axis=0) for own in settings]
    index = [f"{n} x {p}, {cases} cases, shift {shift}" for n, cases, p, shift in settings]
    table = pd.DataFrame(rows, index, ["true AUC", "coverage, %", "above 0.5, %"]) * [1, 100, 100]
    show("The held-out AUC's interval", table)
    lowest_coverage("Lowest coverage", table["coverage, %"], 92, replicates)
    verdict("Power for an AUC of 0.70 on 140 rows", table.iloc[2, 2], 50, at_least=True)


SLOPES = np.array([1.0, 0.6, 0.3, 0, 0, 0])


def bootstrapped(seed, n, intercept):
    """For each column, whether its odds ratio's interval holds the truth, and excludes 1."""
    warnings.simplefilter("ignore")
    generator = np.random.default_rng(seed)
    data = pd.DataFrame(generator.normal(size=(n, 6))).add_prefix("x")
    y = generator.logistic(size=n) < data @ SLOPES + intercept
    fit = vda("y ~ " + " + ".join(data), data.assign(y=y), n_jobs=1)
    table = fit.effects(bootstrap=79).sort_values("variable")
    truth = np.exp((table["value"] - table["reference"]) * SLOPES)
    low, high = table["odds_ratio_lower"], table["odds_ratio_upper"]
    return (low <= truth) & (truth <= high), (low > 1) | (high < 1)


def effects(replicates=60):
    rows = {}
    for n, intercept in [(300, 0), (300, -2), (100, -1)]:
        covered, found = 100 * np.mean(each_seed(bootstrapped, replicates, n, intercept), axis=0)
        for what, shares in {"coverage": covered, "excludes 1": found}.items():
            rows[f"{n} x 6, intercept {intercept}: {what}"] = [*shares[:3], shares[3:].mean()]
    show(
        "Odds ratios' 95% intervals, %, by true slope", table := pd.DataFrame(rows, SLOPES[:4]).T, 1
    )
    real = table.iloc[[0, 2], :3]
    print(f"- Mean coverage of real effects, 300 x 6: {real.mean(axis=None):.1f}")
    lowest_coverage("Its lowest", real, 90, replicates)


if __name__ == "__main__":
    run_parts(__doc__, permutation, auc, effects)
