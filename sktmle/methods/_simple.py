"""The rivals of TMLE that need nothing but the two initial fits."""

import numpy as np

from sktmle._typing import Array
from sktmle.learners.engine._fitting import is_linear, is_logistic
from sktmle.methods._base import MeanTask, Method, Problem
from sktmle.nuisance._designs import outcome_designs
from sktmle.targeting import _mean
from sktmle.targeting._arm import Arm, ArmFit
from sktmle.targeting._curve import Curve
from sktmle.targeting._quantile import Quantile, QuantileProblem
from sktmle.targeting._variance import EffectFit, delta_method_influence


class AIPW(Method):
    _name, _steps, _is_efficient = "aipw", {"regression", "mean", "quantile", "variance"}, True

    def _mean(self, task: MeanTask) -> ArmFit:
        return _mean.aipw(task.arm, task.predict())

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.aipw(level)

    def _effect_moments(self, problem: Problem, fit: EffectFit) -> tuple[Array, Array]:
        correction = fit.influence.mean(axis=1)
        return fit.estimate + correction, fit.influence - correction[:, None]

    def _unbiased_variance(self, variance: float, error: float) -> float:
        return variance + error


class Plugin(Method):
    _name, _steps, _has_influence = "plugin", {"regression", "mean", "quantile", "variance"}, False

    def _mean(self, task: MeanTask) -> ArmFit:
        return _mean.plugin(task.arm, task.predict())

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.plugin(level)

    def _effect_moments(self, problem: Problem, fit: EffectFit) -> tuple[Array, Array]:
        plan = problem.plan.outcome
        if problem.sample.X is None or not is_linear(plan.learner):
            return fit.estimate, np.full_like(fit.influence, np.nan)
        designs = outcome_designs(plan, problem.sample, problem.fitter.seed)
        return fit.estimate, delta_method_influence(fit, designs, is_logistic(plan.learner))


class OneStep(Method):
    _name, _steps = "one_step", {"quantile"}

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.plugin(level)

    def _quantile_step(
        self, value: float, influence: Array, curve: Curve, level: float, error: float
    ) -> float:
        inverse = float(curve.inverse(level))
        if curve.is_lattice or curve.has_mass(inverse, inverse, error):
            return inverse  # a linear step cannot land on a point mass, so the CDF decides
        return float(value - influence.mean() * curve.sparsity(level, error))


class IPW(Method):
    _name, _steps, _uses_outcome_model = "ipw", {"regression", "mean", "quantile"}, False

    def _mean(self, task: MeanTask) -> ArmFit:
        return _mean.ipw(task.arm)

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.ipw(level)


class Hajek(Method):
    _name, _steps = "hajek", {"regression", "mean"}

    def _mean(self, task: MeanTask) -> ArmFit:
        return _mean.hajek(task.arm)


class Firpo(Method):
    _name, _steps, _uses_outcome_model = "firpo", {"quantile"}, False

    def _quantile_arm(self, arm: Arm) -> Arm:
        return arm.normalised(equal=arm.is_complete)

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        return task.firpo(level)


class Unadjusted(Method):
    _name, _steps = "unadjusted", {"regression", "mean"}

    def _row_weights(self, arm: Arm) -> Array:
        return np.asarray(arm.weight * arm.seen)

    def _mean(self, task: MeanTask) -> ArmFit:
        return _mean.unadjusted(task.arm)
