"""The binary-outcome designs of Gruber and van der Laan (2011) and of Levy et al. (2021)."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.special import expit, ndtr

from sktmle._typing import Array, Seed
from sktmle.datasets._simulation import Simulation, Truth, normal_nodes
from sktmle.inputs import check_count, check_option

# From standard normals to the covariates, and the log odds of T, of Y(0) and of Y(1).
_Chances: TypeAlias = Callable[[Array], tuple[Array, Array, Array, Array]]


def make_gruber(
    n_samples: int = 500,
    *,
    simulation: int | str = 2,
    gamma: float = 1.0,
    random_state: Seed = None,
) -> Simulation:
    """A binary outcome that is quadratic in the first of two normal covariates.

    Parameters
    ----------
    n_samples : int, default=500
    simulation : {1, 2, "3a", "3b"}, default=2
        1 is a randomised trial and 2 is mildly confounded.
    gamma : float, default=1.0
        The second covariate's strength: on the outcome in "3a" (0 to 2 in the paper), and on
        the treatment in "3b" (0 to 1).
    random_state : int, default=None
    """
    settings = {"1": (None, 0), "2": (0.3, 0.2), "3a": (0.3, gamma), "3b": (gamma, 1)}
    check_option(str(simulation), "simulation", list(settings))
    return _simulate(partial(_gruber, *settings[str(simulation)]), 2, n_samples, random_state)


def make_levy(
    n_samples: int = 1000,
    *,
    design: str = "case1",
    a: float = 5.0,
    b: float = 4.0,
    random_state: Seed = None,
) -> Simulation:
    """A binary outcome whose treatment effect varies with four covariates.

    Parameters
    ----------
    n_samples : int, default=1000
    design : {"controlled_noise", "well_specified", "case1", "case2", "case3"}, default="case1"
        Case 1 has 0.14 cos(W1) where the paper prints cos(W1), since only that gives the paper's
        own true values.
    a, b : float, default=5.0 and 4.0
        The interactions of "well_specified", in which logistic regressions by arm are correct.
    random_state : int, default=None
    """
    check_option(
        design, "design", ["controlled_noise", "well_specified", "case1", "case2", "case3"]
    )
    return _simulate(partial(_levy, design, a, b), 4, n_samples, random_state)


def _gruber(
    on_treatment: float | None, on_outcome: float, W: Array
) -> tuple[Array, Array, Array, Array]:
    w1, w2 = W.T
    treatment = 0 * w1 if on_treatment is None else -0.3 - 0.1 * w1 - on_treatment * w2
    control = -1 + w1 + 2.5 * w1**2 - on_outcome * w2
    return W, treatment, control, control + 1


def _levy(design: str, a: float, b: float, normals: Array) -> tuple[Array, Array, Array, Array]:
    w1, w2, w3, w4 = normals.T
    w1 = 6 * ndtr(w1) - 3
    w2 = 1.0 * (w2 > 0) if design == "controlled_noise" else w2
    treatment = -0.4 * w1 + 0.195 * w2 + 0.04 * w3 - 0.06 * w4 - 0.075
    if design in ("case2", "case3"):
        treatment = 0.4 * (-0.4 * w1 * w2 + 0.63 * w2**2 - 0.66 * np.cos(w1) - 0.25)
    match design:
        case "controlled_noise":
            control = 0.2 * (w1 + w2 + 0.4 * w3 + 0.3 * w4)
            effect = 0.2 * (0.1 + 2 * w1 - 10 * w2 + 3 * w3)
        case "well_specified":
            control, effect = 0.14 * (w1 + w2 - w3 + w4), 0.14 * (2 + a * w1 - b * w2)
        case "case1":
            control = 0.14 * np.cos(w1)
            effect = 0.28 + 2.8 * np.cos(w1) - 0.56 * w2**2 + 0.42 * np.cos(w4) + 0.14 * w1**2
        case "case2":
            control = 0.1 * w1 * w2 + 0.15 * w1 - w2 * np.where(np.abs(w2) > 1, 0.4, 1)
            effect = 1.5 * np.cos(w1)
        case _:
            control = 0.2 * w1 * w2 + 0.1 * w2**2 - 0.35
            effect = -0.8 * (np.cos(w1) + 0.5 * w1 * w2**2)
    return np.column_stack([w1, w2, w3, w4]), treatment, control, control + effect


def _simulate(design: _Chances, dimension: int, n_samples: int, random_state: Seed) -> Simulation:
    rng = np.random.default_rng(random_state)
    X, *odds = design(rng.standard_normal((check_count(n_samples, "n_samples", 1), dimension)))
    propensity, control, treated = expit(odds)
    T = rng.binomial(1, propensity)
    Y = rng.binomial(1, np.where(T == 1, treated, control))
    truth = Truth(partial(_propensity, design, dimension), partial(_means, design, dimension))
    return Simulation(X, T, Y, X, propensity, conditional_means=(control, treated), truth=truth)


def _propensity(design: _Chances, dimension: int) -> Array:
    return np.asarray(expit(design(normal_nodes(dimension))[1]))


def _means(design: _Chances, dimension: int) -> tuple[Array, Array]:
    *_, control, treated = design(normal_nodes(dimension))
    return expit(control), expit(treated)
