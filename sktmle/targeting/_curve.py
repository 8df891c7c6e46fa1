"""An arm's doubly robust distribution function, whose inverse gives a quantile's uncertainty."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from sktmle._typing import Array
from sktmle.targeting._quantile import Quantile, QuantileProblem

_GRID_SIZE = 48
_WINDOW = 2.5  # standard errors on each side, over which the density is measured


@dataclass(frozen=True)
class Curve:
    """A distribution function at the observed outcomes. ``ties`` is each tied point's mass."""

    points: Array
    cdf: Array
    ties: Array

    @classmethod
    def of(cls, problem: QuantileProblem, augmented: bool) -> "Curve":
        """The weighted empirical CDF, plus if ``augmented`` the correction of equation 3.

        The correction is smooth, so it is computed on a grid and interpolated by rank.
        """
        arm, support = problem.arm, problem.support
        cdf = support.ranks
        if augmented:
            rank, grid = np.cumsum(support.counts), support.spread(_GRID_SIZE)
            imbalance = arm.share - arm.leverage
            correction = [imbalance @ problem.outcome_cdf(point) for point in support.points[grid]]
            cdf = cdf * arm.leverage.sum() + np.interp(rank, rank[grid], correction)
            cdf = np.clip(isotonic_regression(cdf).x, 0, 1)
            cdf[-1] = 1.0
        return cls(support.points, cdf, np.diff(support.ranks, prepend=0) * support.tied)

    def inverse(self, level: Array | float) -> Array:
        position = np.searchsorted(self.cdf, np.asarray(level) - 1e-12)
        return np.asarray(self.points[np.minimum(position, len(self.points) - 1)])

    def sparsity(self, level: float, error: float) -> float:
        """1 / f(θ), as the slope of the inverse over the CDF's own interval (Woodruff 1952)."""
        reach = max(_WINDOW * error, 1.5 / len(self.points))
        # A window that reached the last observation would let one outlier set the slope.
        lower, upper = max(level - reach, level / 4), min(level + reach, 1 - (1 - level) / 4)
        return float(self.inverse(upper) - self.inverse(lower)) / (upper - lower)

    def has_mass(self, low: float, high: float, error: float) -> bool:
        """Is there a point mass in [low, high] that is large beside the CDF's error?"""
        ties = self.ties[(self.points >= low) & (self.points <= high)]
        return bool(ties.max(initial=0) > error)


def cdf_influence(problem: QuantileProblem, quantile: Quantile, level: float) -> Array:
    """The influence values of F(θ). Times -1 / f(θ), they are those of θ (equation 2)."""
    arm, below, chance = problem.arm, problem.arm.y <= quantile.value, quantile.probability
    values = arm.influence(below, chance, level)
    if np.ptp(chance) == 0:  # there is no outcome model
        return values
    return values + arm.steadied(below, chance, chance * (1 - chance) * arm.inverse_weight, 3)
