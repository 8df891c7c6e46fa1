"""A raw table as finite numbers, for the presets and for the balance table."""

import copy
from collections.abc import Iterable
from typing import Any, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.base import BaseEstimator

from sktmle._typing import Array, Table, Vector
from sktmle.exceptions import DataWarning, warn
from sktmle.inputs._columns import Categorical, Column, Numeric, labels_of
from sktmle.inputs._meanings import case_matters, fit_column, is_rough, may_hide_levels
from sktmle.inputs._reading import read_labels
from sktmle.inputs._table import as_table, column_labels, get_column

_MAX_CELLS = 500_000_000  # 2 GB in single precision

Whole: TypeAlias = tuple[Table, Array]  # a table, and the positions of its rows that have weight


class TableEncoder(BaseEstimator):
    """Read each column for what it holds, standardise amounts, and spread categories out.

    Columns keep their order and go by position. ``fit`` never uses the outcome. The output is
    always an array, whatever scikit-learn's ``transform_output`` says. With ``level_codes``, a
    category with many levels gets a column of codes, which only ``LevelEffects`` can read.
    """

    def __init__(self, level_codes: bool = False) -> None:
        self.level_codes = level_codes

    def fit(self, X: Table, y: Vector = None) -> Self:
        return self.fit_sample(X, None)

    def fit_sample(self, X: Table, whole: Whole | None) -> Self:
        """Numbers are scaled on X. Other columns are read from the ``whole`` that it is part of."""
        X = as_table(X)
        if X.shape[0] * X.shape[1] > _MAX_CELLS:
            raise ValueError(
                f"The presets need X as a dense table, and {X.shape[0]:,} by {X.shape[1]:,} is "
                "too large. Pass learners of your own, which get sparse X as it is."
            )
        self._names = column_labels(X)
        self.columns_: list[Column] = []
        self._concerns: list[str] = []
        self._doubtful: list[int] = []
        for j, name in enumerate(self._names):
            column = _fullest(X, j, whole)
            encoding, concern = fit_column(name, column, self.level_codes)
            self.columns_.append(encoding)
            self._concerns.append(concern and f"Column {name!r} of X {concern}")
            self._doubtful += [j] * may_hide_levels(column, encoding)
        return self

    def hidden_levels(
        self, X: Table, encoded: Array, rows: Array, y: Array, has_clusters: bool
    ) -> tuple[int, ...]:
        """The columns whose exact values, in these rows, predict y as their encoding cannot.

        Any amount that describes a cluster would pass for a code, so amounts are then left alone.
        """
        ranks, found = rankdata(y) if self._doubtful else y, []
        ends = np.cumsum([len(column.names) for column in self.columns_])
        for j in self._doubtful:
            if not isinstance(column := self.columns_[j], Numeric):
                found += [j] * case_matters(get_column(X, j).iloc[rows], ranks)
            elif not has_clusters:
                found += [j] * is_rough(encoded[rows, ends[j] - len(column.names)], ranks)
        return tuple(found)

    def with_levels(self, X: Table, positions: Iterable[int], whole: Whole | None) -> Self:
        """A copy for which each exact value in these columns is a level too."""
        other = copy.copy(self)
        other.columns_ = list(self.columns_)
        for j in positions:
            column = get_column(X, j) if whole is None else get_column(whole[0], j).iloc[whole[1]]
            other.columns_[j] = fit_column(self._names[j], column, self.level_codes, True)[0]
        return other

    def fit_transform(self, X: Table, y: Vector = None) -> Array:
        return self.fit(X).transform(X)

    def transform(self, X: Table) -> Array:
        X = as_table(X)
        encoded = np.empty((X.shape[0], len(self.get_feature_names_out())), np.float32, "F")
        start, largest = 0, np.finfo(np.float32).max
        for j, (name, column) in enumerate(zip(column_labels(X), self.columns_, strict=True)):
            block = column.encode(get_column(X, j).rename(name))
            encoded[:, start : start + block.shape[1]] = np.clip(block, -largest, largest)
            start += block.shape[1]
        return np.ascontiguousarray(encoded)  # one transposition beats writing across the rows

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        return np.array([name for column in self.columns_ for name in column.names], dtype=object)

    def summary(self) -> pd.DataFrame:
        """How each column was read, how many columns it became, and any concern about it."""
        table = {
            "read_as": [column.description for column in self.columns_],
            "n_outputs": [len(column.names) for column in self.columns_],
            "concern": self._concerns,
        }
        return pd.DataFrame(table, pd.Index(self._names, name="column"))

    def warn_of_concerns(self) -> None:
        for concern in filter(None, self._concerns):
            warn(concern, DataWarning)

    def code_columns(self) -> tuple[int, ...]:
        """The positions of the outputs that are level codes."""
        ends = np.cumsum([len(column.names) for column in self.columns_])
        pairs = zip(ends, map(labels_of, self.columns_), strict=True)
        return tuple(int(end - 1) for end, labels in pairs if labels and labels.coded is not None)

    def without_codes(self, X: Table) -> Array:
        return np.delete(self.transform(X), self.code_columns(), axis=1)

    def many_levels(self, X: Table) -> dict[str, tuple[Array, Array]]:
        """For each category that has codes: each row's level, and the levels' other views."""
        found = {}
        for j in (self.sources()[k][0] for k in self.code_columns()):
            column, labels = get_column(X, j), cast(Categorical, labels_of(self.columns_[j]))
            levels = read_labels(column, labels.is_tidied)[0]
            examples = column.iloc[np.unique(levels, return_index=True)[1]].rename(self._names[j])
            others = [part.encode(examples) for part in getattr(self.columns_[j], "parts", ())[:-1]]
            found[self._names[j]] = levels, np.hstack([np.ones((len(examples), 1)), *others])
        return found

    def sources(self) -> list[tuple[int, int]]:
        """For each output: its column of X, and its place among that column's outputs."""
        return [(j, k) for j, column in enumerate(self.columns_) for k in range(len(column.names))]

    def describe_cut(self, X: Table, position: int, below: Array) -> tuple[str, str]:
        """Words for the rows ``below`` a cut in an output column, and for the rest."""
        j, k = self.sources()[position]
        return self.columns_[j].describe_cut(get_column(X, j).rename(self._names[j]), k, below)


def _fullest(X: Table, position: int, whole: Whole | None) -> pd.Series:
    """A sample tells the scale of numbers, but not what levels and spellings there are."""
    column = get_column(X, position)
    if whole is None or column.dtype.kind in "biuf" or len(whole[1]) == len(column):
        return column
    return get_column(whole[0], position).iloc[whole[1]]
