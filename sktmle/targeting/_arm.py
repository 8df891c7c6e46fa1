"""The arm: the one idea from which every target is built."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktmle._typing import Array
from sktmle.targeting._rowwise import rowwise


@dataclass(frozen=True)
class Arm:
    """An outcome seen in some rows, whose distribution is wanted over a population of rows."""

    y: Array  # any finite value where it is not seen
    seen: Array  # M, or T, or 1 - T
    inverse_weight: Array  # H: 1 / e(X), or e(X) / (1 - e(X)) for controls among the treated
    population: Array  # the rows averaged over
    weight: Array  # sampling weights

    @cached_property
    def share(self) -> Array:
        """Each row's share of the population."""
        return np.asarray(self.weight * self.population / (self.weight @ self.population))

    @cached_property
    def riesz_weight(self) -> Array:
        """The weight of each row's residual: the Riesz representer over n. They sum to about 1."""
        weight = self.weight * self.seen * self.inverse_weight
        return np.asarray(weight / (self.weight @ self.population))

    @cached_property
    def rows(self) -> Array:
        """The positions of those that are seen, which select far more quickly than a mask."""
        return np.flatnonzero(self.seen)

    @cached_property
    def is_complete(self) -> bool:
        """The whole population shows its outcome, so that no model is needed."""
        return bool(np.array_equal(self.seen, self.population * self.weight > 0))

    @cached_property
    def is_flat(self) -> bool:
        """Every row has the same inverse weight."""
        return not np.ptp(self.inverse_weight)

    @property
    def effective_size(self) -> float:
        """Kish's effective number of rows under the inverse weights."""
        return float(self.riesz_weight.sum() ** 2 / (self.riesz_weight**2).sum())

    def beside(self, seen: Array, inverse_weight: Array) -> "Arm":
        """Another arm of the same population, which need not hold the shares again."""
        other = replace(self, seen=seen, inverse_weight=inverse_weight)
        vars(other)["share"] = self.share
        return other

    def of(self, y: Array) -> "Arm":
        """The same rows with another outcome, which need not hold the weights again."""
        other = replace(self, y=y)
        for name in ("share", "riesz_weight", "rows", "is_complete", "is_flat"):
            vars(other)[name] = getattr(self, name)
        return other

    def normalised(self, equal: bool = False) -> "Arm":
        """The arm with inverse weights that sum to its population, and are ``equal`` if asked."""
        arm = replace(self, inverse_weight=np.ones(len(self.y))) if equal else self
        return replace(arm, inverse_weight=arm.inverse_weight / arm.riesz_weight.sum())

    def score(self, outcome: Array, prediction: Array | float) -> float:
        """The mean weighted residual, which targeting takes to zero."""
        return float(self.riesz_weight @ (outcome - prediction))

    def augmented_mean(self, outcome: Array, prediction: Array) -> float:
        """The doubly robust estimate of the outcome's mean."""
        return float(self.share @ prediction) + self.score(outcome, prediction)

    def influence(self, outcome: Array, prediction: Array | float, mean: float) -> Array:
        """The efficient influence values of the mean: seen * H * (Y - Q) + Q - mean.

        Among the treated, the last two terms count for treated rows alone, and the whole is
        divided by their share (Díaz 2017, equations 2 and 6).
        """

        def formula(weight: Array, share: Array, y: Array, q: Array) -> Array:
            return np.asarray(len(self.y) * (weight * (y - q) + share * (q - mean)))

        return rowwise(formula, self.riesz_weight, self.share, outcome, prediction)


def contrast_covariates(arms: Sequence[Arm]) -> Array:
    """Arms by rows: the clever covariate of treated minus control, or of a single arm."""
    return np.array([-arms[0].inverse_weight, arms[-1].inverse_weight])[-len(arms) :]


@dataclass(frozen=True)
class ArmMean:
    """An estimate for one arm. ``influence`` is None if it has no valid influence function."""

    estimate: float
    influence: Array | None
    converged: bool = True
    n_iter: int = 0
    prediction: Array | float | None = None  # whose weighted residuals are in the influence values
    excess_gain: float = 1.0  # the factor by which a fluctuation magnified those residuals
    untargeted: float = 0.0  # the square of a correction that was left out, beyond its own noise
