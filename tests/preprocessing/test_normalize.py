"""`normalize=`, against the same thing done to the data beforehand."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from helpers import LIGHT, assert_same_fit, blobs

from vdastat import Penalty, VDAError, VDAWarning, cross_validate, vda, vda_matrix

BY_HAND = {
    "zscore": lambda x: scipy.stats.zscore(x, axis=1),
    "rank": lambda x: (scipy.stats.rankdata(x, axis=1) - 0.5) / x.shape[1],
}


def samples(n=90, p=60, seed=0, loading=3.0):
    """Each gene has its own level, and each row its own loading."""
    x, codes = blobs(n=n, p=p, seed=seed, shift=3)
    x += np.linspace(9, 4, p) + loading * np.random.default_rng(seed + 1).standard_normal((n, 1))
    return pd.DataFrame(x).add_prefix("g").assign(y=codes)


@pytest.mark.parametrize("method", BY_HAND)
def test_rows_are_normalised_over_the_measurements_alone(method):
    data = samples().assign(age=np.linspace(20, 80, 90), sex=["f", "m"] * 45)
    genes, options = data.columns[:60], {"penalty_factor": {"age": 0}, "tol": 1e-9, "cv": 3}
    before, done = data.copy(), data.copy()
    done[genes] = BY_HAND[method](data[genes].to_numpy())
    fit, expected = (
        vda("y ~ .", data, LIGHT, normalize=method, decision="linear", **options),
        vda("y ~ .", done, LIGHT, decision="linear", **options),
    )
    assert_same_fit(fit, expected)
    loaded = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(
        loaded.predict_proba(data.iloc[[4], ::-1]), expected.predict_proba(done[4:5]), atol=1e-6
    )
    assert data.equals(before) and "within each row" in repr(loaded.equation())
    assert "Optimistic" in str(loaded.assess(data)) and loaded.at(LIGHT, data=data).converged


@pytest.mark.parametrize("method", BY_HAND)
def test_some_columns_may_be_absent(method):
    fit, new = vda("y ~ .", samples(), n_terms=3, normalize=method), samples(seed=5)
    with pytest.warns(VDAWarning, match="lacks 10 .17%"):
        partial = fit.transform(new.drop(columns=[f"g{j}" for j in range(50, 60)]))  # the lowest
    assert np.abs((partial - fit.transform(new)).mean()).max() < 0.1 * partial.std().min()
    fewer = new.drop(columns=[f"g{j}" for j in range(40, 60)])
    with pytest.raises(VDAError, match="lacks 20.*Up to 20%"):
        fit.predict(fewer)
    assert (fit.adapt(fewer).predict(fewer) != new["y"]).mean() < 0.15
    holed = new.copy()
    holed.iloc[0, 10:40] = np.nan
    assert fit.predict(holed).isna().tolist() == [True] + [False] * 89


@pytest.mark.parametrize("method", BY_HAND)
def test_a_sparse_matrix_stays_sparse(method):
    x = scipy.sparse.random(4000, 1500, 0.01, "csr", random_state=np.random.default_rng(0))
    codes = (x[:, :50].sum(axis=1).A1 > 0).astype(int)
    options = {"penalty": Penalty(0, 0.04, 0.1), "normalize": method, "tol": 1e-9}
    assert_same_fit(
        *(
            vda_matrix(each, codes[:300], **options)
            for each in (x[:300, :99], x[:300, :99].toarray())
        ),
        1e-3,
    )
    tracemalloc.start()
    vda_matrix(x, codes, normalize=method, n_terms=3, cv=False).predict(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 1500 * 8 * 0.6


def test_a_panel_of_ratios_needs_only_its_genes_and_cancels_the_loading():
    data = samples().assign(age=np.linspace(20, 80, 90))
    fit = vda("y ~ .", data, n_terms=4, normalize="ratio", penalty_factor={"age": 0})
    genes, equation = [term for term in fit.selected if term != "age"], fit.equation()
    assert {"g0", "g1", "g2"} <= set(genes) and len(genes) == 4
    np.testing.assert_allclose(equation.loc[genes].sum(), 0, atol=1e-10)
    new = samples(n=900, seed=5).assign(age=50.0)
    loaded = pickle.loads(pickle.dumps(fit))
    moved = new[[*genes, "age"]].assign(**{gene: new[gene] + np.arange(900) for gene in genes})
    np.testing.assert_allclose(loaded.predict_proba(moved), fit.predict_proba(new), atol=1e-9)
    assert fit.assess(new).error < 0.08 and "sum to zero" in " ".join(repr(equation).split())
    with pytest.warns(VDAWarning, match="lacks"):
        local = loaded.adapt(moved.drop(columns=genes[-1]))
    np.testing.assert_allclose(local.equation().loc[genes[:-1]].sum(), 0, atol=1e-10)


def test_auto_normalises_unless_that_would_lose_the_signal():
    data = samples()
    summary = " ".join(str(vda("y ~ .", data, n_terms=3, normalize="auto").summary()).split())
    assert "z-scores within each row" in summary and "Chosen by" in summary
    x, codes = blobs(n=90, p=60, k=2, shift=0)
    run = cross_validate(x + codes[:, None], codes, LIGHT, normalize="auto", cv=3)
    assert set(run.folds["normalize"]) == {"none"} and run.error < 0.1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ .", {"normalize": "z"}, "not one of"),
        ("y ~ .", {"normalize": "ratio"}, "Pass n_terms="),
        ("y ~ .", {"normalize": "ratio", "n_terms": 1}, "at least 2"),
        ("y ~ g0 + g1", {"normalize": "rank"}, "at least 3; there are 2"),
    ],
)
def test_what_cannot_be_normalised_is_refused(formula, options, message):
    with pytest.raises(VDAError, match=message):
        vda(formula, samples(), **options)
