"""Empirical efficiency maximisation, and the TMLE that is at least as efficient."""

from sktmle._typing import Array, Learner
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import check_count
from sktmle.learners._super_learner import SuperLearnerRegressor
from sktmle.learners.engine._fitting import check_takes_weights
from sktmle.learners.stacking._kinds import Regression
from sktmle.methods._base import Details, JointMethod, MeanTask, Problem
from sktmle.nuisance._cross_fit import Model
from sktmle.nuisance._learners import as_learner
from sktmle.nuisance._plan import Plan
from sktmle.targeting._arm import ArmFit
from sktmle.targeting._enhanced import efficiency_weights, enhanced_tmle
from sktmle.targeting._mean import aipw

_NAME = "The method's learner"


class _Competing(JointMethod):
    learner: Learner

    def _check(self, sample: Sample, plan: Plan, steps: set[str]) -> None:
        super()._check(sample, plan, steps)
        learner = as_learner(self.learner, _NAME, SuperLearnerRegressor)
        Regression().check(learner, _NAME)
        check_takes_weights(learner, _NAME)

    def _working_fit(self, problem: Problem) -> Array:
        """The regression that minimises the estimated variance of the augmented estimator."""
        observed, weight = problem.sample.observed, efficiency_weights(problem.arms)
        learner = as_learner(self.learner, _NAME, SuperLearnerRegressor)
        weight = weight / weight[observed].mean()
        model = Model(_NAME, learner, Regression(), problem.arms[0].y, observed, weight=weight)
        prediction: Array = problem.fitter.fit([model])[0].predictions[0]
        return prediction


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

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmFit], Details]:
        prediction = self._working_fit(problem)
        return [aipw(arm, prediction) for arm in problem.arms], Details()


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

    def _check(self, sample: Sample, plan: Plan, steps: set[str]) -> None:
        super()._check(sample, plan, steps)
        check_count(self.max_iter, "max_iter", 1)

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmFit], Details]:
        means, competitor = [task.predict() for task in tasks], self._working_fit(problem)
        bounds, floor = tasks[0].bounds, problem.overlap.floor
        fit = enhanced_tmle(problem.arms, means, competitor, bounds, floor, self.max_iter)
        return fit.arms, Details(representations_=fit.representations)
