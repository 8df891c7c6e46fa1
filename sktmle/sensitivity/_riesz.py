"""The two scales of omitted-variable bias (Chernozhukov et al. 2022).

The bias is the covariance of what a hidden confounder adds to the outcome regression with what it
adds to the signed inverse weight α, the Riesz representer. The first is a part of σ², the residual
variance. The second is in proportion to ν², the mean of α².
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from sktmle._typing import Array, Table
from sktmle.analysis import Fit, fit_of
from sktmle.estimands import Mean
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import PositivityWarning, warn
from sktmle.inference import Skew
from sktmle.methods import Problem
from sktmle.results import Difference, Identity

# No weights have a mean square below that of equal ones. Noise alone seldom takes off a fifth.
_LEAST_OF_EQUAL = 0.8
_MOST_HIDDEN = 1.1  # the factor on ν that clipping may hide without a warning
_ALMOST_ALL = 1 - 1e-12  # at a share of 1 the bias is infinite


def linear_fit(effect: CausalEstimator, tool: str, X: Table = None) -> Fit:
    fit = fit_of(effect, tool, Mean, X=X)
    if not isinstance(contrast := fit.estimand.contrast, Difference | Identity):
        raise ValueError(
            f"{tool} is for a difference, and the fit has contrast={contrast.name!r}. Fit with "
            "contrast='difference', or use odds_bounds, which takes any contrast."
        )
    return fit


_SYMMETRIC = Skew()


@dataclass(frozen=True)
class Scales:
    residual: float  # σ²
    weight: float  # ν²
    influence: Array  # of σν

    @property
    def product(self) -> float:
        return float(np.sqrt(self.residual * self.weight))

    @classmethod
    def of(cls, problem: Problem, levels: tuple[int, ...]) -> "Scales":
        """Only the rows seen in these arms have an α, so only their residuals can matter."""
        design, overlap = problem.design, problem.overlap
        positions = [overlap.levels.index(level) for level in levels]
        mass, share = design.weight / design.weight.sum(), problem.arms[0].share
        size = mass @ overlap.target.members
        squares, observed, expected, equal, unclipped = np.zeros((5, len(design)))
        for level, k in zip(levels, positions, strict=True):
            arm, chance = problem.arms[k], overlap.chances[k]
            mean = problem.means(level)
            squares += mass * arm.seen * (arm.y - mean) ** 2
            observed += arm.riesz_weight * arm.inverse_weight / size
            expected += (own := share * arm.inverse_weight / size)
            equal += share / (mass @ arm.seen)
            unclipped += own * np.maximum(chance, overlap.floor) / np.maximum(chance, 1 / len(mass))
        # This form is insensitive to small errors in α, and any error lowers it.
        terms = 2 * expected - observed
        if terms.sum() < _LEAST_OF_EQUAL * equal.sum():
            terms = observed
            warn(
                "The propensity fits too poorly for the usual estimate of the weights' variance, "
                "so their plain mean square is used. See diagnostics() before trusting the bounds.",
                PositivityWarning,
            )
        if (hidden := np.sqrt(unclipped.sum() / expected.sum())) > _MOST_HIDDEN:
            warn(
                "Clipping has cut the largest weights, so the result looks more robust than it is: "
                f"the bounds could be {hidden:.1f} times as wide. Try population='overlap'.",
                PositivityWarning,
            )
        residual, weight = float(squares.sum()), float(terms.sum())
        # α is divided by the population's share of the rows, which is estimated too.
        of_weight = terms - mass * weight - 2 * weight * (share - mass)
        of_product = residual * of_weight + weight * (squares - mass * residual)
        return cls(residual, weight, len(mass) * of_product / (2 * np.sqrt(residual * weight) or 1))


def strength(
    outcome_share: Array | float, treatment_share: Array | float, correlation: float
) -> Array:
    """The largest bias, in units of σν."""
    product = correlation**2 * np.multiply(outcome_share, treatment_share)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(product > 0, np.sqrt(product / np.subtract(1, treatment_share)), 0.0)


@dataclass(frozen=True)
class Reach:
    estimate: float
    stderr: float
    scale: float  # σν
    scale_stderr: float
    correlation: float  # between the errors of the two
    freedom: float
    skew: Skew = _SYMMETRIC  # of the estimate

    def end(self, strength: Array, side: float, level: float | None = None) -> Array:
        """The bound on this side (-1 or 1), or its one-sided confidence limit."""
        size = np.where(np.isinf(strength), 0, strength)
        error, margin = size * self.scale_stderr, np.zeros(np.shape(size))
        if level is not None:
            critical = ndtri(level) if np.isinf(self.freedom) else stdtrit(self.freedom, level)
            own = self.stderr
            if critical > 0:  # it reaches as far as the estimate's own interval does on this side
                own *= self.skew.reach(critical, int(side)) / critical
            shared = 2 * side * self.correlation * own * error
            margin = critical * np.sqrt(np.maximum(own**2 + shared + error**2, 0))
        return self.estimate + side * np.where(
            np.isinf(strength), np.inf, size * self.scale + margin
        )

    def side_of(self, null: float) -> float:
        return -1.0 if self.estimate >= null else 1.0

    def robustness(self, null: float, correlation: float, level: float | None = None) -> float:
        """The least value of both shares at which the bound, or its limit, reaches the null."""
        side = self.side_of(null)

        def room(share: float) -> float:
            return float(side * (null - self.end(strength(share, share, correlation), side, level)))

        if not room(0) > 0:
            return 0.0 if room(0) <= 0 else np.nan
        return 1.0 if room(_ALMOST_ALL) > 0 else float(brentq(room, 0, _ALMOST_ALL, xtol=1e-13))
