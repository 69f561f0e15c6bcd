"""What the training rows were like, to tell how a new cohort differs from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vdastat.array_types import Bools, Floats, Ints
from vdastat.matrices import blocks, dense
from vdastat.models.predictor import LinearPredictor
from vdastat.prediction.class_profile import ClassProfile
from vdastat.preprocessing.cell_moments import CovariateEffects, cell_moments, covariates_on
from vdastat.preprocessing.steps.study_offsets import StudyOffsets
from vdastat.preprocessing.training_data import PreparedFitter
from vdastat.solver.fitter import Fitter
from vdastat.subsampling import subsample
from vdastat.weights import effective_cases

# Columns that the model does not use also show a cohort's mix of classes, so some are kept too.
_HELPERS = 200
_FACTORS = 10  # A full covariance would be too large for a model file, so it is kept as factors.
_MOST_ROWS, _MOST_COLUMNS = 1000, 2000  # These keep the factor analysis quicker than the fit.
# This share of a column's variance is always its own, so that the covariance can be inverted.
_OWN_SHARE = 0.1


@dataclass(frozen=True)
class Reference:
    """Of some measurements, in the average study and at the covariates' means.

    Within classes they follow a factor model.
    """

    columns: Ints  # (u,) ascending
    cases: Floats  # (k,)
    means: Floats  # (k, u)
    variances: Floats  # (u,) within classes
    loadings: Floats  # (factors, u)
    noise: Floats  # (u,) the variance between studies; 0 if there was one
    by_study: Floats  # (studies, k, u) the class means as each study measured them, or NaN
    covariates: Ints  # (c,) the model's columns that explain part of the measurements
    covariate_means: Floats  # (c,)
    covariate_slopes: Floats  # (c, u)

    @classmethod
    def of(cls, training: PreparedFitter, used: Ints) -> "Reference":
        """On the measurements among `used`, and on others that help to tell the mix of classes."""
        problem, scaling = training.problem, training.scaling
        k = len(problem.geometry.vertices)
        columns = _columns(training, used)
        rows, counts = subsample(training.rows, problem.codes, _MOST_ROWS)
        weights, codes = problem.weights.describing[rows] * counts, problem.codes[rows]
        center = scaling.center[columns]
        x = np.vstack(
            [dense(b) - center for _, b in blocks(problem.x, rows, columns, len(columns))]
        )
        covariates = np.searchsorted(training.data.recipe.outputs, training.data.recipe.covariates)
        covariates, z = covariates_on(problem.x, rows, covariates[np.isin(covariates, used)])
        study = 0 if training.data.study is None else training.data.study[rows]
        cell = np.unique(study * k + codes, return_inverse=True)[1]
        effects = CovariateEffects.of(x, z, np.arange(len(rows)), cell, weights)
        x -= (z - effects.means) @ effects.slopes
        membership = (codes == np.arange(k)[:, None]) * weights
        totals = membership.sum(axis=1)
        means = membership @ x / np.maximum(totals, 1e-300)[:, None]
        freedom = max(1 - np.count_nonzero(totals) / len(rows), 0.5)
        residuals = (x - means[codes]) * np.sqrt(weights / weights.sum() / freedom)[:, None]
        variances = (residuals**2).sum(axis=0) + 1e-4 * scaling.spread[columns] ** 2
        return cls(
            columns,
            cases=totals
            / totals.sum()
            * effective_cases(problem.weights.describing[training.rows]),
            means=center + means,
            variances=variances,
            loadings=_leading_factors(residuals / np.sqrt(variances)) * np.sqrt(variances),
            noise=np.zeros(len(columns)) if problem.noise is None else problem.noise[columns],
            by_study=_by_study(training, columns, covariates, effects),
            covariates=covariates,
            covariate_means=effects.means,
            covariate_slopes=effects.slopes,
        )

    @classmethod
    def from_profile(cls, profile: ClassProfile, spread: Floats) -> "Reference":
        """For a model that kept no more; its columns are taken as independent within classes."""
        (k, u), variances = profile.means.shape, profile.shares @ profile.variances
        none = np.empty((0, u)), np.zeros(u), np.empty((0, k, u))
        no_covariates = np.empty(0, np.int64), np.empty(0), np.empty((0, u))
        return cls(
            profile.columns,
            profile.cases,
            profile.means,
            variances + 1e-4 * spread**2,
            *none,
            *no_covariates,
        )

    @property
    def shares(self) -> Floats:
        return self.cases / self.cases.sum()

    @property
    def own_variances(self) -> Floats:
        """What the factors leave."""
        return np.maximum(
            self.variances - (self.loadings**2).sum(axis=0), _OWN_SHARE * self.variances
        )

    def covariance_of(self, slopes: Floats) -> Floats:
        """Within classes, of the combinations `x @ slopes`."""
        common = self.loadings @ slopes
        return common.T @ common + (slopes.T * self.own_variances) @ slopes

    def slopes_of(self, linear: LinearPredictor) -> Floats:
        """A predictor's slopes on these columns, with 0 for those that it does not use."""
        is_here = np.isin(linear.columns, self.columns)
        slopes = np.zeros((len(self.columns), linear.slopes.shape[1]))
        slopes[np.searchsorted(self.columns, linear.columns[is_here])] = linear.slopes[is_here]
        return slopes

    def explained_by(self, z: Floats) -> Floats:
        """What the covariates `z` (rows, c) add to the measurements. A missing one adds nothing."""
        return np.asarray(np.nan_to_num(z - self.covariate_means) @ self.covariate_slopes)

    def for_columns(self, columns: Ints, is_ratio: Bools | None = None) -> "Reference":
        """For a model of these columns. It cannot allow for a covariate that it does not use.

        Ratios are among the model's own columns, so no other column of their block can help.
        """
        own, is_used = self, np.isin(self.covariates, columns)
        if is_ratio is not None and is_ratio.any():
            own = self.at(np.isin(self.columns, columns) | ~is_ratio[self.columns])
        return replace(
            own,
            covariates=own.covariates[is_used],
            covariate_means=own.covariate_means[is_used],
            covariate_slopes=own.covariate_slopes[is_used],
        )

    def moved(self, scale: float, offsets: Floats) -> "Reference":
        """As another lab would have measured it."""
        return replace(
            self,
            means=scale * (self.means + offsets),
            variances=scale**2 * self.variances,
            loadings=scale * self.loadings,
            noise=scale**2 * self.noise,
            by_study=self.by_study[:0],
            covariate_slopes=scale * self.covariate_slopes,
        )

    def at(self, places: Any) -> "Reference":
        """On some of its columns, given by their places or a mask."""
        by_column = (
            "columns",
            "means",
            "variances",
            "loadings",
            "noise",
            "by_study",
            "covariate_slopes",
        )
        return replace(self, **{name: getattr(self, name)[..., places] for name in by_column})


def has_usable_columns(columns: Ints, is_ratio: Bools) -> bool:
    """Whether these measurements of a model can show a shift. It takes two to make a ratio."""
    return bool((~is_ratio[columns]).any() or len(columns) > 1)


def _columns(training: Fitter, used: Ints) -> Ints:
    problem, variance = training.problem, training.matrix.variance[: len(training.noise)]
    membership = (training.codes == np.unique(training.codes)[:, None]) * training.weights
    sums = training.matrix.correlate(membership)[: len(variance)]
    between = (sums**2 / membership.sum(axis=1)).sum(axis=1) / np.maximum(variance, 1e-300)
    strength = between / np.maximum(1 - between + training.noise, 1e-9)
    ranked = np.argsort(-strength, kind="stable")
    ranked = ranked[(problem.is_measurement & (variance > 0))[ranked]]
    own = ranked[np.isin(ranked, used)][:_MOST_COLUMNS]
    return np.union1d(own, ranked[~problem.is_ratio[ranked]][:_HELPERS])


def _leading_factors(residuals: Floats) -> Floats:
    """By three rounds of subspace iteration, each less what noise alone would give it."""
    n, u = residuals.shape
    basis = np.random.default_rng(0).standard_normal((u, min(_FACTORS + 5, n, u)))
    for _ in range(3 if u else 0):
        basis = np.linalg.qr(residuals.T @ (residuals @ basis))[0]
    values, vectors = np.linalg.eigh((residuals @ basis).T @ (residuals @ basis))
    # Among many independent columns, the largest eigenvalue reaches (1 + sqrt(u / n))^2 by chance.
    excess = np.maximum(values - (1 + np.sqrt(u / n)) ** 2 * (u > _FACTORS), 0.0)
    return np.asarray((basis @ vectors * np.sqrt(excess)).T[::-1][:_FACTORS])


def _by_study(
    training: PreparedFitter, columns: Ints, covariates: Ints, effects: CovariateEffects
) -> Floats:
    data, rows, k = training.data, training.rows, len(training.problem.geometry.vertices)
    offsets = training.pipeline.find(StudyOffsets)
    if data.study is None or offsets is None or offsets.offsets is None:
        return np.empty((0, k, len(columns)))
    cells, cell = np.unique(data.study[rows] * k + data.codes[rows], return_inverse=True)
    means = np.full((data.study.max() + 1, k, len(columns)), np.nan)
    x, weights = training.measured[:, columns], data.weights.describing[rows]
    means[np.divmod(cells, k)], _ = cell_moments(x, rows, cell, weights)
    if len(covariates):
        z_by_cell, _ = cell_moments(training.problem.x[:, covariates], rows, cell, weights)
        means[np.divmod(cells, k)] -= (z_by_cell - effects.means) @ effects.slopes
    return np.asarray(means + offsets.offsets[:, None, data.recipe.outputs[columns]])
