"""The chance of passing a threshold, and the mean beyond a quantile."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sktmle._typing import Array, Vector
from sktmle.estimands._functionals import ArmValues, Functional, rearranged
from sktmle.estimands._means import Expectation, solve_means
from sktmle.estimands._quantiles import Quantiles, thin_tails
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import as_levels, check_option
from sktmle.learners.densities._distributions import Distribution
from sktmle.methods._base import Details, Problem
from sktmle.nuisance._nuisances import integration_points

_TAIL_POINTS = 64  # for the regression alone: its residuals use the outcomes themselves
_FEWEST_IN_TAIL = 10  # rows, for their mean to be roughly normal


@dataclass(frozen=True)
class Exceedance(Functional):
    """P(Y > threshold)."""

    steps = {"mean"}

    thresholds: Vector

    @property
    def index(self) -> pd.Index:
        points = np.atleast_1d(np.asarray(self.thresholds))
        if points.ndim > 1 or points.dtype.kind not in "iuf" or not len(points):
            points = np.array([np.nan])
        if not np.isfinite(points).all():
            raise ValueError(
                f"thresholds must be one or more finite values of Y; got {self.thresholds!r}."
            )
        return pd.Index(points.astype(float), name="threshold")

    def span(self, sample: Sample) -> tuple[float, float]:
        return 0.0, 1.0

    def solve(self, problem: Problem) -> ArmValues:
        points = self.index.to_numpy()
        cuts = [_as_held(point, problem.sample.y) for point in points]
        found = _side_by_side([_Above(cut).solve(problem) for cut in cuts])
        for values in found.by_arm:
            estimates = rearranged([value.estimate for value in values], -points)
            values[:] = [replace(v, estimate=e) for v, e in zip(values, estimates, strict=True)]
        return replace(found, details=Details(thresholds_=points))


def _as_held(threshold: float, y: Array) -> float:
    """In single precision 0.1 is a little over 0.1, and must still not count as exceeding it."""
    with np.errstate(over="ignore"):
        single = float(np.float32(threshold))
    return max(single, threshold) if threshold % 1 and np.any(y == single) else threshold


@dataclass(frozen=True)
class _Above(Expectation):
    threshold: float

    def transform(self, y: Array) -> Array:
        return y > self.threshold

    def moments(self, distribution: Distribution, y: Array) -> tuple[Array, Array]:
        below = distribution.cdf(self.threshold)
        return 1 - below, below * (1 - below)

    def name(self) -> str:
        return f"Y > {self.threshold:g}"


@dataclass(frozen=True)
class TailMean(Functional):
    """The mean of the outcomes beyond a quantile.

    It is flat in the quantile at the true one, so that the quantile's own error adds no variance.
    """

    steps = {"quantile", "mean"}

    quantiles: Vector
    tail: str

    @property
    def index(self) -> pd.Index:
        check_option(self.tail, "tail", ["upper", "lower"])
        return Quantiles(self.quantiles).index

    def solve(self, problem: Problem) -> ArmValues:
        levels, is_upper = as_levels(self.quantiles), self.tail == "upper"
        shares, quantiles = 1 - levels if is_upper else levels, Quantiles(levels).solve(problem)
        parts = []
        for j, (level, share) in enumerate(zip(levels, shares, strict=True)):
            tasks = [
                _Beyond(values[j].estimate, share, is_upper).task(problem, k)
                for k, values in enumerate(quantiles.by_arm)
            ]
            parts.append(solve_means(problem, tasks, f"Y beyond its {level:g} quantile", False))
        found = _side_by_side(parts)
        for arm, values, cuts in zip(
            problem.overlap.levels, found.by_arm, quantiles.by_arm, strict=True
        ):
            is_thin, concerns = thin_tails(problem, arm, levels, shares, _FEWEST_IN_TAIL)
            found.concerns.extend(concerns)
            estimates = rearranged([value.estimate for value in values], levels)
            values[:] = [
                replace(value, estimate=estimate, is_fragile=thin, converged=cut.converged)
                for value, estimate, thin, cut in zip(values, estimates, is_thin, cuts, strict=True)
            ]
        return replace(found, details=quantiles.details)


@dataclass(frozen=True)
class _Beyond(Expectation):
    """The quantile, plus any excess over it divided by the tail's share. This holds at ties too."""

    quantile: float
    share: float
    is_upper: bool

    def _clipped(self, y: Array) -> Array:
        return np.asarray((np.maximum if self.is_upper else np.minimum)(y, self.quantile))

    def transform(self, y: Array) -> Array:
        return self.quantile + (self._clipped(y) - self.quantile) / self.share

    def points(self, y: Array) -> Array:
        return integration_points(np.unique(np.r_[self._clipped(y), self.quantile]), _TAIL_POINTS)


def _side_by_side(parts: list[ArmValues]) -> ArmValues:
    by_arm = zip(*(part.by_arm for part in parts), strict=True)
    concerns = [concern for part in parts for concern in part.concerns]
    return ArmValues([[value for [value] in values] for values in by_arm], concerns)
