"""Ways to tell, without keeping a copy, that later data are not those that were fitted."""

from hashlib import blake2b

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.inputs._table import get_column, take

_PAIRS, _COLUMNS = 256, 32
# A change of dtype or a filled gap alters the order of a few pairs, and a shuffle of half.
_MOST_CHANGED = 0.05
_UNKNOWN = 2


def digest(values: Array) -> bytes:
    """The same for the same numbers, whether they are held in single or double precision."""
    fractions, exponents = np.frexp(np.nan_to_num(values) + 0.0)
    parts = fractions.astype(np.float32), exponents.astype(np.int16), np.isnan(values)
    return blake2b(b"".join(part.tobytes() for part in parts), digest_size=16).digest()


def row_order(X: Table) -> Array:
    """Columns by pairs of rows: which row of each pair has the larger value.

    Scaling a column, or holding it in another container, leaves this alone.
    """
    n_rows, n_columns = X.shape
    rows = take(X, np.random.default_rng(0).integers(n_rows, size=2 * _PAIRS))
    columns = np.unique(np.linspace(0, n_columns - 1, _COLUMNS).astype(int))
    first, second = np.hsplit(np.array([_ranks(get_column(rows, int(j))) for j in columns]), 2)
    return np.nan_to_num(np.sign(first - second), nan=_UNKNOWN).astype(np.int8)


def check_row_order(X: Table, fitted: Array | None) -> None:
    """Refuse an X in which most columns order the rows otherwise than the fitted table's did."""
    if fitted is None or (order := row_order(X)).shape != fitted.shape:
        return
    telling = (order != _UNKNOWN) & (fitted != _UNKNOWN) & ((order != 0) | (fitted != 0))
    changed = (telling & (order != fitted)).sum(axis=1) > _MOST_CHANGED * telling.sum(axis=1)
    if changed.sum() > telling.any(axis=1).sum() / 2:
        raise ValueError(
            "X must be the table that was fitted, and this one has other rows, or the same rows "
            "in another order. Rows go by position, so undo any sorting or shuffling."
        )


def _ranks(column: pd.Series) -> Array:
    if column.dtype.kind not in "biuf":
        column = column.astype(object)
        try:
            column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
        except (TypeError, ValueError, OverflowError):
            column = column.map(str, na_action="ignore")
    return np.asarray(column.rank(method="dense").to_numpy(dtype=float, na_value=np.nan))
