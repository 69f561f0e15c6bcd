"""The methods paragraphs for a fitted model, with their references."""

from collections.abc import Sequence

import numpy as np

from vdastat.design.formula import label_of
from vdastat.model.model import Model
from vdastat.model.setup import Setup
from vdastat.report.assessment import Validation
from vdastat.report.studies import inputs_text
from vdastat.report.summary import RULE_NAMES, folds_text, metric_name
from vdastat.version import VERSION
from vdastat.wording import counted, shown

# Each is listed if the text has its key.
_REFERENCES = {
    "Wu and Lange": "Wu, T. T. and Lange, K. (2010). Multicategory vertex discriminant analysis "
    "for high-dimensional data. Annals of Applied Statistics 4(4), 1698-1721.",
    "Wilson": "Wilson, E. B. (1927). Probable inference, the law of succession, and statistical "
    "inference. Journal of the American Statistical Association 22(158), 209-212.",
    "Newcombe": "Newcombe, R. G. (2006). Confidence intervals for an effect size measure based on "
    "the Mann-Whitney statistic. Part 2. Statistics in Medicine 25(4), 559-573.",
    "DeLong": "DeLong, E. R., DeLong, D. M. and Clarke-Pearson, D. L. (1988). Comparing the areas "
    "under two or more correlated receiver operating characteristic curves: a nonparametric "
    "approach. Biometrics 44(3), 837-845.",
}
INTERVALS = (
    "The 95% intervals for shares are after Wilson (1927), or for unequal weights Clopper and "
    "Pearson's; that for the AUC is after Newcombe (2006)."
)


def references_in(paragraphs: Sequence[str]) -> list[str]:
    return [entry for key, entry in _REFERENCES.items() if any(key in p for p in paragraphs)]


def data_paragraph(setup: Setup) -> str:
    sample, names = setup.sample, setup.design.term_names
    covariates = [shown(names[t]) for t in np.flatnonzero(~setup.groups.is_penalised)]
    sentences = [
        f"We fitted vertex discriminant analysis (Wu and Lange 2010) with vdastat {VERSION} to "
        f"{counted(len(sample.used), 'case')} in {len(setup.classes)} classes, with "
        f"{counted(len(names), 'candidate term')}.",
        f"Every model was adjusted for {', '.join(covariates)}, with no penalty."
        * bool(covariates),
        *_knot_sentences(setup),
        _study_sentence(setup),
        f"The measurements enter as {inputs_text(setup)}." * bool(setup.normalization),
        "Columns were standardised." * setup.standardize,
        "Missing values were replaced by training means." * bool(sample.omitted.imputed),
        f"We left out {counted(sample.omitted.incomplete, 'incomplete row')}."
        * bool(sample.omitted.incomplete),
        "Cases were weighted." * (not sample.weights.are_equal),
    ]
    return " ".join(filter(None, sentences))


def _knot_sentences(setup: Setup) -> list[str]:
    sentences = []
    for atom, encoding in setup.design.encodings.items():
        for learned in encoding.state.values():
            if "knots" in learned:
                low, *inner, high = (f"{knot:.6g}" for knot in np.unique(learned["knots"]))
                knots = f"knots at {', '.join(inner)}" if inner else "no interior knot"
                name = shown(label_of(atom))
                sentences.append(f"The spline {name} has {knots}, and bounds {low} and {high}.")
    return sentences


def _study_sentence(setup: Setup) -> str:
    labels = ", ".join(map(shown, setup.sample.study_labels))
    if not setup.plan.has_studies:
        return f"All cases came from one study, {labels}." * bool(labels)
    return (
        f"The cases came from the studies {labels}. Each study's offsets were removed in fitting, "
        "the variance between studies counted against a term, and probabilities were calibrated "
        "on left-out studies."
    )


def model_paragraph(model: Model) -> str:
    setup, gap = model.setup, model.candidates.path.gap[model.point]
    recipe = "; ".join(f"{what.lower()}: {text}" for what, text in model.recipe())
    tuning = "No rows were held out, so the probabilities are too confident."
    if splits := setup.sample.splits:
        grouped = ", keeping groups of cases together," * (setup.sample.cv_groups is not None)
        tuning = (
            f"Cross-validation in {folds_text(splits)}{grouped} repeated every step, and scored "
            f"the candidates by {metric_name(setup.tuning.metric)}. Held-out rows calibrated the "
            "probabilities. The error has an interval after Wilson (1927), widened for shared "
            "training rows."
        )
    sentences = [
        tuning,
        model.method(),
        f"The model has {counted(len(model.terms), 'term')} ({recipe}), and its decision rule is "
        f"{RULE_NAMES[model.tuned.rule_name(model.point)]}.",
        f"The fit {'converged' if gap <= setup.tol else 'did not converge'} to a tolerance of "
        f"{setup.tol:g}.",
    ]
    return " ".join(filter(None, sentences))


def validation_paragraph(result: Validation) -> str:
    calls = result._calls
    cases = counted(len(np.unique(calls.rows)), "case")
    sentences = [f"The model was assessed on {cases}."]
    if calls.folds is not None:
        sentences = [
            f"Nested cross-validation repeated the selection and the tuning in each of "
            f"{calls.folds.max() + 1} outer folds of {cases}, and its intervals allow for the "
            "training rows that those share."
        ]
    stated = {fact[0]: fact[1] for fact in calls.population.facts(calls.labels)}
    if "Prior" in stated:
        sentences.append(
            f"These calls and measures are for the prior class shares {stated['Prior']}."
        )
    if "Costs" in stated:
        sentences.append(f"They had the least expected cost, with the costs: {stated['Costs']}.")
    return " ".join(sentences)
