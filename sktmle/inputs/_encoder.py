"""A raw table as finite numbers, for the presets and for the balance table."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sktmle._typing import Array, Table, Vector
from sktmle.exceptions import DataWarning, warn
from sktmle.inputs._columns import fit_column, labels_of
from sktmle.inputs._reading import read_labels
from sktmle.inputs._table import as_table, column_labels, get_column

_MAX_CELLS = 500_000_000  # 2 GB in single precision


class TableEncoder(BaseEstimator):
    """Read each column for what it holds, standardise amounts, and spread categories out.

    Columns keep their order and go by position. The outcome is never used. The output is always
    an array, whatever scikit-learn's ``transform_output`` says. With ``level_codes``, a category
    with many levels gets a column of codes, which only ``LevelEffects`` can make sense of.
    """

    def __init__(self, level_codes: bool = False) -> None:
        self.level_codes = level_codes

    def fit(self, X: Table, y: Vector = None) -> Self:
        X = as_table(X)
        if X.shape[0] * X.shape[1] > _MAX_CELLS:
            raise ValueError(
                f"The presets need X as a dense table, and {X.shape[0]:,} by {X.shape[1]:,} is "
                "too large. Pass learners of your own, which get sparse X as it is."
            )
        names = column_labels(X)
        fits = [
            fit_column(name, get_column(X, j), self.level_codes) for j, name in enumerate(names)
        ]
        self.columns_ = [column for column, _ in fits]
        self._concerns = [
            concern and f"Column {name!r} of X {concern}"
            for name, (_, concern) in zip(names, fits, strict=True)
        ]
        self._names = names
        return self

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

    def many_levels(self, X: Table) -> dict[str, Array]:
        """Each row's level, in each category that has codes."""
        coded = [self.sources()[k][0] for k in self.code_columns()]
        return {self._names[j]: read_labels(get_column(X, j))[0] for j in coded}

    def sources(self) -> list[tuple[int, int]]:
        """For each output: its column of X, and its place among that column's outputs."""
        return [(j, k) for j, column in enumerate(self.columns_) for k in range(len(column.names))]

    def describe_cut(self, X: Table, position: int, below: Array) -> tuple[str, str]:
        """Words for the rows ``below`` a cut in an output column, and for the rest."""
        j, k = self.sources()[position]
        return self.columns_[j].describe_cut(get_column(X, j).rename(self._names[j]), k, below)
