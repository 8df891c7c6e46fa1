"""What the user's learner arguments stand for."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.frozen import FrozenEstimator

from sktmle._typing import Array, Learner, Table
from sktmle.exceptions import LearnerWarning, warn
from sktmle.inputs import ByLevel, Design, by_level, check_option
from sktmle.learners import (
    SuperLearner,
    SuperLearnerClassifier,
    SuperLearnerDensity,
    SuperLearnerRegressor,
)
from sktmle.learners.densities import BinnedHazardDensity, LocationScaleDensity, is_density
from sktmle.learners.engine import grid_entries, last_step, own_parameters, parts
from sktmle.learners.presets import PRESETS
from sktmle.learners.stacking import Classification, Kind, Regression

_OF_PREDICTIONS = "calibration", "balancing", "final_regression"
# The settings that reweight classes in scikit-learn and the boosters, with a value that does not.
_DISTORTING: dict[str, Any] = {
    **dict.fromkeys(["class_weight", "class_weights", "auto_class_weights"], "None"),
    **dict.fromkeys(["is_unbalance", "unbalance", "unbalanced_sets"], False),
    "scale_pos_weight": 1,
    **{
        f"{side}_{name}": 1
        for side in ("pos", "neg")
        for name in ("bagging_fraction", "bagging", "subsample", "sub_row")
    },
}


class KnownProbability(BaseEstimator):
    """The propensity of a randomised trial."""

    def __init__(self, probability: float | tuple[float, ...]) -> None:
        self.probability = probability  # of T = 1, or of each level

    def fit(self, X: Table, y: Array, sample_weight: Array | None = None) -> Self:
        return self

    def predict_proba(self, X: Table) -> Array:
        return np.repeat(by_level(np.array([self.probability])).T, X.shape[0], axis=0)


def is_preset(learner: Learner) -> bool:
    return isinstance(learner, SuperLearner) and learner._is_standard


def adds(learner: Learner, addition: str) -> bool:
    """Is it a preset that has this one of its ``ADDITIONS`` switched on?

    One inside a search keeps those that need nothing but its held-out predictions.
    """
    keys = [key for _, key in grid_entries(learner)]
    if keys and addition in _OF_PREDICTIONS and not any("preprocessor" in key for key in keys):
        learner = getattr(learner, "estimator", None)
    return isinstance(learner, SuperLearner) and learner._adds(addition)


def as_learner(learner: Learner, name: str, stack: type) -> Learner:
    if learner is None or isinstance(learner, str):
        check_option(learner, name, [None, *PRESETS])
        return stack(learner or "default")
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise ValueError(
            f"{name} must be an estimator instance or one of {list(PRESETS)}; got {learner!r}."
        )
    return learner


def as_propensity_learner(learner: Learner, design: Design) -> Learner:
    """None if the propensity is known for each row."""
    name, levels = "propensity_learner", design.levels
    if design.propensity is not None:
        if learner is not None:
            raise ValueError(f"propensity= gives known chances, so {name} must be None.")
        return None
    if isinstance(learner, Mapping):
        if not all(isinstance(p, Real) and 0 < float(p) < 1 for p in learner.values()):
            raise ValueError(f"{name}, as known probabilities, must be in (0, 1); got {learner}.")
        [known] = levels.propensity(ByLevel.of(learner).probabilities(name, 1), name).tolist()
        return KnownProbability(known if len(levels) == 2 else tuple(known))
    if isinstance(learner, Real) and len(levels) > 2:
        raise ValueError(
            f"T has {len(levels)} levels, so a known {name} must be a dict that gives the "
            f"probability of each of {list(levels.labels)}; got {learner!r}."
        )
    return as_probability_learner(learner, name)


def as_probability_learner(learner: Learner, name: str) -> Learner:
    if isinstance(learner, Real):
        if not 0 < float(learner) < 1:
            raise ValueError(f"{name}, as a known probability, must be in (0, 1); got {learner!r}.")
        return KnownProbability(float(learner))
    learner = as_learner(learner, name, SuperLearnerClassifier)
    for key, value in _settings(learner):
        if key in _DISTORTING and value is not None and not np.array_equal(value, _DISTORTING[key]):
            warn(
                f"{name} has {key}={value!r}, which distorts its probabilities and so the "
                "inverse weights. Remove it.",
                LearnerWarning,
            )
    return learner


def as_hazard_learner(learner: Learner, name: str) -> Learner:
    as_learner(learner, name, SuperLearnerClassifier)  # which refuses a number
    return as_probability_learner(learner, name)


def as_dose_learner(learner: Learner) -> Learner:
    learner = as_learner(learner, "dose_learner", SuperLearnerClassifier)
    if is_density(learner):
        return learner
    return (
        as_probability_learner(learner, "dose_learner")
        if _classifies(learner)
        else LocationScaleDensity(learner)
    )


def _settings(learner: Learner) -> Iterator[tuple[str, Any]]:
    """Each parameter at any depth, with every value that a search would try for it."""
    for part in parts(learner):
        if isinstance(part, FrozenEstimator):
            yield from _settings(part.estimator)
        yield from own_parameters(part).items()
        for grid, key in grid_entries(part):
            if isinstance(grid[key], Iterable):
                yield from ((key.split("__")[-1], value) for value in grid[key])


def as_density_learner(learner: Learner) -> Learner:
    learner = as_learner(learner, "density_learner", SuperLearnerDensity)
    if is_density(learner):
        return learner
    return BinnedHazardDensity(learner) if _classifies(learner) else LocationScaleDensity(learner)


def as_outcome_learner(
    learner: Learner, binary: bool, name: str = "outcome_learner"
) -> tuple[Learner, Kind]:
    is_linear = isinstance(learner, str) and learner == "linear"  # least squares, whatever Y is
    stack = SuperLearnerClassifier if binary and not is_linear else SuperLearnerRegressor
    learner = as_learner(learner, name, stack)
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
