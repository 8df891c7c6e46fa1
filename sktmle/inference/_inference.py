"""Estimates with their uncertainty: intervals and p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from sktmle._typing import Array
from sktmle.inference._skewness import Skew
from sktmle.inference._testing import Boundary

# Intervals that are not Wald's are stored at each of these critical values.
CRITICAL_VALUES = np.arange(0, 8.001, 0.01)
Entry = TypeVar("Entry")
_USUAL = Boundary()


@dataclass(frozen=True)
class Inference:
    """``stderr`` and ``intervals`` are on the log scale if ``log_scale``. NaN means none."""

    estimate: Array
    stderr: Array
    correlation: Array
    freedom: Array | float = np.inf  # Student's, with clusters or few rows
    log_scale: Array | bool = False
    limits: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    intervals: dict[int, Array] = field(default_factory=dict)  # critical values by 2
    p_values: dict[int, float] = field(default_factory=dict)  # of one-sided tests of their own
    steps: dict[str, Array] = field(default_factory=dict)  # the standard errors on the way
    statistics: dict[int, float] = field(default_factory=dict)  # of two-sided tests of their own
    sharing: Array | None = None  # from 0 to 1: how far two estimates rest on the same clusters
    skews: Array | None = None  # estimates by the fields of a Skew

    @classmethod
    def joined(cls, parts: Sequence["Inference"]) -> "Inference":
        """The parts' estimates, one after another, as if they were independent."""
        starts = np.cumsum([0] + [len(part.estimate) for part in parts])

        def chained(values: Sequence[Array | float]) -> Array:
            pairs = zip(values, np.diff(starts), strict=True)
            return np.concatenate([np.broadcast_to(value, size) for value, size in pairs])

        def merged(tables: Sequence[dict[int, Entry]]) -> dict[int, Entry]:
            pairs = zip(starts.tolist(), tables, strict=False)
            return {start + k: value for start, table in pairs for k, value in table.items()}

        steps = [name for name in parts[0].steps if all(name in part.steps for part in parts)]
        return cls(
            estimate=chained([part.estimate for part in parts]),
            stderr=chained([part.stderr for part in parts]),
            correlation=np.eye(starts[-1]),
            freedom=chained([part.freedom for part in parts]),
            log_scale=chained([part.log_scale for part in parts]),
            limits=(chained([p.limits[0] for p in parts]), chained([p.limits[1] for p in parts])),
            intervals=merged([part.intervals for part in parts]),
            p_values=merged([part.p_values for part in parts]),
            steps={name: chained([part.steps[name] for part in parts]) for name in steps},
            statistics=merged([part.statistics for part in parts]),
            skews=np.hstack([np.array(part.skew) for part in parts]).T,
        )

    @property
    def skew(self) -> Skew:
        skews = (
            np.tile(np.array(Skew()), (len(self.estimate), 1)) if self.skews is None else self.skews
        )
        return Skew(*skews.T)

    def reach(self, critical: Array, side: int) -> Array:
        """How many standard errors from each estimate its interval ends, on this side."""
        reach = self.skew.reach(critical, side)
        # A logarithm already allows for some skewness, which must not count twice.
        with np.errstate(divide="ignore", invalid="ignore"):
            of_log = np.fmax(critical, np.log1p(reach * self.stderr) / self.stderr)
        return np.where(self.log_scale, of_log, reach)

    def _unskewed(self, statistic: Array) -> Array:
        """The critical values at which the intervals would reach this far toward no effect."""
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            of_log = np.fmax(statistic, np.expm1(statistic * self.stderr) / self.stderr)
        reach, side = np.where(self.log_scale, of_log, statistic), -np.sign(self.distance)
        return np.asarray(np.minimum(statistic, self.skew.critical(reach, np.nan_to_num(side))))

    @property
    @np.errstate(invalid="ignore")  # a quantile beyond the horizon is infinite, as is its error
    def covariance(self) -> Array:
        return np.asarray(self.correlation * np.outer(self.stderr, self.stderr))

    @property
    def distance(self) -> Array:
        """From no effect, on the scale of the errors."""
        return self.scaled(self.estimate)

    @np.errstate(invalid="ignore")
    def conf_int(self, level: float, simultaneous: bool, boundary: Boundary = _USUAL) -> Array:
        normal = boundary.critical(1 - level)
        if simultaneous and (known := ~np.isnan(self.stderr)).any():
            normal = boundary.simultaneous(1 - level, self.correlation[np.ix_(known, known)])
        freedom = np.broadcast_to(self.freedom, len(self.estimate))
        student = -stdtrit(np.minimum(freedom, 1e9), ndtr(-normal))
        critical = np.where(np.isfinite(freedom), student, normal)
        centre = self.scaled(self.estimate)
        reach = np.column_stack([self.reach(critical, side) for side in (-1, 1)])
        ends = centre[:, None] + reach * np.outer(self.stderr, [-1, 1])
        for k, table in self.intervals.items():
            own = table[np.minimum(CRITICAL_VALUES.searchsorted(reach[k]), len(table) - 1), [0, 1]]
            beyond = reach[k] / CRITICAL_VALUES[-1]  # over 1 with 1 or 2 degrees of freedom
            ends[k] = np.where(beyond > 1, centre[k] + beyond * (own - centre[k]), own)
        for k, p_value in self.p_values.items():
            if not (p_value < 2 * ndtr(-normal) or np.isnan(ends[k, 0])):
                ends[k, 0] = 0  # a zero that its own test accepts stays in the interval
        if boundary.side:
            ends[~np.isnan(ends[:, 0]), int(boundary.side > 0)] = boundary.side * np.inf
        with np.errstate(over="ignore"):
            return np.asarray(
                np.clip(np.where(self.log_scale, np.exp(ends.T), ends.T), *self.limits).T
            )

    def p_value(self, boundary: Boundary = _USUAL) -> Array:
        distance = self.distance
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = np.where(distance == 0, 0 * self.stderr, np.abs(distance) / self.stderr)
        for k, table in self.intervals.items():
            holds = (table[:, 0] <= 0) & (table[:, 1] >= 0)
            statistic[k] = CRITICAL_VALUES[holds.argmax()]
            if not holds.any():  # as conf_int extends the table
                end = table[-1, int(distance[k] < 0)]
                reach = abs(1 - end / distance[k])
                statistic[k] = CRITICAL_VALUES[-1] / reach if reach else np.inf
        statistic[list(self.statistics)] = np.abs(list(self.statistics.values()))
        # With the tail that Student's has.
        normal = -ndtri(upper_tail(self._unskewed(statistic), self.freedom))
        p_values = boundary.p_value(np.copysign(normal, distance))
        return np.array([self.p_values.get(k, p) for k, p in enumerate(p_values)])

    def scaled(self, estimates: Array) -> Array:
        """The estimates on the scale of their errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.log_scale, np.log(estimates), estimates)

    def table(self, k: int) -> Array:
        if k in self.intervals:
            return self.intervals[k]
        margins = np.outer(CRITICAL_VALUES, [-1, 1]) * self.stderr[k]
        return np.asarray(self.scaled(self.estimate)[k] + margins)


def upper_tail(statistic: Array | float, freedom: Array | float) -> Array:
    student = stdtr(np.minimum(freedom, 1e9), -statistic)
    return np.where(np.isfinite(freedom), student, ndtr(-statistic))
