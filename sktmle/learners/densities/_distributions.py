"""Per-row distributions of the outcome, which need no learner to be evaluated."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from sktmle._typing import Array
from sktmle.learners.densities._axis import Axis
from sktmle.learners.densities._laws import Law, Polygon

_SPIKE_WIDTH = 1e-6  # of the outcome's spread: a mass that is hit beats any smooth density


class Distribution(ABC):
    """One distribution for each of a number of rows."""

    @abstractmethod
    def cdf(self, threshold: Array | float) -> Array:
        """P(Y <= threshold) by row, at one threshold for all rows or one for each."""

    def log_density(self, y: Array) -> Array:
        """The log of the mass where y is a point mass, and of the density elsewhere."""
        raise NotImplementedError

    def log_likelihood(self, y: Array, masses: Array) -> Array:
        """The log-likelihood against counting measure on these masses, and length elsewhere.

        Distributions can be compared on it, in any unit of y, whatever masses they have themselves.
        """
        values = self._log_height(y)
        for mass in masses:
            jump = self.cdf(mass) - self.cdf(np.nextafter(mass, -np.inf))
            values = np.where(y == mass, log_mass(jump), values)
        return values

    def _log_height(self, y: Array) -> Array:
        """The log-density, with each point mass taken as a narrow spike."""
        return self.log_density(y)

    def compact(self) -> "Distribution":
        """A version that holds no learner and no covariates."""
        return self

    def take(self, rows: Array) -> "Distribution":
        """Those of these rows. Only a ``compact`` one can give them."""
        raise NotImplementedError

    def table(self, thresholds: Array) -> Array:
        return np.column_stack([self.cdf(threshold) for threshold in thresholds])

    def quantile(self, level: Array | float) -> Array:
        """The least y at which the CDF reaches the level.

        Bisection over the floats themselves takes 64 steps at any scale, and ends exactly on
        a point mass.
        """
        high = np.full(len(self.cdf(0.0)), np.float64(1e150).view(np.int64))
        low = -high
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
            reached = self.cdf(_as_float(middle)) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return _as_float(high)

    def mean(self, points: Array, values: Array | None = None) -> Array:
        """The mean by row, with all mass moved to the nearest of these sorted points.

        With ``values``, it is the mean of the function that takes those values there. Given a
        table of several functions by points, the result is functions by rows.
        """
        cuts, values = (points[1:] + points[:-1]) / 2, points if values is None else values
        total = np.multiply.outer(values[..., 0], np.ones(len(self.cdf(points[0]))))
        for cut, gap in zip(cuts, np.diff(values).T, strict=True):
            if np.any(gap):
                total += np.multiply.outer(gap, 1 - self.cdf(cut))
        return total


def _as_float(rank: Array) -> Array:
    return np.asarray(np.copysign(np.abs(rank).view(np.float64), rank))


@dataclass(frozen=True)
class Tails:
    """A small share of a Cauchy law, which leaves no outcome impossible."""

    share: float
    centre: float
    scale: float


@dataclass(frozen=True)
class Stretched(Distribution):
    """The outcome's distribution, given a law on the latent axis."""

    law: Law
    axis: Axis
    tails: Tails

    def take(self, rows: Array) -> Distribution:
        return replace(self, law=self.law.take(rows))

    def cdf(self, threshold: Array | float) -> Array:
        threshold = np.asarray(threshold, dtype=float)
        body = self.law.cdf(self.axis.latent(threshold))
        if not self.tails.share:
            return body
        cauchy = 0.5 + np.arctan2(threshold - self.tails.centre, self.tails.scale) / np.pi
        return np.asarray((1 - self.tails.share) * body + self.tails.share * cauchy)

    def log_density(self, y: Array) -> Array:
        share, scale = self.tails.share, self.tails.scale
        latent, on_mass = self.axis.latent(y), np.isin(y, self.axis.masses)
        cauchy = -np.log(np.pi * scale) - 2 * np.log(np.hypot(1, (y - self.tails.centre) / scale))
        with np.errstate(divide="ignore"):
            body = self.law.log_density(np.where(np.isfinite(latent), latent, 0))
            body = body + np.log(self.axis.slope(y) * (1 - share))
            density = np.logaddexp(body, cauchy + np.log(share))
        if not on_mass.any():
            return np.asarray(density)
        mass = self.law.cdf(latent) - self.law.cdf(self.axis.latent(y, left=True))
        return np.where(on_mass, log_mass((1 - share) * mass), density)

    def _log_height(self, y: Array) -> Array:
        width = _SPIKE_WIDTH * self.tails.scale
        return np.asarray(self.log_density(y) - np.isin(y, self.axis.masses) * np.log(width))


def log_mass(mass: Array) -> Array:
    """The log of a probability, floored so that one impossible row stays finite."""
    return np.asarray(np.log(np.maximum(mass, 1e-12)))


@dataclass(frozen=True)
class Tabulated(Distribution):
    """Distribution functions known at some points, and linear between them."""

    polygon: Polygon

    def take(self, rows: Array) -> Distribution:
        return Tabulated(self.polygon.take(rows))

    def cdf(self, threshold: Array | float) -> Array:
        threshold = np.asarray(threshold, dtype=float)
        knots = self.polygon.knots
        inside = np.where(threshold >= knots[..., -1], 1.0, self.polygon.cdf(threshold))
        return np.where(threshold < knots[..., 0], 0.0, inside)


@dataclass(frozen=True)
class Mixture(Distribution):
    parts: Sequence[Distribution]
    weights: Array

    def take(self, rows: Array) -> Distribution:
        return Mixture([part.take(rows) for part in self.parts], self.weights)

    def cdf(self, threshold: Array | float) -> Array:
        total = sum(w * p.cdf(threshold) for w, p in zip(self.weights, self.parts, strict=True))
        return np.minimum(total, 1.0)

    def log_density(self, y: Array) -> Array:
        return self._mixed([part.log_density(y) for part in self.parts])

    def _log_height(self, y: Array) -> Array:
        return self._mixed([part._log_height(y) for part in self.parts])

    def _mixed(self, logs: list[Array]) -> Array:
        return np.asarray(logsumexp(np.column_stack(logs), b=self.weights, axis=1))

    def compact(self) -> Distribution:
        return Mixture([part.compact() for part in self.parts], self.weights)


@dataclass(frozen=True)
class Stitched(Distribution):
    """The folds' held-out distributions, put back in the order of the rows."""

    parts: Sequence[Distribution]
    rows: Sequence[Array]

    def take(self, rows: Array) -> Distribution:
        starts, places = np.cumsum([0, *map(len, self.rows)]), self._places[rows]
        folds = starts.searchsorted(places, "right") - 1
        by_fold = {fold: np.flatnonzero(folds == fold) for fold in np.unique(folds)}
        parts = [self.parts[fold].take(places[own] - starts[fold]) for fold, own in by_fold.items()]
        return Stitched(parts, list(by_fold.values()))

    @cached_property
    def _places(self) -> Array:
        """Where each row stands when the folds are laid end to end."""
        return np.argsort(np.concatenate(self.rows), kind="stable")

    def cdf(self, threshold: Array | float) -> Array:
        values = np.empty(sum(len(rows) for rows in self.rows))
        for part, rows in zip(self.parts, self.rows, strict=True):
            values[rows] = part.cdf(
                np.asarray(threshold)[rows] if np.ndim(threshold) else threshold
            )
        return values
