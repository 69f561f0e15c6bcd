"""From each study's result to an interval for a new study, by random-effects meta-analysis."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from vdastat.array_types import Floats
from vdastat.metrics.intervals import UNDEFINED, Estimate, Z

# With three studies the interval's multiplier is 12.7, and it holds nearly every value.
FEWEST_STUDIES = 4


def prediction_limits(effects: Floats, variances: Floats) -> tuple[float, float]:
    """Where 95% of new studies' results should fall (Higgins, Thompson and Spiegelhalter 2009).

    The variance between studies is Paule and Mandel's. A new study is taken to be of the usual
    size, so the interval also holds its sampling error.
    """
    from statsmodels.stats.meta_analysis import combine_effects

    if len(effects) < FEWEST_STUDIES:
        return np.nan, np.nan
    with np.errstate(all="ignore"):  # The studies may all agree exactly.
        found = combine_effects(effects, variances, method_re="pm")
    spread = np.sqrt(found.tau2 + found.var_eff_w_re + np.median(variances))
    reach = scipy.special.stdtrit(len(effects) - 2, 0.975) * spread
    return float(found.mean_effect_re - reach), float(found.mean_effect_re + reach)


def new_study_share(value: float, shares: Floats, sizes: Floats) -> Estimate:
    """For a share or an AUC, on the logit scale. Half a case each way keeps 0 and 1 finite."""
    hits, misses = shares * sizes + 0.5, (1 - shares) * sizes + 0.5
    low, high = scipy.special.expit(prediction_limits(np.log(hits / misses), 1 / hits + 1 / misses))
    return Estimate(value, float(np.minimum(low, value)), float(np.maximum(high, value)))


def new_study_coefficient(by_study: Sequence[Estimate]) -> Estimate:
    """From estimates with Wald intervals. The value is their mean, weighted by precision."""
    if not (defined := [own for own in by_study if not np.isnan(own.low)]):
        return UNDEFINED
    values = np.array([own.value for own in defined])
    variances = (np.ptp([own.interval for own in defined], axis=1) / (2 * Z)) ** 2
    value = float(np.average(values, weights=1 / variances))
    low, high = prediction_limits(values, variances)
    return Estimate(value, float(np.minimum(low, value)), float(np.maximum(high, value)))
