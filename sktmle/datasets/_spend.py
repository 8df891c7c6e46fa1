"""A stand-in for the advertising data of Díaz (2017), which are private."""

import numpy as np
from scipy.special import expit

from sktmle._typing import Array, Seed
from sktmle.datasets._simulation import Simulation, Truth, normal_nodes
from sktmle.inputs import check_count

_NOISE_LIMIT = 12  # the exponential of Student's t would otherwise have no mean


def make_spend(
    n_samples: int = 5000, n_features: int = 20, *, random_state: Seed = None
) -> Simulation:
    """Heavy-tailed spend, 73% treated, with big spenders treated more often.

    X is standard normal, and only its first 7 columns matter::

        size = 0.6 X0 + 0.4 X1 + 0.3 X2 + 0.2 X3 + 0.1 X4
        P(T = 1 | X) = expit(1.1 + 0.9 size + 0.3 X5 X0)
        Y(0) = exp(1 + size + 0.25 |X6| + (0.35 + 0.15 expit(X1)) t)
        Y(1) = 1.05 Y(0) + 0.1

    Here t is Student's with 5 degrees of freedom, clipped to ±12. ``Z`` is X followed by
    X5 X0 and ``abs(X6)``.

    Parameters
    ----------
    n_samples : int, default=5000
    n_features : int, default=20
    random_state : int, default=None
    """
    rng = np.random.default_rng(random_state)
    shape = check_count(n_samples, "n_samples", 1), check_count(n_features, "n_features", 7)
    X = rng.standard_normal(shape)
    propensity, location, scale = _parameters(X)
    noise = np.clip(rng.standard_t(5, n_samples), -_NOISE_LIMIT, _NOISE_LIMIT)
    T, untreated = rng.binomial(1, propensity), np.exp(location + scale * noise)
    Y = np.where(T == 1, _treat(untreated), untreated)
    Z = np.column_stack([X, X[:, 5] * X[:, 0], np.abs(X[:, 6])])
    truth = Truth(_propensity, _means, _cdf)
    return Simulation(X, T, Y, Z, propensity, conditional_means=_means(X), truth=truth)


def _student_cdf(t: Array) -> Array:
    """The closed form for 5 degrees of freedom, which is many times faster than the general one."""
    slope = t / np.sqrt(5)
    share = 1 / (1 + slope**2)
    return np.asarray(0.5 + (np.arctan(slope) + slope * share * (1 + 2 * share / 3)) / np.pi)


def _treat(untreated: Array) -> Array:
    return 1.05 * untreated + 0.1


def _parameters(X: Array | None = None) -> tuple[Array, Array, Array]:
    X = normal_nodes(7) if X is None else X
    size = X[:, :5] @ [0.6, 0.4, 0.3, 0.2, 0.1]
    propensity = expit(1.1 + 0.9 * size + 0.3 * X[:, 5] * X[:, 0])
    return propensity, 1 + size + 0.25 * np.abs(X[:, 6]), 0.35 + 0.15 * expit(X[:, 1])


def _propensity() -> Array:
    return _parameters()[0]


def _means(X: Array | None = None) -> tuple[Array, Array]:
    _, location, scale = _parameters(X)
    noise = np.linspace(-_NOISE_LIMIT, _NOISE_LIMIT, 1201)
    masses = np.diff(np.r_[0, _student_cdf((noise[1:] + noise[:-1]) / 2), 1])
    scales = np.linspace(0.35, 0.5, 61)
    untreated = np.exp(location) * np.interp(
        scale, scales, np.exp(np.outer(scales, noise)) @ masses
    )
    return untreated, _treat(untreated)


def _cdf(arm: int, value: float) -> Array:
    _, location, scale = _parameters()
    untreated = (value - 0.1) / 1.05 if arm else value
    noise = (np.log(max(untreated, 1e-300)) - location) / scale
    return np.where(np.abs(noise) < _NOISE_LIMIT, _student_cdf(noise), noise > 0)
