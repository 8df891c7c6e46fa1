"""From the arms' values to a contrast of them, with the shape that its interval needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sktmle._typing import Array
from sktmle.estimands._contrasts import Contrast
from sktmle.estimands._functionals import ArmValue, Crossing
from sktmle.inference._allowances import Allowances
from sktmle.inference._covariance import correlation, covariance
from sktmle.inference._intervals import Fieller, Inverted, Shape
from sktmle.inference._pipeline import Pipeline, Scores

# Rounding to steps of half a standard error adds 4% to the variance, and finer steps are ignored.
_VISIBLE_STEP = 0.5


@dataclass(frozen=True)
class Comparison:
    """One estimate. ``draws`` holds the arms' values in each bootstrap draw, as arms by draws."""

    contrast: Contrast
    arms: Sequence[ArmValue]
    pipeline: Pipeline
    draws: Array | None

    @cached_property
    def values(self) -> Array:
        return np.array([arm.estimate for arm in self.arms])

    @cached_property
    def estimate(self) -> float:
        return float(self.contrast.value(self.values))

    @cached_property
    def gradient(self) -> Array:
        gradient = self.contrast.gradient(self.values)
        return gradient if np.isfinite(gradient).all() else np.full(len(gradient), np.nan)

    @property
    def is_defined(self) -> bool:
        return not np.isnan(self.gradient[0])

    @property
    def is_degenerate(self) -> bool:
        return all(arm.is_constant for arm in self.arms)

    @property
    def is_fragile(self) -> bool:
        return self.is_degenerate or any(arm.is_fragile for arm in self.arms)

    @cached_property
    def influence(self) -> Array:
        return np.asarray(self.gradient @ [arm.influence for arm in self.arms])

    @property
    def limits(self) -> tuple[float, float]:
        if not self.arms[0].is_probability:
            return -np.inf, np.inf
        low, high = self.contrast.of_probabilities
        return min(low, self.estimate), max(high, self.estimate)

    @cached_property
    def scaled_draws(self) -> Array | None:
        """Near a pole, the draws' own spread is wild, and only their linear part is of use."""
        if self.draws is None:
            return None
        if self.contrast.has_pole or not self.is_defined:
            return np.asarray(self.gradient @ self.draws)
        return self.contrast.scaled(self.draws)

    @cached_property
    def crossings(self) -> list[Crossing]:
        return [arm.crossing for arm in self.arms if arm.crossing is not None]

    @cached_property
    def cdf_correlation(self) -> float:
        """That of the errors of two distribution functions. Their allowances are independent."""
        if (
            len(self.crossings) < 2
            or not (product := np.prod([c.error for c in self.crossings])) > 0
        ):
            return 0.0
        influence = np.column_stack([crossing.influence for crossing in self.crossings])
        control, treated = self.pipeline.units.totals(influence).T
        return float(np.clip(np.nan_to_num(control @ treated / product), -1, 1))

    @property
    def resolution(self) -> float:
        """The least step that matters, in CDF errors. It is finer as the arms' errors cancel."""
        return float(_VISIBLE_STEP * np.sqrt(1 - self.cdf_correlation))

    def is_on_mass(self, least: float) -> bool:
        """Does an arm's quantile sit on a point mass of over this many errors of its CDF?"""
        arms = zip(self.crossings, self.values, strict=False)
        return any(c.curve.has_mass(value, value, least * c.error) for c, value in arms)

    @property
    def is_discrete(self) -> bool:
        return self.is_on_mass(self.resolution) or any(c.curve.is_lattice for c in self.crossings)

    def shape(self) -> Shape | None:
        """None where Wald's interval will do, or where there is no interval to shape."""
        crossings, has_influence = self.crossings, not np.isnan(self.influence[0])
        is_straight = all(
            c.curve.is_straight(c.level, c.error, self.resolution * c.error) for c in crossings
        )
        if has_influence and not is_straight:
            return Inverted(
                np.log(self.estimate) if self.contrast.log_scale else self.estimate,
                [partial(c.curve.shifted, c.level) for c in crossings],
                [c.error for c in crossings],
                self.cdf_correlation,
                self.is_on_mass(self.resolution),
                self.contrast.scaled,
            )
        if self.contrast.has_pole and self.is_defined and (has_influence or self.draws is not None):
            return self._fieller()
        return None

    def _fieller(self) -> Fieller:
        control, resampled = self.arms[0], None
        influence = np.column_stack([self.influence, control.influence])
        matrix = covariance(self.pipeline.units.totals(influence))
        if self.draws is not None:
            matrix = np.cov(self.gradient @ self.draws, self.draws[0])
            resampled = matrix[1, 1:]
        steps = self.pipeline.standard_errors(influence[:, 1:], control.allowances, resampled)
        error, sign = steps["remainder"][0] / abs(control.estimate), np.sign(control.estimate)
        return Fieller(self.estimate, error, sign * correlation(matrix)[0, 1])


def scores_of(parts: Sequence[Comparison]) -> Scores:
    """The estimates of one contrast, at each of a functional's values."""
    allowances = [Allowances.combined([a.allowances for a in p.arms], p.gradient) for p in parts]
    lower, upper = np.array([part.limits for part in parts]).T
    draws = [part.scaled_draws for part in parts if part.scaled_draws is not None]
    return Scores(
        np.array([part.estimate for part in parts]),
        np.column_stack([part.influence for part in parts]),
        Allowances.stacked(allowances),
        parts[0].contrast.log_scale,
        (lower, upper),
        {k: shape for k, part in enumerate(parts) if (shape := part.shape())},
        discrete=[k for k, part in enumerate(parts) if part.is_discrete],
        is_degenerate=np.array([part.is_degenerate for part in parts]),
        draws=np.column_stack(draws) if draws else None,
    )
