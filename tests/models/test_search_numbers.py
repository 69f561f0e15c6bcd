"""The searches against their documented formulas, worked out separately."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import blobs
from scipy.linalg import block_diag

from vdastat import Penalty, vda, vda_matrix
from vdastat.models.panel_search.forward import Separation
from vdastat.models.panel_search.request import fewer_rows
from vdastat.solver.fitter import Fitter
from vdastat.subsampling import subsample

RIDGE = Penalty(ridge=1)


def correlated(seed, sizes=(24, 12, 8, 4), p=30):
    generator, codes = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    shared = generator.normal(size=(len(codes), 3)) @ generator.normal(size=(3, p))
    means = generator.normal(size=(len(sizes), p))
    return shared + means[codes] + generator.normal(size=shared.shape), codes


def fitter_of(fit):
    return Fitter(fit._fitted.held)


class Gaussians:
    """docs/panel-search.md, with each distance solved from the start."""

    def __init__(self, x, codes, weights):
        (n, p), weights = x.shape, weights / weights.sum()
        z = (x - weights @ x) / np.sqrt(weights @ (x - weights @ x) ** 2)
        self.shares = np.bincount(codes, weights)
        self.means = np.array([weights[codes == c] @ z[codes == c] for c in np.unique(codes)])
        self.means /= self.shares[:, None]
        self.within = np.cov((z - self.means[codes]).T, aweights=weights, ddof=0)
        self.total, self.trust = np.cov(z.T, aweights=weights, ddof=0), n / (n + 8 * np.log(p))
        self.pairs = list(itertools.combinations(range(len(self.shares)), 2))
        self.products = np.array([self.shares[a] * self.shares[b] for a, b in self.pairs])

    def shrunk(self, matrix):
        ridge = 0.02 + 0.6 * (1 - self.trust)
        return self.trust * matrix + np.diag((1 - self.trust) * matrix.diagonal() + ridge)

    def distances(self, columns, covariates=()):
        s, own, first = self.within, list(columns), list(covariates)
        base = s[np.ix_(first, first)]
        slopes = np.linalg.solve(base, s[np.ix_(first, own)])
        left = self.shrunk(s[np.ix_(own, own)] - slopes.T @ base @ slopes)
        means = np.c_[self.means[:, first], self.means[:, own] - self.means[:, first] @ slopes]
        gaps = np.array([means[a] - means[b] for a, b in self.pairs])
        return (gaps @ np.linalg.inv(block_diag(base, left)) * gaps).sum(axis=1)

    def overlaps(self, distances):
        return np.sqrt(self.products) * np.exp(-distances / (8 * max(self.trust, 0.5)))


@pytest.mark.parametrize("sizes", [(24, 12, 8, 4), (8, 4, 4)])
@pytest.mark.parametrize("covariates", [[], [0]])
def test_a_merit_is_the_share_of_the_overlap_removed(sizes, covariates):
    x, codes = correlated(0, sizes)
    weights, factors = np.linspace(0.5, 2, len(x)), 1 + np.arange(30) % 3 / 2
    factors[covariates] = 0
    by_name = {f"x{j}": factor for j, factor in enumerate(factors)}
    fit = vda_matrix(x, codes, RIDGE, weights=weights, penalty_factor=by_name)
    merits = Separation.at_start(fitter_of(fit)).with_terms(np.array([1, 2])).merits()
    model = Gaussians(x, codes, weights)
    before, *after = (
        model.overlaps(model.distances([1, 2, *more], covariates)).sum()
        for more in [[], *([j] for j in range(3, 30))]
    )
    expected = (1 - np.array(after) / before) / factors[3:]
    np.testing.assert_allclose(merits[3:], expected, atol=1e-3 if covariates else 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_terms_enter_as_in_a_brute_force_search(seed):
    x, codes = correlated(seed)
    weights = np.linspace(0.5, 2, len(x))
    model, chosen = Gaussians(x, codes, weights), []
    for _ in range(8):
        rest = [j for j in range(30) if j not in chosen]
        chosen.append(min(rest, key=lambda j: model.overlaps(model.distances([*chosen, j])).sum()))
    table = vda_matrix(x, codes, n_terms=8, weights=weights, cv=False).selection_table()
    assert table["entry"].sort_values().index.tolist() == [f"x{j}" for j in chosen]


def test_a_factor_is_marked_down_for_the_luck_of_its_columns(clinic):
    data = clinic[["y", "site", "age"]]
    x = pd.get_dummies(data[["age", "site"]]).to_numpy(float)
    model, own = Gaussians(x, np.arange(90) % 3, np.ones(90)), [1, 2, 3]
    total, gains = model.total[np.ix_(own, own)], model.distances(own)
    values = np.linalg.eigvals(np.linalg.solve(model.shrunk(total), total)).real
    unit, freedom = values @ values / values.sum(), values.sum() ** 2 / (values @ values)
    root = np.sqrt(90 * model.products @ gains / unit)
    luck = np.sqrt(2 * freedom - 0.5) - np.sqrt(2 - 0.5)
    left = model.overlaps(gains * (1 - luck / root) ** 2).sum() / model.overlaps(0).sum()
    merits = Separation.at_start(fitter_of(vda("y ~ .", data, RIDGE))).merits()
    assert merits[0] == pytest.approx(1 - left)


@pytest.mark.parametrize(
    ("noise", "signal", "is_copy"), [(0.05, 0, 1), (0.6, 0, 0), (0.02, 0.1, 0)]
)
def test_a_near_copy_is_barred_unless_its_remainder_parts_the_classes(noise, signal, is_copy):
    x, codes = blobs(n=100, p=20, k=2, shift=0)
    x[:, 0] += 2 * codes
    x[:, 1] = x[:, 0] + noise * x[:, 1] + signal * codes
    start = Separation.at_start(fitter_of(vda_matrix(x, codes, RIDGE)))
    assert (start.with_terms(np.array([0])).merits()[1] == 0) == is_copy


def test_a_substitutes_correlation_is_the_weighted_one():
    x, codes = correlated(0)
    weights = np.linspace(0.2, 3, len(x))
    covariance = pd.DataFrame(np.cov(x.T, aweights=weights)).add_prefix("x").add_prefix("x", axis=0)
    for row in (
        vda_matrix(x, codes, n_terms=2, weights=weights, cv=False).substitutes().itertuples()
    ):
        pair = covariance.loc[[row.term, row.substitute], [row.term, row.substitute]].to_numpy()
        assert row.correlation == pytest.approx(pair[0, 1] / np.sqrt(pair[0, 0] * pair[1, 1]))


def test_thinning_spares_small_classes_and_keeps_the_shares():
    codes = np.repeat([0, 1, 2], [700, 270, 30])
    rows, counts = subsample(np.arange(1000), codes, 200)
    assert np.bincount(codes[rows]).tolist() == [85, 85, 30]
    np.testing.assert_allclose(np.bincount(codes[rows], counts), [700, 270, 30])
    fewer = fewer_rows(fitter_of(vda_matrix(blobs(n=1000)[0], codes, RIDGE)), 200)
    np.testing.assert_allclose(np.bincount(fewer.codes, fewer.weights), [0.7, 0.27, 0.03])


@pytest.mark.parametrize("options", [{"n_terms": 3}, {"kernel": "rbf"}])
def test_automatic_ridges_fall_as_one_over_the_cases(options):
    x, codes = blobs(n=30)
    once, twice = (
        vda_matrix(np.tile(x, (r, 1)), np.tile(codes, r), cv=False, **options) for r in (1, 2)
    )
    assert once.penalty.ridge == pytest.approx(2 * twice.penalty.ridge)


@pytest.mark.parametrize("options", [{"n_terms": 3}, {"kernel": "rbf"}])
def test_a_common_unit_changes_nothing_without_standardising(options):
    x, codes = blobs(n=30)
    small, large = (
        vda_matrix(x * unit, codes, cv=False, standardize=False, tol=1e-8, **options).transform(
            x * unit
        )
        for unit in (1, 10)
    )
    np.testing.assert_allclose(small, large, atol=1e-3)


@pytest.mark.parametrize(("p", "ratio"), [(60, [1, 16 / 9, 4 / 9, 1 / 4]), (10, [1, 1, 1, 1])])
def test_a_wide_ensemble_penalises_quiet_columns_up_to_fourfold(p, ratio):
    """Ridge shares a slope among copies inversely as their penalties, (1 + median / SD)^2."""
    x, codes = blobs(n=30, p=p, shift=3)
    x /= x.std(axis=0)
    x[:, 3:7] = x[:, [3]] * [1, 2, 1 / 2, 1 / 100]
    fit = vda_matrix(x, codes, "ensemble", cv=2, tol=1e-8)
    dense = fit._model.moved(int(fit.path["sparse_weight"].idxmin()), "given").linear
    sizes = np.linalg.norm(dense.slopes[3:7], axis=1) * x[:, 3:7].std(axis=0)
    np.testing.assert_allclose(sizes / sizes[0], ratio, rtol=0.01)


def test_the_ensemble_averages_members_of_equal_spread():
    x, codes = blobs(n=30, p=60)
    weights = np.linspace(0.2, 3, 30)
    fit = vda_matrix(x, codes, "ensemble", weights=weights, cv=False)
    *members, found = (fit._model.moved(point, "given").read(x).coordinates for point in range(5))
    members, mix = np.array(members), fit._model.candidates.members.weights[-1]
    means = np.average(members, axis=1, weights=weights)[:, None]
    spreads = np.sqrt(np.average(((members - means) ** 2).sum(axis=2), axis=1, weights=weights))
    scaled = means + (members - means) * (mix @ spreads / spreads)[:, None, None]
    assert (mix > 0.1).all()
    np.testing.assert_allclose(found, np.tensordot(mix, scaled, 1), atol=1e-9)


def test_a_factors_substitute_shows_its_strongest_level(clinic):
    row = vda("y ~ site + age", clinic, n_terms=1, keep="site", cv=False).substitutes().iloc[0]
    by_level = pd.get_dummies(clinic["site"]).astype(float).corrwith(clinic["age"])
    assert row["correlation"] == pytest.approx(max(by_level, key=abs))


def test_the_summary_names_the_pair_that_a_term_parts_most():
    x, codes = blobs(n=90, shift=0)
    x[:, 0] += np.array([-2, 0, 2])[codes]
    fit = vda_matrix(x, np.array(["low", "mid", "top"])[codes], n_terms=1, cv=False)
    assert "low from top" in str(fit.summary())


def test_automatic_sizes_come_on_top_of_the_kept_terms():
    keep = [f"x{j}" for j in range(7)]
    sizes = vda_matrix(*blobs(p=12), n_terms="auto", keep=keep, cv=2).path["n_selected"]
    assert sizes.unique()[:3].tolist() == [7, 8, 9]
