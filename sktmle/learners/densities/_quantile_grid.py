"""A conditional density from a grid of quantile regressions."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from sklearn.linear_model import QuantileRegressor

from sktmle._typing import Array, Learner, Seed, Table, Vector
from sktmle.inputs import check_count
from sktmle.learners.densities._axis import spread_of
from sktmle.learners.densities._base import LatentDensity
from sktmle.learners.densities._laws import Polygon
from sktmle.learners.engine import (
    aim_at_quantile,
    fit_learner,
    last_step,
    library_of,
    parameters,
    predict_values,
    prepared,
)


@dataclass(eq=False, repr=False)
class QuantileGridDensity(LatentDensity):
    """Quantile regressions at the levels k / (K + 1), sorted by row so that they never cross.

    The distribution function is linear between the predicted quantiles.

    Parameters
    ----------
    regressor : regressor, default=None
        ``QuantileRegressor`` (None means this, unpenalised), scikit-learn's gradient boosting,
        LightGBM, XGBoost, CatBoost, or any regressor with a ``quantile`` parameter, alone or
        ending a Pipeline. Its loss and level are set for each fit.
    n_quantiles : int, default=19
        K, the number of regressions.
    point_masses : "auto" or array-like, default="auto"
        The values of Y that have positive probability. Their rows are spread over an interval
        before the fits.
    random_state : int, default=None
        Seeds the regressor if it has no seed.

    Attributes
    ----------
    levels_ : ndarray of shape (n_quantiles,)
    regressors_ : list of the fitted regressors.
    point_masses_ : ndarray

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import QuantileGridDensity
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> QuantileGridDensity(n_quantiles=3).fit(X[:, :1], X.sum(axis=1)).levels_
    array([0.25, 0.5 , 0.75])
    """

    regressor: Learner = None
    _: KW_ONLY
    n_quantiles: int = 19
    point_masses: Vector = "auto"
    random_state: Seed = None

    def _learner(self) -> Learner:
        return QuantileRegressor(alpha=0) if self.regressor is None else self.regressor

    def _fit_latent(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None, seed: int
    ) -> None:
        count = check_count(self.n_quantiles, "n_quantiles", 2)
        self.levels_ = np.arange(1, count + 1) / (count + 1)
        latent = self._axis.spread_out(y)
        # Quantile solvers have absolute tolerances, so they get the outcome in its own spread.
        self._centre, self._spread = float(np.median(latent)), spread_of(latent)
        target = (latent - self._centre) / self._spread
        self.regressors_ = [
            fit_learner(
                _at_level(prepared(self._learner(), seed), level), X, target, weight, groups
            )
            for level in self.levels_
        ]

    def _law(self, X: Table) -> Polygon:
        grid = np.sort(np.column_stack([predict_values(m, X) for m in self.regressors_]), axis=1)
        grid = grid + 1e-3 * (self.levels_ - 0.5)  # tied predictions would make a point mass
        reach = (grid[:, -1:] - grid[:, :1]) / 2
        knots = np.hstack([grid[:, :1] - reach, grid, grid[:, -1:] + reach])
        return Polygon(self._centre + self._spread * knots, np.r_[0, self.levels_, 1])


def _at_level(learner: Learner, level: float) -> Learner:
    final = last_step(learner)
    names = set(parameters(final))
    if library_of(final):
        aim_at_quantile(final, level)
    elif "quantile" in names:
        final.set_params(quantile=level, **({"loss": "quantile"} if "loss" in names else {}))
    elif {"loss", "alpha", "n_estimators"} <= names:
        final.set_params(loss="quantile", alpha=level)
    else:
        raise ValueError(
            f"regressor ({type(final).__name__}) cannot fit a quantile. Use QuantileRegressor, "
            "gradient boosting, or a regressor with a 'quantile' parameter."
        )
    return learner
