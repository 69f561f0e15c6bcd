"""Which matrix and which names of an AnnData object are read, and what can be written back."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import LIGHT, blobs
from matplotlib import pyplot

from vdastat import PenaltyPath, VDAError, VDAWarning, cross_validate, vda
from vdastat.sklearn import VDAClassifier

GENES = ["CD3", "CD4", "CD8", "CD19", "KIT"]


def cells(seed=0, labels=("B", "NK", "T"), genes=GENES):
    x, codes = blobs(n=90, p=5, k=len(labels), seed=seed, shift=3)
    obs = pd.DataFrame({"y": np.array(labels)[codes]}, [f"cell{i}" for i in range(90)])
    return anndata.AnnData(np.maximum(x, 0), obs, pd.DataFrame(index=genes))


@pytest.fixture(scope="module")
def fit():
    return vda("y ~ .", cells(), n_terms=3, cv=3, decision="linear")


def test_genes_that_were_sliced_out_are_named_and_the_remedy_works():
    adata = cells()
    adata.raw = adata
    adata = adata[:, 1:].copy()
    with pytest.warns(VDAWarning, match="1 of its genes are not in var_names: 'CD3'"):
        vda("y ~ .", adata, LIGHT)
    assert "CD3" in vda("y ~ .", adata, LIGHT, use_raw=True).selected
    adata.raw = adata.raw.to_adata()[:, adata.var_names]
    assert vda("y ~ .", adata, LIGHT).params.index[1:].tolist() == GENES[1:]


@pytest.mark.parametrize("column", ["_index", "features"])
def test_numbered_raw_genes_get_their_names_back(column):
    adata = cells()
    var = pd.DataFrame({column: GENES[::-1]}, list("01234"))
    adata.raw = anndata.AnnData(adata.X[:, ::-1].copy(), var=var)
    assert set(vda("y ~ .", adata, n_terms=3, cv=False).selected) == set(GENES[:3])
    adata.raw = anndata.AnnData(adata.X)
    with pytest.warns(VDAWarning, match="raw.X have numbers for names"):
        vda("y ~ .", adata, LIGHT)


@pytest.mark.parametrize("change", [lambda x: (x - x.mean(0)) / x.std(0), np.expm1])
def test_a_matrix_on_the_right_scale_is_pointed_out(fit, change):
    new = cells(1)
    new.raw = new.copy()
    new.X = change(new.X)
    with pytest.warns(VDAWarning) as caught:
        fit.predict(new)
    assert "Pass use_raw=True" in str(caught[-1].message)


def test_every_method_reads_the_matrix_that_is_named(fit, tmp_path):
    new, moved = cells(1), cells(1)
    moved.layers["log"], moved.X = new.X.copy(), np.zeros(new.shape)
    for name in ("predict", "predict_proba", "transform", "predict_set", "typicality", "explain"):
        assert getattr(fit, name)(moved, layer="log").equals(getattr(fit, name)(new))
    assert fit.assess((moved, new.obs["y"]), layer="log").error == fit.assess(new).error
    unrelated = np.sort(new.obs["y"])  # separated classes cannot be tested
    assert fit.infer(moved, unrelated, layer="log").table.equals(fit.infer(new, unrelated).table)
    fit.plot(moved, layer="log"), fit.plot_explain(moved[:1], layer="log")
    fit.report(tmp_path / "page.html", moved, layer="log")
    pyplot.close("all")
    model = VDAClassifier(LIGHT).fit(new, new.obs["y"])
    assert (model.predict(moved, layer="log") == model.predict(new)).all()
    with pytest.raises(VDAError, match="for AnnData"):
        fit.predict(new.to_df(), layer="log")


def test_errors_say_where_they_looked():
    adata = cells()
    adata.raw, adata.layers["log"] = adata, adata.X
    new = cells(1)
    new.raw = cells(1, genes=list("abcde"))
    with pytest.raises(VDAError, match="'KIT' are not.*read from raw.X.*use_raw=False for X"):
        vda("y ~ .", adata, "ridge", cv=False).predict(new)
    with pytest.raises(VDAError, match="no layer 'log'.*use_raw=False for X"):
        vda("y ~ .", adata, LIGHT, layer="log").predict(new)
    with pytest.raises(VDAError, match="obs has 'y'"):
        vda("type ~ .", adata)


def test_a_name_in_both_obs_and_the_genes():
    adata = cells()
    adata.obs["KIT"] = adata.obs["y"]
    with pytest.warns(VDAWarning, match="The gene was used for 'KIT'"):
        vda("y ~ CD3 + KIT", adata, LIGHT)
    with pytest.warns(VDAWarning, match="leave out the gene 'KIT'"):
        vda("KIT ~ .", adata, LIGHT)


def test_a_model_takes_each_name_from_the_side_that_it_came_from():
    adata = cells()
    adata.obs["score"] = adata.X[:, 1]
    fit = pickle.loads(pickle.dumps(vda("y ~ CD3 + score", adata, LIGHT)))
    expected = fit.predict_proba(adata)
    adata.var_names = [*GENES[:4], "score"]
    assert fit.predict_proba(adata).equals(expected)
    adata.obs["CD3"] = 1.0
    with pytest.raises(VDAError, match="'CD3' is not in the data"):
        fit.predict(adata[:, 1:])


def test_the_classifier_refuses_cells_with_missing_values():
    adata = cells()
    model = VDAClassifier(LIGHT).fit(adata, adata.obs["y"])
    adata.X[7, 0] = np.nan
    with pytest.raises(VDAError, match="NaN.*'cell7'"):
        model.predict(adata)


@pytest.mark.parametrize("labels", [(1, 2, 3), (False, True), ("T", "T/NK", "B")])
def test_results_can_be_written_to_disk(labels, tmp_path):
    adata = cells(labels=labels, genes=["CD3/4", *GENES[1:]])
    fit = vda("y ~ .", adata, n_terms=3, cv=3, decision="linear")
    sets = vda("y ~ .", adata, PenaltyPath(n=4), groups={"a": ["CD3/4", "KIT"]}, cv=False)
    nested, scores = cross_validate("y ~ .", adata, LIGHT, cv=2), fit.assess(adata)
    stable = sets.stability(n_subsamples=4, q=1, cutoff=0.9)

    def stored(frame):
        return frame if isinstance(labels[0], str) else frame.rename(columns=str)

    adata.uns["all"] = {
        str(i): stored(table)
        for i, table in enumerate(
            [
                fit.equation(),
                fit.coef(),
                fit.markers(),
                fit.substitutes(),
                fit.path,
                sets.selection_table(),
                sets.group_table(),
                scores.per_class,
                scores.confusion,
                nested.folds,
                nested.probabilities,
                stable.probabilities.rename(columns=str),
            ]
        )
    }
    adata.X[0] = np.nan
    adata.obs["call"], adata.obs["typicality"] = fit.predict(adata), fit.typicality(adata)
    for name in ("predict_proba", "predict_set", "explain"):
        adata.obsm[name] = stored(getattr(fit, name)(adata))
    adata.copy().write_h5ad(tmp_path / "cells.h5ad")
    back = anndata.read_h5ad(tmp_path / "cells.h5ad")
    chances = fit.predict_proba(adata)
    assert all(label in chances for label in labels)
    assert list(back.obsm["predict_proba"]) == [str(c).replace("/", "|") for c in sorted(labels)]
    for label in labels:
        assert chances.mean()[label] == chances[label].mean() and scores.confusion[label].sum() > 0
    adata[:5].copy().write_h5ad(tmp_path / "some.h5ad")
    np.testing.assert_array_equal(back.obsm["explain"], adata.obsm["explain"])
    np.testing.assert_array_equal(back.uns["all"]["0"], fit.equation())
    assert back.obs["call"].isna().sum() == 1


def test_a_frame_sorted_in_place_prints_plainly(fit):
    equation = vda("y ~ .", cells(labels=("B", "T")), LIGHT).equation()
    for frame in (fit.explain(cells(1)[:3].to_df().reset_index(drop=True)), equation):
        frame.sort_index(ascending=False, inplace=True, ignore_index=True)
        assert repr(frame) == repr(pd.DataFrame(frame))
