"""A member of a pooled library that fits each arm on its own, so that stacking decides."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.metaestimators import available_if

from sktmle._typing import Array, Learner
from sktmle.density._base import DensityMixin
from sktmle.density._distributions import Distribution
from sktmle.learners._fitting import fit_learner, subset


class ByArm(BaseEstimator):
    """The last column of X is the arm. Predictions are for one arm at a time."""

    def __init__(self, estimator: Learner) -> None:
        self.estimator = estimator

    def fit(self, X: Array, y: Array, sample_weight: Any = None, groups: Any = None) -> Self:
        self.estimators_ = {}
        for arm in np.unique(X[:, -1]):
            rows = np.flatnonzero(X[:, -1] == arm)
            part = X[rows, :-1], y[rows], subset(sample_weight, rows), subset(groups, rows)
            self.estimators_[arm] = fit_learner(clone(self.estimator), *part)
        return self

    def predict(self, X: Array) -> Array:
        return np.asarray(self._model(X).predict(X[:, :-1]))

    @available_if(lambda self: hasattr(self.estimator, "predict_proba"))
    def predict_proba(self, X: Array) -> Array:
        return np.asarray(self._model(X).predict_proba(X[:, :-1]))

    def _model(self, X: Array) -> Learner:
        [arm] = np.unique(X[:, -1])
        return self.estimators_[arm]


class DensityByArm(DensityMixin, ByArm):
    def _distribution(self, X: Array) -> Distribution:
        return self._model(X)._distribution(X[:, :-1])
