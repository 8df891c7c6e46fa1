"""Recalibration of the presets' held-out propensities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit

from sktmle._typing import Array
from sktmle.density._distributions import Distribution
from sktmle.inputs._sample import Sample
from sktmle.targeting._logistic import fit_logistic


def calibrated(propensity: Array, outcomes: Sequence[Any], sample: Sample) -> Array:
    """A logistic regression of T on the propensity's log odds and the predicted outcome.

    Penalties and early stopping shrink a propensity. The first column undoes that, and the second
    restores the one direction in which shrinkage biases an effect most.
    """
    if np.bincount(sample.treatment, minlength=2).min() < 30:  # too few for three more parameters
        return propensity
    quartiles = np.quantile(sample.y[sample.observed], [0.25, 0.5, 0.75])
    prognosis = sum(
        outcome.table(quartiles).sum(axis=1) if isinstance(outcome, Distribution) else outcome
        for outcome in outcomes
        if outcome is not None
    )
    # Clipping keeps a heavy tail from sending a few propensities to 0 or 1.
    prognosis = np.clip(
        prognosis, *np.quantile(np.asarray(prognosis)[sample.weight > 0], [0.01, 0.99])
    )
    odds = logit(np.clip(propensity, 1e-6, 1 - 1e-6))
    columns = [odds - odds.mean(), prognosis - prognosis.mean()]
    design = np.column_stack([np.ones(len(odds)), *(c for c in columns if np.ptp(c) > 0)])
    return np.asarray(expit(design @ fit_logistic(design, sample.treatment, sample.weight)))
