"""The design of Kang and Schafer (2007), and its modifications by Porter et al. (2011)."""

from functools import partial

import numpy as np
from scipy.special import expit, ndtr

from sktmle._typing import Array, Seed
from sktmle.datasets._simulation import Simulation, Truth, normal_nodes
from sktmle.inputs import check_count, check_option


def make_kang_schafer(
    n_samples: int = 1000, *, modification: int = 0, c: float = 10, random_state: Seed = None
) -> Simulation:
    """An outcome linear in four hidden normals Z, of which only distortions X are seen.

    T has no effect, and the mean and median of Y are 210. Y is given for every row, so the
    sample serves for an effect and for an outcome seen where T = 1.

    Parameters
    ----------
    n_samples : int, default=1000
    modification : {0, 1, 2, 3}, default=0
        0 is the original. 1 has stronger selection and worse distortions. In 2, Z4 also drops
        out of the outcome; the paper's outcome models then omit X4. In 3, Z4's coefficient is
        c / √n.
    c : float, default=10
    random_state : int, default=None
    """
    check_option(modification, "modification", [0, 1, 2, 3])
    rng = np.random.default_rng(random_state)
    Z = rng.standard_normal((check_count(n_samples, "n_samples", 1), 4))
    z1, z2, z3, z4 = Z.T
    selection = np.array([-1, 0.5, -0.25, -0.1])
    if modification:
        slopes = np.array([50, 25, 25, [25, 0, c / np.sqrt(n_samples)][modification - 1]])
        selection = 2 * selection
        X = [
            np.exp(z1**2 / 2),
            0.5 * z2 / (1 + np.exp(z1**2)) + 3,
            (z1**2 * z3 / 25 + 0.6) ** 3 + 2,
            (z2 + 0.6 * z4) ** 2 + 2,
        ]
    else:
        slopes = np.array([27.4, 13.7, 13.7, 13.7])
        X = [
            np.exp(z1 / 2),
            z2 / (1 + np.exp(z1)) + 10,
            (z1 * z3 / 25 + 0.6) ** 3,
            (z2 + z4 + 20) ** 2,
        ]
    propensity, mean = expit(Z @ selection), 210 + Z @ slopes
    T, Y = rng.binomial(1, propensity), rng.normal(mean)
    # Only the selection index needs integrating: given it, Y is normal.
    size = float(np.linalg.norm(selection))
    along = slopes @ selection / size
    rest = np.sqrt(1 + slopes @ slopes - along**2)
    truth = Truth(partial(_propensity, size), partial(_means, along), partial(_cdf, along, rest))
    return Simulation(
        np.column_stack(X), T, Y, Z, propensity, conditional_means=(mean, mean), truth=truth
    )


def _index() -> Array:
    nodes = normal_nodes(1)[: 2**14, 0]
    return np.r_[nodes, -nodes]


def _propensity(size: float) -> Array:
    return np.asarray(expit(size * _index()))


def _means(along: float) -> tuple[Array, Array]:
    return (210 + along * _index(),) * 2


def _cdf(along: float, rest: float, arm: int, value: float) -> Array:
    return np.asarray(ndtr((value - 210 - along * _index()) / rest))
