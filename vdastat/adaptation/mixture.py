"""Telling a cohort's shift from its mix of classes, in a few coordinates. See docs/studies.md.

A row of class c is Gaussian about `shift + center + reach * (means[c] - center)`. The priors keep
the fit from running away where the classes overlap, and the data cannot tell the two apart.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from vdastat.array_types import Array, Floats, Ints

_ITERATIONS, _SETTLED = 25, 2e-3
_MOST_TRUSTED = 50  # unlabelled rows; beyond these, the model's flaws outweigh sampling error
_SHARES_PRIOR, _COVARIANCE_PRIOR = 6, 30  # in rows
_REACH_SD = 0.3  # training exaggerates how far apart the classes are, and labs differ
_LEAST_REACH = 0.6  # with none, any mix would fit a cohort of one class
_MOST_STARTS = 6  # that each have one class dominate
_SINGLE_CLASS_ODDS = 0.01  # of each such cohort, against a mixed one
_DRAWS = 400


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
        se = self._mix_variance(modes[int(chances.argmax())], weights, codes >= 0)
        return mix, np.sqrt(se + chances @ (mixes - mix) ** 2)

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
        spokes, prior = self.means - center, np.linalg.inv(self.shift_covariance)
        z, reach, covariance = z - center, 1.0, self.covariance
        for _ in range(_ITERATIONS):
            precision = np.linalg.inv(covariance)
            scores = _scores(z - shift, reach * spokes, precision, shares) + barred
            chances = _chances(scores)
            membership = chances * weights[:, None]
            sizes = weights @ chances
            before = np.r_[shares, shift]
            shares = (sizes + _SHARES_PRIOR * expected) / (total + _SHARES_PRIOR)
            unexplained = weights @ z - reach * sizes @ spokes
            shift = np.linalg.solve(total * precision + prior, precision @ unexplained)
            moved = z - shift
            sums, white = membership.T @ moved, spokes @ precision
            length = sizes @ (white * spokes).sum(axis=1)
            reach = ((sums * white).sum() + _REACH_SD**-2) / (length + _REACH_SD**-2)
            reach = max(reach, _LEAST_REACH)
            cross = reach * sums.T @ spokes
            scatter = (
                (moved.T * weights) @ moved
                - cross
                - cross.T
                + reach**2 * (spokes.T * sizes) @ spokes
            )
            covariance = (scatter + _COVARIANCE_PRIOR * self.covariance) / (
                total + _COVARIANCE_PRIOR
            )
            if np.abs(np.r_[shares, shift] - before).max() < _SETTLED:
                break
        precision, volume = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
        scores = _scores(moved, reach * spokes, precision, shares) + barred
        by_row = logsumexp(scores, axis=1) - ((moved @ precision) * moved).sum(axis=1) / 2
        log_density = (
            weights @ (by_row - volume / 2)
            + _SHARES_PRIOR * expected @ np.log(shares / expected)
            - shift @ prior @ shift / 2
            - ((reach - 1) / _REACH_SD) ** 2 / 2
            - _COVARIANCE_PRIOR * (volume + np.trace(precision @ self.covariance)) / 2
        )
        mix = _chances(scores).mean(axis=0)
        return _Mode(float(log_density), mix, shares, reach * spokes, covariance)

    def _mix_variance(self, mode: "_Mode", weights: Floats, is_labelled: Any) -> Floats:
        """From Fisher's information on the shift and the shares, less what mere sampling gives."""
        generator, (k, d) = np.random.default_rng(0), mode.spokes.shape
        drawn, precision = (
            generator.choice(k, _DRAWS, p=mode.shares),
            np.linalg.inv(mode.covariance),
        )
        noise = generator.standard_normal((_DRAWS, d)) @ np.linalg.cholesky(mode.covariance).T
        z = mode.spokes[drawn] + noise
        chances = softmax(_scores(z, mode.spokes, precision, mode.shares), axis=1)
        to_shares = np.vstack([np.eye(k - 1), -np.ones(k - 1)])
        by_row = np.hstack(
            [(z - chances @ mode.spokes) @ precision, chances / mode.shares @ to_shares]
        )
        information = weights[~is_labelled].sum() * by_row.T @ by_row / _DRAWS
        information[:d, :d] += np.linalg.inv(self.shift_covariance) + is_labelled.sum() * precision
        information[d:, d:] += (to_shares.T / mode.shares) @ to_shares  # one row, to keep it finite
        variance = np.diag(to_shares @ np.linalg.inv(information)[d:, d:] @ to_shares.T)
        return np.maximum(variance - mode.shares * (1 - mode.shares) / (weights.sum() + 1), 0.0)


@dataclass(frozen=True)
class _Mode:
    log_density: float
    mix: Floats  # the rows' mean chances of each class
    shares: Floats
    spokes: Floats  # the class means about their centre
    covariance: Floats


def _scores(z: Floats, means: Floats, precision: Array, shares: Floats) -> Floats:
    white = means @ precision
    return z @ white.T - (white * means).sum(axis=1) / 2 + np.log(shares)


def _chances(scores: Floats) -> Floats:
    """The softmax of each row. With few classes, it is quicker done on the transpose."""
    odds = scores.T.copy()
    odds = np.exp(odds - odds.max(axis=0))
    return np.asarray((odds / odds.sum(axis=0)).T)
