"""Ridge regression, linear or logistic, with one penalty for each block of columns.

The penalties maximise the marginal likelihood, by MacKay's (1992) fixed point, so no
cross-validation is needed and useless blocks shrink to nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from sktmle._typing import Array
from sktmle.targeting._logistic import log_loss


@dataclass(frozen=True)
class BlockRidge:
    coefficients: Array
    covariance: Array
    variances: Array  # of each block's coefficients a priori, in units of the noise
    freedom: Array  # the effective number of parameters in each block
    noise: float
    residuals: Array
    curvature: Array  # the rows' weights in the last least-squares step


def fit_block_ridge(
    design: Array,
    blocks: Array,
    y: Array,
    weight: Array,
    binary: bool,
    variances: Array,
    coefficients: Array,
    alike: Array,
) -> BlockRidge:
    """Improve the starting ``variances`` and ``coefficients``. Block 0 is left unpenalised.

    The blocks marked ``alike`` have one column each, and share a penalty unless they stand out.
    """
    noise, total = 1.0, weight.sum()
    for iteration in range((3 if coefficients[1:].any() else 5) if binary else 6):
        if binary or not iteration:
            score = design @ coefficients if binary else np.zeros(len(y))
            mean = expit(score) if binary else score
            curvature = weight * np.maximum(mean * (1 - mean), 1e-3) if binary else weight
            root = design * np.sqrt(curvature)[:, None]
            gram, moment = root.T @ root, design.T @ (curvature * score + weight * (y - mean))
        for _ in range(2 if binary else 1):
            variances = np.r_[1e3, variances[1:]]
            scale = np.sqrt(variances[blocks])
            shrunk = _inverse(gram * np.outer(scale, scale) + np.eye(len(scale)))
            covariance = shrunk * np.outer(scale, scale)
            proposal = covariance @ moment
            freedom = np.bincount(blocks, 1 - np.diag(shrunk))
            if not binary:
                squares = weight @ y**2 - 2 * proposal @ moment + proposal @ gram @ proposal
                noise = max(squares, 1e-8 * total) / max(total - freedom.sum(), 1)
            size = np.bincount(blocks, proposal**2) / noise
            variances = _next_variances(variances, size, freedom, alike)
            variances = np.clip(variances, 1e-10, 25 if binary else 1e6)
        if binary:
            proposal = _without_overshoot(design, y, weight, 1 / scale**2, coefficients, proposal)
        coefficients = proposal
    fitted = design @ coefficients
    residuals = y - (expit(fitted) if binary else fitted)
    return BlockRidge(coefficients, covariance, variances, freedom, noise, residuals, curvature)


def _inverse(matrix: Array) -> Array:
    """By Cholesky's factor, which takes a third of the work, unless rounding has spoilt it."""
    root, failed = lapack.dpotrf(matrix)
    if failed:
        return np.linalg.inv(matrix)
    upper = lapack.dpotri(root)[0]
    return np.asarray(upper + np.triu(upper, 1).T)


def _next_variances(variances: Array, size: Array, freedom: Array, alike: Array) -> Array:
    """Left to penalties of their own, a third of all useless columns would stay in the fit."""
    updated = size / np.maximum(freedom, 1e-9)
    # The squared z-score that a column would have with no penalty, against the largest of noise.
    weak = alike & (updated < 2 * np.log(alike.sum() + 1) * variances * (1 - freedom))
    updated[weak] = size[weak].sum() / max(freedom[weak].sum(), 1e-9)
    return np.asarray(updated)


def _without_overshoot(
    design: Array, y: Array, weight: Array, precision: Array, start: Array, end: Array
) -> Array:
    """Halve a Newton step that is long enough to lower the penalised likelihood."""
    score, change, step = design @ start, design @ (end - start), 1.0

    def loss(t: float) -> float:
        penalty = precision @ (start + t * (end - start)) ** 2 / 2
        return log_loss(score + t * change, y, weight) + float(penalty)

    while step * np.abs(change).max() > 1 and loss(step) > loss(0):
        step /= 2
    return start + step * (end - start)


def leave_one_out(fit: BlockRidge, design: Array, weight: Array) -> Array:
    """The residuals of a linear fit, each as if its row had been left out."""
    leverage = weight * ((design @ fit.covariance) * design).sum(axis=1)
    return np.asarray(fit.residuals / np.maximum(1 - leverage, 0.05))
