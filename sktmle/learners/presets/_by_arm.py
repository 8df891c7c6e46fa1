"""A member of a pooled library that fits each arm on its own, so that stacking decides."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.metaestimators import available_if

from sktmle._typing import Array, Learner
from sktmle.learners.densities._base import DensityMixin
from sktmle.learners.densities._distributions import Distribution
from sktmle.learners.engine._added_columns import treatment_of
from sktmle.learners.engine._fitting import fit_learner, subset


class ByArm(BaseEstimator):
    """The last ``pooled`` columns of X give the arm. Predictions are for one arm at a time."""

    def __init__(self, estimator: Learner, pooled: int = 1) -> None:
        self.estimator = estimator
        self.pooled = pooled

    def fit(
        self, X: Array, y: Array, sample_weight: Array | None = None, groups: Array | None = None
    ) -> Self:
        self.estimators_, arms = {}, treatment_of(X, self.pooled)
        for arm in np.unique(arms):
            rows = np.flatnonzero(arms == arm)
            part = (
                X[rows, : -self.pooled],
                y[rows],
                subset(sample_weight, rows),
                subset(groups, rows),
            )
            self.estimators_[arm] = fit_learner(clone(self.estimator), *part)
        return self

    def predict(self, X: Array) -> Array:
        return np.asarray(self._model(X).predict(X[:, : -self.pooled]))

    @available_if(lambda self: hasattr(self.estimator, "predict_proba"))
    def predict_proba(self, X: Array) -> Array:
        return np.asarray(self._model(X).predict_proba(X[:, : -self.pooled]))

    def _model(self, X: Array) -> Learner:
        [arm] = np.unique(treatment_of(X, self.pooled))
        return self.estimators_[arm]


class DensityByArm(DensityMixin, ByArm):
    def _distribution(self, X: Array) -> Distribution:
        return self._model(X)._distribution(X[:, : -self.pooled])
