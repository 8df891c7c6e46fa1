"""How far a stack's members disagree, as a guide to the bias that targeting leaves.

That bias is the mean product of two errors: the outcome model's, and the relative error of the
inverse weight. Influence values leave it out, though with rough surfaces it can rival the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sktmle._typing import Array
from sktmle.nuisance._cross_fit import Fit

_LEAST_CHANCE = 0.01  # smaller chances are for the overlap allowance, and would swamp this one


@dataclass(frozen=True)
class Disagreement:
    """Standard deviations among the members, as (control, treated) by rows."""

    propensity: Array  # relative to the chance of the arm
    observation: Array  # relative to the chance of seeing Y
    outcome: Array

    @classmethod
    def of(
        cls, propensity: Fit, missingness: Fit | None, outcome: Sequence[Array | None]
    ) -> "Disagreement":
        [arms] = _relative(propensity)
        none = np.zeros(len(arms))
        seen = [none, none] if missingness is None else [s[:, 1] for s in _relative(missingness)]
        return cls(
            arms.T, np.array(seen), np.array([none + (0 if s is None else s) for s in outcome])
        )

    def of_weight(self, arm: int, on_treated: bool) -> Array:
        """The relative error of the inverse weight, in the arm where T has this value."""
        odds = self.propensity.sum(axis=0) * (arm == 0)
        return np.hypot(odds if on_treated else self.propensity[arm], self.observation[arm])


def _relative(fit: Fit) -> list[Array]:
    pairs = zip(fit.spreads, fit.predictions, strict=True)
    return [spread / np.maximum(chances, _LEAST_CHANCE) for spread, chances in pairs]
