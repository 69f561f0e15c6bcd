import pickle
import tracemalloc
from importlib.metadata import version

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import LIGHT, assert_same_fit, blobs, exact

from vdastat import VDAError, VDAWarning, cross_validate, vda, vda_matrix
from vdastat.sklearn import VDAClassifier


def cells(n=120, p=30, form=scipy.sparse.csr_matrix):
    generator, codes = np.random.default_rng(0), np.arange(n) % 3
    counts = generator.poisson(np.where(np.arange(p) == codes[:, None], 3, 0.2))
    obs = pd.DataFrame(
        {
            "y": pd.Categorical(np.array(["B", "NK", "T"])[codes]),
            "depth": generator.random(n) + 0.5 * codes,
            "donor": [f"d{i // 20}" for i in range(n)],
        },
        [f"cell{i}" for i in range(n)],
    )
    genes = pd.DataFrame(index=[f"HLA-{j}" for j in range(p)])
    return anndata.AnnData(form(np.log1p(counts).astype("f4")), obs, genes)


def as_frame(adata, *columns):
    return adata.to_df().join(adata.obs[["y", *columns]])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_the_dot_is_the_genes_and_obs_can_be_named(form):
    if form is scipy.sparse.csc_array and version("anndata").startswith("0.10."):
        form = scipy.sparse.csc_matrix  # That release holds no sparse arrays.
    adata = cells(form=form)
    before = adata.copy()
    assert_same_fit(exact(adata), exact(as_frame(adata)))
    assert_same_fit(vda_matrix(adata, "y", LIGHT, tol=1e-9), exact(adata))
    formula, options = "y ~ . + depth + log1p(`HLA-1`):depth", {"cv": 3, "cv_groups": "donor"}
    fit, expected = (
        exact(d, formula, **options) for d in (adata, as_frame(adata, "depth", "donor"))
    )
    assert_same_fit(fit, expected)
    assert scipy.sparse.issparse(fit._fitted.held.x) == scipy.sparse.issparse(adata.X)
    assert_same_fit(exact(adata, weights="depth"), exact(as_frame(adata, "depth"), weights="depth"))
    assert adata.to_df().equals(before.to_df()) and adata.obs.equals(before.obs)


def test_every_method_takes_a_view_with_its_genes_in_any_order():
    adata = cells(900)
    train, new = adata[:120], adata[120:, ::-1]
    fit, frame = vda("y ~ .", train, n_terms=3, decision="linear"), as_frame(new)
    for name in ("predict", "predict_proba", "transform", "predict_set", "typicality", "explain"):
        result = getattr(fit, name)(new)
        assert result.index.equals(new.obs_names)
        assert (
            pd.DataFrame(result).round(9).equals(pd.DataFrame(getattr(fit, name)(frame)).round(9))
        )
    assert fit.assess(new).error == fit.assess(frame).error < 0.2
    assert fit.infer(new).table.equals(fit.infer(frame).table)
    assert pickle.loads(pickle.dumps(fit)).substitutes(data=train).equals(fit.substitutes())
    assert cross_validate("y ~ .", train, LIGHT, cv=2).predictions.index.equals(train.obs_names)
    assert train.is_view and new.is_view
    adata.obs["type"] = fit.predict(adata)
    assert (adata.obs["type"] == adata.obs["y"]).mean() > 0.8


def test_layer_and_raw_follow_scanpy():
    adata = cells()
    plain = exact(adata)
    adata.raw, adata.layers["double"] = adata, 2 * adata.X
    adata = adata[:, :10].copy()
    adata.X = -adata.X
    assert_same_fit(from_raw := exact(adata, use_raw=True), plain)
    assert "raw.X" in str(from_raw.summary()) and len(exact(adata, use_raw=False).params) == 11
    doubled = pickle.loads(pickle.dumps(exact(adata, layer="double")))
    np.testing.assert_allclose(
        doubled.transform(adata), exact(adata, use_raw=False).transform(adata), atol=1e-4
    )
    with pytest.raises(VDAError, match="no layer 'double'"):
        doubled.predict(cells())
    with pytest.warns(VDAWarning, match="fitted on raw.X"):
        from_raw.predict(cells())
    with pytest.raises(VDAError, match="Leave one out"):
        exact(adata, layer="double", use_raw=True)
    with pytest.raises(VDAError, match="for AnnData"):
        exact(as_frame(adata), layer="double")


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_duplicate_genes_are_refused_until_they_are_made_unique():
    adata = cells()
    adata.var_names = ["CD4", "CD4", *adata.var_names[2:]]
    with pytest.raises(VDAError, match="'CD4'.*var_names_make_unique"):
        exact(adata)
    adata.var_names_make_unique()
    assert "CD4-1" in exact(adata).selected


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_a_backed_file_is_read_in_chunks(form, tmp_path, monkeypatch):
    monkeypatch.setattr("vdastat.design.cells._CHUNK_ENTRIES", 50_000)
    adata = cells(6000, 1000, form)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    fit, backed = (
        vda("y ~ .", adata[:300], n_terms=3),
        anndata.read_h5ad(tmp_path / "cells.h5ad", "r"),
    )
    tracemalloc.start()
    predicted = fit.predict(backed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (
        predicted.equals(fit.predict(adata)) and peak < (tmp_path / "cells.h5ad").stat().st_size / 3
    )
    assert fit.predict(backed[10:20]).equals(predicted[10:20])
    assert vda("y ~ .", backed, n_terms=3, cv=False).selected == fit.selected
    backed.file.close()


def test_the_classifier_takes_anndata():
    adata = cells()
    model = VDAClassifier(LIGHT).fit(adata, adata.obs["y"])
    assert (
        model.predict(adata[:, ::-1]).tolist() == vda("y ~ .", adata, LIGHT).predict(adata).tolist()
    )
    assert model.feature_names_in_.tolist() == adata.var_names.tolist()


def test_feature_names_name_a_bare_matrix():
    x, codes = blobs(p=3)
    fit = vda_matrix(x, codes, LIGHT, feature_names=pd.Index(["CD4", "CD8", "CD19"]))
    frame = pd.DataFrame(x, columns=fit.selected)
    assert fit.selected == ["CD4", "CD8", "CD19"] and fit.predict(frame.iloc[:, ::-1]).equals(
        fit.predict(x)
    )
    with pytest.raises(VDAError, match="'CD4' is not in the data"):
        fit.predict(frame.rename(columns={"CD4": "CD3"}))
    for names, message in [
        (["a"], "each of X's 3"),
        ("abc", "each of X's 3"),
        (list("aab"), "'a' more"),
    ]:
        with pytest.raises(VDAError, match=message):
            vda_matrix(x, codes, feature_names=names)


class Endless:
    def __len__(self):
        return 10**9

    def __getitem__(self, index):
        return self


@pytest.mark.parametrize(
    "make", [Endless, lambda: [Endless()], lambda: [cells()], object, lambda: iter([])]
)
def test_what_is_not_a_matrix_is_refused_at_once(make):
    with pytest.raises(VDAError, match="X must be an array"):
        vda_matrix(make(), [0, 1])
