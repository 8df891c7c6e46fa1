"""One arm's value under the worst hidden confounding that the marginal sensitivity model allows.

The rows that were not in the arm may have any law of Y whose density is within a factor Λ of that
of their like in the arm. The highest such law has the factor Λ above the conditional quantile t at
Λ / (1 + Λ), and 1 / Λ below it. It gives the upper bound of the mean and of every quantile at once
(Tan 2006; Dorn, Guo and Kallus 2025). So each bound is the ordinary value plus a doubly robust
estimate of how far this law moves it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.optimize import isotonic_regression

from sktmle._typing import Array
from sktmle.estimands import quantile_value
from sktmle.inference import Allowances, Crossing, Value, Weighting
from sktmle.sensitivity._laws import Gridded, Hinged, check_loss
from sktmle.targeting import Arm, Curve, QuantileProblem


@dataclass(frozen=True)
class Confounding:
    """The worst of a given strength, in one direction."""

    odds_ratio: float
    side: int  # 1 raises the outcomes, and -1 lowers them

    @property
    def level(self) -> float:
        return float(1 / (1 + self.odds_ratio**-self.side))

    def excess(self, y: Array, hinge: Array) -> Array:
        """The factor on the density at y, less 1."""
        up = self.odds_ratio**self.side
        return np.where(y > hinge, up - 1, 1 / up - 1)

    def of_cdf(self, cdf: Array, total: Callable[[Array], Array] = np.asarray) -> Array:
        """The change in a distribution function, which has one kink; or a weighted sum of it."""
        up = self.odds_ratio**self.side
        beyond = np.maximum(cdf, self.level)
        beyond -= self.level
        return np.asarray((1 / up - 1) * total(cdf) + (up - 1 / up) * total(beyond))


@dataclass(frozen=True)
class Unseen:
    """The part of the population that is not seen in an arm, and the rows that stand for it."""

    whole: Array  # each row's share of the population
    share: Array
    riesz_weight: Array

    @classmethod
    def of(cls, arm: Arm, members: Array) -> "Unseen":
        arm = replace(arm, population=members)
        weight = np.maximum(arm.riesz_weight - arm.share * arm.seen, 0)
        return cls(arm.share, arm.share * ~arm.seen, weight)

    def shift(self, moved: Array, expected: Array) -> tuple[float, Array]:
        """How far the population's mean moves, and the influence values of that."""
        terms = self.share * expected + self.riesz_weight * (moved - expected)
        return float(terms.sum()), len(terms) * (terms - self.whole * terms.sum())


@dataclass(frozen=True)
class WorstMean:
    arm: Arm
    unseen: Unseen
    law: Hinged
    ordinary: Value
    span: tuple[float, float]  # of the values that Y can have

    def bound(self, confounding: Confounding, position: int) -> float:
        return self.value(confounding, position).estimate

    def value(self, confounding: Confounding, position: int) -> Value:
        if self.arm.is_complete:
            return self.ordinary
        hinge, loss = self.law.hinge(confounding.level)
        factor = confounding.side * (confounding.odds_ratio - 1 / confounding.odds_ratio)
        shift, influence = self.unseen.shift(
            check_loss(self.arm.y - hinge, confounding.level), loss
        )
        ordinary, influence = self.ordinary, self.ordinary.influence + factor * influence
        estimate = ordinary.estimate + factor * max(shift, 0)
        # The rows behind the allowances have their residuals magnified like the rest.
        growth = float(np.linalg.norm(influence) / (np.linalg.norm(ordinary.influence) or 1))
        return replace(
            ordinary,
            estimate=float(np.clip(estimate, *self.span)),
            influence=influence,
            terms={arm: term.times(max(growth, 1.0)) for arm, term in ordinary.terms.items()},
        )


@dataclass(frozen=True)
class WorstQuantiles:
    """They solve the estimating equation, as targeting each bound would cost too much."""

    arm: Arm
    unseen: Unseen
    law: Gridded
    levels: Array
    ordinary: Array | None  # the fit's own quantiles, at which the bounds then start
    weighting: Weighting
    blank: Value  # of all the arms, on whose units a CDF's error is judged
    label: Hashable  # of this arm

    def bound(self, confounding: Confounding, position: int) -> float:
        base, level = self._base, self.levels[position]
        if self.ordinary is not None:
            step = int(base.points[:-1].searchsorted(self.ordinary[position]))
            level = np.clip(level, base.cdf[step - 1] + 1e-9 if step else 0, base.cdf[step])
        return float(self._worst(confounding)[0].inverse(level))

    def value(self, confounding: Confounding, position: int) -> Value:
        (curve, hinge), level = self._worst(confounding), self.levels[position]
        estimate = self.bound(confounding, position)
        influence, allowances, error = self._cdf_error(confounding, hinge, estimate)
        if curve.has_mass(estimate, estimate, error / 2):  # the CDF just below matters as much
            error = max(
                error, self._cdf_error(confounding, hinge, np.nextafter(estimate, -np.inf))[2]
            )
        terms = {self.label: replace(self.blank.terms[self.label], allowances=allowances)}
        return quantile_value(self.blank, estimate, Crossing(curve, level, influence, error), terms)

    @cached_property
    def _base(self) -> Curve:
        return Curve.of(QuantileProblem(self.arm, self.law.cdf), augmented=True)

    @cached_property
    def _worst(self) -> Callable[[Confounding], tuple[Curve, Array]]:
        return lru_cache(8)(partial(self._curve, self._base))

    def _curve(self, base: Curve, confounding: Confounding) -> tuple[Curve, Array]:
        """Each row seen moves some of its weight between t and its own outcome."""
        points, seen = base.points, self.arm.seen
        steps = points[:-1].searchsorted(self.law.quantile(confounding.level)[seen])
        hinge = np.zeros(len(seen))
        hinge[seen] = points[steps]
        moved = (self.unseen.riesz_weight * confounding.excess(self.arm.y, hinge))[seen]
        at_y, at_hinge = (np.bincount(at, moved, len(points)) for at in (self._steps, steps))
        # The correction is smooth, so it is found at the knots and interpolated by rank.
        correction = confounding.of_cdf(self.law.table, lambda table: table @ self._imbalance)
        ranks = np.arange(len(points))
        correction = np.interp(ranks, np.interp(self.law.knots, points, ranks), correction)
        cdf = base.cdf + np.cumsum(at_y - at_hinge) + correction
        cdf = np.clip(isotonic_regression(cdf).x, 0, 1)
        cdf[-1] = 1.0
        return replace(base, cdf=cdf), hinge

    def _cdf_error(
        self, confounding: Confounding, hinge: Array, cut: float
    ) -> tuple[Array, Allowances, float]:
        arm, chance = self.arm, self.law.cdf(cut)
        below = 1.0 * (arm.y <= cut)
        moved = confounding.excess(arm.y, hinge) * (below - (hinge <= cut))
        expected = confounding.of_cdf(chance)
        ordinary = arm.influence(below, chance, arm.augmented_mean(below, chance))
        influence = ordinary + self.unseen.shift(moved, expected)[1]
        # A row's residual counts once for itself, and is magnified for those that it stands for.
        others = self.unseen.riesz_weight / np.where(arm.seen, arm.riesz_weight, 1)
        allowances = self.weighting.allowances(below - chance + others * (moved - expected))
        return influence, allowances, self.blank.stderr_of(influence, allowances)

    @cached_property
    def _steps(self) -> Array:
        return np.unique(self.arm.y[self.arm.seen], return_inverse=True)[1]

    @cached_property
    def _imbalance(self) -> Array:
        return (self.unseen.share - self.unseen.riesz_weight).astype(self.law.table.dtype)
