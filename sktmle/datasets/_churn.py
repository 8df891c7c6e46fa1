"""Months to churn, with confounding and with censoring that depends on the customer."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, gamma, gammainc

from sktmle._typing import Array, Seed, Vector
from sktmle.datasets._simulation import normal_nodes
from sktmle.inputs import as_levels, check_count

_SHAPE, _END = 1.2, 24.0  # of the Weibull law; and the month at which the study ends


class SurvivalTruth:
    """The churn design's true values under each arm, which is 0 or 1."""

    def survival(self, times: Vector, arm: int = 1) -> Array:
        """The chance of no churn by each time."""
        scale = _scale(normal_nodes(4), arm)
        return np.array([np.exp(-((t / scale) ** _SHAPE)).mean() for t in np.atleast_1d(times)])

    def restricted_mean(self, horizon: float, arm: int = 1) -> float:
        """The mean months until churn or the horizon."""
        scale = _scale(normal_nodes(4), arm)
        reached = gammainc(1 / _SHAPE, (horizon / scale) ** _SHAPE)
        return float(gamma(1 + 1 / _SHAPE) * np.mean(scale * reached))

    def quantiles(self, levels: Vector, arm: int = 1) -> Array:
        """The months by which these shares have churned."""

        def gap(time: float, level: float) -> float:
            return float(1 - self.survival(time, arm)[0] - level)

        return np.array([brentq(gap, 0, 1e4, (q,), xtol=1e-9) for q in as_levels(levels)])


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalSimulation:
    """A sample with a censored outcome.

    Attributes
    ----------
    X, T : ndarray
    Y : DataFrame
        Its columns are ``churned`` and ``months``.
    propensity : ndarray
        The true P(T = 1 | X).
    truth : SurvivalTruth
    """

    X: Array
    T: Array
    Y: pd.DataFrame
    propensity: Array
    truth: SurvivalTruth


def make_churn(
    n_samples: int = 2000, n_features: int = 6, *, random_state: Seed = None
) -> SurvivalSimulation:
    """An offer that delays churn, and that goes more often to those who would churn soon.

    X is standard normal, and only its first 4 columns matter::

        risk = 0.5 X0 + 0.3 X1 + 0.3 (|X2| - 0.8)
        P(T = 1 | X) = expit(risk + 0.3 X3)
        months to churn = 10 exp(T (0.3 + 0.1 X1) - risk) W
        months to censoring = 25 exp(0.3 T - 0.4 X0 + 0.3 X3) E, and at most 24

    Here W is Weibull with the shape 1.2, and E is exponential.

    Parameters
    ----------
    n_samples : int, default=2000
    n_features : int, default=6
    random_state : int, default=None
    """
    rng, n = np.random.default_rng(random_state), check_count(n_samples, "n_samples", 1)
    X = rng.standard_normal((n, check_count(n_features, "n_features", 4)))
    T = rng.binomial(1, propensity := expit(_risk(X) + 0.3 * X[:, 3]))
    churn = _scale(X, T) * rng.weibull(_SHAPE, n)
    lost = np.minimum(rng.exponential(25 * np.exp(0.3 * T - 0.4 * X[:, 0] + 0.3 * X[:, 3])), _END)
    Y = pd.DataFrame({"churned": churn <= lost, "months": np.minimum(churn, lost)})
    return SurvivalSimulation(X, T, Y, propensity, SurvivalTruth())


def _risk(X: Array) -> Array:
    return np.asarray(0.5 * X[:, 0] + 0.3 * X[:, 1] + 0.3 * (np.abs(X[:, 2]) - 0.8))


def _scale(X: Array, T: Array | int) -> Array:
    return np.asarray(10 * np.exp(T * (0.3 + 0.1 * X[:, 1]) - _risk(X)))
