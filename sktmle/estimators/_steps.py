"""What passes between an estimator's shared steps and its own recipe."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sktmle._typing import Array
from sktmle.inference._inference import Inference
from sktmle.inputs._sample import Sample
from sktmle.nuisance._clipping import Overlap
from sktmle.nuisance._cross_fit import Fitter
from sktmle.nuisance._nuisances import Nuisances
from sktmle.nuisance._plan import Plan
from sktmle.targeting._arm import Arm


@dataclass(frozen=True)
class Problem:
    """All that a recipe may use. Only methods that refit something need the last two."""

    sample: Sample
    nuisances: Nuisances
    overlap: Overlap
    method: Any
    plan: Plan
    fitter: Fitter

    @property
    def arms(self) -> list[Arm]:
        return self.overlap.arms


@dataclass(frozen=True)
class Solution:
    """A recipe's answer. ``attributes`` are further fitted attributes of the estimator."""

    inference: Inference
    influence: Array
    arm_estimates: Array
    converged: bool
    n_iter: int
    attributes: dict[str, Any] = field(default_factory=dict)


def arm_signs(n_arms: int) -> Array:
    """An effect is treated minus control. A single arm stands for itself."""
    return np.array([-1.0, 1.0])[-n_arms:]
