"""The chance of passing a threshold, and the mean beyond a quantile."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sktmle._typing import Array, Vector
from sktmle.estimands._functionals import Functional, Solution, listed_points, rearranged
from sktmle.estimands._means import Expectation, solve_means
from sktmle.estimands._quantiles import Quantiles, quantile_words, thin_tails
from sktmle.inputs import Outcome, as_levels, check_option
from sktmle.learners.densities import Distribution
from sktmle.methods import Problem, integration_points
from sktmle.targeting import TIED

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

    def span(self, outcome: Outcome) -> tuple[float, float]:
        return 0.0, 1.0

    def describe(self, outcome: Outcome) -> str:
        return f"the chance that {outcome.name} is over {listed_points(self.index)}"

    def label(self, name: str) -> str:
        return f"P({name} > threshold)"

    def heading(self, name: str) -> str:
        return "chance"

    def solve(self, problem: Problem) -> Solution:
        points, ordered = self.index.to_numpy(), problem.outcome.sorted_values
        parts = [_Above(_as_held(point, ordered)).solve(problem) for point in points]
        by_arm = zip(*(part.values for part in parts), strict=True)
        values = [value for own in by_arm for value in rearranged(own, -points)]
        concerns = [concern for part in parts for concern in part.concerns]
        return Solution(values, concerns, {"thresholds_": points})


def _as_held(threshold: float, ordered: Array) -> float:
    """In single precision 0.1 is a little over 0.1, and must still not count as exceeding it."""
    with np.errstate(over="ignore"):
        single = float(np.float32(threshold))
    is_held = ordered[min(int(ordered.searchsorted(single)), len(ordered) - 1)] == single
    return max(single, threshold) if threshold % 1 and is_held else threshold


class _Increasing(Expectation):
    def extremes(self, ordered: Array) -> Array:
        return np.r_[ordered[:TIED], ordered[max(len(ordered) - TIED, TIED) :]]


@dataclass(frozen=True)
class _Above(_Increasing):
    threshold: float

    def transform(self, y: Array) -> Array:
        return y > self.threshold

    def moments(self, distribution: Distribution, ordered: Array) -> tuple[Array, Array]:
        below = distribution.cdf(self.threshold)
        return 1 - below, below * (1 - below)

    def label(self, name: str) -> str:
        return f"{name} > {self.threshold:g}"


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

    def describe(self, outcome: Outcome) -> str:
        side = "above" if self.tail == "upper" else "below"
        return f"the mean of {outcome.name} {side} its {quantile_words(self.index)}"

    def label(self, name: str) -> str:
        return f"{self.tail} tail mean of {name}"

    def heading(self, name: str) -> str:
        return name

    def solve(self, problem: Problem) -> Solution:
        levels, is_upper = as_levels(self.quantiles), self.tail == "upper"
        shares, quantiles = 1 - levels if is_upper else levels, Quantiles(levels).solve(problem)
        cuts = [quantiles.values[j :: len(levels)] for j in range(len(levels))]
        parts = []
        for level, share, by_arm in zip(levels, shares, cuts, strict=True):
            tasks = [
                _Beyond(cut.estimate, share, is_upper).task(problem, k)
                for k, cut in enumerate(by_arm)
            ]
            parts.append(solve_means(problem, tasks, f"Y beyond its {level:g} quantile", False))
        values, concerns = [], [concern for part in parts for concern in part.concerns]
        for k in range(len(problem.arms)):
            is_thin, found = thin_tails(problem, k, levels, shares, _FEWEST_IN_TAIL)
            concerns += found
            own = [
                replace(part.values[k], is_fragile=thin, converged=by_arm[k].converged)
                for part, thin, by_arm in zip(parts, is_thin, cuts, strict=True)
            ]
            values += rearranged(own, levels)
        return Solution(values, concerns, quantiles.attributes)


@dataclass(frozen=True)
class _Beyond(_Increasing):
    """The quantile, plus any excess over it divided by the tail's share. This holds at ties too."""

    quantile: float
    share: float
    is_upper: bool

    def _clipped(self, y: Array) -> Array:
        return np.asarray((np.maximum if self.is_upper else np.minimum)(y, self.quantile))

    def transform(self, y: Array) -> Array:
        return self.quantile + (self._clipped(y) - self.quantile) / self.share

    def points(self, ordered: Array) -> Array:
        cut = ordered.searchsorted(self.quantile)
        tail = (self.quantile, ordered[cut:]) if self.is_upper else (ordered[:cut], self.quantile)
        ordered = np.r_[tail]
        return integration_points(ordered[np.r_[True, ordered[1:] > ordered[:-1]]], _TAIL_POINTS)
