"""The pooling of repeated splits."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from sktmle._typing import Array
from sktmle.inference._inference import CRITICAL_VALUES, Inference
from sktmle.inference._intervals import implied_error


def pool(repeats: Sequence[Inference], discrete: Collection[int] = ()) -> tuple[Inference, Array]:
    """The median over splits, with the spread between them added to the variance.

    The ``discrete`` estimates keep to values that some repeat gave. Also returns the weights
    (repeats by estimates) that make the medians.
    """
    first = repeats[0]
    estimates = np.array([repeat.estimate for repeat in repeats])
    if len(repeats) == 1:
        return first, np.ones(estimates.shape)
    middle = _median_weights(estimates, discrete)
    estimate = np.sum(np.where(middle > 0, estimates, 0) * middle, axis=0)
    estimate[np.isnan(estimates).any(axis=0)] = np.nan
    with np.errstate(invalid="ignore"):
        spread = (first.scaled(estimates) - (centre := first.scaled(estimate))) ** 2
    stderr = np.sqrt(np.median([r.stderr**2 for r in repeats] + spread, axis=0))
    intervals = {}
    for k in {k for repeat in repeats for k in repeat.intervals if not np.isnan(stderr[k])}:
        tables = np.array([repeat.table(k) for repeat in repeats])
        if k in discrete:
            lower, upper = np.sort(tables, axis=0).T
            intervals[k] = np.column_stack(
                [lower[:, (len(repeats) - 1) // 2], upper[:, len(repeats) // 2]]
            )
            stderr[k] = implied_error(intervals[k])
        else:
            extra = CRITICAL_VALUES[:, None] * np.sqrt(np.median(spread[:, k]))
            margins = np.hypot(np.median(tables, axis=0) - centre[k], extra)
            intervals[k] = centre[k] + margins * [-1, 1]
    # Twice the median of dependent p-values is a valid p-value.
    p_values = {
        k: float(np.minimum(2 * np.median([repeat.p_values[k] for repeat in repeats]), 1))
        for k in first.p_values
    }
    # A statistic shrinks as the spread between the repeats widens the error.
    statistics = {
        k: float(np.median([r.statistics[k] * r.stderr[k] for r in repeats]) / stderr[k])
        for k in first.statistics
        if all(k in repeat.statistics for repeat in repeats)
    }
    pooled = replace(
        first,
        estimate=estimate,
        stderr=stderr,
        correlation=np.mean([repeat.correlation for repeat in repeats], axis=0),
        intervals=intervals,
        p_values=p_values,
        statistics=statistics,
    )
    return pooled, middle


def _median_weights(estimates: Array, discrete: Collection[int]) -> Array:
    """Half for each of the two middle repeats; if discrete, all for the one nearer to zero."""
    count, weights = len(estimates), np.zeros(estimates.shape)
    for k, column in enumerate(estimates.T):
        pair = np.argsort(column, kind="stable")[[(count - 1) // 2, count // 2]]
        if k in discrete:
            pair[:] = pair[np.abs(column[pair]).argmin()]
        np.add.at(weights[:, k], pair, 0.5)
    return weights
