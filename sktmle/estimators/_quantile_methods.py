"""The recipes behind the quantile estimators' ``method`` names."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from sktmle._typing import Array
from sktmle.density._distributions import Distribution
from sktmle.estimators._steps import Problem
from sktmle.exceptions import SmallSampleWarning
from sktmle.inference._covariance import standard_error
from sktmle.targeting._arm import Arm
from sktmle.targeting._curve import Curve, cdf_influence
from sktmle.targeting._quantile import QuantileProblem

ALL = ("tmle", "aipw", "one_step", "ipw", "firpo", "plugin")
_MANY_ROWS = 10_000


@dataclass(frozen=True)
class ArmQuantile:
    value: float
    influence: Array
    error: float  # of the CDF at the value
    converged: bool
    n_iter: int


ArmSolution: TypeAlias = tuple[Curve, list[ArmQuantile]]


def solve_quantiles(problem: Problem, levels: Array) -> list[ArmSolution]:
    """Each arm's distribution function, and its quantile at each level."""
    sample, calls = problem.sample, []
    for value, arm in zip(sample.arms, problem.arms, strict=True):
        name = "firpo" if arm.is_complete else problem.method._name
        if name == "firpo":
            arm = arm.normalised(equal=arm.is_complete)
        model = None if name in ("ipw", "firpo") else problem.nuisances._distribution(value)
        calls.append((arm, model, name, problem.method, levels, sample.groups))
        if len(thin := levels[arm.effective_size * np.minimum(levels, 1 - levels) < 3]):
            warnings.warn(
                f"The {sample.arm_name(value)} arm is worth {arm.effective_size:.0f} rows, which "
                f"leaves fewer than 3 beyond the quantiles {thin.tolist()}. Do not trust their "
                "intervals.",
                SmallSampleWarning,
                stacklevel=2,
            )
    if len(sample) > _MANY_ROWS and len(calls) > 1:
        return problem.fitter.runner.map(_solve_arm, calls, "Targeting")
    return [_solve_arm(*call) for call in calls]


def _solve_arm(
    arm: Arm,
    model: Distribution | None,
    name: str,
    method: Any,
    levels: Array,
    groups: Array | None,
) -> ArmSolution:
    unknown = np.full(len(arm.y), np.nan)
    task = QuantileProblem(arm, (lambda _: unknown) if model is None else model.cdf)
    curve, fits = Curve.of(task, augmented=model is not None), []
    if name in ("tmle", "aipw") and len(arm.y) > _MANY_ROWS:
        task = task.interpolated()
    for level in levels:
        if name == "tmle":
            found = task.tmle(level, method.fluctuation == "weighted", method.max_iter or 100)
        else:
            found = getattr(task, "plugin" if name == "one_step" else name)(level)
        values = cdf_influence(task, found, level)
        error = standard_error(values, groups)
        if curve.has_mass(found.value, found.value, 0):  # the CDF just below matters as much
            left = float(np.nextafter(found.value, -np.inf))
            below = replace(found, value=left) if model is None else task.at(left)
            error = max(error, standard_error(cdf_influence(task, below, level), groups))
        influence = unknown if name == "plugin" else -values * curve.sparsity(level, error)
        value = found.value
        if name == "one_step":  # a linear step cannot land on a point mass, so the CDF decides
            inverse = float(curve.inverse(level))
            value = inverse if curve.has_mass(inverse, inverse, error) else value + influence.mean()
        fits.append(ArmQuantile(value, influence, error, found.converged, found.n_iter))
    return curve, fits
