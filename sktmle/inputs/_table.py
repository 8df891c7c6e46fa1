"""The few things done to X. Each keeps the table's own type, names and dtypes."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import singledispatch
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from sktmle._progress import tracked
from sktmle._typing import Array, Table

# 16 MB of doubles: small beside a large table, yet enough to hide the cost of each call.
_BLOCK_CELLS = 2_000_000
_FEWEST_ROWS = 10_000  # in a block, so that a wide table does not take a call for every few


def is_frame(X: Table) -> bool:
    if isinstance(X, np.ndarray):  # the commonest case, which narwhals is slow to rule out
        return False
    return isinstance(X, pd.DataFrame) or nw.dependencies.is_into_dataframe(X)


def as_array(values: Any, dtype: type | None = None) -> Array:
    """Like ``np.asarray``, but the masked cells of a masked array become NaN."""
    if not np.ma.is_masked(values):
        return np.asarray(values, dtype=dtype)
    kind = values.dtype.kind
    if kind in "mM":
        return np.asarray(values.filled(np.array("NaT", dtype=values.dtype)))
    holder = values.dtype if kind in "fc" else float if kind in "biu" else object
    return np.asarray(values.astype(holder).filled(np.nan), dtype=dtype)


@singledispatch
def as_table(X: Table) -> Table:
    """Check that X is a table with rows and columns."""
    if X is None:
        raise ValueError("X is None. Pass the covariates as an array or a data frame.")
    if hasattr(X, "collect") and not is_frame(X):
        raise ValueError("X is a lazy frame. Pass X.collect().")
    if sparse.issparse(X):
        X = X.tocsr()
    elif not is_frame(X):
        X = _from_rows(X) if isinstance(X, list | tuple) else as_array(X)
    elif isinstance(X, pd.DataFrame):
        X = X.set_axis([str(name) for name in X.columns], axis=1) if _has_odd_names(X) else X
        for j in np.flatnonzero([_is_view(dtype) for dtype in X.dtypes]).tolist():
            plain = _plain(nw.dependencies.get_pyarrow().array(X.iloc[:, j]))
            (X := X.copy(deep=False)).isetitem(j, pd.arrays.ArrowExtensionArray(plain))
    elif nw.dependencies.is_pyarrow_table(X):
        for j in np.flatnonzero([_is_view(field.type) for field in X.schema]).tolist():
            X = X.set_column(j, X.schema[j].name, _plain(X.column(j)))
    if len(X.shape) != 2:
        raise ValueError(
            f"X must be 2-D, rows by columns, and has shape {X.shape}. Reshape your data: "
            "X.reshape(-1, 1) makes one column."
        )
    if getattr(getattr(X, "dtype", None), "kind", "") == "c":
        raise ValueError("Complex data not supported: X holds complex numbers.")
    for count, what in zip(X.shape, ("sample(s)", "feature(s)"), strict=True):
        if count == 0:
            raise ValueError(
                f"X has no {'rows' if what == 'sample(s)' else 'columns'}: 0 {what} "
                f"(shape={tuple(X.shape)}) while a minimum of 1 is required."
            )
    return X


def _from_rows(rows: Sequence[Any]) -> Array:
    """NumPy would turn a mixed list's numbers into text, and pad all cells to the longest."""
    cells = np.asarray(rows, dtype=object)
    has_text = any(issubclass(own, str | bytes) for own in set(map(type, cells.flat)))
    return cells if has_text else as_array(rows)


def _is_view(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and bool(re.search("(string|binary)_view", str(dtype)))


def _plain(column: Any) -> Any:
    """Arrow cannot select rows from its view types, even inside others, and can from plain ones."""
    plain = nw.dependencies.get_pyarrow().array(column.to_pylist())
    return plain.dictionary_encode() if str(column.type).startswith("dictionary") else plain


def _has_odd_names(X: pd.DataFrame) -> bool:
    """scikit-learn refuses a mix of text and other names, and NumPy's text counts as other."""
    types = set(map(type, X.columns))
    return types != {str} and any(issubclass(own, str) for own in types)


@singledispatch
def column_names(X: Table) -> list[Any] | None:
    if isinstance(X, pd.DataFrame):
        return list(X.columns)
    return list(nw.from_native(X).columns) if is_frame(X) else None


def column_labels(X: Table) -> list[str]:
    """A name for each column, for messages and tables."""
    return [str(name) for name in column_names(X) or (f"x{j}" for j in range(X.shape[1]))]


def with_names(X: Table, names: list[str]) -> Table:
    if isinstance(X, pd.DataFrame):
        return X.set_axis(names, axis=1)
    frame = nw.from_native(X)
    return frame.rename(dict(zip(frame.columns, names, strict=True))).to_native()


@singledispatch
def take(X: Table, rows: Array) -> Table:
    """The rows at these positions."""
    if isinstance(X, pd.DataFrame):
        return X.iloc[rows]
    if isinstance(X, np.ndarray):
        return X.take(rows, axis=0)
    return nw.from_native(X)[rows].to_native() if is_frame(X) else X[rows]


def own_copy(X: Table) -> Table:
    """One that the caller cannot change. Other tables are never changed in place, or are lazy."""
    if isinstance(X, pd.DataFrame | np.ndarray) or sparse.issparse(X):
        return X.copy(order="K") if isinstance(X, np.ndarray) else X.copy()
    return nw.from_native(X).clone().to_native() if is_frame(X) else X


def first_columns(X: Table, count: int) -> Table:
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, :count]
    return nw.from_native(X)[:, :count].to_native() if is_frame(X) else X[:, :count]


@singledispatch
def get_column(X: Table, position: int) -> pd.Series:
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, position]
    if sparse.issparse(X):
        return pd.Series(X[:, [position]].toarray().ravel())
    return as_series(nw.from_native(X)[:, position].to_native() if is_frame(X) else X[:, position])


def as_series(values: Any) -> pd.Series:
    """One column of any library, as a pandas Series."""
    if isinstance(values, pd.Series):
        return values
    if nw.dependencies.is_into_series(values):
        series = nw.from_native(values, series_only=True)
        if series.dtype in (nw.Categorical, nw.Enum):
            return pd.Series(series.to_list(), dtype="category")
        if zone := getattr(series.dtype, "time_zone", None):
            moments = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            return pd.Series(moments).dt.tz_localize("UTC").dt.tz_convert(zone)
        plain = series.dtype.is_numeric() or series.dtype.is_temporal()
        plain = plain and series.dtype not in (nw.Int128, nw.UInt128)  # which NumPy lacks
        values = series.to_numpy() if plain else series.to_list()
    return pd.Series(values)


@singledispatch
def append_columns(X: Table, columns: Mapping[str, Array]) -> Table:
    """X with numeric columns added at its end, under names that it does not use yet."""
    if not columns:
        return X
    names = column_names(X)
    if names is None:
        block = np.column_stack(list(columns.values()))
        if sparse.issparse(X):
            return sparse.hstack([X, block], format="csr")
        if X.dtype.kind in "US":
            X = X.astype(object)
        return np.hstack([X, block.astype(X.dtype) if X.dtype.kind == "f" else block])
    added = {}
    for label, values in columns.items():
        name: Any = label if isinstance(names[0], str) else len(names)
        while name in names:
            name += "_" if isinstance(name, str) else 1
        names.append(name)
        added[name] = values
    if isinstance(X, pd.DataFrame):
        return pd.concat([X.reset_index(drop=True), pd.DataFrame(added)], axis=1)
    frame = nw.from_native(X)
    new = [nw.new_series(k, v, backend=frame.implementation) for k, v in added.items()]
    return frame.with_columns(new).to_native()


@singledispatch
def blanked(X: Table, positions: list[int]) -> Table:
    """X with these columns made constant, for learners that look for them by name or place."""
    if sparse.issparse(X):
        return X.multiply(~np.isin(np.arange(X.shape[1]), positions)).tocsr()
    X = X.copy() if isinstance(X, pd.DataFrame | np.ndarray) else X
    for j in positions:
        rows = np.full(X.shape[0], _plainest_row(get_column(X, j)))
        if isinstance(X, np.ndarray):
            X[:, j] = X[rows, j]
        elif isinstance(X, pd.DataFrame):
            X.isetitem(j, X.iloc[rows, j].array)
        else:
            frame = nw.from_native(X, eager_only=True)
            X = frame.with_columns(frame[:, j][rows]).to_native()
    return X


def _plainest_row(column: pd.Series) -> int:
    """Any transformer takes a value that it has met, and a small number upsets no solver."""
    size = column.astype(float).abs() if column.dtype.kind in "iuf" else 0 * column.isna()
    return int(np.where(column.isna(), np.inf, size).argmin())


def as_dense(X: Table) -> Array:
    return np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=float)


def remember_columns(estimator: Any, X: Table) -> None:
    """Set scikit-learn's ``n_features_in_`` and ``feature_names_in_``."""
    estimator.n_features_in_ = X.shape[1]
    names = column_names(X)
    if names and isinstance(names[0], str):
        estimator.feature_names_in_ = np.asarray(names, dtype=object)
    else:
        vars(estimator).pop("feature_names_in_", None)


def as_fitted_table(estimator: Any, X: Table) -> Table:
    """Check that X has the columns that the estimator was fitted on."""
    X = as_table(X)
    names, fitted = column_names(X), list(getattr(estimator, "feature_names_in_", []))
    if names and fitted and names != fitted:
        raise ValueError(
            "The feature names should match those that were passed during fit, in the same "
            f"order. Fitted on {fitted}, and X has {names}."
        )
    if X.shape[1] != getattr(estimator, "n_features_in_", X.shape[1]):
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )
    return X


@singledispatch
def by_block(X: Table, function: Callable[..., Any], *vectors: Array | None) -> Iterator[Any]:
    """``function(block, *vectors)`` for each block in turn, with those rows of each vector."""
    n_rows, size = X.shape[0], max(_BLOCK_CELLS // max(X.shape[1], 1), _FEWEST_ROWS)
    for start in tracked(starts := range(0, n_rows, size), "Blocks of rows", len(starts)):
        stop = min(start + size, n_rows)
        block = X if size >= n_rows else _run_of_rows(X, start, stop)
        yield function(block, *between(vectors, start, stop))


def _run_of_rows(X: Table, start: int, stop: int) -> Table:
    if isinstance(X, pd.DataFrame):
        return X.iloc[start:stop]
    return X[start:stop] if isinstance(X, np.ndarray) else take(X, np.arange(start, stop))


def between(vectors: Sequence[Array | None], start: int, stop: int) -> list[Array | None]:
    return [None if vector is None else vector[start:stop] for vector in vectors]


def by_row(
    X: Table, function: Callable[..., Sequence[Array]], *vectors: Array | None
) -> list[Array]:
    """For all rows of X, the arrays that the function gives for the rows of a block."""
    whole: list[Array] = []
    start = 0
    for parts in by_block(X, function, *vectors):
        whole = whole or [np.empty_like(p, shape=(X.shape[0], *p.shape[1:])) for p in parts]
        for array, part in zip(whole, parts, strict=True):
            array[start : start + len(part)] = part
        start += len(parts[0])
    return whole


def summed(X: Table, function: Callable[..., Array], *vectors: Array | None) -> Array:
    """The total of what the function gives for each block."""
    return np.asarray(sum(by_block(X, function, *vectors)))
