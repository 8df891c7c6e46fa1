"""The effect of a treatment that only some of those who were offered it took."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Self

from sktmle._docstrings import fill_doc
from sktmle._typing import Learner, Table, Vector
from sktmle.analysis import complier_parts, fits_of
from sktmle.estimands import Compliers, Estimand, Everyone, Mean, MeanRatio
from sktmle.estimators._base import CausalEstimator, Repeats
from sktmle.estimators._docs import PARTS
from sktmle.exceptions import each_warning_once
from sktmle.inputs import Coding
from sktmle.learners.engine import limited_threads
from sktmle.results import Difference, Estimates


@fill_doc(**PARTS)
@dataclass(eq=False, repr=False)
class ComplierEffect(CausalEstimator):
    """The effect of T on the mean of Y, among the rows that take T just when it is offered.

    The offer is the ``instrument`` of ``fit``. Given X, it must be as good as random, must change
    Y only through T, and must move T in one direction for all rows. The interval is Fieller's, so
    it stays valid when few rows comply, and has no bounds if possibly none do.

    Parameters
    ----------
    propensity_learner : classifier, preset name or float, default=None
        The model for the instrument given X, or its known chance. All that a fit says of arms,
        overlap and propensities is about the instrument.
    {outcome}
    uptake_learner : classifier or preset name, default=None
        The model for T given X and the instrument. None is the outcome's preset, or "default".
    method : str or ``TMLE``, default="tmle"
        "tmle" or "aipw".
    pool_arms : "auto" or bool, default="auto"
        As in ``AverageTreatmentEffect``. The uptake is never pooled if it is constant in an arm.
    {common}
    uptake_learners_ : tuple of FittedModel
        One for each arm. ``arm_estimates_`` has each arm's means of Y and of T.

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import ComplierEffect
    >>> rng = np.random.default_rng(0)
    >>> offer, keen = rng.integers(2, size=2000), rng.normal(size=2000)
    >>> used = offer * (keen > 0)
    >>> effect = ComplierEffect(0.5).fit(None, used, used + keen, instrument=offer)
    >>> effect.parts().summary().index.tolist()
    ['offer_effect', 'complier_share']
    """

    __metadata_request__fit = {"instrument": True}
    __metadata_request__score = {"instrument": True}

    outcome_learner: Learner = None
    uptake_learner: Learner = None
    _: KW_ONLY
    outcome_bounds: Vector = None
    pool_arms: bool | str = "auto"

    def fit(
        self,
        X: Table,
        T: Vector,
        Y: Vector = None,
        *,
        instrument: Vector = None,
        sample_weight: Vector = None,
        groups: Vector = None,
        propensity: Table = None,
    ) -> Self:
        """As for any estimator, with a 0/1 or boolean ``instrument`` that marks the offer."""
        vectors = {"sample_weight": sample_weight, "groups": groups, "propensity": propensity}
        return self._fitted(X, T, Y, vectors | {"instrument": instrument})

    def fit_from_nuisances(
        self,
        nuisances: Repeats | Mapping[Hashable, Repeats],
        T: Vector,
        Y: Vector = None,
        *,
        instrument: Vector = None,
        X: Table = None,
        sample_weight: Vector = None,
        groups: Vector = None,
    ) -> Self:
        """Target another ``ComplierEffect``'s nuisances, or ``Nuisances`` with an ``uptake``."""
        vectors = {"sample_weight": sample_weight, "groups": groups, "instrument": instrument}
        return self._reused(nuisances, X, T, Y, vectors)

    def score(
        self,
        X: Table,
        T: Vector,
        Y: Vector = None,
        sample_weight: Vector = None,
        *,
        instrument: Vector = None,
        groups: Vector = None,
    ) -> float:
        """The log-likelihood of the models of the instrument, of T and of Y. Higher is better."""
        vectors = {"sample_weight": sample_weight, "groups": groups, "instrument": instrument}
        return self._scored(X, T, Y, vectors)

    def parts(self) -> Estimates:
        """The instrument's effects on Y and on T, of which the compliers' effect is the ratio."""
        with each_warning_once(), limited_threads():
            return fits_of(self, "parts()").estimates_of(complier_parts)

    def _coding(self) -> Coding:
        return Coding(self.treated_label, has_instrument=True)

    def _estimand(self) -> Estimand:
        return Compliers(MeanRatio(Mean(self.outcome_bounds), Mean()), Difference(), Everyone())
