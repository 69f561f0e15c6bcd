"""From each study's result to an interval for a new study, by random-effects meta-analysis."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from vdastat.array_types import Floats
from vdastat.metrics.intervals import UNDEFINED, Estimate, Z

# Fewer say so little of how studies differ that the interval would hold nearly every value.
FEWEST_STUDIES = 4


def prediction_limits(effects: Floats, variances: Floats) -> tuple[float, float]:
    """Where 95% of new studies' results should fall (Higgins, Thompson and Spiegelhalter 2009).

    The variance between studies is Paule and Mandel's. A new study is taken to be of the usual
    size, so the interval also holds its sampling error. With that, equal studies need a t with one
    degree of freedom fewer than their number, as any sample does.
    """
    from statsmodels.stats.meta_analysis import combine_effects

    if len(effects) < FEWEST_STUDIES:
        return np.nan, np.nan
    with np.errstate(all="ignore"):  # The studies may all agree exactly.
        found = combine_effects(effects, variances, method_re="pm")
    spread = np.sqrt(found.tau2 + found.var_eff_w_re + np.median(variances))
    reach = scipy.special.stdtrit(len(effects) - 1, 0.975) * spread
    return float(found.mean_effect_re - reach), float(found.mean_effect_re + reach)


def new_study_share(value: float, shares: Floats, sizes: Floats) -> Estimate:
    """For a share or an AUC, on Anscombe's (1948) arcsine scale.

    There a study's variance depends on its size alone. On the logit scale an extreme result gets
    little weight, which hides how much the studies differ.
    """
    angles = np.arcsin(np.sqrt((shares * sizes + 3 / 8) / (sizes + 3 / 4)))
    limits = np.sin(np.clip(prediction_limits(angles, 1 / (4 * sizes + 2)), 0, np.pi / 2)) ** 2
    usual = np.median(sizes)  # The way back is that of a new study, which is of the usual size.
    low, high = np.clip((limits * (usual + 3 / 4) - 3 / 8) / usual, 0, 1)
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
