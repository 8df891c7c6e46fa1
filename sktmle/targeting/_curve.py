"""An arm's doubly robust distribution function, whose inverse gives a quantile's uncertainty."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from sktmle._typing import Array
from sktmle.targeting._quantile import QuantileProblem

_GRID_SIZE = 48  # points at which the smooth correction is computed, each a pass over the rows
_WINDOW = 2.5  # standard errors on each side, over which the density is measured
_FEWEST_ROWS = 1.5  # on each side, so that the window always spans an observation
# A tail's probability is known no better than this, relatively, with under 50 rows beyond.
_FAR_TAIL = 0.14
_LOPSIDED = 2.5  # a ratio of the window's sides that chance seldom gives


@dataclass(frozen=True)
class Curve:
    """A distribution function at the observed outcomes. ``ties`` is each tied point's mass."""

    points: Array
    cdf: Array
    ties: Array
    n_rows: int
    is_lattice: bool

    @classmethod
    def of(cls, problem: QuantileProblem, augmented: bool) -> "Curve":
        """The weighted empirical CDF, plus if ``augmented`` the correction of equation 3.

        The correction is smooth, so it is computed on a grid and interpolated by rank.
        """
        arm, support = problem.arm, problem.support
        cdf = support.ranks
        if augmented:
            rank, grid = np.cumsum(support.counts), support.spread(_GRID_SIZE)
            imbalance = arm.share - arm.riesz_weight
            correction = [imbalance @ problem.outcome_cdf(point) for point in support.points[grid]]
            cdf = cdf * arm.riesz_weight.sum() + np.interp(rank, rank[grid], correction)
            cdf = np.clip(isotonic_regression(cdf).x, 0, 1)
            cdf[-1] = 1.0
        ties = np.diff(support.ranks, prepend=0) * support.tied
        return cls(support.points, cdf, ties, int(support.counts.sum()), support.is_lattice)

    def inverse(self, level: Array | float) -> Array:
        position = np.searchsorted(self.cdf, np.asarray(level) - 1e-12)
        return np.asarray(self.points[np.minimum(position, len(self.points) - 1)])

    def shifted(self, level: float, shift: Array) -> Array:
        return self.inverse(level + shift)

    def sparsity(self, level: float, error: float) -> float:
        """1 / f(θ), as the slope of the inverse over the CDF's own interval (Woodruff 1952)."""
        reach = max(_WINDOW * error, _FEWEST_ROWS / self.n_rows)
        # A window that reached the last observation would let one outlier set the slope.
        lower, upper = max(level - reach, level / 4), min(level + reach, 1 - (1 - level) / 4)
        return float(self.inverse(upper) - self.inverse(lower)) / (upper - lower)

    def has_mass(self, low: float, high: float, error: float) -> bool:
        """Is there a point mass in [low, high] that is large beside the CDF's error?"""
        ties = self.ties[self.points.searchsorted(low) : self.points.searchsorted(high, "right")]
        return bool(ties.max(initial=0) > error)

    def is_straight(self, level: float, error: float, resolution: float) -> bool:
        """Does one slope describe the inverse over the CDF's interval, as Wald's interval needs?

        Steps lower than ``resolution`` are too fine to matter.
        """
        low, middle, high = self.inverse(level + _WINDOW * error * np.array([-1, 0, 1]))
        shorter, longer = sorted([middle - low, high - middle])
        return not (
            error > _FAR_TAIL * min(level, 1 - level)
            or longer > _LOPSIDED * shorter
            or self.has_mass(low, high, resolution)
        )
