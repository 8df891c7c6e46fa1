"""Learners. Imports run one way: engine, densities, stacking, presets, the SuperLearners."""

from sktmle.learners._super_learner import (
    SuperLearner,
    SuperLearnerClassifier,
    SuperLearnerDensity,
    SuperLearnerRegressor,
)
