"""The average effect with the variance of the conditional effect (Levy et al. 2021)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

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
from sktmle.nuisance._folds import fold_labels, sample_splits
from sktmle.nuisance._plan import Plan
from sktmle.targeting._arm import Arm
from sktmle.targeting._mean import Bounds
from sktmle.targeting._variance import (
    EffectFit,
    delta_method_influence,
    heterogeneity_terms,
    iterative_tmle,
    one_step_tmle,
    without_attenuation,
)

_MARGIN = 1e-4  # keeps the initial fit off 0 and 1


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False, kw_only=True)
class TreatmentEffectVariance(RegressionEffect):
    """The ATE, the variance of the conditional effect (VTE), and its square root.

    The VTE is not doubly robust: it is biased down by the outcome model's error in the
    conditional effect. Its interval never goes below zero, and its p-value is that of a test of
    no heterogeneity, which is cross-fitted even if the estimate is not.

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
        if method._name == "tmle" and (
            method.fluctuation != "covariate" or method.submodel != "logistic"
        ):
            raise ValueError(f"The VTE has only the logistic, covariate fluctuation; got {method}.")

    def _solve(self, problem: Problem) -> Solution:
        sample, bounds, name = problem.sample, self._bounds(problem.sample), problem.method._name
        arms = [bounds.unit_arm(arm) for arm in problem.arms]
        means = np.array(initial_means(problem))
        fit = initial = _effect_fit(arms, means, bounds, sample)
        n_iter = 0
        if name in ("tmle", "iterative"):
            update = one_step_tmle if name == "tmle" else iterative_tmle
            max_iter = getattr(problem.method, "max_iter", None) or 2000
            fit, n_iter = update(arms, bounds.logit(means, _MARGIN), max_iter)
        estimate, influence = fit.estimate, fit.influence
        if name == "aipw":
            correction = influence.mean(axis=1)
            estimate, influence = estimate + correction, influence - correction[:, None]
        elif name == "plugin":
            influence = _plugin_influence(problem, fit)

        # With no spread to scale by, the root is as uncertain as any one slope of the effect.
        spread = np.sqrt(max(estimate[1], fit.estimate[1]))
        root_influence = influence[1] / (2 * spread) if spread > 1e-9 else influence[0]
        units = (bounds.upper - bounds.lower) ** np.array([1, 2, 1])
        influence = np.column_stack([*influence, root_influence]) * units
        influence[:, 0] = self._allowing_for_bias(problem, influence[:, 0], np.ones(2))
        ate, vte = estimate * units[:2]
        origin = problem.nuisances._origin
        error = 0.0 if origin is None or name == "plugin" else origin.effect_error
        corrected = vte
        if (origin and origin.is_preset) if self.correct_bias == "auto" else self.correct_bias:
            corrected = vte + error if name == "aipw" else without_attenuation(vte, error)
        corrected = max(corrected, 0.0)

        estimate = np.array([ate, corrected, np.sqrt(corrected)])
        inference = Inference.from_influence(estimate, influence, sample.groups)
        stderr = judge_variance(sample, influence[:, 0], inference.stderr)
        table = variance_intervals(vte, stderr[2], error)
        p_value = _test_heterogeneity(problem, initial, bounds)
        inference = replace(
            inference,
            stderr=stderr,
            limits=(np.array([-1.0, 0, 0]), 1.0)
            if sample.is_binary
            else (np.array([-np.inf, 0, 0]), np.inf),
            intervals={} if np.isnan(stderr[2]) else {1: table, 2: np.sqrt(table)},
            p_values={1: p_value, 2: p_value},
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


def _effect_fit(arms: Sequence[Arm], means: Array, bounds: Bounds, sample: Sample) -> EffectFit:
    unit = bounds.to_unit(means)
    return EffectFit(arms, np.clip(unit, _MARGIN, 1 - _MARGIN) if sample.is_binary else unit)


def _plugin_influence(problem: Problem, fit: EffectFit) -> Array:
    plan = problem.plan.outcome
    if problem.sample.X is None or not is_linear(plan.learner):
        return np.full_like(fit.influence, np.nan)
    designs = outcome_designs(plan, problem.sample, problem.fitter.seed)
    return delta_method_influence(fit, designs, is_logistic(plan.learner))


def _test_heterogeneity(problem: Problem, fit: EffectFit, bounds: Bounds) -> float:
    """The one-sided p-value for a covariance between held-out and true conditional effects."""
    sample, folds = problem.sample, problem.nuisances.folds
    if folds is None and problem.nuisances._origin is not None:
        # An in-sample fit finds heterogeneity in noise, so the test gets folds of its own.
        if sample.X is None:
            return np.nan
        splits = sample_splits(sample, 5, problem.fitter.seed)
        means = problem.plan.refit_outcome(replace(problem.fitter, splits=splits))
        fit, folds = _effect_fit(fit.arms, np.array(means), bounds, sample), fold_labels(splits)
    terms = heterogeneity_terms(fit, np.zeros(len(sample), dtype=int) if folds is None else folds)
    # Under the null, each pair of rows enters twice: once to train, once to test.
    error = np.sqrt(2) * standard_error(terms, sample.groups)
    return float(ndtr(-terms.mean() / error)) if error > 1e-12 else 0.5
