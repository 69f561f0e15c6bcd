"""The area under the ROC curve, through each row's place among the rows of the other kind."""

import numpy as np

from vdastat.array_types import Bools, Floats


def placements(score: Floats, is_positive: Bools, weights: Floats) -> Floats:
    """DeLong's components: the weighted share of the other kind that each row is ranked right with.

    Ties count half. Their mean is the AUC, over the positive rows or over the negative ones.
    """
    _, level = np.unique(score, return_inverse=True)
    positive = np.bincount(level, weights * is_positive) / (weights @ is_positive)
    negative = np.bincount(level, weights * ~is_positive) / (weights @ ~is_positive)
    negatives_below = np.cumsum(negative) - negative / 2
    positives_above = 1 - (np.cumsum(positive) - positive / 2)
    return np.where(is_positive, negatives_below[level], positives_above[level])


def auc_and_influence(score: Floats, is_positive: Bools, weights: Floats) -> tuple[float, Floats]:
    """The AUC, and each row's part in its sampling error; those parts sum to 0."""
    places = placements(score, is_positive, weights)
    auc = round(float(np.average(places[is_positive], weights=weights[is_positive])), 14)
    total_of_kind = np.where(is_positive, weights @ is_positive, weights @ ~is_positive)
    return auc, (places - auc) * weights / total_of_kind
