"""The joining of several fits' values, and a user's function of them."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.exceptions import InferenceWarning, ignoring, warn
from sktmle.inference import Inference, Splits, Value, combine
from sktmle.inputs import RowIdentity

# Of a standard error. A central difference is then exact to about eight digits.
_STEP = 1e-4
# How far an interval's end may lie from where a straight line puts it, as a share of its reach.
# A ratio passes this when its denominator is within six standard errors of zero.
_MOST_BEND = 0.5
_OWN_LEVELS = "level", "parameter", "quantile", "threshold", "horizon", "dose"  # as they nest


def check_same_rows(rows: Mapping[Hashable, Sequence[RowIdentity]]) -> None:
    each = [(name, one) for name, own in rows.items() for one in own]
    for (first, ours), (second, theirs) in combinations(each, 2):
        if difference := ours.difference(theirs):
            raise ValueError(
                f"{first!r} and {second!r} are not fits of the same rows: {difference}. Fit both "
                "to the same rows in the same order, with the same T, sample_weight and groups. "
                "An outcome that some rows lack can be NaN there."
            )


def side_by_side(parts: Mapping[Hashable, Splits], is_paired: bool) -> Splits:
    """Each split with the values of all parts. One with fewer repeats goes round them again.

    Draws can be compared only if they are ``paired``, from the same resamples of the rows.
    """
    if not is_paired:
        for name, splits in parts.items():
            if splits[0][0].draws is not None and not any(v.has_influence for v in splits[0]):
                raise ValueError(
                    f"The errors of {name!r} come from its bootstrap alone, so the other fits need "
                    "the same resamples. Give them all one n_bootstrap and one random_state."
                )
        parts = {
            name: [[v if v.draws is None else v.without_draws() for v in values] for values in own]
            for name, own in parts.items()
        }
    count = math.lcm(*map(len, parts.values()))
    return [[v for own in parts.values() for v in own[k % len(own)]] for k in range(count)]


def joined_index(parts: Mapping[Hashable, pd.Index], outer: str = "name") -> pd.Index:
    """The parts' names, and then every level that any part has. A part without it has ""."""
    levels = list(dict.fromkeys(level for index in parts.values() for level in index.names))
    levels.sort(key=lambda level: _OWN_LEVELS.index(level) if level in _OWN_LEVELS else -1)
    rows = []
    for name, index in parts.items():
        for label in index:
            own = dict(zip(index.names, label if index.nlevels > 1 else [label], strict=True))
            rows.append((name, *(own.get(level, "") for level in levels)))
    while outer in levels:
        outer = f"outer {outer}"
    columns = [pd.Index(list(column), tupleize_cols=False) for column in zip(*rows, strict=True)]
    return _in_row_order(columns, [outer, *levels])


def _in_row_order(columns: Sequence[pd.Index], names: Sequence[Hashable]) -> pd.Index:
    """Levels in the order of the rows keep an index sorted, which pandas wants for lookups."""
    codes, labels = zip(*map(pd.factorize, columns), strict=True)
    return pd.MultiIndex(labels, codes, names=names) if columns[1:] else columns[0]


def alike_across_groups(index: pd.Index) -> Array:
    """For each estimate of the first group, its position in every group. It goes by its labels."""
    groups = pd.factorize(index.get_level_values(0))[0]
    kinds = pd.factorize(index.droplevel(0))[0] if index.nlevels > 1 else 0 * groups
    if np.ptp(pd.crosstab(groups, kinds).to_numpy(), axis=0).any():
        raise ValueError("The joined fits do not have the same estimates to compare.")
    positions = np.lexsort((kinds, groups)).reshape(groups.max() + 1, -1).T
    return np.asarray(positions[positions[:, 0].argsort()])


def derived(
    function: Callable[[pd.Series], Any], splits: Splits, index: pd.Index, inference: Inference
) -> tuple[pd.Index, Splits]:
    """The labels of the function's results, and their values in each split."""
    if not callable(function):
        raise ValueError(f"derive takes a function of the estimates; got {function!r}.")

    def call(estimates: Array) -> pd.Series:
        with np.errstate(all="ignore"), ignoring(category=pd.errors.PerformanceWarning):
            return _as_results(function(pd.Series(estimates, index, copy=True)))

    def at(estimates: Array) -> pd.Series:
        """Results go by their labels, as the function may sort them."""
        result = call(estimates)
        return result if result.index.equals(centre.index) else result.reindex(centre.index)

    scale = np.where(inference.log_scale, inference.estimate, 1.0)
    centre, found = call(inference.estimate), []
    for values in splits:
        estimates = np.array([value.estimate for value in values])
        slopes = _jacobian(at, estimates, inference.stderr * scale)
        found.append([_combined(values, *pair) for pair in zip(at(estimates), slopes, strict=True)])
    slopes = _jacobian(at, inference.estimate, inference.stderr * scale)
    if np.isfinite(centre).all() and not slopes.any():
        raise ValueError(
            "The function's result does not change with the estimates, so it has no interval. "
            "The function must be smooth: it cannot round or compare them."
        )
    for k, ((label, result), own) in enumerate(zip(centre.items(), slopes, strict=True)):
        if not (np.isfinite(result) and own.any()):
            state = f"constant at {result:g}" if np.isfinite(result) else result
            warn(f"The derived {label!r} is {state}, so it has no interval.", InferenceWarning)
        elif reason := _roughness(at, k, own, inference, index):
            warn(f"The interval of the derived {label!r} is rough, as {reason}.", InferenceWarning)
    return _tidied(centre.index), found


def _tidied(index: pd.Index) -> pd.Index:
    """Without what is left of the blanks in a joined index."""
    if index.nlevels == 1:
        return index.infer_objects()
    levels = [index.get_level_values(j).infer_objects() for j in range(index.nlevels)]
    levels = [level for level in levels if set(level) != {""}] or levels
    return _in_row_order(levels, [level.name for level in levels])


def _as_results(result: Any) -> pd.Series:
    if not isinstance(result, Mapping | pd.Series) and np.ndim(result) == 0:
        result = pd.Series({"derived": result}).rename_axis("parameter")
    try:
        series = pd.Series(result)
    except ValueError:
        series = pd.Series()
    if series.empty or series.infer_objects().dtype.kind not in "iuf":
        raise ValueError(
            "The function must return a number, or a dict, Series or list of numbers; got "
            f"{result!r}."
        )
    names = [name or f"name{k or ''}" for k, name in enumerate(series.index.names)]
    return series.astype(float).rename_axis(names)


def _jacobian(at: Callable[[Array], pd.Series], estimates: Array, stderr: Array) -> Array:
    """Results by estimates. A result that does not move with an estimate gets exactly zero."""
    steps = np.where((stderr > 0) & (stderr < np.inf), _STEP * stderr, 1e-6 * np.abs(estimates))
    steps = np.fmax(steps, np.fmax(1e-10 * np.abs(estimates), 1e-150))
    slopes = np.zeros((len(at(estimates)), len(estimates)))
    for k in np.flatnonzero(np.isfinite(estimates)):
        low, high = estimates.copy(), estimates.copy()
        low[k], high[k] = estimates[k] - steps[k], estimates[k] + steps[k]
        with np.errstate(invalid="ignore"):
            slopes[:, k] = (at(high).to_numpy() - at(low).to_numpy()) / (high[k] - low[k])
    return slopes


def _combined(values: Sequence[Value], estimate: float, slopes: Array) -> Value:
    used = np.flatnonzero(slopes)
    if not (used.size and np.isfinite(estimate) and np.isfinite(slopes).all()):
        return replace(combine(values[:1], estimate, [np.nan]), is_fragile=False)
    return combine([values[k] for k in used.tolist()], estimate, slopes[used])


def _roughness(
    at: Callable[[Array], pd.Series],
    result: int,
    slopes: Array,
    inference: Inference,
    index: pd.Index,
) -> str:
    """Words for why the delta method may not do for this result, or nothing."""
    used, estimates = np.flatnonzero(slopes), inference.estimate
    ends = inference.scaled(inference.conf_int(0.95, False).T) - inference.scaled(estimates)
    for k in used:
        reach = (ends[1, k] - ends[0, k]) / 2
        if k in inference.intervals and not abs(ends[:, k].mean()) < _MOST_BEND * reach / 2:
            return f"the interval of {index.tolist()[k]!r} is lopsided, unbounded or a single point"
    scale = np.where(inference.log_scale, estimates, 1.0)
    covariance = (inference.covariance * np.outer(scale, scale))[np.ix_(used, used)]
    with np.errstate(invalid="ignore"):
        direction = np.nan_to_num(covariance, posinf=0) @ slopes[used]
        error = np.sqrt(np.maximum(slopes[used] @ direction, 0))
        most = np.abs(slopes[used]) @ np.sqrt(np.nan_to_num(np.diag(covariance)))
    if not error > 1e-6 * most:  # the errors cancel, or cannot be had
        return "" if error >= 0 else "the function has no slope at the estimates"
    # The likeliest estimates under which the result would be at each end of its interval.
    for side in (-1.96, 1.96):
        moved = estimates.copy()
        moved[used] += side * direction / error
        bend = at(moved).iloc[result] - at(estimates).iloc[result] - side * error
        if not abs(bend) < _MOST_BEND * 1.96 * error:
            return (
                "the function bends sharply within the estimates' errors, as a ratio does when "
                "its denominator could be near zero"
            )
    return ""
