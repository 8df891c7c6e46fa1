"""Arithmetic on the spline learner's tall tables, which takes most of its time.

The tables are in single precision, which is twice as fast, and far finer than sampling error.
"""

import numpy as np

from sktmle._typing import Array
from sktmle.targeting import blocks

# Rows summed at a time. Their copies stay in the cache, and rounding errors cannot pile up.
_BATCH_ROWS = 2048
# Added to a Gram matrix's diagonal, as a share. It outweighs rounding, which could otherwise make
# the matrix of collinear columns indefinite.
_JITTER = 1e-6


def times(table: Array, values: Array) -> Array:
    """``table @ values``, without the copy in double precision that NumPy would make."""
    return np.asarray(table @ values.astype(table.dtype), dtype=float)


def gram_matrix(columns: Array, weight: Array) -> Array:
    """The weighted sums of the columns' products with each other."""
    root, gram = np.sqrt(weight).astype(columns.dtype)[:, None], np.zeros((columns.shape[1],) * 2)
    for rows in blocks(len(columns), _BATCH_ROWS):
        batch = columns[rows] * root[rows]
        gram += batch.T @ batch
    gram.flat[:: len(gram) + 1] *= 1 + _JITTER
    return gram


def cross_products(left: Array, right: Array, weight: Array) -> Array:
    """The weighted sum of each product of a column of each table."""
    weight, total = weight.astype(right.dtype)[:, None], np.zeros((left.shape[1], right.shape[1]))
    for rows in blocks(len(left), _BATCH_ROWS):
        total += left[rows].T @ (right[rows] * weight[rows])
    return total


def normal_equations(
    design: Array, y: Array, weight: Array, known: Array | None = None
) -> tuple[Array, Array]:
    """Those of weighted least squares, in double precision, as y may hold next to no noise.

    ``known`` is the Gram matrix of the design's first columns.
    """
    root, width, first = np.sqrt(weight), design.shape[1], 0 if known is None else len(known)
    gram, moment = np.zeros((width, width)), np.zeros(width)
    gram[:first, :first] = known
    for rows in blocks(len(y), _BATCH_ROWS):
        batch = design[rows].astype(float)
        batch *= root[rows, None]
        old, new = batch[:, :first], batch[:, first:]
        gram[:first, first:] += old.T @ new
        gram[first:, first:] += new.T @ new
        moment += (root[rows] * y[rows]) @ batch
    gram[first:, :first] = gram[:first, first:].T
    return gram, moment


def largest(table: Array, count: int) -> list[tuple[int, int]]:
    """The positions of the largest entries, from the largest down."""
    values = -table.ravel()
    last = min(count, len(values)) - 1
    best = np.flatnonzero(values <= np.partition(values, last)[last])
    best = best[np.argsort(values[best], kind="stable")[:count]]
    return [divmod(position, table.shape[1]) for position in best.tolist()]
