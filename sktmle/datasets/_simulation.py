"""A drawn sample, and the true values of its design by quasi-Monte Carlo integration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from sktmle._typing import Array, Vector
from sktmle.inputs import as_levels


@cache
def normal_nodes(dimension: int) -> Array:
    """2^17 evenly spread standard normal points."""
    from scipy.stats import qmc

    return np.asarray(ndtri(qmc.Sobol(dimension, seed=0).random_base2(17)))


class Truth:
    """A design's true values. They are computed when first asked for."""

    def __init__(
        self,
        propensity: Callable[[], Array],
        means: Callable[[], tuple[Array, Array]],
        cdf: Callable[[int, float], Array] | None = None,
    ) -> None:
        # Each gives its values at the integration nodes.
        self._propensity, self._means, self._cdf = propensity, means, cdf

    @cached_property
    def _effect(self) -> Array:
        control, treated = self._means()
        return np.asarray(treated - control)

    @property
    def mean(self) -> float:
        """The mean of Y(1): the target of ``MissingOutcomeMean``."""
        return float(self._means()[1].mean())

    @property
    def ate(self) -> float:
        """The average treatment effect."""
        return float(self._effect.mean())

    @property
    def att(self) -> float:
        """The average effect on the treated."""
        return float(np.average(self._effect, weights=self._propensity()))

    @property
    def vte(self) -> float:
        """The variance of the conditional effect."""
        return float(self._effect.var())

    def quantiles(self, levels: Vector, arm: int = 1, on_treated: bool = False) -> Array:
        """The quantiles of Y(arm), among everyone or among the treated."""
        weight, means = self._propensity() if on_treated else None, self._means()[arm]
        if self._cdf is None:  # a binary outcome
            return 1.0 * (as_levels(levels) > 1 - np.average(means, weights=weight))

        def gap(value: float, level: float, cdf: Any = self._cdf) -> float:
            return float(np.average(cdf(arm, value), weights=weight)) - level

        reach = 10 * np.abs(means).max()
        return np.array([brentq(gap, -reach, reach, (q,), xtol=1e-9) for q in as_levels(levels)])

    def quantile_effects(self, levels: Vector, on_treated: bool = False) -> Array:
        """The quantiles of Y(1) minus those of Y(0)."""
        return self.quantiles(levels, 1, on_treated) - self.quantiles(levels, 0, on_treated)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A sample from a design.

    Attributes
    ----------
    X, T, Y : ndarray
        What the analyst sees.
    Z : ndarray
        Covariates in which main-terms models are correct. For the spend design that holds for
        the propensity and the mean of log Y(0). Designs with no such columns repeat X.
    propensity : ndarray
        The true P(T = 1 | X).
    conditional_means : (ndarray, ndarray)
        The true means of Y(0) and Y(1) given the covariates.
    truth : Truth
    """

    X: Array
    T: Array
    Y: Array
    Z: Array
    propensity: Array
    conditional_means: tuple[Array, Array]
    truth: Truth

    def __repr__(self) -> str:
        return f"<Simulation of {self.X.shape[0]} rows and {self.X.shape[1]} columns>"
