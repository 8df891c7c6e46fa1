"""Stacking weights: the point of the simplex with the least cross-validated risk."""

import numpy as np
from scipy.optimize import nnls

from sktmle._typing import Array


def least_squares_weights(residuals: Array, weight: Array) -> Array:
    """Minimise the weighted mean square of ``residuals @ a`` over the simplex.

    The objective is homogeneous in ``a``, so non-negative least squares with one added row,
    asking for sum(a) = 1, finds the exact direction.
    """
    root = np.linalg.qr(residuals * np.sqrt(weight)[:, None], mode="r")
    norms = np.linalg.norm(root, axis=0)
    if norms.min() == 0:
        return np.eye(len(norms))[norms.argmin()]
    # Columns of unit length keep one wild member from spoiling the precision of the rest.
    shrink = norms.min() / norms
    system = np.vstack([root / norms, shrink])
    solution = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(norms))[0] * shrink
    return np.asarray(solution / solution.sum())


def likelihood_weights(log_likelihoods: Array, weight: Array) -> Array:
    """Maximise the weighted mean of log(likelihoods @ a) over the simplex.

    Newton's method: each quadratic model is a least-squares problem on the simplex. At the
    optimum no member's mean likelihood ratio to the mixture exceeds 1.
    """
    weight = weight / weight.sum()
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    mix = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    for _ in range(200):
        ratios = likelihoods / (likelihoods @ mix)[:, None]
        if (weight @ ratios).max() < 1 + 1e-9:
            break
        direction = least_squares_weights(ratios - 2, weight) - mix
        change = ratios @ direction
        step = 1.0
        # No row may lose nearly all of its likelihood at once: Newton recovers slowly from that.
        while step > 1e-12 and (
            step * change.min() < -0.9 or weight @ np.log1p(step * change) < -1e-15
        ):
            step /= 2
        mix = mix + step * direction
    mix[mix < 1e-14] = 0
    return np.asarray(mix / mix.sum())
