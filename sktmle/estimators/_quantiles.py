"""The three quantile estimators (Díaz 2017), which differ only in their arms."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sktmle._docstrings import fill_doc
from sktmle._typing import Array, Learner
from sktmle.estimators import _quantile_methods
from sktmle.estimators._docs import PARTS
from sktmle.estimators._quantile_contrast import QuantileContrast
from sktmle.estimators._quantile_methods import solve_quantiles
from sktmle.estimators._reporting import CausalEstimator
from sktmle.estimators._steps import Problem, Solution, arm_signs
from sktmle.inference._allowances import Allowances
from sktmle.inference._pipeline import Scores
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import as_levels, check_option
from sktmle.learners._kinds import Density
from sktmle.nuisance._learners import as_density_learner, is_preset, pools_arms
from sktmle.nuisance._plan import OutcomePlan, Plan


@dataclass(eq=False, repr=False)
class QuantileEstimator(CausalEstimator):
    _methods: ClassVar[tuple[str, ...]] = _quantile_methods.ALL

    density_learner: Learner = None
    _: KW_ONLY
    quantiles: Any = 0.5
    adjust_for_propensity: bool = False

    def _plan_outcome(self, sample: Sample) -> OutcomePlan:
        as_levels(self.quantiles)
        check_option(self.adjust_for_propensity, "adjust_for_propensity", [False, True])
        pooled = pools_arms(getattr(self, "pool_arms", False), self.density_learner)
        # The treated show their own quantile, unless some of their outcomes are missing.
        needs_treated = pooled or sample.missing.any() or not self._on_treated
        arms = self._arms if needs_treated else (0,)
        learner = as_density_learner(self.density_learner)
        kind = Density.of(sample.y[sample.observed], len(sample))
        return OutcomePlan(
            "density_learner",
            learner,
            kind,
            is_preset(self.density_learner),
            arms,
            pooled,
            self.adjust_for_propensity,
        )

    def _check_method(self, method: Any, sample: Sample, plan: Plan) -> None:
        if getattr(method, "submodel", "logistic") != "logistic":
            raise ValueError("submodel='linear' is for means. A quantile's tilt is logistic.")

    def _solve(self, problem: Problem) -> Solution:
        levels = as_levels(self.quantiles)
        curves, fits = zip(*solve_quantiles(problem, levels), strict=True)
        # Sorting undoes any crossing, and can only bring the estimates nearer the truth.
        values = np.sort([[fit.value for fit in arm] for arm in fits], axis=1)
        values = values[:, np.argsort(np.argsort(levels))]
        estimate, influence = (
            arm_signs(len(fits)) @ values,
            np.empty((len(problem.sample), len(levels))),
        )
        found = []
        for k, arms in enumerate(zip(*fits, strict=True)):
            at_level = QuantileContrast(levels[k], curves, arms, values[:, k], problem.pipeline)
            influence[:, k] = at_level.gradient @ [arm.influence for arm in arms]
            found.append(at_level)
        scores = Scores(
            estimate,
            influence,
            Allowances.stacked([at_level.allowances for at_level in found]),
            shapes={k: shape for k, at in enumerate(found) if (shape := at.shape(estimate[k]))},
            discrete=[k for k, at_level in enumerate(found) if at_level.is_discrete],
        )
        every = [fit for arm in fits for fit in arm]
        return Solution(
            scores,
            values,
            all(fit.converged for fit in every),
            max(fit.n_iter for fit in every),
            {
                "quantiles_": levels,
                "point_mass_": np.array([at_level.is_on_mass(1.0) for at_level in found]),
                "_index": pd.Index(levels, name="quantile"),
                "_curves": [(curve.points, curve.cdf) for curve in curves],
            },
        )

    def _draw_outcomes(self, sample: Sample, arm: int, rng: np.random.Generator) -> Array:
        seen = sample.y[sample.seen(arm)]
        if self.nuisances_[0].outcome[arm] is None:
            weight = sample.weight[sample.seen(arm)]
            return rng.choice(seen, len(sample), p=weight / weight.sum())
        drawn = self.nuisances_[0]._distribution(arm).quantile(rng.random(len(sample)))
        return np.clip(drawn, seen.min() - np.ptp(seen), seen.max() + np.ptp(seen))


@fill_doc(**PARTS)
class MissingOutcomeQuantile(QuantileEstimator):
    """Quantiles of an outcome that is seen only where T = 1, and is missing at random given X.

    Parameters
    ----------
    {propensity}
    {density}
    {common}
    {quantile_attributes}

    Examples
    --------
    >>> from sktmle import MissingOutcomeQuantile
    >>> from sktmle.datasets import make_kang_schafer
    >>> data = make_kang_schafer(1000, random_state=0)
    >>> median = MissingOutcomeQuantile("fast", "fast", random_state=0).fit(data.Z, data.T, data.Y)
    >>> [[lower, upper]] = median.conf_int()
    >>> bool(lower < 210 < upper)
    True
    """

    _arms = (1,)


@dataclass(eq=False, repr=False, kw_only=True)
class _QuantileEffect(QuantileEstimator):
    pool_arms: Any = "auto"
    missingness_learner: Learner = None


@fill_doc(**PARTS)
class QuantileTreatmentEffect(_QuantileEffect):
    """The quantiles of Y(1) minus those of Y(0).

    Parameters
    ----------
    {propensity}
    {density}
    {pooling}
    {missingness}
    {common}
    {quantile_attributes}

    Examples
    --------
    >>> from sktmle import QuantileTreatmentEffect
    >>> from sktmle.datasets import make_spend
    >>> data = make_spend(2000, random_state=0)
    >>> effect = QuantileTreatmentEffect("fast", "fast", quantiles=[0.25, 0.5], random_state=0)
    >>> list(effect.fit(data.X, data.T, data.Y).summary())
    ['estimate', 'stderr', 'ci_lower', 'ci_upper', 'p_value']
    """


@fill_doc(**PARTS)
class QuantileEffectOnTreated(_QuantileEffect):
    """Among the treated, the quantiles of Y(1) minus those of Y(0).

    The treated arm's are sample quantiles, so unless the arms are pooled only the controls get a
    density.

    Parameters
    ----------
    {propensity}
    {density}
    {pooling}
    {missingness}
    {common}
    {quantile_attributes}

    Examples
    --------
    >>> from sktmle import QuantileEffectOnTreated
    >>> from sktmle.datasets import make_spend
    >>> data = make_spend(2000, random_state=0)
    >>> effect = QuantileEffectOnTreated("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    >>> effect.arm_estimates_.shape
    (2, 1)
    """

    _on_treated = True
