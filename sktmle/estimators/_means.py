"""The estimators of means (Porter et al. 2011) and of the effect's variance (Levy et al. 2021)."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass

from sktmle._docstrings import fill_doc
from sktmle._typing import Array, Learner, Table, Vector
from sktmle.estimands import EffectVariance, Estimand, Everyone, Mean
from sktmle.estimators._base import CausalEstimator, Effect
from sktmle.estimators._docs import PARTS
from sktmle.results import Difference, Identity


def predict(self: CausalEstimator, X: Table) -> Array:
    """The conditional effect E[Y(1) - Y(0) | X] under the initial outcome fit.

    With three or more levels, there is a column for each but the control. Several outcomes have
    their columns in the order of the rows of ``summary()``, and ratios have none. For a missing
    outcome, it is the conditional mean. A Dask table gives a lazy Dask array.
    """
    fit = self._trained_fit()
    return self._predicted(X, fit.predictor(), fit.n_effects)


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class MissingOutcomeMean(CausalEstimator):
    """The mean of an outcome that is seen only where T = 1, and is missing at random given X.

    Parameters
    ----------
    {propensity}
    {outcome}
    {ratios}
    {mean_methods}
    {common}

    Examples
    --------
    >>> from sktmle import MissingOutcomeMean
    >>> from sktmle.datasets import make_kang_schafer
    >>> data = make_kang_schafer(1000, random_state=0)
    >>> mean = MissingOutcomeMean("fast", "fast", random_state=0).fit(data.Z, data.T, data.Y)
    >>> [[lower, upper]] = mean.conf_int()
    >>> bool(lower < 210 < upper)
    True
    """

    outcome_learner: Learner = None
    _: KW_ONLY
    outcome_bounds: Vector = None
    ratios: Mapping[Hashable, tuple[Hashable, Hashable]] | None = None

    predict = predict

    def _estimand(self) -> Estimand:
        return Estimand(Mean(self.outcome_bounds), Identity(), Everyone())


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class AverageTreatmentEffect(Effect):
    """The mean of Y under each level of the treatment, against its mean under the control.

    Parameters
    ----------
    {propensity}
    {outcome}
    {ratios}
    {mean_methods}
    {contrast}
    {population}
    {effect}
    {common}

    Examples
    --------
    >>> from sktmle import AverageTreatmentEffect
    >>> from sktmle.datasets import make_gruber
    >>> data = make_gruber(1000, random_state=0)
    >>> effect = AverageTreatmentEffect("fast", "fast", contrast="ratio", random_state=0)
    >>> list(effect.fit(data.X, data.T, data.Y).summary().index)
    ['ratio']
    """

    outcome_learner: Learner = None
    _: KW_ONLY
    outcome_bounds: Vector = None
    ratios: Mapping[Hashable, tuple[Hashable, Hashable]] | None = None
    contrast: str = "difference"
    population: str = "all"

    predict = predict

    def _estimand(self) -> Estimand:
        return Estimand.named(Mean(self.outcome_bounds), self.contrast, self.population)


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class AverageEffectOnTreated(Effect):
    """Among the treated, the mean of Y(1) against the mean of Y(0).

    Parameters
    ----------
    {propensity}
    {outcome}
    {ratios}
    method : str or ``TMLE``, default="tmle"
        "tmle", "aipw", "ipw", "hajek", "plugin", "unadjusted" or "wls".
    {contrast}
    {effect}
    {common}

    Examples
    --------
    >>> from sktmle import AverageEffectOnTreated
    >>> from sktmle.datasets import make_gruber
    >>> data = make_gruber(1000, random_state=0)
    >>> effect = AverageEffectOnTreated("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    >>> effect.conf_int().shape
    (1, 2)
    """

    outcome_learner: Learner = None
    _: KW_ONLY
    outcome_bounds: Vector = None
    ratios: Mapping[Hashable, tuple[Hashable, Hashable]] | None = None
    contrast: str = "difference"

    predict = predict

    def _estimand(self) -> Estimand:
        return Estimand.named(Mean(self.outcome_bounds), self.contrast, "treated")


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class TreatmentEffectVariance(Effect):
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
    {effect}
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

    outcome_learner: Learner = None
    _: KW_ONLY
    outcome_bounds: Vector = None
    correct_bias: bool | str = "auto"

    predict = predict

    def _estimand(self) -> Estimand:
        mean = Mean(self.outcome_bounds)
        return EffectVariance(mean, Difference(), Everyone(), self.correct_bias)
