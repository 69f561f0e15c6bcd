"""The methods paragraphs for a fitted model, with their references."""

from collections.abc import Sequence

import numpy as np

from vdastat.metrics.calls import Calls
from vdastat.metrics.cv_intervals import SCARCE_CLASSES, has_scarce_classes
from vdastat.metrics.random_effects import FEWEST_STUDIES
from vdastat.models.model import Model
from vdastat.models.setup import Setup
from vdastat.penalty import EUCLIDEAN
from vdastat.prediction.cut_offs import takes_second_quantile
from vdastat.prediction.decision_rules import CURVED_RULES, LDA_RIDGE
from vdastat.report.preprocessing_facts import cohort_values, knots_by_spline, training_values
from vdastat.report.rule_facts import scored_rows
from vdastat.report.summary import folds_text, metric_name
from vdastat.results.assessment import Assessment, Validation
from vdastat.results.nested import CVResults
from vdastat.version import VERSION
from vdastat.wording import counted, shown

# Each is listed if the text has its key.
_REFERENCES = {
    "Wu and Lange": "Wu, T. T. and Lange, K. (2010). Multicategory vertex discriminant analysis "
    "for high-dimensional data. Annals of Applied Statistics 4(4), 1698-1721.",
    "Ahlmann-Eltze": "Ahlmann-Eltze, C. and Huber, W. (2023). Comparison of transformations for "
    "single-cell RNA-seq data. Nature Methods 20(5), 665-672.",
    "Wei et al.": "Wei, R., Wang, J., Su, M., Jia, E., Chen, S., Chen, T. and Ni, Y. (2018). "
    "Missing value imputation approach for mass spectrometry-based metabolomics data. Scientific "
    "Reports 8, 663.",
    "Wolpert": "Wolpert, D. H. (1992). Stacked generalization. Neural Networks 5(2), 241-259.",
    "Goeman, van": "Goeman, J. J., van Houwelingen, H. C. and Finos, L. (2011). Testing against a "
    "high-dimensional alternative in the generalized linear model: asymptotic type I error "
    "control. Biometrika 98(2), 381-390.",
    "Hemerik": "Hemerik, J., Goeman, J. J. and Finos, L. (2020). Robust testing in generalized "
    "linear models by sign flipping score contributions. Journal of the Royal Statistical Society "
    "B 82(3), 841-864.",
    "Yuan and Lin": "Yuan, M. and Lin, Y. (2006). Model selection and estimation in regression "
    "with grouped variables. Journal of the Royal Statistical Society B 68(1), 49-67.",
    "Breiman et": "Breiman, L., Friedman, J. H., Olshen, R. A. and Stone, C. J. (1984). "
    "Classification and Regression Trees. Wadsworth.",
    "Friedman 1989": "Friedman, J. H. (1989). Regularized discriminant analysis. Journal of the "
    "American Statistical Association 84(405), 165-175.",
    "Guo": "Guo, C., Pleiss, G., Sun, Y. and Weinberger, K. Q. (2017). On calibration of modern "
    "neural networks. Proceedings of Machine Learning Research 70, 1321-1330.",
    "Alexandari": "Alexandari, A., Kundaje, A. and Shrikumar, A. (2020). Maximum likelihood with "
    "bias-corrected calibration is hard-to-beat at label shift adaptation. Proceedings of Machine "
    "Learning Research 119, 222-232.",
    "Platt": "Platt, J. C. (1999). Probabilistic outputs for support vector machines and "
    "comparisons to regularized likelihood methods. In Advances in Large Margin Classifiers, "
    "61-74. MIT Press.",
    "Austin": "Austin, G. I., Pe'er, I. and Korem, T. (2025). Distributional bias compromises "
    "leave-one-out cross-validation. Science Advances 11(48).",
    "Nadeau": "Nadeau, C. and Bengio, Y. (2003). Inference for the generalization error. Machine "
    "Learning 52(3), 239-281.",
    "Wilson": "Wilson, E. B. (1927). Probable inference, the law of succession, and statistical "
    "inference. Journal of the American Statistical Association 22(158), 209-212.",
    "Brown": "Brown, L. D., Cai, T. T. and DasGupta, A. (2001). Interval estimation for a "
    "binomial proportion. Statistical Science 16(2), 101-133.",
    "Fay and Feuer": "Fay, M. P. and Feuer, E. J. (1997). Confidence intervals for directly "
    "standardized rates: a method based on the gamma distribution. Statistics in Medicine 16(7), "
    "791-801.",
    "Newcombe": "Newcombe, R. G. (2006). Confidence intervals for an effect size measure based on "
    "the Mann-Whitney statistic. Part 2. Statistics in Medicine 25(4), 559-573.",
    "DeLong": "DeLong, E. R., DeLong, D. M. and Clarke-Pearson, D. L. (1988). Comparing the areas "
    "under two or more correlated receiver operating characteristic curves: a nonparametric "
    "approach. Biometrics 44(3), 837-845.",
    "Higgins": "Higgins, J. P. T., Thompson, S. G. and Spiegelhalter, D. J. (2009). A "
    "re-evaluation of random-effects meta-analysis. Journal of the Royal Statistical Society A "
    "172(1), 137-159.",
    "Paule": "Paule, R. C. and Mandel, J. (1982). Consensus values and weighting factors. Journal "
    "of Research of the National Bureau of Standards 87(5), 377-385.",
    "Ibragimov": "Ibragimov, R. and Mueller, U. K. (2010). t-statistic based correlation and "
    "heterogeneity robust inference. Journal of Business and Economic Statistics 28(4), 453-468.",
    "Vickers": "Vickers, A. J. and Elkin, E. B. (2006). Decision curve analysis: a novel method "
    "for evaluating prediction models. Medical Decision Making 26(6), 565-574.",
    "Vovk": "Vovk, V. (2015). Cross-conformal predictors. Annals of Mathematics and Artificial "
    "Intelligence 74, 9-28.",
    "Birnbaum": "Birnbaum, Z. W. and Klose, O. M. (1957). Bounds for the variance of the "
    "Mann-Whitney statistic. Annals of Mathematical Statistics 28(4), 933-945.",
}
_RULE_METHODS = {
    "vertex": "the nearest vertex",
    "linear": "linear discriminant analysis of the discriminant scores, with a ridge of "
    f"{LDA_RIDGE:g} times their variance",
    "logit": "logistic regression on the discriminant scores",
    **{
        name: "regularised discriminant analysis (Friedman 1989) of the discriminant scores, with "
        f"lambda = {toward_pooled:g} and gamma = {toward_sphere:g}"
        for name, (toward_pooled, toward_sphere) in CURVED_RULES.items()
    },
}
_CHOICE_METHODS = {
    "min": "The candidate with the least score was chosen.",
    "1se": "The smallest model within one standard error of the least score was chosen (Breiman et "
    "al. 1984).",
    "thrift": "A short model with nearly the least score was chosen.",
    "size": "The number of terms was set by hand.",
}


BLOCK_TEST = (
    "What a block adds was tested by the statistic of the global test (Goeman, van Houwelingen and "
    "Finos 2011), with a null distribution from flipping the signs of each subject's residuals "
    "(Hemerik, Goeman and Finos 2020). The test was adjusted for the studies, the covariates and "
    "the other blocks, of which wide ones entered by their leading components and columns."
)


def references_in(paragraphs: Sequence[str]) -> list[str]:
    return [entry for key, entry in _REFERENCES.items() if any(key in p for p in paragraphs)]


def data_paragraph(model: Model) -> str:
    setup = model.setup
    sample, names = setup.sample, setup.design.term_names
    covariates = [shown(names[t]) for t in np.flatnonzero(~setup.groups.is_penalised)]
    terms = counted(len(names), "candidate term")
    if setup.is_refit_of_stable_terms:
        terms = (
            f"the {counted(len(names), 'term')} that stability selection had kept on those cases"
        )
    sentences = [
        f"We fitted vertex discriminant analysis (Wu and Lange 2010) with vdastat {VERSION} to "
        f"{counted(len(sample.used), 'case')} in {len(setup.classes)} classes, with "
        f"{terms}.",
        (
            f"Every model was adjusted for {', '.join(covariates)}, with no penalty."
            if covariates
            else ""
        ),
        *_knot_sentences(model),
        _study_sentence(setup),
        *_block_sentences(model),
        *model.pipeline.describe(setup.blocks),
        ("Columns were standardised." if setup.standardize else ""),
        (
            f"We left out {counted(sample.omitted.incomplete, 'incomplete row')}."
            if sample.omitted.incomplete
            else ""
        ),
        ("Cases were weighted." if np.ptp(sample.weights.describing[sample.used]) else ""),
        ("Classes were weighted." if np.ptp(sample.weights.of_class) else ""),
    ]
    return " ".join(filter(None, sentences))


def _block_sentences(model: Model) -> list[str]:
    """The steps of an adapted model are its cohort's, and say nothing of the training values."""
    setup, sentences = model.setup, []
    if setup.blocks[0].name is not None:
        sizes = [f"{shown(b.name)} ({counted(len(b.terms), 'term')})" for b in setup.blocks]
        sentences.append(f"The blocks of measurements were {', '.join(sizes)}.")
    for number, block in enumerate(setup.blocks):
        own, cohort = [], cohort_values(model, number)
        if cohort or block.preprocess == "auto":
            training = training_values(block, setup) if block.preprocess else "taken as they were"
            own.append(f"The training measurements were {training}.")
        if cohort:
            own.append(f"The cohort's were {cohort}, as follows.")
        if block.why_normalized:
            own.append(f"The normalisation was chosen by {block.why_normalized}.")
        sentences.append(block.introduce(" ".join(own)))
    return sentences


def _knot_sentences(model: Model) -> list[str]:
    return [
        f"The spline {shown(name)} has {text}." for name, text in knots_by_spline(model).items()
    ]


def _study_sentence(setup: Setup) -> str:
    labels = ", ".join(map(shown, setup.sample.study_labels))
    if not setup.plan.has_studies:
        return f"All cases came from one study, {labels}." if labels else ""
    return f"The cases came from the studies {labels}."


def model_paragraph(model: Model) -> str:
    setup, gap = model.setup, model.candidates.path.gap[model.point]
    facts = "; ".join(f"{what.lower()}: {text}" for what, text in model.fit_facts())
    sentences = [
        *_tuning_sentences(model),
        model.method(),
        f"The model has {counted(len(model.terms), 'term')} ({facts}).",
        (
            "The Euclidean penalty is the group lasso (Yuan and Lin 2006)."
            if model.lambdas[EUCLIDEAN]
            else ""
        ),
        f"Its decision rule is {_RULE_METHODS[model.tuned.rule_name(model.point)]}.",
        *_rule_sentences(model),
        f"The fit {'converged' if gap <= setup.tol else 'did not converge'} to a tolerance of "
        f"{setup.tol:g}.",
    ]
    return " ".join(filter(None, sentences))


def _rule_sentences(model: Model) -> list[str]:
    facts = model.rule.facts(model.setup.classes.labels)
    stated = "; ".join(f"{what.lower()}: {text}" for what, text in facts)
    target = (
        f"The cut-off is a conformal quantile on the {scored_rows(model)}. That is like Vovk's "
        "(2015) cross-conformal method, but new rows are scored by the final model, and not by "
        "each fold's."
    )
    if takes_second_quantile(model):
        target += (
            " A second quantile was taken, with each row scored by the candidate that the other "
            "rows would choose, and the cut-off that was safer for the target was kept."
        )
    return [
        (f"Its calls follow a rule ({stated})." if facts else ""),
        (target if model.rule.has_target else ""),
    ]


def _tuning_sentences(model: Model) -> list[str]:
    setup = model.setup
    if not (splits := setup.sample.splits):
        return ["No rows were held out, so the probabilities are too confident."]
    grouped = ", keeping groups of cases together," if setup.sample.cv_groups is not None else ""
    interval = "with the variance corrected for shared training rows (Nadeau and Bengio 2003)"
    repeated = "repeated the preprocessing and the selection, and "
    error = (
        f"The cross-validated error has {_share_interval(setup.sample.weights.are_equal)}, "
        f"{interval}."
    )
    if setup.sample.cv_groups is not None:
        error += " The variance was also inflated by the design effect of the groups."
    if model.tuned.transfer:
        error = (
            "The folds within studies were scored as if every study had the same mix of classes. "
            f"The reported error is with each study left out. {_new_study_sentence(setup)}"
        )
    if setup.is_refit_of_stable_terms:
        repeated = ""
        error = (
            "The stability selection was not repeated in the folds, so the cross-validated error "
            "is optimistic."
        )
    return [
        f"Cross-validation in {folds_text(splits)}{grouped} {repeated}scored the held-out rows by "
        f"{metric_name(setup.metric)}.",
        _rebalancing_sentence(setup),
        _CHOICE_METHODS.get(model.chosen_by, ""),
        _calibration_sentence(model) if len(model.terms) else "",
        (
            "The temperature did not scale the classes' prior shares."
            if model.tuned.transfer and model.tuned.transfer.keeps_shares
            else ""
        ),
        (f"No probability goes below {model.floor:.2g}." if model.floor else ""),
        error,
        (f"However, {SCARCE_CLASSES}." if has_scarce_classes(setup) else ""),
    ]


def _rebalancing_sentence(setup: Setup) -> str:
    if not any(split.is_rebalanced for split in setup.sample.splits):
        return ""
    return (
        "Most folds held out one class, so a few more rows were left out of training, to give "
        "every fold the same mix of classes. This is rebalanced cross-validation (Austin, Pe'er "
        "and Korem 2025)."
    )


def _calibration_sentence(model: Model) -> str:
    rows = "left-out studies" if model.tuned.transfer else "held-out rows"
    method = "temperature scaling (Guo et al. 2017)"
    if model.tuned.scores.intercepts[model.point].any():
        method = (
            "a temperature and an intercept for each class (Alexandari, Kundaje and Shrikumar 2020)"
        )
    return (
        f"Probabilities were calibrated on {rows} by {method}. The temperature was fitted to "
        "smoothed targets, like those of Platt (1999) but with one weight for all the classes."
    )


def _new_study_sentence(setup: Setup) -> str:
    if (count := len(setup.sample.study_labels)) < FEWEST_STUDIES:
        return f"Each study has its own interval; {count} were too few to give one for a new study."
    return (
        "An interval for a new study is a prediction interval (Higgins, Thompson and Spiegelhalter "
        "2009) for a result of the usual precision, from a random-effects model with the "
        "variance of Paule and Mandel (1982). Unlike theirs, it includes that result's sampling "
        "error, and its t has one degree of freedom fewer than the studies, not two. Shares and "
        "AUCs were combined on Anscombe's arcsine scale, an AUC with the largest variance that it "
        "can have (Birnbaum and Klose 1957)."
    )


def _share_interval(are_weights_equal: bool) -> str:
    if are_weights_equal:
        return (
            "Wilson's (1927) 95% interval, modified for very few events (Brown, Cai and DasGupta "
            "2001)"
        )
    return "Clopper and Pearson's 95% interval, on gamma totals of the weights (Fay and Feuer 1997)"


def validation_paragraph(result: Validation) -> str:
    calls = result._calls
    cases = counted(len(np.unique(calls.rows)), "case")
    if isinstance(result, CVResults):
        sentences = _nested_sentences(result, cases)
    else:
        notes = result._notes if isinstance(result, Assessment) else []
        sentences = [f"The model was assessed on {cases}.", *notes]
        sentences += _interval_sentences(calls)
    stated = {fact[0]: fact[1] for fact in calls.rule.facts(calls.labels)}
    if "Prior" in stated:
        sentences.append(
            f"These calls and measures are for the prior class shares {stated['Prior']}."
        )
    if "Costs" in stated:
        sentences.append(f"They had the least expected cost, with the costs: {stated['Costs']}.")
    if calls.rule.may_abstain:
        sentences.append(
            "Errors are among the cases that got a call, and the AUC and calibration among all."
        )
    if calls.n_known == 2:
        sentences.append("The decision curve is that of Vickers and Elkin (2006).")
    return " ".join(sentences)


def _nested_sentences(result: CVResults, cases: str) -> list[str]:
    setup, inner = result._setup, " or ".join(map(str, result._inner_folds))
    outer = f"divided the {cases} into {folds_text(setup.sample.splits)}"
    intervals = [
        *_interval_sentences(result._calls),
        "The intervals of sensitivity, specificity and calibration were widened by the difference "
        "between the folds' models and the model of all the cases.",
    ]
    if setup.plan.has_studies:
        outer = f"left out each of the {len(setup.sample.splits)} studies in turn"
        intervals = [
            "The AUC and calibration were measured within each study, and averaged.",
        ]
    tuning = f"the tuning, in {inner} inner folds" if any(result._inner_folds) else "did no tuning"
    return [
        f"Nested cross-validation, by the call {setup.call}, {outer}. Each outer fold repeated "
        f"the preprocessing and the selection, and {tuning}.",
        *([] if setup.plan.has_studies else filter(None, [_rebalancing_sentence(setup)])),
        *intervals,
        *([f"However, {SCARCE_CLASSES}."] if has_scarce_classes(setup) else []),
    ]


def _interval_sentences(calls: Calls) -> list[str]:
    sampling, sentences = calls.sampling, [f"Proportions have {_share_interval(True)}."]
    if not sampling.has_equal_weights:
        sentences = [f"Proportions have {_share_interval(False)}."]
        if all(sampling.take(calls.truth == c).has_equal_weights for c in np.unique(calls.truth)):
            sentences.append(
                f"A share of one class, such as the sensitivity, has {_share_interval(True)}."
            )
    if sampling.is_unstable:
        sentences.append(
            "The AUC has Wilson's interval at the largest variance that an AUC can have (Birnbaum "
            "and Klose 1957)."
        )
    else:
        sentences.append(
            "The AUC has Newcombe's (2006) score interval, which vdastat rescales toward the "
            "variance of DeLong et al. (1988) and lengthens downward for an AUC near 1."
        )
    if calls.n_known > 2:
        sentences.append("The variance of its mean over the classes is vdastat's own.")
    if sampling.inflation > 1:
        sentences.append(
            "Variances were corrected for shared training rows (Nadeau and Bengio 2003)."
        )
    if sampling.groups is not None:
        sentences.append("Variances were inflated by the design effect of the groups of cases.")
    return sentences
