"""Effects on a time to an event, such as churn, which is censored for some rows."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass

from sktmle._docstrings import fill_doc
from sktmle._progress import progress
from sktmle._typing import Learner, Vector
from sktmle.analysis import fit_of, survival_curves
from sktmle.estimands import Estimand, RestrictedMean, SurvivalProbability, SurvivalQuantiles
from sktmle.estimators._base import CausalEstimator
from sktmle.estimators._docs import PARTS
from sktmle.exceptions import each_warning_once
from sktmle.inputs import Coding
from sktmle.learners.engine import limited_threads
from sktmle.results import Estimates


@dataclass(eq=False, repr=False)
class CensoredEffect(CausalEstimator):
    """An estimator that compares the levels' survival curves."""

    hazard_learner: Learner = None
    censoring_learner: Learner = None
    _: KW_ONLY
    contrast: str = "difference"
    population: str = "all"
    control_label: Hashable = None
    pool_arms: bool | str = "auto"

    def curves(self, times: Vector = None) -> Estimates:
        """Each arm's chance of surviving past each time. Nothing is refitted.

        ``summary(simultaneous=True)`` gives their band, and ``SurvivalDisplay`` draws it.

        Parameters
        ----------
        times : float or list of float, default=None
            None takes up to 40 times, from when each arm has had 5 events until one has 10 rows
            left at risk.
        """
        fit = fit_of(self, "curves()")
        with each_warning_once(), limited_threads(), progress(self.verbose):
            return survival_curves(fit, times)

    def _coding(self) -> Coding:
        return Coding(self.treated_label, self.control_label, is_censored=True)


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False, kw_only=True)
class SurvivalEffect(CensoredEffect):
    """The effect on the chance of having had no event by each of some times.

    {censored_y}

    Parameters
    ----------
    {propensity}
    {hazards}
    times : float or list of float, default=None
        Choose them before you see the results. None takes five, which are evenly spread for as
        long as a tenth of each arm is at risk.
    {contrast}
    {population}
    {arms}
    {common}
    {hazard_attributes}
    times_ : ndarray of shape (n_times,)

    Examples
    --------
    >>> from sktmle import SurvivalEffect
    >>> from sktmle.datasets import make_churn
    >>> data = make_churn(1000, random_state=0)
    >>> effect = SurvivalEffect("linear", "linear", "linear", times=[3, 6], random_state=0)
    >>> effect.fit(data.X, data.T, data.Y).summary().index.tolist()
    [3.0, 6.0]
    """

    times: Vector = None

    def _estimand(self) -> Estimand:
        return Estimand.named(SurvivalProbability(self.times), self.contrast, self.population)


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False, kw_only=True)
class RestrictedMeanEffect(CensoredEffect):
    """The effect on the mean time without the event, counted up to a horizon.

    {censored_y}

    Parameters
    ----------
    {propensity}
    {hazards}
    horizon : float or list of float, default=None
        Choose it before you see the results. None takes the last event at which a tenth of each
        arm is still at risk.
    contrast : {"difference", "ratio", "lift"}, default="difference"
    {population}
    {arms}
    {common}
    {hazard_attributes}
    horizon_ : ndarray of shape (n_horizons,)

    Examples
    --------
    >>> from sktmle import RestrictedMeanEffect
    >>> from sktmle.datasets import make_churn
    >>> data = make_churn(1000, random_state=0)
    >>> effect = RestrictedMeanEffect("linear", "linear", "linear", horizon=12, random_state=0)
    >>> effect.fit(data.X, data.T, data.Y).arms().estimate_.shape
    (2,)
    """

    horizon: Vector = None

    def _estimand(self) -> Estimand:
        return Estimand.named(RestrictedMean(self.horizon), self.contrast, self.population)


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False, kw_only=True)
class SurvivalQuantileEffect(CensoredEffect):
    """The effect on the time by which a given share of the rows have had the event.

    A quantile that an arm's curve does not reach is infinite, and flagged ``beyond_horizon``. The
    effect's interval may then still have one finite end.

    {censored_y}

    Parameters
    ----------
    {propensity}
    {hazards}
    quantiles : float or list of float, default=0.5
    contrast : {"difference", "ratio", "lift"}, default="difference"
    {population}
    {arms}
    {common}
    {hazard_attributes}
    quantiles_ : ndarray of shape (n_quantiles,)
    point_mass_ : ndarray of bool
        Whether an arm's quantile is a time that many events share. Every interval comes from
        inverting those of the curves, and ``stderr_`` is its width at 95% over 3.92.

    Examples
    --------
    >>> from sktmle import SurvivalQuantileEffect
    >>> from sktmle.datasets import make_churn
    >>> data = make_churn(1000, random_state=0)
    >>> effect = SurvivalQuantileEffect("linear", "linear", "linear", random_state=0)
    >>> effect.fit(data.X, data.T, data.Y).arm_estimates_.shape
    (2, 1)
    """

    quantiles: Vector = 0.5

    def _estimand(self) -> Estimand:
        return Estimand.named(SurvivalQuantiles(self.quantiles), self.contrast, self.population)
