"""What the user's learner arguments stand for."""

import warnings
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from sktmle._typing import Array, Learner, Table
from sktmle.density._base import is_density
from sktmle.density._hazard import BinnedHazardDensity
from sktmle.density._location_scale import LocationScaleDensity
from sktmle.exceptions import LearnerWarning
from sktmle.inputs._vectors import check_option
from sktmle.learners._fitting import last_step, parameters
from sktmle.learners._kinds import Classification, Kind, Regression
from sktmle.learners._presets import PRESETS
from sktmle.learners._super_learner import (
    SuperLearnerClassifier,
    SuperLearnerDensity,
    SuperLearnerRegressor,
)

_DISTORTING = {"class_weight": None, "is_unbalance": False, "scale_pos_weight": 1}


class KnownProbability(BaseEstimator):
    """The propensity of a randomised trial."""

    def __init__(self, probability: float) -> None:
        self.probability = probability

    def fit(self, X: Table, y: Array, sample_weight: Any = None) -> Self:
        return self

    def predict_proba(self, X: Table) -> Array:
        return np.tile([1 - self.probability, self.probability], (X.shape[0], 1))


def is_preset(learner: Any) -> bool:
    return learner is None or isinstance(learner, str)


def pools_arms(pool_arms: Any, learner: Any) -> bool:
    check_option(pool_arms, "pool_arms", ["auto", True, False])
    return is_preset(learner) if pool_arms == "auto" else bool(pool_arms)


def as_learner(learner: Any, name: str, stack: type) -> Learner:
    if is_preset(learner):
        check_option(learner, name, [None, *PRESETS])
        return stack(learner or "default")
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise ValueError(
            f"{name} must be an estimator instance or one of {list(PRESETS)}; got {learner!r}."
        )
    return learner


def as_probability_learner(learner: Any, name: str) -> Learner:
    if isinstance(learner, Real):
        if not 0 < float(learner) < 1:
            raise ValueError(f"{name}, as a known probability, must be in (0, 1); got {learner!r}.")
        return KnownProbability(float(learner))
    learner = as_learner(learner, name, SuperLearnerClassifier)
    for key, value in parameters(learner).items():
        option = key.split("__")[-1]
        if option in _DISTORTING and value not in (None, _DISTORTING[option]):
            warnings.warn(
                f"{name} has {key}={value!r}, which distorts its probabilities and so the "
                "inverse weights. Remove it.",
                LearnerWarning,
                stacklevel=2,
            )
    return learner


def as_density_learner(learner: Any) -> Learner:
    learner = as_learner(learner, "density_learner", SuperLearnerDensity)
    if is_density(learner):
        return learner
    return BinnedHazardDensity(learner) if _classifies(learner) else LocationScaleDensity(learner)


def as_outcome_learner(learner: Any, binary: bool) -> tuple[Learner, Kind]:
    stack = SuperLearnerClassifier if binary else SuperLearnerRegressor
    learner = as_learner(learner, "outcome_learner", stack)
    if not _classifies(learner):
        return learner, Regression()
    if not binary:
        raise ValueError(
            f"outcome_learner ({type(last_step(learner)).__name__}) is a classifier, and Y is not "
            "0/1. Use a regressor."
        )
    return learner, Classification()


def _classifies(learner: Learner) -> bool:
    has_tags = hasattr(learner, "__sklearn_tags__")
    return hasattr(learner, "predict_proba") or (has_tags and is_classifier(learner))
