"""The protocol that every conditional density meets, and the way in for a user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sktmle._typing import Array, Learner, Seed, Table, Vector
from sktmle.inputs import (
    as_fitted_table,
    as_groups,
    as_levels,
    as_outcome,
    as_table,
    as_weights,
    remember_columns,
    take,
)
from sktmle.learners.densities._axis import Axis, find_point_masses, spread_of
from sktmle.learners.densities._distributions import Distribution, Stretched, Tabulated, Tails
from sktmle.learners.densities._laws import Law, Polygon
from sktmle.learners.engine import draw_seed, inherit_input_tags, last_step, subset, transformed


class DensityMixin(ABC):
    """The public methods of a density, from its per-row distributions."""

    _scored_masses: Array | None = None  # None scores on the density's own

    @abstractmethod
    def _distribution(self, X: Table) -> Distribution: ...

    def _checked(self, X: Table) -> Table:
        check_is_fitted(self)
        return as_fitted_table(self, X)

    def predict_cdf(self, X: Table, thresholds: Vector) -> Array:
        """P(Y <= threshold | X), as an array of rows by thresholds."""
        thresholds = np.atleast_1d(np.asarray(thresholds, dtype=float))
        if thresholds.ndim != 1 or np.isnan(thresholds).any():
            raise ValueError("thresholds must be a number or a 1-D list of numbers, without NaN.")
        return self._distribution(self._checked(X)).table(thresholds)

    def predict_quantiles(self, X: Table, quantiles: Vector) -> Array:
        """Conditional quantiles, as an array of rows by levels."""
        distribution = self._distribution(self._checked(X)).compact()
        return np.column_stack([distribution.quantile(level) for level in as_levels(quantiles)])

    def score_samples(self, X: Table, y: Vector = None) -> Array:
        """Each row's log-likelihood: of the mass at a point mass, else of the density.

        With no y, as scikit-learn calls it, this is the log-likelihood that the model expects
        for the row (minus its entropy), averaged over 16 of its quantiles.
        """
        distribution = self._distribution(X := self._checked(X))
        if y is not None:
            return self._log_likelihood(distribution, as_outcome(y, X.shape[0]))
        outcomes = map(distribution.compact().quantile, (np.arange(16) + 0.5) / 16)
        return np.asarray(
            np.mean([self._log_likelihood(distribution, v) for v in outcomes], axis=0)
        )

    def _log_likelihood(self, distribution: Distribution, y: Array) -> Array:
        return distribution.log_density(y)

    def score(self, X: Table, y: Vector, sample_weight: Vector = None) -> float:
        """The mean log-likelihood. Higher is better.

        The values that count as point masses are those of ``point_masses="auto"``, whatever that
        setting is, so that a search can compare its settings in any unit of y.
        """
        X = self._checked(X)
        y = as_outcome(y, X.shape[0])
        if self._scored_masses is not None:
            scores = self._distribution(X).log_likelihood(y, self._scored_masses)
        else:
            scores = self.score_samples(X, y)
        return float(np.average(scores, weights=as_weights(sample_weight, len(scores))))


class LatentDensity(DensityMixin, BaseEstimator):
    """A density that models a continuous latent outcome (see ``Axis``)."""

    point_masses: Vector
    random_state: Seed

    def fit(self, X: Table, y: Vector, sample_weight: Vector = None, groups: Vector = None) -> Self:
        """Fit the density of y given X. Any inner folds keep ``groups`` whole."""
        X = as_table(X)
        n = X.shape[0]
        y, weight, groups = as_outcome(y, n), as_weights(sample_weight, n), as_groups(groups, n)
        remember_columns(self, X)
        if weight is not None and not weight.all():
            rows = np.flatnonzero(weight)
            X, y, weight, groups = take(X, rows), y[rows], weight[rows], subset(groups, rows)
        self._fit_axis(y)
        self._fit_latent(X, y, weight, groups, draw_seed(self.random_state))
        return self

    def _fit_axis(self, y: Array) -> None:
        self.point_masses_ = resolve_point_masses(self.point_masses, y)
        self._scored_masses = find_point_masses(y)
        self._axis = Axis.fit(y, self.point_masses_, self._transform())
        self._tails = Tails(1 / (len(y) + 1), float(np.median(y)), spread_of(y))

    def _transform(self) -> Callable[[Array], Array] | None:
        return None

    @abstractmethod
    def _fit_latent(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None, seed: int
    ) -> None: ...

    @abstractmethod
    def _law(self, X: Table) -> Law: ...

    @abstractmethod
    def _learner(self) -> Learner:
        """The wrapped learner, or its default."""

    def _distribution(self, X: Table) -> Distribution:
        return Stretched(self._law(X), self._axis, self._tails)

    def __sklearn_tags__(self) -> Tags:
        return inherit_input_tags(super().__sklearn_tags__(), [self._learner()])


def resolve_point_masses(point_masses: Vector, y: Array) -> Array:
    if isinstance(point_masses, str) and point_masses == "auto":
        return find_point_masses(y)
    masses = np.asarray(point_masses)
    if masses.dtype.kind not in "biuf" or not np.isfinite(masses).all():
        raise ValueError(f"point_masses must be 'auto' or a list of numbers; got {point_masses!r}.")
    return np.unique(masses.astype(float))


def is_density(learner: Learner) -> bool:
    return hasattr(last_step(learner), "predict_cdf")


def distribution_of(model: Learner, X: Table, grid: Array) -> Distribution:
    """The per-row distributions of any fitted density, which may end a Pipeline."""
    X, model = transformed(model, X), last_step(model)
    return model._distribution(X) if isinstance(model, DensityMixin) else _Foreign(model, X, grid)


@dataclass(frozen=True)
class _Foreign(Distribution):
    """A user's density, asked through the public protocol."""

    model: Learner
    X: Table
    grid: Array

    def cdf(self, threshold: Array | float) -> Array:
        return self.table(np.array([threshold]))[:, 0]

    def table(self, thresholds: Array) -> Array:
        table = np.asarray(self.model.predict_cdf(self.X, thresholds), dtype=float)
        if table.shape != (self.X.shape[0], len(thresholds)):
            raise ValueError(f"predict_cdf must return rows by thresholds; got {table.shape}.")
        return table

    def log_density(self, y: Array) -> Array:
        return np.asarray(self.model.score_samples(self.X, y), dtype=float)

    def compact(self) -> Distribution:
        return tabulated_cdf(self.grid, self.table(self.grid))


def tabulated_cdf(thresholds: Array, table: Array) -> Distribution:
    if not np.all((table >= -1e-6) & (table <= 1 + 1e-6)):
        raise ValueError("A predicted CDF is NaN or lies outside [0, 1].")
    if np.diff(table, axis=1).min(initial=0) < -1e-6:
        raise ValueError("A predicted CDF decreases as its threshold grows.")
    levels = np.maximum.accumulate(np.clip(table, 0, 1), axis=1)
    return Tabulated(Polygon(thresholds, np.asfortranarray(levels, dtype=np.float32)))
