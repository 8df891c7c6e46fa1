"""Milder inverse weights, for as long as the residuals give no reason for the full ones.

An outcome model's errors are mostly common to the arms. Those cancel in an effect under any weights
that bring the arms to one population, such as the overlap weights of Li, Morgan and Zaslavsky
(2018). Full inverse weights add only a check of the modelled effect where one arm is scarce, and in
a small sample that check is mostly noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sktmle._typing import Array
from sktmle.targeting._arm import Arm
from sktmle.targeting._fluctuation import significance

# A row keeps its full weights if their sum is at most √(n / this) times a trial's. So this many
# rows get overlap weights, and of 100,000 only those with chances under 1.6% are touched. A limit
# that grows with n keeps the estimate doubly robust and efficient. 225 and 900 did about as well.
_OVERLAP_ROWS = 400


def tempered(arms: Sequence[Arm], residuals: Sequence[Array]) -> list[Arm]:
    """The arms of one population, with less weight on its rows that have a scarce arm."""
    weight = arms[0].weight * arms[0].population
    in_trial = sum(weight.sum() / (weight @ arm.seen) for arm in arms)
    limit = in_trial * max(np.sqrt(np.count_nonzero(weight) / _OVERLAP_ROWS), 1)
    if (load := np.sum([arm.inverse_weight for arm in arms], axis=0)).max() <= limit:
        return list(arms)

    def tilted(tilt: Array) -> list[Arm]:
        return [replace(arm, inverse_weight=arm.inverse_weight * tilt).normalised() for arm in arms]

    tilt = np.minimum(limit / load, 1)
    misfit = max(map(significance, map(forgone, arms, tilted(tilt), residuals)))
    return list(arms) if misfit == 1 else tilted(tilt + misfit * (1 - tilt))


def forgone(arm: Arm, mild: Arm, residual: Array) -> Array:
    """Each row's term in the correction that the milder weights leave out."""
    full = arm.riesz_weight / arm.riesz_weight.sum()
    return np.asarray((full - mild.riesz_weight) * (residual - mild.riesz_weight @ residual))
