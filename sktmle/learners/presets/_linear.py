"""The "linear" preset's regression: slopes that all arms share, and each arm's departure from them.

It needs only sums of products, so any number of outcomes and folds can share one pass over X.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, RegressorMixin

from sktmle._typing import Array, Vector
from sktmle.learners.engine import treatment_of

_MOST_COLUMNS = 2000  # once encoded; time grows with their cube
# For each unit of weight: from next to least squares, to next to no slopes at all.
_PENALTIES = np.logspace(-7, 4, 45)


class Moments(NamedTuple):
    """Weighted sums over some rows. Further axes in front may list the arms, and the folds."""

    gram: Array  # of a column of ones and the columns of X
    cross: Array  # those, by the outcomes
    squares: Array  # of each outcome
    weight_squares: Array

    @classmethod
    def of(cls, X: Array, outcomes: Array, weight: Array | None) -> "Moments":
        """``outcomes`` has a row for each outcome."""
        if X.shape[1] > _MOST_COLUMNS:
            raise ValueError(
                f"The 'linear' preset takes at most {_MOST_COLUMNS:,} columns, with one for each "
                f"level of a category, and X has {X.shape[1]:,}. Use 'fast', which selects them."
            )
        columns = np.ones((len(X), 1 + X.shape[1]))
        columns[:, 1:] = X
        if weight is not None:
            columns, outcomes = columns * np.sqrt(weight)[:, None], outcomes * np.sqrt(weight)
        squares = np.einsum("ij,ij->i", outcomes, outcomes)
        weight_squares = np.array(len(X) if weight is None else weight @ weight, float)
        return cls(columns.T @ columns, (outcomes @ columns).T, squares, weight_squares)

    @classmethod
    def stacked(cls, parts: "list[Moments]") -> "Moments":
        return cls(*map(np.array, zip(*parts, strict=True)))

    def apply(self, function: Callable[[Array], Array]) -> "Moments":
        return Moments(*map(function, self))

    def residual_squares(self, coefficients: Array) -> Array:
        """For each outcome, summed over the arms."""
        explained = np.sum(coefficients * (2 * self.cross - self.gram @ coefficients), axis=-2)
        return np.asarray(np.maximum(self.squares - explained, 0).sum(axis=0))


class _Spread(NamedTuple):
    """The moments of some rows about their own means."""

    gram: Array
    cross: Array
    squares: Array
    weight: Array
    freedom: Array

    def total(self) -> "_Spread":
        return _Spread(*(part.sum(axis=0) for part in self))


def fit_arms(moments: Moments) -> tuple[Array, Array]:
    """From each arm's moments: its intercept and slopes, and the slopes that all arms share.

    Both have a last axis for the outcomes.
    """
    total = np.maximum(moments.gram[:, :1, 0], 1e-100)
    x_sums, y_sums = moments.gram[:, 0, 1:], moments.cross[:, 0]
    x_means, y_means = x_sums / total, y_sums / total
    within = _Spread(
        moments.gram[:, 1:, 1:] - x_sums[:, :, None] * x_means[:, None],
        moments.cross[:, 1:] - x_sums[:, :, None] * y_means[:, None],
        moments.squares - y_sums * y_means,
        total[:, 0],
        np.maximum(total[:, 0] ** 2 / np.maximum(moments.weight_squares, 1e-100) - 1, 0),
    )
    shared = _ridge(within.total())
    cross = within.cross - within.gram @ shared
    squares = within.squares - np.sum(shared * (within.cross + cross), axis=1)
    rest = within._replace(cross=cross, squares=squares)
    slopes = np.array([shared + _ridge(_Spread(*arm)) for arm in zip(*rest, strict=True)])
    intercepts = y_means - np.einsum("aj,ajk->ak", x_means, slopes)
    return np.concatenate([intercepts[:, None], slopes], axis=1), shared


def _ridge(spread: _Spread) -> Array:
    """Columns by outcomes: the ridge slopes, averaged over penalties by marginal likelihood."""
    energy, directions = np.linalg.eigh(spread.gram)
    energy, projected = np.maximum(energy, 0), directions.T @ spread.cross
    penalties = spread.weight * _PENALTIES[:, None]
    inverses = 1 / (energy + penalties)
    left = np.maximum(spread.squares - inverses @ projected**2, 1e-12 * spread.weight)
    complexity = np.log1p(energy / penalties).sum(axis=1, keepdims=True)
    posterior = softmax(-(complexity + spread.freedom * np.log(left)) / 2, axis=0)
    return np.asarray(directions @ (projected * (inverses.T @ posterior)))


class RidgeByArm(RegressorMixin, BaseEstimator):
    """The last ``pooled`` columns of X give the arm. The penalties need no cross-validation."""

    takes_all_rows = True

    def __init__(self, pooled: int = 0) -> None:
        self.pooled = pooled

    @classmethod
    def of(cls, coefficients: Array) -> Self:
        """As fitted, from a row of coefficients for each arm."""
        found = cls(len(coefficients) - 1)
        found.coefficients_ = coefficients
        return found

    def fit(self, X: Array, y: Array, sample_weight: Vector = None) -> Self:
        (X, arms), y = self._split(X), np.asarray(y, dtype=float)
        centre, scale = y.mean(), y.std() or 1.0
        weight = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        parts = [
            Moments.of(X[rows], (y[None, rows] - centre) / scale, weight[rows])
            for rows in arms == np.arange(self.pooled + 1)[:, None]
        ]
        self.coefficients_ = scale * fit_arms(Moments.stacked(parts))[0][:, :, 0]
        self.coefficients_[:, 0] += centre
        return self

    def predict(self, X: Array) -> Array:
        X, arms = self._split(X)
        by_arm = self.coefficients_[:, 0] + X @ self.coefficients_[:, 1:].T
        return np.asarray(by_arm[np.arange(len(X)), arms])

    def _split(self, X: Array) -> tuple[Array, Array]:
        X = np.asarray(X, dtype=float)
        return X[:, : X.shape[1] - self.pooled], treatment_of(X, self.pooled)
