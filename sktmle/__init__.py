"""Targeted maximum likelihood estimators that are scikit-learn estimators."""

from sktmle import _migrations, datasets, heterogeneity, methods, sensitivity
from sktmle.estimators import (
    AverageEffectOnTreated,
    AverageTreatmentEffect,
    ComplierEffect,
    DoseResponse,
    ExceedanceEffect,
    MissingOutcomeMean,
    MissingOutcomeQuantile,
    QuantileEffectOnTreated,
    QuantileShiftEffect,
    QuantileTreatmentEffect,
    RestrictedMeanEffect,
    ShiftEffect,
    SurvivalEffect,
    SurvivalQuantileEffect,
    TailMeanEffect,
    TreatmentEffectVariance,
    TreatmentKFold,
)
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
from sktmle.learners import SuperLearnerClassifier, SuperLearnerDensity, SuperLearnerRegressor
from sktmle.learners.densities import (
    BinnedHazardDensity,
    LocationScaleDensity,
    QuantileGridDensity,
    binned_hazard_library,
)
from sktmle.learners.lasso import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor
from sktmle.nuisance import FittedModel, Nuisances
from sktmle.report import (
    BalanceDisplay,
    ConditionalEffectDisplay,
    Diagnostics,
    DistributionDisplay,
    OverlapDisplay,
    StackingDisplay,
    SurvivalDisplay,
)
from sktmle.results import ByOutcome, EffectDisplay, Estimates, Report

_migrations.install()

__version__ = "0.2.0"

__all__ = [
    "AverageEffectOnTreated",
    "AverageTreatmentEffect",
    "BalanceDisplay",
    "BinnedHazardDensity",
    "ByOutcome",
    "ComplierEffect",
    "ConditionalEffectDisplay",
    "DataWarning",
    "Diagnostics",
    "DistributionDisplay",
    "DoseResponse",
    "EffectDisplay",
    "Estimates",
    "ExceedanceEffect",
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
    "QuantileShiftEffect",
    "QuantileTreatmentEffect",
    "Report",
    "RestrictedMeanEffect",
    "ShiftEffect",
    "SktmleWarning",
    "SmallSampleWarning",
    "StackingDisplay",
    "SuperLearnerClassifier",
    "SuperLearnerDensity",
    "SuperLearnerRegressor",
    "SurvivalDisplay",
    "SurvivalEffect",
    "SurvivalQuantileEffect",
    "TailMeanEffect",
    "TargetingWarning",
    "TreatmentEffectVariance",
    "TreatmentKFold",
    "binned_hazard_library",
    "datasets",
    "heterogeneity",
    "methods",
    "sensitivity",
]
