"""From a statistic to a p-value: on one side or two, at one look or all, alone or among many."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr, chdtrc, log_ndtr, ndtr, ndtri
from scipy.stats import false_discovery_control

from sktmle._typing import Array

_DIRECTIONS = 20_000  # fixed draws, which give a critical value to about 0.005
_SMALLEST_STEP = 1e-4  # of the p-values that those draws can judge; smaller ones keep Holm's


@dataclass(frozen=True)
class Boundary:
    """The values of a standard normal statistic at which a test rejects.

    With a ``precision``, it holds at every look. That is the normal mixture of Robbins (1970),
    which Waudby-Smith et al. (2024) carry over to estimates that are only asymptotically normal.
    """

    side: int = 0  # 1 if the alternative is above the null, -1 if below, and 0 for both
    precision: float | None = None  # the estimate's, over that of the mixture of effects

    @classmethod
    def sequential(cls, side: int, level: float, share: float) -> "Boundary":
        """For a sample that is this ``share`` of the size at which it is to be tightest."""
        log_odds = -2 * np.log(min((1 - level) * (1 + abs(side)), 0.5))
        return cls(side, share * (log_odds + np.log1p(log_odds)))

    def p_value(self, statistic: Array) -> Array:
        z = self.side * statistic if self.side else np.abs(statistic)
        if self.precision is None:
            return np.asarray((2 - abs(self.side)) * ndtr(-z))
        return np.asarray(np.exp(-np.maximum(self._log_evidence(z, self.precision), 0)))

    def critical(self, alpha: float) -> float:
        if (precision := self.precision) is None:
            return float(-ndtri(alpha / (2 - abs(self.side))))
        both = np.sqrt((1 + 1 / precision) * np.log((1 + precision) / alpha**2))
        if not self.side:
            return float(both)
        return float(
            brentq(lambda z: self._log_evidence(z, precision) + np.log(alpha), 0, both + 1)
        )

    def _log_evidence(self, z: Array, precision: float) -> Array:
        """The log of the likelihood ratio, averaged over the mixture or over its upper half."""
        shrunk = np.clip(z, -1e6, 1e6) * np.sqrt(precision / (1 + precision))
        half = np.log(2) + log_ndtr(shrunk) if self.side else 0.0
        return np.asarray((shrunk**2 - np.log1p(precision)) / 2 + half)

    def simultaneous(self, alpha: float, correlation: Array) -> float:
        """The critical value for the largest of these correlated statistics."""
        alone, bonferroni = self.critical(alpha), self.critical(alpha / len(correlation))
        if self.precision is not None:  # the law of a largest statistic holds at one look only
            return bonferroni
        reaches, rank = self._reaches(correlation)
        reach = reaches.max(axis=0)
        if chdtr(rank, (1e-9 / reach) ** 2).mean() > 1 - alpha:
            return max(alone, 0.0)
        found = brentq(lambda c: chdtr(rank, (c / reach) ** 2).mean() - (1 - alpha), 0, 40)
        return float(np.clip(found, alone, bonferroni))

    def adjusted(self, p_values: Array, correlation: Array, method: str) -> Array:
        """The p-values of a family, adjusted by "stepdown", "holm" or "fdr"."""
        if method == "fdr":
            return np.asarray(false_discovery_control(p_values))
        order = np.argsort(p_values, kind="stable")
        ordered = p_values[order]
        steps = np.minimum(ordered * np.arange(len(order), 0, -1), 1)
        if method == "stepdown":
            # Each statistic meets the largest of itself and all that are smaller.
            reaches, rank = self._reaches(correlation[np.ix_(order, order)])
            reaches = np.maximum.accumulate(reaches[::-1])[::-1]
            for k, z in enumerate(map(self.critical, ordered)):
                if z > 0 and steps[k] > _SMALLEST_STEP:
                    tail = chdtrc(rank, (z / reaches[k]) ** 2).mean()
                    steps[k] = np.clip(tail, ordered[k], steps[k])
        return np.asarray(np.maximum.accumulate(steps)[np.argsort(order)])

    def _reaches(self, correlation: Array) -> tuple[Array, int]:
        """Statistics by directions: each one's size at a radius of 1. Also the dimension.

        Correlated normals are a direction times a chi radius. Only the directions are drawn, and
        the radius is integrated exactly. The correlation may be singular.
        """
        values, vectors = np.linalg.eigh(correlation)
        factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9]
        directions = np.random.default_rng(0).standard_normal((factor.shape[1], _DIRECTIONS))
        if self.side:  # with their mirror images, so that just half of them point the right way
            directions = np.hstack([directions, -directions])
        reaches = factor @ directions / np.linalg.norm(directions, axis=0)
        return np.maximum(reaches if self.side else np.abs(reaches), 1e-100), factor.shape[1]
