"""Effects on the tails of the outcome."""

from dataclasses import KW_ONLY, dataclass

from sktmle._docstrings import fill_doc
from sktmle._typing import Learner, Vector
from sktmle.estimands import Estimand, Exceedance, TailMean
from sktmle.estimators._base import Effect
from sktmle.estimators._docs import PARTS


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class ExceedanceEffect(Effect):
    """The effect on the chance that Y is above a threshold.

    Parameters
    ----------
    {propensity}
    {density}
    thresholds : float or list of float, default=0.0
        Values of Y. An outcome equal to a threshold does not exceed it.
    method : str or ``TMLE``, default="tmle"
        "tmle", "aipw", "ipw", "hajek", "plugin" or "unadjusted".
    {contrast}
    {population}
    {effect}
    {common}
    thresholds_ : ndarray of shape (n_thresholds,)

    Examples
    --------
    >>> from sktmle import ExceedanceEffect
    >>> from sktmle.datasets import make_spend
    >>> data = make_spend(2000, random_state=0)
    >>> effect = ExceedanceEffect("fast", "fast", thresholds=[2, 5], random_state=0)
    >>> effect.fit(data.X, data.T, data.Y).summary().index.tolist()
    [2.0, 5.0]
    """

    density_learner: Learner = None
    _: KW_ONLY
    thresholds: Vector = 0.0
    adjust_for_propensity: bool = False
    contrast: str = "difference"
    population: str = "all"

    def _estimand(self) -> Estimand:
        return Estimand.named(Exceedance(self.thresholds), self.contrast, self.population)


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class TailMeanEffect(Effect):
    """The effect on the mean of the outcomes beyond a quantile, which is also called CVaR.

    Each arm has its own tail, so this is not the effect on any fixed set of rows.

    Parameters
    ----------
    {propensity}
    {density}
    quantiles : float or list of float, default=0.9
    tail : {"upper", "lower"}, default="upper"
        At 0.9, the upper tail is the highest tenth of the outcomes, and the lower is the rest.
    method : str or ``TMLE``, default="tmle"
        "tmle", "aipw", "ipw" or "plugin".
    {contrast}
    {population}
    {effect}
    {common}
    quantiles_ : ndarray of shape (n_quantiles,)

    Examples
    --------
    >>> from sktmle import TailMeanEffect
    >>> from sktmle.datasets import make_spend
    >>> data = make_spend(2000, random_state=0)
    >>> effect = TailMeanEffect("fast", "fast", quantiles=0.25, tail="lower", random_state=0)
    >>> effect.fit(data.X, data.T, data.Y).arms().estimate_.shape
    (2,)
    """

    density_learner: Learner = None
    _: KW_ONLY
    quantiles: Vector = 0.9
    tail: str = "upper"
    adjust_for_propensity: bool = False
    contrast: str = "difference"
    population: str = "all"

    def _estimand(self) -> Estimand:
        functional = TailMean(self.quantiles, self.tail)
        return Estimand.named(functional, self.contrast, self.population)
