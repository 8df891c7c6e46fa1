"""The test that several estimates are equal."""

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import chdtrc, fdtrc

from sktmle._typing import Array
from sktmle.inference._inference import CRITICAL_VALUES, Inference

# Beyond its last critical value, a table is stretched by these factors.
_STRETCHES = np.linspace(1, 5, 321)[1:]
_REACH = np.r_[CRITICAL_VALUES, CRITICAL_VALUES[-1] * _STRETCHES]  # of a stretched table
_LEAST_VARIANCE = 1e-10  # in any direction of a correlation matrix, which may be singular
_MOST_CANDIDATES = 4000  # common values that are tried, which bounds the time of the search
_STEP = 0.15  # of a critical value: a table that stays level for longer is on a point mass


def equality_test(inference: Inference, positions: Array) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom and the p-value. A NaN error counts as none."""
    stderr, count = np.nan_to_num(inference.stderr[positions], posinf=0), len(positions) - 1
    is_shaped = any(k in inference.intervals for k in positions)
    if count < 1 or not (is_shaped or stderr.any()):
        return np.nan, max(count, 0), np.nan
    variances, axes = np.linalg.eigh(inference.correlation[np.ix_(positions, positions)])
    root = axes * np.sqrt(np.maximum(variances, _LEAST_VARIANCE)) @ axes.T
    stderr = np.maximum(stderr, 1e-6 * (stderr.max() or 1.0))
    differences = np.diff(np.eye(count + 1), axis=0) * stderr @ root  # of independent errors
    covariance = differences @ differences.T
    precision = np.linalg.inv(covariance + 1e-9 * np.diag(np.diag(covariance)))
    gaps = np.diff(inference.scaled(inference.estimate)[positions])
    statistic = (
        _inverted(inference, positions, root) if is_shaped else float(gaps @ precision @ gaps)
    )
    freedom = _freedom(inference, positions, differences.T @ precision @ differences)
    if np.isinf(freedom):
        return statistic, count, float(chdtrc(count, statistic))
    rest = freedom - count + 1
    return statistic, count, float(fdtrc(count, rest, statistic * rest / (freedom * count)))


def _freedom(inference: Inference, positions: Array, projection: Array) -> float:
    """That of the Wishart law with the estimated covariance's total variance.

    Estimates from the same clusters share their degrees of freedom, and others pool theirs.
    """
    noise = np.broadcast_to(inference.freedom, len(inference.estimate))[positions] ** -0.5
    sharing, count, own = np.eye(len(positions)), len(positions) - 1, np.diag(projection)
    if inference.sharing is not None:
        sharing = inference.sharing[np.ix_(positions, positions)]
    total = noise @ (sharing * (np.outer(own, own) + projection**2)) @ noise
    return float(count * (count + 1) / total) if total else np.inf


def _inverted(inference: Inference, positions: Array, root: Array) -> float:
    """The least squared distance, in critical values, of all the estimates from any one value.

    This is Wald's statistic if all the intervals are Wald's. On a point mass, a whole range of
    critical values gives the same end, and the kindest of them counts.
    """
    centres = inference.scaled(inference.estimate)[positions]
    tables = np.array([inference.table(k) for k in positions])
    further = (tables[:, -1:] - centres[:, None, None]) * _STRETCHES[:, None]
    tables = np.hstack([tables, centres[:, None, None] + further])
    paths = np.hstack(
        [tables[:, :0:-1, 0], tables[:, :, 1]]
    )  # rising with the signed critical value
    paths = np.where(np.isnan(paths), centres[:, None], paths)
    values = np.unique(paths[np.isfinite(paths)])
    values = np.union1d(values[:: 1 + len(values) // _MOST_CANDIDATES], centres)
    knots = np.r_[-_REACH[-1], -_REACH[:0:-1], _REACH, _REACH[-1]]
    first = np.array([path.searchsorted(values, "left") for path in paths]) + 1
    last = np.array([path.searchsorted(values, "right") for path in paths])
    low, high = knots[np.minimum(first, last)], knots[np.maximum(first, last)]
    whitening = np.linalg.inv(root)
    nearest = np.clip(0, low, high)
    best = np.sum((whitening @ nearest) ** 2, axis=0).min()
    floors = np.sum(nearest**2, axis=0) / np.linalg.norm(root, 2) ** 2
    for k in np.flatnonzero((high - low).max(axis=0) > _STEP):
        if floors[k] < best:
            bounds = low[:, k], high[:, k] + 1e-9
            best = min(best, 2 * lsq_linear(whitening, 0 * centres, bounds, "bvls").cost)
    return float(best)
