"""Data and checks that several test files use."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from vdastat import Penalty, VDAWarning, vda

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("VDASTAT_SHARED", ROOT.parent / "shared"))
LIGHT = Penalty(lasso=0.005, euclidean=0.02, ridge=0.01)

needs_shared = pytest.mark.skipif(
    not (SHARED / "reference").is_dir(), reason="no reference data; set VDASTAT_SHARED"
)


def blobs(n=60, p=8, k=3, seed=0, shift=1.5):
    """Class c is shifted along column c."""
    generator, codes = np.random.default_rng(seed), np.arange(n) % k
    x = generator.standard_normal((n, p))
    x[np.arange(n), codes % p] += shift
    return x, codes


def clinic_frame(n=90, seed=0):
    """Three classes that depend on two numbers and a factor, beside two columns of noise."""
    generator, codes = np.random.default_rng(seed), np.arange(n) % 3
    site = np.where(generator.random(n) < 0.6, codes, generator.integers(3, size=n))
    return pd.DataFrame(
        {
            "y": np.array(["ALL", "AML", "CML"])[codes],
            "age": 50 + 8 * (generator.standard_normal(n) + 1.5 * (codes == 0)),
            "dose": np.exp(0.4 * (generator.standard_normal(n) + 1.5 * (codes == 1))),
            "site": np.array(["blood", "marrow", "node"])[site],
            "count": generator.poisson(20, n),
            "noise": generator.standard_normal(n),
        }
    )


def exact(data, formula="y ~ .", penalty=LIGHT, **options):
    return vda(formula, data, penalty, tol=1e-9, **options)


def assert_same_fit(fit, other, tolerance=1e-4):
    assert fit.selected, "a model with no terms would match for the wrong reason"
    assert fit.objective == pytest.approx(other.objective, rel=1e-7)
    np.testing.assert_allclose(fit.params.to_numpy(), other.params.to_numpy(), atol=tolerance)


def by_each_solver(module, fit):
    """The fit with `module`'s solver forced on, and forced off."""
    fits = []
    for suits in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(module, "suits", lambda *_, suits=suits: suits)
            fits.append(fit())
    return fits


def brier_by_class(truth, chances):
    """scikit-learn's score of each class against the rest, summed."""
    from sklearn.metrics import brier_score_loss

    return sum(brier_score_loss(truth == label, chances[label]) for label in chances)


def run_python(code, *arguments, cwd=None, **environment):
    """The output of `code` in a fresh interpreter."""
    command = [sys.executable, *(["-c", code] if isinstance(code, str) else [code]), *arguments]
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    env = os.environ | {"PYTHONPATH": paths} | environment
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env)
    assert done.returncode == 0, done.stderr
    return done


def conic_optimum(x, target, weights, groups, penalty, epsilon, delta):
    """`groups` holds (columns, factor, degrees of freedom)."""
    import cvxpy as cp

    weights = weights / weights.sum()
    centred = x - weights @ x
    z, (n, m) = centred / np.sqrt(weights @ centred**2), target.shape
    slopes, intercept = cp.Variable((x.shape[1], m)), cp.Variable((1, m))
    distance = cp.norm(target - z @ slopes - np.ones((n, 1)) @ intercept, axis=1)
    # The quartic is a hinge averaged over its position, with a parabolic density.
    nodes, masses = np.polynomial.legendre.leggauss(60) if delta else ([0.0], [4 / 3])
    total = sum(
        0.75 * mass * (1 - node**2) * (weights @ cp.pos(distance - epsilon - delta * node))
        for node, mass in zip(nodes, masses, strict=True)
    )
    for columns, factor, freedom in groups:
        block = slopes[columns]
        total += factor * penalty.lasso * cp.sum(cp.abs(block))
        total += factor * penalty.euclidean * np.sqrt(freedom) * cp.norm(block, "fro")
        total += factor * penalty.ridge * cp.sum_squares(block)
    return cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL)


GENES = [f"g{j}" for j in range(60)]


def measured(kind, seed=0, n=90, effect=2.0, p=60):
    """Three classes, with four genes raised in each, as an instrument of this kind reports them."""
    generator, codes = np.random.default_rng(seed), np.arange(n) % 3
    logs = np.random.default_rng(99).normal(7, 2, p) + effect * (
        np.arange(p) // 4 == codes[:, None]
    )
    logs = logs + generator.normal(0, 0.6, (n, 1)) + generator.normal(size=(n, p))
    values = {
        "ready": logs,
        "counts": generator.poisson(2**logs / 4),
        "intensities": np.where(logs > 4, 100 * 2**logs, np.nan),
        "ct": np.where(logs > 4, 38 - logs, np.nan),
    }[kind]
    return pd.DataFrame(values).add_prefix("g").assign(y=codes)


def said(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(each.message) for each in caught if each.category is VDAWarning]


def said_in_fitting(data, **options):
    return said(lambda: vda("y ~ .", data, Penalty(ridge=1), **options))


def assert_same_results(results, expected):
    """Of a released model, beside those that its release recorded."""
    for name, found in results.items():
        if name in ("selected", "calls", "sets"):
            assert found == expected[name]
        else:
            np.testing.assert_allclose(found, expected[name], rtol=1e-9)
