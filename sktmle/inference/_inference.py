"""Estimates with their uncertainty: intervals and p-values."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from sktmle._typing import Array
from sktmle.inference._covariance import simultaneous_critical_value

# Intervals that are not Wald's are stored at each of these critical values.
CRITICAL_VALUES = np.arange(0, 8.001, 0.01)


@dataclass(frozen=True)
class Inference:
    """``stderr`` is on the log scale if ``log_scale``. NaN means that there is none."""

    estimate: Array
    stderr: Array
    correlation: Array
    freedom: float = np.inf  # Student's, with clusters or few rows
    log_scale: bool = False
    limits: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    intervals: dict[int, Array] = field(default_factory=dict)  # critical values by 2
    p_values: dict[int, float] = field(default_factory=dict)  # of tests with their own statistic
    steps: dict[str, Array] | None = None  # the standard errors on the way; not in formats 1 and 2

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
            if (beyond := critical / CRITICAL_VALUES[-1]) > 1:  # with 1 or 2 degrees of freedom
                ends[k] = centre[k] + beyond * (table[row] - centre[k])
        for k, p_value in self.p_values.items():
            if not (p_value < 2 * upper_tail(critical, self.freedom) or np.isnan(ends[k, 0])):
                ends[k, 0] = 0  # a zero that its own test accepts stays in the interval
        return np.asarray(np.clip(ends.T, *self.limits).T)

    def p_value(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = self._scaled(self.estimate)
            statistic = np.where(distance == 0, 0 * self.stderr, np.abs(distance) / self.stderr)
        for k, table in self.intervals.items():
            holds = (table[:, 0] <= 0) & (table[:, 1] >= 0)
            statistic[k] = CRITICAL_VALUES[holds.argmax()]
            if not holds.any():  # as conf_int extends the table
                reach = np.abs(table[-1, int(self.estimate[k] < 0)] - self.estimate[k])
                statistic[k] = (
                    CRITICAL_VALUES[-1] * abs(self.estimate[k]) / reach if reach else np.inf
                )
        tail = upper_tail(statistic, self.freedom)
        return np.array([self.p_values.get(k, 2 * p) for k, p in enumerate(tail)])

    def _scaled(self, estimates: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(estimates) if self.log_scale else estimates

    def _table(self, k: int) -> Array:
        wald = self.estimate[k] + np.outer(CRITICAL_VALUES, [-1, 1]) * self.stderr[k]
        return self.intervals.get(k, wald)


def upper_tail(statistic: Array | float, freedom: float) -> Array:
    return np.asarray(stdtr(freedom, -statistic) if np.isfinite(freedom) else ndtr(-statistic))
