"""A row gets one answer: alone, in a batch, after loading, from a scorer, and in a fold."""

import itertools
import pickle
import runpy

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import blobs

from vdastat import Penalty, cross_validate, vda, vda_matrix

pytestmark = pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")

GENES = [f"g{j}" for j in range(20)]
HOLES = ("none", "scattered", "thin rows")
COMBINATIONS = list(itertools.product([None, "zscore", "rank", "ratio"], ["drop", "impute"], HOLES))


def rows_with(holes, seed, n=90):
    generator, (x, codes) = np.random.default_rng(seed), blobs(n, len(GENES), seed=seed, shift=2)
    x = np.maximum(x + 1 + generator.normal(size=(n, 1)), 0).round(2)  # with zeros and ties
    rates = {"none": 0, "scattered": 0.02, "thin rows": 0.5 * (generator.random((n, 1)) < 0.3)}
    x[generator.random(x.shape) < rates[holes]] = np.nan
    return pd.DataFrame(x, columns=GENES).assign(
        y=codes,
        site=generator.choice(["blood", "node"], n),
        age=generator.normal(50, 8, n),
        weight=generator.uniform(0.5, 2, n),
        lab=np.arange(n) * 2 // n,
    )


def options_for(number, normalize, missing):
    """The formula and the other options are drawn, so that between them the cases cross most."""
    generator = np.random.default_rng(number)
    options = {"normalize": normalize, "missing": missing, "decision": "linear", "n_jobs": 1}
    options |= {"formula": "y ~ " + " + ".join(GENES), "penalty": Penalty(ridge=0.1), "tol": 1e-9}
    if normalize == "ratio" or generator.random() < 0.4:
        options["n_terms"] = 4
    elif generator.random() < 0.6:
        options["penalty"] = Penalty(euclidean=0.06, ridge=0.05)
        options["groups"] = {"pathway": GENES[:3]} if generator.random() < 0.5 else None
    if generator.random() < 0.5:
        options["formula"] += " + site + age"
        options["penalty_factor"] = {"site": 0, "age": 0}
    if generator.random() < 0.5:
        options["weights"] = "weight"
    return options


@pytest.mark.parametrize("number", range(len(COMBINATIONS)))
def test_a_new_row_gets_the_same_answer_by_every_way(number, tmp_path):
    normalize, missing, holes = COMBINATIONS[number]
    options = options_for(number, normalize, missing) | {"study": "lab" if number % 5 < 2 else None}
    fit, new = vda(data=rows_with(holes, 0), cv=3, **options), rows_with(holes, 1, 24)
    together = fit.predict_proba(new).to_numpy()
    is_answered = ~np.isnan(together[:, 0])
    assert is_answered.all() if missing == "impute" else is_answered.sum() > 12
    assert len(np.unique(together[is_answered, 0])) == is_answered.sum()

    fit.export(tmp_path / "scorer.py")
    scorer = runpy.run_path(str(tmp_path / "scorer.py"))["predict_proba"]
    others = {
        "alone": np.vstack([fit.predict_proba(new[i : i + 1]) for i in range(len(new))]),
        "loaded": pickle.loads(pickle.dumps(fit)).predict_proba(new),
        "scorer": pd.DataFrame(scorer(new.to_dict("records"))).astype(float),
    }
    for way, found in others.items():
        np.testing.assert_allclose(found, together, atol=1e-9, err_msg=way)
    assert fit.assess(new[is_answered]).error == pytest.approx(
        np.mean((together.argmax(axis=1) != new["y"])[is_answered])
    )


@pytest.mark.parametrize("number", range(len(COMBINATIONS)))
def test_a_fold_scores_its_rows_as_its_own_model_would_predict_them(number):
    normalize, missing, holes = COMBINATIONS[number]
    data, options = rows_with(holes, 0), options_for(number, normalize, missing)
    data = data.dropna().reset_index(drop=True) if missing == "drop" else data
    train, test = np.split(np.arange(len(data)), [len(data) * 2 // 3])
    own = vda(data=data.iloc[train], cv=False, **options)
    expected = own.predict_proba(data.iloc[test])

    outer = cross_validate(data=data, cv=[(train, test)], inner_cv=False, **options)
    np.testing.assert_allclose(outer.probabilities.iloc[test], expected, atol=1e-3)

    # An inner fold sets its own temperature, so its loss is compared, which depends on none.
    inner = vda(data=data, cv=[(train, test)], metric="loss", **options)
    geometry, held_out = own._model.setup.geometry, data.iloc[test]
    distances = np.linalg.norm(own.transform(held_out) - geometry.vertices[held_out["y"]], axis=1)
    weights = held_out["weight"] if "weights" in options else None
    loss = np.average(geometry.loss(distances), weights=weights)
    assert inner.path["cv_mean"].iloc[-1] == pytest.approx(loss, rel=1e-4)


def memory_map(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


@pytest.mark.parametrize("normalize", [None, "zscore", "rank", "ratio"])
@pytest.mark.parametrize(
    "store",
    [
        lambda x, _: scipy.sparse.csr_array(x),
        lambda x, _: anndata.AnnData(scipy.sparse.csc_matrix(x)),
        memory_map,
    ],
    ids=["sparse", "anndata", "memory map"],
)
def test_how_the_rows_are_stored_does_not_matter(normalize, store, tmp_path):
    data = rows_with("thin rows", 0)
    x, y, lab = data[GENES].to_numpy(), data["y"].to_numpy(), data["lab"].to_numpy()
    options = {"normalize": normalize, "missing": "impute", "n_terms": 4, "study": lab, "cv": 3}
    stored, before = store(x, tmp_path), x.copy()
    plain, other = (vda_matrix(rows, y, tol=1e-9, n_jobs=1, **options) for rows in (x, stored))
    np.testing.assert_allclose(other.predict_proba(stored), plain.predict_proba(x), atol=1e-4)
    np.testing.assert_allclose(other.typicality(stored), plain.typicality(x), atol=0.03)
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("normalize", ["zscore", "rank", "ratio"])
def test_typicality_is_uniform_under_normalisation(normalize):
    options = {"normalize": normalize, "missing": "impute", "n_terms": 4, "n_jobs": 1}
    train, new = (rows_with("scattered", seed, 600) for seed in (0, 1))
    fit = vda_matrix(train[GENES], train["y"], **options)
    assert np.mean(fit.typicality(new) < 0.25) == pytest.approx(0.25, abs=0.08)


@pytest.mark.parametrize("normalize", ["zscore", "rank", "ratio"])
def test_every_step_takes_a_weight_of_two_as_the_row_twice(normalize):
    data, counts = rows_with("thin rows", 0), 1 + np.arange(90) % 4
    options = {"normalize": normalize, "missing": "impute", "n_terms": 4, "cv": False, "tol": 1e-9}
    repeated = data.iloc[np.repeat(np.arange(90), counts)]
    by_weight = vda_matrix(data[GENES], data["y"], weights=counts, **options)
    by_rows = vda_matrix(repeated[GENES], repeated["y"], **options)
    np.testing.assert_allclose(by_weight.params, by_rows.params, atol=1e-5)
