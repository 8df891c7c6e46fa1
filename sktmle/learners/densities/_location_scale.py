"""A conditional density from a mean model and the law of its residuals."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, ndtr
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

from sktmle._typing import Array, Learner, Seed, Table, Vector
from sktmle.inputs import check_count, check_option, take
from sktmle.learners.densities._axis import spread_of
from sktmle.learners.densities._base import LatentDensity
from sktmle.learners.densities._laws import LocationScale, ScoreMap
from sktmle.learners.engine import (
    fit_learner,
    last_step,
    predict_values,
    prepared,
    stratified_splits,
    subset,
)

_TRANSFORMS = {"log": np.log, "log1p": np.log1p, "asinh": np.arcsinh}


@dataclass(eq=False, repr=False)
class LocationScaleDensity(LatentDensity):
    """The model transform(Y) = m(X) + s(X) * residual, with one law for the residuals.

    Parameters
    ----------
    regressor : regressor, default=None
        Estimates m. None means linear regression.
    residuals : {"empirical", "normal"}, default="empirical"
        "empirical" smooths the residuals' distribution and gives it polynomial tails.
    scale_regressor : regressor, default=None
        Estimates log s from the log absolute residuals. None keeps s constant.
    outcome_transform : {"log", "log1p", "asinh", "normal_scores"} or callable, default=None
        An increasing function of Y. "normal_scores" makes Y marginally normal.
    residual_folds : "auto", int or None, default="auto"
        The folds that give held-out residuals, since a flexible learner's own are too small.
        None uses the in-sample residuals, inflated for the coefficients of a linear model.
        "auto" is None for a linear model and 3 otherwise.
    point_masses : "auto" or array-like, default="auto"
        The values of Y that have positive probability. Each is an interval of a latent
        outcome, as in a Tobit or ordinal model.
    random_state : int, default=None
        Seeds the folds, and the regressors if they have no seed.

    Attributes
    ----------
    regressor_, scale_regressor_ : the fitted regressors.
    sigma_ : float, the root mean square of the scaled residuals.
    point_masses_ : ndarray

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import LocationScaleDensity
    >>> X = np.random.default_rng(0).normal(size=(5000, 2))
    >>> density = LocationScaleDensity(outcome_transform="log").fit(X[:, :1], np.exp(X.sum(1)))
    >>> density.predict_quantiles([[0.0]], 0.5).round(1)
    array([[1.]])
    """

    regressor: Learner = None
    _: KW_ONLY
    residuals: str = "empirical"
    scale_regressor: Learner = None
    outcome_transform: Any = None
    residual_folds: Any = "auto"
    point_masses: Vector = "auto"
    random_state: Seed = None

    def _learner(self) -> Learner:
        return LinearRegression() if self.regressor is None else self.regressor

    def _transform(self) -> Callable[[Array], Array] | None:
        transform = self.outcome_transform
        if callable(transform):
            return transform
        check_option(transform, "outcome_transform", [None, *_TRANSFORMS, "normal_scores"])
        return _TRANSFORMS.get(transform)

    def _fit_latent(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None, seed: int
    ) -> None:
        self._fit_held_out(X, y, weight, groups, seed)

    def _fit_held_out(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None, seed: int
    ) -> tuple[Array, Array]:
        """Fit, and return each row's location and its residual's rank, as if it were new."""
        check_option(self.residuals, "residuals", ["empirical", "normal"])
        mass = np.ones(len(y)) if weight is None else weight
        target, self._score = self._axis.spread_out(y), None
        if self.outcome_transform == "normal_scores":
            self._score = ScoreMap.normal(target, mass, self._axis.bounds.ravel())
            target = self._score(target)
        if self._axis.transform is None and not len(self.point_masses_):
            self._tails = replace(self._tails, share=0.0)  # the residuals' law has tails already

        self.regressor_, residuals = self._regress(self._learner(), X, target, weight, groups, seed)
        location, self.scale_regressor_ = target - residuals, None
        if self.scale_regressor is not None and residuals.any():
            size = np.abs(residuals)
            size = np.log(size + size.mean() / 4)  # the shift tames the log's left tail
            self.scale_regressor_, error = self._regress(
                self.scale_regressor, X, size, weight, groups, seed
            )
            self._log_scale_range = (size - error).min(), (size - error).max()
            residuals = residuals / np.exp(size - error)
        sigma = np.sqrt(np.average(residuals**2, weights=mass))
        self.sigma_ = float(max(sigma, 1e-9 * spread_of(target)))
        if self.residuals == "normal":
            self._residuals: ScoreMap | None = None
            return location, ndtr(residuals / self.sigma_)
        self._residuals = ScoreMap.logistic(residuals / self.sigma_, mass)
        return location, expit(self._residuals(residuals / self.sigma_))

    def _regress(
        self,
        learner: Learner,
        X: Table,
        y: Array,
        weight: Array | None,
        groups: Array | None,
        seed: int,
    ) -> tuple[Learner, Array]:
        """The fitted learner, and residuals of the size that new rows would have."""
        model, auto = prepared(learner, seed), self.residual_folds == "auto"
        if not (auto and hasattr(model, "fit_residuals")):
            fit_learner(model, X, y, weight, groups)
        elif (residuals := model.fit_residuals(X, y, weight, groups)) is not None:
            return model, residuals  # the presets' learners need no folds
        final = last_step(model)
        is_linear = hasattr(final, "coef_")
        n_folds = (
            None
            if self.residual_folds is None
            else check_count(3 if auto else self.residual_folds, "residual_folds", 2)
        )
        n_units = len(y) if groups is None else len(np.unique(groups))
        if n_folds is None or (auto and is_linear) or n_units < 2:
            used = getattr(final, "rank_", np.count_nonzero(final.coef_)) if is_linear else 0
            free = len(y) - used - (is_linear and getattr(final, "fit_intercept", True))
            if free > len(y) / 2 or n_folds is None or n_units < 2:
                return model, (y - predict_values(model, X)) * np.sqrt(len(y) / max(free, 1))
        return model, FoldAverage(learner, n_folds, seed).fit_residuals(X, y, weight, groups)

    def _law(self, X: Table) -> LocationScale:
        scale = np.asarray(self.sigma_)
        if self.scale_regressor_ is not None:
            log_scale = predict_values(self.scale_regressor_, X)
            scale = scale * np.exp(np.clip(log_scale, *self._log_scale_range))
        location = predict_values(self.regressor_, X)
        return LocationScale(location, scale, self._residuals, self._score)


class FoldAverage(BaseEstimator):
    """A regressor's fits to the training rows of each fold, which predict with their mean.

    That is steadier than one fit to all rows, and gives held-out residuals at no further cost.
    """

    def __init__(self, regressor: Learner, n_folds: int, seed: int) -> None:
        self.regressor = regressor
        self.n_folds = n_folds
        self.seed = seed

    def fit_residuals(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None
    ) -> Array:
        seed, residuals, self.regressors_ = self.seed, np.empty(len(y)), []
        for train, test in stratified_splits(np.zeros(len(y)), self.n_folds, groups, seed):
            train = train if len(train) else test  # a single row or cluster
            part = take(X, train), y[train], subset(weight, train), subset(groups, train)
            self.regressors_.append(fit_learner(prepared(self.regressor, seed), *part))
            residuals[test] = y[test] - predict_values(self.regressors_[-1], take(X, test))
        return residuals

    def predict(self, X: Table) -> Array:
        return np.asarray(np.mean([predict_values(one, X) for one in self.regressors_], axis=0))
