"""Logistic regression with an offset: the fit behind every fluctuation."""

import numpy as np
from scipy.special import expit

from sktmle._typing import Array


def log_loss(score: Array, y: Array, weight: Array) -> float:
    return float(weight @ (np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score))) - y * score))


def fit_logistic(
    design: Array,
    y: Array,
    weight: Array,
    offset: Array | float = 0.0,
    start: Array | None = None,
    tolerance: float = 1e-18,
) -> Array:
    """Maximise the quasi-likelihood of y in [0, 1], by Newton steps that never lose ground.

    There is no intercept. Collinear columns are allowed. If no maximum is finite, the steps
    end once the gain is negligible.
    """
    coefficients = np.zeros(design.shape[1]) if start is None else start
    score, moved = offset + design @ coefficients, np.inf
    for _ in range(100):
        mean = expit(score)
        gradient = design.T @ (weight * (y - mean))
        # The information of a wide design is dear, and stays good while the fit moves little.
        if moved > 0.3 or design.shape[1] <= 20:
            root = design * np.sqrt(weight * np.maximum(mean * (1 - mean), 1e-14))[:, None]
            information, moved = root.T @ root, 0.0
            information += np.diag(1e-12 * np.diag(information) + 1e-300)
        step = np.linalg.solve(information, gradient)
        change = design @ step
        if (size := np.abs(change).max()) > 0.5:  # a smaller step is sure to gain
            before = log_loss(score, y, weight)
            while size > 0.5 and not log_loss(score + change, y, weight) < before:
                step, change, size = step / 2, change / 2, size / 2
        coefficients, score, moved = coefficients + step, score + change, moved + size
        if gradient @ step < tolerance * weight.sum():
            break
    return coefficients


def fit_shift(
    logit: Array, outcome: Array, covariate: Array, weight: Array, tolerance: float = 1e-18
) -> float:
    """The ε of the submodel logit + ε * covariate."""
    rows = np.flatnonzero(weight > 0)
    data = covariate[rows, None], outcome[rows], weight[rows], logit[rows]
    return float(fit_logistic(*data, tolerance=tolerance)[0])
