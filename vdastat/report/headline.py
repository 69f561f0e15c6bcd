"""The opening of a report: the most honest figure that there is for a model."""

from typing import Any

import numpy as np

from vdastat.errors import VDAError, warn
from vdastat.metrics.cv_intervals import SCARCE_CLASSES, has_scarce_classes, leading_error
from vdastat.metrics.study_calls import StudyCalls
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.report.summary import class_totals, left_out_text
from vdastat.report.tables import guessing_fact
from vdastat.results.assessment import Assessment, Validation
from vdastat.wording import counted

_INSTEAD = "For an honest figure, use cross_validate or a test set."


def lead_sentences(model: Model, test: Assessment | None, nested: Any) -> list[str]:
    """Test rows come first, then nested cross-validation. Intervals are at 95%."""
    sentences = []
    if test is not None:
        among = f"On {counted(test.nobs, 'test case')}"
        if model.rule.may_abstain:
            sentences.append(f"{among}, the calls are: {test._calls_text}.")
            among = "Among those with a call"
        sentences.append(f"{among}, {_measures(test)}.")
        sentences += test._notes
    if nested is not None:
        if not isinstance(nested, Validation) or nested._calls.folds is None:
            raise VDAError(f"nested must be what cross_validate gave, not {type(nested).__name__}.")
        theirs: Setup = vars(nested)["_setup"]
        how = ", with each study left out" if theirs.plan.has_studies else ""
        how += " and before adapting" if model.adaptation else ""
        if model.rule.facts(labels := model.setup.classes.labels) not in (
            [],
            nested._calls.rule.facts(labels),
        ):
            how += " and without this model's rule"
        sentences.append(f"By nested cross-validation{how}, {_measures(nested)}.")
        if has_scarce_classes(theirs):
            sentences.append(f"But {SCARCE_CLASSES}.")
        if _settings(theirs, model) != _settings(model.setup, model):
            sentences.append(f"That is of another call than this model's: {theirs.call}")
            warn(f"nested= has other rows, terms or options than this model: {theirs.call}")
    if sentences:
        return sentences
    for _, text in model.expected_error():
        return [f"The error to expect is {text}. {_INSTEAD}"]
    if not model.tuned.cross_validated:
        return [f"No rows were held out, so the error below is optimistic. {_INSTEAD}"]
    error = leading_error(model).as_percent() + (
        " before the rule below is applied" if model.rule.changes_calls else ""
    )
    if has_scarce_classes(model.setup) and not model.tuned.transfer:
        bias = "it chose the model, and the folds lacked much of each small class"
        return [f"The cross-validated error, {error}, may be biased either way: {bias}. {_INSTEAD}"]
    how = (
        f" with each study {left_out_text(model)}"
        if model.tuned.transfer
        else (" before adapting" if model.adaptation else "")
    )
    return [
        f"The cross-validated error{how}, {error}, is optimistic: it chose the model. {_INSTEAD}",
        f"Guessing {guessing_fact(class_totals(model), model.setup.classes.labels)[1]}.",
    ]


def _measures(result: Validation) -> str:
    calls, rule = result._calls, result._calls.rule
    setting = " and ".join(name.lower() for name, _ in rule.facts(result._calls.labels))
    setting = "rule" if rule.cut_off or rule.may_abstain else setting
    intervals = ", with 95% intervals" + (
        " for a new study" if isinstance(result._calls, StudyCalls) else ""
    )
    if reason := result._calls.why_no_interval:
        intervals = f" ({reason})"
    return (
        f"the error is {result._error.as_percent()} and the AUC "
        f"{result._auc.as_number()}{intervals}"
        + (f", under the {setting} below" if setting else "")
        + f". Guessing {guessing_fact(calls.called_totals, calls.labels)[1]}"
    )


def _settings(setup: Setup, model: Model) -> tuple[Any, ...]:
    """What must agree for an error to be the model's. An adapted model has let go of its sizes."""
    sizes = [] if model.adaptation else setup.asked_sizes
    terms = setup.design.term_names, np.flatnonzero(~setup.groups.is_penalised).tolist()
    steps = [
        (block.name, block.preprocess, "auto" if block.why_normalized else block.normalize)
        for block in setup.blocks
    ]
    options = (
        setup.kernel,
        steps,
        setup.plan.has_studies,
        setup.metric,
        setup.choose,
        setup.decision,
    )
    return setup.sample.class_counts.tolist(), terms, sizes, options
