"""How a collection of studies is tried: each is left out in turn, and predicted as cohorts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from data_sets import read_frame

_SKEWED_CLASSES, _FEWEST_CASES, _CASES_PER_OTHER = 3, 12, 4


@dataclass(frozen=True)
class Trial:
    collection: str
    study: str
    train: pd.DataFrame
    new: pd.DataFrame

    def cohorts(self):
        """Each cohort's labels for a table of results, and its rows.

        The first is the whole study. In each of the others, one large class makes up 80%: it
        keeps all its rows, and the other classes give evenly spaced ones.
        """
        labels = {"collection": self.collection, "study": self.study}
        yield labels | {"mix": "whole"}, self.new
        sizes = self.new["label"].value_counts().sort_index().nlargest(_SKEWED_CLASSES)
        for label, size in sizes[sizes >= _FEWEST_CASES].items():
            is_own = self.new["label"] == label
            rest = self.new[~is_own]
            places = np.linspace(0, len(rest) - 1, min(size // _CASES_PER_OTHER, len(rest)))
            rows = pd.concat([self.new[is_own], rest.iloc[np.rint(places).astype(int)]])
            yield labels | {"mix": "skewed"}, rows


def trials_of(name):
    data = read_frame(name)
    for study, new in data.groupby("study"):
        yield Trial(name.split("/")[-1], study, data.drop(index=new.index), new)


def by_collection(results, by, measure="error"):
    """A percentage for each collection, and their mean. Each study of one counts alike."""
    of_studies = results.groupby([*by, "collection", "study"])[measure].mean()
    table = 100 * of_studies.groupby([*by, "collection"]).mean().unstack("collection")
    return table.assign(mean=table.mean(axis=1))
