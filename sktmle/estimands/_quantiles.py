"""The quantiles of Y (Díaz 2017)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sktmle._typing import Array, Vector
from sktmle.estimands._functionals import (
    ArmValue,
    ArmValues,
    Concern,
    Crossing,
    Functional,
    rearranged,
)
from sktmle.exceptions import SmallSampleWarning
from sktmle.inference._allowances import Allowances, Weighting
from sktmle.inference._pipeline import Pipeline
from sktmle.inputs._vectors import as_levels
from sktmle.learners.densities._distributions import Distribution
from sktmle.methods._base import Details, Method, Problem
from sktmle.methods._simple import Firpo
from sktmle.targeting._arm import Arm
from sktmle.targeting._curve import Curve
from sktmle.targeting._quantile import Quantile, QuantileProblem

_MANY_ROWS = 10_000
# With fewer rows than this expected beyond a quantile, over 5% of samples have none.
_FEWEST_BEYOND = 3


@dataclass(frozen=True)
class Quantiles(Functional):
    steps = {"quantile"}

    quantiles: Vector

    @property
    def index(self) -> pd.Index:
        return pd.Index(as_levels(self.quantiles), name="quantile")

    def solve(self, problem: Problem) -> ArmValues:
        levels, calls, concerns = as_levels(self.quantiles), [], []
        arms = zip(problem.overlap.levels, problem.arms, problem.weightings, strict=True)
        for level, arm, weighting in arms:
            method = Firpo() if arm.is_complete else problem.method
            model = problem.nuisances._distribution(level) if method._uses_outcome_model else None
            arm = method._quantile_arm(arm)
            beyond = np.minimum(levels, 1 - levels)
            is_thin, found = thin_tails(problem, level, levels, beyond, _FEWEST_BEYOND)
            task = _ArmQuantiles(arm, model, method, weighting, problem.pipeline)
            calls.append((task, levels, is_thin))
            concerns += found
        if len(problem.sample) > _MANY_ROWS and len(calls) > 1:
            solved = problem.fitter.runner.map(_ArmQuantiles.solve, calls, "Targeting")
        else:
            solved = [_ArmQuantiles.solve(*call) for call in calls]
        details = Details(quantiles_=levels, _curves=[(c.points, c.cdf) for c, _ in solved])
        return ArmValues([values for _, values in solved], concerns, details)


def thin_tails(
    problem: Problem, level: int, quantiles: Array, beyond: Array, fewest: int
) -> tuple[Array, list[Concern]]:
    """Which quantiles have too few of an arm's rows in the share ``beyond`` them."""
    arm = problem.arms[problem.overlap.levels.index(level)]
    size = arm.normalised(equal=arm.is_complete).effective_size
    is_thin = size * beyond < fewest
    message = (
        f"The {problem.sample.arm_name(level)} arm is worth {size:.0f} rows, which leaves fewer "
        f"than {fewest} beyond the quantiles {quantiles[is_thin].tolist()}. Do not trust their "
        "intervals."
    )
    return is_thin, [(SmallSampleWarning, message)] if is_thin.any() else []


@dataclass(frozen=True)
class _ArmQuantiles:
    """All that a worker needs for one arm."""

    arm: Arm
    model: Distribution | None
    method: Method
    weighting: Weighting
    pipeline: Pipeline

    def solve(self, levels: Array, is_thin: Array) -> tuple[Curve, list[ArmValue]]:
        arm, model, unknown = self.arm, self.model, np.full(len(self.arm.y), np.nan)
        task = QuantileProblem(arm, (lambda _: unknown) if model is None else model.cdf)
        curve, values = Curve.of(task, augmented=model is not None), []
        if self.method._is_efficient and len(arm.y) > _MANY_ROWS:
            task = task.interpolated()
        for level in levels:
            found = self.method._quantile(task, level)
            influence, allowances, error = self._cdf_error(found, level)
            if curve.has_mass(found.value, found.value, 0):  # the CDF just below matters as much
                left = float(np.nextafter(found.value, -np.inf))
                below = replace(found, value=left) if model is None else task.at(left)
                error = max(error, self._cdf_error(below, level)[2])
            estimate = self.method._quantile_step(found.value, influence, curve, level, error)
            influence = influence if self.method._has_influence else unknown
            slope = np.array([-curve.sparsity(level, error)])  # -1 / f(θ), of equation 2
            value = ArmValue(
                estimate,
                slope * influence,
                Allowances.combined([allowances], slope),
                found.converged,
                found.n_iter,
                crossing=Crossing(curve, level, influence, error),
            )
            values.append(value)
        estimates = rearranged([value.estimate for value in values], levels)
        return curve, [
            replace(value, estimate=estimate, is_fragile=thin)
            for value, estimate, thin in zip(values, estimates, is_thin, strict=True)
        ]

    def _cdf_error(self, found: Quantile, level: float) -> tuple[Array, Allowances, float]:
        below, chance = self.arm.y <= found.value, found.probability
        influence, allowances = self.arm.influence(below, chance, level), Allowances()
        if not self.arm.is_complete:
            noise = None if self.model is None else chance * (1 - chance)
            allowances = self.weighting.allowances(below - chance, noise, gain=found.excess_gain)
        return influence, allowances, self.pipeline.standard_error(influence, allowances)
