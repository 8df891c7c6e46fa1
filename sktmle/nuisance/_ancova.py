"""In a trial, a last regression that makes the presets at least as precise as ANCOVA.

This is the no-harm calibration of Cohen and Fogarty (2024). It is fitted on all rows, as ANCOVA is:
with heavy tails, held-out predictions alone lose several percent of precision.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sktmle._typing import Array
from sktmle.inputs._sample import Sample

# A propensity is flat if it explains under this share of T's variance, or what chance could.
_FLAT, _CHANCE = 0.01, 20
_FEWEST_UNITS = 50
_UNITS_A_COLUMN, _MOST_COLUMNS = 200, 20  # so that idle columns add at most 0.5% to the variance


def with_ancova(
    predictions: Sequence[Array], chances: Array, sample: Sample, encode: Callable[[], Array]
) -> tuple[Array, ...]:
    """The arms' predictions, plus a regression of the residuals on them and their main columns."""
    shares = sample.indicators @ sample.weight / sample.weight.sum()
    explained = np.max(np.diag(np.cov(chances.T, aweights=sample.weight)) / (shares * (1 - shares)))
    # The estimate's variance is a sum of squared residuals under these weights.
    weight = sample.observed * (sample.weight / shares[sample.treatment]) ** 2
    n_units = weight.sum() ** 2 / (weight @ weight)
    if sample.groups is not None:
        n_units *= len(np.unique(sample.groups)) / len(sample)
    if explained > max(_FLAT, _CHANCE / len(sample)) or n_units < _FEWEST_UNITS:
        return tuple(predictions)
    prognosis = np.average(predictions, axis=0, weights=1 / shares)
    prognosis, X = prognosis - np.average(prognosis, weights=sample.weight), encode()
    counted = X if sample.weight.all() else X[sample.weight > 0]
    bearing = np.abs((sample.weight * prognosis) @ X) / np.maximum(counted.std(axis=0), 1e-3)
    count = int(np.clip(n_units / _UNITS_A_COLUMN, 1, _MOST_COLUMNS))
    columns = X[:, np.argsort(-bearing, kind="stable")[:count]]
    shared = np.column_stack([np.ones(len(X)), prognosis / (np.std(prognosis) or 1), columns])
    design = np.hstack([shared, sample.indicators[1:].T])
    residuals = np.nan_to_num(sample.y - np.choose(sample.treatment, predictions))
    weighted = design.T * weight
    slopes = np.linalg.lstsq(weighted @ design, weighted @ residuals, rcond=1e-10)[0]
    common = shared @ slopes[: shared.shape[1]]
    # The arms' levels follow the sampling weights themselves, not their squares.
    return tuple(
        prediction
        + common
        + np.average(residuals - common, weights=sample.weight * sample.seen(arm))
        for arm, prediction in enumerate(predictions)
    )
