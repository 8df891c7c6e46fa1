"""Estimators of one quantile of one arm (Díaz 2017).

``outcome_cdf`` is the paper's G(θ | x): it takes a threshold and gives a value for each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from scipy.special import expit, logit

from sktmle._typing import Array
from sktmle.targeting._arm import Arm
from sktmle.targeting._crossing import Support
from sktmle.targeting._fluctuation import excess_gain, fit_shift, fluctuation_covariate
from sktmle.targeting._rowwise import rowwise

Cdf: TypeAlias = Callable[[float], Array]

_EXACT = 1e-10  # a probability that is only rounding
_NEGLIGIBLE = 0.05  # a mean score, in units of its own standard error
_LEAST_MASS = 1e-290  # near the least double, so that dividing by it cannot overflow
_KEPT_VALUES = 16_000_000  # 128 MB


@dataclass(frozen=True)
class Quantile:
    """θ, and each row's probability of an outcome at or below it under the final model."""

    value: float
    probability: Array
    converged: bool = True
    n_iter: int = 0
    excess_gain: float = 1.0


@dataclass(frozen=True)
class QuantileProblem:
    arm: Arm
    outcome_cdf: Cdf
    n_rows: int = 0  # of the whole sample, if the arm's are only a subgroup's

    @cached_property
    def support(self) -> Support:
        return Support.of(self.arm.y[self.arm.seen], self.arm.riesz_weight[self.arm.seen])

    def interpolated(self, size: int = 256) -> "QuantileProblem":
        """The problem with G taken as linear between thresholds, each evaluated only once.

        Any G can start a doubly robust method, and this one makes many levels cost little.
        """
        support = self.support
        chosen = support.spread(size)
        masses = support.points[chosen][support.tied[chosen]]
        knots = np.unique(np.r_[support.points[chosen], np.nextafter(masses, -np.inf)])
        at_knot = lru_cache(max(_kept(16, len(self.arm.y)), 2))(
            lambda k: self.outcome_cdf(knots[k])
        )

        def cdf(value: float) -> Array:
            k = int(np.searchsorted(knots, value))
            if k == len(knots) or value < knots[0]:
                return self.outcome_cdf(value)
            if knots[k] == value:
                return at_knot(k)
            low, high = at_knot(k - 1), at_knot(k)
            return np.asarray(
                low + (high - low) * ((value - knots[k - 1]) / (knots[k] - knots[k - 1]))
            )

        return replace(self, outcome_cdf=cdf)

    def at(self, value: float) -> Quantile:
        return Quantile(value, self.outcome_cdf(value))

    def plugin(self, level: float) -> Quantile:
        """The outcome-distribution estimator: where the mean of G reaches the level."""
        gap = self._marginal_gap(self.outcome_cdf, level)
        return self.at(self.support.widened().crossing(gap, self.support.quantile(level), _EXACT))

    def firpo(self, level: float) -> Quantile:
        """The minimiser of the weighted check loss: a quantile under normalised weights."""
        return Quantile(self.support.quantile(level), np.full(len(self.arm.y), level))

    def ipw(self, level: float) -> Quantile:
        """Where the mean of seen * H * 1(Y <= θ) reaches the level. Weights are not normalised."""
        total = self.arm.riesz_weight.sum()
        value = self.support.quantile(level / total)
        return Quantile(value, np.zeros(len(self.arm.y)), converged=bool(total >= level))

    def aipw(self, level: float) -> Quantile:
        """The solution of the efficient estimating equation (equation 3)."""
        return self.at(self._solve(self.outcome_cdf, level, self.plugin(level).value))

    def tmle(self, level: float, form: str, max_iter: int) -> Quantile:
        """Alternate between θ, the quantile of the current model, and a tilt at θ (section 4).

        The score jumps at each observed outcome and so seldom has a zero. The rounds end when it
        is negligible, or when θ has closed in on one jump, which is then the estimate.
        """
        arm, points = self.arm, self.support.points
        cdf = _Tilted(self.outcome_cdf)
        gap = self._marginal_gap(cdf, level)
        precision = 1e-3 / np.sqrt(self.n_rows or len(arm.y))
        value = self.support.crossing(gap, self.support.quantile(level), precision)
        cut, score, _ = self._worst_cut(cdf, value)
        (covariate, excess), damping = self._covariate(form, cdf(cut), arm.y <= cut), 1.0
        for n_iter in range(1, max_iter + 1):
            cdf.tilt(cut, damping * self._epsilon(cdf(cut), arm.y <= cut, covariate), covariate)
            last_value, last_score = value, score
            value = self.support.crossing(gap, value, precision)
            cut, score, error = self._worst_cut(cdf, value)
            if abs(score) <= _NEGLIGIBLE * error + _EXACT:
                value = self._onto_ties(cdf, level, value)
                return Quantile(value, cdf(value), True, n_iter, excess)
            if score / (last_score or 1.0) < -0.7:  # an oscillation that barely shrinks
                damping /= 2
            elif score * last_score > 0:
                damping = min(1.5 * damping, 1.0)
            n_between = np.ptp(np.searchsorted(points, [last_value, value], side="right"))
            stuck = score * last_score < 0 or abs(score) > 0.9 * abs(last_score)
            if n_between <= 1 and stuck and n_iter > 1:
                value = self._solve(cdf, level, value)
                return Quantile(value, cdf(value), True, n_iter, excess)
        return Quantile(value, cdf(value), False, max_iter, excess)

    def _covariate(self, form: str, probability: Array, below: Array) -> tuple[Array, float]:
        """The covariate h of the tilts, and its excess gain."""
        slope = probability * (1 - probability)
        covariate = fluctuation_covariate(self.arm, form, lambda: below - probability, [slope])
        return covariate, excess_gain([self.arm], [covariate * slope])

    def _epsilon(self, probability: Array, below: Array, covariate: Array) -> float:
        """Tilting the density by exp(ε h 1(y <= θ)) shifts the logit of G(θ | x) by ε h."""
        seen = self.arm.seen
        below, covariate = below[seen], covariate[seen]
        weight = self.arm.riesz_weight[seen] / covariate
        unit = float(weight.sum() / (weight @ covariate))
        if below.all() or not below.any():  # the likelihood has no maximum
            return unit if below[0] else -unit
        offset = logit(np.clip(probability[seen], 1e-300, 1 - 1e-16))
        epsilon = fit_shift(offset, below, covariate, weight, tolerance=1e-7)
        return float(np.clip(epsilon, -10 * unit, 10 * unit))

    def _worst_cut(self, cdf: Cdf, value: float) -> tuple[float, float, float]:
        """The cut with the larger score, the score and its error. A tie has a cut on each side."""
        position = int(np.searchsorted(self.support.points[:-1], value))
        on_tie = self.support.points[position] == value and self.support.tied[position]
        found = []
        for cut in (value, float(np.nextafter(value, -np.inf)))[: 1 + on_tie]:
            terms = ((self.arm.y <= cut) - cdf(cut)) * self.arm.riesz_weight
            found.append((cut, float(terms.sum()), float(np.linalg.norm(terms))))
        return max(found, key=lambda cut_score_error: abs(cut_score_error[1]))

    def _marginal_gap(self, cdf: Cdf, level: float) -> Callable[[float], float]:
        return lambda value: float(self.arm.share @ cdf(value)) - level

    def _equation(self, cdf: Cdf, level: float) -> Callable[[float], float]:
        return lambda value: self.arm.augmented_mean(self.arm.y <= value, cdf(value)) - level

    def _solve(self, cdf: Cdf, level: float, start: float) -> float:
        value = self.support.crossing(self._equation(cdf, level), start, _EXACT)
        return self._onto_ties(cdf, level, value)

    def _onto_ties(self, cdf: Cdf, level: float, value: float) -> float:
        """Between two tied values with nothing observed in between, a quantile is one of them."""
        points, tied = self.support.points, self.support.tied
        upper = int(np.searchsorted(points, value))
        is_between = 0 < upper < len(points) and points[upper] != value
        if is_between and (tied[upper - 1 : upper + 1].all() or self.support.is_lattice):
            return float(points[upper - (self._equation(cdf, level)(points[upper - 1]) >= 0)])
        return value


class _Tilted:
    """G after some tilts, each of which rescales a row's mass on either side of a cut."""

    def __init__(self, initial: Cdf) -> None:
        self._initial = initial
        self._tilts: list[tuple[Array, Array]] = []  # G at the cut, before and after
        self._recent: dict[float, tuple[int, Array]] = {}

    def __call__(self, value: float) -> Array:
        done, cdf = self._recent.pop(value) if value in self._recent else (0, self._initial(value))
        while len(self._recent) >= _kept(6, len(cdf)):
            del self._recent[next(iter(self._recent))]
        for old, new in self._tilts[done:]:
            cdf = rowwise(_rescaled, cdf, old, new)
        self._recent[value] = len(self._tilts), cdf
        return cdf

    def tilt(self, cut: float, epsilon: float, covariate: Array) -> None:
        def shifted(old: Array, h: Array) -> Array:
            # A row with no mass on one side has none to move.
            is_free = (old > _LEAST_MASS) & (old < 1 - 1e-13)
            return np.where(is_free, expit(logit(np.where(is_free, old, 0.5)) + epsilon * h), old)

        self._tilts.append((old := self(cut), rowwise(shifted, old, covariate)))


def _rescaled(cdf: Array, old: Array, new: Array) -> Array:
    """The CDF once the mass up to a cut has gone from ``old`` to ``new``, and the rest to match."""
    below, above = new / np.maximum(old, _LEAST_MASS), (1 - new) / np.maximum(1 - old, _LEAST_MASS)
    return np.asarray(below * np.minimum(cdf, old) + above * np.maximum(cdf - old, 0))


def _kept(most: int, n_rows: int) -> int:
    """How many evaluations of G to remember. This changes the time, and never the result."""
    return max(min(most, _KEPT_VALUES // n_rows), 1)
