"""Subsamples of large tables that keep every row of a rare arm or a rare outcome."""

import numpy as np
import pandas as pd

from sktmle._typing import Array

# The rows that a learner takes whole: fewer if another, in the same stack, takes every row.
WHOLE, WHOLE_BESIDE_TREES = 200_000, 40_000
_GROWTH = 0.4  # ten times the rows give 2.5 times the sample
_LEAST_SHARE = 0.25  # of the sample, which any arm's events or non-events may fill


def sample_size(n_rows: int, whole: int) -> int:
    """All rows up to ``whole``, and then a number that grows ever more slowly."""
    return min(n_rows, int(whole * (n_rows / whole) ** _GROWTH))


def thinned(
    y: Array, arms: Array | None, weight: Array | None, size: int, seed: int, n_classes: int = 0
) -> tuple[Array, Array | None]:
    """The positions of about ``size`` rows, or up to twice that, and their weights.

    If most rows have one value of y, any other is an event. Of three or more classes, each is.
    Weights restore the events' share in each arm. The arms' own shares need no restoring, as the
    arm is a column of the model.
    """
    if size >= len(y):
        return np.arange(len(y)), weight
    arms = np.zeros(len(y), dtype=int) if arms is None else arms.astype(int)
    events = y != np.quantile(y, 0.5, method="lower")
    cells = y.astype(int) if n_classes > 2 else 2 * arms + (events & (events.mean() < 0.5))
    least = _LEAST_SHARE * size * min(4 / (cells.max() + 1), 1)
    rates = np.clip(least / np.maximum(np.bincount(cells), 1), size / len(y), 1)
    rows = np.flatnonzero(np.random.default_rng(seed).random(len(y)) < rates[cells])
    inverse = pd.Series(1 / rates[cells[rows]])
    inverse = (inverse / inverse.groupby(arms[rows]).transform("max")).to_numpy()
    if weight is not None:
        return rows, weight[rows] * inverse
    return rows, inverse if inverse.min() < 1 else None
