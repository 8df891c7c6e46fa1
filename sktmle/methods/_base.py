"""What a method is given, the steps that it may take, and what it refuses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeAlias, cast

import numpy as np
from sklearn.base import BaseEstimator

from sktmle._typing import Array, Prediction
from sktmle.inference import ArmTerm, Shares, Value, Weighting
from sktmle.inputs import Design, ModelErrors, Outcome, Propensity
from sktmle.learners.densities import Distribution
from sktmle.nuisance import Learners, Overlap, TargetPopulation, make_arms
from sktmle.targeting import (
    Arm,
    ArmMean,
    Bounds,
    ConditionalEffect,
    Curve,
    Quantile,
    QuantileProblem,
    SurvivalCurve,
    SurvivalTask,
    unadjusted,
    without_attenuation,
)

Attributes: TypeAlias = dict[str, Any]  # that only some fits have, by their names

_INTEGRATION_POINTS = 300  # at which a density is summed to give a mean
_MANY_ROWS = 10_000  # past which a distribution is evaluated once at each of some knots


@dataclass(frozen=True)
class Problem:
    """The arms of one split over one population, with all else that a method may use."""

    outcome: Outcome  # with its predictions
    overlap: Overlap
    method: "Method"
    learners: Learners  # for the methods that fit models of their own
    is_plain: bool  # as in the papers, the errors get no allowances

    @property
    def design(self) -> Design:
        return self.outcome.design

    @property
    def arms(self) -> list[Arm]:
        return self.overlap.arms

    @property
    def errors(self) -> ModelErrors | None:
        """Those of the outcome model, if the method's remainder depends on them."""
        return self.outcome.errors if isinstance(self.method, Efficient) else None

    @property
    def may_temper(self) -> bool:
        """Does a preset's outcome model serve several arms, each weighted by a fitted chance?"""
        is_fitted = not cast(Propensity, self.design.propensity).is_known
        is_weighted = len(self.arms) > 1 and not self.overlap.target.cancels
        return is_fitted and is_weighted and self.errors is not None and self.errors.tempers

    def for_target(self, target: TargetPopulation) -> "Problem":
        """The problem for another population. It keeps its bound, so rows keep their weights."""
        return replace(self, overlap=make_arms(self.outcome, self.overlap.bound, target))

    def beside(self, outcome: Outcome, learners: Learners) -> "Problem | None":
        """The problem for another outcome, if the rows' weights are the same for that one."""
        ours, theirs = self.design, outcome.design
        if "X" in self.method._needs or outcome.has_missing or self.outcome.has_missing:
            return None
        is_same = (
            len(ours.arms) > 1
            and (ours.seed, ours.is_trial) == (theirs.seed, theirs.is_trial)
            and all(
                first is second or np.array_equal(first, second)
                for first, second in zip(_weights(ours), _weights(theirs), strict=True)
            )
        )
        if not is_same:
            return None
        overlap = self.overlap.of(outcome.y)
        outcome = outcome if theirs is ours else outcome.on(ours)
        other = replace(self, outcome=outcome, overlap=overlap, learners=learners)
        vars(other)["shares"] = self.shares
        if all(one.errors is None or one.errors.spread is None for one in (self, other)):
            vars(other)["weightings"] = self.weightings
        return other

    def within(self, rows: Array) -> "Problem":
        """The problem for a subgroup, which holds no other rows."""
        outcome, target = self.outcome.within(rows), self.overlap.target.take(rows)
        overlap = make_arms(outcome, self.overlap.bound, target)
        return replace(self, outcome=outcome, overlap=overlap)

    def distribution(self, level: int) -> Distribution:
        if not isinstance(prediction := self._prediction(level), Distribution):
            raise ValueError(
                "This target needs conditional distributions, and these nuisances hold means. "
                "Reuse a quantile estimator's, or give tables with thresholds or levels."
            )
        return prediction

    def means(self, level: int) -> Array:
        if not isinstance(prediction := self._prediction(level), Distribution):
            return np.asarray(prediction)
        return prediction.mean(integration_points(self.outcome.sorted_values))

    def _prediction(self, level: int) -> Prediction:
        if (predictions := self.outcome.predictions)[level] is None:
            name = ("control", "treated")[level] if len(predictions) == 2 else f"number {level}"
            raise ValueError(
                f"These nuisances have no outcome model for the {name} arm, which this target "
                "needs."
            )
        return predictions[level]

    def prediction_error(
        self, level: int, residual: Array | None = None, noise: Array | None = None
    ) -> Array | float:
        """A density's is in units of each row's noise, unless ``residual`` gives it a scale."""
        spread = 0.0 if self.errors is None else self.errors.of_arm(level)
        if residual is None or not isinstance(self.outcome.predictions[level], Distribution):
            return spread
        if noise is None:
            weighting = self.weightings[self.overlap.levels.index(level)]
            noise = np.asarray(weighting.typical(residual**2))
        return np.asarray(spread * np.sqrt(noise))

    def weighting(self, position: int) -> Weighting:
        return self.overlap.weighting(position, self._weight_error(self.overlap.levels[position]))

    @cached_property
    def weightings(self) -> list[Weighting]:
        return list(map(self.weighting, range(len(self.arms))))

    def _weight_error(self, level: int) -> Array | None:
        """The relative error of each row's inverse weight, from the stacks' disagreement.

        Times the outcome model's error, it gives the bias that targeting leaves.
        """
        errors, of_chances = self.errors, cast(Propensity, self.design.propensity).error
        if errors is None or errors.spread is None:
            return None
        is_own = np.arange(len(self.design.levels))[:, None] == level
        exponents = np.abs(self.overlap.target.elasticity - is_own)
        of_seeing = 0.0 if errors.observation_spread is None else errors.observation_spread[level]
        return np.asarray(
            np.hypot(0 if of_chances is None else np.sum(exponents * of_chances, axis=0), of_seeing)
        )

    @cached_property
    def shares(self) -> list[Shares]:
        return [self.design.units.shares(self.method._row_weights(arm)) for arm in self.arms]

    def value(
        self, estimate: float, influence: Array, terms: Mapping[int, ArmTerm], **traits: Any
    ) -> Value:
        """A value that rests on the arms at these positions."""
        labels = [self.design.levels.labels[level] for level in self.overlap.levels]
        return Value(
            estimate=estimate,
            influence=influence,
            units=self.design.units,
            terms={labels[position]: term for position, term in terms.items()},
            is_plain=self.is_plain,
            **traits,
        )

    @cached_property
    def blank(self) -> Value:
        """A value of all the arms, for the errors of whatever else has influence values."""
        terms = dict(enumerate(map(ArmTerm, self.shares)))
        return self.value(np.nan, np.broadcast_to(np.nan, len(self.outcome)), terms)


def _weights(design: Design) -> tuple[Any, Array]:
    return design.sample_weight, cast(Propensity, design.propensity).values


@dataclass(frozen=True)
class MeanTask:
    """The mean of an arm's outcome, which may be any function of Y."""

    arm: Arm
    predict: Callable[[], Array]  # the initial fit, which not every arm and method has or needs
    bounds: Bounds
    thin: Array  # the rows with too little chance of being in the arm
    variance: Callable[[], Array] | None = None  # of the outcome given X, if a model gives it


def integration_points(ordered: Array, count: int = _INTEGRATION_POINTS) -> Array:
    """Some of these sorted outcomes, densest in both tails, where a mean is made."""
    levels = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    return np.unique(ordered[np.around(levels * (len(ordered) - 1)).astype(int)])


class Method(BaseEstimator):
    """A subclass lists the ``_steps`` that it can take, and writes them.

    They are "regression" (the mean of Y), "mean" (that of any function of Y), "quantile",
    "survival" and "variance" (of the conditional effect). ``_needs`` lists what its answer depends
    on, of the "propensity", the "outcome" model and "X" itself.
    """

    _name: ClassVar[str]
    _steps: ClassVar[set[str]]
    _needs: ClassVar[set[str]] = {"propensity", "outcome"}

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        """Refuse bad options, and what cannot be honoured, before any learner runs."""
        if not steps <= self._steps:
            raise ValueError(f"method={self._name!r} is not defined for this target.")
        if "X" in self._needs and (outcome.design.X is None or not outcome.design.has_covariates):
            raise ValueError(
                f"method={self._name!r} fits models of its own, so it needs X. Pass X=."
            )

    def _check_population(self, estimator: str) -> None:
        """Refuse a population other than everyone, if it cannot be had."""

    def _check_each_arm(self, wanted: str) -> None:
        """Refuse what needs each arm's own value, if that cannot be had."""

    def _check_subgroups(self) -> None:
        if "X" in self._needs:
            raise ValueError(
                f"method={self._name!r} fits its models to the whole sample, so it cannot give "
                "subgroups(). Use 'tmle' or 'aipw'."
            )

    def _check_influence(self, tool: str) -> None:
        """Refuse a tool that needs each arm's influence values, if there are none."""

    def _no_influence(self, tool: str) -> ValueError:
        return ValueError(
            f"{tool} needs each arm's influence values, which method={self._name!r} does not give. "
            "Use 'tmle' or 'aipw'."
        )

    def _is_published(self) -> bool:
        """Is it one of the papers' TMLEs, exactly?"""
        return False

    def _row_weights(self, arm: Arm) -> Array:
        return arm.riesz_weight

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmMean], Attributes]:
        return [unadjusted(t.arm) if t.arm.is_complete else self._mean(t) for t in tasks], {}

    def _mean(self, task: MeanTask) -> ArmMean:
        raise NotImplementedError

    def _quantile_inputs(self, problem: Problem, position: int) -> tuple[Arm, Distribution | None]:
        """The arm as the method weights it, and its outcome model if the method uses one."""
        level, uses_model = problem.overlap.levels[position], "outcome" in self._needs
        return problem.arms[position], problem.distribution(level) if uses_model else None

    def _quickened(self, task: QuantileProblem) -> QuantileProblem:
        """The task with a rougher model, if that costs the method nothing."""
        return task

    def _quantile(self, task: QuantileProblem, level: float) -> Quantile:
        raise NotImplementedError

    def _quantile_step(
        self, value: float, influence: Array, curve: Curve, level: float, error: float
    ) -> tuple[float, Array]:
        """The quantile and the CDF's influence values there, as the method reports them."""
        return value, influence

    def _survival(self, task: SurvivalTask) -> SurvivalCurve:
        raise NotImplementedError

    def _effect_fit(
        self, initial: ConditionalEffect, logits: Array
    ) -> tuple[ConditionalEffect, int, bool]:
        """The fit for the VTE, its number of updates, and whether it solves what it should."""
        return initial, 0, True

    def _effect_moments(self, problem: Problem, fit: ConditionalEffect) -> tuple[Array, Array]:
        """(ATE, VTE), and their influence values."""
        return fit.estimate, fit.influence

    def _targets_ate_alone(self) -> bool:
        """Does it report, beside the VTE, the very ATE that the mean's estimator would?"""
        return False

    def _unbiased_variance(self, variance: float, error: float) -> float:
        """The VTE, given the mean square of the noise in the conditional effect."""
        return without_attenuation(variance, error)


class Efficient(Method):
    """Its remainder is the product of the two models' errors."""

    def _quickened(self, task: QuantileProblem) -> QuantileProblem:
        return task.interpolated() if task.n_rows > _MANY_ROWS else task

    def _along(self, task: MeanTask, basis: Array) -> Array:
        """The arm's predictions, for the means under weights that lie in the span of a basis."""
        return task.predict()


class ForEveryone(Method):
    """It is defined only for the population of all rows."""

    def _check_population(self, estimator: str) -> None:
        raise ValueError(
            f"method={self._name!r} is not defined for {estimator} with a population other than "
            "'all'. Use 'tmle' or 'aipw'."
        )


class ForTwoLevels(ForEveryone):
    """It fits its own model of a binary T."""

    _steps, _needs = {"regression"}, {"propensity", "outcome", "X"}

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        super()._check(outcome, learners, steps)
        name, n_levels = f"method={self._name!r}", len(outcome.design.levels)
        if n_levels > 2:
            raise ValueError(
                f"{name} is for two levels, and T has {n_levels}. Use 'tmle' or 'aipw'."
            )
        if outcome.has_missing:
            raise ValueError(
                f"{name} cannot combine a treatment with missing outcomes, and Y is NaN in "
                f"{outcome.missing.sum()} rows. Use 'tmle' or 'aipw'."
            )


class JointMethod(ForTwoLevels):
    """It targets the difference of two means, or one mean, and not each arm."""

    def _check_each_arm(self, wanted: str) -> None:
        raise ValueError(
            f"method={self._name!r} targets the difference alone, so it cannot give {wanted}. "
            "Use 'tmle'."
        )

    def _check_influence(self, tool: str) -> None:
        raise self._no_influence(tool)


def arm_signs(n_arms: int) -> Array:
    """An effect is treated minus control. A single arm stands for itself."""
    return np.array([-1.0, 1.0])[-n_arms:]
