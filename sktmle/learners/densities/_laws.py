"""Continuous laws on the latent axis, one for each row.

``cdf`` and ``density`` take one value for all rows, or one for each.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import expit, ndtr, ndtri

from sktmle._typing import Array
from sktmle.learners.densities._axis import spread_of, weighted_quantiles


class Law(Protocol):
    def cdf(self, value: Array) -> Array: ...

    def log_density(self, value: Array) -> Array: ...

    def take(self, rows: Array) -> "Law": ...


@dataclass(frozen=True)
class ScoreMap:
    """An increasing map: linear between its knots, and logarithmic beyond them."""

    knots: Array
    scores: Array
    reach: float  # the score over which a tail bends from linear to logarithmic

    @classmethod
    def normal(cls, values: Array, weight: Array, kinks: Array) -> "ScoreMap":
        """The map under which the values are about standard normal."""
        levels = _levels(len(values), 1.5)
        knots = weighted_quantiles(values, weight, levels)
        kinks = kinks[(kinks > knots[0]) & (kinks < knots[-1])]
        at_kinks = np.array([weight[values <= kink].sum() / weight.sum() for kink in kinks])
        return cls._through(np.r_[knots, kinks], ndtri(np.r_[levels, at_kinks]), reach=1.0)

    @classmethod
    def logistic(cls, values: Array, weight: Array) -> "ScoreMap":
        """The map whose expit is a smoothed distribution function of the values."""
        levels = _levels(len(values), 1.0)
        knots = weighted_quantiles(values, weight, levels)
        return cls._through(knots, np.log(levels / (1 - levels)), reach=5.0)

    @classmethod
    def _through(cls, knots: Array, scores: Array, reach: float) -> "ScoreMap":
        knots, scores = np.sort(knots), np.sort(scores)
        rises = (np.diff(knots) > 1e-9 * np.ptp(knots)) & (np.diff(scores) > 1e-9)
        keep = np.r_[True, rises]
        if keep.sum() < 2:
            return cls(knots[0] + np.array([-1, 1]) * spread_of(knots), np.array([-1, 1]), reach)
        return cls(knots[keep], scores[keep], reach)

    def __call__(self, value: Array) -> Array:
        value = np.asarray(value)
        score = np.asarray(np.interp(value, self.knots, self.scores))
        if (beyond := (value < self.knots[0]) | (value > self.knots[-1])).any():
            below, above = self._excess(value[beyond])
            score[beyond] += self.reach * (np.log1p(above) - np.log1p(below))
        return score

    def log_slope(self, value: Array) -> Array:
        slopes = np.diff(self.scores) / np.diff(self.knots)
        piece = np.clip(np.searchsorted(self.knots, value) - 1, 0, len(slopes) - 1)
        return np.asarray(np.log(slopes[piece]) - np.log1p(sum(self._excess(value))))

    def _excess(self, value: Array) -> tuple[Array, Array]:
        rates = np.diff(self.scores) / np.diff(self.knots) / self.reach
        return (
            np.maximum(self.knots[0] - value, 0) * rates[0],
            np.maximum(value - self.knots[-1], 0) * rates[-1],
        )


def _levels(n: int, fineness: float) -> Array:
    """About n^(1/3) levels, evenly spaced as normal scores, with a few rows beyond each end."""
    end = -ndtri(min(3 / (n + 1), 0.25))
    return np.asarray(ndtr(np.linspace(-end, end, 2 + int(fineness * n ** (1 / 3)))))


@dataclass(frozen=True)
class LocationScale:
    """score(value) = location + scale * residual, with normal residuals unless given."""

    location: Array
    scale: Array
    residuals: ScoreMap | None
    score: ScoreMap | None

    def take(self, rows: Array) -> "LocationScale":
        scale = self.scale[rows] if np.ndim(self.scale) else self.scale
        return replace(self, location=self.location[rows], scale=scale)

    def cdf(self, value: Array) -> Array:
        z = self._standardised(value)
        return np.asarray(ndtr(z) if self.residuals is None else expit(self.residuals(z)))

    def log_density(self, value: Array) -> Array:
        z = self._standardised(value)
        if self.residuals is None:
            density = -0.5 * (np.clip(z, -1e100, 1e100) ** 2 + np.log(2 * np.pi))
        else:
            odds = np.abs(self.residuals(z))
            density = self.residuals.log_slope(z) - odds - 2 * np.log1p(np.exp(-odds))
        stretch = 0 if self.score is None else self.score.log_slope(value)
        return np.asarray(density - np.log(self.scale) + stretch)

    def _standardised(self, value: Array) -> Array:
        return ((value if self.score is None else self.score(value)) - self.location) / self.scale


@dataclass(frozen=True)
class Polygon:
    """A distribution function that is linear between knots.

    Either ``knots`` or ``levels`` is rows by knots, and the other is shared by all rows.
    """

    knots: Array
    levels: Array

    def take(self, rows: Array) -> "Polygon":
        return Polygon(
            *(part if part.ndim == 1 else part[rows] for part in (self.knots, self.levels))
        )

    def cdf(self, value: Array) -> Array:
        left, width, low, rise = self._piece(value)
        inside = np.clip(value - left, 0, width) / np.where(width > 0, width, 1)
        return np.asarray(low + rise * np.where(width > 0, inside, value >= left))

    def log_density(self, value: Array) -> Array:
        left, width, _, rise = self._piece(value)
        inside = (value >= left) & (value <= left + width) & (width > 0)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(inside * rise / np.where(width > 0, width, 1)))

    def _piece(self, value: Array) -> tuple[Array, Array, Array, Array]:
        if self.knots.ndim == 1:
            count = np.searchsorted(self.knots, value, side="right")
        else:
            count = (self.knots <= np.asarray(value)[..., None]).sum(axis=1)
        piece = np.clip(count - 1, 0, self.knots.shape[-1] - 2)
        left, right, low, high = (
            _pick(table, piece + step) for table in (self.knots, self.levels) for step in (0, 1)
        )
        return left, right - left, low, high - low


@dataclass(frozen=True)
class Recalibrated:
    """A law whose ranks have a law of their own, in place of the uniform."""

    base: LocationScale
    ranks: Polygon

    def take(self, rows: Array) -> "Recalibrated":
        return Recalibrated(self.base.take(rows), self.ranks.take(rows))

    def cdf(self, value: Array) -> Array:
        return self.ranks.cdf(self.base.cdf(value))

    def log_density(self, value: Array) -> Array:
        rank = np.clip(self.base.cdf(value), 1e-12, 1 - 1e-12)
        return np.asarray(self.base.log_density(value) + self.ranks.log_density(rank))


def _pick(table: Array, column: Array) -> Array:
    if table.ndim == 1 or np.ndim(column) == 0:
        return np.asarray(table[..., column], dtype=float)
    return np.asarray(table[np.arange(len(table)), column], dtype=float)
