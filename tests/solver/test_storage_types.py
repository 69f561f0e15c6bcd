"""One solver for every way of storing a matrix."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import assert_same_fit

from vdastat import Penalty, PenaltyPath, vda, vda_matrix

PATH = PenaltyPath(0.3, 0.7, 0.5, n=6, min_ratio=0.1)


def genotypes(n=90, p=40, k=5):
    generator, codes = np.random.default_rng(0), np.arange(n) % k
    x = generator.binomial(2, 0.1, (n, p)).astype(np.int8)
    x[np.arange(n), codes] += generator.binomial(1, 0.8, n).astype(np.int8)
    x[:, -1], x[:, -2] = 0, 1
    return x, codes


def mapped(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


def wide_indices(x, _):
    matrix = scipy.sparse.csc_array(x)
    matrix.indices, matrix.indptr = matrix.indices.astype("i8"), matrix.indptr.astype("i8")
    return matrix


FORMS = {
    **{
        name: lambda x, _, name=name: x.astype(name)
        for name in ["f4", "f2", "i1", "u1", "i2", "u2", "i4", "u4", "i8", ">f8", "O"]
    },
    "fortran": lambda x, _: np.asfortranarray(x, float),
    "strided": lambda x, _: np.repeat(x[::-1], 2, axis=1)[::-1, ::2],
    "lists": lambda x, _: x.tolist(),
    "memmap": mapped,
    "csc": lambda x, _: scipy.sparse.csc_array(x.astype(float)),
    "csr": lambda x, _: scipy.sparse.csr_matrix(x.astype("f4")),
    "coo": lambda x, _: scipy.sparse.coo_array(x),
    "dok": lambda x, _: scipy.sparse.dok_array(x),
    "wide indices": wide_indices,
    "sparse frame": lambda x, _: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("penalty", [PATH, Penalty(ridge=[1.0, 0.1])], ids=["sparse", "ridge"])
@pytest.mark.parametrize("is_copied", [True, False], ids=["copied", "in place"])
def test_every_storage_gives_the_dense_result(form, penalty, is_copied, tmp_path, request):
    if not is_copied:
        request.getfixturevalue("in_place")
    x, codes = genotypes()
    options = {"cv": 3, "tol": 1e-9, "weights": np.arange(90) % 7}
    expected = vda_matrix(x.astype(float), codes, penalty, **options)
    fit = vda_matrix(stored := FORMS[form](x, tmp_path), codes, penalty, **options)
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.path["cv_mean"], expected.path["cv_mean"], rtol=1e-3)
    np.testing.assert_allclose(fit.transform(stored), expected.transform(x), atol=1e-4)


@pytest.mark.parametrize("form", [scipy.sparse.csc_array, scipy.sparse.csr_array, np.float32])
@pytest.mark.parametrize("standardize", [True, False])
def test_missing_values_are_imputed_alike_in_every_storage(form, standardize, in_place):
    x, codes = genotypes()
    x = np.where(np.random.default_rng(1).random(x.shape) < 0.03, np.nan, x)
    options = {"cv": 3, "tol": 1e-9, "missing": "impute", "standardize": standardize}
    fit, expected = (vda_matrix(each, codes, PATH, **options) for each in (form(x), x))
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.transform(form(x)), expected.transform(x), atol=1e-4)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_memory_map_is_not_copied_even_in_folds(tmp_path, in_place):
    x, codes = genotypes(n=2000, p=12_000, k=3)
    x, options = mapped(x, tmp_path), {"cv": 2, "n_jobs": 1, "max_terms": 3}
    vda_matrix(x[:30, :30], codes[:30], PATH, **options)
    assert peak_bytes(lambda: vda_matrix(x, codes, PATH, **options).predict(x)) < x.nbytes


@pytest.mark.parametrize("as_frame", [False, True])
def test_sparse_input_stays_sparse(as_frame):
    x = scipy.sparse.random(20_000, 2000, 0.002, "csc", random_state=np.random.default_rng(0))
    codes = (x[:, :50].sum(axis=1).A1 > 0).astype(int)
    data = pd.DataFrame.sparse.from_spmatrix(x).astype(pd.SparseDtype(float, 0))

    def fit():
        if as_frame:
            return vda("y ~ .", data.assign(y=codes), PATH, cv=2, max_terms=5).predict(data)
        return vda_matrix(x, codes, PATH, cv=2, max_terms=5).predict(x)

    fit()
    assert peak_bytes(fit) < 20_000 * 2000


@pytest.mark.parametrize(("dtype", "shift"), [("i1", -120), ("u1", 130)])
def test_bytes_keep_their_sign_and_lose_nothing_to_centring(dtype, shift, in_place):
    x, codes = genotypes(p=2100)
    x = x.astype(float) * 50 + shift
    fit, expected = (vda_matrix(z, codes, PATH, cv=False, tol=1e-9) for z in (x.astype(dtype), x))
    assert fit.objective == pytest.approx(expected.objective, rel=1e-8)
    np.testing.assert_allclose(fit.transform(x), expected.transform(x), atol=1e-4)
