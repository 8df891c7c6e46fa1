"""Balancing the presets' propensity within the levels of large categories."""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc, expit, logit

from sktmle._typing import Array
from sktmle.exceptions import DataWarning
from sktmle.inputs._sample import Sample

_FEWEST_IN_LEVEL = 5  # rows; an intercept for fewer would make the weights too uneven
_ROUNDS = 10  # of balancing each category in turn
_LEVELS_MATTER = 0.01  # the p-value under which levels are taken to differ in their share treated
# Small levels often lack an arm, and keep part of their confounding. A few do little harm.
_SMALL_LEVEL, _MOST_IN_SMALL_LEVELS = 10, 0.1


def balanced_in_levels(propensity: Array, columns: Mapping[str, Array], sample: Sample) -> Array:
    """The propensity with an intercept for each level, which balances it between the arms.

    With few rows a level, both models shrink the levels' effects, and the product of their errors
    biases the estimate. Weights that balance each level cancel the outcome model's error in it.
    ``columns`` holds each row's level in each category that has many.
    """
    treated, weight = sample.treatment, sample.weight
    counted, categories, free = weight > 0, [], []
    for name, levels in columns.items():
        if not _differ(levels[counted], treated[counted]):
            continue
        by_arm = np.array([np.bincount(levels, (treated == arm) & counted) for arm in (0, 1)])
        sizes = by_arm.sum(axis=0)
        categories.append(levels)
        free.append(by_arm.all(axis=0) & (sizes >= _FEWEST_IN_LEVEL))
        if (small := sizes[sizes < _SMALL_LEVEL].sum() / sizes.sum()) > _MOST_IN_SMALL_LEVELS:
            warnings.warn(
                f"Column {name!r} of X predicts T, and {small:.0%} of the rows are in levels of "
                f"under {_SMALL_LEVEL} rows. Those can be adjusted for only in part, so bias may "
                "remain that the interval does not show. Add columns that describe the levels.",
                DataWarning,
                stacklevel=2,
            )
    if not categories:
        return propensity
    odds = logit(np.clip(propensity, 1e-6, 1 - 1e-6))
    for _ in range(_ROUNDS if len(categories) > 1 else 1):
        for levels, is_free in zip(categories, free, strict=True):
            odds = odds + _intercepts(odds, levels, is_free, sample)[levels]
    return np.asarray(expit(odds))


def _intercepts(odds: Array, levels: Array, is_free: Array, sample: Sample) -> Array:
    """The shifts of the log odds that give both arms the same total inverse weight in each level.

    With u the shift's exponential, the weights are 1 + exp(-odds) / u and 1 + exp(odds) * u, so
    the condition is a quadratic in u.
    """
    treated, control = sample.weight * sample.treatment, sample.weight * (1 - sample.treatment)
    parts = control * np.exp(odds), treated - control, treated * np.exp(-odds)
    a, b, c = (np.bincount(levels, part)[is_free] for part in parts)
    root = np.abs(b) + np.sqrt(b**2 + 4 * a * c)
    shifts = np.zeros(len(is_free))
    shifts[is_free] = np.log(np.where(b > 0, root / (2 * a), 2 * c / root))
    return shifts


def _differ(levels: Array, treated: Array) -> bool:
    """Pearson's test that the share treated is the same in all levels."""
    counts, share = np.bincount(levels), treated.mean()
    excess = np.bincount(levels, treated - share)[counts > 0]
    statistic = np.sum(excess**2 / counts[counts > 0]) / (share * (1 - share) or 1.0)
    return bool(chdtrc(len(excess) - 1, statistic) < _LEVELS_MATTER)
