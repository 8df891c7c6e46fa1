"""Ridge regression, linear or logistic, with one penalty for each block of columns.

The penalties maximise the marginal likelihood, by MacKay's (1992) fixed point, so no
cross-validation is needed and useless blocks shrink to nothing.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from sktmle._typing import Array
from sktmle.learners.presets.splines._products import cross_products, gram_matrix, times
from sktmle.learners.presets.splines._terms import side_by_side
from sktmle.targeting import log_loss

_DEAR_WIDTH = 400  # columns, from which an inverse costs more than a pass over the rows
_STRENGTHS = np.array([3, 10, 30, 100, 1e3, 1e4])  # prior over sampling variance


@dataclass(frozen=True)
class BlockRidge:
    coefficients: Array
    root: Array  # times its transpose, the covariance of the coefficients
    variances: Array  # of each block's coefficients a priori, in units of the noise
    freedom: Array  # the effective number of parameters in each block
    noise: float
    fitted: Array
    residuals: Array
    curvature: Array  # the rows' weights in the last least-squares step


def fit_block_ridge(
    design: Array,
    blocks: Array,
    y: Array,
    weight: Array,
    variances: Array,
    coefficients: Array,
    *,
    alike: Array,
    equations: tuple[Array, Array] | None,
) -> BlockRidge:
    """Improve the starting ``variances`` and ``coefficients``. Block 0 is left unpenalised.

    The blocks marked ``alike`` have one column each, and share a penalty unless they stand out.
    A linear fit comes with its normal ``equations``, and a logistic one with none.
    """
    noise, total, curvature, binary = 1.0, weight.sum(), weight, equations is None
    if equations is None:
        score = times(design, coefficients)
    else:
        (gram, moment), y_squares = equations, weight @ y**2
    for _ in range((3 if coefficients[1:].any() else 5) if binary else 6):
        if binary:
            mean = expit(score)
            curvature = weight * np.maximum(mean * (1 - mean), 1e-3)
            gram = gram_matrix(design, curvature)
            # In this form, rounding in the Gram matrix cannot move the point where Newton ends.
            moment = gram @ coefficients + times(design.T, weight * (y - mean))
        for _ in range(2 if binary and design.shape[1] < _DEAR_WIDTH else 1):
            variances = np.concatenate([[1e3], variances[1:]])
            scale = np.sqrt(variances[blocks])
            root = _inverse_root(gram * scale * scale[:, None])
            proposal = scale * (root @ (scale * moment @ root))
            freedom = np.bincount(blocks, 1 - np.einsum("ij,ij->i", root, root))
            if not binary:
                squares = y_squares - 2 * proposal @ moment + proposal @ gram @ proposal
                noise = max(squares, 1e-8 * total) / max(total - freedom.sum(), 1)
            size = np.bincount(blocks, proposal**2) / noise
            variances = _next_variances(variances, size, freedom, alike)
            variances = np.clip(variances, 1e-10, 25 if binary else 1e6)
        if binary:
            change = times(design, proposal - coefficients)
            step = _safe_step(score, change, y, weight, coefficients / scale, proposal / scale)
            proposal, score = coefficients + step * (proposal - coefficients), score + step * change
        coefficients = proposal
    fitted, root = times(design, coefficients), scale[:, None] * root
    residuals = y - (expit(fitted) if binary else fitted)
    rows = {"fitted": fitted, "residuals": residuals, "curvature": curvature}
    return BlockRidge(coefficients, root, variances, freedom, noise, **rows)


def _inverse_root(gram: Array) -> Array:
    """R such that R R' is the inverse of gram + I: by Cholesky, unless rounding has spoilt that."""
    factor, failed = lapack.dpotrf(gram + np.eye(len(gram)), lower=True)
    if failed:
        energy, directions = np.linalg.eigh(gram)
        return np.asarray(directions / np.sqrt(1 + np.maximum(energy, 0)))
    return np.asarray(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T)


def _next_variances(variances: Array, size: Array, freedom: Array, alike: Array) -> Array:
    """Left to penalties of their own, a third of all useless columns would stay in the fit."""
    updated = size / np.maximum(freedom, 1e-9)
    # The squared z-score that a column would have with no penalty, against the largest of noise.
    weak = alike & (updated < 2 * np.log(alike.sum() + 1) * variances * (1 - freedom))
    updated[weak] = size[weak].sum() / max(freedom[weak].sum(), 1e-9)
    return np.asarray(updated)


def _safe_step(
    score: Array, change: Array, y: Array, weight: Array, start: Array, end: Array
) -> float:
    """Halve a Newton step that is long enough to lower the penalised likelihood.

    The coefficients at its ``start`` and ``end`` are in units of their prior spread.
    """

    def loss(t: float) -> float:
        penalty = np.sum((start + t * (end - start)) ** 2) / 2
        return log_loss(score + t * change, y, weight) + float(penalty)

    step, size = 1.0, np.abs(change).max()
    while step * size > 1 and loss(step) > loss(0):
        step /= 2
    return step


def leave_one_out(fit: BlockRidge, design: Array, weight: Array) -> Array:
    """The residuals of a linear fit, each as if its row had been left out."""
    whitened = design @ fit.root.astype(design.dtype)
    leverage = weight * np.einsum("ij,ij->i", whitened, whitened)
    return np.asarray(fit.residuals / np.maximum(1 - leverage, 0.05))


class Candidates:
    """The score and information of blocks of columns, once the present terms have had their say.

    ``residuals`` are weighted. Coefficients are in units of the noise's standard deviation.
    """

    def __init__(
        self, blocks: list[Array], design: Array, fit: BlockRidge, residuals: Array
    ) -> None:
        ends = accumulate((block.shape[1] for block in blocks), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        columns = side_by_side(blocks)
        overlap = fit.root.T @ cross_products(design, columns, fit.curvature)
        self.score = times(columns.T, residuals) / np.sqrt(fit.noise)
        self.information = gram_matrix(columns, fit.curvature) - overlap.T @ overlap

    def log_bayes_factors(self) -> Array:
        """Those of all the blocks. Blocks of one width are judged together."""
        starts, stops = np.array([(span.start, span.stop) for span in self.spans]).T
        found = np.empty(len(starts))
        for width in set(widths := stops - starts):
            at = starts[widths == width, None] + np.arange(width)
            own = self.information[at[:, :, None], at[:, None]]
            found[widths == width] = _log_bayes_factors(self.score[at], own)[0].max(axis=1)
        return found

    def log_bayes_factor(self, k: int) -> tuple[float, float]:
        """A block's log Bayes factor, and the prior variance that gives it."""
        span = self.spans[k]
        log_factors, variances = _log_bayes_factors(self.score[span], self.information[span, span])
        return log_factors[best := log_factors.argmax()], variances[best]

    def admit(self, k: int, variance: float) -> None:
        """Judge the other blocks given this one from now on."""
        span = self.spans[k]
        own = self.information[span, span]
        transfer = self.information[:, span] @ np.linalg.inv(own + np.eye(len(own)) / variance)
        self.score = self.score - transfer @ self.score[span]
        self.information = self.information - np.dot(transfer, self.information[span])

    def coefficients(self, variances: dict[int, float]) -> Array:
        """The posterior mean of these blocks together, and 0 for the rest."""
        prior, found = np.zeros((2, len(self.score)))
        for k, variance in variances.items():
            prior[self.spans[k]] = variance
        used = np.flatnonzero(prior)
        precision = self.information[np.ix_(used, used)] + np.diag(1 / prior[used])
        found[used] = np.linalg.solve(precision, self.score[used])
        return found


def _log_bayes_factors(score: Array, information: Array) -> tuple[Array, Array]:
    """For a block or a stack of them: the log factor at each strength, and its prior variance."""
    energy, directions = np.linalg.eigh(information)
    most = energy[..., -1:]
    variances = _STRENGTHS / np.maximum(most, 1e-8)
    inflation = 1 + variances[..., None] * np.maximum(energy, 0)[..., None, :]
    explained = variances[..., None] * (score[..., None, :] @ directions) ** 2 / inflation
    log_factors = (explained - np.log(inflation)).sum(axis=-1) / 2
    return np.where(most < 1e-8, -np.inf, log_factors), variances
