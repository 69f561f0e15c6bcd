"""Simulated data: large sparse matrices, and stand-ins for public sets that are absent."""

from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse


def cell_counts(n, p=2000, k=20, seed=0):
    """log(1 + count) as float32 CSR, about 9% dense. Each class raises its own 15 genes."""
    generator = np.random.default_rng(seed)
    rates = np.tile(generator.gamma(0.7, 0.14, p) + 0.002, (k, 1))
    for c in range(k):
        rates[c, generator.choice(p, 15, replace=False)] += generator.uniform(0.3, 1.2, 15)
    shares = 1 / np.sqrt(np.arange(1, k + 1))
    codes, blocks = generator.choice(k, n, p=shares / shares.sum()), []
    for part in np.array_split(codes, n // 5000 + 1):
        counts = generator.poisson(rates[part] * generator.lognormal(0, 0.3, (len(part), 1)))
        blocks.append(scipy.sparse.csr_array(counts.astype(np.float32)).log1p())
    return scipy.sparse.vstack(blocks, format="csr"), codes


def word_counts(density, n=1295, p=3289, k=2, seed=0):
    """Counts with Zipf's frequencies as CSR. Each class favours a twentieth of the words."""
    generator, codes = np.random.default_rng(seed), np.arange(n) % k
    rates = 1 / (30 + np.arange(p)) * np.where(generator.random((k, p)) < 0.05, 4, 1)
    return scipy.sparse.csr_array(
        generator.poisson(density * rates[codes] / rates.mean()) * 1.0
    ), codes


def _frame(x, codes):
    return pd.DataFrame(x).add_prefix("g").assign(label=codes)


def arrays(n=90, p=1000, k=3, lab=0):
    """Log expression, with three shared factors, and 30 genes that tell the classes apart."""
    biology, generator = np.random.default_rng(0), np.random.default_rng([1, lab])
    means, loadings = np.tile(biology.normal(6, 2, p), (k, 1)), biology.normal(0, 0.3, (3, p))
    means[:, :30] += biology.normal(0, 0.5, (k, 30))
    codes, offsets = np.arange(n) % k, generator.normal(0, 0.5, p)
    noise = generator.standard_normal((n, 3)) @ loadings + generator.normal(0, 0.8, (n, p))
    return means[codes] + offsets + noise, codes


def reads(lab=0):
    (x, codes), generator = arrays(lab=lab), np.random.default_rng([2, lab])
    return generator.poisson(2**x * generator.lognormal(0, 0.6, (len(x), 1))), codes


def proteins():
    x, codes = arrays()
    return np.where(x < 4, np.nan, 1000 * 2**x), codes


def studies(*kinds):
    labs = [_frame(*kind(lab=lab)).assign(study=f"lab{lab}") for lab, kind in enumerate(kinds)]
    return pd.concat(labs, ignore_index=True)


def layers():
    (counts, codes), (levels, _) = reads(), proteins()
    rna, protein = pd.DataFrame(counts).add_prefix("rna:"), pd.DataFrame(levels[:, ::20])
    return rna.join(protein.add_prefix("protein:")).assign(label=codes)


def grades(n=600):
    generator = np.random.default_rng(0)
    x = generator.standard_normal((n, 6))
    return x, np.digitize(x[:, :3].sum(axis=1) + generator.logistic(size=n), [-2, 0, 2])


def _dense_cells():
    x, codes = cell_counts(2400, 500, 8)
    return x.toarray(), codes


STAND_INS = {
    "simulated_arrays": lambda: _frame(*arrays()),
    "simulated_cells": lambda: _frame(*_dense_cells()),
    "simulated_reads": lambda: _frame(*reads()),
    "simulated_proteins": lambda: _frame(*proteins()),
    "simulated_layers": layers,
    "simulated_grades": lambda: _frame(*grades()),
    "simulated_studies": lambda: studies(arrays, arrays, arrays),
    "simulated_two_classes": lambda: studies(*[partial(arrays, k=2)] * 3),
    "simulated_platforms": lambda: studies(arrays, reads, arrays),
}
