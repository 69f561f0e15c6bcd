"""`blocks=` and `undetected=`, and the terms that are made from prepared values."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import GENES, measured

from vdastat import Penalty, VDAError, cross_validate, vda, vda_matrix
from vdastat.sklearn import VDAClassifier

PROTEINS = [f"p{j}" for j in range(20)]
BLOCKS = {"rna": GENES, "protein": PROTEINS}
RAW = {"blocks": BLOCKS, "preprocess": {"rna": "counts", "protein": "intensities"}}
EXACT = {"penalty": Penalty(euclidean=0.03, ridge=0.05), "decision": "linear", "tol": 1e-10}
PANEL = {"n_terms": 6, "cv": 3, "n_jobs": 1}
quiet = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")


def layers(seed=0, n=90):
    proteins = measured("intensities", seed + 50, n, p=20).drop(columns="y")
    age = np.random.default_rng(seed).normal(60, 10, n)
    return measured("counts", seed, n).join(proteins.set_axis(PROTEINS, axis=1)).assign(age=age)


def by_hand(train, rows):
    depth = np.quantile(train[GENES].sum(axis=1), 0.5, method="inverted_cdf")
    genes = np.log2(1 + rows[GENES].div(rows[GENES].sum(axis=1), axis=0) * depth)
    return rows.assign(**genes, **np.log2(rows[PROTEINS].fillna(train[PROTEINS].min() / 2)))


def z_scores(rows, names):
    x = rows[names]
    return rows.assign(**x.sub(x.mean(axis=1), axis=0).div(x.std(axis=1, ddof=0), axis=0))


@quiet
@pytest.mark.parametrize(
    "terms",
    [
        "",
        " + g0:g4 + p0:age",
        " + ns(g0, df=3) * age + bs(p1, df=4) + poly(g4, 2) + scale(g8)",
        " - g0 - p0 + g0:p0 + ns(g0, 2)",
    ],
)
def test_each_block_is_prepared_before_the_terms_are_made(terms):
    train, new = layers(), layers(1)
    fit = vda("y ~ ." + terms, train, **RAW, **EXACT)
    plain = vda("y ~ ." + terms, by_hand(train, train), **EXACT)
    expected = plain.predict_proba(by_hand(train, new))
    np.testing.assert_allclose(fit.equation(), plain.equation(), atol=1e-4)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(fit)).predict_proba(new), expected, atol=1e-5
    )


@quiet
def test_code_that_asks_for_the_raw_value_gets_it():
    train, terms = layers(), "log1p(g0) + ns(g4, knots=[30]) + g8"
    fit = vda(f"y ~ {terms}", train, **RAW, **EXACT)
    plain = vda(f"y ~ {terms}", train.assign(g8=by_hand(train, train)["g8"]), **EXACT)
    np.testing.assert_allclose(fit.equation(), plain.equation(), atol=1e-5)
    assert "as they are: log1p(g0), ns(g4" in " ".join(str(fit.equation()).split())


@quiet
def test_without_blocks_depth_changes_no_interaction_or_spline():
    data, formula = measured("counts"), "y ~ . + g0:g4 + ns(g8, df=3)"
    fit = vda(formula, data, preprocess="counts", keep=["g0:g4", "ns(g8, df=3)"], **PANEL)
    np.testing.assert_allclose(fit.predict_proba(4 * data[GENES]), fit.predict_proba(data))
    with pytest.raises(VDAError, match="'g0', 'g4', 'g8' cannot be in an interaction or a spline"):
        fit.update(normalize="ratio")


@quiet
@pytest.mark.parametrize("store", ["frame", "cells", "matrix", "estimator"])
def test_each_block_is_normalised_on_its_own_however_it_is_stored(store):
    train, names = layers().fillna(0), [*GENES, *PROTEINS, "age"]
    logs = by_hand(layers(), layers())
    expected = vda("y ~ .", z_scores(z_scores(logs, GENES), PROTEINS), **EXACT)
    expected = expected.predict_proba(z_scores(z_scores(logs, GENES), PROTEINS))
    options, x = RAW | EXACT | {"normalize": "zscore"}, scipy.sparse.csr_matrix(train[names])
    if store == "frame":
        found = vda("y ~ .", train, **options).predict_proba(train)
    elif store == "cells":
        obs = train[["y", "age"]].rename(index=str)
        cells = anndata.AnnData(x[:, :-1], obs, pd.DataFrame(index=names[:-1]))
        options |= {
            "blocks": BLOCKS | {"clinic": ["age"]},
            "normalize": dict.fromkeys(BLOCKS, "zscore"),
        }
        found = vda("y ~ .", cells, **options).predict_proba(cells)
    elif store == "matrix":
        options["blocks"] = {"rna": range(60), "protein": range(60, 80)}
        found = vda_matrix(x, train["y"], **options).predict_proba(x)
    else:
        found = VDAClassifier(**options).fit(train[names], train["y"]).predict_proba(train[names])
    np.testing.assert_allclose(found, expected, atol=1e-4)


@quiet
@pytest.mark.parametrize("normalize", [None, {"rna": "ratio"}, {"protein": "rank"}, "auto"])
@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_a_fold_prepares_its_blocks_as_predict_does(normalize, missing):
    data = layers().assign(w=1 + np.arange(90) % 4 / 3)
    formula = "y ~ ." if normalize == {"rna": "ratio"} else "y ~ . + g0:p0 + ns(g4, df=2)"
    options = RAW | {"normalize": normalize, "missing": missing, "weights": "w", "n_terms": 8}
    options |= {"penalty": Penalty(ridge=0.1), "tol": 1e-9, "n_jobs": 1}
    train, test = np.arange(60), np.arange(60, 90)
    fit = vda(formula, data.iloc[train], cv=False, **options)
    expected = fit.predict_proba(data.iloc[test])
    outer = cross_validate(formula, data, cv=[(train, test)], inner_cv=False, **options)
    np.testing.assert_allclose(outer.probabilities.iloc[test], expected, atol=1e-3)
    np.testing.assert_allclose(fit.predict_proba(data.iloc[test[:1]]), expected[:1])


@quiet
def test_studies_and_adapt_keep_the_blocks_apart(tmp_path):
    def lab(seed, gain):
        rows = layers(seed)
        return rows.assign(**gain * rows[PROTEINS], lab=seed)

    data = pd.concat([lab(0, 1), lab(1, 8), lab(2, 0.3)], ignore_index=True)
    fit = vda("y ~ .", data, study="lab", keep=["g0", "p4"], **RAW, **PANEL)
    assert fit.study_table()["left_out"].max() < 0.3
    cohort = lab(3, 100).pipe(lambda rows: rows.assign(**40 - np.log2(rows[PROTEINS])))
    local = pickle.loads(pickle.dumps(fit.adapt(cohort, preprocess={"protein": "ct"})))
    assert local.assess(cohort).error < 0.12
    assert "Block protein" in (text := str(local.summary())) and "in the cohort, Ct" in " ".join(
        text.split()
    )
    local.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "rna (60 terms), protein (20 terms)" in page and "Ct values were negated" in page


@quiet
def test_each_block_of_counts_has_its_own_total():
    train, new = (rows.assign(**rows[PROTEINS].fillna(0).round()) for rows in (layers(), layers(1)))
    fit = vda("y ~ .", train, blocks=BLOCKS, preprocess="counts", keep=["g0", "p4"], **PANEL)
    totals = {f"total_counts_{name}": new[own].sum(axis=1) for name, own in BLOCKS.items()}
    assert all(name in str(fit.summary()) for name in totals)
    np.testing.assert_allclose(
        fit.predict_proba(new[fit.selected].assign(**totals)), fit.predict_proba(new)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": {"rna": GENES, "more": ["p0", "g7"]}}, "'rna' and 'more' both have 'g7'"),
        ({"blocks": {"rna": []}}, "'rna' is empty"),
        ({"blocks": {"rna": ["G1"]}}, "does not have. Did you mean 'g1'"),
        ({"blocks": {"rna": ["y"]}}, "is the response"),
        ({"blocks": [GENES]}, "blocks must map"),
        ({"blocks": BLOCKS, "preprocess": {"lipid": "counts"}}, "'lipid', which is not a block"),
        ({"blocks": BLOCKS, "normalize": {"rna": "z"}}, "normalize='z' is not one of"),
        ({"blocks": BLOCKS, "normalize": "ratio", "n_terms": 3}, "one block at most"),
        ({"preprocess": {"rna": "counts"}}, "there are no blocks"),
        ({"undetected": [None]}, "numbers or words"),
    ],
)
def test_bad_blocks_are_refused_by_name(options, message):
    with pytest.raises(VDAError, match=message):
        vda("y ~ .", layers().fillna(1), **options)


@quiet
@pytest.mark.parametrize("value_kind", ["ready", "counts", "ct"])
def test_a_labs_own_codes_and_words_are_read_as_not_detected(value_kind):
    data = measured(value_kind).assign(age=np.r_[999, np.arange(89)])
    is_gone = np.random.default_rng(0).random((90, 60)) < 0.05
    clean = data.assign(**data[GENES].mask(is_gone, 0 if value_kind == "counts" else np.nan))
    coded = data.assign(**data[GENES].mask(is_gone, 999))
    worded = coded.assign(g0=coded["g0"].astype(object).replace(999, " <lod"))
    options = EXACT | {"missing": "impute", "penalty_factor": {"age": 0}}
    options["preprocess"] = None if value_kind == "ready" else value_kind
    before, expected = worded.copy(), vda("y ~ .", clean, **options).predict_proba(clean)
    fit = vda("y ~ .", worded, undetected=[999, "<LOD"], **options)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(fit)).predict_proba(worded), expected, atol=1e-6
    )
    pd.testing.assert_frame_equal(worded, before)
    x, options["penalty_factor"] = coded[[*GENES, "age"]].to_numpy(), {"x60": 0}
    bare = vda_matrix(x, data["y"], undetected=999, **options)
    np.testing.assert_allclose(bare.predict_proba(x), expected, atol=1e-6)
    local = vda("y ~ .", clean, **options | {"penalty_factor": {"age": 0}}).adapt
    np.testing.assert_allclose(
        local(coded, undetected=[999]).predict_proba(coded),
        local(clean).predict_proba(clean),
        atol=1e-9,
    )


def test_an_unknown_word_is_refused_with_the_way_to_name_it():
    data = measured("ct").astype({"g0": object})
    data.loc[:3, "g0"] = ["Undetermined", "low", "low", 30]
    with pytest.raises(VDAError, match=r"first 'low'.*undetected=\['low'\]"):
        vda("y ~ .", data, preprocess="ct")


def test_a_column_of_totals_is_not_counted_as_a_gene():
    data = measured("counts").assign(total_counts=lambda rows: rows[GENES].sum(axis=1))
    fit = vda("y ~ .", data, preprocess="counts", **PANEL)
    np.testing.assert_allclose(
        fit.predict_proba(data[[*fit.selected, "total_counts"]]), fit.predict_proba(data[GENES])
    )


def test_adapting_keeps_a_floor_far_from_the_cases():
    def marker(seed, n):
        generator, is_case = np.random.default_rng(seed), np.arange(n) % 2 == 0
        x = generator.normal(28, 1, (n, 12))
        late = np.where(generator.random(n) < 0.9, np.nan, generator.normal(35, 1.5, n))
        x[:, 0] = np.where(is_case, generator.normal(25, 1.5, n), late)
        return pd.DataFrame(x).add_prefix("g").assign(y=is_case)

    fit, new = vda("y ~ .", marker(0, 120), preprocess="ct", n_terms=3, cv=3), marker(1, 500)
    for seed in range(100, 110):
        cohort = marker(seed, 30)
        assert fit.adapt(cohort.assign(g0=cohort["g0"].where(cohort["y"]))).assess(new).error < 0.05
