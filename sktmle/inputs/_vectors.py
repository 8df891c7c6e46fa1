"""Checks of arguments: those that hold one value a row, options, counts and their limits."""

from collections.abc import Sequence
from numbers import Integral, Number

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sktmle._typing import Array, Vector
from sktmle.inputs._table import as_array, as_series, get_column, is_frame

LIMITS = {
    "quantiles": 2_000,  # every thousandth fits; time and memory grow with the square
    "thresholds": 2_000,
    "horizons": 2_000,
    "doses": 2_000,
    "n_repeats": 1_000,  # the median of the repeats settles long before
    "n_refits": 1_000,
    "n_bootstrap": 100_000,  # ten times what is usual for a careful interval
    "n_draws": 100_000,
    "cv": 10_000,  # leaving out one row at a time is for small samples
    "n_splits": 10_000,
    "residual_folds": 10_000,
    "n_bins": 10_000,
    "n_quantiles": 1_000,  # a regression for every thousandth
}
MOST_PRESET_COLUMNS = 30_000  # room for a column for each protein-coding gene
MOST_INFLUENCE_VALUES = 4_000_000_000  # 32 GB


def as_vector(values: Vector, name: str, n_rows: int | None, of: str = "X") -> pd.Series:
    if values is None:
        raise ValueError(f"fit requires {name} to be passed, but the target {name} is None.")
    if not (is_frame(values) or nw.dependencies.is_into_series(values)):
        values = as_array(values, object if isinstance(values, list | tuple) else None)
    shape = getattr(values, "shape", (0,))
    if len(shape) != 1 and tuple(shape[1:]) != (1,):
        raise ValueError(f"{name} must be a single column, and has shape {tuple(shape)}.")
    series = get_column(values, 0) if len(shape) == 2 else as_series(values)
    if n_rows not in (len(series), None):
        raise ValueError(
            f"{name} has {len(series)} rows and {of} has {n_rows}. They must be equal."
        )
    return series.infer_objects()


def check_numeric(series: pd.Series, name: str) -> None:
    for value in () if series.dtype.kind in "biuf" else series.dropna():
        if not isinstance(value, Number | np.bool_) or isinstance(value, complex):
            raise ValueError(
                f"{name} must be numeric, and holds {value!r} ({type(value).__name__}). "
                "Convert it to real numbers first."
            )


def as_numbers(series: pd.Series, name: str, *, allow_nan: bool = False) -> Array:
    """A new float array."""
    check_numeric(series, name)
    series = series if series.dtype.kind in "biuf" else series.astype(object)
    values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if n_bad := np.count_nonzero(np.isinf(values)):
        raise ValueError(f"{name} holds infinity in {n_bad} rows. Correct or drop them.")
    if not allow_nan and (n_bad := np.isnan(values).sum()):
        raise ValueError(f"{name} holds NaN in {n_bad} rows. Correct or drop them.")
    return values


def as_outcome(y: Vector, n_rows: int) -> Array:
    return as_numbers(as_vector(y, "y", n_rows), "y")


def as_probabilities(values: Vector, name: str, n_rows: int) -> Array:
    probabilities = as_numbers(as_vector(values, name, n_rows), name)
    if probabilities.min() < -1e-9 or probabilities.max() > 1 + 1e-9:
        raise ValueError(
            f"{name} must hold probabilities, and runs from {probabilities.min():g} to "
            f"{probabilities.max():g}."
        )
    return np.clip(probabilities, 0, 1)


def as_weights(sample_weight: Vector, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    weight = as_numbers(as_vector(sample_weight, "sample_weight", n_rows), "sample_weight")
    if n_bad := (weight < 0).sum():
        raise ValueError(f"sample_weight is negative in {n_bad} rows. Weights must be 0 or more.")
    if not weight.any():
        raise ValueError("Every sample_weight is zero. At least one weight must be non-zero.")
    return weight


def as_groups(groups: Vector, n_rows: int, name: str = "groups") -> Array | None:
    """Clusters numbered in order of appearance, so that their labels cannot matter."""
    if groups is None:
        return None
    codes, labels = pd.factorize(as_vector(groups, name, n_rows))
    if n_bad := (codes < 0).sum():
        raise ValueError(f"{name} is missing in {n_bad} rows. Give every row a label.")
    if len(labels) < 2:
        raise ValueError(f"{name} puts every row in a single cluster. At least 2 are needed.")
    return np.asarray(codes)


def common_index(**arguments: object) -> pd.Index | None:
    """The index of whichever arguments have one. They must agree."""
    indexes = [
        (k, v.index) for k, v in arguments.items() if isinstance(v, pd.Series | pd.DataFrame)
    ]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first):
            raise ValueError(
                f"The index of {name} differs from that of {first_name}, so their rows may not "
                f"match. Align them, or pass {name}.to_numpy() to go by position."
            )
    return indexes[0][1] if indexes else None


def as_levels(quantiles: Vector, name: str = "quantiles") -> Array:
    try:
        levels = np.atleast_1d(as_array(quantiles, float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not levels.size or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"{name} must be one or more levels strictly between 0 and 1, such as 0.5 or "
            f"[0.25, 0.75]; got {quantiles!r}."
        )
    return levels


def as_amounts(values: Vector) -> Array:
    """An option's one or more numbers, or a NaN if it is anything else."""
    try:
        found = np.atleast_1d(as_array(values))
    except (TypeError, ValueError):
        return np.array([np.nan])
    is_numeric = found.ndim == 1 and found.size and found.dtype.kind in "iuf"
    return found.astype(float) if is_numeric else np.array([np.nan])


def check_count(value: object, name: str, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return check_size(int(value), name)


def check_option(value: object, name: str, options: Sequence[object]) -> None:
    if not (value is None or np.isscalar(value)) or value not in options:
        raise ValueError(f"{name} must be one of {list(options)}; got {value!r}.")


def check_size(size: int, name: str) -> int:
    """Refuse a setting beyond its limit, if it has one."""
    if size > (limit := LIMITS.get(name, size)):
        raise ValueError(f"{name} is limited to {limit:,}, and asks for {size:,}. Lower it.")
    return size


def check_estimates(count: int, name: str, n_rows: int) -> None:
    """``count`` values of the setting, each of which keeps an influence value for every row."""
    if check_size(count, name) * n_rows > MOST_INFLUENCE_VALUES and name in LIMITS:
        raise ValueError(
            f"{count:,} {name} of {n_rows:,} rows need more than {MOST_INFLUENCE_VALUES:,} "
            f"influence values, which is the limit. Ask for fewer {name} at a time."
        )


def check_preset_columns(count: int, name: str) -> None:
    if count > MOST_PRESET_COLUMNS:
        raise ValueError(
            f"X has {count:,} columns, and a preset is limited to {MOST_PRESET_COLUMNS:,}. Reduce "
            f"the columns, or give {name} a learner of your own, which has no such limit."
        )
