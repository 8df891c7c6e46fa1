"""The estimators for a treatment that is an amount, such as a price, a discount or a dose."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import cast

import numpy as np

from sktmle._docstrings import fill_doc
from sktmle._typing import Array, Learner, Vector
from sktmle.analysis import Fit, fits_of
from sktmle.estimands import Estimand, Everyone, Mean, MeanAtDoses, OfDose, Quantiles, Shifts
from sktmle.estimators._base import Estimator
from sktmle.estimators._docs import PARTS
from sktmle.exceptions import each_warning_once
from sktmle.inputs import Coding, DoseDesign, Policy, Redrawn, read_policies
from sktmle.learners.engine import limited_threads
from sktmle.results import Estimates, Identity

_PREDICTED = 101  # doses, beyond which ``predict`` interpolates


@dataclass(eq=False, repr=False)
class DoseEstimator(Estimator):
    dose_learner: Learner = None

    @property
    def density_ratios_(self) -> Array:
        """Rows by policies: each row's weight, before clipping."""
        return np.array(self._trained_fit().lead.nuisances[0].propensity[:, ::2])


@dataclass(eq=False, repr=False, kw_only=True)
class Shifted(DoseEstimator):
    shift: Vector = None
    scale: Vector = None
    limits: Vector = None
    contrast: str = "difference"

    def _coding(self) -> Coding:
        return Coding(policies=read_policies(self.shift, self.scale, self.limits))


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class ShiftEffect(Shifted):
    """The change in the mean of Y if every row's dose were moved, against today's mean.

    Parameters
    ----------
    {dose}
    {outcome}
    {shift}
    {contrast}
    {dose_common}

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import ShiftEffect
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 1000, 2))
    >>> price = 10 + X[:, 0] + noise[:, 0]
    >>> sales = 50 + 3 * X[:, 0] - 2 * price + noise[:, 1]
    >>> effect = ShiftEffect("linear", "linear", shift=[-0.5, 0.5], random_state=0)
    >>> effect.fit(X, price, sales).estimate_.round(1)
    array([ 1., -1.])
    """

    outcome_learner: Learner = None
    _: KW_ONLY
    outcome_bounds: Vector = None

    def _estimand(self) -> Estimand:
        return Shifts.named(Mean(self.outcome_bounds), self.contrast, "all")


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class QuantileShiftEffect(Shifted):
    """The change in quantiles of Y if every row's dose were moved, against today's quantiles.

    Parameters
    ----------
    {dose}
    density_learner : density, classifier, regressor or preset name, default=None
        The model for Y given X and the dose, as in ``QuantileTreatmentEffect``.
    quantiles : float or list of float, default=0.5
    {shift}
    {contrast}
    {dose_common}
    {quantile_attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import QuantileShiftEffect
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 1000, 2))
    >>> dose = np.exp((X[:, 0] + noise[:, 0]) / 2)
    >>> effect = QuantileShiftEffect("linear", "linear", scale=1.1, quantiles=[0.25, 0.75])
    >>> effect.fit(X, dose, dose + noise[:, 1]).summary().index.tolist()
    [0.25, 0.75]
    """

    density_learner: Learner = None
    _: KW_ONLY
    quantiles: Vector = 0.5

    def _estimand(self) -> Estimand:
        return Shifts.named(Quantiles(self.quantiles), self.contrast, "all")


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class DoseResponse(DoseEstimator):
    """The mean of Y if every row had the same dose, at each of some doses.

    It is a doubly robust smoother, as such a curve has no TMLE. Its intervals and its band hold
    the true curve once that is smoothed in the same way, by a local quadratic. That differs little
    from a smooth curve, but rounds off any jump or sharp peak. A dose that at least 50 rows have
    is not smoothed.

    Parameters
    ----------
    {dose}
    outcome_learner : regressor, classifier or preset name, default=None
        The model for the mean of Y given X and the dose. A classifier needs Y to be 0/1.
    doses : float or list of float, default=None
        None takes up to 15, from the 0.1 to the 0.9 quantile of T, or of what lies beyond a heap at
        either end.
    method : {"tmle", "aipw"}, default="tmle"
        Both give the same curve.
    {dose_common}
    doses_ : ndarray of shape (n_doses,)

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import DoseResponse
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 2000, 2))
    >>> dose = 5 + X[:, 0] / 2 + noise[:, 0]
    >>> curve = DoseResponse("linear", "linear", random_state=0)
    >>> curve.fit(X, dose, 2 * dose + X[:, 0] + noise[:, 1]).predict([4.5, 5.5]).round()
    array([ 9., 11.])
    """

    outcome_learner: Learner = None
    _: KW_ONLY
    doses: Vector = None

    def at(self, doses: Vector) -> Estimates:
        """The curve at other doses, with intervals. Nothing is refitted.

        The errors are analytic, even if ``n_bootstrap`` is set.
        """

        def of_one(fit: Fit) -> Estimates:
            estimand = replace(fit.estimand, functional=MeanAtDoses(doses)).resolved(fit.outcome)
            analysis = replace(fit.analysis, estimand=estimand)
            return analysis.estimate(fit.problems(analysis))[0]

        with each_warning_once(), limited_threads():
            return fits_of(self, "at()").estimates_of(of_one)

    def predict(self, doses: Vector) -> Array:
        """The curve's height at each of these doses, with a column for each of several outcomes."""
        doses = MeanAtDoses(doses).index.to_numpy()
        grid = np.unique(doses)
        if len(grid) > _PREDICTED:
            fit = self._trained_fit().lead
            MeanAtDoses(grid).resolved(fit.outcome)
            # The curve may jump across a gap, so the doses on either side of one are kept.
            firsts = grid.searchsorted(cast(DoseDesign, fit.design).ranges[:, 0])
            kept = np.r_[np.linspace(0, len(grid) - 1, _PREDICTED).round(), firsts - 1, firsts]
            grid = grid[np.unique(kept.clip(0, len(grid) - 1).astype(int))]
        curves = self.at(grid).estimate_.reshape(-1, len(grid))
        found = np.column_stack([np.interp(doses, grid, curve) for curve in curves])
        return found if len(curves) > 1 else found[:, 0]

    def _coding(self) -> Coding:
        return Coding(policies=(Policy("unchanged"), Redrawn("the curve")))

    def _estimand(self) -> Estimand:
        return OfDose(MeanAtDoses(self.doses), Identity(), Everyone())
