"""The survival curve of one arm, from the hazards of the event and of censoring.

Time is cut into cells. In cell t a row has the hazard λ, is at risk if A = 1, and has its event if
N = 1. C is its chance of being followed so far, and F its chance of surviving past the cell. The
influence function of the mean of F is F - ψ less the arm's inverse weight times

    U(t) = U(t - 1) (1 - λ) + (N - A λ) / C.

Only the hazards up to t enter it. So one pass through the cells, with one intercept for the log
odds of each, solves the equations of the whole curve, and the curve can only fall.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy.optimize import isotonic_regression

from sktmle._typing import Array
from sktmle.targeting._arm import Arm
from sktmle.targeting._crossing import Support, root
from sktmle.targeting._curve import Curve
from sktmle.targeting._fluctuation import tilted

OfTime: TypeAlias = Callable[[float], Array]  # a number for each row, at any time

_LEAST_HAZARD = 1e-9  # so that an intercept can move any row
_WIDEST_SHIFT = 64.0  # in log odds, which takes any such hazard to 0 or to 1
# The bias of a cell goes with the square of its width, so this many leave none that shows.
_CELLS = 50
_EXACT_TABLE, _MOST_CELLS = 4_000_000, 1000  # cells by rows, and cells, that an exact curve may use


@dataclass(frozen=True)
class KaplanMeier:
    """The times at which rows stop, and the share of those at risk that stop at each."""

    times: Array
    hazard: Array

    @classmethod
    def of(cls, time: Array, stops: Array, weight: Array) -> Self:
        times, codes = np.unique(time, return_inverse=True)
        at_risk = np.cumsum(np.bincount(codes, weight)[::-1])[::-1]
        stopped = np.bincount(codes, weight * stops)
        return cls(times[stopped > 0], stopped[stopped > 0] / at_risk[stopped > 0])

    @cached_property
    def _steps(self) -> Array:
        return np.cumprod(np.r_[1, 1 - self.hazard])

    @cached_property
    def _sums(self) -> Array:
        # A last step down to zero would be infinite, and would dwarf the steps before it.
        return np.cumsum(np.r_[0, -np.log1p(-np.where(self.hazard < 1, self.hazard, 0.5))])

    def survival(self, time: Array | float) -> Array:
        return np.asarray(self._steps[self.times.searchsorted(time, "right")])

    def cumulative(self, time: Array | float) -> Array:
        """The cumulative hazard, as minus the log of survival."""
        return np.asarray(self._sums[self.times.searchsorted(time, "right")])

    def spaced(self, count: int) -> Array:
        """All its times, or about ``count`` of them. A large tie gets a bin to itself."""
        if len(self.times) <= count:
            return self.times
        # Bins of equal mass would be too wide in the tail, and those of equal hazard too empty.
        progress = (1 - self._steps) / (1 - self._steps[-1]) + self._sums / self._sums[-1]
        ends = progress[1:-1].searchsorted(np.linspace(0, 2, count + 1)[1:])
        before_ties = np.flatnonzero(np.diff(progress[1:]) > 1 / count)
        return self.times[np.union1d(ends, before_ties)]

    def place(self, time: Array, edges: Array) -> tuple[Array, Array]:
        """Each time's bin, and the share of the curve's fall in that bin that it has passed."""
        bins, heights = edges.searchsorted(time), np.r_[1, self.survival(edges), 0]
        fall, fallen = heights[bins] - heights[bins + 1], heights[bins] - self.survival(time)
        return bins, np.divide(fallen, fall, out=np.ones(len(time)), where=fall > 0)

    def exposure(self, time: Array, stops: Array, edges: Array) -> tuple[Array, Array]:
        """Each row's last bin, and how much of a row at risk it counts for there.

        One that leaves without stopping counts for about half. With this share, each bin's rate
        of stopping is exactly that of Kaplan and Meier, so binning adds no bias.
        """
        bins, passed = self.place(time, edges)
        kept = np.r_[self.survival(edges), 0][bins] / np.maximum(self.survival(time), 1e-300)
        return bins, np.where(stops, 1.0, passed * kept)

    def centres(self, edges: Array) -> Array:
        """The mean time of the stops in each bin, or its end if it has none."""
        bins, mass = edges.searchsorted(self.times), -np.diff(self._steps)
        early = mass * (np.r_[edges, 0][bins] - self.times)
        sums, masses = (np.bincount(bins, one, len(edges) + 1)[:-1] for one in (early, mass))
        return np.asarray(edges - sums / np.maximum(masses, 1e-300))


def fit_intercept(hazard: Array, weight: Array, total: float) -> float:
    """The shift of the hazards' log odds at which their weighted sum is the total."""
    if total <= 0 or total >= weight.sum() * (1 - 1e-12):
        return _WIDEST_SHIFT if total > 0 else -_WIDEST_SHIFT

    def excess(shift: float) -> float:
        return float(weight @ tilted(hazard, shift) / total - 1)

    # Some weights may be negative, so the root nearest to the first guess is sought.
    guess, reach = np.log(total / (np.abs(weight) @ hazard)), 0.1
    while not excess(guess - reach) <= 0 <= excess(guess + reach):
        reach *= 3
    return root(excess, guess - reach, guess + reach, 1e-12)


def movable(hazard: Array) -> Array:
    return np.asarray(np.clip(hazard, _LEAST_HAZARD, 1 - _LEAST_HAZARD))


@dataclass(frozen=True)
class SurvivalTask:
    """``arm.y`` is the time of each row's event, or just after that of its censoring."""

    arm: Arm
    event: Array
    cumulative: OfTime  # the initial fit of the event's cumulative hazard
    followed: OfTime  # C, after any clipping
    horizons: Array  # that must be ends of cells. The curve stops at the last
    is_exact: bool = False  # given room, each event's time is a cell, as in Greenwood's error

    def solve(self, is_targeted: bool) -> "SurvivalCurve":
        """If it is not targeted, the curve is the one-step estimate."""
        arm, rows = self.arm, self.arm.rows
        riesz, time, event = arm.riesz_weight[rows], arm.y[rows], self.event[rows]
        guide = KaplanMeier.of(time, event, riesz)
        most = min(_EXACT_TABLE // len(arm.y), _MOST_CELLS) if self.is_exact else 0
        edges = guide.spaced(most if len(guide.times) <= most else _CELLS)
        edges = np.union1d(edges[edges < self.horizons.max()], self.horizons)
        last, exposure = guide.exposure(time, event, edges)
        # Each table starts with a row for the time before any cell.
        hazard, survival, noise = np.zeros((3, len(edges) + 1, len(arm.y)))
        martingale, gains = np.zeros((len(edges) + 1, len(rows))), np.ones(len(edges))
        survival[0], before = 1.0, np.zeros(len(arm.y))
        for t, (edge, centre) in enumerate(zip(edges, guide.centres(edges), strict=True)):
            after, inverse = self.cumulative(edge), 1 / self.followed(centre)
            own, before = -np.expm1(before - after), after
            at_risk = np.where(last == t, exposure, last > t) * inverse[rows]
            events = ((last == t) & event) * inverse[rows]
            if is_targeted:
                own, weight = movable(own), riesz * (at_risk + martingale[t])
                shift = fit_intercept(own[rows], weight, riesz @ events)
                own = tilted(own, shift) * (shift > -_WIDEST_SHIFT)
            slope = survival[t] * own * (1 - own)
            if is_targeted and (fitted := (weight * own[rows]) @ (1 - own[rows])) > 0:
                gains[t] = arm.share @ slope / fitted
            martingale[t + 1] = martingale[t] * (1 - own[rows]) + events - at_risk * own[rows]
            noise[t + 1] = noise[t] * (1 - own) ** 2 + slope * inverse
            hazard[t + 1], survival[t + 1] = own, survival[t] * (1 - own)
        return SurvivalCurve(arm, guide, edges, hazard, survival, martingale, noise, gains)


@dataclass(frozen=True)
class SurvivalCurve:
    """Each target is a weighted sum of its heights: 1 at the start, and one after each cell."""

    arm: Arm
    guide: KaplanMeier  # of the arm's weighted rows, which gives the shape within a cell
    edges: Array
    hazard: Array  # heights by rows
    survival: Array
    martingale: Array  # U, for the arm's own rows
    noise: Array  # its variance given X
    gains: Array  # of each cell's intercept

    @cached_property
    def heights(self) -> Array:
        """Only a one-step estimate can rise or leave the range of a chance, and need mending."""
        correction = self.martingale @ self.arm.riesz_weight[self.arm.rows]
        heights = (self.survival @ self.arm.share - correction).round(14)
        return np.asarray(isotonic_regression(heights, increasing=False).x.clip(0, 1))

    def at(self, time: float) -> Array:
        """The weights of the chance of surviving past a time."""
        [cell], [passed] = self.guide.place(np.array([time]), self.edges)
        weights = np.zeros(len(self.edges) + 1)
        weights[cell : cell + 2] = 1 - passed, passed
        return weights

    def area(self, horizon: float) -> Array:
        """The weights of the mean time survived up to a horizon."""
        drops = np.minimum(self.guide.centres(self.edges), horizon)
        return np.diff(np.r_[0, drops, horizon])

    def between(self, values: Array, times: Array) -> Array:
        """From a value at each height, one at each of these times."""
        cells, passed = self.guide.place(times, self.edges)
        return np.asarray(values[cells] * (1 - passed) + values[cells + 1] * passed)

    def terms(self, weights: Array) -> tuple[Array, Array]:
        """Each row's prediction of a target, and its residual if it is in the arm."""
        used, residual = _span(weights), np.zeros(len(self.arm.y))
        residual[self.arm.rows] = -weights[used] @ self.martingale[used]
        return weights[used] @ self.survival[used], residual

    def influence(self, weights: Array) -> Array:
        prediction, residual = self.terms(weights)
        return self.arm.influence(prediction + residual, prediction, float(weights @ self.heights))

    def expected_squares(self, weights: Array) -> Array:
        """Those of the residuals, given X. They are large for rows that are seldom followed."""
        total, later = np.zeros((2, len(self.arm.y)))
        for t in range(len(weights))[_span(weights)][::-1]:
            total += weights[t] * self.noise[t] * (weights[t] + 2 * later)
            later = (later + weights[t]) * (1 - self.hazard[t])
        return total

    def gain(self, weights: Array) -> float:
        """How far targeting magnified the residuals: over 1 if rows are missing from follow-up."""
        parts = -np.diff(self.heights) * np.cumsum(weights[::-1])[::-1][1:]
        return float(parts @ self.gains / parts.sum()) if parts.sum() > 0 else 1.0


def _span(weights: Array) -> slice:
    used = np.flatnonzero(weights)
    return slice(used[0], used[-1] + 1)


def log_log(survival: Array | float, error: Array | float) -> tuple[Array, Array]:
    """The log of the cumulative hazard and its error, on which scale intervals stay in (0, 1)."""
    survival = np.clip(survival, 1e-12, 1 - 1e-12)
    return np.log(-np.log(survival)), error / (survival * -np.log(survival))


@dataclass(frozen=True)
class CensoredCurve(Curve):
    """A distribution function that stops at a horizon. Its last point is infinite.

    Its error grows quickly as follow-up thins. So a quantile's interval holds each time whose own
    interval holds the level (Brookmeyer and Crowley 1982).
    """

    horizon: float
    errors: Array  # at each point, in units of that at the quantile
    error: float = 1.0  # at the quantile

    @classmethod
    def read_from(cls, curve: SurvivalCurve, event_times: Array, errors: Array) -> Self:
        """``errors`` are those of the curve's heights."""
        points, support = curve.guide.times, Support.of(event_times, np.ones(len(event_times)))
        cdf = 1 - curve.between(curve.heights, points)
        return cls(
            points=np.r_[points, np.inf],
            cdf=np.r_[cdf, 1],
            ties=np.r_[np.diff(cdf, prepend=0) * support.tied, 0],
            n_rows=len(curve.arm.rows),
            is_lattice=support.is_lattice,
            horizon=curve.edges[-1],
            errors=curve.between(errors, points),
        )

    def scaled(self, time: float, error: float) -> Self:
        """With this error at this time, which includes the allowances."""
        own = self.errors[self.points.searchsorted(time)]
        return replace(self, errors=self.errors / (own or 1.0), error=error)

    def shifted(self, level: float, shift: Array) -> Array:
        centres, errors = log_log(1 - self.cdf[:-1], self.errors * self.error)
        statistics = (centres - np.log(-np.log1p(-level))) / np.maximum(errors, 1e-12)
        # Where the curve has fallen to zero, it has no error, and has surely passed the level.
        statistics = np.maximum.accumulate(np.where(self.cdf[:-1] < 1, statistics, np.inf))
        found = self.points[statistics.searchsorted(shift / self.error - 1e-9)]
        # A quantile that is not reached is no earlier than the horizon, and may be any time later.
        return np.where(np.isinf(found) & (shift < 0), self.horizon, found)

    def sparsity(self, level: float, error: float) -> float:
        """Measured on the part of the curve that is reached."""
        reached = Curve(self.points[:-1], self.cdf[:-1], self.ties, self.n_rows, self.is_lattice)
        return reached.sparsity(min(level, self.cdf[-2], 1 - 1e-9), error)

    def is_straight(self, level: float, error: float, resolution: float) -> bool:
        return False
