"""What the benchmarks share: timing, printing, and judging against targets."""

import argparse
import os
import platform
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from data_sets import outer_folds, read_matrix
from scipy.stats import binom, norm
from threadpoolctl import threadpool_limits

import vdastat

HERE = Path(__file__).resolve().parent
OUTPUT = HERE / "output"
SIZES = {"ten terms": {"n_terms": 10}, "default": {}}
TIMING_NOISE = 0.25  # Ratios of times differ by this much between runs and machines.
_missed = []


def strict_about_convergence():
    """Tiny classes and the like are expected here, but an unconverged point is a failure."""
    warnings.simplefilter("ignore", vdastat.VDAWarning)
    warnings.simplefilter("error", vdastat.ConvergenceWarning)


def beside_peer(name, ours, peer):
    """Mean seconds and percent error of two ways to fit, in turn on each fold, on one thread."""
    (x, codes), rows = read_matrix(name), []
    for train, test in outer_folds(name):
        row, training = {}, (np.asfortranarray(x[train]), codes[train])
        for label, fit in {"vdastat": ours, "peer": peer}.items():
            with threadpool_limits(1):
                start = time.perf_counter()
                model = fit(*training)
                row[f"{label} s"] = time.perf_counter() - start
            row[f"{label} error"] = 100 * np.mean(model.predict(x[test]) != codes[test])
        rows.append(row)
    mean = pd.DataFrame(rows).mean()
    return {**mean, "speed-up": mean["peer s"] / mean["vdastat s"]}


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def interleaved(timers, rounds):
    """The median of each timer over `rounds`, taking turns, after one round to warm up."""
    times = [{name: timer() for name, timer in timers.items()} for _ in range(rounds + 1)]
    return pd.DataFrame(times[1:]).median()


def show(title, frame, digits=2):
    print(f"\n### {title}\n\n{frame.to_markdown(floatfmt=f'.{digits}f')}", flush=True)


def with_mean(table):
    return pd.concat([table, table.mean().to_frame("mean").T])


def verdict(text, value, limit, at_least=False, of=None):
    """A target that was set for the suite `of` says nothing about other data."""
    value, limit = round(value, 9), round(limit, 9)  # 100 times 14 / 200 is a little over 7.
    is_met = value >= limit if at_least else value <= limit
    outcome = "met" if is_met else "MISSED"
    if of is not None and (of.absent or np.isnan([value, limit]).any()):
        outcome = "not judged, as data or a peer was left out"
    elif not is_met:
        _missed.append(text)
    bound = "at least" if at_least else "at most"
    print(f"- {text}: {value:.4g} ({bound} {limit:.4g}): {outcome}", flush=True)


def no_worse_than_before(text, value, before, noise, at_least=False, of=None):
    """For a figure with no target. `before` is release 0.4.0's, and `noise` is a share of it."""
    limit = before * (1 - noise if at_least else 1 + noise)
    verdict(f"{text}, beside {before:g} in 0.4.0", value, limit, at_least, of)


def lowest_coverage(text, percents, wanted, replicates=None, errors=None):
    """Judge many coverage figures at once, so that chance alone fails at most one run in 20.

    Give the `replicates` behind figures that are shares of studies, or else their standard
    `errors`.
    """
    percents = np.asarray(percents, dtype=float).ravel()
    level = 0.05 / np.isfinite(percents).sum()  # Bonferroni
    if errors is None:
        limits = np.full(percents.shape, 100 * binom.ppf(level, replicates, wanted / 100))
        limits /= replicates
    else:
        limits = wanted - norm.isf(level) * np.asarray(errors).ravel()
    worst = np.nanargmin(percents - limits)
    text = f"{text}, which is {wanted} less an allowance for chance"
    verdict(text, percents[worst], limits[worst], at_least=True)


def fail_if_missed():
    if _missed:
        sys.exit("\nMissed: " + "; ".join(_missed))


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}")


def run_parts(description, *parts):
    """Run the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(by_name))
    parser.add_argument("--replicates", type=int, help="for the parts that simulate")
    asked = parser.parse_args()
    chosen, counts = asked.parts or by_name, [asked.replicates] * bool(asked.replicates)
    if unknown := set(chosen) - set(by_name):
        parser.error(f"unknown part {unknown.pop()}")
    strict_about_convergence()
    describe_machine()
    for name in chosen:
        by_name[name](*counts)
    fail_if_missed()
