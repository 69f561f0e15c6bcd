"""Setting a rule's cut-off for a target, and seeing what a rule does, on held-out rows.

Training scores are too well separated, so a cut-off that is set on them misses its target.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from vdastat.adaptation.adapted_model import has_adapted_score
from vdastat.array_types import Bools, Floats, Ints
from vdastat.errors import VDAError, warn
from vdastat.models.model import Model
from vdastat.prediction.call_rule import CallRule
from vdastat.prediction.conformal import conformal_quantile
from vdastat.weights import effective_cases
from vdastat.wording import counted, shown

_ROUNDING = 1e-5  # The held-out scores are in single precision, so a tie is this close.


def following(model: Model, rule: CallRule, *, warns: bool = True) -> Model:
    """The model with this rule, and with the cut-off for any target set on its own scores."""
    model = replace(model, rule=rule)
    if rule.min_typicality is not None:
        _check_typicality(model, rule.min_typicality, warns)
    if warns:
        _warn_of_idle_limit(rule, len(model.setup.classes))
    if not rule.has_target:
        return model
    assert rule.asked is not None and rule.positive is not None
    held_out = model.held_out(f"A target {rule.cut_off}")
    aimed = rule.positive if rule.cut_off == "sensitivity" else 1 - rule.positive
    is_aimed, name = held_out.codes == aimed, shown(model.setup.classes.labels[aimed])
    if not is_aimed.any():
        raise VDAError(
            f"No case of {name} was held out, so no cut-off can be set. Pass threshold=."
        )
    against = -_log_odds(held_out_probabilities(model), aimed)
    limit = _quantile(against[is_aimed], held_out.counts[is_aimed], rule.asked)
    if warns:
        _warn_of_few_cases(model, is_aimed, name)
    limit = _past_ties(model, against, is_aimed, limit)
    if takes_second_quantile(model):
        unchosen = -_log_odds(held_out_probabilities(model, _points_by_others(model)), aimed)
        limit = max(limit, _quantile(unchosen[is_aimed], held_out.counts[is_aimed], rule.asked))
    limit += _ROUNDING * (1 + abs(limit))
    return replace(model, rule=replace(rule, log_odds=-limit if aimed == rule.positive else limit))


def takes_second_quantile(model: Model) -> bool:
    """Whether the held-out rows chose the model in a way that `_points_by_others` can repeat."""
    return (model.chosen_by, model.setup.metric) == ("min", "brier") and not model.tuned.transfer


def for_call(model: Model, prior: Any, costs: Any = None) -> Model:
    """Under the `prior=` and `costs=` of one call, which take the place of the rule's own."""
    if prior is None and costs is None:
        return model
    return following(model, model.rule.overridden(model.setup.classes, prior, costs), warns=False)


def _quantile(scores: Floats, counts: Floats, level: float) -> float:
    """Of n cases, a new one is as likely to take any of n + 1 places. Too few are all taken in."""
    return min(conformal_quantile(scores, counts, level), float(scores.max()))


def _points_by_others(model: Model) -> Ints:
    """For each held-out row, the candidate with the least Brier score on the other rows.

    The held-out rows chose the model, which flatters their scores at that model. A row has no say
    in this choice, as in nested cross-validation.
    """
    held_out = model.held_out("A target")
    briers = held_out.counts * scipy.special.expit(held_out.nonconformity.astype(float)) ** 2
    return np.asarray((briers.sum(axis=1, keepdims=True) - briers).argmin(axis=0))


def _warn_of_few_cases(model: Model, is_aimed: Bools, name: str) -> None:
    """Unequal weights, and rows that share a group, are worth fewer cases than there are rows."""
    held_out, rule, groups = model.held_out("A target"), model.rule, model.setup.sample.cv_groups
    assert rule.asked is not None
    units = None if groups is None or held_out.rows is None else groups[held_out.rows][is_aimed]
    n_cases, n_rows = effective_cases(held_out.counts[is_aimed], units), int(is_aimed.sum())
    if n_cases / (n_cases + 1) >= rule.asked - 1e-9:
        return
    found = f"there are {n_rows:,}"
    if n_cases < n_rows - 1e-6:
        found = f"with their weights and groups, these {n_rows:,} rows are worth {n_cases:.1f}"
    warn(
        f"A {rule.cut_off} of {100 * rule.asked:g}% takes at least "
        f"{math.ceil(rule.asked / (1 - rule.asked) - 1e-9):,} cases of {name}, and {found}. New "
        f"rows may get about {n_cases / (n_cases + 1):.0%}. Lower the target, or add cases."
    )


def _past_ties(model: Model, against: Floats, is_aimed: Bools, limit: float) -> float:
    """The limit, moved half way to the next score if several rows of one fold are tied at it.

    Grades and point scores give whole levels of tied rows. Each fold's model scores a level a
    little differently, and so will the final model, which could then lose the whole level.
    """
    held_out = model.held_out("A target")
    if held_out.rows is None:  # An older file does not say which rows they were.
        return limit
    fold = held_out.study
    if fold is None:
        fold = np.zeros(len(model.setup.sample.origin), int)
        for number, split in reversed(list(enumerate(model.setup.sample.splits))):
            fold[split.test] = number
        fold = fold[held_out.rows]
    scores = against[fold == fold[is_aimed & (against == limit)][0]]
    gaps = (scores - limit)[np.abs(scores - limit) > _ROUNDING * (1 + abs(limit))]
    if len(scores) - len(gaps) < 2 or not len(gaps):
        return limit
    return limit + float(gaps[gaps > 0].min() if gaps.max() > 0 else -gaps.max()) / 2


def _warn_of_idle_limit(rule: CallRule, k: int) -> None:
    calls_most_probable = rule.costs is None and rule.cut_off is None
    if calls_most_probable and rule.min_probability and rule.min_probability <= 1 / k:
        warn(
            f"The most probable of {k} classes always reaches {1 / k:.2g}, so "
            f"min_probability={rule.min_probability:g} stops no row. Raise it."
        )


def _check_typicality(model: Model, limit: float, warns: bool) -> None:
    held_out = model.held_out("min_typicality")
    least = held_out.share_as_distant(model.point, np.array([np.inf]))[0]
    if limit <= least and warns:
        warn(
            f"With {counted(len(held_out.codes), 'held-out row')}, typicality is never below "
            f"{least:.2g}, so min_typicality={limit:g} stops no row. Raise it."
        )


def _log_odds(probabilities: Floats, c: int) -> Floats:
    logs = np.log(np.maximum(probabilities, 1e-300))
    return np.asarray(logs[:, c] - logs[:, 1 - c])


def has_adapted_scores(model: Model) -> bool:
    transfer = model.tuned.transfer
    return bool(model.adaptation and transfer and transfer.nonconformity is not None)


def held_out_probabilities(model: Model, points: Ints | None = None) -> Floats:
    """For two classes, where the log odds of a row's own class give both probabilities."""
    held_out = model.held_out("A cut-off")
    by_row = model.point if points is None else points, np.arange(len(held_out.codes))
    own = -held_out.nonconformity[by_row].astype(float)
    second = np.where(held_out.codes == 1, own, -own)
    if model.adaptation and model.tuned.reference:
        second += _change_of_mix(model)
    return model.probabilities_from(scipy.special.log_expit(np.c_[-second, second]))


def _change_of_mix(model: Model) -> Floats:
    """What moves each held-out row's log odds to the mix of the cohort that was adapted to.

    A left-out study that was adapted to has already been moved to its own, which is undone.
    """
    tuned, held_out, transfer = model.tuned, model.held_out("A cut-off"), model.tuned.transfer
    assert tuned.reference is not None and model.adaptation is not None
    cohort = np.log(model.profile("A cut-off").shares / tuned.reference.shares)
    changes = np.tile(cohort, (len(held_out.codes), 1))
    if transfer is not None:
        if transfer.mix_changes is not None and held_out.study is not None:
            is_adapted = has_adapted_score(len(changes), model.adaptation.n_rows)
            changes[is_adapted] -= transfer.mix_changes[held_out.study[is_adapted]]
        # Adapting weighs a change of mix as it weighs the measurements.
        changes *= tuned.scores.inverse_temperature[0] / transfer.inverse_temperature_within[0]
    return np.asarray(changes[:, 1] - changes[:, 0])


def held_out_calls(model: Model) -> Ints | None:
    """What the rule makes of the held-out rows; None if too little of their scores is kept."""
    if len(model.setup.classes) > 2 or (held_out := model.tuned.held_out) is None:
        return None
    typicality = held_out.share_as_distant(model.point, held_out.class_distance[model.point])
    return model.rule.calls(held_out_probabilities(model), typicality)
