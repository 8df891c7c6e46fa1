"""The average effect with the variance of the conditional effect (Levy et al. 2021)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import logit

from sktmle._docstrings import fill_doc
from sktmle._typing import Array
from sktmle.estimators._docs import PARTS
from sktmle.estimators._heterogeneity import held_out_heterogeneity
from sktmle.estimators._mean_methods import solve_means
from sktmle.estimators._regression import (
    RegressionEffect,
    initial_means,
    judge_variance,
    mean_allowances,
)
from sktmle.estimators._steps import Problem, Solution, arm_signs
from sktmle.inference._allowances import Allowances
from sktmle.inference._intervals import Shortfall, Variance
from sktmle.inference._pipeline import Scores
from sktmle.inputs._fingerprints import count_slopes
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import check_option
from sktmle.learners._fitting import is_linear, is_logistic
from sktmle.nuisance._designs import outcome_designs
from sktmle.nuisance._plan import Plan
from sktmle.targeting._arm import ArmFit
from sktmle.targeting._fluctuation import excess_gain
from sktmle.targeting._mean import Bounds
from sktmle.targeting._variance import (
    NO_SPREAD,
    EffectFit,
    delta_method_influence,
    iterative_tmle,
    one_step_tmle,
    without_attenuation,
)

_MARGIN = 1e-4  # keeps the initial fit off 0 and 1, as in the authors' package
_MAX_ITER = 2000


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False, kw_only=True)
class TreatmentEffectVariance(RegressionEffect):
    """The ATE, the variance of the conditional effect (VTE), and its square root.

    The VTE is not doubly robust: it is biased down by the outcome model's error in the
    conditional effect. Its interval allows for the part of that error which comes from noise or
    shrinkage. It never goes below zero, and its p-value is that of a test of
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
            method.fluctuation == "weighted" or method.submodel != "logistic"
        ):
            raise ValueError(
                "The VTE has only the logistic submodel, with the covariate or the adaptive "
                f"fluctuation; got {method}."
            )

    def _solve(self, problem: Problem) -> Solution:
        sample, bounds = problem.sample, self._bounds(problem.sample)
        means = np.array(initial_means(problem))
        unit = bounds.inside(means, _MARGIN) if sample.is_binary else bounds.to_unit(means)
        initial = EffectFit([bounds.unit_arm(arm) for arm in problem.arms], unit)
        fit, n_iter = _targeted(problem.method, initial, logit(bounds.inside(means, _MARGIN)))
        (ate, vte), influence = _estimates(problem, fit, bounds)
        if getattr(problem.method, "fluctuation", None) == "adaptive":
            # The default reports the very average effect that AverageTreatmentEffect does.
            arm_fits, signs = solve_means(problem, bounds)[0], arm_signs(2)
            ate = signs @ [arm.estimate for arm in arm_fits]
            influence[:, 0] = signs @ np.array([arm.influence for arm in arm_fits])
        else:
            arm_fits = _arm_fits(problem, fit, bounds, moved=n_iter > 0)
        allowances = [
            mean_allowances(problem, arm_fits, np.ones(2)),
            *_spread_allowances(problem, fit, bounds),
        ]
        origin = problem.nuisances._origin
        error = 0.0 if origin is None or problem.method._name == "plugin" else origin.effect_error
        corrected = self._corrected(problem, vte, error)
        spread, statistic = held_out_heterogeneity(problem, initial, bounds)
        shape = Variance(vte, spread, _shortfall(problem, initial, bounds, error), root=2)
        lowest, highest = (-1.0, 1.0) if sample.is_binary else (-np.inf, np.inf)
        scores = Scores(
            np.array([ate, corrected, np.sqrt(corrected)]),
            influence,
            Allowances.stacked(allowances),
            limits=(np.array([lowest, 0, 0]), highest),
            shapes={1: shape, 2: shape},
            tests={1: statistic, 2: statistic},
            is_degenerate=not judge_variance(sample, influence, variances=[1, 2]),
        )
        return Solution(
            scores,
            np.array([[arm.estimate] for arm in arm_fits]),
            fit.is_solved or problem.method._name in ("aipw", "plugin"),
            n_iter,
            {
                "conditional_effects_": initial.effect * bounds.width,
                "_index": pd.Index(["ate", "vte", "sqrt_vte"], name="parameter"),
            },
        )

    def _corrected(self, problem: Problem, vte: float, error: float) -> float:
        origin = problem.nuisances._origin
        if (origin and origin.is_preset) if self.correct_bias == "auto" else self.correct_bias:
            vte = vte + error if problem.method._name == "aipw" else without_attenuation(vte, error)
        return max(vte, 0.0)


def _targeted(method: Any, initial: EffectFit, logits: Array) -> tuple[EffectFit, int]:
    if method._name == "tmle":
        return one_step_tmle(initial.arms, logits, method.max_iter or _MAX_ITER, method.fluctuation)
    if method._name == "iterative":
        return iterative_tmle(initial.arms, logits, _MAX_ITER)
    return initial, 0


def _estimates(problem: Problem, fit: EffectFit, bounds: Bounds) -> tuple[Array, Array]:
    """(ATE, VTE), and the influence values of those and of the VTE's root, in Y's unit."""
    estimate, influence = fit.estimate, fit.influence
    if problem.method._name == "aipw":
        correction = influence.mean(axis=1)
        estimate, influence = estimate + correction, influence - correction[:, None]
    elif problem.method._name == "plugin":
        influence = _plugin_influence(problem, fit)
    # With no spread to scale by, the root is as uncertain as any one slope of the effect.
    spread = np.sqrt(max(estimate[1], fit.estimate[1]))
    root = influence[1] / (2 * spread) if spread > NO_SPREAD else influence[0]
    units = (bounds.upper - bounds.lower) ** np.array([1, 2, 1])
    return estimate * units[:2], np.column_stack([*influence, root]) * units


def _arm_fits(problem: Problem, fit: EffectFit, bounds: Bounds, moved: bool) -> list[ArmFit]:
    """The arms' means, under a fit that was ``moved`` along the papers' covariate or not at all."""
    pairs = list(zip(fit.arms, fit.predictions, strict=True))
    moves = [arm.inverse_weight * q * (1 - q) for arm, q in pairs]
    excess = excess_gain(fit.arms, moves) if moved else 1.0
    return [
        ArmFit(
            float(bounds.from_unit(arm.share @ q)),
            None,
            prediction=bounds.lower + bounds.width * q,
            excess_gain=excess,
        )
        for arm, q in pairs
    ]


def _spread_allowances(problem: Problem, fit: EffectFit, bounds: Bounds) -> list[Allowances]:
    """Those of the VTE and of its root, whose residuals count as b is far from its mean."""
    spread = np.sqrt(fit.estimate[1])
    distance = fit.centred / spread if spread > NO_SPREAD else np.ones(len(fit.effect))
    by_arm = []
    for arm, q, weighting in zip(fit.arms, fit.predictions, problem.weightings, strict=True):
        noise = weighting.typical((arm.y - q) ** 2) * distance**2
        by_arm.append(weighting.allowances((arm.y - q) * distance, noise))
    slopes = 2 * spread * bounds.width**2, bounds.width
    return [Allowances.combined(by_arm, np.full(2, slope)) for slope in slopes]


def _shortfall(problem: Problem, initial: EffectFit, bounds: Bounds, error: float) -> Shortfall:
    origin, X = problem.nuisances._origin, problem.sample.X
    n_slopes = (origin.n_slopes if origin else 0) or (0 if X is None else count_slopes(X))
    one_slope = np.mean((initial.residual * bounds.width) ** 2) / len(problem.sample)
    fitted = initial.estimate[1] * bounds.width**2
    noise_share = min(error / fitted, 1.0) if fitted > 0 else 0.0
    return Shortfall(max(error, n_slopes * one_slope), noise_share)


def _plugin_influence(problem: Problem, fit: EffectFit) -> Array:
    plan = problem.plan.outcome
    if problem.sample.X is None or not is_linear(plan.learner):
        return np.full_like(fit.influence, np.nan)
    designs = outcome_designs(plan, problem.sample, problem.fitter.seed)
    return delta_method_influence(fit, designs, is_logistic(plan.learner))
