"""The TMLE of an arm's mean, and its simplest rivals (Porter et al. 2011).

``prediction`` is the initial fit of the outcome regression, Q(W), for every row.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from sktmle._typing import Array
from sktmle.targeting._arm import Arm, ArmFit
from sktmle.targeting._logistic import fit_shift


@dataclass(frozen=True)
class Bounds:
    """The outcome's range, which logistic fluctuations map to [0, 1]."""

    lower: float
    upper: float

    @property
    def width(self) -> float:
        return (self.upper - self.lower) or 1.0

    def to_unit(self, values: Array) -> Array:
        return (values - self.lower) / self.width

    def from_unit(self, values: Array) -> Array:
        return np.clip(self.lower + self.width * values, self.lower, self.upper)

    def logit(self, prediction: Array, margin: float = 0.0005) -> Array:
        return np.asarray(logit(np.clip(self.to_unit(prediction), margin, 1 - margin)))

    def unit_arm(self, arm: Arm) -> Arm:
        return replace(arm, y=np.where(arm.seen, self.to_unit(arm.y), 0.0))


def substitution(arm: Arm, prediction: Array, n_iter: int = 0) -> ArmFit:
    """The mean of a fit that already solves the score equation."""
    mean = float(np.clip(arm.share @ prediction, prediction.min(), prediction.max()))
    return ArmFit(mean, arm.influence(arm.y, prediction, mean), n_iter=n_iter)


def logistic_tmle(arm: Arm, prediction: Array, bounds: Bounds, weighted: bool) -> ArmFit:
    """logit Q* = logit Q + ε H on the unit scale, so that Q* stays within the bounds."""
    covariate, weight = arm.submodel(weighted)
    offset, y = bounds.logit(prediction), bounds.unit_arm(arm).y
    if y[arm.seen].max() == 0 or y[arm.seen].min() == 1:  # the limit of an infinite ε
        return substitution(arm, np.full(len(y), arm.y[arm.seen][0]), 1)
    epsilon = fit_shift(offset, y, covariate, weight)
    return substitution(arm, bounds.from_unit(expit(offset + epsilon * covariate)), 1)


def linear_tmle(arm: Arm, prediction: Array, weighted: bool) -> ArmFit:
    """Q* = Q + ε H, which may leave the outcome's range (section 7)."""
    covariate, weight = arm.submodel(weighted)
    epsilon = (weight * covariate) @ (arm.y - prediction) / (weight @ covariate**2)
    return substitution(arm, prediction + epsilon * covariate, 1)


def allowing_for_overlap(fit: ArmFit, arm: Arm, prediction: Array, inverse_weight: Array) -> ArmFit:
    """The fit, with a variance that counts the rows whose weights clipping has hidden."""
    noise = np.average((arm.y - prediction) ** 2, weights=arm.leverage)
    extra = arm.steadied(arm.y, prediction, noise * inverse_weight, prior_rows=20)
    return replace(fit, influence=fit.influence + extra)


def plugin(arm: Arm, prediction: Array) -> ArmFit:
    return ArmFit(float(arm.share @ prediction), None)


def aipw(arm: Arm, prediction: Array) -> ArmFit:
    mean = arm.augmented_mean(arm.y, prediction)
    return ArmFit(mean, arm.influence(arm.y, prediction, mean))


def ipw(arm: Arm) -> ArmFit:
    """Horvitz and Thompson's estimator: the weights are not normalised."""
    return aipw(arm, np.zeros(len(arm.y)))


def hajek(arm: Arm, equal: bool = False) -> ArmFit:
    """The mean under normalised inverse weights, or under ``equal`` ones."""
    arm = arm.normalised(equal)
    mean = float(arm.leverage @ arm.y)
    return ArmFit(mean, arm.influence(arm.y, mean, mean))


def unadjusted(arm: Arm) -> ArmFit:
    return hajek(arm, equal=True)
