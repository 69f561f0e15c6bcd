"""What a summary says of a model's rule, and of what it achieved on held-out rows."""

import numpy as np

from vdastat.array_types import Floats, Ints
from vdastat.metrics.cv_intervals import held_out_sampling
from vdastat.metrics.intervals import Estimate, Sampling
from vdastat.metrics.random_effects import FEWEST_STUDIES
from vdastat.metrics.study_calls import share_in_new_study
from vdastat.models.model import Model
from vdastat.prediction.call_rule import NO_CALL
from vdastat.prediction.cut_offs import has_adapted_scores, held_out_calls
from vdastat.report.tables import confusion_counts, confusion_title
from vdastat.wording import percent, shown


def scored_rows(model: Model) -> str:
    """Which rows set a cut-off, and show what a rule achieves."""
    if model.tuned.transfer is None:
        return "held-out rows" + (" of the training lab" if model.adaptation else "")
    if has_adapted_scores(model):
        return "left-out studies, after adapting"
    return "left-out studies" + (", before adapting" if model.adaptation else "")


def rule_facts(model: Model) -> list[list[str]]:
    rule = model.rule
    if not rule.changes_calls:
        return []
    facts = rule.facts(model.setup.classes.labels)
    if (calls := held_out_calls(model)) is None:
        return [*facts, ["Achieved", "not known from the fit; use assess() on labelled rows"]]
    codes, positive = model.held_out("A rule").codes, 1 if rule.positive is None else rule.positive
    named = f"with {shown(model.setup.classes.labels[positive])} as positive"
    facts.append(["Achieved", f"on the {scored_rows(model)}, {named}; 95% intervals in brackets"])
    for name, c in {"  sensitivity": positive, "  specificity": 1 - positive}.items():
        facts.append([name, _achieved_text(model, achieved(model, calls, c))])
    others = {"  coarser": calls >= 2} if rule.parents else {}
    others |= {"  no call": calls == NO_CALL} if rule.may_abstain else {}
    for name, is_so in others.items():
        shares = (
            f"{percent(np.mean(is_so[codes == c]))} of {shown(label)}"
            for c, label in enumerate(model.setup.classes.labels)
        )
        facts.append([name, ", ".join(shares)])
    if others:
        facts.append(["", "sensitivity and specificity are among the rows that got a class"])
    return facts


def achieved(model: Model, calls: Ints, c: int) -> list[Estimate]:
    """The share of class `c` that is called rightly; and with few studies, then that of each."""
    held_out, sample = model.held_out("A rule"), model.setup.sample
    is_hit, among = calls == c, (held_out.codes == c) & (calls != NO_CALL) & (calls < 2)
    if held_out.rows is None:  # An older file does not say which rows they were.
        return [Sampling(held_out.counts, np.arange(len(among))).share(is_hit, among)]
    by_study = model.tuned.transfer is not None
    sampling = held_out_sampling(model.setup, held_out.rows, held_out.counts, by_study)
    if not by_study or sample.study is None:
        return [sampling.share(is_hit, among)]
    study, n_studies = sample.study[held_out.rows], len(sample.study_labels)
    listed = range(n_studies if n_studies < FEWEST_STUDIES else 0)
    own = (sampling.share(is_hit, among & (study == s)) for s in listed)
    return [share_in_new_study(sampling, study, is_hit, among), *own]


def _achieved_text(model: Model, estimates: list[Estimate]) -> str:
    overall, *own = (each.as_percent() for each in estimates)
    if not own:
        return overall + (" in a new study" if model.tuned.transfer is not None else "")
    pairs = zip(model.setup.sample.study_labels, own, strict=True)
    return f"{overall}; by study, " + ", ".join(f"{shown(label)}: {text}" for label, text in pairs)


def confusion_under_rule(model: Model) -> tuple[Floats, str] | None:
    """The held-out rows that got a class, and the table's title."""
    if not model.rule.changes_calls or (calls := held_out_calls(model)) is None:
        return None
    held_out = model.held_out("A rule")
    counts = held_out.counts
    if held_out.rows is not None and len(held_out.rows) == len(model.setup.sample.used):
        counts = model.setup.sample.weights.counts[held_out.rows]
    title = f"Calls by the rule on the {scored_rows(model)}"
    n_without_class = counts[(calls == NO_CALL) | (calls >= 2)].sum()
    return confusion_counts(held_out.codes, calls, 2, counts), confusion_title(
        n_without_class, title
    )
