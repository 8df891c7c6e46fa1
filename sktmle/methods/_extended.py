"""The rivals in Porter et al. (2011) that refit or extend one of the two models."""

from dataclasses import replace

import numpy as np

from sktmle._typing import Array
from sktmle.inputs import Outcome
from sktmle.learners import SuperLearner
from sktmle.learners.engine import check_takes_weights, is_linear, is_logistic, last_step
from sktmle.methods._base import Attributes, ForEveryone, ForTwoLevels, MeanTask, Method, Problem
from sktmle.methods._matrices import propensity_matrix
from sktmle.nuisance import Learners
from sktmle.targeting import (
    Arm,
    ArmMean,
    bounded_horvitz_thompson,
    cao,
    efficiency_weights,
    plugin,
    substitution,
    tan,
    unadjusted,
)


class _Refitting(Method):
    _steps, _needs = {"regression"}, {"propensity", "outcome", "X"}
    _reweights = False  # the outcome model's rows

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        super()._check(outcome, learners, steps)
        if self._reweights:
            name = f"With method={self._name!r}, outcome_learner"
            check_takes_weights(learners.outcome, name)

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmMean], Attributes]:
        pairs = zip(problem.arms, self._predictions(problem, tasks), strict=True)
        return [
            unadjusted(arm) if arm.is_complete else self._estimate(problem, arm, prediction)
            for arm, prediction in pairs
        ], {}

    def _predictions(self, problem: Problem, tasks: list[MeanTask]) -> list[Array]:
        if not self._reweights:
            return [task.predict() for task in tasks]
        weights = [self._weights(arm) for arm in problem.arms]
        refit = problem.learners.refit_outcome(problem.outcome, weights)
        return [refit[level].values for level in problem.overlap.levels]

    def _weights(self, arm: Arm) -> Array:
        return arm.riesz_weight

    def _estimate(self, problem: Problem, arm: Arm, prediction: Array) -> ArmMean:
        if is_linear(problem.learners.outcome):  # the normal equations solve the score's
            return substitution(arm, prediction)
        return plugin(arm, prediction)


class WeightedRegression(_Refitting):
    _name, _reweights = "wls", True


class PropensityRegression(_Refitting, ForEveryone):
    """Each arm's model gains its own clever covariate."""

    _name = "prc"

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        super()._check(outcome, learners, steps)
        if learners.pooled and not isinstance(learners.outcome, SuperLearner):
            raise ValueError(
                "method='prc' fits one model for each arm, so it needs pool_arms=False."
            )

    def _predictions(self, problem: Problem, tasks: list[MeanTask]) -> list[Array]:
        found = []
        for level, arm in zip(problem.overlap.levels, problem.arms, strict=True):
            alone = replace(problem.learners, arms=(level,), pool_arms=False)
            refit = alone.refit_outcome(problem.outcome, column=arm.inverse_weight)
            found.append(refit[level].values)
        return found


class _Extending(_Refitting, ForTwoLevels):
    """These add columns to a logistic propensity model."""

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        super()._check(outcome, learners, steps)
        if not is_logistic(learners.propensity):
            raise ValueError(
                f"method={self._name!r} extends the propensity's design matrix, so "
                "propensity_learner must be a LogisticRegression or a Pipeline ending in one; got "
                f"{type(last_step(learners.propensity)).__name__}."
            )

    def _matrix(self, problem: Problem) -> Array:
        columns = propensity_matrix(problem.learners.propensity, problem.design)[0]
        return np.column_stack([np.ones(len(columns)), columns])


class BoundedHorvitzThompson(_Extending):
    _name = "bht"

    def _estimate(self, problem: Problem, arm: Arm, prediction: Array) -> ArmMean:
        matrix, floor = self._matrix(problem), problem.overlap.floor
        return bounded_horvitz_thompson(arm, prediction, matrix, floor)


class Cao(_Extending):
    _name = "cao"

    def _estimate(self, problem: Problem, arm: Arm, prediction: Array) -> ArmMean:
        return cao(arm, prediction, self._matrix(problem), problem.overlap.floor)


class TanOLS(_Extending):
    _name = "tan_ols"

    def _estimate(self, problem: Problem, arm: Arm, prediction: Array) -> ArmMean:
        return tan(arm, prediction, self._matrix(problem))


class TanWLS(TanOLS):
    _name, _reweights = "tan_wls", True


class TanRV(TanOLS):
    _name, _reweights = "tan_rv", True

    def _weights(self, arm: Arm) -> Array:
        return efficiency_weights([arm])
