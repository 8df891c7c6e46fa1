"""The recipes behind the quantile estimators' ``method`` names."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from sktmle._typing import Array
from sktmle.density._distributions import Distribution
from sktmle.estimators._steps import Problem
from sktmle.exceptions import SmallSampleWarning
from sktmle.inference._allowances import Allowances, Weighting
from sktmle.inference._pipeline import Pipeline
from sktmle.targeting._arm import Arm
from sktmle.targeting._curve import Curve
from sktmle.targeting._quantile import Quantile, QuantileProblem

ALL = ("tmle", "aipw", "one_step", "ipw", "firpo", "plugin")
_MANY_ROWS = 10_000
# With fewer rows than this expected beyond a quantile, over 5% of samples have none.
_FEWEST_BEYOND = 3


@dataclass(frozen=True)
class ArmQuantile:
    """A quantile, with the influence values, allowances and error of the CDF there."""

    value: float
    influence: Array
    allowances: Allowances
    error: float
    converged: bool
    n_iter: int


ArmSolution: TypeAlias = tuple[Curve, list[ArmQuantile]]


def solve_quantiles(problem: Problem, levels: Array) -> list[ArmSolution]:
    """Each arm's distribution function, and its quantile at each level."""
    sample, calls = problem.sample, []
    for value, arm, weighting in zip(sample.arms, problem.arms, problem.weightings, strict=True):
        name = "firpo" if arm.is_complete else problem.method._name
        if name == "firpo":
            arm = arm.normalised(equal=arm.is_complete)
        model = None if name in ("ipw", "firpo") else problem.nuisances._distribution(value)
        calls.append(
            (_ArmTask(arm, model, weighting, problem.pipeline), name, problem.method, levels)
        )
        if len(
            thin := levels[arm.effective_size * np.minimum(levels, 1 - levels) < _FEWEST_BEYOND]
        ):
            warnings.warn(
                f"The {sample.arm_name(value)} arm is worth {arm.effective_size:.0f} rows, which "
                f"leaves fewer than {_FEWEST_BEYOND} beyond the quantiles {thin.tolist()}. Do not "
                "trust their intervals.",
                SmallSampleWarning,
                stacklevel=2,
            )
    if len(sample) > _MANY_ROWS and len(calls) > 1:
        return problem.fitter.runner.map(_ArmTask.solve, calls, "Targeting")
    return [_ArmTask.solve(*call) for call in calls]


@dataclass(frozen=True)
class _ArmTask:
    arm: Arm
    model: Distribution | None
    weighting: Weighting
    pipeline: Pipeline

    def solve(self, name: str, method: Any, levels: Array) -> ArmSolution:
        arm, model, unknown = self.arm, self.model, np.full(len(self.arm.y), np.nan)
        task = QuantileProblem(arm, (lambda _: unknown) if model is None else model.cdf)
        curve, fits = Curve.of(task, augmented=model is not None), []
        if name in ("tmle", "aipw") and len(arm.y) > _MANY_ROWS:
            task = task.interpolated()
        for level in levels:
            if name == "tmle":
                found = task.tmle(level, method.fluctuation, method.max_iter or 100)
            else:
                found = getattr(task, "plugin" if name == "one_step" else name)(level)
            fit = self._with_error(found, level)
            value, error = fit.value, fit.error
            if curve.has_mass(value, value, 0):  # the CDF just below matters as much
                left = float(np.nextafter(value, -np.inf))
                below = replace(found, value=left) if model is None else task.at(left)
                error = max(error, self._with_error(below, level).error)
            if name == "one_step":  # a linear step cannot land on a point mass, so the CDF decides
                inverse = float(curve.inverse(level))
                step = fit.influence.mean() * curve.sparsity(level, error)
                is_discrete = curve.is_lattice or curve.has_mass(inverse, inverse, error)
                value = inverse if is_discrete else value - step
            influence = unknown if name == "plugin" else fit.influence
            fits.append(replace(fit, value=value, influence=influence, error=error))
        return curve, fits

    def _with_error(self, found: Quantile, level: float) -> ArmQuantile:
        below, chance = self.arm.y <= found.value, found.probability
        influence, allowances = self.arm.influence(below, chance, level), Allowances()
        if not self.arm.is_complete:
            noise = None if self.model is None else chance * (1 - chance)
            allowances = self.weighting.allowances(below - chance, noise, gain=found.excess_gain)
        error = self.pipeline.standard_error(influence, allowances)
        return ArmQuantile(found.value, influence, allowances, error, found.converged, found.n_iter)
