"""A raw table as finite numbers, for the presets and for the balance table."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sktmle._typing import Array, Table
from sktmle.inputs._table import as_table, column_names, get_column

_MAX_LEVELS = 50
_MAX_CELLS = 500_000_000
_NUMBERS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"}


class TableEncoder(BaseEstimator):
    """Standardise numbers and dates, flag and fill their gaps, and spread categories out.

    Columns keep their order and go by position. The outcome is never used. The output is always
    an array, whatever scikit-learn's ``transform_output`` says.
    """

    def fit(self, X: Table, y: Any = None) -> Self:
        X = as_table(X)
        if X.shape[0] * X.shape[1] > _MAX_CELLS:
            raise ValueError(
                f"The presets need X as a dense table, and {X.shape[0]:,} by {X.shape[1]:,} is "
                "too large. Pass learners of your own, which get sparse X as it is."
            )
        names = column_names(X) or [f"x{j}" for j in range(X.shape[1])]
        self.columns_ = [_fit_column(str(n), get_column(X, j)) for j, n in enumerate(names)]
        return self

    def fit_transform(self, X: Table, y: Any = None) -> Array:
        return self.fit(X).transform(X)

    def transform(self, X: Table) -> Array:
        X = as_table(X)
        encoded = np.empty((X.shape[0], len(self.get_feature_names_out())), dtype=np.float32)
        start = 0
        for j, column in enumerate(self.columns_):
            block = column.encode(get_column(X, j))
            encoded[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return encoded

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        return np.array([name for column in self.columns_ for name in column.names], dtype=object)

    def describe_cut(self, X: Table, position: int, below: Array) -> tuple[str, str]:
        """Words for the rows ``below`` a cut in an output column, and for the rest."""
        outputs = [(j, k) for j, c in enumerate(self.columns_) for k in range(len(c.names))]
        j, k = outputs[position]
        return self.columns_[j].describe_cut(get_column(X, j), k, below)


@dataclass(frozen=True)
class _Numeric:
    names: list[str]  # a second name means that gaps are flagged
    centre: float
    scale: float

    def encode(self, column: pd.Series) -> Array:
        values = _numbers(column, self.names[0])
        gaps = np.isnan(values)
        filled = np.where(gaps, 0.0, (values - self.centre) / self.scale)
        return np.column_stack([filled, gaps][: len(self.names)])

    def describe_cut(self, column: pd.Series, k: int, below: Array) -> tuple[str, str]:
        name = self.names[0]
        if k:
            return f"{name} present", f"{name} missing"
        values = np.nan_to_num(_numbers(column, name), nan=self.centre)
        low, high = values[below].max(), values[~below].min()
        if _is_time(column):
            text = str(column[below].dropna().max()).removesuffix(" 00:00:00")
        else:  # the shortest number that makes the same cut
            cuts = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 16))
            text = f"{next((c for c in cuts if low <= c < high and high - low != 1), low):.15g}"
        return f"{name} <= {text}", f"{name} > {text}"


@dataclass(frozen=True)
class _Categorical:
    names: list[str]
    levels: list[str]

    def encode(self, column: pd.Series) -> Array:
        codes = pd.Index(self.levels).get_indexer(_labels(column))
        return np.asarray(codes[:, None] == np.arange(len(self.levels)))

    def describe_cut(self, column: pd.Series, k: int, below: Array) -> tuple[str, str]:
        name, level = self.names[k][: -len(self.levels[k]) - 1], self.levels[k]
        return f"{name} != {level!r}", f"{name} == {level!r}"


def _fit_column(name: str, column: pd.Series) -> _Numeric | _Categorical:
    if not _is_numeric(column):
        counts = (
            _labels(column).value_counts(sort=False).sort_values(ascending=False, kind="stable")
        )
        # Levels seen once, and the rarest beyond the limit, share the all-zero row.
        levels = list(counts.index[: min(max((counts > 1).sum(), 1), _MAX_LEVELS)])
        levels = levels[:1] if len(counts) == 2 else levels
        return _Categorical([f"{name}={level}" for level in levels], levels)
    values = _numbers(column, name)
    known = values[~np.isnan(values)]
    names = [name] + [f"{name} is missing"] * (len(known) < len(values))
    if not len(known):
        return _Numeric(names, 0.0, 1.0)
    return _Numeric(names, float(np.median(known)), float(known.std()) or 1.0)


def _is_numeric(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return _is_time(column) or pd.api.types.infer_dtype(column.dropna()) in _NUMBERS


def _is_time(column: pd.Series) -> bool:
    kinds = ("datetime64", "datetime", "date", "timedelta64", "timedelta")
    return pd.api.types.infer_dtype(column) in kinds


def _numbers(column: pd.Series, name: str) -> Array:
    if _is_time(column):
        if not pd.api.types.infer_dtype(column).startswith("timedelta"):
            column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
        column = pd.to_timedelta(column).dt.total_seconds()
    values = np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    if np.isinf(values).any():
        raise ValueError(f"Column {name!r} of X holds infinity. Correct it, or mark it as NaN.")
    return values


def _labels(column: pd.Series) -> pd.Series:
    return column.astype(object).map(str).where(column.notna().to_numpy(), "<missing>")
