"""What the estimators built on an outcome regression share: means, and the effect's variance."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from sktmle._typing import Array, Learner
from sktmle.estimators._reporting import CausalEstimator
from sktmle.estimators._steps import Problem, arm_signs
from sktmle.exceptions import InfluenceWarning, SmallSampleWarning
from sktmle.inference._covariance import standard_error
from sktmle.inputs._sample import Sample
from sktmle.inputs._table import as_fitted_table
from sktmle.nuisance._learners import as_outcome_learner, is_preset, pools_arms
from sktmle.nuisance._plan import OutcomePlan
from sktmle.report._checks import concentration_message
from sktmle.targeting._mean import Bounds

_EFFICIENT = ("tmle", "iterative", "aipw")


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
        if self.outcome_bounds is None:
            return Bounds(0.0, 1.0) if sample.is_binary else Bounds(y.min(), y.max())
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
        return Bounds(float(given[0]), float(given[1]))

    def _allowing_for_bias(self, problem: Problem, influence: Array, gradient: Array) -> Array:
        """The influence values, widened for the presets by the likely size of the remainder.

        ``gradient`` is that of the estimate in the arms' means.
        """
        origin, sample = problem.nuisances._origin, problem.sample
        if origin is None or origin.disagreement is None or problem.method._name not in _EFFICIENT:
            return influence
        remainders = [
            origin.disagreement.remainder(arm, value, self._on_treated)
            for arm, value in zip(problem.arms, sample.arms, strict=True)
        ]
        if not (error := standard_error(influence, sample.groups)) > 0:
            return influence
        # The errors' signs agree only in part: half the square is about what the panel shows.
        return np.asarray(influence * np.sqrt(1 + (np.abs(gradient) @ remainders / error) ** 2 / 2))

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


def judge_variance(sample: Sample, influence: Array, stderr: Array) -> Array:
    """Warn where a mean's standard error is fragile. An outcome that never varies has none."""
    outcomes = {sample.arm_name(arm): sample.y[sample.seen(arm)] for arm in sample.arms}
    rarer = {name: int(min(y.sum(), len(y) - y.sum())) for name, y in outcomes.items()}
    if all(np.ptp(y) == 0 for y in outcomes.values()):
        message = "Y is constant within arms, so there is no standard error: stderr_ is NaN."
        warnings.warn(message, SmallSampleWarning, stacklevel=2)
        return np.full(len(stderr), np.nan)
    if sample.is_binary and min(rarer.values()) < 5:
        warnings.warn(
            f"The rarer value of Y occurs only this often: {rarer}. With under 5 in an arm, the "
            "interval is too narrow to trust.",
            SmallSampleWarning,
            stacklevel=2,
        )
    elif message := concentration_message(influence):
        warnings.warn(message, InfluenceWarning, stacklevel=2)
    return stderr
