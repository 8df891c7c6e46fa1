"""Empirical efficiency maximisation, and the TMLE that is at least as efficient."""

import numpy as np

from sktmle._typing import Array, Learner
from sktmle.inputs import Outcome, check_count
from sktmle.learners import SuperLearnerRegressor
from sktmle.learners.engine import check_takes_weights
from sktmle.learners.stacking import Regression
from sktmle.methods._base import Attributes, JointMethod, MeanTask, Problem
from sktmle.nuisance import Learners, as_learner, cross_fit, make_model
from sktmle.targeting import ArmMean, aipw, efficiency_weights, enhanced_tmle

_NAME = "The method's learner"


class _Competing(JointMethod):
    learner: Learner

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        super()._check(outcome, learners, steps)
        learner = as_learner(self.learner, _NAME, SuperLearnerRegressor)
        Regression().check(learner, _NAME)
        check_takes_weights(learner, _NAME)

    def _working_fit(self, problem: Problem) -> Array:
        """The regression that minimises the estimated variance of the augmented estimator."""
        observed, weight = problem.outcome.observed, efficiency_weights(problem.arms)
        learner = as_learner(self.learner, _NAME, SuperLearnerRegressor)
        weight = weight / weight[observed].mean()
        y, kind = problem.arms[0].y, Regression()
        model = make_model(problem.design, _NAME, learner, kind, y, usable=observed, weight=weight)
        [[[held_out]]] = cross_fit([[model]], problem.learners.runner)
        return np.asarray(held_out.values)


class EmpiricalEfficiency(_Competing):
    """The augmented estimator whose working model minimises its own estimated variance.

    It relies on the propensity: it is not doubly robust.

    Parameters
    ----------
    learner : regressor or preset name, default=None
        The working model f(X), fitted with the squared inverse weights. None is the "default"
        SuperLearner, which makes the choice of model adaptive.
    """

    _name = "empirical_efficiency"

    def __init__(self, learner: Learner = None) -> None:
        self.learner = learner

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmMean], Attributes]:
        prediction = self._working_fit(problem)
        return [aipw(arm, prediction) for arm in problem.arms], {}


class EnhancedTMLE(_Competing):
    """A TMLE that, given the right propensity, is at least as efficient as a competitor.

    The fitted estimator has ``representations_``, four forms of the estimate that agree.

    Parameters
    ----------
    learner : regressor or preset name, default=None
        The competitor's working model, as in ``EmpiricalEfficiency``.
    max_iter : int, default=200
    """

    _name = "enhanced"

    def __init__(self, learner: Learner = None, *, max_iter: int = 200) -> None:
        self.learner = learner
        self.max_iter = max_iter

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        super()._check(outcome, learners, steps)
        check_count(self.max_iter, "max_iter", 1)

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmMean], Attributes]:
        means, competitor = [task.predict() for task in tasks], self._working_fit(problem)
        bounds, floor = tasks[0].bounds, problem.overlap.floor
        fit = enhanced_tmle(problem.arms, means, competitor, bounds, floor, self.max_iter)
        return fit.arms, {"representations_": fit.representations}
