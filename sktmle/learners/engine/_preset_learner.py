"""What the presets' own learners share: each fits a real or a 0/1 target on encoded columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from sktmle._typing import Array, Vector

_CHUNK_ROWS = 20_000  # predicted at a time, as each row expands into hundreds of terms

# A way to get a regression's residuals, if it has one. They are dear, and only densities need them.
Residuals: TypeAlias = Callable[[], Array] | None


class PresetLearner(BaseEstimator, ABC):
    """Scores are log odds if ``binary``, and otherwise the standardised mean."""

    binary: bool

    def fit(self, X: Array, y: Array, sample_weight: Vector = None, groups: Vector = None) -> Self:
        X, y = np.asarray(X), np.asarray(y, dtype=float)
        if self.binary and y.max() > 1:  # each class against the rest
            self.classes_ = np.unique(y).astype(int)
            self._per_class: list[PresetLearner] = [
                clone(self).fit(X, y == k, sample_weight, groups) for k in self.classes_
            ]
        else:
            self._fit_standardised(X, y, sample_weight, groups)
        return self

    def fit_residuals(self, X: Array, y: Array, weight: Vector, groups: Vector) -> Array | None:
        """Fit a regression, and return residuals of the size that new rows would have, if known."""
        residuals = self._fit_standardised(np.asarray(X), np.asarray(y, float), weight, groups)
        return None if residuals is None else self._scale * residuals()

    def _fit_standardised(
        self, X: Array, y: Array, sample_weight: Vector, groups: Vector
    ) -> Residuals:
        self._per_class = []
        weight = np.ones(len(y)) if sample_weight is None else _effective(sample_weight, y)
        self.n_features_in_, self._centre, self._scale = X.shape[1], 0.0, 1.0
        if self.binary:
            self.classes_ = np.array([0, 1])
        else:
            self._centre, self._scale = float(y.mean()), float(y.std()) or 1.0
        # Rounding makes the fit the same in any unit of y.
        target = ((y - self._centre) / self._scale).astype(np.float32).astype(float)
        return self._fit(X, target, weight, groups)

    @abstractmethod
    def _fit(self, X: Array, y: Array, weight: Array, groups: Array | None) -> Residuals: ...

    @abstractmethod
    def _score(self, X: Array) -> Array: ...

    def _scores(self, X: Array) -> Array:
        return in_chunks(self._score, X).astype(float)

    def predict(self, X: Array) -> Array:
        if self.binary:
            return np.asarray(self.classes_[self.predict_proba(X).argmax(axis=1)])
        return self._centre + self._scale * self._scores(X)

    @available_if(lambda self: self.binary)
    def predict_proba(self, X: Array) -> Array:
        if self._per_class:
            chances = np.column_stack([expit(model._scores(X)) for model in self._per_class])
            return np.asarray(chances / chances.sum(axis=1, keepdims=True))
        return np.asarray(expit(self._scores(X)[:, None] * [-1, 1]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "classifier" if self.binary else "regressor"
        return tags


def in_chunks(function: Callable[[Array], Array], X: Array) -> Array:
    chunks = np.array_split(np.asarray(X), 1 + len(X) // _CHUNK_ROWS)
    return np.concatenate([function(chunk) for chunk in chunks])


def _effective(weight: Any, y: Array) -> Array:
    """Weights scaled to claim as much information about y's mean as they really hold.

    This is Kish's effective size, but for rare events it goes by the events' own weights.
    """
    weight = np.asarray(weight) / np.mean(weight)
    squares = weight * (y - np.average(y, weights=weight)) ** 2 if np.ptp(y) else weight
    return np.asarray(weight * squares.sum() / (weight @ squares or squares.sum() or 1.0))
