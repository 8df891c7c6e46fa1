"""Small summaries of the data, from which a later call can tell that it was given other data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from sktmle._typing import Array, Table
from sktmle.inputs._table import column_labels, get_column, is_frame, take
from sktmle.targeting import filled

# Of rows, and the most columns. By chance, a shuffle leaves no such number of pairs in order.
_PAIRS, _COLUMNS = 256, 32
# A change of dtype or a filled gap alters the order of a few pairs, and a shuffle of half.
_MOST_CHANGED = 0.05
_UNKNOWN = 2  # the order of a pair that has a gap, beside -1, 0 and 1
_ROUNDING = 1e-4  # of the outcome's spread: as from single precision, or a text file


@dataclass(frozen=True)
class Fingerprint:
    """What is remembered of X and of the rows' labels."""

    index: int | None = None  # a hash of any pandas index
    row_order: Array | None = None
    columns: tuple[str, ...] = ()
    follows: tuple[str, ...] = ("",)  # Dask's shuffles that give the rows this order; "" for none

    @classmethod
    def of(cls, X: Table, index: pd.Index | None) -> "Fingerprint":
        if X is None:
            return cls(index_hash(index))
        return cls(index_hash(index), row_order(X), tuple(column_labels(X)))

    def reordering_message(self, X: Table) -> str:
        if self.row_order is None or not _is_reordered(row_order(X), self.row_order):
            return ""
        return (
            "X is not the table that was fitted: it has the rows in another order, or other rows "
            "or columns. Rows go by position, so undo any sorting or shuffling."
        )

    def difference(self, other: "Fingerprint") -> str:
        """Words for a sign that the two tables have different rows, or nothing."""
        if None not in (self.index, other.index) and self.index != other.index:
            return "their rows have different indexes"
        if self.row_order is None or other.row_order is None:
            return ""
        if (ours := self._by_name()) and (theirs := other._by_name()):
            pairs = np.array([[ours[name], theirs[name]] for name in ours if name in theirs])
            if len(pairs) and _is_reordered(pairs[:, 0], pairs[:, 1]):
                return "X has columns of the same names in both, and different values"
            return ""
        is_as_wide = len(self.columns) == len(other.columns)
        if is_as_wide and _is_reordered(self.row_order, other.row_order):
            return "X has different values (if only its columns differ, give them names)"
        return ""

    def _by_name(self) -> dict[str, Array]:
        if self.row_order is None or all(n == f"x{j}" for j, n in enumerate(self.columns)):
            return {}
        names = [self.columns[j] for j in _some_columns(len(self.columns))]
        return dict(zip(names, self.row_order, strict=False))


@dataclass(frozen=True)
class RowIdentity:
    """Enough to tell whether two fits were of the same rows."""

    n_rows: int
    hashes: dict[str, str | None]  # by the name of the argument
    weights: Array  # their sketch
    fingerprint: Fingerprint

    @classmethod
    def of(cls, codes: Mapping[str, Array | None], weight: Array, fingerprint: Fingerprint) -> Self:
        hashes = {
            name: None if values is None else sha256(np.ascontiguousarray(values).data).hexdigest()
            for name, values in codes.items()
        }
        weights = sketch(weight) if np.ptp(weight) else np.array([0.0, 1, 0, 0, 0])
        return cls(len(weight), hashes, weights, fingerprint)

    def difference(self, other: "RowIdentity") -> str:
        """Words for what differs, or nothing. Fits may adjust for different columns."""
        if self.n_rows != other.n_rows:
            return f"they have {self.n_rows:,} and {other.n_rows:,} rows"
        for name, own in self.hashes.items():
            if own != other.hashes[name]:
                return f"they differ in {name}"
        if not sketches_agree(self.weights, other.weights):
            return "they differ in sample_weight"
        return self.fingerprint.difference(other.fingerprint)


def sketch(values: Array) -> Array:
    """The spread, the mean and three random projections, which any real change moves."""
    values = filled(values)
    centred = values - (mean := values.mean())
    centred /= np.sqrt(len(values))
    projections = np.einsum("ij,j->i", _signs(len(values)), centred)
    return np.array([np.linalg.norm(centred), mean, *projections])


@lru_cache(maxsize=4)  # the outcomes of one design need the same ones in turn
def _signs(count: int) -> Array:
    return 2 * np.random.default_rng(0).integers(2, size=(3, count), dtype=np.int8) - 1


def sketches_agree(first: Array, second: Array) -> bool:
    rounding = _ROUNDING * first[0] + np.finfo(np.float32).eps * abs(first[1])
    return bool(np.abs(first - second).max() <= rounding)


def index_hash(index: pd.Index | None) -> int | None:
    """A number that changes with the labels of the rows, or with their order."""
    if index is None:
        return None
    hashes = pd.util.hash_pandas_object(index).to_numpy()
    return int(pd.util.hash_array(hashes + np.arange(len(index), dtype=np.uint64)).sum())


def row_order(X: Table) -> Array:
    """Columns by pairs of rows: which row of each pair has the larger value.

    Scaling a column, or holding it in another container, leaves this alone.
    """
    rows, columns = _some_rows(X), _some_columns(X.shape[1])
    first, second = np.hsplit(np.array([_ranks(get_column(rows, int(j))) for j in columns]), 2)
    return np.nan_to_num(np.sign(first - second), nan=_UNKNOWN).astype(np.int8)


def _is_reordered(order: Array, fitted: Array) -> bool:
    """Do half the columns order the rows as no fitted column did?"""
    if (order := order[:, None]).shape[0] != len(fitted):
        return False
    telling = (order != _UNKNOWN) & (fitted != _UNKNOWN) & ((order != 0) | (fitted != 0))
    changed = (telling & (order != fitted)).sum(axis=2) >= _MOST_CHANGED * telling.sum(axis=2)
    judged = np.diag(telling.any(axis=2))
    return bool(judged.any() and changed.all(axis=1)[judged].mean() >= 0.5)


def count_slopes(X: Table) -> int:
    """About how many slopes a linear model of X has. A category has one for each further level."""
    rows = _some_rows(X)
    if sparse.issparse(rows):
        return int(np.count_nonzero((rows.max(axis=0) - rows.min(axis=0)).toarray()))
    if not is_frame(rows) and rows.dtype.kind in "biuf":
        return int(np.sum(np.fmax.reduce(rows) > np.fmin.reduce(rows)))
    total = 0
    for j in range(X.shape[1]):
        column = _comparable(get_column(rows, j))
        further = max(column.nunique() - 1, 0)
        # Text with few repeats is a date or an identifier, which no model gives a slope a level.
        total += further if column.dtype.kind == "O" and further < _PAIRS / 2 else min(further, 1)
    return total


def _some_rows(X: Table) -> Table:
    return take(X, np.random.default_rng(0).integers(X.shape[0], size=2 * _PAIRS))


def _some_columns(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, _COLUMNS).astype(int))


def _comparable(column: pd.Series) -> pd.Series:
    """Numbers and times as they are, however held, and all else as text."""
    if column.dtype.kind in "biufmM":
        return column
    column = column.astype(object)
    try:
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError, OverflowError):
        return column.map(str, na_action="ignore")


def _ranks(column: pd.Series) -> Array:
    return np.asarray(_comparable(column).rank().to_numpy(dtype=float, na_value=np.nan))
