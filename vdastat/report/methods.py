"""A methods paragraph for a fitted model, with its references."""

from vdastat.model.model import Model
from vdastat.report.summary import RULE_NAMES, folds_text, metric_name
from vdastat.version import VERSION
from vdastat.wording import counted

_METHOD = (
    "Wu, T. T. and Lange, K. (2010). Multicategory vertex discriminant analysis for "
    "high-dimensional data. Annals of Applied Statistics 4(4), 1698-1721."
)
_WILSON = (
    "Wilson, E. B. (1927). Probable inference, the law of succession, and statistical inference. "
    "Journal of the American Statistical Association 22(158), 209-212."
)
_NEWCOMBE = (
    "Newcombe, R. G. (2006). Confidence intervals for an effect size measure based on the "
    "Mann-Whitney statistic. Part 2. Statistics in Medicine 25(4), 559-573."
)


def methods_text(model: Model, n_validated: int | None) -> tuple[str, list[str]]:
    setup, sample, references = model.setup, model.setup.sample, [_METHOD]
    gap = model.candidates.path.gap[model.point]
    outcome = "converged" if gap <= setup.tol else "did not converge"
    recipe = "; ".join(f"{what.lower()}: {text}" for what, text in model.recipe())
    sentences = [
        f"We fitted vertex discriminant analysis (Wu and Lange 2010) with vdastat "
        f"{VERSION} to {counted(len(sample.used), 'case')} in {len(setup.classes)} "
        f"classes, with {counted(len(setup.design.terms), 'candidate term')}.",
        "Columns were standardised." * setup.standardize,
        "Missing values were replaced by training means." * bool(sample.omitted.imputed),
        f"We left out {counted(sample.omitted.incomplete, 'incomplete row')}."
        * bool(sample.omitted.incomplete),
        "Cases were weighted." * (not sample.weights.are_equal),
        model.method(),
        _tuning_sentence(model),
        f"The model has {counted(len(model.terms), 'term')} ({recipe}), "
        "and its decision rule is "
        f"{RULE_NAMES[model.tuned.rule_name(model.point)]}.",
        f"The fit {outcome} to a tolerance of {setup.tol:g}.",
    ]
    if n_validated is not None:
        sentences.append(
            f"It was assessed on {counted(n_validated, 'case')}, with 95% intervals for shares by "
            "Wilson (1927) and for the AUC after Newcombe (2006)."
        )
    references += [_WILSON] * bool(n_validated or sample.splits) + [_NEWCOMBE] * bool(n_validated)
    return " ".join(filter(None, sentences)), references


def _tuning_sentence(model: Model) -> str:
    setup = model.setup
    if not setup.sample.splits:
        return "No rows were held out, so the probabilities are too confident."
    grouped = ", keeping groups of cases together" * (setup.sample.cv_groups is not None)
    return (
        f"Cross-validation in {folds_text(setup.sample.splits)}{grouped} repeated every step, "
        f"scored the candidates by {metric_name(setup.tuning.metric)}, and calibrated the "
        "probabilities; its error has an interval after Wilson (1927), widened for the "
        "training rows that the folds share."
    )
