"""The recipes behind the mean estimators' ``method`` names."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from sktmle._typing import Array
from sktmle.estimators._collaborative import solve_collaborative
from sktmle.estimators._regression import initial_means
from sktmle.estimators._steps import Problem
from sktmle.inputs._sample import Sample
from sktmle.learners._fitting import check_takes_weights, is_linear, is_logistic, last_step
from sktmle.learners._kinds import Regression
from sktmle.learners._super_learner import SuperLearner, SuperLearnerRegressor
from sktmle.nuisance._cross_fit import Model
from sktmle.nuisance._designs import propensity_design
from sktmle.nuisance._learners import as_learner
from sktmle.nuisance._plan import Plan
from sktmle.targeting import _extended, _mean
from sktmle.targeting._arm import ArmFit
from sktmle.targeting._enhanced import efficiency_weights, enhanced_tmle
from sktmle.targeting._fluctuation import misfit
from sktmle.targeting._mean import Bounds

Fits: TypeAlias = tuple[list[ArmFit], dict[str, Any]]  # by arm, and further fitted attributes

SIMPLE = ("tmle", "aipw", "ipw", "hajek", "plugin", "unadjusted")
JOINT = ("ctmle", "enhanced", "empirical_efficiency")  # these target the difference, not each arm
EXTENDED = ("bht", "cao", "tan_ols", "tan_wls", "tan_rv")
ALL = (*SIMPLE, *JOINT, "wls", "prc", *EXTENDED)
_COMPETITOR = "The method's learner"


def check_method(method: Any, sample: Sample, plan: Plan) -> None:
    name = method._name
    if name not in SIMPLE and sample.X is None:
        raise ValueError(f"method={name!r} fits models of its own, so it needs X. Pass X=.")
    if name in JOINT + EXTENDED and sample.missing.any():
        raise ValueError(
            f"method={name!r} cannot combine a treatment with missing outcomes, and Y is NaN in "
            f"{sample.missing.sum()} rows. Use 'tmle' or 'aipw'."
        )
    if name in EXTENDED and not is_logistic(plan.propensity):
        raise ValueError(
            f"method={name!r} extends the propensity's design matrix, so propensity_learner must "
            "be a LogisticRegression or a Pipeline ending in one; got "
            f"{type(last_step(plan.propensity)).__name__}."
        )
    if name in ("wls", "tan_wls", "tan_rv"):
        check_takes_weights(plan.outcome.learner, f"With method={name!r}, outcome_learner")
    if name == "prc" and plan.outcome.pooled and not isinstance(plan.outcome.learner, SuperLearner):
        raise ValueError("method='prc' fits one model for each arm, so it needs pool_arms=False.")
    if name in ("enhanced", "empirical_efficiency"):
        competitor = as_learner(method.learner, _COMPETITOR, SuperLearnerRegressor)
        Regression().check(competitor, _COMPETITOR)
        check_takes_weights(competitor, _COMPETITOR)


def solve_means(problem: Problem, bounds: Bounds) -> Fits:
    name = problem.method._name
    if all(arm.is_complete for arm in problem.arms):
        return [_mean.unadjusted(arm) for arm in problem.arms], {}
    if name == "ctmle":
        return solve_collaborative(problem, bounds)
    if name in JOINT:
        return _against_competitor(problem, bounds)
    if name in ("ipw", "hajek", "unadjusted"):
        return [getattr(_mean, name)(arm) for arm in problem.arms], {}
    design = _design(problem) if name in EXTENDED else np.empty(0)
    predictions = _outcome_fit(problem)
    return [_one_arm(problem, k, q, bounds, design) for k, q in enumerate(predictions)], {}


def _one_arm(
    problem: Problem, position: int, prediction: Array, bounds: Bounds, design: Array
) -> ArmFit:
    arm, method, floor = problem.arms[position], problem.method, problem.overlap.floor
    if arm.is_complete:
        return _mean.unadjusted(arm)
    match method._name:
        case "tmle" if method.submodel == "linear":
            return _mean.linear_tmle(arm, prediction, method.fluctuation)
        case "tmle" if method.fluctuation == "adaptive":
            # Rows that are never in the arm may well lie beyond the outcomes seen, and a model
            # that fits should be left to say so.
            unseen = prediction[problem.overlap.thin[position] & (arm.share > 0)]
            wider = bounds.reaching(unseen, trust=1 - misfit(arm, arm.y - prediction))
            fit = _mean.logistic_tmle(arm, prediction, wider, method.fluctuation)
            return replace(fit, estimate=float(np.clip(fit.estimate, bounds.lower, bounds.upper)))
        case "tmle":
            return _mean.logistic_tmle(arm, prediction, bounds, method.fluctuation)
        case "aipw":
            return _mean.aipw(arm, prediction)
        case "wls" | "prc" if is_linear(problem.plan.outcome.learner):
            return _mean.substitution(arm, prediction)  # the normal equations solve the score's
        case "wls" | "prc" | "plugin":
            return _mean.plugin(arm, prediction)
        case "bht":
            return _extended.bounded_horvitz_thompson(arm, prediction, design, floor)
        case "cao":
            return _extended.cao(arm, prediction, design, floor)
        case _:
            return _extended.tan(arm, prediction, design)


def _outcome_fit(problem: Problem) -> list[Array]:
    """The initial fit, or the refit that the method asks for."""
    name, arms, values = problem.method._name, problem.arms, problem.sample.arms
    refit, fitter = problem.plan.refit_outcome, problem.fitter
    if name == "prc":  # each arm's model gains its own clever covariate
        plans = [replace(problem.plan.outcome, arms=(value,), pooled=False) for value in values]
        return [
            replace(problem.plan, outcome=plan)
            .refit_outcome(fitter, column=arm.inverse_weight)
            .predictions[v]
            for plan, arm, v in zip(plans, arms, values, strict=True)
        ]
    if name in ("wls", "tan_wls"):
        return list(refit(fitter, [arm.leverage for arm in arms]).predictions[-len(arms) :])
    if name == "tan_rv":
        return list(
            refit(fitter, [efficiency_weights([arm]) for arm in arms]).predictions[-len(arms) :]
        )
    return initial_means(problem)


def _design(problem: Problem) -> Array:
    columns = propensity_design(problem.plan.propensity, problem.sample, problem.fitter.seed)[0]
    return np.column_stack([np.ones(len(columns)), columns])


def _against_competitor(problem: Problem, bounds: Bounds) -> Fits:
    sample, arms, method = problem.sample, problem.arms, problem.method
    weight = efficiency_weights(arms)
    weight /= weight[sample.observed].mean()
    learner = as_learner(method.learner, _COMPETITOR, SuperLearnerRegressor)
    model = Model(_COMPETITOR, learner, Regression(), arms[0].y, sample.observed, weight=weight)
    [competitor] = problem.fitter.fit([model])[0].predictions
    if method._name == "empirical_efficiency":
        return [_mean.aipw(arm, competitor) for arm in arms], {}
    fit = enhanced_tmle(
        arms, initial_means(problem), competitor, bounds, problem.overlap.floor, method.max_iter
    )
    return fit.arms, {"representations_": fit.representations}
