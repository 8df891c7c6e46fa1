"""From values to standard errors, intervals and tests: the same steps for every target.

Each step gives a standard error from the last:

1. ``influence``: the sample variance of the influence values.
2. ``clusters``: the same, of their sums over clusters.
3. ``bootstrap``: the variance of the resampled estimates, in place of that.
4. ``few_rows``, 5. ``overlap``, 6. ``remainder``: the allowances.
7. ``inversion``: the width of a quantile's interval, where it is not Wald's.
8. ``repeats``: the median over splits, with the spread between them.

Skewness then moves an interval's end, and leaves the standard error as it is.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sktmle._typing import Array
from sktmle.inference._inference import CRITICAL_VALUES, Inference, upper_tail
from sktmle.inference._intervals import Fieller, implied_error
from sktmle.inference._skewness import Skew
from sktmle.inference._units import as_correlation, cross_products
from sktmle.inference._value import Value, error_ratio

Splits: TypeAlias = Sequence[Sequence[Value]]  # the same estimates, from each split of the data


def infer(splits: Splits) -> Inference:
    first = splits[0]
    by_split = [Inference.joined(list(map(_alone, values))) for values in splits]
    inference = pool(by_split, discrete_positions(splits))
    for k, value in enumerate(first):
        if value.root is not None and (root := first.index(value.root)) in inference.intervals:
            inference.estimate[k] = inference.estimate[root] ** 2
            inference.intervals[k] = np.maximum(inference.intervals[root], 0) ** 2
    steps = {
        name: np.median([one.steps[name] for one in by_split], axis=0) for name in by_split[0].steps
    }
    return with_dependence(replace(inference, steps=steps | {"repeats": inference.stderr}), splits)


def _alone(value: Value) -> Inference:
    """Steps 1 to 7."""
    steps = value.standard_errors
    steps = dict.fromkeys(steps, np.nan) if value.is_constant else steps
    stderr, freedom, intervals, statistics = steps["remainder"], value.freedom, {}, {}
    if value.shape is not None and not np.isnan(stderr):
        intervals[0], stderr = value.shape.resolve(stderr, value.bootstrap_stretch)
    if isinstance(value.shape, Fieller):
        statistics[0] = value.shape.statistic(stderr)
    return Inference(
        estimate=np.array([value.estimate], dtype=float),
        stderr=np.array([stderr]),
        correlation=np.eye(1),
        freedom=freedom,
        log_scale=value.log_scale,
        limits=value.limits,
        intervals=intervals,
        p_values={} if value.test is None else {0: float(upper_tail(value.test, freedom))},
        steps={name: np.array([error]) for name, error in (steps | {"inversion": stderr}).items()},
        statistics=statistics,
        skews=np.array([_skew(value)]),
    )


def _skew(value: Value) -> Skew:
    """Intervals of their own shape, as those of quantiles and variances are, need none."""
    if value.root or value.crossing or not isinstance(value.shape, Fieller | None):
        return Skew()
    skew = value.measured_skew() if value.skew is None else value.skew
    return skew._replace(scale=error_ratio(value.standard_errors["bootstrap"], value.stderr))


def with_dependence(inference: Inference, splits: Splits) -> Inference:
    """With the estimates' correlation, and how far they rest on the same clusters."""
    correlation = np.mean([as_correlation(_products(values)) for values in splits], axis=0)
    units, sharing = [value.units for value in splits[0]], None
    if units[0].clusters is not None:
        leverages = (value.leverage for value in splits[0])
        sharing = as_correlation(cross_products(units, leverages, centred=False))
    return replace(inference, correlation=correlation, sharing=sharing)


def _products(values: Sequence[Value]) -> Array:
    """The covariance with no allowances, up to a factor for each estimate."""
    if len(values) == 1:
        return np.ones((1, 1))
    with np.errstate(invalid="ignore"):
        if len(draws := [v.draws for v in values if v.draws is not None]) == len(values):
            return np.cov(draws)
        sums = (value.units.sums(value.influence) for value in values)
        return cross_products([value.units for value in values], sums, centred=True)


def influence_table(splits: Splits) -> Array:
    """Rows by estimates: the splits' mean influence values, scaled to include steps 5 and 6."""
    table = np.zeros((splits[0][0].units.whole.n_rows, len(splits[0])), order="F")
    for values in splits:
        for column, value in zip(table.T, values, strict=True):
            steps = (value if value.draws is None else replace(value, draws=None)).standard_errors
            added = steps["remainder"] ** 2 - steps["few_rows"] ** 2
            scale = error_ratio(np.sqrt(steps["clusters"] ** 2 + added), steps["clusters"])
            influence = value.influence_on(value.units.whole) if value.has_influence else np.nan
            column += scale / len(splits) * influence
    return table


def discrete_positions(splits: Splits) -> set[int]:
    return {k for values in splits for k, value in enumerate(values) if value.is_discrete}


def pool(repeats: Sequence[Inference], discrete: Collection[int] = ()) -> Inference:
    """The median over splits, with the spread between them added to the variance.

    The ``discrete`` estimates keep to values that some repeat gave.
    """
    first = repeats[0]
    estimates = np.array([repeat.estimate for repeat in repeats])
    if len(repeats) == 1:
        return first
    middle = median_weights(estimates, discrete)
    estimate = np.sum(np.where(middle > 0, estimates, 0) * middle, axis=0)
    estimate[np.isnan(estimates).any(axis=0)] = np.nan
    with np.errstate(invalid="ignore"):
        spread = (first.scaled(estimates) - (centre := first.scaled(estimate))) ** 2
    stderr = np.sqrt(np.median([r.stderr**2 for r in repeats] + spread, axis=0))
    intervals = {}
    unbounded = np.flatnonzero(np.isinf([r.stderr for r in repeats]).any(axis=0)).tolist()
    tabled = {k for repeat in repeats for k in repeat.intervals}
    for k in {k for k in tabled if k in unbounded or not np.isnan(stderr[k])}:
        tables = np.array([repeat.table(k) for repeat in repeats])
        if k in discrete or k in unbounded:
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
    return replace(
        first,
        estimate=estimate,
        stderr=stderr,
        intervals=intervals,
        p_values=p_values,
        statistics=statistics,
        skews=np.median([repeat.skew for repeat in repeats], axis=0).T,
    )


def median_weights(estimates: Array, discrete: Collection[int]) -> Array:
    """Repeats by estimates: half for each middle one; if discrete, all for that nearer to zero."""
    count, weights = len(estimates), np.zeros(estimates.shape)
    for k, column in enumerate(estimates.T):
        pair = np.argsort(column, kind="stable")[[(count - 1) // 2, count // 2]]
        if k in discrete:
            pair[:] = pair[np.abs(column[pair]).argmin()]
        np.add.at(weights[:, k], pair, 0.5)
    return weights
