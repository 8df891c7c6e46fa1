"""Estimators that extend a logistic propensity model (Porter et al. 2011, section 4.1).

``design`` is that model's matrix, with an intercept. ``floor`` is the clipping bound.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from sktmle._typing import Array
from sktmle.targeting._arm import Arm, ArmMean
from sktmle.targeting._fluctuation import fit_logistic
from sktmle.targeting._mean import aipw


def bounded_horvitz_thompson(arm: Arm, prediction: Array, design: Array, floor: float) -> ArmMean:
    """AIPW with the centred outcome fit added to the propensity model (Robins et al. 2007).

    The weights are normalised, which bounds the correction by the largest residual.
    """
    extended = _basis(np.column_stack([design, prediction - arm.share @ prediction]))
    seen = expit(extended @ fit_logistic(extended, 1.0 * arm.seen, arm.weight))
    return aipw(replace(arm, inverse_weight=1 / np.maximum(seen, floor)).normalised(), prediction)


def cao(arm: Arm, prediction: Array, design: Array, floor: float) -> ArmMean:
    """AIPW with the enhanced propensity 1 - exp(δ) expit(W γ) of Cao et al. (2009).

    (δ, γ) maximise the likelihood, with the inverse weights summing to n and every
    propensity above the floor.
    """
    design, seen, share = _basis(design), arm.seen, arm.share
    lowest = max(floor, 1e-8)

    def unseen(parameters: Array) -> tuple[Array, Array]:
        """1 - propensity, and the derivatives of its log."""
        logistic = expit(design @ parameters[1:])
        slopes = np.column_stack([np.ones(len(design)), design * (1 - logistic)[:, None]])
        return np.exp(np.minimum(parameters[0], 5)) * logistic, slopes

    def loss(parameters: Array) -> tuple[float, Array]:
        other, slopes = unseen(parameters)
        own = np.maximum(np.where(seen, 1 - other, other), lowest / 10)
        return -float(share @ np.log(own)), -(share * np.where(seen, -other / own, 1)) @ slopes

    def balance(parameters: Array) -> tuple[Array, Array]:
        other, slopes = unseen(parameters)
        inverse = 1 / np.maximum(1 - other, lowest / 10)
        return share @ (seen * inverse) - 1, (share * seen * inverse**2 * other) @ slopes

    def room(parameters: Array) -> tuple[Array, Array]:
        """The log distance from the floor, in the rows that come nearest to it."""
        other, slopes = unseen(parameters)
        nearest = np.argsort(-other)[: 2 * design.shape[1]]
        return np.log1p(-lowest) - np.log(np.maximum(other[nearest], 1e-300)), -slopes[nearest]

    constraints = [
        {"type": kind, "fun": lambda p, f=f: f(p)[0], "jac": lambda p, f=f: f(p)[1]}
        for kind, f in (("eq", balance), ("ineq", room))
    ]
    start = np.r_[np.log1p(-lowest), -fit_logistic(design, 1.0 * seen, arm.weight)]
    options = {"maxiter": 300, "ftol": 1e-10}
    best = minimize(loss, start, jac=True, method="SLSQP", constraints=constraints, options=options)
    inverse = 1 / np.maximum(1 - unseen(best.x)[0], lowest)
    fit = aipw(replace(arm, inverse_weight=inverse), prediction)
    return replace(fit, converged=bool(best.success), n_iter=int(best.nit))


def tan(arm: Arm, prediction: Array, design: Array | None) -> ArmMean:
    """Tan's (2010) calibrated likelihood estimator, the mean of seen * Y / ω.

    First ω = g + γ'h maximises the likelihood of being seen, where h spans (1 - g)(1, Q) and
    the propensity model's scores. Then ω moves along (1 - g)(1, Q) until the inverse weights
    reproduce the means of 1 and Q. With no ``design`` the first step is skipped.
    """
    seen, share = arm.seen, arm.share
    propensity = np.minimum(1 / arm.inverse_weight, 1 - 1e-9)
    moments = _basis(np.column_stack([np.ones(len(seen)), prediction - prediction.mean()]))
    directions = (1 - propensity)[:, None] * moments
    omega, found = propensity, True
    if design is not None:
        scores = (propensity * (1 - propensity))[:, None] * _basis(design)
        h = _basis(np.column_stack([directions, scores]))
        own, sign = np.where(seen, omega, 1 - omega), np.where(seen, 1.0, -1.0)
        gamma, found = _maximise_logs(own, sign[:, None] * h, share, np.zeros(h.shape[1]))
        omega = omega + h @ gamma
    weight = (share / (1 - propensity))[seen]
    step, calibrated = _maximise_logs(omega[seen], directions[seen], weight, share @ moments)
    inverse = np.ones(len(seen))
    inverse[seen] = 1 / (omega[seen] + directions[seen] @ step)
    final = replace(arm, inverse_weight=inverse)
    mean = float(np.average(arm.y, weights=final.riesz_weight))
    influence = final.influence(arm.y, prediction, mean)
    return ArmMean(mean, influence, found and calibrated, prediction=prediction)


def _maximise_logs(
    base: Array, directions: Array, weight: Array, cost: Array
) -> tuple[Array, bool]:
    """Maximise the concave Σ weight * log(base + directions @ x) - cost @ x by Newton steps."""
    rows = weight > 0
    level, directions, weight = base[rows], directions[rows], weight[rows]
    x = np.zeros(directions.shape[1])
    for _ in range(200):
        ratios = directions / level[:, None]
        gradient = weight @ ratios - cost
        step = np.linalg.lstsq((ratios.T * weight) @ ratios, gradient, rcond=None)[0]
        if gradient @ step < 1e-16:
            return x, bool(np.abs(gradient).max() < 1e-4)
        for _ in range(60):
            change = ratios @ step
            if change.min() > -0.99 and weight @ np.log1p(change) - cost @ step > -1e-15:
                break
            step = step / 2
        x, level = x + step, level * (1 + ratios @ step)
    return x, False


def _basis(columns: Array) -> Array:
    """Orthogonal columns of unit mean square with the same span."""
    norms = np.linalg.norm(columns, axis=0)
    left, singular, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return np.asarray(left[:, singular > 1e-7 * singular[0]] * np.sqrt(len(columns)))
