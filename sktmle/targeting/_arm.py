"""The arm: the one idea from which every target is built."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktmle._typing import Array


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
    def leverage(self) -> Array:
        """The weight of each row's residual. These sum to about 1."""
        weight = self.weight * self.seen * self.inverse_weight
        return np.asarray(weight / (self.weight @ self.population))

    @property
    def is_complete(self) -> bool:
        """The whole population shows its outcome, so that no model is needed."""
        return bool(np.array_equal(self.seen, self.population * self.weight > 0))

    @property
    def effective_size(self) -> float:
        """Kish's effective number of rows under the inverse weights."""
        return float(self.leverage.sum() ** 2 / (self.leverage**2).sum())

    def normalised(self, equal: bool = False) -> "Arm":
        """The arm with inverse weights that sum to its population, and are ``equal`` if asked."""
        arm = replace(self, inverse_weight=np.ones(len(self.y))) if equal else self
        return replace(arm, inverse_weight=arm.inverse_weight / arm.leverage.sum())

    def submodel(self, weighted: bool) -> tuple[Array, Array]:
        """The covariate and the row weights of a fluctuation: H goes into one or the other."""
        if weighted:
            return np.ones(len(self.y)), self.leverage
        return self.inverse_weight, self.weight * self.seen

    def score(self, outcome: Array, prediction: Array | float) -> float:
        """The mean weighted residual, which targeting takes to zero."""
        return float(self.leverage @ (outcome - prediction))

    def augmented_mean(self, outcome: Array, prediction: Array) -> float:
        """The doubly robust estimate of the outcome's mean."""
        return float(self.share @ prediction) + self.score(outcome, prediction)

    def influence(self, outcome: Array, prediction: Array | float, mean: float) -> Array:
        """The efficient influence values of the mean: seen * H * (Y - Q) + Q - mean.

        Among the treated, the last two terms count for treated rows alone, and the whole is
        divided by their share (Díaz 2017, equations 2 and 6).
        """
        terms = self.leverage * (outcome - prediction) + self.share * (prediction - mean)
        return np.asarray(len(terms) * terms)

    def steadied(
        self, outcome: Array, prediction: Array, variance: Array, prior_rows: float
    ) -> Array:
        """What to add to the influence values when few rows carry the residuals' variance.

        The sample variance then tends to fall short, having missed the rare rows with large
        weights. It is pulled up toward the variance that the models expect, which counts as
        ``prior_rows`` rows. ``variance`` is the expected square of each row's residual times H.
        """
        terms = self.leverage * (outcome - prediction)
        sampling = (
            self.leverage @ self.weight / self.leverage.sum() / (self.weight @ self.population)
        )
        observed, expected = terms @ terms, sampling * (self.share @ variance)
        if not 0 < observed < expected:
            return np.zeros(len(terms))
        trust = prior_rows / (prior_rows + 1 / np.sum((terms**2 / observed) ** 2))
        factor = np.sqrt(1 + trust * min(expected / observed - 1, 10))
        return np.asarray(len(terms) * (factor - 1) * (terms - terms.mean()))


def contrast_covariates(arms: Sequence[Arm]) -> Array:
    """Arms by rows: the clever covariate of treated minus control, or of a single arm."""
    return np.array([-arms[0].inverse_weight, arms[-1].inverse_weight])[-len(arms) :]


@dataclass(frozen=True)
class ArmFit:
    """An estimate for one arm. ``influence`` is None if it has no valid influence function."""

    estimate: float
    influence: Array | None
    converged: bool = True
    n_iter: int = 0
