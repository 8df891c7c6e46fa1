"""The average effect and the variance of the conditional effect (Levy et al. 2021).

There are two arms, control then treated, with outcomes on the unit scale. b(W) is the
conditional effect Q(1, W) - Q(0, W).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import expit

from sktmle._typing import Array
from sktmle.targeting._arm import Arm, contrast_covariates
from sktmle.targeting._fluctuation import fit_logistic, fluctuation_covariate

NO_SPREAD = 1e-9  # on the unit scale, a standard deviation this small is rounding error


@dataclass(frozen=True)
class ConditionalEffect:
    """An outcome fit (arms by rows), and what follows from it for (ATE, VTE)."""

    arms: Sequence[Arm]
    predictions: Array

    @cached_property
    def effect(self) -> Array:
        return np.asarray(self.predictions[1] - self.predictions[0])

    @cached_property
    def centred(self) -> Array:
        return np.asarray(self.effect - self.arms[0].share @ self.effect)

    @cached_property
    def estimate(self) -> Array:
        share = self.arms[0].share
        return np.array([share @ self.effect, share @ self.centred**2])

    @cached_property
    def residual(self) -> Array:
        """H1 (Y - Q), with H1 = T / g - (1 - T) / (1 - g), times the sampling weight."""
        control, treated = (
            a.riesz_weight * (a.y - q) for a, q in zip(self.arms, self.predictions, strict=True)
        )
        return np.asarray(len(control) * (treated - control))

    @cached_property
    def multipliers(self) -> Array:
        """The clever covariates over H1: 1 for the ATE and 2 (b - ATE) for the VTE."""
        return np.array([np.ones(len(self.effect)), 2 * self.centred])

    @cached_property
    def influence(self) -> Array:
        """2 by rows: the efficient influence values of section 2.3."""
        spread = np.array([self.centred, self.centred**2 - self.estimate[1]])
        return np.asarray(self.multipliers * self.residual + self.arms[0].weight * spread)

    @cached_property
    def is_constant(self) -> bool:
        """b varies by a negligible part of the ATE's standard error."""
        return bool(self.estimate[1] <= 1e-3 * self.influence[0].var() / len(self.effect) + 1e-24)

    @cached_property
    def is_solved(self) -> bool:
        """The paper's rule. Once b is constant, the VTE's equation has vanished with it."""
        n = len(self.effect)
        solved = np.abs(self.influence.mean(axis=1)) <= self.influence.std(axis=1) / n + 1e-15
        return bool(solved[0] and (solved[1] or self.is_constant))


def one_step_tmle(
    arms: Sequence[Arm],
    logits: Array,
    max_iter: int,
    form: str = "covariate",
    step_size: float | None = None,
) -> tuple[ConditionalEffect, int]:
    """Follow the universal least favourable submodel until both equations are solved.

    The path adds (H1, H2) · d to logit Q, where d is the mean influence value (equation 4).
    A ``step_size`` walks it in the paper's fixed steps. Otherwise linearly implicit steps follow
    it, each as long as leaves the clever covariates about unchanged.
    """
    fit, duration = ConditionalEffect(arms, expit(logits)), 1.0
    covariates = [
        fluctuation_covariate(
            arm, form, partial(np.subtract, arm.y, q), list(q * (1 - q) * fit.multipliers**2)
        )
        for arm, q in zip(arms, fit.predictions, strict=True)
    ]
    inverse = np.array([-covariates[0], covariates[1]])
    curvature = np.array([arm.riesz_weight for arm in arms]) * covariates
    for n_iter in range(max_iter):
        if fit.is_solved:
            return fit, n_iter
        drift = fit.influence.mean(axis=1)
        if step_size is not None:
            step = step_size * drift / np.linalg.norm(drift)
        else:
            slope = fit.predictions * (1 - fit.predictions)
            information = (fit.multipliers * (curvature * slope).sum(axis=0)) @ fit.multipliers.T
            # A step along H2 stretches b about its mean by this much for each unit.
            stretch = 2 * arms[0].share @ (np.abs(inverse) * slope).sum(axis=0)
            duration = min(4 * duration, 1e18)
            while True:
                step = np.linalg.solve(information + np.eye(2) / duration, drift)
                move = np.abs(inverse * (step @ fit.multipliers)).max()
                if not (abs(step[1]) * stretch > 0.1 or move > 1):
                    break
                duration /= 2
        logits = logits + inverse * (step @ fit.multipliers)
        fit = ConditionalEffect(arms, expit(logits))
    return fit, max_iter


def iterative_tmle(
    arms: Sequence[Arm], logits: Array, max_iter: int
) -> tuple[ConditionalEffect, int]:
    """Fit two ε by maximum likelihood, update the clever covariates, and repeat."""
    inverse = contrast_covariates(arms)
    seen = np.array([arm.seen for arm in arms])
    y, weight = (seen * [arm.y for arm in arms]).sum(axis=0), arms[0].weight * seen.any(axis=0)
    fit = ConditionalEffect(arms, expit(logits))
    for n_iter in range(max_iter):
        if fit.is_solved:
            return fit, n_iter
        multipliers = fit.multipliers[: 1 if fit.is_constant else 2]
        design = (multipliers * (seen * inverse).sum(axis=0)).T
        epsilon = fit_logistic(design, y, weight, (seen * logits).sum(axis=0))
        logits = logits + inverse * (epsilon @ multipliers)
        fit = ConditionalEffect(arms, expit(logits))
    return fit, max_iter


def delta_method_influence(
    fit: ConditionalEffect, designs: Sequence[Array], logistic: bool
) -> Array:
    """The influence values of the plug-in of a linear or logistic fit (Appendix B).

    ``designs`` holds the model matrix with every row set to each arm.
    """
    n, share = len(fit.effect), fit.arms[0].share
    slopes = fit.predictions * (1 - fit.predictions) if logistic else np.ones((2, n))
    gradient, information, scores = 0.0, 0.0, 0.0
    for sign, arm, q, slope, design in zip(
        (-1, 1), fit.arms, fit.predictions, slopes, designs, strict=True
    ):
        weight = arm.weight * arm.seen
        gradient = gradient + sign * (fit.multipliers * share * slope) @ design
        information = information + (design.T * weight * slope) @ design / n
        scores = scores + design.T * weight * (arm.y - q)
    through_fit = gradient @ np.linalg.pinv(information, rcond=1e-12, hermitian=True) @ scores
    return np.asarray(through_fit + fit.influence - fit.multipliers * fit.residual)


def without_attenuation(variance: float, error: float) -> float:
    """The VTE that would be estimated as ``variance`` if b had noise of mean square ``error``.

    Targeting rescales b to its best linear calibration, which turns V into V² / (V + error).
    """
    return float(variance + np.sqrt(variance**2 + 4 * variance * error)) / 2


def heterogeneity_terms(fit: ConditionalEffect, score: Array, folds: Array) -> Array:
    """Terms whose mean is the covariance of a standardised, held-out score with the true b.

    Each is the score times the row's doubly robust effect. Both are centred within folds, since a
    fold's model and its rows err in opposite directions. A constant score gives zeros.
    """
    weight = fit.arms[0].weight
    totals = np.maximum(np.bincount(folds, weight), 1e-300)
    score = score - (np.bincount(folds, weight * score) / totals)[folds]
    spread = np.sqrt(fit.arms[0].share @ score**2)
    robust = fit.residual + weight * fit.effect
    robust = robust - weight * (np.bincount(folds, robust) / totals)[folds]
    return np.asarray(score / (spread if spread > NO_SPREAD else np.inf) * robust)
