"""What the estimators built on an outcome regression share: means, and the effect's variance."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from sktmle._typing import Array, Learner
from sktmle.estimators._reporting import CausalEstimator
from sktmle.estimators._steps import Problem, arm_signs
from sktmle.exceptions import InfluenceWarning, SmallSampleWarning
from sktmle.inference._allowances import Allowances
from sktmle.inputs._sample import Sample
from sktmle.inputs._table import as_fitted_table
from sktmle.nuisance._learners import as_outcome_learner, is_preset, pools_arms
from sktmle.nuisance._plan import OutcomePlan
from sktmle.report._influence import concentration_message
from sktmle.targeting._arm import ArmFit
from sktmle.targeting._mean import Bounds

_FEWEST_EVENTS = 5  # the customary least count for a normal approximation


@dataclass(eq=False, repr=False)
class RegressionEstimator(CausalEstimator):
    outcome_learner: Learner = None
    _: KW_ONLY
    outcome_bounds: Any = None

    def predict(self, X: Any) -> Array:
        """The conditional effect E[Y(1) - Y(0) | X] under the initial outcome fit.

        For a missing outcome, the conditional mean.
        """
        models, X = self._fitted_models(), as_fitted_table(self, X)
        means = [models.predict_outcome(X, arm) for arm in self._arms]
        return np.asarray(
            arm_signs(len(means)) @ (np.clip(means, 0, 1) if models.binary else means)
        )

    def _plan_outcome(self, sample: Sample) -> OutcomePlan:
        self._bounds(sample)
        learner, kind = as_outcome_learner(self.outcome_learner, sample.is_binary)
        pooled = pools_arms(getattr(self, "pool_arms", False), self.outcome_learner)
        return OutcomePlan(
            "outcome_learner", learner, kind, is_preset(self.outcome_learner), self._arms, pooled
        )

    def _bounds(self, sample: Sample) -> Bounds:
        y = sample.y[sample.observed]
        by_arm = [sample.y[sample.seen(arm)] for arm in sample.arms]
        if self.outcome_bounds is None:
            bounds = Bounds(0.0, 1.0) if sample.is_binary else Bounds.observed(y)
            return bounds.suited_to(by_arm)
        given = np.asarray(self.outcome_bounds)
        if given.shape != (2,) or given.dtype.kind not in "iuf" or not 0 < np.diff(given) < np.inf:
            raise ValueError(
                f"outcome_bounds must be finite (lower, upper); got {self.outcome_bounds!r}."
            )
        if y.min() < given[0] or y.max() > given[1]:
            raise ValueError(
                f"Y runs from {y.min():g} to {y.max():g}, beyond outcome_bounds="
                f"{self.outcome_bounds!r}. Widen them."
            )
        return Bounds(float(given[0]), float(given[1])).suited_to(by_arm)

    def _draw_outcomes(self, sample: Sample, arm: int, rng: np.random.Generator) -> Array:
        mean, seen = self.nuisances_[0]._means(arm, sample.y[sample.observed]), sample.seen(arm)
        if sample.is_binary:
            return 1.0 * (rng.random(len(mean)) < mean)
        residuals = (sample.y - mean)[seen]
        drawn = mean + rng.choice(residuals - residuals.mean(), len(mean))
        return drawn if self.outcome_bounds is None else np.clip(drawn, *self.outcome_bounds)


@dataclass(eq=False, repr=False, kw_only=True)
class RegressionEffect(RegressionEstimator):
    pool_arms: Any = "auto"
    missingness_learner: Learner = None


def initial_means(problem: Problem) -> list[Array]:
    sample = problem.sample
    return [problem.nuisances._means(arm, sample.y[sample.observed]) for arm in sample.arms]


def mean_allowances(problem: Problem, fits: Sequence[ArmFit], gradient: Array) -> Allowances:
    """Those of a function of the first arms' means, which has this gradient."""
    sample, stack, by_arm = problem.sample, problem.disagreement, []
    for k, (value, fit) in enumerate(zip(sample.arms, fits, strict=False)):
        if fit.prediction is None:
            by_arm.append(Allowances())
            continue
        noise = None
        if sample.is_binary and np.ptp(fit.prediction) > 0:
            noise = np.clip(fit.prediction, 0, 1) * np.clip(1 - fit.prediction, 0, 1)
        spread = 0.0 if stack is None else stack.outcome[value]
        residual = problem.arms[k].y - fit.prediction
        by_arm.append(problem.weightings[k].allowances(residual, noise, spread, fit.excess_gain))
    return Allowances.combined(by_arm, gradient)


def judge_variance(sample: Sample, influence: Array, variances: Sequence[int] = ()) -> bool:
    """Warn where a mean's standard error is fragile, and say whether it has one at all."""
    outcomes = {sample.arm_name(arm): sample.y[sample.seen(arm)] for arm in sample.arms}
    if all(np.ptp(y) == 0 for y in outcomes.values()):
        message = "Y is constant within arms, so there is no standard error: stderr_ is NaN."
        warnings.warn(message, SmallSampleWarning, stacklevel=2)
        return False
    rarer = {name: int(min(y.sum(), len(y) - y.sum())) for name, y in outcomes.items()}
    if sample.is_binary and min(rarer.values()) < _FEWEST_EVENTS:
        warnings.warn(
            f"The rarer value of Y occurs only this often: {rarer}. With under {_FEWEST_EVENTS} in "
            "an arm, the interval is too narrow to trust.",
            SmallSampleWarning,
            stacklevel=2,
        )
    elif message := concentration_message(sample, influence, variances):
        warnings.warn(message, InfluenceWarning, stacklevel=2)
    return True
