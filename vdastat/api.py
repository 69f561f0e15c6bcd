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
from vdastat.results.fit import VDAResults
from vdastat.results.nested import CVResults, nested_studies, weighted_for


@lists_options
def vda(formula: str, data: Any, penalty: PenaltyLike = "auto", **options: Any) -> VDAResults:
    """Fit a classifier that selects its variables, and tune it by cross-validation.

    Most calls need only a formula, the data and perhaps `n_terms`. The arguments that most people
    need come first, and the rest are in groups below.

    Example:
        >>> from vdastat import datasets, vda
        >>> fit = vda("tumor ~ .", datasets.load("khan"), n_terms=5)
        >>> fit.selected
        ['G0107', 'G0742', 'G1194', 'G1389', 'G1955']
        >>> fit.predict(datasets.load("khan_test"))[:3].tolist()
        ['NB', 'BL', 'RMS']

    Args:
        formula: The class, then the predictors, as in R. In `"tumor ~ ."`, the dot stands for all
            the other columns.
        data: A pandas or polars frame, an Arrow table, a dict of columns, or an AnnData object.
            It has a row for each sample, and it is never changed.
        n_terms: Fit a panel of exactly this many terms, besides any unpenalised ones. Give several
            sizes, or `"auto"`, to have cross-validation choose one. Without it, you get an elastic
            net with a longer list. With `blocks`, it may map each block to its number of terms.
        preprocess: What the values are, if they are raw: `"counts"`, `"intensities"`, `"ct"`, or
            `"auto"` to tell counts and intensities from logs. A panel of counts also needs each
            new sample's total, unless you pass `normalize="ratio"`.
        blocks: A mapping from a name to columns that were measured together, such as
            `{"rna": genes, "protein": proteins}`. Each block is prepared on its own, so
            `preprocess` and `normalize` may then be mappings by block. A column in no block is a
            covariate, and is left as it is. With several blocks, the default is a stack: a fit on
            each block and one on all the columns, added up into one equation.
        study: The column that says which study, lab or batch measured each row. Terms are then
            chosen for effects that hold in every study.
        penalty_factor: A mapping from a term to a multiplier of its penalty. Give 0 to a covariate
            such as age. That keeps it in the model, and stops it from being treated as a gene.

    Preparing the data:
        normalize: Makes samples comparable, one row at a time. `"zscore"` and `"rank"` use all of
            the row's measurements. `"ratio"` gives a panel that needs only its own. `"auto"`
            chooses among z-scores, ranks and doing nothing.
        undetected: Your lab's own values or words for "not detected", such as `[999, "<LOD"]`.
            They count as 0 among counts, and as missing anywhere else.
        missing: `"drop"` incomplete rows, `"raise"` an error, or `"impute"` the training means.
        standardize: Whether columns are scaled to variance 1 before they are penalised.
        layer: The layer of an AnnData object to read, in fitting and in predicting.
        use_raw: Whether to read its `raw`. As in scanpy, that is the default if it has one and
            you name no `layer`.
        feature_names: Names for the columns of a bare matrix.

    Choosing the model:
        penalty: `"auto"` tries three group elastic nets, under a smooth loss. The others take the
            paper's loss. They are `"lasso"`, `"euclidean"` (the group lasso) and `"ridge"`, alone
            or joined by `+`; `"none"`; a `Penalty`; a `PenaltyPath`; or a list of these to choose
            among. `"ensemble"` stacks the default's three nets and a ridge fit.
        keep: Terms that a panel must hold. They count toward `n_terms`.
        exclude: Terms that a panel must not hold. Names that were not measured are skipped.
        groups: A mapping from a name to terms that are selected together, as from `read_gmt`.
            Groups may overlap, and members that were not measured are skipped.
        kernel: `"rbf"` or `"poly"`, for curved boundaries. A saved kernel model holds up to about
            600 training rows.
        vertices: `"simplex"`, or `"ordered"` for classes that are grades or stages.
        decision: How scores become a class. `"vertex"` takes the nearest vertex, as the paper
            does. `"calibrated"` fits a discriminant analysis to the scores. `"linear"` does too,
            but never a curved one, so that there is an `equation()`. `"auto"` lets
            cross-validation choose.

    Folds and tuning:
        cv: A number of folds, fold labels or their column, a scikit-learn splitter, or `False` to
            take the end of the path. `"auto"` is 10 stratified folds, or fewer for the default
            penalty, large data and small classes. With a single `Penalty`, it is none.
        cv_repeats: The number of times to repeat the folds.
        cv_groups: Labels, or their column, of rows that must share a fold, such as one patient's.
        metric: The held-out score to minimise: `"brier"`, `"error"`, `"balanced_error"`,
            `"log_loss"`, `"auc"` (as 1 - AUC), `"loss"` (VDA's own), or `"blend"` of that loss and
            the Brier score.
        choose: `"min"` takes the best score. `"1se"` takes the smallest model within one standard
            error of it. `"auto"` is `"1se"` for `n_terms="auto"`, and otherwise `"min"`.
        random_state: The seed of the folds; `None` draws a new one.

    Weights:
        class_weight: `"balanced"` makes small classes count as much as large ones. Or give a
            mapping from class to weight.
        weights: Case weights, or their column. A row counts for more or less, but stays one case.
        freq_weights: Counts, or their column, if each row stands for several cases.

    The loss and the solver:
        epsilon: The radius of the dead zone around each class's vertex, where a case has no loss.
            With a named penalty, the zones just touch. The default penalty has smaller zones and a
            wide `delta`, which the summary states.
        delta: The loss is smoothed over this distance on each side of a zone's edge. It is 0.05
            with a named penalty, and can be 0 only under the ridge penalty.
        solver: `"newton"`, or the paper's `"coordinate"` or `"mm"`. `"auto"` is Newton's method
            unless `delta` is 0.
        tol: The relative duality gap that counts as converged.

    Time and memory:
        max_terms: End each path once it has this many penalised terms, like glmnet's `dfmax`.
        max_columns: The most columns that factors, splines and interactions may generate.
            By default it is 100,000, or fewer if they would take over 2 GB.
        max_classes: The most classes that are accepted.
        n_jobs: The number of folds to fit at once. By default it is as `joblib.parallel_config`
            says, or else one for each core. It never changes the result.
        progress: Whether to show a bar. By default, long work in a terminal or notebook has one.

    Returns:
        A `VDAResults`. Start with its `summary()`, `plot()` and `predict()`.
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

    Example:
        >>> import numpy as np
        >>> from vdastat import vda_matrix
        >>> y = np.arange(60) % 2
        >>> X = np.random.default_rng(0).normal(size=(60, 100))
        >>> X[:, :2] += 2 * y[:, None]
        >>> vda_matrix(X, y, n_terms=2).selected
        ['x0', 'x1']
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

    Example:
        >>> from vdastat import cross_validate, datasets
        >>> nested = cross_validate("tumor ~ .", datasets.load("khan"), n_terms=5, cv=3)
        >>> print(f"{nested.error:.0%}")
        5%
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
    sample = setup.sample
    if not sample.splits:
        raise VDAError("cross_validate needs outer folds. Pass cv=10, or leave it out.")
    if inner_cv is False and len(setup.asked_sizes) > 1:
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
