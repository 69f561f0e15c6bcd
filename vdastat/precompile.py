"""`python -m vdastat.precompile` compiles the whole solver now, for an image or a cluster."""

import numpy as np
import scipy.sparse

from vdastat.api import vda_matrix
from vdastat.penalty import Penalty
from vdastat.solver.compiled.by_rows import SPAN
from vdastat.solver.dense_matrix import DenseMatrix
from vdastat.solver.signals import new_signals


def _compile_everything() -> None:
    """Does a little work with each way to read a matrix, and with each algorithm."""
    classes, penalty = np.arange(30) % 3, Penalty(euclidean=0.1)
    wide = np.random.default_rng(0).integers(0, 3, (len(classes), SPAN), np.int8)
    narrow = wide[:, :4] + np.eye(3, 4)[classes]
    for x in (narrow, scipy.sparse.csr_array(narrow)):
        vda_matrix(x, classes, penalty, solver="coordinate")
        vda_matrix(x, classes, penalty, groups={"a": ["x0", "x1"], "b": ["x1", "x2"]})
    # A fit reads a dense matrix in place only if that is large, so this asks for it directly.
    in_place = DenseMatrix(wide, np.arange(30), np.full(30, 1 / 30), True, new_signals())
    in_place.correlate(in_place.block(np.arange(2)))


if __name__ == "__main__":
    _compile_everything()
    print("vdastat: the solver is compiled.")
