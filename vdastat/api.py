"""The ways in: `vda`, `vda_matrix` and `cross_validate`."""

from dataclasses import replace
from typing import Any

from vdastat.call import Call
from vdastat.design.formula import check_formula
from vdastat.errors import VDAError, is_auto, warn
from vdastat.metrics.cv_intervals import SCARCE_CLASSES, has_scarce_classes
from vdastat.model_selection.folds import Split, study_splits
from vdastat.model_selection.nested_validation import outer_folds
from vdastat.options import Options, lists_options
from vdastat.penalty import PenaltyLike
from vdastat.prediction.call_rule import CallRule
from vdastat.preprocessing.training_checks import check_covariates
from vdastat.results.fit import VDAResults
from vdastat.results.nested import CVResults, nested_studies, weighted_for


@lists_options
def vda(formula: str, data: Any, penalty: PenaltyLike = "auto", **options: Any) -> VDAResults:
    """Fit Vertex Discriminant Analysis: paths, cross-validation and the final model.

    Args:
        formula: Such as `"tumor ~ ."` or `"y ~ age + bs(dose, df=4) + site:stage"`.
        data: A pandas or polars frame, an Arrow table, a dict of columns, or an AnnData object,
            whose genes `.` stands for and whose `obs` columns can be named. It is never changed.
        penalty: `"auto"`; `"lasso"`, `"euclidean"` (the group lasso) or `"ridge"`, alone or joined
            by `+`; `"none"`; a `Penalty`; a `PenaltyPath`; or a list of these to choose among.
            Or `"ensemble"`, which averages a sparse and a dense fit into one linear classifier.
        n_terms: Fit a panel: exactly this many penalised terms, found by a forward search. From
            a sequence, cross-validation picks a size; `"auto"` takes the smallest size within one
            standard error of the best.
        keep: Terms that the panel must hold. They count toward `n_terms`.
        exclude: Terms that it must not hold. Names that were not measured are skipped.
        kernel: `"rbf"` or `"poly"` for curved boundaries; with `n_terms`, on a panel. Its shape and
            ridge are tuned. A saved kernel model holds up to about 600 training rows.
        cv: `"auto"`, a fold count, fold labels or their column, a scikit-learn splitter, or
            `False` to take the last point. `"auto"` is 10 stratified folds, 5 from 500 rows and 3
            from 1,000, but no more than the smallest class has cases. Kernels take 5, or 3 from
            500 rows, and so does the default with many columns and classes. A single `Penalty`
            takes none.
        cv_repeats: Times to repeat the folds.
        cv_groups: Labels, or their column, of rows that must stay together in a fold.
        study: Labels, or their column, of the study, lab or batch that measured each row. Terms are
            then chosen for effects that hold in every study, and probabilities and prediction
            sets are calibrated for a new one.
        preprocess: What the measurements are, if they are raw. These are the plain numeric terms
            that are penalised. `"counts"` are scaled to one total and logged, so a panel then needs
            each sample's total too, unless `normalize="ratio"`. `"intensities"` are logged, and
            `"ct"` values negated; in both, zero, missing or "Undetermined" means not detected, and
            gets a low value. `"auto"` tells counts and intensities from logs, study by study.
        normalize: Done next to each row alone, over the same measurements:
            `"zscore"` or `"rank"` over them all, of which 20% may be absent from new data;
            `"ratio"` for a panel of log-scale values that needs no others; or `"auto"` to choose
            among none and the first two.
        metric: The held-out score to minimise: `"brier"`, `"loss"` (VDA's own), `"blend"` (of
            those two), `"error"`, `"balanced_error"`, `"log_loss"`, or `"auc"`, scored as 1 - AUC.
        choose: `"min"`, or `"1se"` for the smallest model within one standard error of it.
            `"auto"` is `"min"`.
        decision: `"vertex"` for the nearest vertex, `"calibrated"` for a Gaussian classifier on
            the discriminant scores, `"linear"` for a calibrated rule that is never curved and so
            has an `equation()` unless there is a kernel, or `"auto"`: cross-validation picks, else
            the nearest vertex.
        weights: Case weights, or their column. They count in fitting and in every score, but a row
            stays one case, in one fold.
        freq_weights: Counts, or their column: each row is fitted as that many separate cases.
            In a table of counts they can fall in different folds. With many measurements, or a
            kernel, a row's copies stay in one fold.
        class_weight: `"balanced"`, or a mapping from class to weight. It counts in fitting and
            in scores, but not in `markers` or prediction sets.
        penalty_factor: A mapping from term or group to a multiplier; 0 leaves it unpenalised.
        groups: A mapping from a name to terms that the Euclidean penalty selects together, as
            from `read_gmt`. Groups may overlap, and members that are not terms are skipped.
        epsilon: The dead zones' radius; by default the largest without overlap, or 1 for ordered
            vertices under the default penalty, where `delta` is then 0.99. With that penalty
            and three or more classes, a kernel takes 0.8 of the largest, and 0.79 of it as `delta`.
        delta: Half the width of their smoothed rim; by default 0.05, and at most half of
            `epsilon`. 0 needs the ridge penalty.
        vertices: `"simplex"`, or `"ordered"` for classes equally spaced on a line.
        standardize: Whether the penalty sees columns scaled to variance 1.
        missing: `"drop"` incomplete rows, `"raise"` an error, or `"impute"` training means, which
            is done after `normalize`.
        layer: The layer of an AnnData object to read, in fitting and in predicting.
        use_raw: Whether to read its `raw`. As in scanpy, the default is to if it has one and no
            `layer` is given, with a warning if that brings back genes that were sliced out.
        feature_names: Names for the columns of a bare matrix.
        solver: `"newton"`, `"coordinate"` or `"mm"`; `"auto"` is Newton unless `delta` is 0.
        tol: The relative duality gap that counts as converged.
        max_terms: End each path at its first point with at least this many penalised terms.
        max_columns: The most columns that factors, splines and interactions may generate;
            by default 100,000, or fewer if they would take over 2 GB.
        max_classes: The most classes accepted.
        random_state: Seed of the folds; `None` draws a new one.
        n_jobs: Folds to fit at once; by default as `joblib.parallel_config` says, or else one
            per core. It never changes the result.
        progress: Whether to show a bar; by default for long work in terminals and notebooks.

    Returns:
        The chosen model, with its path.
    """
    return Call(check_formula(formula), data, penalty, options).fit()


@lists_options
def vda_matrix(X: Any, y: Any, penalty: PenaltyLike = "auto", **options: Any) -> VDAResults:
    """Fit as `vda` does, from a matrix of predictors and their classes.

    Args:
        X: An array, a memory map, a scipy sparse matrix, a frame or an AnnData object. A bare
            matrix is read in its own type, and its columns are `x0`, `x1`, ... unless
            `feature_names` names them.
        y: One label per row, or the name of their column.
        penalty: As for `vda`, as are the other options.
    """
    return Call(None, (X, y), penalty, options).fit()


@lists_options
def cross_validate(
    formula: Any,
    data: Any,
    penalty: PenaltyLike = "auto",
    *,
    inner_cv: int | str | bool = "auto",
    positive: Any = None,
    prior: Any = None,
    costs: Any = None,
    **options: Any,
) -> CVResults:
    """Estimate the error of a whole `vda` call, tuning included, by nested cross-validation.

    Args:
        formula: A formula, or the matrix `X`.
        data: The frame, or the labels `y` of a matrix.
        penalty: As for `vda`, as are the other options. Here `cv` and `cv_repeats` describe
            the outer folds, by default 10 or as many as the smallest class has cases. With several
            studies, each is left out in turn instead, and those folds give only the error within
            studies.
        inner_cv: The number of folds for tuning within each outer fold, `"auto"` or `False`.
        positive: The class for sensitivity and specificity; by default the second of two.
        prior: As for `assess`: the calls and the measures are those of a population with these
            shares of the classes. Neither it nor `costs` changes the fitting.
        costs: As for `predict`.
    """
    checked = Options.checked(
        {**options, "cv": True} if is_auto(options.get("cv", "auto")) else options
    )
    call = Call(formula, data, penalty, options)
    call = call if isinstance(formula, str) else replace(call, formula=None, data=(formula, data))
    own = {"prior": prior, "costs": costs, "inner_cv": None if is_auto(inner_cv) else inner_cv}
    text = call.text("cross_validate", {name: v for name, v in own.items() if v is not None})
    dataset = call.read(checked)
    setup, rows, search = checked.prepare(dataset, penalty, text)
    rule = CallRule().overridden(setup.classes, prior, costs)
    check_covariates(dataset, rows)
    sample = setup.sample
    if not sample.splits:
        raise VDAError("cross_validate needs outer folds. Pass cv=10, or leave it out.")
    if inner_cv is False and setup.panel and len(setup.panel.sizes) > 1:
        raise VDAError(
            "Choosing among sizes needs inner folds. Leave inner_cv out, or pass one n_terms."
        )
    inner = (
        inner_cv if search.needs_folds or setup.plan.has_studies or not is_auto(inner_cv) else False
    )
    disease = None if positive is None else setup.classes.position("positive", positive)
    if has_scarce_classes(setup):
        warn(f"In this data, {SCARCE_CLASSES}. Merge classes, or assess the model on new cases.")
    by_study = study_splits(rows.study, sample.used)
    # The intervals are for the model of all the rows, so that is fitted too, to see how it differs.
    everything = Split(sample.used, sample.used[:1])
    outer = [everything, *by_study, *sample.splits]
    whole, *folds = outer_folds(setup, rows, search, outer, inner, rule)
    setup, studies = weighted_for(setup, dataset.codes, rule), None
    if by_study:  # the other folds only show the error within studies
        folds, within = folds[: len(by_study)], folds[len(by_study) :]
        studies = nested_studies(setup, dataset.codes, by_study, folds, within)
        setup = replace(setup, sample=replace(setup.sample, splits=by_study))
    return CVResults(setup, dataset.codes, dataset.index, folds, whole, disease, studies, rule)
