"""Intervals for where Wald's fail: a quantile at a point mass, and a variance near zero."""

from collections.abc import Sequence

import numpy as np

from sktmle._typing import Array
from sktmle.inference._inference import CRITICAL_VALUES


def contrast_intervals(
    estimates: Sequence[float], tables: Sequence[Array], discrete: bool
) -> Array:
    """Intervals for the last arm's quantile minus the first's, from the arms' own.

    The margins add in squares. If both arms are ``discrete`` they add in full, since each can
    then be wrong by a whole step with high probability.
    """
    if len(tables) == 1:
        return tables[0]
    control, treated = tables[0][:, ::-1], tables[1]
    if discrete:
        return np.asarray(treated - control)
    margins = np.hypot(treated - estimates[1], control - estimates[0])
    return np.asarray(estimates[1] - estimates[0] + margins * [-1, 1])


def variance_intervals(variance: float, error: float, allowance: float) -> Array:
    """Intervals for a variance, built on the scale of its root.

    There the standard ``error`` stays finite as the variance goes to zero. The upper end adds the
    ``allowance`` for the estimate's downward bias.
    """
    ends = np.maximum(np.sqrt(max(variance, 0)) + np.outer(CRITICAL_VALUES, [-error, error]), 0)
    return np.asarray(ends**2 + [0, allowance])
