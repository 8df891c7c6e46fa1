"""The average effect with the variance of the conditional effect (Levy et al. 2021).

It targets both arms at once, so it is a recipe of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import logit

from sktmle._typing import Array
from sktmle.checks import Concern, concentration_message
from sktmle.estimands._estimand import Estimand
from sktmle.estimands._functionals import Solution
from sktmle.estimands._means import Mean, mean_values
from sktmle.exceptions import InferenceWarning, InfluenceWarning
from sktmle.inference import ArmTerm, Shortfall, VarianceRoot
from sktmle.inputs import Design, Outcome, check_option, count_slopes
from sktmle.learners.engine import DEFAULT_FOLDS
from sktmle.methods import Method, Problem
from sktmle.nuisance import fold_labels, make_folds, unstacked_effect
from sktmle.results import Difference
from sktmle.targeting import (
    NO_SPREAD,
    ArmMean,
    Bounds,
    ConditionalEffect,
    excess_gain,
    heterogeneity_terms,
)

_MARGIN = 1e-4  # keeps the initial fit off 0 and 1, as in the authors' package


@dataclass(frozen=True)
class EffectVariance(Estimand):
    functional: Mean
    correct_bias: bool | str

    @property
    def steps(self) -> set[str]:
        return {"variance"}

    def check(self, outcome: Outcome, method: Method) -> None:
        super().check(outcome, method)
        check_option(self.correct_bias, "correct_bias", ["auto", True, False])
        if (count := len(outcome.design.levels)) > 2:
            raise ValueError(
                f"TreatmentEffectVariance is for two levels, and T has {count}. Keep "
                "the rows of two."
            )

    def check_separable(self, wanted: str) -> None:
        raise ValueError(
            f"TreatmentEffectVariance targets both arms of all rows, so it has no {wanted}. "
            "Pass its nuisances_ to AverageTreatmentEffect().fit_from_nuisances, and use that."
        )

    def index(self, design: Design) -> pd.Index:
        return pd.Index(["ate", "vte", "sqrt_vte"], name="parameter")

    def resampled(self, design: Design, draws: Array) -> Array:
        return draws

    def statistics(self, solution: Solution) -> Array:
        return solution.estimate

    def question(self, outcome: Outcome, population: str) -> str:
        text = super().question(outcome, population).removesuffix("?")
        return f"{text}, and how much does that differ between rows?"

    def solve(self, problem: Problem, draws: Array | None = None) -> Solution:
        outcome, method, tasks = problem.outcome, problem.method, self.functional.tasks(problem)
        bounds, means = tasks[0].bounds, np.array([task.predict() for task in tasks])
        unit = bounds.inside(means, _MARGIN) if outcome.is_binary else bounds.to_unit(means)
        initial = ConditionalEffect([bounds.unit_arm(arm) for arm in problem.arms], unit)
        fit, n_iter, converged = method._effect_fit(initial, logit(bounds.inside(means, _MARGIN)))
        (ate, vte), influence = _estimates(problem, fit, bounds)
        if method._targets_ate_alone():
            arms = self.functional.solve(problem)
            average = Difference()(*arms.values)
            influence[:, 0] = average.influence
        else:
            fits = _arm_means(fit, bounds, moved=n_iter > 0)
            arms = mean_values(problem, tasks, fits, "Y", outcome.is_binary)
            average = replace(Difference()(*arms.values), estimate=ate, influence=influence[:, 0])
        limits = (-1.0, 1.0) if outcome.is_binary else (-np.inf, np.inf)
        average = replace(average, limits=limits, converged=converged, n_iter=n_iter)
        error = problem.errors.effect_variance if problem.errors else 0.0
        is_preset = outcome.errors is not None and outcome.errors.is_preset
        corrects = is_preset if self.correct_bias == "auto" else self.correct_bias
        corrected = max(method._unbiased_variance(vte, error) if corrects else vte, 0.0)
        explained, statistic = held_out_heterogeneity(problem, initial, bounds)
        terms = dict(zip(average.terms, _spread_terms(problem, fit), strict=True))
        spread = replace(average, terms=terms, limits=(0.0, np.inf), test=statistic)
        root = replace(
            spread.times(bounds.width),
            estimate=np.sqrt(corrected),
            influence=influence[:, 2],
            draws=None if draws is None else draws[:, 2],
            shape=VarianceRoot(vte, explained, _shortfall(problem, initial, bounds, error)),
        )
        variance = replace(
            spread.times(2 * np.sqrt(fit.estimate[1]) * bounds.width**2),
            estimate=corrected,
            influence=influence[:, 1],
            draws=None if draws is None else draws[:, 1],
            root=root,
        )
        return Solution(
            [replace(average, draws=None if draws is None else draws[:, 0]), variance, root],
            self._variance_concerns(problem, influence, arms.concerns),
            arms.attributes | {"conditional_effects_": initial.effect * bounds.width},
            arms.estimate[:, None],
            has_errors=draws is not None or not np.isnan(influence).all(),
        )

    def _variance_concerns(
        self, problem: Problem, influence: Array, of_arms: list[Concern]
    ) -> list[Concern]:
        outcome, index, concerns = problem.outcome, self.index(problem.design), list(of_arms)
        if not of_arms and (text := concentration_message(outcome, influence, [1, 2], index=index)):
            concerns.append((InfluenceWarning, text))
        if outcome.errors and outcome.errors.train_size:
            message = (
                f"These nuisances were trained on at most {outcome.errors.train_size:,} of the "
                "rows. The interval of the variance does not allow for that, and may be too "
                "narrow. Call fit instead."
            )
            concerns.append((InferenceWarning, message))
        return concerns


def _estimates(problem: Problem, fit: ConditionalEffect, bounds: Bounds) -> tuple[Array, Array]:
    """(ATE, VTE), and the influence values of those and of the VTE's root, in Y's unit."""
    estimate, influence = problem.method._effect_moments(problem, fit)
    # With no spread to scale by, the root is as uncertain as any one slope of the effect.
    spread = np.sqrt(max(estimate[1], fit.estimate[1]))
    root = influence[1] / (2 * spread) if spread > NO_SPREAD else influence[0]
    units = (bounds.upper - bounds.lower) ** np.array([1, 2, 1])
    return estimate * units[:2], np.column_stack([*influence, root]) * units


def _arm_means(fit: ConditionalEffect, bounds: Bounds, moved: bool) -> list[ArmMean]:
    """The arms' means, under a fit that was ``moved`` along the papers' covariate or not at all."""
    pairs = list(zip(fit.arms, fit.predictions, strict=True))
    moves = [arm.inverse_weight * q * (1 - q) for arm, q in pairs]
    excess = excess_gain(fit.arms, moves) if moved else 1.0
    return [
        ArmMean(
            float(bounds.from_unit(arm.share @ q)),
            None,
            prediction=bounds.lower + bounds.width * q,
            excess_gain=excess,
        )
        for arm, q in pairs
    ]


def _spread_terms(problem: Problem, fit: ConditionalEffect) -> list[ArmTerm]:
    """Those of the VTE's root on the unit scale. Residuals count as b is far from its mean."""
    spread, terms = np.sqrt(fit.estimate[1]), []
    distance = fit.centred / spread if spread > NO_SPREAD else np.ones(len(fit.effect))
    for k, (arm, q, sign) in enumerate(zip(fit.arms, fit.predictions, (-1, 1), strict=True)):
        weighting, residual = problem.weightings[k], sign * (arm.y - q) * distance
        allowances = weighting.allowances(
            residual, weighting.typical((arm.y - q) ** 2) * distance**2
        )
        terms.append(ArmTerm.of(problem.shares[k], allowances, weighting.riesz_weight, residual))
    return terms


def _shortfall(
    problem: Problem, initial: ConditionalEffect, bounds: Bounds, error: float
) -> Shortfall:
    errors, X = problem.outcome.errors, problem.design.X
    n_slopes = (errors.n_slopes if errors else 0) or (0 if X is None else count_slopes(X))
    one_slope = np.mean((initial.residual * bounds.width) ** 2) / len(problem.outcome)
    fitted = initial.estimate[1] * bounds.width**2
    noise_share = min(error / fitted, 1.0) if fitted > 0 else 0.0
    return Shortfall(max(error, n_slopes * one_slope), noise_share)


def held_out_heterogeneity(
    problem: Problem, fit: ConditionalEffect, bounds: Bounds
) -> tuple[float, float]:
    """The part of the VTE's root that a held-out score explains, and its t statistic."""
    outcome, splits = problem.outcome, problem.design.splits
    score = None if outcome.errors is None else outcome.errors.unstacked_effect
    if splits is None and outcome.errors is not None:
        # An in-sample fit finds heterogeneity in noise, so the test gets folds of its own.
        if problem.design.X is None:
            return 0.0, np.nan
        splits = make_folds(outcome, DEFAULT_FOLDS, problem.design.seed)
        refit = problem.learners.refit_outcome(outcome.with_design(splits=splits))
        means = np.array([arm.values for arm in refit.values()])
        fit = ConditionalEffect(fit.arms, bounds.to_unit(means))
        score = unstacked_effect(outcome, refit)
    score = fit.effect if score is None else score / bounds.width
    folds = np.zeros(len(outcome), dtype=int) if splits is None else fold_labels(splits)
    terms = heterogeneity_terms(fit, score, folds)
    # Under the null, each pair of rows enters twice: once to train, once to test.
    error = np.sqrt(2) * problem.blank.stderr_of(terms)
    return float(terms.mean() * bounds.width), float(terms.mean() / error) if error > 1e-12 else 0.0
