"""Empirical efficiency maximisation and the enhanced TMLE (Gruber and van der Laan 2011).

There is one arm (a missing mean) or two (control, then treated). ``competitor`` is the paper's
f(W): the regression of Y on W with the weights of ``efficiency_weights``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from sktmle._typing import Array
from sktmle.targeting._arm import Arm, ArmMean, contrast_covariates
from sktmle.targeting._fluctuation import fit_logistic, fit_shift
from sktmle.targeting._mean import Bounds, substitution


def efficiency_weights(arms: Sequence[Arm]) -> Array:
    """The weights under which least squares minimises the influence function's variance.

    H² for an effect (equation 5), and (1 - g) / g² for a missing mean.
    """
    offset = 1 if len(arms) == 1 else 0
    terms = [a.weight * a.seen * a.inverse_weight * (a.inverse_weight - offset) for a in arms]
    return np.asarray(np.sum(terms, axis=0))


def with_propensity(arms: Sequence[Arm], propensity: Array, floor: float) -> list[Arm]:
    """The arms under another P(T = 1 | W)."""
    propensity = np.clip(propensity, floor, 1 - floor * (len(arms) > 1))
    probabilities = (1 - propensity, propensity)[-len(arms) :]
    return [
        replace(arm, inverse_weight=1 / probability)
        for arm, probability in zip(arms, probabilities, strict=True)
    ]


def fluctuate_jointly(
    arms: Sequence[Arm], logits: Array, rows: Array | bool = True, linear: bool = False
) -> Array:
    """One ε for all arms, along H = T / g - (1 - T) / (1 - g), fitted on these rows."""
    covariates = contrast_covariates(arms)
    seen = np.array([arm.seen for arm in arms])
    y, offset, covariate = (
        (seen * values).sum(axis=0) for values in ([a.y for a in arms], logits, covariates)
    )
    weight = arms[0].weight * seen.any(axis=0) * rows
    if linear:
        epsilon = (weight * covariate) @ (y - offset) / (weight @ covariate**2)
    else:
        epsilon = fit_shift(offset, y, covariate, weight)
    return np.asarray(logits + epsilon * covariates)


@dataclass(frozen=True)
class EnhancedFit:
    arms: list[ArmMean]
    representations: dict[str, float]  # section 3.4: equal at convergence


def enhanced_tmle(
    arms: Sequence[Arm],
    predictions: Sequence[Array],
    competitor: Array,
    bounds: Bounds,
    floor: float,
    max_iter: int,
) -> EnhancedFit:
    """Fluctuate Q and g in turn, until the TMLE also solves the competitor's equation."""
    floor = max(floor, 1e-9)
    ceiling = 1 - (floor if len(arms) > 1 else 1e-9)
    unit = [bounds.unit_arm(arm) for arm in arms]
    logits = np.array([bounds.logit(prediction) for prediction in predictions])
    f, treated, weight = bounds.to_unit(competitor), 1.0 * arms[-1].seen, arms[0].weight
    propensity = np.clip(1 / arms[-1].inverse_weight, floor, ceiling)
    converged, n_iter = False, 0
    while not converged and n_iter < max_iter:
        updated = fluctuate_jointly(unit, logits)
        inverse = np.array([arm.inverse_weight for arm in unit])
        # H_CAR of Q and of f: Q1 / g + Q0 / (1 - g), and f / g + f / (1 - g).
        covariates = np.column_stack([(expit(updated) * inverse).sum(0), f * inverse.sum(0)])
        shift = covariates @ fit_logistic(covariates, treated, weight, logit(propensity))
        moved = np.clip(expit(logit(propensity) + shift), floor, ceiling)
        change = max(np.abs(updated - logits).max(), np.abs(logit(moved) - logit(propensity)).max())
        logits, propensity, unit = updated, moved, with_propensity(unit, moved, floor)
        converged, n_iter = bool(change < 1e-6), n_iter + 1

    final = with_propensity(arms, propensity, floor)
    targeted = [bounds.from_unit(expit(values)) for values in logits]
    fits = [substitution(arm, q) for arm, q in zip(final, targeted, strict=True)]
    # Fitting g along its two scores takes their span out of the influence function.
    scores = covariates * (weight * (treated - propensity))[:, None]
    for k, fit in enumerate(fits):
        influence = np.asarray(fit.influence)
        influence = influence - scores @ np.linalg.lstsq(scores, influence, rcond=None)[0]
        fits[k] = replace(fit, influence=influence, converged=converged, n_iter=n_iter)

    def augmented(by_arm: Sequence[Array]) -> list[float]:
        return [arm.augmented_mean(arm.y, q) for arm, q in zip(final, by_arm, strict=True)]

    means = {
        "tmle": [fit.estimate for fit in fits],
        "ipw": augmented([np.full(len(f), bounds.lower)] * len(arms)),
        "aipw": augmented(targeted),
        "competitor": augmented([competitor] * len(arms)),
    }
    return EnhancedFit(fits, {name: m[-1] - sum(m[:-1]) for name, m in means.items()})
