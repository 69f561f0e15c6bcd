"""`preprocess=`: each recipe against the same done by hand, and crossed with the other options."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import GENES, measured

from vdastat import Penalty, VDAError, VDAWarning, cross_validate, vda, vda_matrix
from vdastat.sklearn import VDAClassifier

PANEL = {"n_terms": 6, "cv": 3, "n_jobs": 1}
EXACT = {"penalty": Penalty(euclidean=0.05, ridge=0.05), "decision": "linear", "tol": 1e-10}
RAW = ["counts", "intensities", "ct"]
quiet = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")


def by_hand(kind, train, rows):
    x, known = rows[GENES], train[GENES]
    if kind == "counts":
        depth = np.quantile(known.sum(axis=1), 0.5, method="inverted_cdf")
        return rows.assign(**np.log2(1 + x.div(x.sum(axis=1), axis=0) * depth))
    if kind == "intensities":
        return rows.assign(**np.log2(x.fillna(known.min() / 2)))
    return rows.assign(**-x.fillna(known.max() + 1))


def error(fit, rows):
    return np.mean(fit.predict(rows) != rows["y"])


@pytest.mark.parametrize("normalize", [None, "zscore", "rank"])
@pytest.mark.parametrize("kind", RAW)
def test_a_recipe_is_the_textbook_one(kind, normalize):
    train, new = measured(kind), measured(kind, 1)
    fit = vda("y ~ .", train, preprocess=kind, normalize=normalize, **EXACT)
    plain = vda("y ~ .", by_hand(kind, train, train), normalize=normalize, **EXACT)
    assert fit.nobs == 90 and len(fit.selected) > 3
    np.testing.assert_allclose(fit.equation(), plain.equation(), atol=1e-5)
    expected = plain.predict_proba(by_hand(kind, train, new))
    np.testing.assert_allclose(fit.predict_proba(new), expected, atol=1e-5)


@quiet
@pytest.mark.parametrize("normalize", [None, "zscore", "ratio"])
@pytest.mark.parametrize("kind", RAW)
def test_folds_files_and_single_rows_agree_with_predict(kind, normalize):
    data = measured(kind).assign(w=1.0 + np.arange(90) % 4 / 3, site=["a", "b"] * 45)
    data = data.assign(age=np.random.default_rng(0).normal(0, 9, 90))
    options = {"preprocess": kind, "normalize": normalize, "n_terms": 5, "weights": "w"}
    options |= {"penalty": Penalty(ridge=0.1), "penalty_factor": {"age": 0}, "tol": 1e-9}
    train, test = np.arange(60), np.arange(60, 90)
    fit, new = vda("y ~ .", data.iloc[train], cv=False, **options), data.iloc[test]
    expected = fit.predict_proba(new)
    outer = cross_validate("y ~ .", data, cv=[(train, test)], inner_cv=False, **options)
    np.testing.assert_allclose(outer.probabilities.iloc[test], expected, atol=1e-3)
    alone = np.vstack([fit.predict_proba(new[i : i + 1]) for i in range(5)])
    np.testing.assert_allclose(alone, expected[:5], atol=1e-10)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict_proba(new), expected)


@quiet
@pytest.mark.parametrize("normalize", [None, "rank", "ratio"])
def test_depth_changes_no_probability(normalize):
    fit = vda("y ~ .", measured("counts"), preprocess="counts", normalize=normalize, **PANEL)
    new = measured("counts", 1)
    deeper = new[GENES].mul(np.arange(1, 91), axis=0)
    np.testing.assert_allclose(fit.predict_proba(deeper), fit.predict_proba(new), atol=1e-10)
    assert error(fit, new) < 0.2


def test_a_panel_of_counts_needs_a_total_and_one_of_ratios_does_not():
    train, new = measured("counts"), measured("counts", 1)
    fit = vda("y ~ .", train, preprocess="counts", **PANEL)
    assert "total_counts" in str(fit.summary()) and "total over its 60" in str(fit.equation())
    with pytest.raises(VDAError, match="total_counts.*normalize='ratio'"):
        fit.predict(new[fit.selected])
    short = new[fit.selected].assign(total_counts=new[GENES].sum(axis=1))
    np.testing.assert_allclose(fit.predict_proba(short), fit.predict_proba(new))
    with pytest.raises(VDAError, match="add up to more"):
        fit.predict(short.assign(total_counts=1))
    ratios = fit.update(normalize="ratio")
    assert "To predict" not in str(ratios.summary())
    np.testing.assert_allclose(
        ratios.predict_proba(new[ratios.selected]), ratios.predict_proba(new)
    )


def test_a_total_makes_up_for_absent_counts():
    train, new = measured("counts"), measured("counts", 1)
    fit = vda("y ~ .", train, preprocess="counts", **PANEL)
    gone = train[GENES].drop(columns=GENES[:12]).mean().nlargest(1).index
    with pytest.warns(VDAWarning, match="total was estimated"):
        found = fit.transform(new.drop(columns=gone))
    np.testing.assert_allclose(found, fit.transform(new.assign(**{gone[0]: np.nan})))
    assert np.abs((found - fit.transform(new)).mean()).max() < 0.02


@pytest.mark.parametrize("kind", ["counts", "intensities"])
@pytest.mark.parametrize("store", [scipy.sparse.csr_array, scipy.sparse.csc_array, anndata.AnnData])
def test_storage_does_not_matter(kind, store):
    data = measured(kind).fillna(0)
    x, y = data[GENES].to_numpy(), data["y"].to_numpy()
    stored = store(scipy.sparse.csr_matrix(x))
    options = {"preprocess": "auto", "normalize": "zscore", "tol": 1e-9, **PANEL}
    plain, other = (vda_matrix(rows, y, **options) for rows in (x, stored))
    np.testing.assert_allclose(other.predict_proba(stored), plain.predict_proba(x), atol=1e-4)
    np.testing.assert_array_equal(getattr(stored, "X", stored).toarray(), x)


def test_sparse_counts_stay_sparse():
    data = measured("counts")
    x = scipy.sparse.csr_array(data[GENES].to_numpy())
    fit = vda_matrix(x, data["y"], preprocess="counts", **PANEL)
    assert scipy.sparse.issparse(fit._fitted.held.as_new_rows(fit._model.pipeline, np.arange(60)).x)


@pytest.mark.parametrize("undetected", [np.nan, 0.0])
def test_what_one_class_lacks_classifies_it(undetected):
    def proteins(seed):
        data = measured("intensities", seed, effect=0).assign(y=np.arange(90) % 2)
        data.loc[data["y"] == 0, ["g20", "g21"]] = undetected
        return data

    fit = vda("y ~ .", proteins(0), preprocess="intensities", n_terms=2, cv=3, missing="raise")
    assert fit.nobs == 90 and error(fit, proteins(1)) < 0.05
    is_grey = ~fit.plot_heatmap().images[1].get_array().mask
    assert is_grey.sum() == (~(proteins(0)[fit.selected] > 0)).to_numpy().sum()


def test_a_missing_covariate_is_still_missing():
    data = measured("intensities").assign(age=np.r_[np.nan, np.arange(89) % 7])
    with pytest.warns(VDAWarning, match=r"1 of 90 rows have missing values, most in age \(1\)"):
        fit = vda("y ~ .", data, preprocess="intensities", penalty_factor={"age": 0}, **PANEL)
    assert fit.predict(data).isna().tolist() == [True] + [False] * 89
    gene = data[GENES].isna().sum().idxmax()
    with pytest.warns(VDAWarning, match=f"missing values, most in {gene}"):
        vda(f"y ~ . - age + log({gene})", data, preprocess="intensities", **PANEL)


def test_undetermined_wells_are_read_as_from_a_file(tmp_path):
    data = measured("ct").round(2)
    data.to_csv(tmp_path / "ct.csv", index=False, na_rep="Undetermined")
    text = pd.read_csv(tmp_path / "ct.csv")
    before = text.copy()
    fit, plain = (vda("y ~ .", rows, preprocess="ct", **EXACT) for rows in (text, data))
    np.testing.assert_allclose(fit.predict_proba(text[:1]), plain.predict_proba(data[:1]))
    loaded = pickle.loads(pickle.dumps(fit)).at(EXACT["penalty"], data=text)
    np.testing.assert_allclose(loaded.predict_proba(text), plain.predict_proba(data), atol=1e-6)
    classifier = VDAClassifier(preprocess="ct", **EXACT).fit(text[GENES], text["y"])
    np.testing.assert_allclose(classifier.predict_proba(text[GENES]), plain.predict_proba(data))
    pd.testing.assert_frame_equal(text, before)
    with pytest.raises(VDAError, match="preprocess='ct'"):
        vda("y ~ .", text)


@pytest.mark.parametrize(
    ("kind", "value", "remedy"),
    [("counts", -1, "below 0 to 0"), ("intensities", -1, "below 0"), ("ct", 999, "to missing")],
)
def test_an_impossible_value_is_refused(kind, value, remedy):
    good = measured(kind)
    fit, bad = vda("y ~ .", good, preprocess=kind, **PANEL), good.copy()
    bad.loc[7, fit.selected[0]] = value
    for call in (lambda: fit.update(data=bad), lambda: fit.predict(bad), lambda: fit.adapt(bad)):
        with pytest.raises(VDAError, match=f"'{fit.selected[0]}' holds {value}.*{remedy}"):
            call()


@pytest.mark.parametrize("kind", ["ready", "counts", "intensities"])
def test_auto_does_as_the_kind_that_it_finds(kind):
    data = measured(kind)
    auto = vda("y ~ .", data, preprocess="auto", **PANEL)
    told = vda("y ~ .", data, preprocess=None if kind == "ready" else kind, **PANEL)
    np.testing.assert_allclose(auto.predict_proba(data), told.predict_proba(data))
    assert f"found to be {'values' if kind == 'ready' else kind}" in str(auto.summary())
    other = measured("counts" if kind == "ready" else "ready").clip(lower=0)
    with pytest.raises(VDAError, match=r"adapt\(data, preprocess="):
        auto.predict(other)
    assert error(auto.adapt(other), other) < 0.2


def platforms(*kinds):
    parts = [measured(kind, seed).assign(lab=f"lab{seed}") for seed, kind in enumerate(kinds)]
    return pd.concat(parts, ignore_index=True)


@quiet
def test_each_study_and_each_new_row_may_have_its_own_kind():
    options = {"study": "lab", "preprocess": "auto", "normalize": "zscore", **PANEL}
    fit = vda("y ~ .", platforms("ready", "counts", "intensities"), **options)
    assert "counts in lab1" in " ".join(str(fit.summary()).split())
    assert fit.study_table()["left_out"].max() < 0.2
    new = pd.concat([measured(kind, 7) for kind in ("counts", "ready", "intensities")])
    assert error(fit, new) < 0.2
    np.testing.assert_allclose(fit.predict_proba(new[:1]), fit.predict_proba(new)[:1])
    of_logs = vda("y ~ .", platforms("ready", "ready"), **options)
    with pytest.warns(VDAWarning, match="180 rows were read as 'counts', 'intensities'"):
        assert error(of_logs, new) < 0.2


@quiet
def test_rows_that_cannot_be_told_apart_are_refused():
    data = platforms("counts", "intensities")
    data.loc[data["lab"] == "lab1", GENES] = data[GENES].round()
    fit = vda("y ~ .", data, study="lab", preprocess="auto", **PANEL)
    with pytest.raises(VDAError, match="cannot tell which.*adapt"):
        fit.predict(data)
    new = measured("counts", 5)
    assert error(fit.adapt(new, preprocess="counts"), new) < 0.2


@pytest.mark.parametrize("theirs", ["ready", *RAW])
@pytest.mark.parametrize("ours", ["ready", "counts"])
def test_a_panel_of_ratios_adapts_to_any_kind(ours, theirs, tmp_path):
    told = {"ready": None}
    fit = vda("y ~ .", measured(ours), preprocess=told.get(ours, ours), normalize="ratio", **PANEL)
    cohort, later = (measured(theirs, seed)[[*fit.selected, "y"]] for seed in (1, 2))
    local = pickle.loads(pickle.dumps(fit.adapt(cohort, preprocess=told.get(theirs, theirs))))
    assert error(local, later) < error(fit, measured(ours, 2)) + 0.07


def test_bad_arguments_are_named():
    with pytest.raises(VDAError, match="Did you mean 'counts'"):
        vda("y ~ .", measured("counts"), preprocess="count")
    with pytest.raises(VDAError, match="preprocess works on the plain numeric"):
        vda("y ~ log1p(g0)", measured("counts"), preprocess="counts")
    fit = vda("y ~ .", measured("ready"), **PANEL)
    with pytest.raises(VDAError, match="total over so few"):
        fit.adapt(measured("counts")[fit.selected], preprocess="counts")
