"""The estimator of the variance of the conditional effect (Levy et al. 2021)."""

from dataclasses import KW_ONLY, dataclass

from sktmle._docstrings import fill_doc
from sktmle._typing import Learner, Vector
from sktmle.estimands._contrasts import Difference
from sktmle.estimands._means import Mean
from sktmle.estimands._populations import Everyone
from sktmle.estimands._variance import EffectVariance
from sktmle.estimators._base import Effect
from sktmle.estimators._docs import PARTS
from sktmle.estimators._means import predict
from sktmle.estimators._settings import Parts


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

    def _parts(self) -> Parts:
        mean = Mean(self.outcome_bounds)
        estimand = EffectVariance(mean, Difference(), Everyone(), self.correct_bias)
        return self._effect(estimand, self.outcome_learner)
