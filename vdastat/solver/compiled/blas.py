"""Gram matrices and Cholesky factors, in the lower triangle of a C-ordered matrix.

These call BLAS and LAPACK in place. Fortran sees each matrix transposed and takes every argument by
address, so the small ones are laid out in `scratch` (4,).
"""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address

from vdastat.array_types import Floats
from vdastat.solver.compiled.foreign import fortran_routine
from vdastat.solver.compiled.jit import part

_UPPER, _TRANSPOSED, _AS_IT_IS = ord("U"), ord("T"), ord("N")
_WORD = np.uintp(4)


def _require_32_bit_integers() -> None:
    """SciPy may be built on a BLAS that takes 64-bit integers, which would misread those below.

    A sum of magnitudes is asked for, over a count that is 1 as 32 bits, and negative as 64.
    """
    address = get_cython_function_address("scipy.linalg.cython_blas", "dasum")
    dasum = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)(address)
    count, values, step = np.array([1, -1], np.int32), np.ones(1), np.array([1, 0], np.int32)
    if dasum(count.ctypes.data, values.ctypes.data, step.ctypes.data) != 1:
        raise ImportError(
            "vdastat needs a SciPy whose Cython BLAS takes 32-bit integers, and this one takes 64. "
            "Install SciPy's usual wheel, from PyPI or conda-forge."
        )


_require_32_bit_integers()
_dsyrk = fortran_routine("scipy.linalg.cython_blas", "dsyrk", 10)
_dpotrf = fortran_routine("scipy.linalg.cython_lapack", "dpotrf", 5)


@part
def add_gram(block: Floats, depth: int, of_rows: bool, out: Floats, scratch: Floats) -> None:
    """Add the Gram matrix of the rows of `block[:, :depth]`, or the columns of `block[:depth]`."""
    if depth == 0 or len(out) == 0:
        return
    scratch[0] = 1.0
    words = scratch[1:].view(np.int32)
    words[0], words[1] = _UPPER, _TRANSPOSED if of_rows else _AS_IT_IS
    words[2], words[3], words[4] = len(out), depth, block.shape[1]
    one, uplo = scratch.ctypes.data, words.ctypes.data
    trans = uplo + _WORD
    n = trans + _WORD
    k = n + _WORD
    lda = k + _WORD
    _dsyrk((uplo, trans, n, k, one, block.ctypes.data, lda, one, out.ctypes.data, n))


@part
def cholesky(matrix: Floats, scratch: Floats) -> bool:
    """Factor `matrix` in place, and say whether it is positive definite."""
    if len(matrix) == 0:
        return True
    words = scratch.view(np.int32)
    words[0], words[1] = _UPPER, len(matrix)
    uplo = words.ctypes.data
    n = uplo + _WORD
    info = n + _WORD
    _dpotrf((uplo, n, matrix.ctypes.data, n, info))
    failed_at = words[2]
    return bool(failed_at == 0)
