"""Whether a set of columns says anything of the classes, beyond some covariates.

The statistic is that of the global test (Goeman, van Houwelingen and Finos 2011): the sum of the
columns' squared scores at the covariates' multinomial logit, over its part that comes from single
cases. Its null distribution is not theirs. It comes from flipping the signs of the residuals, as in
Hemerik, Goeman and Finos (2020), since a subject's rows can then be flipped together. The columns
are never shuffled, so they keep their correlation with the covariates.
"""

import numpy as np
import scipy.linalg

from vdastat.array_types import Floats, Ints
from vdastat.matrices import chunks
from vdastat.prediction.logit import Logit

N_FLIPS = 1999
_RIDGE = 0.01  # in cases; it only keeps the logit finite where the covariates part the classes


def global_test(
    gram: Floats, covariates: Floats, codes: Ints, weights: Floats, subjects: Ints, seed: int
) -> float:
    """The p-value. `gram` is X X' of the columns to test, and `covariates` has no intercept."""
    codes, subjects = (np.unique(own, return_inverse=True)[1] for own in (codes, subjects))
    n, k = len(codes), codes.max() + 1
    basis = scipy.linalg.orth(np.column_stack([np.ones(n), covariates]))
    if k < 2 or subjects.max() <= basis.shape[1]:
        return np.nan
    logit = Logit(basis.T * np.sqrt(n), codes, weights / weights.sum(), _RIDGE / n)
    parameters, _ = logit.fit(tol=1e-6)
    _, chances = logit.value_and_chances(parameters, np.zeros(len(parameters)))
    residuals = ((codes == np.arange(k)[:, None]) - chances) * weights

    def unexplained(by_row: Floats) -> Floats:
        return by_row - by_row @ basis @ basis.T

    gram = unexplained(unexplained(gram).T)
    within = gram * (subjects[:, None] == subjects)
    if within.trace() <= 1e-9 * n:  # The columns only repeat the covariates.
        return 1.0

    def statistics(signs: Floats) -> Floats:
        flipped = unexplained(signs[:, None] * residuals).reshape(-1, n)
        whole, own = (
            ((flipped @ g) * flipped).reshape(len(signs), -1).sum(1) for g in (gram, within)
        )
        return np.asarray(whole / own)

    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (N_FLIPS, subjects.max() + 1))
    null = [statistics(signs[part][:, subjects]) for part in chunks(N_FLIPS, n * k)]
    as_large = np.concatenate(null) >= statistics(np.ones((1, n)))[0] * (1 - 1e-9)
    return float((as_large.sum() + 1) / (N_FLIPS + 1))
