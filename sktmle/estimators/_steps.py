"""What passes between an estimator's shared steps and its own recipe."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sktmle._typing import Array
from sktmle.inference._allowances import Weighting
from sktmle.inference._pipeline import Pipeline, Scores
from sktmle.inference._units import Units
from sktmle.inputs._sample import Sample
from sktmle.nuisance._clipping import Overlap
from sktmle.nuisance._cross_fit import Fitter
from sktmle.nuisance._disagreement import Disagreement
from sktmle.nuisance._nuisances import Nuisances
from sktmle.nuisance._plan import Plan
from sktmle.targeting._arm import Arm

# The methods whose remainder is the product of the errors of the two initial fits.
_EFFICIENT = ("tmle", "iterative", "aipw")


@dataclass(frozen=True)
class Problem:
    """All that a recipe may use. Only methods that refit something need the plan and the fitter."""

    sample: Sample
    nuisances: Nuisances
    overlap: Overlap
    method: Any
    plan: Plan
    fitter: Fitter
    as_published: bool  # the papers' own TMLE, whose errors have no allowances

    @property
    def arms(self) -> list[Arm]:
        return self.overlap.arms

    @cached_property
    def pipeline(self) -> Pipeline:
        unweighted = self.method._name == "unadjusted"
        weights = [arm.weight * arm.seen if unweighted else arm.leverage for arm in self.arms]
        units = Units.of(self.sample.weight, self.sample.groups, weights)
        return Pipeline(units, self.as_published)

    @property
    def disagreement(self) -> Disagreement | None:
        origin = self.nuisances._origin
        return origin.disagreement if origin and self.method._name in _EFFICIENT else None

    @cached_property
    def weightings(self) -> list[Weighting]:
        stack, on_treated = self.disagreement, self.overlap.on_treated
        return [
            self.overlap.weighting(k, None if stack is None else stack.of_weight(arm, on_treated))
            for k, arm in enumerate(self.sample.arms)
        ]


@dataclass(frozen=True)
class Solution:
    """A recipe's answer. ``attributes`` are further fitted attributes of the estimator."""

    scores: Scores
    arm_estimates: Array
    converged: bool
    n_iter: int
    attributes: dict[str, Any] = field(default_factory=dict)


def arm_signs(n_arms: int) -> Array:
    """An effect is treated minus control. A single arm stands for itself."""
    return np.array([-1.0, 1.0])[-n_arms:]
