"""Estimates with their uncertainty: intervals, p-values, and the pooling of repeats."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from sktmle._typing import Array
from sktmle.inference._covariance import correlation, covariance, simultaneous_critical_value

# Intervals that are not Wald's are stored at each of these critical values.
CRITICAL_VALUES = np.arange(0, 8.001, 0.01)


@dataclass(frozen=True)
class Inference:
    """``stderr`` is on the log scale if ``log_scale``. NaN means that there is none."""

    estimate: Array
    stderr: Array
    correlation: Array
    freedom: float = np.inf  # Student's, with clusters
    log_scale: bool = False
    limits: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    intervals: dict[int, Array] = field(default_factory=dict)  # critical values by 2
    p_values: dict[int, float] = field(default_factory=dict)  # of tests with their own statistic

    @classmethod
    def from_influence(cls, estimate: Array, influence: Array, groups: Array | None) -> "Inference":
        matrix = covariance(influence, groups)
        n_units = len(influence) if groups is None else len(np.unique(groups))
        freedom = n_units - 1 if n_units < len(influence) else np.inf
        return cls(estimate, np.sqrt(np.diag(matrix)), correlation(matrix), freedom)

    def conf_int(self, level: float, simultaneous: bool) -> Array:
        critical = -ndtri((1 - level) / 2)
        if simultaneous:
            critical = simultaneous_critical_value(self.correlation, level)
        if np.isfinite(self.freedom):
            critical = -stdtrit(self.freedom, ndtr(-critical))
        margins = critical * self.stderr[:, None] * [-1, 1]
        centre = self.estimate[:, None]
        ends = centre * np.exp(margins) if self.log_scale else centre + margins
        row = min(np.searchsorted(CRITICAL_VALUES, critical), len(CRITICAL_VALUES) - 1)
        for k, table in self.intervals.items():
            ends[k] = table[row]
        for k, p_value in self.p_values.items():
            if not (p_value < 2 * ndtr(-critical) or np.isnan(ends[k, 0])):
                ends[k, 0] = 0  # a zero that its own test accepts stays in the interval
        return np.asarray(np.clip(ends.T, *self.limits).T)

    def p_value(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = self._scaled(self.estimate)
            statistic = np.where(distance == 0, 0 * self.stderr, np.abs(distance) / self.stderr)
        for k, table in self.intervals.items():
            holds = (table[:, 0] <= 0) & (table[:, 1] >= 0)
            statistic[k] = CRITICAL_VALUES[holds.argmax() if holds.any() else -1]
        tail = stdtr(self.freedom, -statistic) if np.isfinite(self.freedom) else ndtr(-statistic)
        return np.array([self.p_values.get(k, 2 * p) for k, p in enumerate(tail)])

    def with_bootstrap(self, draws: Array) -> "Inference":
        """Standard errors and correlations from resampled estimates (draws by estimates)."""
        matrix = np.atleast_2d(np.cov(self._scaled(draws), rowvar=False))
        return replace(self, stderr=np.sqrt(np.diag(matrix)), correlation=correlation(matrix))

    def _scaled(self, estimates: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(estimates) if self.log_scale else estimates

    def _table(self, k: int) -> Array:
        wald = self.estimate[k] + np.outer(CRITICAL_VALUES, [-1, 1]) * self.stderr[k]
        return self.intervals.get(k, wald)


def pool(repeats: Sequence[Inference]) -> Inference:
    """The median over repeated splits, with the spread between them added to the variance."""
    first = repeats[0]
    if len(repeats) == 1:
        return first
    estimates = np.array([repeat.estimate for repeat in repeats])
    estimate = np.median(estimates, axis=0)
    with np.errstate(invalid="ignore"):
        spread = (first._scaled(estimates) - first._scaled(estimate)) ** 2
    variance = np.median([r.stderr**2 for r in repeats] + spread, axis=0)
    intervals = {}
    for k in {k for repeat in repeats for k in repeat.intervals}:
        table = np.median([repeat._table(k) for repeat in repeats], axis=0)
        extra = CRITICAL_VALUES[:, None] * np.sqrt(np.median(spread[:, k]))
        widened = estimate[k] + np.hypot(table - estimate[k], extra) * [-1, 1]
        intervals[k] = widened if extra.any() else table
    # Twice the median of dependent p-values is a valid p-value.
    p_values = {
        k: float(np.minimum(2 * np.median([repeat.p_values[k] for repeat in repeats]), 1))
        for k in first.p_values
    }
    return replace(
        first,
        estimate=estimate,
        stderr=np.sqrt(variance),
        correlation=np.mean([repeat.correlation for repeat in repeats], axis=0),
        intervals=intervals,
        p_values=p_values,
    )
