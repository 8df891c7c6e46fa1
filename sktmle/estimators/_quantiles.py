"""The estimators of quantiles (Díaz 2017)."""

from dataclasses import KW_ONLY, dataclass

from sktmle._docstrings import fill_doc
from sktmle._typing import Learner, Vector
from sktmle.estimands import Estimand, Everyone, Quantiles
from sktmle.estimators._base import CausalEstimator, Effect
from sktmle.estimators._docs import PARTS
from sktmle.results import Identity


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class MissingOutcomeQuantile(CausalEstimator):
    """Quantiles of an outcome that is seen only where T = 1, and is missing at random given X.

    Parameters
    ----------
    {propensity}
    {density}
    {quantiles}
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

    density_learner: Learner = None
    _: KW_ONLY
    quantiles: Vector = 0.5
    adjust_for_propensity: bool = False

    def _estimand(self) -> Estimand:
        return Estimand(Quantiles(self.quantiles), Identity(), Everyone())


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class QuantileTreatmentEffect(Effect):
    """The quantiles of Y under each level of the treatment, against those under the control.

    Parameters
    ----------
    {propensity}
    {density}
    {quantiles}
    {contrast}
    {population}
    {effect}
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

    density_learner: Learner = None
    _: KW_ONLY
    quantiles: Vector = 0.5
    adjust_for_propensity: bool = False
    contrast: str = "difference"
    population: str = "all"

    def _estimand(self) -> Estimand:
        return Estimand.named(Quantiles(self.quantiles), self.contrast, self.population)


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class QuantileEffectOnTreated(Effect):
    """Among the treated, the quantiles of Y(1) against those of Y(0).

    The treated arm's are sample quantiles, so unless the arms are pooled only the controls get a
    density.

    Parameters
    ----------
    {propensity}
    {density}
    {quantiles}
    {contrast}
    {effect}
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

    density_learner: Learner = None
    _: KW_ONLY
    quantiles: Vector = 0.5
    adjust_for_propensity: bool = False
    contrast: str = "difference"

    def _estimand(self) -> Estimand:
        return Estimand.named(Quantiles(self.quantiles), self.contrast, "treated")
