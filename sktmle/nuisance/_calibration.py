"""Recalibration of the presets' held-out propensities."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from sktmle._typing import Array, Prediction
from sktmle.inputs._sample import Sample
from sktmle.learners.densities._distributions import Distribution
from sktmle.targeting._logistic import fit_logistic


def calibrated(chances: Array, outcomes: Sequence[Prediction], sample: Sample) -> Array:
    """A logistic regression of each level on its log odds and the predicted outcome.

    Penalties and early stopping shrink a propensity. The first column undoes that, and the second
    restores the one direction in which shrinkage biases an effect most.
    """
    if sample.indicators.sum(axis=1).min() < 30:  # too few for three more parameters
        return chances
    quartiles = np.quantile(sample.y[sample.observed], [0.25, 0.5, 0.75])
    prognosis = np.zeros(len(sample))
    for outcome in filter(lambda outcome: outcome is not None, outcomes):
        is_density = isinstance(outcome, Distribution)
        prognosis += outcome.table(quartiles).sum(axis=1) if is_density else outcome
    # Clipping keeps a heavy tail from sending a few propensities to 0 or 1.
    prognosis = np.clip(prognosis, *np.quantile(prognosis[sample.weight > 0], [0.01, 0.99]))
    fitted = []
    for odds, has_level in zip(
        logit(chances.clip(1e-6, 1 - 1e-6)).T, sample.indicators, strict=True
    ):
        columns = [odds - odds.mean(), prognosis - prognosis.mean()]
        design = np.column_stack([np.ones(len(odds)), *(c for c in columns if np.ptp(c) > 0)])
        fitted.append(expit(design @ fit_logistic(design, 1 * has_level, sample.weight)))
    return np.asarray((fitted / np.sum(fitted, axis=0)).T)
