"""The rivals in Porter et al. (2011) that refit or extend one of the two models."""

from dataclasses import replace

import numpy as np

from sktmle._typing import Array
from sktmle.inputs._sample import Sample
from sktmle.learners._super_learner import SuperLearner
from sktmle.learners.engine._fitting import check_takes_weights, is_linear, is_logistic, last_step
from sktmle.methods._base import Details, MeanTask, Method, Problem
from sktmle.nuisance._designs import propensity_design
from sktmle.nuisance._plan import Plan
from sktmle.targeting import _extended, _mean
from sktmle.targeting._arm import Arm, ArmFit
from sktmle.targeting._enhanced import efficiency_weights


class _Refitting(Method):
    _steps, _fits_models = {"regression"}, True
    _reweights = False  # the outcome model's rows

    def _check(self, sample: Sample, plan: Plan, steps: set[str]) -> None:
        super()._check(sample, plan, steps)
        if self._reweights:
            name = f"With method={self._name!r}, outcome_learner"
            check_takes_weights(plan.outcome.learner, name)

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmFit], Details]:
        pairs = zip(problem.arms, self._predictions(problem, tasks), strict=True)
        return [
            _mean.unadjusted(arm) if arm.is_complete else self._estimate(problem, arm, prediction)
            for arm, prediction in pairs
        ], Details()

    def _predictions(self, problem: Problem, tasks: list[MeanTask]) -> list[Array]:
        if not self._reweights:
            return [task.predict() for task in tasks]
        weights = [self._weights(arm) for arm in problem.arms]
        refit = problem.plan.refit_outcome(problem.fitter, weights)
        return [refit.predictions[level] for level in problem.overlap.levels]

    def _weights(self, arm: Arm) -> Array:
        return arm.leverage

    def _estimate(self, problem: Problem, arm: Arm, prediction: Array) -> ArmFit:
        if is_linear(problem.plan.outcome.learner):  # the normal equations solve the score's
            return _mean.substitution(arm, prediction)
        return _mean.plugin(arm, prediction)


class WeightedRegression(_Refitting):
    _name, _reweights = "wls", True


class PropensityRegression(_Refitting):
    """Each arm's model gains its own clever covariate."""

    _name, _any_population = "prc", False

    def _check(self, sample: Sample, plan: Plan, steps: set[str]) -> None:
        super()._check(sample, plan, steps)
        if plan.outcome.pooled and not isinstance(plan.outcome.learner, SuperLearner):
            raise ValueError(
                "method='prc' fits one model for each arm, so it needs pool_arms=False."
            )

    def _predictions(self, problem: Problem, tasks: list[MeanTask]) -> list[Array]:
        plan, found = problem.plan, []
        for level, arm in zip(problem.overlap.levels, problem.arms, strict=True):
            alone = replace(plan, outcome=replace(plan.outcome, arms=(level,), pooled=False))
            refit = alone.refit_outcome(problem.fitter, column=arm.inverse_weight)
            found.append(refit.predictions[level])
        return found


class _Extending(_Refitting):
    """These add columns to a logistic propensity model."""

    _any_population = _any_levels = False

    def _check(self, sample: Sample, plan: Plan, steps: set[str]) -> None:
        super()._check(sample, plan, steps)
        if not is_logistic(plan.propensity):
            raise ValueError(
                f"method={self._name!r} extends the propensity's design matrix, so "
                "propensity_learner must be a LogisticRegression or a Pipeline ending in one; got "
                f"{type(last_step(plan.propensity)).__name__}."
            )

    def _design(self, problem: Problem) -> Array:
        columns = propensity_design(problem.plan.propensity, problem.sample, problem.fitter.seed)[0]
        return np.column_stack([np.ones(len(columns)), columns])


class BoundedHorvitzThompson(_Extending):
    _name = "bht"

    def _estimate(self, problem: Problem, arm: Arm, prediction: Array) -> ArmFit:
        design, floor = self._design(problem), problem.overlap.floor
        return _extended.bounded_horvitz_thompson(arm, prediction, design, floor)


class Cao(_Extending):
    _name = "cao"

    def _estimate(self, problem: Problem, arm: Arm, prediction: Array) -> ArmFit:
        return _extended.cao(arm, prediction, self._design(problem), problem.overlap.floor)


class TanOLS(_Extending):
    _name = "tan_ols"

    def _estimate(self, problem: Problem, arm: Arm, prediction: Array) -> ArmFit:
        return _extended.tan(arm, prediction, self._design(problem))


class TanWLS(TanOLS):
    _name, _reweights = "tan_wls", True


class TanRV(TanOLS):
    _name, _reweights = "tan_rv", True

    def _weights(self, arm: Arm) -> Array:
        return efficiency_weights([arm])
