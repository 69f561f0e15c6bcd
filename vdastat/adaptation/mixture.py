"""Telling a cohort's shift from its mix of classes. See docs/study-methods.md.

A row of class c is Gaussian about `shift + center + separation * (means[c] - center)`. Where the
classes overlap, the data cannot tell a shift from a mix, and the priors keep the fit in bounds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from vdastat.array_types import Array, Floats, Ints

_ITERATIONS, _SETTLED = 25, 2e-3  # EM stops once no share or shift moves by more than this.
# Real classes are not Gaussian, and beyond this many unlabelled rows that matters more than
# sampling error. So a larger cohort is weighted down to this size.
_MOST_TRUSTED = 50
# The training mix and the training covariance are priors that count as this many rows.
_SHARES_PRIOR, _COVARIANCE_PRIOR = 6, 30
# `separation` is how far apart a cohort's classes lie, over how far they did in training. Its prior
# has a mean of 1. It needs a lower limit, since at 0 any mix would fit a cohort of one class.
_SEPARATION_SD, _LEAST_SEPARATION = 0.3, 0.6
_MOST_STARTS = 6  # EM also starts with each of this many of the largest classes dominant.
_SINGLE_CLASS_ODDS = 0.01  # These are the prior odds that a cohort was gathered for a given class.
_DRAWS = 400  # Fisher's information is averaged over this many simulated rows.


@dataclass(frozen=True)
class Mixture:
    """What is expected before the cohort is seen."""

    means: Floats  # (k, d)
    covariance: Floats  # (d, d) within classes
    shares: Floats  # (k,) in training, all above 0
    shift_covariance: Floats  # (d, d)

    def mix(self, z: Floats, codes: Ints) -> tuple[Floats, Floats]:
        """The classes' shares of the rows `z` (n, d), and how uncertain the shift leaves them.

        `codes` is -1 where a row has no label. Modes are averaged by their posterior density.
        """
        k, n_unlabelled = len(self.shares), (codes < 0).sum()
        if not n_unlabelled:
            return np.bincount(codes, minlength=k) / len(codes), np.zeros(k)
        weights = np.where(codes < 0, min(_MOST_TRUSTED / n_unlabelled, 1.0), 1.0)
        barred = np.where((codes[:, None] == np.arange(k)) | (codes[:, None] < 0), 0.0, -np.inf)
        largest = np.eye(k)[np.argsort(-self.shares, kind="stable")[:_MOST_STARTS]]

        def climb(expected: Floats, start: Floats) -> _Mode:
            shift = z.mean(axis=0) - start @ self.means
            return self._climb(z, weights, barred, expected, start, shift)

        modes = [self._climb(z, weights, barred, self.shares, self.shares, np.zeros(z.shape[1]))]
        modes += [climb(self.shares, s) for s in (self.shares, *0.8 * largest + 0.2 * self.shares)]
        # A cohort can also have been gathered for one class.
        single = [climb(s, s) for s in 0.99 * largest + 0.01 * self.shares]
        odds = np.r_[np.zeros(len(modes)), np.full(len(single), np.log(_SINGLE_CLASS_ODDS))]
        modes += single
        chances = softmax(odds + [mode.log_density for mode in modes])
        mixes = np.array([mode.mix for mode in modes])
        mix = chances @ mixes
        variance = self._mix_variance(modes[int(chances.argmax())], weights, codes >= 0)
        return mix, np.sqrt(variance + chances @ (mixes - mix) ** 2)

    def _climb(
        self,
        z: Floats,
        weights: Floats,
        barred: Floats,
        expected: Floats,
        shares: Floats,
        shift: Floats,
    ) -> "_Mode":
        """The EM algorithm, to the nearest mode of the posterior."""
        total, center = weights.sum(), self.shares @ self.means
        contrasts, prior = self.means - center, np.linalg.inv(self.shift_covariance)
        z, separation, covariance = z - center, 1.0, self.covariance
        for _ in range(_ITERATIONS):
            precision = np.linalg.inv(covariance)
            scores = _scores(z - shift, separation * contrasts, precision, shares) + barred
            chances = _chances(scores)
            membership = chances * weights[:, None]
            sizes = weights @ chances
            before = np.r_[shares, shift]
            shares = (sizes + _SHARES_PRIOR * expected) / (total + _SHARES_PRIOR)
            unexplained = weights @ z - separation * sizes @ contrasts
            shift = np.linalg.solve(total * precision + prior, precision @ unexplained)
            moved = z - shift
            sums, white = membership.T @ moved, contrasts @ precision
            length = sizes @ (white * contrasts).sum(axis=1)
            separation = ((sums * white).sum() + _SEPARATION_SD**-2) / (length + _SEPARATION_SD**-2)
            separation = max(separation, _LEAST_SEPARATION)
            cross = separation * sums.T @ contrasts
            scatter = (
                (moved.T * weights) @ moved
                - cross
                - cross.T
                + separation**2 * (contrasts.T * sizes) @ contrasts
            )
            covariance = (scatter + _COVARIANCE_PRIOR * self.covariance) / (
                total + _COVARIANCE_PRIOR
            )
            if np.abs(np.r_[shares, shift] - before).max() < _SETTLED:
                break
        precision, volume = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
        scores = _scores(moved, separation * contrasts, precision, shares) + barred
        by_row = logsumexp(scores, axis=1) - ((moved @ precision) * moved).sum(axis=1) / 2
        log_density = (
            weights @ (by_row - volume / 2)
            + _SHARES_PRIOR * expected @ np.log(shares / expected)
            - shift @ prior @ shift / 2
            - ((separation - 1) / _SEPARATION_SD) ** 2 / 2
            - _COVARIANCE_PRIOR * (volume + np.trace(precision @ self.covariance)) / 2
        )
        mix = _chances(scores).mean(axis=0)
        return _Mode(float(log_density), mix, shares, separation * contrasts, covariance)

    def _mix_variance(self, mode: "_Mode", weights: Floats, is_labelled: Any) -> Floats:
        """From Fisher's information on the shift and the shares, less what mere sampling gives."""
        generator, (k, d) = np.random.default_rng(0), mode.contrasts.shape
        drawn = generator.choice(k, _DRAWS, p=mode.shares)
        precision = np.linalg.inv(mode.covariance)
        noise = generator.standard_normal((_DRAWS, d)) @ np.linalg.cholesky(mode.covariance).T
        z = mode.contrasts[drawn] + noise
        chances = softmax(_scores(z, mode.contrasts, precision, mode.shares), axis=1)
        to_shares = np.vstack([np.eye(k - 1), -np.ones(k - 1)])
        by_row = np.hstack(
            [(z - chances @ mode.contrasts) @ precision, chances / mode.shares @ to_shares]
        )
        information = weights[~is_labelled].sum() * by_row.T @ by_row / _DRAWS
        information[:d, :d] += np.linalg.inv(self.shift_covariance) + is_labelled.sum() * precision
        information[d:, d:] += (to_shares.T / mode.shares) @ to_shares  # one row, to keep it finite
        variance = np.diag(to_shares @ np.linalg.inv(information)[d:, d:] @ to_shares.T)
        return np.maximum(variance - mode.shares * (1 - mode.shares) / (weights.sum() + 1), 0.0)


@dataclass(frozen=True)
class _Mode:
    """Where one run of EM ended."""

    log_density: float
    mix: Floats  # the rows' mean chances of each class
    shares: Floats
    contrasts: Floats  # the class means about their centre
    covariance: Floats


def _scores(z: Floats, means: Floats, precision: Array, shares: Floats) -> Floats:
    white = means @ precision
    return z @ white.T - (white * means).sum(axis=1) / 2 + np.log(shares)


def _chances(scores: Floats) -> Floats:
    """The softmax of each row. With few classes, it is quicker done on the transpose."""
    odds = scores.T.copy()
    odds = np.exp(odds - odds.max(axis=0))
    return np.asarray((odds / odds.sum(axis=0)).T)
