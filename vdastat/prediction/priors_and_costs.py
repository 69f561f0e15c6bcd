"""Predictions for a population with other class shares, or with unequal costs of error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vdastat.array_types import Floats
from vdastat.design.arrays import shape_of
from vdastat.design.response import Classes
from vdastat.errors import VDAError, check_number, listing


def describe_costs(costs: Floats, names: Sequence[str]) -> str:
    stated = []
    for true, row in enumerate(costs):
        errors = np.delete(row, true)
        if not (np.ptp(errors) or row[true]):
            stated += [f"missing {names[true]} {errors[0]:g}"] if errors[0] != 1 else []
            continue
        unusual = np.flatnonzero(row != (np.arange(len(row)) != true))
        stated += [f"calling {names[true]} {names[c]} {row[c]:g}" for c in unusual.tolist()]
    return ", ".join([*stated, "any other error 1"])


def read_prior(prior: Any, classes: Classes) -> Floats:
    """Class shares that sum to 1. One class may be left out, and gets the remainder."""
    shares = np.full(len(classes), np.nan)
    if isinstance(prior, Mapping | pd.Series):
        for label, share in prior.items():
            shares[classes.position("prior", label)] = check_number(f"prior[{label!r}]", share)
    elif shape_of(prior) == (len(classes),):
        shares[:] = [check_number("Each share in prior", share) for share in prior]
    else:
        raise VDAError(
            f"prior must map each of the classes {listing(classes.labels, 12)} to its share of "
            f"the population, or list {len(classes)} shares in that order."
        )
    absent = np.flatnonzero(np.isnan(shares))
    if len(absent) == 1 and np.nansum(shares) < 1:
        shares[absent] = 1 - np.nansum(shares)
    elif len(absent):
        unnamed = listing(classes.labels[c] for c in absent)
        raise VDAError(f"prior gives no share for {unnamed}. Give every class one.")
    if not shares.any():
        raise VDAError("prior is 0 for every class. Give some class a positive share.")
    return shares / shares.sum()


def read_costs(costs: Any, classes: Classes) -> Floats:
    """(k, k) true by predicted. An error that is not mentioned costs 1, and a right call 0."""
    k, matrix = len(classes), 1 - np.eye(len(classes))
    if isinstance(costs, pd.DataFrame):
        costs = {label: dict(row) for label, row in costs.iterrows()}
    elif not isinstance(costs, Mapping | pd.Series):
        if shape_of(costs) not in ((k,), (k, k)):
            raise VDAError(
                "costs must map a true class to the cost of missing it, or a pair (true, "
                f"predicted) to its cost, or be a {k} by {k} table with true classes in rows."
            )
        rows = [dict(zip(classes.labels, r, strict=True)) if np.ndim(r) else r for r in costs]
        costs = dict(zip(classes.labels, rows, strict=True))
    for key, cost in costs.items():
        if isinstance(key, tuple) and len(key) == 2 and key not in classes.labels:
            key, cost = key[0], {key[1]: cost}
        true = classes.position("costs", key)
        if not isinstance(cost, Mapping):
            cost = {label: cost for c, label in enumerate(classes.labels) if c != true}
        for label, value in cost.items():
            matrix[true, classes.position("costs", label)] = check_number(
                f"The cost of calling {key!r} {label!r}", value
            )
    if not np.ptp(matrix, axis=1).any():
        raise VDAError("costs makes every call as good as any other. Give errors a positive cost.")
    return matrix


def shifted(log_probabilities: Floats, trained_shares: Floats, shares: Floats) -> Floats:
    """Bayes' rule, in logs: probabilities (rows, k) times `shares / trained_shares`, rescaled."""
    with np.errstate(divide="ignore"):
        scores = log_probabilities + np.log(
            shares / np.where(trained_shares, trained_shares, np.inf)
        )
    scores -= scores.max(axis=1, keepdims=True)
    return scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))
