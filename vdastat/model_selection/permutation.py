"""The permutation test of Ojala and Garriga (2010), their test 1: is there any signal at all?"""

import numpy as np
import pandas as pd

from vdastat.array_types import Floats, Ints
from vdastat.model_selection.resampling import Resampling


def permutation_scores(resampling: Resampling, count: int) -> Floats:
    """The held-out score of the real classes, and then those of `count` shuffles.

    The real classes are fitted again too, so that all go through just the same steps.
    """
    generator = np.random.default_rng(resampling.seed)
    donors = [np.arange(len(resampling.subjects))]
    donors += [_donors(resampling, generator) for _ in range(count)]
    return np.array(
        resampling.runner.map("Permutations", [(_score, resampling, own) for own in donors])
    )


def _score(resampling: Resampling, donors: Ints) -> float:
    """A class takes its weight along, since weights often follow how the classes were sampled."""
    data, source = resampling.data, np.arange(len(resampling.data.codes))
    source[data.weights.used] = data.weights.used[donors]
    weights = data.weights.take(source)
    model = resampling.refit(weights, data.codes[source], needs_folds=True)
    return float(model.tuned.scores.mean[model.point])


def _donors(resampling: Resampling, generator: np.random.Generator) -> Ints:
    """For each row in use, the one whose class it gets.

    Within a study, the subjects of one class each trade classes whole. A subject with several
    classes, as in a paired design, has them shuffled among its own rows.
    """
    subjects, codes = resampling.subjects, resampling.data.codes[resampling.data.weights.used]
    by_subject = np.argsort(subjects, kind="stable")
    sizes, study = np.bincount(subjects), resampling.study_of_subject
    starts = np.cumsum(sizes) - sizes
    is_mixed = pd.Series(codes).groupby(subjects).nunique().to_numpy() > 1
    partner = np.arange(len(sizes))
    for own in (np.flatnonzero(~is_mixed & (study == each)) for each in np.unique(study)):
        partner[own] = generator.permutation(own)
    shuffled = np.lexsort((generator.random(len(subjects)), subjects))
    place = np.empty(len(subjects), np.int64)
    place[shuffled] = np.arange(len(subjects)) - starts[subjects[shuffled]]
    return np.asarray(by_subject[starts[partner[subjects]] + place % sizes[partner[subjects]]])
