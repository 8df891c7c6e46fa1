"""The covariate along which a TMLE moves its outcome fit.

Any covariate h, fitted with the row weights H / h, solves the same score equation. They differ in
how far the estimate moves. To first order it moves by AIPW's correction times the *gain*: the mean
of h over the population, divided by its mean over the arm's weighted rows. The papers' h = H has a
gain near 1 under good overlap, and of 10 or more if some rows could never be in the arm.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sktmle._typing import Array
from sktmle.targeting._arm import Arm
from sktmle.targeting._crossing import root
from sktmle.targeting._rowwise import blocks, expit, logit, rowwise

# A correction that is only noise should not be multiplied. The slack spares ordinary data.
_GAIN_ON_NOISE = 1.05
# A correction that is a real misfit is too small, as clipping hides the rows that fit worst.
# Porter et al.'s designs reward gains up to about this one, and no larger.
_GAIN_ON_MISFIT = 1.5
# The sizes of the correction, in its standard errors, between which noise shades into misfit.
_MISFIT = (2.0, 3.0)
_LAST_STEP = 1e-6  # in log odds. What a Newton step leaves undone is about its square


def misfit(arm: Arm, residual: Array) -> float:
    """From 0 to 1: how clearly the weighted residuals show that the outcome fit is wrong."""
    return significance(arm.riesz_weight * residual)


def significance(terms: Array) -> float:
    """From 0 to 1: how clearly a sum of independent terms is not zero."""
    return float(np.interp(abs(terms.sum()) / (np.linalg.norm(terms) or 1.0), _MISFIT, (0, 1)))


def gain(arms: Sequence[Arm], moves: Sequence[Array], slopes: Sequence[Array] = ()) -> float:
    """The gain of one ε that moves each arm's predictions at these rates, times any ``slopes``."""
    wanted = fitted = 0.0
    for k, (arm, move) in enumerate(zip(arms, moves, strict=True)):
        for rows in blocks(len(move)):
            rate = move[rows] * slopes[k][rows] if slopes else move[rows]
            wanted, fitted = wanted + arm.share[rows] @ rate, fitted + arm.riesz_weight[rows] @ rate
    return float(wanted / max(fitted, 1e-100))


def excess_gain(arms: Sequence[Arm], moves: Sequence[Array], slopes: Sequence[Array] = ()) -> float:
    """The factor by which the residuals count for more than the influence values say."""
    return magnification(gain(arms, moves, slopes))


def magnification(gain: float) -> float:
    return max(gain / _GAIN_ON_NOISE, 1.0)


def fluctuation_covariate(
    arm: Arm, form: str, residual: Callable[[], Array], slopes: Sequence[Array] = ()
) -> Array:
    """h for a "covariate", "weighted" or "adaptive" fluctuation.

    The adaptive h is min(H, c² / H), with the largest c whose gain is safe. ``slopes`` say how
    strongly each row's prediction answers to a change in its logit, for each equation to be solved.
    """
    inverse = arm.inverse_weight
    if form != "adaptive":
        return inverse if form == "covariate" else np.ones(len(inverse))

    def largest_gain(covariate: Array) -> float:
        # A large step saturates the slopes, so the gain must also be safe with none.
        return max(gain([arm], [covariate], own) for own in [[], *([slope] for slope in slopes)])

    if (found := largest_gain(inverse)) <= _GAIN_ON_NOISE:
        return inverse
    safe = _GAIN_ON_NOISE + (_GAIN_ON_MISFIT - _GAIN_ON_NOISE) * misfit(arm, residual())

    def bent(log_peak: float) -> Array:
        return rowwise(lambda h: np.minimum(h, np.exp(2 * log_peak) / h), inverse)

    def excess(log_peak: float) -> float:
        return float(np.log(largest_gain(bent(log_peak)) / safe))

    highest = np.log(inverse.max())
    if (unbent := np.log(found / safe)) <= 0:
        return inverse
    lowest = np.log(np.quantile(inverse[arm.seen], 0.1))
    if (least := excess(lowest)) > 0:
        return bent(lowest) if least < unbent else inverse
    return bent(root(excess, lowest, highest, 1e-4))


def log_loss(score: Array, y: Array, weight: Array) -> float:
    return float(weight @ rowwise(_row_loss, score, y))


def _row_loss(score: Array, y: Array) -> Array:
    return np.asarray(np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score))) - y * score)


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
    score, moved = np.array(np.broadcast_to(offset, len(y)), float), np.inf
    if start is not None:
        score += design @ start
    for _ in range(100):
        # The information of a wide design is dear, and stays good while the fit moves little.
        if is_stale := moved > 0.3 or design.shape[1] <= 20:
            information, moved = np.zeros((design.shape[1],) * 2), 0.0
        gradient = np.zeros(design.shape[1])
        for rows in blocks(len(y)):
            mean, columns = expit(score[rows]), design[rows].T
            gradient += columns @ (weight[rows] * (y[rows] - mean))
            if is_stale:
                variance = weight[rows] * np.maximum(mean * (1 - mean), 1e-14)
                root = columns * np.sqrt(variance)
                information += np.dot(root, root.T)
        if is_stale:
            information += np.diag(1e-12 * np.diag(information) + 1e-300)
        step = np.linalg.solve(information, gradient)
        change = design @ step
        if (size := max(change.max(), -change.min())) > 0.5:  # a smaller step is sure to gain
            before = log_loss(score, y, weight)
            while size > 0.5 and not log_loss(score + change, y, weight) < before:
                step, change, size = step / 2, change / 2, size / 2
        coefficients, moved = coefficients + step, moved + size
        if gradient @ step < tolerance * weight.sum() or (is_stale and size < _LAST_STEP):
            break
        score += change
    return coefficients


def fit_shift(
    odds: Array, outcome: Array, covariate: Array, weight: Array, tolerance: float = 1e-18
) -> float:
    """The ε of the submodel with the log odds ``odds`` + ε * covariate."""
    rows = slice(None) if (is_counted := weight > 0).all() else np.flatnonzero(is_counted)
    data = covariate[rows, None], outcome[rows], weight[rows], odds[rows]
    return float(fit_logistic(*data, tolerance=tolerance)[0])


def tilted(chance: Array, shift: Array | float) -> Array:
    """expit(logit(chance) + shift), with no logarithm to take."""
    with np.errstate(over="ignore"):
        return np.asarray(chance / (chance + (1 - chance) * np.exp(-shift)))


def fit_tilt(chance: Array, outcome: Array, covariate: Array | float, weight: Array) -> float:
    """The ε at which the tilted chances have weighted residuals that sum to zero.

    A large sample needs only small Newton steps, which are taken here with no long arrays.
    """
    h, reach, epsilon = np.broadcast_to(covariate, len(chance)), np.max(covariate), 0.0
    for _ in range(10):
        score = information = 0.0
        for rows in blocks(len(chance)):
            own = h[rows] if np.ndim(covariate) else covariate
            mean = tilted(chance[rows], epsilon * own) if epsilon else chance[rows]
            score += weight[rows] @ (outcome[rows] - mean)
            information += float(weight[rows] @ ((own - own * mean) * mean))
        if not abs(score) * reach < 0.5 * information:
            break
        epsilon += (step := score / information)
        if abs(step) * reach < _LAST_STEP:
            return float(epsilon)
    return fit_shift(logit(chance), outcome, h, weight / h)
