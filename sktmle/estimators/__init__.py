"""The scikit-learn surface: one target a file."""

from sktmle.estimators._base import CausalEstimator
from sktmle.estimators._compliers import ComplierEffect
from sktmle.estimators._doses import DoseResponse, QuantileShiftEffect, ShiftEffect
from sktmle.estimators._means import (
    AverageEffectOnTreated,
    AverageTreatmentEffect,
    MissingOutcomeMean,
    TreatmentEffectVariance,
)
from sktmle.estimators._quantiles import (
    MissingOutcomeQuantile,
    QuantileEffectOnTreated,
    QuantileTreatmentEffect,
)
from sktmle.estimators._splitter import TreatmentKFold
from sktmle.estimators._survival import RestrictedMeanEffect, SurvivalEffect, SurvivalQuantileEffect
from sktmle.estimators._tails import ExceedanceEffect, TailMeanEffect
