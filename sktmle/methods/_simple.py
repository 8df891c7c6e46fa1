"""The rivals of TMLE that need nothing but the two initial fits."""

import numpy as np

from sktmle._typing import Array
from sktmle.learners.densities import Distribution
from sktmle.learners.engine import is_linear, is_logistic
from sktmle.methods._base import Efficient, MeanTask, Method, Problem
from sktmle.methods._matrices import outcome_matrices
from sktmle.targeting import (
    Arm,
    ArmMean,
    ConditionalEffect,
    Curve,
    Quantile,
    QuantileProblem,
    SurvivalCurve,
    SurvivalTask,
    aipw,
    delta_method_influence,
    hajek,
    ipw,
    plugin,
    unadjusted,
)


class AIPW(Efficient):
    _name, _steps = "aipw", {"regression", "mean", "quantile", "survival", "variance"}

    def _mean(self, task: MeanTask) -> ArmMean:
        return aipw(task.arm, task.predict())

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.aipw(level)

    def _survival(self, task: SurvivalTask) -> SurvivalCurve:
        return task.solve(is_targeted=False)

    def _effect_moments(self, problem: Problem, fit: ConditionalEffect) -> tuple[Array, Array]:
        correction = fit.influence.mean(axis=1)
        return fit.estimate + correction, fit.influence - correction[:, None]

    def _unbiased_variance(self, variance: float, error: float) -> float:
        return variance + error


class Plugin(Method):
    _name, _steps = "plugin", {"regression", "mean", "quantile", "variance"}

    def _check_influence(self, tool: str) -> None:
        raise self._no_influence(tool)

    def _quantile_step(
        self, value: float, influence: Array, curve: Curve, level: float, error: float
    ) -> tuple[float, Array]:
        return value, np.broadcast_to(np.nan, len(influence))

    def _mean(self, task: MeanTask) -> ArmMean:
        return plugin(task.arm, task.predict())

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.plugin(level)

    def _effect_moments(self, problem: Problem, fit: ConditionalEffect) -> tuple[Array, Array]:
        learner = problem.learners.outcome
        if problem.design.X is None or not is_linear(learner):
            return fit.estimate, np.full_like(fit.influence, np.nan)
        matrices = outcome_matrices(problem.learners, problem.outcome)
        return fit.estimate, delta_method_influence(fit, matrices, is_logistic(learner))


class OneStep(Method):
    _name, _steps = "one_step", {"quantile"}

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.plugin(level)

    def _quantile_step(
        self, value: float, influence: Array, curve: Curve, level: float, error: float
    ) -> tuple[float, Array]:
        inverse = float(curve.inverse(level))
        if curve.is_lattice or curve.has_mass(inverse, inverse, error):
            return inverse, influence  # a linear step cannot land on a point mass
        return float(value - influence.mean() * curve.sparsity(level, error)), influence


class IPW(Method):
    _name, _steps, _needs = "ipw", {"regression", "mean", "quantile"}, {"propensity"}

    def _mean(self, task: MeanTask) -> ArmMean:
        return ipw(task.arm)

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.ipw(level)


class Hajek(Method):
    _name, _steps, _needs = "hajek", {"regression", "mean"}, {"propensity"}

    def _mean(self, task: MeanTask) -> ArmMean:
        return hajek(task.arm)


class Firpo(Method):
    _name, _steps, _needs = "firpo", {"quantile"}, {"propensity"}

    def _quantile_inputs(self, problem: Problem, position: int) -> tuple[Arm, Distribution | None]:
        arm = problem.arms[position]
        return arm.normalised(equal=arm.is_complete), None

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.firpo(level)


class Unadjusted(Method):
    _name, _steps, _needs = "unadjusted", {"regression", "mean"}, set()

    def _row_weights(self, arm: Arm) -> Array:
        return np.asarray(arm.weight * arm.seen)

    def _mean(self, task: MeanTask) -> ArmMean:
        return unadjusted(task.arm)
