"""The test of what a block adds: its level, its power, and its statistic."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from vdastat import VDAError, datasets, vda, vda_matrix
from vdastat.metrics.global_test import global_test


def echoing(seed, effect, n=80, repeats=1):
    """Genes that follow a clinical variable, and some that follow a hidden one with `effect`."""
    generator, subjects = np.random.default_rng(seed), np.arange(n) // repeats
    clinical, hidden = generator.normal(size=(n, 3))[subjects], generator.normal(size=n)[subjects]
    x = generator.normal(size=(n, 60))[subjects] + 0.5 * generator.normal(size=(n, 60))
    x[:, :20] += clinical[:, :1]
    x[:, 20:30] += hidden[:, None]
    y = generator.random(n)[subjects] < expit(1.2 * clinical[:, 0] + effect * hidden - 1)
    return x, clinical, y.astype(int), subjects


def share_found(n_studies, effect, heeds_subjects=True, **design):
    found = []
    for seed in range(n_studies):
        x, clinical, y, subjects = echoing(seed, effect, **design)
        subjects = subjects if heeds_subjects else np.arange(len(y))
        found.append(global_test(x @ x.T, clinical, y, np.ones(len(y)), subjects, seed) < 0.05)
    return np.mean(found)


def test_an_echo_is_not_taken_for_news():
    assert share_found(200, 0) <= 0.07 and share_found(30, 1.5) >= 0.8


def test_a_subjects_rows_count_as_one():
    assert share_found(100, 0, repeats=2) <= 0.08
    assert share_found(20, 0, heeds_subjects=False, repeats=2) > 0.5


def test_one_column_gets_about_the_p_value_of_a_logit():
    for seed in range(4):
        x, clinical, y, rows = echoing(seed, 0.3, n=500)
        wald = sm.Logit(y, sm.add_constant(np.c_[clinical, x[:, 20]])).fit(disp=0).pvalues[-1]
        ours = global_test(np.outer(x[:, 20], x[:, 20]), clinical, y, np.ones(500), rows, 0)
        assert ours == pytest.approx(wald, abs=0.04)


def test_the_table_adjusts_for_studies_and_takes_one_block_beside_covariates():
    x, clinical, y, _ = echoing(0, 0, n=150)
    study = (np.random.default_rng(1).random(150) < 0.2 + 0.6 * y).astype(int)
    x = np.c_[clinical, x + 2 * study[:, None]]
    options = {"blocks": {"rna": range(3, 63)}, "n_terms": 3, "cv": 3}
    pooled, apart = (vda_matrix(x, y, study=own, **options).block_table() for own in (None, study))
    assert pooled.loc["rna", "p_value"] < 0.01 < 0.05 < apart.loc["rna", "p_value"]
    covariates = vda_matrix(clinical, y, n_terms=3, cv=3)
    assert pooled.loc["rna", "error_without"] == covariates.cv_error


@pytest.mark.parametrize(
    "options", [{}, {"n_terms": 2}, {"kernel": "rbf"}, {"penalty": "ensemble"}]
)
def test_without_its_only_block_a_model_guesses(options):
    wine = datasets.load("wine")
    table = vda(
        "cultivar ~ .", wine, blocks={"all": wine.columns[1:]}, cv=2, **options
    ).block_table()
    assert table.loc["all", "error_without"] == pytest.approx(1 - 71 / 178)


def test_it_needs_blocks():
    with pytest.raises(VDAError, match="needs blocks"):
        vda("cultivar ~ .", datasets.load("wine"), cv=2).block_table()
