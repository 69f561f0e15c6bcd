"""What a fitted model's summary says."""

from itertools import compress

import numpy as np

from vdastat.array_types import Floats
from vdastat.errors import listing
from vdastat.metrics.cv_intervals import (
    has_scarce_classes,
    scarcity_facts,
    shows_adapted_error,
    summary_error,
    transfer_error,
)
from vdastat.metrics.intervals import Z
from vdastat.metrics.study_calls import too_few_studies
from vdastat.model_selection.folds import Split
from vdastat.model_selection.tuning import count_misses
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.prediction.decision_rules import CURVED_RULES
from vdastat.report.block_tables import member_grids
from vdastat.report.document import Grid, Report
from vdastat.report.group_tables import selected_groups
from vdastat.report.preprocessing_facts import needs_facts, preprocessing_facts
from vdastat.report.rule_facts import confusion_under_rule, rule_facts
from vdastat.report.study_tables import flattening_text, model_studies, study_facts, study_grid
from vdastat.report.tables import confusion_grid, guessing_fact
from vdastat.report.term_tables import selection_blocks, term_blocks
from vdastat.wording import counted, percent, shown

RULE_NAMES = {
    "vertex": "nearest vertex",
    "linear": "calibrated (linear: LDA on the discriminant scores)",
    "logit": "calibrated (logistic regression on the discriminant scores)",
    **dict.fromkeys(
        CURVED_RULES, "calibrated (curved: regularised QDA on the discriminant scores)"
    ),
}
_METRIC_NAMES = {
    "blend": "blend of Brier score and VDA loss",
    "brier": "Brier score",
    "auc": "1 - AUC",
}
_MOST_CLASSES_LISTED, _WORST_CLASSES = 8, 5


def metric_name(metric: str) -> str:
    return _METRIC_NAMES.get(metric, metric.replace("_", " "))


def summarise(model: Model, top: int | None, with_equation: bool = True) -> Report:
    setup, has_rule = model.setup, model.rule.changes_calls
    outcome = [
        ["Selected", _selected_text(model)],
        *model.expected_error(),
        *(
            [label, text + ("; before with_rule()" if has_rule else "")]
            for label, text in _error_facts(model)
        ),
        guessing_fact(class_totals(model), setup.classes.labels),
        *(scarcity_facts(setup) if model.tuned.cross_validated else []),
        *(_unpredicted_fact(model) if not has_rule else []),
        *rule_facts(model),
        *model.headlines(),
        *needs_facts(model),
        *data_facts(setup, model),
    ]
    counts, title = held_out_confusion(model)
    confusion = confusion_grid(counts, setup.classes.labels, title, _WORST_CLASSES)
    fitting = [
        ["Call", setup.call],
        *model.fit_facts(),
        *_choice_fact(model),
        *model.notes(),
        ["Decision", _decision_text(model)],
        ["Convergence", _convergence(model)],
    ]
    by_study = [study_grid(model_studies(model))] if model.tuned.transfer else []
    terms = term_blocks(model, top) if with_equation else selection_blocks(model)
    blocks = [
        Grid(outcome),
        *by_study,
        *member_grids(model),
        *terms,
        confusion,
        *_rivals_grid(model),
        Grid(fitting),
    ]
    return Report("Vertex Discriminant Analysis", blocks)


def class_totals(model: Model) -> Floats:
    """Of the rows that were scored, as its error weighs them."""
    counts = model.tuned.scores.confusion[model.point].sum(axis=1)
    return np.asarray(counts * model.setup.sample.weights.of_class)


def _rivals_grid(model: Model) -> list[Grid]:
    """A line for each penalty, as in Table 5 of Wu and Lange."""
    points, scores, names = model.rivals(), model.tuned.scores, model.penalty_names
    if len(points) < 2:
        return []
    n_covariates = (~model.setup.groups.is_penalised[model.terms]).sum()
    rows = [
        [
            names[model.candidates.run_of_point[point]],
            f"{model.term_counts[point] - n_covariates:,}",
            percent(scores.error[point]),
            f"{scores.mean[point]:.3f} ({scores.se[point]:.3f})",
            "this model" if point == model.point else "",
        ]
        for point in points
    ]
    score = f"{metric_name(model.setup.metric)} (SE)"
    within = " within studies" if model.tuned.transfer else ""
    caption = f"Each penalty at its best cross-validated score{within}"
    return [Grid(rows, ["", "terms", "error", score, ""], caption, "lrrrl")]


def _selected_text(model: Model) -> str:
    is_penalised = model.setup.groups.is_penalised
    covariates = int((~is_penalised[model.terms]).sum())
    text = f"{len(model.terms) - covariates:,} of {counted(int(is_penalised.sum()), 'term')}"
    if model.candidates.groups is not None:
        named = counted(len(model.setup.groups.names), "group")
        text += f", through {len(selected_groups(model)):,} of {named}"
    if covariates:
        text += f", and {covariates:,} unpenalised"
    return text


def _unpredicted_fact(model: Model) -> list[list[str]]:
    where = "in cross-validation" if model.tuned.cross_validated else "on the training rows"
    counts, never = model.tuned.scores.confusion[model.point], model.unpredicted_classes
    is_never_right = (counts.diagonal() == 0) & (counts.sum(axis=1) > 0)
    wrongly = [c for c in compress(model.setup.classes.labels, is_never_right) if c not in never]
    cautions = [f"never predicts {listing(never)} {where}"] if never else []
    cautions += [f"is never right about {listing(wrongly)} {where}"] if wrongly else []
    if not (cautions or len(model.terms)):
        cautions = ["has no terms, so it never predicts any class but one"]
    return [["Caution", "the model " + "; it ".join(cautions)]] if cautions else []


def _decision_text(model: Model) -> str:
    text = RULE_NAMES[model.tuned.rule_name(model.point)]
    return f"{text}; no probability goes below {model.floor:.2g}" if model.floor else text


def held_out_confusion(model: Model) -> tuple[Floats, str]:
    """The summary's table, and its title."""
    if under_rule := confusion_under_rule(model):
        return under_rule
    counts, title = _plain_confusion(model)
    return counts, title + (", before with_rule()" if model.rule.changes_calls else "")


def _plain_confusion(model: Model) -> tuple[Floats, str]:
    transfer, counts = model.tuned.transfer, model.tuned.scores.confusion[model.point]
    if transfer and transfer.confusion is not None:
        adapted = transfer.confusion_adapted if shows_adapted_error(model) else None
        counts = transfer.confusion[model.point] if adapted is None else adapted
        return counts, f"Confusion with each study {left_out_text(model)}"
    title = "Training confusion"
    if model.tuned.cross_validated:
        within = " within studies" if transfer else ""
        title = f"Cross-validated confusion{within}" + summed_over(model.setup.sample.splits)
    return counts, title + (", before adapting" if model.adaptation else "")


def summed_over(splits: list[Split]) -> str:
    return f", summed over {splits[-1].repeat + 1} repeats" if splits[-1].repeat else ""


def folds_text(splits: list[Split]) -> str:
    repeats = splits[-1].repeat + 1
    if repeats == 1 or len(splits) % repeats:
        return counted(len(splits), "fold")
    return f"{repeats} repeats of {counted(len(splits) // repeats, 'fold')}"


def data_facts(setup: Setup, model: Model | None = None) -> list[list[str]]:
    """Nested cross-validation has no one model, as each fold fits its own."""
    sample, omitted = setup.sample, setup.sample.omitted
    pairs = zip(setup.classes.labels, sample.class_counts, strict=True)
    sizes = [f"{shown(label)} ({count:,})" for label, count in pairs]
    listed = ", ".join(sizes[:_MOST_CLASSES_LISTED]) + (
        ", ..." if len(sizes) > _MOST_CLASSES_LISTED else ""
    )
    weighted = "" if sample.weights.are_equal else ", weighted"
    ordered = "ordered " if setup.geometry.vertices.shape[1] < len(sizes) - 1 else ""
    facts = [
        ["Cases", f"{len(sample.used):,} in {len(sizes)} {ordered}classes{weighted}: {listed}"]
    ]
    if setup.design.assay is not None:
        facts.append(["Values", f"the AnnData object's {setup.design.assay}"])
    facts += study_facts(setup)
    if model is not None and (flattened := flattening_text(model)):
        facts.append(["Confidence", flattened])
    facts += preprocessing_facts(setup, model)
    dropped = []
    if omitted.incomplete:
        dropped.append(f"{counted(omitted.incomplete, 'row')} missing {omitted.describe()}")
    if omitted.weightless:
        dropped.append(f"{counted(omitted.weightless, 'row')} of weight 0")
    facts += [["Dropped", "; ".join(dropped)]] if dropped else []
    if sample.lacks is not None:
        counts = zip(setup.blocks, sample.lacks[sample.used].sum(axis=0), strict=True)
        listed = ", ".join(f"{shown(b.name)} in {counted(int(n), 'row')}" for b, n in counts if n)
        facts.append(["Not measured", f"{listed}, which were kept"])
    if omitted.imputed:
        facts.append(["Imputed", f"training means in {counted(omitted.imputed, 'row')}"])
    return facts


def _choice_fact(model: Model) -> list[list[str]]:
    score = f"the lowest cross-validated {metric_name(model.setup.metric)}"
    models = counted(len(model.candidates.path), "candidate model")
    text = {
        "min": f"{score} of {models}",
        "1se": f"the smallest of {models} within 1 SE of {score}",
        "thrift": f"a shorter list, of {models}, with nearly {score}",
        "last": f"no tuning; it is the last of {models}",
        "size": "the number of terms asked for",
    }.get(model.chosen_by)
    return [["Chosen by", text]] if text else []


def _convergence(model: Model) -> str:
    tuned, tol = model.tuned, model.setup.tol
    gap = model.candidates.path.gap[model.point]
    measure = "relative duality gap" if model.has_duality_gap else "optimality violation"
    text = f"{'converged' if gap <= tol else 'NOT CONVERGED'}; {measure} {gap:.1e} (tol {tol:g})"
    text += model.certificate_caveat
    if others := count_misses(model.candidates.path, tol) + tuned.fold_misses - (not gap <= tol):
        text += f"; {counted(others, 'other fit')} did not converge"
    return text


def _error_facts(model: Model) -> list[list[str]]:
    label, text = _error_fact(model)
    whole = ", with every column" if model.expected_error() else ""
    if model.tuned.transfer is None:
        return [[label, text + (f", in the training lab{whole}" if model.adaptation else "")]]
    estimate = transfer_error(model)
    interval = f"95% interval for a new study {percent(estimate.low)} to {percent(estimate.high)}"
    if np.isnan(estimate.low):
        interval = too_few_studies(len(model.setup.sample.study_labels))
    return [
        [
            "CV error",
            f"{percent(estimate.value)} with each study {left_out_text(model)}, over all "
            f"rows{whole}; optimistic; {interval}",
        ],
        ["Within studies", text],
    ]


def left_out_text(model: Model) -> str:
    if shows_adapted_error(model):
        return "left out and adapted to"
    return "left out" + (", before adapting" if model.adaptation else "")


def _error_fact(model: Model) -> list[str]:
    scores, point = model.tuned.scores, model.point
    error = percent(scores.error[point]) + (
        " weighted" if not model.setup.sample.weights.are_equal else ""
    )
    if not model.tuned.cross_validated:
        return ["Training error", f"{error}; optimistic, as no rows were held out"]
    text = f"{error} in {folds_text(model.setup.sample.splits)}"
    if model.setup.is_refit_of_stable_terms:
        return ["CV error", f"{text}; optimistic, as every row helped to choose the terms"]
    estimate = summary_error(model)
    interval, se = " to ".join(map(percent, estimate.interval)), np.ptp(estimate.interval) / (2 * Z)
    text += f" (95% interval {interval}, SE {percent(se)})"
    is_tuned = len(model.candidates.path) * len(model.tuned.rules) > 1 or bool(model.adaptation)
    text += "; optimistic" if is_tuned and not has_scarce_classes(model.setup) else ""
    return ["CV error", text]
