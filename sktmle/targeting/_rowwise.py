"""Arithmetic on long arrays, without the intermediate ones that NumPy would make as long."""

from collections.abc import Callable

import numpy as np

from sktmle._typing import Array

_BLOCK_ROWS = 32_768  # a few such arrays stay in the processor's cache


def blocks(n_rows: int, size: int | None = None) -> list[slice]:
    size = size or _BLOCK_ROWS
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def rowwise(
    formula: Callable[..., Array], *arrays: Array | float, out: Array | None = None
) -> Array:
    """``formula(*arrays)``, where each row of the result depends on that row alone.

    The first argument has a value for each row. Any other may be one number. The result may be
    written over ``out``.
    """
    if (n_rows := np.shape(arrays[0])[0]) <= _BLOCK_ROWS:
        return np.asarray(formula(*arrays))
    result = np.empty(n_rows) if out is None else out
    for rows in blocks(n_rows):
        result[rows] = formula(*(np.asarray(a)[rows] if np.size(a) > 1 else a for a in arrays))
    return result


def expit(score: Array) -> Array:
    """NumPy's exponential and logarithm are vectorised, and several times as fast as SciPy's."""
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-score)))


def logit(chance: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(chance / (1 - chance)))


def is_zero_or_one(values: Array) -> bool:
    """Most that are not show it at once."""
    return all(np.all((part == 0) | (part == 1)) for part in (values[:100], values))


def filled(values: Array) -> Array:
    """With 0 for NaN. They are not copied if they have none."""
    gaps = np.isnan(values)
    return np.where(gaps, 0.0, values) if gaps.any() else values
