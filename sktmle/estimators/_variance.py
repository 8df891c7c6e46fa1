"""The average effect with the variance of the conditional effect (Levy et al. 2021)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from sktmle._docstrings import fill_doc
from sktmle._typing import Array
from sktmle.estimators._docs import PARTS
from sktmle.estimators._regression import RegressionEffect, initial_means, judge_variance
from sktmle.estimators._steps import Problem, Solution
from sktmle.inference._covariance import standard_error
from sktmle.inference._inference import Inference
from sktmle.inference._intervals import variance_intervals
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import check_option
from sktmle.learners._fitting import is_linear, is_logistic
from sktmle.nuisance._designs import outcome_designs
from sktmle.nuisance._learners import is_preset
from sktmle.nuisance._plan import Plan
from sktmle.targeting._mean import Bounds
from sktmle.targeting._variance import (
    EffectFit,
    delta_method_influence,
    heterogeneity_terms,
    iterative_tmle,
    one_step_tmle,
    without_attenuation,
)


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False, kw_only=True)
class TreatmentEffectVariance(RegressionEffect):
    """The ATE, the variance of the conditional effect (VTE), and its square root.

    The VTE is not doubly robust: it is biased down by the outcome model's error in the
    conditional effect. Its interval never goes below zero, and its p-value is that of a test of
    no heterogeneity, which needs cross-fitting.

    Parameters
    ----------
    {propensity}
    {outcome}
    method : str or ``TMLE``, default="tmle"
        "tmle" is the one-step TMLE, "iterative" the iterated one, and "aipw" the estimating
        equation. "plugin" has delta-method errors for a linear or logistic regression.
    correct_bias : "auto" or bool, default="auto"
        Add back the part of that bias which the spread between the folds' fits can measure.
        "auto" does so for the presets only: a forest's own randomness would inflate it. False
        gives the paper's estimator. The interval is the same either way.
    {pooling}
    {missingness}
    {common}
    conditional_effects_ : ndarray of shape (n_rows,)
        Each row's held-out conditional effect under the initial fit.

    Examples
    --------
    >>> from sktmle import TreatmentEffectVariance
    >>> from sktmle.datasets import make_levy
    >>> data = make_levy(1000, design="case1", random_state=0)
    >>> spread = TreatmentEffectVariance("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    >>> list(spread.summary().index)
    ['ate', 'vte', 'sqrt_vte']
    """

    _methods: ClassVar[tuple[str, ...]] = ("tmle", "iterative", "aipw", "plugin")

    correct_bias: Any = "auto"

    def _check_method(self, method: Any, sample: Sample, plan: Plan) -> None:
        check_option(self.correct_bias, "correct_bias", ["auto", True, False])
        if method._name == "tmle" and (method.fluctuation, method.submodel) != (
            "covariate",
            "logistic",
        ):
            raise ValueError(f"The VTE has only the logistic, covariate fluctuation; got {method}.")

    def _solve(self, problem: Problem) -> Solution:
        sample, bounds, name = problem.sample, self._bounds(problem.sample), problem.method._name
        arms, means = (
            [bounds.unit_arm(arm) for arm in problem.arms],
            np.array(initial_means(problem)),
        )
        logits = bounds.logit(means, margin=1e-4)
        fit = initial = EffectFit(
            arms, expit(logits) if sample.is_binary else bounds.to_unit(means)
        )
        n_iter, max_iter = 0, getattr(problem.method, "max_iter", None) or 2000
        if name in ("tmle", "iterative"):
            fit, n_iter = (one_step_tmle if name == "tmle" else iterative_tmle)(
                arms, logits, max_iter
            )
        estimate, influence = fit.estimate, fit.influence
        if name == "aipw":
            correction = influence.mean(axis=1)
            estimate, influence = estimate + correction, influence - correction[:, None]
        elif name == "plugin":
            influence = _plugin_influence(problem, fit)

        ate, vte = estimate[0], max(estimate[1], 0.0)
        # With no spread to scale by, the root is as uncertain as any one slope of the effect.
        spread = np.sqrt(fit.estimate[1] if name != "aipw" else max(vte, fit.estimate[1]))
        root_influence = influence[1] / (2 * spread) if spread > 1e-9 else influence[0]
        units = (bounds.upper - bounds.lower) ** np.array([1, 2, 1])
        influence = np.column_stack([*influence, root_influence]) * units
        inference = Inference.from_influence(
            np.array([ate, vte, np.sqrt(vte)]) * units, influence, sample.groups
        )
        inference = replace(
            inference, stderr=judge_variance(sample, influence[:, 0], inference.stderr)
        )
        inference = _near_zero(inference, problem, initial, bounds)
        corrects = (
            is_preset(self.outcome_learner) if self.correct_bias == "auto" else self.correct_bias
        )
        if corrects and name != "plugin":
            vte = without_attenuation(inference.estimate[1], problem.nuisances._effect_error)
            inference = replace(
                inference, estimate=np.array([inference.estimate[0], vte, vte**0.5])
            )
        return Solution(
            inference,
            influence,
            bounds.from_unit(fit.predictions @ arms[0].share)[:, None],
            fit.is_solved or name in ("aipw", "plugin"),
            n_iter,
            {
                "conditional_effects_": initial.effect * bounds.width,
                "_index": pd.Index(["ate", "vte", "sqrt_vte"], name="parameter"),
            },
        )


def _plugin_influence(problem: Problem, fit: EffectFit) -> Array:
    plan = problem.plan.outcome
    if problem.sample.X is None or not is_linear(plan.learner):
        return np.full_like(fit.influence, np.nan)
    designs = outcome_designs(plan, problem.sample, problem.fitter.seed)
    return delta_method_influence(fit, designs, is_logistic(plan.learner))


def _near_zero(
    inference: Inference, problem: Problem, initial: EffectFit, bounds: Bounds
) -> Inference:
    """Add the test of no heterogeneity, and intervals that stay valid when there is none."""
    folds, statistic = problem.nuisances.folds, np.nan
    if folds is not None:
        terms = heterogeneity_terms(initial, folds)
        # Under the null, each pair of rows enters twice: once to train, once to test.
        error = np.sqrt(2) * standard_error(terms, problem.sample.groups)
        statistic = terms.mean() / error if error > 1e-12 else 0.0
    p_value = float(ndtr(-statistic))
    limits = np.array([-1, 0, 0]) * bounds.width, np.inf
    if problem.sample.is_binary:
        limits = limits[0], 1.0
    inference = replace(inference, limits=limits, p_values={1: p_value, 2: p_value})
    if np.isnan(inference.stderr[2]):
        return inference
    # The lower end is zero exactly when the one-sided test does not reject at the same level.
    evidence = np.inf if folds is None else -ndtri(p_value / 2)
    allowance = 0.0 if problem.method._name == "plugin" else problem.nuisances._effect_error
    table = variance_intervals(inference.estimate[1], inference.stderr[2], allowance, evidence)
    return replace(inference, intervals={1: table, 2: np.sqrt(table)})
