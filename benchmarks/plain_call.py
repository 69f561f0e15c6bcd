"""The plain call on simulated data: the paper's examples, mean risks, and interactions."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from common import SIZES, interleaved, run_parts, seconds, show, verdict

from vdastat import datasets, vda, vda_matrix


def examples(replicates=20):
    rows = {}
    for example in (3, 4, 5, 6):
        new = datasets.simulate(example, n=5000, random_state=1000)
        samples = [datasets.simulate(example, random_state=seed) for seed in range(replicates)]
        rows[example] = {
            name: 100 * np.mean([vda("y ~ .", data, penalty).assess(new).error for data in samples])
            for name, penalty in {"default": "auto", "ensemble": "ensemble"}.items()
        }
    show("Error on the paper's examples, %", table := pd.DataFrame(rows).T)
    verdict("The default on example 6", table.loc[6, "default"], 7.0)
    verdict(
        "The ensemble over the default, most", (table["ensemble"] - table["default"]).max(), 1.5
    )


def weak_signal(seed, n, shares):
    """Each class but the last is raised by half an SD in five columns of its own, out of 100."""
    codes = np.searchsorted(np.cumsum(shares), (np.arange(n) + 0.5) / n)
    x = np.random.default_rng(seed).normal(size=(n, 100))
    for c in range(len(shares) - 1):
        x[codes == c, 5 * c : 5 * c + 5] += 0.5
    return x, codes


def risks(replicates=20):
    """The mean risk of the first class among new rows, whose mix is that of the training rows."""
    rows = {}
    for n, k, share in itertools.product((80, 300), (2, 4), (0.05, 0.1, 0.25, 0.5)):
        shares = np.r_[share, np.full(k - 1, (1 - share) / (k - 1))]
        new, _ = weak_signal(1000, 4000, shares)
        row = rows[f"{n} rows, {k} classes, {share:.0%}"] = {}
        for label, size in SIZES.items():
            fits = (vda_matrix(*weak_signal(s, n, shares), **size) for s in range(replicates))
            row[label] = 100 * (np.mean([fit.predict_proba(new)[0].mean() for fit in fits]) - share)
    show("Mean risk less the prevalence, points", table := pd.DataFrame(rows).T)
    verdict("Points from the prevalence, most", table.abs().max(axis=None), 2)


def all_pairs(seed, product):
    """Four of 100 columns have an effect, and the first two have this interaction."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(500, 100))
    log_odds = 0.7 * x[:, :4].sum(axis=1) + product * x[:, 0] * x[:, 1]
    return pd.DataFrame(x + 5).add_prefix("x").assign(y=generator.logistic(size=500) < log_odds)


def interactions(replicates=10):
    rows = {}
    for product in (0, 0.5, 1):
        found = []
        for seed in range(replicates):
            fit = vda("y ~ .**2", all_pairs(seed, product))
            stable = [term for term in fit.stability(n_subsamples=30).selected if ":" in term]
            is_found = "x0:x1" in stable
            found.append(["x0:x1" in fit.selected, is_found, len(stable) - is_found])
        rows[product] = np.mean(found, axis=0)
    table = pd.DataFrame(rows, ["selected", "stable", "other stable interactions"]).T
    show("The planted interaction, by its size", table)
    verdict("Selected at a size of 1", table.loc[1, "selected"], 0.9, True)

    data = all_pairs(0, 1)
    pairs = itertools.combinations(data.columns[:-1], 2)
    by_hand = data.join(pd.DataFrame({a + b: (data[a] - 5) * (data[b] - 5) for a, b in pairs}))
    calls = {"with the rule": ("y ~ .**2", data), "without": ("y ~ .", by_hand)}
    timers = {
        label: partial(seconds, partial(vda, *call, n_jobs=1)) for label, call in calls.items()
    }
    times = interleaved(timers, 5)
    verdict("Time over that of the same columns", times["with the rule"] / times["without"], 3)


if __name__ == "__main__":
    run_parts(__doc__, examples, risks, interactions)
