"""Folds, cross-fitting and clipping: from an outcome to its held-out predictions."""

from sktmle.nuisance._clipping import TINY, Overlap, TargetPopulation, check_clip, make_arms
from sktmle.nuisance._compressed import CompressedCdf
from sktmle.nuisance._cross_fit import FittedModel, cross_fit, make_model
from sktmle.nuisance._curves import CumulativeHazard, Hazards
from sktmle.nuisance._density_ratio import share_off_heaps, with_copies
from sktmle.nuisance._doses import DoseGrid, DoseLearners
from sktmle.nuisance._errors import unstacked_effect
from sktmle.nuisance._folds import arm_sizes, fold_labels, make_folds, resampled_splits
from sktmle.nuisance._hazards import SurvivalLearners
from sktmle.nuisance._learners import (
    KnownProbability,
    as_density_learner,
    as_dose_learner,
    as_hazard_learner,
    as_learner,
    as_outcome_learner,
    as_probability_learner,
    as_propensity_learner,
    is_preset,
)
from sktmle.nuisance._models import FittedModels, as_outcome_fit
from sktmle.nuisance._nuisances import Nuisances, Provenance
from sktmle.nuisance._training import Learners, Trained, train
