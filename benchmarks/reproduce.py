"""Regenerate the VDA rows of Tables 1 to 5, and Figures 1 to 4, of Wu and Lange (2010).

Finished replicates are kept, so an interrupted run carries on where it stopped.
"""

import argparse
import json
from pathlib import Path

import pandas as pd
from common import OUTPUT, fail_if_missed, show, verdict
from data_sets import CANCERS, FOLDER
from joblib import Parallel, delayed
from paper import figures, published
from paper.protocols import SETTINGS, replicate
from tqdm import tqdm

QUICK_REPLICATES = 2


def finished(log):
    """The records so far. A line that an interruption cut short is left out, and so redone."""
    lines = log.read_text().splitlines() if log.exists() else []
    return [json.loads(line) for line in lines if line.endswith("]]")]


def run(tables, quick, log, n_jobs):
    wanted = {
        (table, setting, seed)
        for table in tables
        for setting in SETTINGS[table][0]
        for seed in range(QUICK_REPLICATES if quick else SETTINGS[table][1])
    }
    done = {tuple(record[:3]) for record in finished(log)}
    tasks = sorted(wanted - done, key=lambda task: task[::-1])
    parallel = Parallel(n_jobs, return_as="generator_unordered")
    with log.open("a") as file:
        results = parallel(delayed(replicate)(*task) for task in tasks)
        for record in tqdm(results, total=len(tasks), disable=None):
            print(f"\n{json.dumps(record)}", end="", file=file, flush=True)
    rows = [
        (table, setting, *scores)
        for table, setting, seed, *methods in finished(log)
        for scores in methods
        if (table, setting, seed) in wanted
    ]
    return pd.DataFrame(rows, columns=["table", "setting", "method", "error", "variables"])


def mean_errors(results, method):
    return results[results["method"] == method].groupby("setting")["error"].mean() * 100


def report(results):
    excess = []
    for table, rows in results.groupby("table"):
        errors = rows.groupby(["setting", "method"])["error"].agg(["mean", "sem"]) * 100
        sizes, cells = rows.groupby(["setting", "method"])["variables"].median(), {}
        for setting in SETTINGS[table][0]:
            paper, cells[setting] = published.ERRORS[table][setting], {}
            for method, figure in [*paper.items(), ("default", None)]:
                mean, se = errors.loc[setting, method]
                if figure is not None:
                    cells[setting][f"{method} paper"] = f"{figure:.2f}"
                cells[setting][method] = f"{mean:.2f} ({se:.2f}) [{sizes[setting, method]:.0f}]"
                if table <= 3 and method in ("LE", "E"):
                    excess.append(mean - figure)
        print(f"\n### Table {table}: error % (SE) [median variables]\n")
        print(pd.DataFrame(cells).T.to_markdown(disable_numparse=True))
    if excess:
        verdict("Tables 1 to 3: LE and E above the paper's error, most", max(excess), 1)
    tuned = mean_errors(results, "tuned ridge")
    if len(tuned):
        show('penalty="euclidean+ridge", tuned on the training rows', tuned)
    masked = mean_errors(results, "calibrated")
    if len(masked):
        show("The default's path and calibrated rule, tuned as in the paper", masked)
        verdict("Example 1 with k=8, d=3", masked["k=8, d=3"], 26.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help=f"{QUICK_REPLICATES} replicates each")
    parser.add_argument("--tables", type=int, nargs="*", choices=SETTINGS, default=[*SETTINGS])
    parser.add_argument("--figures", type=int, nargs="*", choices=range(1, 5), default=[1, 2, 3, 4])
    parser.add_argument("--output", type=Path, default=OUTPUT / "reproduction")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if CANCERS.absent:
        print(f"Left out: Table 5 and Figure 4, as not all the cancer sets are in {FOLDER}.")
        options.tables = [table for table in options.tables if table != 5]
        options.figures = [figure for figure in options.figures if figure != 4]
    options.output.mkdir(parents=True, exist_ok=True)
    report(run(options.tables, options.quick, options.output / "replicates.jsonl", options.jobs))
    for number in options.figures:
        figures.DRAW[number]().savefig(file := options.output / f"figure{number}.png", dpi=100)
        print(f"Wrote {file}")
    if not options.quick:  # Two replicates are too few to judge.
        fail_if_missed()
