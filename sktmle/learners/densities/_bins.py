"""Histogram bins after Denby and Mallows (2009)."""

import numpy as np

from sktmle._typing import Array


def denby_mallows_edges(y: Array, weight: Array, n_bins: int, slope: float) -> Array:
    """Where the parallel lines x + slope * F = constant cut the empirical CDF, F.

    x is the outcome scaled to [0, 1]. Slope 0 gives bins of equal width, and infinity bins of
    equal mass (Díaz 2017, Appendix B).
    """
    values, index = np.unique(y, return_inverse=True)
    if len(values) < 2:
        return values
    mass = np.bincount(index, weight)
    ranks = np.cumsum(mass) - mass / 2
    x, ecdf = ((v - v[0]) / (v[-1] - v[0]) for v in (values, ranks))
    position = ecdf if np.isinf(slope) else (x + slope * ecdf) / (1 + slope)
    return np.asarray(np.interp(np.linspace(0, 1, n_bins + 1), position, values))
