"""An estimate is a contrast of a functional of each arm's outcome, over a population."""

from sktmle.estimands._compliers import Compliers
from sktmle.estimands._doses import MeanAtDoses, OfDose, Shifts
from sktmle.estimands._estimand import Estimand, crossed
from sktmle.estimands._functionals import Functional, Solution
from sktmle.estimands._means import FEWEST_EVENTS, Mean
from sktmle.estimands._populations import Everyone, narrower_populations
from sktmle.estimands._quantiles import Quantiles, quantile_value
from sktmle.estimands._ratio import MeanRatio
from sktmle.estimands._survival import (
    OfSurvival,
    RestrictedMean,
    SurvivalProbability,
    SurvivalQuantiles,
    well_followed_times,
)
from sktmle.estimands._tails import Exceedance, TailMean
from sktmle.estimands._variance import EffectVariance
