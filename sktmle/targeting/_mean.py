"""The TMLE of an arm's mean, and its simplest rivals (Porter et al. 2011).

``prediction`` is the initial fit of the outcome regression, Q(W), for every row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktmle._typing import Array
from sktmle.targeting._arm import Arm, ArmMean
from sktmle.targeting._crossing import TIED
from sktmle.targeting._fluctuation import excess_gain, fit_tilt, fluctuation_covariate, tilted
from sktmle.targeting._rowwise import logit, rowwise

_MARGIN = 0.0005  # as in R's tmle
# A fixed margin would discard a right model of rare events, or of the bulk of a heavy-tailed
# outcome. So it is also held to this share of the mean's own distance from the bound.
_MARGIN_SHARE = 0.005


@dataclass(frozen=True)
class Bounds:
    """The outcome's range, which logistic fluctuations map to [0, 1]."""

    lower: float
    upper: float
    margins: tuple[float, float] = (_MARGIN, _MARGIN)  # keep an initial fit off 0 and off 1
    is_soft: tuple[bool, bool] = (False, False)  # is the bound merely the sample's extreme?

    @classmethod
    def observed(cls, y: Array) -> "Bounds":
        """The range of y. An extreme that several rows share is taken for a true limit."""
        ends = y.min(), y.max()
        low, high = (bool(np.count_nonzero(y == end) < TIED) for end in ends)
        return cls(*ends, is_soft=(low, high))

    def reaching(self, values: Array, trust: float) -> "Bounds":
        """Soft bounds moved out toward these values, by at most ``trust`` times the range."""
        room = trust * self.width * np.array(self.is_soft)
        lower = max(values.min(initial=self.lower), self.lower - room[0])
        upper = min(values.max(initial=self.upper), self.upper + room[1])
        return replace(self, lower=lower, upper=upper)

    def suited_to(self, outcomes: Sequence[Array]) -> "Bounds":
        """With margins that are negligible for these outcomes, which are given by arm."""
        # Half a row at each end keeps an arm with no events off the bound.
        means = np.array([(len(y) * self.to_unit(_mean(y)) + 0.5) / (len(y) + 1) for y in outcomes])
        low, high = np.minimum(_MARGIN, _MARGIN_SHARE * np.array([means.min(), 1 - means.max()]))
        return replace(self, margins=(float(low), float(high)))

    @property
    def width(self) -> float:
        return (self.upper - self.lower) or 1.0

    def to_unit(self, values: Array) -> Array:
        return (values - self.lower) / self.width

    def from_unit(self, values: Array) -> Array:
        return np.clip(self.lower + self.width * values, self.lower, self.upper)

    def inside(self, prediction: Array, most: float = _MARGIN) -> Array:
        """The prediction on the unit scale, clear of 0 and 1 by margins of at ``most`` this."""
        low, high = np.minimum(self.margins, most)
        return np.asarray(np.clip(self.to_unit(prediction), low, 1 - high))

    def logit(self, prediction: Array) -> Array:
        return np.asarray(logit(self.inside(prediction)))

    def unit_arm(self, arm: Arm) -> Arm:
        return replace(arm, y=np.where(arm.seen, self.to_unit(arm.y), 0.0))


def _mean(y: Array) -> Array:
    return np.asarray(y.sum() / max(len(y), 1))


def substitution(arm: Arm, prediction: Array, n_iter: int = 0) -> ArmMean:
    """The mean of a fit that already solves the score equation."""
    mean = float(np.clip(arm.share @ prediction, prediction.min(), prediction.max()))
    return ArmMean(mean, arm.influence(arm.y, prediction, mean), True, n_iter, prediction)


def logistic_tmle(arm: Arm, prediction: Array, bounds: Bounds, form: str) -> ArmMean:
    """logit Q* = logit Q + ε h on the unit scale, so that Q* stays within the bounds."""
    seen = arm.rows
    y = rowwise(bounds.to_unit, arm.y[seen])
    if y.max() == 0 or y.min() == 1:  # the limit of an infinite ε
        return substitution(arm, np.full(len(arm.y), arm.y[seen[0]]), 1)
    initial = rowwise(bounds.inside, prediction)
    slope = rowwise(lambda q: q * (1 - q), initial)
    if arm.is_flat:  # as in a trial, where every form is the same shift
        covariate: Array | float = 1.0
        h, excess = covariate, excess_gain([arm], [slope])
    else:
        covariate = fluctuation_covariate(
            arm, form, lambda: bounds.unit_arm(arm).y - initial, [slope]
        )
        h, excess = covariate[seen], excess_gain([arm], [covariate], [slope])
    epsilon = fit_tilt(initial[seen], y, h, arm.riesz_weight[seen])
    targeted = rowwise(
        lambda q, h: bounds.from_unit(tilted(q, epsilon * h)), initial, covariate, out=slope
    )
    return replace(substitution(arm, targeted, 1), excess_gain=excess)


def linear_tmle(arm: Arm, prediction: Array, form: str) -> ArmMean:
    """Q* = Q + ε h, which may leave the outcome's range (section 7)."""
    covariate = fluctuation_covariate(arm, form, lambda: arm.y - prediction)
    epsilon = arm.score(arm.y, prediction) / (arm.riesz_weight @ covariate)
    fit = substitution(arm, prediction + epsilon * covariate, 1)
    return replace(fit, excess_gain=excess_gain([arm], [covariate]))


def plugin(arm: Arm, prediction: Array) -> ArmMean:
    return ArmMean(float(arm.share @ prediction), None)


def aipw(arm: Arm, prediction: Array) -> ArmMean:
    mean = arm.augmented_mean(arm.y, prediction)
    return ArmMean(mean, arm.influence(arm.y, prediction, mean), prediction=prediction)


def ipw(arm: Arm) -> ArmMean:
    """Horvitz and Thompson's estimator: the weights are not normalised."""
    return aipw(arm, np.zeros(len(arm.y)))


def hajek(arm: Arm, equal: bool = False) -> ArmMean:
    """The mean under normalised inverse weights, or under ``equal`` ones."""
    arm = arm.normalised(equal)
    mean = float(arm.riesz_weight @ arm.y)
    return ArmMean(mean, arm.influence(arm.y, mean, mean), prediction=None if equal else mean)


def unadjusted(arm: Arm) -> ArmMean:
    return hajek(arm, equal=True)
