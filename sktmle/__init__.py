"""Targeted maximum likelihood estimators that are scikit-learn estimators."""

from sktmle import datasets, methods
from sktmle.density._hazard import BinnedHazardDensity, binned_hazard_library
from sktmle.density._location_scale import LocationScaleDensity
from sktmle.density._quantile_grid import QuantileGridDensity
from sktmle.estimators._means import (
    AverageEffectOnTreated,
    AverageTreatmentEffect,
    MissingOutcomeMean,
)
from sktmle.estimators._quantiles import (
    MissingOutcomeQuantile,
    QuantileEffectOnTreated,
    QuantileTreatmentEffect,
)
from sktmle.estimators._variance import TreatmentEffectVariance
from sktmle.exceptions import (
    DataWarning,
    InferenceWarning,
    InfluenceWarning,
    LearnerError,
    LearnerWarning,
    MissingOutcomeWarning,
    PositivityWarning,
    SktmleWarning,
    SmallSampleWarning,
    TargetingWarning,
)
from sktmle.learners._hal import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor
from sktmle.learners._super_learner import (
    SuperLearnerClassifier,
    SuperLearnerDensity,
    SuperLearnerRegressor,
)
from sktmle.nuisance._cross_fit import FittedModel
from sktmle.nuisance._nuisances import Nuisances
from sktmle.report._diagnostics import Diagnostics
from sktmle.report._displays import (
    BalanceDisplay,
    ConditionalEffectDisplay,
    DistributionDisplay,
    EffectDisplay,
    OverlapDisplay,
    StackingDisplay,
)

__version__ = "0.1.0"

__all__ = [
    "AverageEffectOnTreated",
    "AverageTreatmentEffect",
    "BalanceDisplay",
    "BinnedHazardDensity",
    "ConditionalEffectDisplay",
    "DataWarning",
    "Diagnostics",
    "DistributionDisplay",
    "EffectDisplay",
    "FittedModel",
    "HighlyAdaptiveLassoClassifier",
    "HighlyAdaptiveLassoRegressor",
    "InferenceWarning",
    "InfluenceWarning",
    "LearnerError",
    "LearnerWarning",
    "LocationScaleDensity",
    "MissingOutcomeMean",
    "MissingOutcomeQuantile",
    "MissingOutcomeWarning",
    "Nuisances",
    "OverlapDisplay",
    "PositivityWarning",
    "QuantileEffectOnTreated",
    "QuantileGridDensity",
    "QuantileTreatmentEffect",
    "SktmleWarning",
    "SmallSampleWarning",
    "StackingDisplay",
    "SuperLearnerClassifier",
    "SuperLearnerDensity",
    "SuperLearnerRegressor",
    "TargetingWarning",
    "TreatmentEffectVariance",
    "binned_hazard_library",
    "datasets",
    "methods",
]
