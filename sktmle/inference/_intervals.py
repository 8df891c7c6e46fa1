"""Intervals for where Wald's fail: a quantile in a tail or among ties, a lift, and a variance.

Each is a table of (lower, upper) at every one of ``CRITICAL_VALUES``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sktmle._typing import Array
from sktmle.inference._inference import CRITICAL_VALUES

_AT_95 = int(np.searchsorted(CRITICAL_VALUES, 1.959))  # the row of the 95% interval
_DIRECTIONS = 64  # around an ellipse: enough to find its reach to 0.1%


class Shape(Protocol):
    def resolve(self, stderr: float, stretch: float) -> tuple[Array, float]:
        """The table, and the standard error to report with it.

        ``stderr`` is Wald's, and ``stretch`` is the bootstrap's over the analytic one.
        """


def implied_error(table: Array) -> float:
    """The standard error that would make a Wald interval as wide, at 95%."""
    return float(np.ptp(table[_AT_95]) / (2 * CRITICAL_VALUES[_AT_95]))


@dataclass(frozen=True)
class Inverted:
    """The contrasts of the arms' quantiles that are compatible with their distribution functions.

    The errors of the CDFs lie in an ellipse, and the interval is the contrast's range over it.
    That is Wald's interval if the CDFs are straight, and Woodruff's for a single arm. A
    contrast that is NaN anywhere on an ellipse has no bounds there.
    """

    estimate: float
    inverses: Sequence[Callable[[Array], Array]]  # each arm's quantile, from a shift in its level
    errors: Sequence[float]
    correlation: float
    is_discrete: bool
    contrast: Callable[[Array], Array]

    def resolve(self, stderr: float, stretch: float) -> tuple[Array, float]:
        # The bootstrap is not valid at a point mass.
        radii = CRITICAL_VALUES[:, None] * (1.0 if self.is_discrete else stretch)
        if len(self.inverses) == 1:
            values = self.inverses[0](radii * [-1, 1] * self.errors[0])
        else:
            angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
            lags = np.arccos(np.clip(self.correlation, -1, 1)) * np.array([-0.5, 0.5])
            control, treated = (
                inverse(radii * error * np.sin(angles + lag))
                for inverse, error, lag in zip(self.inverses, self.errors, lags, strict=True)
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                values = self.contrast(np.array([control, treated]))
        values[0] = self.estimate
        lower, upper = values.min(axis=1), values.max(axis=1)
        lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
        table = np.column_stack([np.minimum.accumulate(lower), np.maximum.accumulate(upper)])
        return table, implied_error(table)


@dataclass(frozen=True)
class Fieller:
    """The ratios r for which the numerator less r times the denominator could be zero.

    Once the denominator itself could be zero, they have no bounds.
    """

    estimate: float
    relative_error: float  # of the denominator
    correlation: float  # between the errors of the ratio and of the denominator's log

    def resolve(self, stderr: float, stretch: float) -> tuple[Array, float]:
        own, other = CRITICAL_VALUES * stderr, CRITICAL_VALUES * self.relative_error
        # A ratio at a distance d is kept if d² <= own² - 2 d own other correlation + d² other².
        room, skew = np.where(other < 1, 1 - other**2, np.nan), -other * self.correlation
        ends = (own / room)[:, None] * (skew[:, None] + np.outer(np.sqrt(skew**2 + room), [-1, 1]))
        return np.where(np.isnan(ends), [-np.inf, np.inf], self.estimate + ends), stderr

    def statistic(self, stderr: float) -> float:
        """That of the numerator, which is zero just when the ratio is."""
        moved = self.estimate * self.relative_error
        variance = stderr**2 + 2 * stderr * moved * self.correlation + moved**2
        return float(self.estimate / np.sqrt(max(variance, 1e-300)))


@dataclass(frozen=True)
class Shortfall:
    """How far an estimated VTE may fall short: by the mean squared error of the fitted effect.

    A learner that shrinks its fit hides that error, so neither measure here shrinks with it.
    """

    least: float  # the error of a fit with one free slope for each column, or the fit's if larger
    noise_share: float  # of the fitted effect's variance, which is taken to be the share lost

    def at(self, variance: Array) -> Array:
        return np.asarray(np.maximum(self.least, self.noise_share * variance))


@dataclass(frozen=True)
class VarianceRoot:
    """An interval for a variance's root, whose error stays finite as the variance nears zero."""

    variance: float
    held_out_root: float  # a second estimate, for the upper end, that survives any shrinkage
    shortfall: Shortfall

    def resolve(self, stderr: float, stretch: float) -> tuple[Array, float]:
        margins = np.outer(CRITICAL_VALUES, [-1, 1]) * stderr
        root = np.sqrt(max(self.variance, 0))
        centres = np.array([root, max(root, self.held_out_root)])
        lower, upper = (np.maximum(centres + margins, 0) ** 2).T
        table = np.column_stack([lower, upper + self.shortfall.at(upper)])
        return np.sqrt(table), stderr
