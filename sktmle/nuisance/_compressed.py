"""A conditional distribution in a few bytes a row, for tables whose rows are very many.

Any conditional CDF can start a doubly robust method. This one keeps the model's log odds at a few
knots. Between and beyond them it follows the arm's marginal CDF, with its point masses and tails.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr

from sktmle._typing import Array
from sktmle.learners.densities import Distribution
from sktmle.targeting import Support, rowwise

_POINTS = 1000  # at which the marginal CDF is kept
# The knots' marginal levels. For the deciles and what lies between them, 16 from 0.009 to 0.991
# give the model's own standard errors, even if X explains 99.8% of the variance of Y.
_CENTRAL_LEVELS = np.sin(np.linspace(0, np.pi / 2, 18)[1:-1]) ** 2
_ALL_LEVELS = ndtr(np.linspace(-4.5, 4.5, 64))  # for targets that look into the tails
_LARGE_MASS = 0.01  # which gets a knot on each side, if one of those levels falls in it
_STEP, _MOST_STEPS = 0.08, 127  # of the log odds, so that one byte reaches a chance of 4e-5


@dataclass(frozen=True)
class MarginalGrid:
    """An arm's marginal CDF, and the outcomes at which each row's own is kept."""

    points: Array
    scores: Array  # the marginal log odds of being at or below each point
    knots: Array  # positions among the points

    @classmethod
    def of(cls, y: Array, with_tails: bool) -> "MarginalGrid":
        support = Support.of(y, np.ones(len(y)))
        chosen, at_most = support.spread(_POINTS), np.cumsum(support.counts)
        jumps = np.union1d(0, chosen[support.tied[chosen]])
        points, first = np.unique(
            np.r_[support.points[chosen], np.nextafter(support.points[jumps], -np.inf)],
            return_index=True,
        )
        counts = np.r_[at_most[chosen], (at_most - support.counts)[jumps]][first]
        levels = (counts + 0.5) / (len(y) + 1)
        upper = np.clip(
            levels.searchsorted(_ALL_LEVELS if with_tails else _CENTRAL_LEVELS), 1, len(levels) - 1
        )
        knots = np.r_[upper, upper[np.diff(levels)[upper - 1] > _LARGE_MASS] - 1]
        return cls(points, logit(levels), knots[np.unique(levels[knots], return_index=True)[1]])

    def steps(self, distribution: Distribution, dither: Array) -> Array:
        """Rows by knots: the log odds, in steps. A ``dither`` from 0 to 1 rounds without bias."""
        table = np.maximum.accumulate(distribution.table(self.points[self.knots]), axis=1)
        steps = np.floor(logit(np.clip(table, 0, 1)) / _STEP + dither[:, None])
        return np.asarray(np.clip(steps, -_MOST_STEPS, _MOST_STEPS), dtype=np.int8)


@dataclass(frozen=True)
class CompressedCdf(Distribution):
    grid: MarginalGrid
    steps: Array  # rows by knots

    def take(self, rows: Array) -> Distribution:
        return CompressedCdf(self.grid, self.steps[rows])

    def cdf(self, threshold: Array | float) -> Array:
        points, knots = self.grid.points, self.grid.scores[self.grid.knots]
        score = np.interp(threshold, points, self.grid.scores)
        place = np.interp(score, knots, np.arange(len(knots)))
        below = np.minimum(place.astype(int), len(knots) - 2)
        rows = np.arange(len(self.steps)) if np.ndim(threshold) else slice(None)
        low, high = self.steps[rows, below], self.steps[rows, below + 1]
        beyond = np.select([threshold <= points[0], threshold >= points[-1]], [-np.inf, np.inf])
        shift = score - np.clip(score, knots[0], knots[-1]) + beyond
        return rowwise(_between, low, high, place - below, shift)


def _between(low: Array, high: Array, share: Array, shift: Array) -> Array:
    return np.asarray(expit(_STEP * (low + share * np.subtract(high, low, dtype=float)) + shift))
