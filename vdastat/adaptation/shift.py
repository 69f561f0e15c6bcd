"""How a new cohort's measurements have moved from the training rows'. See docs/study-methods.md."""

from dataclasses import dataclass

import numpy as np

from vdastat.adaptation.mixture import Mixture
from vdastat.adaptation.reference import Reference
from vdastat.array_types import Bools, Floats, Ints
from vdastat.models.row_hashes import Fingerprints

_FEWEST_FOR_SCALE = 8  # With fewer rows, a cohort's spread is too uncertain to be rescaled.
_CLEAR_SCALE = 1.5  # The spreads of two cohorts from one lab differ by less than this factor.
# Correlated genes shift together. So a shift's prior has this share of their covariance too.
_SHARED_SHIFT = 0.1
# Selected columns look better in training than they are, so a new mean lies farther from the class
# means than sampling alone explains. The warning allows this many times the expected distance.
_CHANCE_MARGIN = 2
_MOST_ROWS = 2000  # More rows would slow the mixture, and not change the mix that it finds.
_ROWS_TO_TRUST_MIX = 10  # A cohort of this size moves the prior half as far as a large one does.


@dataclass(frozen=True)
class Shift:
    """A cohort's value is `scale * (training value + offsets)`."""

    scale: float
    offsets: Floats  # on the reference's columns
    mix: Floats  # the classes' estimated shares of the cohort
    mix_se: Floats  # their standard errors, from not knowing the shift
    prior: Floats  # the shares to predict with

    def change_of_prior(self, reference: Reference) -> Floats:
        """What to add to the training classes' log shares."""
        return np.log((self.prior + 1e-300) / (reference.shares + 1e-300))


def estimate_shift(
    reference: Reference, slopes: Floats, x: Floats, covariates: Floats, codes: Ints
) -> Shift:
    """From a cohort `x` (rows, u), which may hold NaN; `slopes` (u, any) give the model's axes.

    What the `covariates` explain is taken out first, since the model already allows for that.
    """
    explained = reference.explained_by(covariates)
    shift = _shift_of(reference, slopes, x - explained, codes)
    if shift.scale == 1 or not explained.any():
        return shift
    return _shift_of(reference, slopes, x - shift.scale * explained, codes)


def _shift_of(reference: Reference, slopes: Floats, x: Floats, codes: Ints) -> Shift:
    is_known, shares = reference.cases > 0, reference.shares
    mix, se, scale = shares, np.zeros(len(shares)), 1.0
    for _ in range(2 if (is_rescaled := _has_other_scale(reference, x)) else 1):
        if is_rescaled:  # the spread to expect depends on the mix, so each is estimated in turn
            scale = _spread_ratio(x, reference.variances + _between(reference, mix))
        common, own = _shift_variances(reference, x / scale)
        mix, se = np.zeros((2, len(shares)))
        mix[is_known], se[is_known] = _mix(reference, slopes, x / scale, codes, common, own)
    # Given the mix, the shift is the gap in the means, shrunk by what sampling could explain.
    gaps = np.nanmean(x, axis=0) / scale - mix @ reference.means
    sampling = _sampling_variances(reference, x, mix)
    precisions = 1 / (own + sampling)
    level = common * (precisions @ gaps) / (1 + common * precisions.sum())
    offsets = level + (gaps - level) * own * precisions
    # The next patients may not follow this cohort, so the prior goes only half way to its mix.
    trust = len(x) / (len(x) + _ROWS_TO_TRUST_MIX) / 2
    return Shift(scale, offsets, mix, se, trust * mix + (1 - trust) * shares)


def nearest_mix(centres: Floats, target: Floats) -> Floats:
    """The shares of `centres` (any, u) whose mean is nearest to `target`.

    Lawson and Hanson's least distance problem: least squares with a last row that pulls the sum
    toward 1 gives shares in just the right proportions.
    """
    # `nnls` would do too, but in SciPy 1.13 and 1.14 it often fails to converge.
    from scipy.optimize import lsq_linear

    gaps = (centres - target).T
    system = np.vstack([gaps / max(np.abs(gaps).max(), 1e-300), np.ones(len(centres))])
    goal = np.r_[np.zeros(len(gaps)), 1.0]
    shares = lsq_linear(system, goal, (0, np.inf), method="bvls", tol=1e-14).x.clip(0)
    return np.asarray(shares / shares.sum())


def distance_from_mixes(reference: Reference, x: Floats, is_ratio: Bools) -> tuple[float, Floats]:
    """How far the mean of `x` is from every mix of the classes, as any training study had them.

    It is a squared Mahalanobis distance, less the most that sampling is likely to give. Each
    column's gap comes with it, in SDs.
    """
    u, is_known = x.shape[1], reference.cases > 0
    cells = reference.by_study.reshape(-1, u)
    centres = np.vstack([reference.means[is_known], cells[~np.isnan(cells[:, 0])]])
    covariance = reference.covariance_of(np.eye(u))
    # Among ratios, a row's level means nothing.
    covariance += 1e4 * reference.variances.max() * np.outer(is_ratio, is_ratio)
    whitener, mean = np.linalg.inv(np.linalg.cholesky(covariance)).T, np.nanmean(x, axis=0)
    mix = nearest_mix(centres @ whitener, mean @ whitener)
    gaps = mean - mix @ centres
    # A class can be more spread than the average, so the batch's own spread counts too.
    white = np.nan_to_num(x - mean) @ whitener
    between = np.linalg.svd(centres @ whitener - mean @ whitener, full_matrices=False)[2]
    if len(centres) < u:
        white -= white @ between.T @ between
    spread = max((white**2).sum() / (len(x) - 1), u)
    cases = np.r_[
        reference.cases[is_known],
        np.tile(reference.cases, len(reference.by_study))[~np.isnan(cells[:, 0])]
        / max(len(reference.by_study), 1),
    ]
    by_chance = spread * (1 / len(x) + (mix**2 / np.maximum(cases, 1)).sum())
    distance = ((gaps @ whitener) ** 2).sum() - by_chance * (_CHANCE_MARGIN + 4 / np.sqrt(u))
    return float(distance), gaps / np.sqrt(reference.variances)


def _between(reference: Reference, mix: Floats) -> Floats:
    return mix @ (reference.means - mix @ reference.means) ** 2


def _spread_ratio(x: Floats, variances: Floats) -> float:
    """Pooled over the columns that vary; the mean log is steadier than the median."""
    ratios = np.nanvar(x, axis=0) / variances
    ratios = ratios[ratios > 1e-12] * len(x) / (len(x) - 2)
    return float(np.exp(np.log(ratios).mean() / 2)) if len(ratios) else 1.0


def _has_other_scale(reference: Reference, x: Floats) -> bool:
    """Whether the cohort's spread is clearly beyond what any mix of classes would give."""
    if len(x) < _FEWEST_FOR_SCALE:
        return False
    margin = _CLEAR_SCALE * (1 + 2 / np.sqrt(x.size))
    widest = reference.variances + np.ptp(reference.means[reference.cases > 0], axis=0) ** 2 / 4
    # A marker can be all but silent outside its class, so sparse columns prove no narrowness.
    is_dense = (x != 0).mean() > 0.5
    is_narrower = is_dense and _spread_ratio(x, reference.variances) < 1 / margin
    return bool(is_narrower or _spread_ratio(x, widest) > margin)


def _sampling_variances(reference: Reference, x: Floats, mix: Floats) -> Floats:
    """Of the gap between the cohort's mean and the training means, if nothing has shifted."""
    of_training = (mix**2 / np.maximum(reference.cases, 1)).sum()
    return reference.variances * (1 / (~np.isnan(x)).sum(axis=0) + of_training)


def _shift_variances(reference: Reference, x: Floats) -> tuple[float, Floats]:
    """The prior variance of a shift common to all the columns, and of each column's own.

    Both are sized by the part of the cohort's mean that no mix of classes explains. Columns that
    moved more between the training studies are expected to move more.
    """
    means, gap = reference.means[reference.cases > 0], np.nanmean(x, axis=0)
    shape = reference.noise + reference.variances * (0.1 if reference.noise.any() else 1.0)
    root = np.sqrt(shape + reference.variances / len(x))
    mix = np.zeros(len(reference.cases))
    mix[reference.cases > 0] = nearest_mix(means / root, gap / root)
    gap, sampling = gap - mix @ reference.means, _sampling_variances(reference, x, mix)
    level = np.average(gap, weights=root**-2)
    by_chance = reference.covariance_of(root[:, None] ** -2 / (root**-2).sum())[0, 0]
    common = max(level**2 - 4 * by_chance * np.mean(sampling / reference.variances), 0.0)
    freedom = max(len(gap) - len(means), 0)
    squares = np.mean((gap - level * bool(common)) ** 2 / shape) * len(gap) / max(freedom, 1)
    size = max(squares - np.mean(sampling / shape) * (1 + np.sqrt(2 / max(freedom, 1))), 0.0)
    # With no columns to spare, a shift of about half an SD is as likely as none.
    return common, shape * (freedom * size + 0.25) / (freedom + 1)


def _mix(
    reference: Reference, slopes: Floats, x: Floats, codes: Ints, common: float, own: Floats
) -> tuple[Floats, Floats]:
    """In the model's own axes, and in others that use every column and so shift less."""
    is_known, center = reference.cases > 0, reference.shares @ reference.means
    means, shares = reference.means[is_known] - center, reference.shares[is_known]
    helpers = (means / (reference.variances + np.minimum(own, reference.noise))).T
    axes = np.hstack([slopes, helpers])
    axes /= np.maximum(np.sqrt(reference.variances @ axes**2), 1e-300)
    values, vectors = np.linalg.eigh(reference.covariance_of(axes))
    is_kept = values > 1e-6 * values[-1]
    axes = axes @ vectors[:, is_kept] / np.sqrt(values[is_kept])
    within, level = np.eye(axes.shape[1]), axes.sum(axis=0)
    has_moved = min(np.mean(own / reference.variances) / _SHARED_SHIFT, 1.0)
    shared = _SHARED_SHIFT * has_moved + 1 / reference.cases.sum()
    shifts = (axes.T * own) @ axes + common * np.outer(level, level) + shared * within
    rows = np.union1d(np.flatnonzero(codes >= 0), np.arange(0, len(x), len(x) // _MOST_ROWS + 1))
    filled = np.where(np.isnan(x[rows]), np.nanmean(x, axis=0), x[rows])
    place = np.where(codes >= 0, (np.cumsum(is_known) - 1)[codes], -1)
    return Mixture(means @ axes, within, shares, shifts).mix((filled - center) @ axes, place[rows])


@dataclass(frozen=True)
class Adaptation:
    """What `adapt` found in a cohort, kept for the summary of the adapted model."""

    n_rows: int
    n_labelled: int
    scale: float  # common to all the measurements
    shifts: Floats  # of the model's columns, in SDs within classes; 0 for a covariate
    mix: Floats  # the classes' estimated shares
    mix_se: Floats  # their standard errors, from not knowing the shift
    absent: Ints  # the model's columns that the cohort lacked
    errors: Floats  # (2,) modelled with and without those
    anchors: Fingerprints | None = None  # of the rows that were labelled
