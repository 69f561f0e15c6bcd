"""Format version 5: every field of a model file, its type, its shape and its range.

This is the format, whatever the classes that it is read into are called. Once released, a change
here takes a new version, a migration, and new fixtures. Each preprocessing step declares its own
fields, in its own file.
"""

import math

import numpy as np

from vdastat.io.fields import (
    ByName,
    Field,
    Flag,
    ListOf,
    Magnitude,
    Numbers,
    OneOf,
    Optional,
    Positions,
    Real,
    Record,
    Text,
    Whole,
)
from vdastat.preprocessing.pipeline import saved_fields

FORMAT, VERSION = "vdastat-model", 5

# An atom is a column's name, or a position in `expressions`. A term is an atom or a list of them.
_ATOM = _TERM = Field()
_RULES = ("vertex", "linear", "logit", "quadratic", "pooled quadratic")
TRANSFORMS = (
    "b_spline",
    "natural_spline",
    "cubic_spline",
    "unchanged",
    "polynomial",
    "scaling",
    "custom",
)


def _fingerprints(rows: str) -> Record:
    return Record(
        columns=Positions("columns", None),
        hashes=Numbers(np.uint64, rows),
        digest=Text(),
        coarse=Optional(Numbers(np.uint32, 5, rows)),
        tie_chance=Optional(Magnitude()),
        center=Optional(Numbers(float, None)),
        spread=Optional(Numbers(float, None, least=0)),
    )


MODEL = Record(
    choice=Record(
        call=Text(),
        formula=Optional(Text()),
        point=Whole(below="points"),
        chosen_by=Text(("min", "1se", "thrift", "last", "given", "size")),
    ),
    options=Record(
        metric=Text(("blend", "loss", "error", "balanced_error", "brier", "log_loss", "auc")),
        choose=Text(("auto", "min", "1se")),
        decision=Text(("auto", "vertex", "calibrated", "linear")),
        max_terms=Optional(Whole(least=1)),
        impute=Flag(),
        standardize=Flag(),
        solver=Text(("newton", "coordinate", "mm")),
        tol=Magnitude(),
        seed=Whole(),
        n_jobs=Optional(Whole(least=-math.inf)),
        progress=Optional(Flag()),
        study_column=Optional(Text()),
        count_column=Optional(Text()),
        has_hierarchy=Flag(),
        findings=ListOf(Text()),
    ),
    panel=Optional(
        Record(
            sizes=Numbers(np.int64, None, least=1),
            keep=Positions("terms", None),
            exclude=Positions("terms", None),
            separates=Positions("classes", None, 2),
            quotas=Optional(Numbers(np.int64, "blocks", least=0)),
            block_of_term=Optional(Numbers(np.int64, "terms", least=-1, below="blocks")),
        )
    ),
    design=Record(
        source=Text(("formula", "frame", "array")),
        expressions=ListOf(
            Record(label=Text(), code=Text(), columns=ListOf(Text()), outside_names=ListOf(Text()))
        ),
        response=_ATOM,
        terms=ListOf(_TERM, "terms read"),
        encodings=ListOf(
            Record(
                atom=_ATOM,
                suffixes=ListOf(Text()),
                levels=Optional(ListOf(Field())),
                coding=Optional(Numbers(float, None, None)),
                transforms=ListOf(
                    Record(call=Text(), kind=Text(TRANSFORMS), learned=ByName(Field()))
                ),
                inputs=Record(
                    text=ListOf(Text()),
                    categories=ByName(ListOf(Field())),
                    ordered=ListOf(Text()),
                    exact=ByName(Text(("bool", "int64"))),
                    sees_missing=Flag(),
                ),
            )
        ),
        inputs=Optional(Numbers(bool, None)),
        assay=Optional(
            Record(layer=Optional(Text()), use_raw=Flag(), obs_columns=Optional(ListOf(Text())))
        ),
    ),
    blocks=ListOf(
        Record(
            name=Optional(Text()),
            preprocess=Optional(Text(("counts", "intensities", "ct", "auto"))),
            normalize=Optional(Text(("zscore", "rank", "ratio"))),
            undetected=ListOf(Field()),
            terms=Positions("terms read", None),
            columns=Positions("columns read", None),
            value_kinds=ListOf(Text(("ready", "counts", "intensities", "ct"))),
            why_normalized=Text(),
            total_name=Text(),
            has_other_totals=Flag(),
        ),
        "blocks",
    ),
    preprocessing=Record(
        n_columns_read=Whole(size="columns read"),
        own_terms=Optional(Numbers(bool, "terms read")),
        steps=ListOf(OneOf(saved_fields)),
    ),
    classes=Record(
        name=Text(),
        labels=ListOf(Field(), "classes"),
        dtype=Text(),
        ordered=Flag(),
        counts=Numbers(np.int64, "classes", least=0),
        vertices=Numbers(float, "classes", "axes"),
        epsilon=Magnitude(),
        delta=Magnitude(),
    ),
    groups=Record(
        group_of_term=Positions("groups", "terms"),
        factor=Numbers(float, "groups", least=0),
        size_weight=Numbers(float, "groups", least=0),
        names=ListOf(Text(), "named groups"),
        further=Optional(Numbers(np.int64, None, 2, least=0)),
    ),
    rows=Record(
        n_given=Whole(size="given rows"),
        origin=Positions("given rows", "rows"),
        weights=Numbers(float, "rows", least=0),
        case_weights=Numbers(float, "rows", least=0),
        class_weights=Optional(Numbers(float, "classes", least=0)),
        copies=Optional(Numbers(np.int64, "rows", least=0)),
        cv_groups=Optional(Numbers(np.int64, "rows", least=-1)),
        incomplete=Whole(),
        weightless=Whole(),
        imputed=Whole(),
        most_missing=ByName(Whole()),
        study=Optional(Positions("studies", "rows")),
        study_labels=ListOf(Field(), "studies"),
        lacks=Optional(Numbers(bool, "rows", "blocks")),
    ),
    folds=ListOf(
        Record(
            train=Positions("rows", None),
            test=Positions("rows", None),
            repeat=Whole(),
            is_rebalanced=Flag(),
        )
    ),
    scaling=Record(
        center=Numbers(float, "columns"),
        gain=Numbers(float, "columns", least=0),
        spread=Numbers(float, "columns", least=0),
    ),
    candidates=Record(
        kind=Text(),
        lambdas=Numbers(float, "points", 3, least=0),
        objective=Numbers(float, "points", finite=False),
        gap=Numbers(float, "points", finite=False),
        intercepts=Numbers(float, "points", "axes"),
        offsets=Numbers(np.int64, None, least=0),
        features=Numbers(np.int64, "entries", least=0),
        slopes=Numbers(float, "entries", "axes"),
        run=Positions("runs", "points"),
        arrivals=ListOf(Positions("terms", None), "runs"),
        details=ByName(Numbers(float, "points")),
    ),
    members=Optional(
        Record(
            names=ListOf(Text(), "members"),
            is_offered=Numbers(bool, "points", "members"),
            weights=Numbers(float, "points", "members", least=0),
            sizes=Numbers(np.int64, "members", least=0),
        )
    ),
    kernel=Optional(
        Record(
            name=Text(("rbf", "poly")),
            columns=Positions("columns", "kernel columns"),
            landmarks=Numbers(float, "landmarks", "kernel columns"),
            inputs=Numbers(bool, "runs", "kernel columns"),
            gamma=Numbers(float, "runs", least=0),
            degree=Numbers(np.int64, "runs", least=0),
        )
    ),
    group_usage=Optional(
        Record(
            points=Positions("points", "group entries"),
            groups=Positions("named groups", "group entries"),
            effects=Numbers(float, "group entries", least=0),
            frequency=Optional(Numbers(float, "group entries", least=0)),
        )
    ),
    rules=ListOf(
        Record(
            name=Text(_RULES),
            means=Numbers(float, "points", "classes", "axes"),
            whiteners=Numbers(float, "points", None, "axes", "axes"),
            offsets=Numbers(float, "points", "classes"),
        ),
        "rules",
    ),
    scores=Record(
        rule=Positions("rules", "points"),
        inverse_temperature=Numbers(float, "points", least=0),
        intercepts=Numbers(float, "points", "classes"),
        mean=Numbers(float, "points", finite=False),
        se=Numbers(float, "points", finite=False),
        error=Numbers(float, "points", least=0),
        error_se=Numbers(float, "points", finite=False),
        confusion=Numbers(float, "points", "classes", "classes", least=0),
        floor=Numbers(float, "points", least=0),
        times_wrong=Optional(Numbers(np.uint16, "points", "rows")),
        frequency=Optional(Numbers(float, None, least=0)),
        fold_misses=Whole(),
    ),
    profile=Optional(
        Record(
            cases=Numbers(float, "classes", least=0),
            means=Numbers(float, "classes", "used columns"),
            variances=Numbers(float, "classes", "used columns", least=0),
            above_zero=Numbers(float, "classes", "used columns", least=0),
            at_zero=Numbers(float, "classes", "used columns", least=0),
            reach=Numbers(float, 2, "used columns"),
            measured=Optional(Numbers(float, "classes", "used columns", least=0)),
        )
    ),
    held_out=Optional(
        Record(
            rows=Optional(Positions("rows", "calibration rows")),
            codes=Positions("classes", "calibration rows"),
            counts=Numbers(float, "calibration rows", least=0),
            nonconformity=Numbers(np.float32, "points", "calibration rows", finite=False),
            class_distance=Numbers(np.float32, "points", "calibration rows", least=0),
            extra_misses=Magnitude(),
            study=Optional(Positions("studies", "calibration rows")),
        )
    ),
    reference=Optional(
        Record(
            columns=Positions("columns", "reference columns"),
            cases=Numbers(float, "classes", least=0),
            means=Numbers(float, "classes", "reference columns"),
            variances=Numbers(float, "reference columns", least=1e-300),
            loadings=Numbers(float, None, "reference columns"),
            noise=Numbers(float, "reference columns", least=0),
            by_study=Numbers(float, None, "classes", "reference columns", finite=False),
            covariates=Positions("columns", "covariates"),
            covariate_means=Numbers(float, "covariates"),
            covariate_slopes=Numbers(float, "covariates", "reference columns"),
        )
    ),
    transfer=Optional(
        Record(
            is_wrong=Numbers(bool, "points", "rows"),
            inverse_temperature_within=Numbers(float, "points", least=1e-300),
            keeps_shares=Flag(),
            confusion=Optional(Numbers(float, "points", "classes", "classes", least=0)),
            within_weights=Optional(Numbers(float, "rows", least=0)),
            point=Optional(Whole(below="points")),
            is_wrong_adapted=Optional(Numbers(bool, "rows")),
            was_adapted=Optional(Numbers(bool, "rows")),
            confusion_adapted=Optional(Numbers(float, "classes", "classes", least=0)),
            inverse_temperature=Optional(Magnitude()),
            intercepts=Optional(Numbers(float, "classes")),
            nonconformity=Optional(Numbers(np.float32, "rows", finite=False)),
            mix_changes=Optional(Numbers(float, "studies", "classes")),
        )
    ),
    adaptation=Optional(
        Record(
            n_rows=Whole(),
            n_labelled=Whole(),
            scale=Magnitude(),
            shifts=Numbers(float, None),
            mix=Numbers(float, "classes", least=0),
            mix_se=Numbers(float, "classes", least=0),
            absent=Positions("columns", None),
            errors=Numbers(float, 2, least=0),
            anchors=Optional(_fingerprints("labelled rows")),
        )
    ),
    rule=Record(
        prior=Optional(Numbers(float, "classes", least=1e-300)),
        costs=Optional(Numbers(float, "classes", "classes", least=0)),
        positive=Optional(Whole(below="classes")),
        cut_off=Optional(Text(("threshold", "sensitivity", "specificity"))),
        asked=Optional(Magnitude()),
        log_odds=Optional(Real()),
        min_probability=Optional(Magnitude()),
        min_typicality=Optional(Magnitude()),
        parents=ListOf(Field(), "parents"),
        parent_of=Optional(Numbers(np.int64, "classes", least=-1, below="parents")),
    ),
    effects=ListOf(
        Record(
            variable=Text(),
            values=ListOf(Field()),
            log_odds=Numbers(float, None, "classes", finite=False),
            importance=Magnitude(),
        )
    ),
    fingerprints=ListOf(_fingerprints("used rows")),
)
