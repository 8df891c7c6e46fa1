"""Intervals that reach further on the side of a long tail.

A sample that lacks the rare large values has a low mean and a low variance, so Wald's interval
stops short of the truth. As in Wilson's interval, each end here takes the variance that the
estimate would have if the truth lay there. An arm that lacks those values cannot show how fast its
variance would grow, so the other arms are asked too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktmle._typing import Array
from sktmle.inference._allowances import NEGLIGIBLE, beyond_chance
from sktmle.inference._units import Shares
from sktmle.targeting import blocks

# The variance grows by this share of the skewness for each standard error. That matches the
# Cornish-Fisher expansion of a t statistic, (2 z² + 1) / 6, at the 95% level.
_GROWTH = 0.75
# An arm's variance is taken to be at most this many times the pooled one. With 1, a small arm whose
# spend is a third higher misses too often on one side; more than 1.5 adds width and little else.
_MOST_VARIANCE = 1.5


class PowerSums(NamedTuple):
    """Sums over one arm's units, of their parts in an error and of their shares of its weight.

    Several arms' sums are stacked field by field.
    """

    squares: Array
    cubes: Array
    sixths: Array
    share_squares: Array
    share_cubes: Array

    @classmethod
    def of(cls, totals: Array, shares: Shares) -> "PowerSums":
        sums = np.zeros(5)
        for rows in blocks(len(shares.of_units)):
            own = shares.of_units[rows]
            parts = totals[: len(shares.of_units)][rows] * (own > 0)
            cubes = parts * parts * parts
            sums += parts @ parts, cubes.sum(), cubes @ cubes, own @ own, (own * own) @ own
        return cls(*sums)


class Skew(NamedTuple):
    """What moves a critical value. Each field is a number, or has one for each estimate."""

    own: Array | float = 0.0  # the estimate's skewness, as its own sample shows it
    pooled: Array | float = 0.0  # the same, if its arms' residuals were alike
    most: Array | float = 1.0  # the largest factor that pooling may put on the standard error
    scale: Array | float = 1.0  # the standard error that these refer to, over the reported one

    @classmethod
    def of(
        cls, arms: Sequence[PowerSums], signs: Sequence[float], lenders: Sequence[PowerSums] = ()
    ) -> "Skew":
        """The sums are in units of the estimate's standard error.

        ``signs`` has that with which each arm's residuals enter. ``lenders`` are further arms,
        which the estimate does not use.
        """
        own, each = PowerSums(*np.array(arms).T), PowerSums(*np.array([*arms, *lenders]).T)
        if len(each.cubes) == 1:
            return cls(own=float(own.cubes[0]))
        sizes, signs = 1 / each.share_squares, [*signs, *np.ones(len(lenders))]
        second = np.average(each.squares / each.share_squares, weights=sizes)
        parts = sizes / sizes.sum() / each.share_cubes
        third = beyond_chance((signs * parts) @ each.cubes, parts**2 @ each.sixths)
        variance = second * own.share_squares.sum() + max(1 - own.squares.sum(), 0)
        return cls(
            own=beyond_chance(own.cubes.sum(), own.sixths.sum()),
            pooled=float(third * (own.share_cubes @ signs[: len(arms)]) / variance),
            most=float(np.sqrt(_MOST_VARIANCE * variance)),
        )

    def reach(self, critical: Array, side: int) -> Array:
        """How many standard errors from the estimate an end lies, above (1) or below (-1)."""
        own, pooled = (
            critical * np.exp(np.arcsinh(critical * growth / 2)) for growth in self._growths(side)
        )
        furthest = np.maximum(own, np.minimum(pooled, critical * self.most))
        return np.asarray(np.maximum(critical, furthest * self.scale / NEGLIGIBLE))

    def critical(self, reach: Array, side: Array) -> Array:
        """The inverse of ``reach``."""
        far = np.minimum(reach, 1e150) * NEGLIGIBLE / self.scale
        own, pooled = (far / np.sqrt(1 + growth * far) for growth in self._growths(side))
        return np.asarray(np.minimum(reach, np.minimum(own, np.maximum(pooled, far / self.most))))

    def _growths(self, side: Array | int) -> list[Array]:
        return [_GROWTH * np.maximum(side * np.asarray(one), 0) for one in (self.own, self.pooled)]
