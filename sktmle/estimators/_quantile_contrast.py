"""From the errors of the arms' distribution functions to that of a contrast of their quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sktmle._typing import Array
from sktmle.estimators._quantile_methods import ArmQuantile
from sktmle.estimators._steps import arm_signs
from sktmle.inference._allowances import Allowances
from sktmle.inference._intervals import Inverted
from sktmle.inference._pipeline import Pipeline
from sktmle.targeting._curve import Curve

# Rounding to steps of half a standard error adds 4% to the variance, and finer steps are ignored.
_VISIBLE_STEP = 0.5


@dataclass(frozen=True)
class QuantileContrast:
    """The arms at one level."""

    level: float
    curves: Sequence[Curve]
    arms: Sequence[ArmQuantile]
    values: Array
    pipeline: Pipeline

    @cached_property
    def errors(self) -> list[float]:
        return [arm.error for arm in self.arms]

    @cached_property
    def gradient(self) -> Array:
        """The contrast's slope in each arm's CDF: a quantile's is -1 / f(θ) (equation 2)."""
        slopes = [c.sparsity(self.level, e) for c, e in zip(self.curves, self.errors, strict=True)]
        return np.asarray(-arm_signs(len(slopes)) * slopes)

    @property
    def allowances(self) -> Allowances:
        return Allowances.combined([arm.allowances for arm in self.arms], self.gradient)

    @cached_property
    def correlation(self) -> float:
        """That of the CDFs' errors. Their allowances are independent."""
        if len(self.arms) == 1 or not (product := self.errors[0] * self.errors[1]) > 0:
            return 0.0
        influence = np.column_stack([arm.influence for arm in self.arms])
        control, treated = self.pipeline.units.totals(influence).T
        return float(np.clip(np.nan_to_num(control @ treated / product), -1, 1))

    @property
    def resolution(self) -> float:
        """The least step that matters, in CDF errors. It is finer as the arms' errors cancel."""
        return float(_VISIBLE_STEP * np.sqrt(1 - self.correlation))

    def is_on_mass(self, least: float) -> bool:
        """Does an arm's quantile sit on a point mass of over this many errors of its CDF?"""
        arms = zip(self.curves, self.values, self.errors, strict=True)
        return any(curve.has_mass(value, value, least * error) for curve, value, error in arms)

    @property
    def is_discrete(self) -> bool:
        return self.is_on_mass(self.resolution) or any(curve.is_lattice for curve in self.curves)

    def shape(self, estimate: float) -> Inverted | None:
        """The inverted interval, unless Wald's will do or the method has no influence function."""
        arms = zip(self.curves, self.errors, strict=True)
        is_straight = all(c.is_straight(self.level, e, self.resolution * e) for c, e in arms)
        if is_straight or any(np.isnan(arm.influence[0]) for arm in self.arms):
            return None
        inverses = [partial(curve.shifted, self.level) for curve in self.curves]
        on_mass = self.is_on_mass(self.resolution)
        return Inverted(estimate, inverses, self.errors, self.correlation, on_mass)
