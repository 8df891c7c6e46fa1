"""Keeps the columns that we add to X, such as a hazard's bin, through a user's Pipeline."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from sktmle._typing import Array, Learner, Table
from sktmle.inputs._table import (
    append_columns,
    as_dense,
    column_names,
    first_columns,
    get_column,
    take,
    with_names,
)


def with_treatment(X: Table, treatment: Array | int, count: int) -> Table:
    """X with ``count`` more columns, which indicate each level of the treatment but the first."""
    names = ["T"] if count == 1 else [f"T{level + 1}" for level in range(count)]
    codes = np.broadcast_to(treatment, X.shape[0])
    columns = {name: 1.0 * (codes == level) for level, name in enumerate(names, start=1)}
    return append_columns(X, columns) if count else X


def treatment_of(X: Array, count: int) -> Array:
    """The levels that ``with_treatment`` put in the last columns."""
    return np.asarray(X[:, X.shape[1] - count :] @ np.arange(1, count + 1), dtype=int)


def keeping_last_columns(learner: Learner, count: int) -> Learner:
    """A copy whose Pipelines cannot select away the last columns, which we add to X."""
    if isinstance(learner, Pipeline) and len(learner) > 1:
        head = _KeepLastColumns(clone(learner[:-1]), count)
        return Pipeline([("_head", head), (learner.steps[-1][0], clone(learner[-1], safe=False))])
    learner = clone(learner, safe=False)
    for name in ("regressor", "classifier", "estimator"):
        inner = getattr(learner, name, None)
        if hasattr(inner, "fit") and not _tunes_transformers(learner, inner):
            setattr(learner, name, keeping_last_columns(inner, count))
    if hasattr(getattr(learner, "preprocessor", None), "fit"):
        learner.preprocessor = _KeepLastColumns(learner.preprocessor, count)
    if isinstance(getattr(learner, "estimators", None), list):
        learner.estimators = [(k, keeping_last_columns(m, count)) for k, m in learner.estimators]
    return learner


def _tunes_transformers(search: Learner, inner: Learner) -> bool:
    """Does a search name the steps that wrapping would hide from it?"""
    grids = getattr(search, "param_grid", getattr(search, "param_distributions", []))
    steps = {key.split("__")[0] for grid in np.atleast_1d(grids) for key in grid}
    return isinstance(inner, Pipeline) and bool(steps - {inner.steps[-1][0]})


class _KeepLastColumns(BaseEstimator):
    """Apply a transformer, and put the last columns back if its output ignores them."""

    def __init__(self, transformer: Learner, count: int) -> None:
        self.transformer = transformer
        self.count = count

    def fit(self, X: Table, y: Array | None = None) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Table, y: Array | None = None) -> Table:
        self.transformer_ = clone(self.transformer)
        output = self.transformer_.fit_transform(X, y)
        extremes = [f(v) for v in self._last(X).values() for f in (np.argmin, np.argmax)]
        rows = np.r_[extremes, np.linspace(0, X.shape[0] - 1, 20).astype(int)]
        probe = take(X, rows)
        shuffled = {k: np.roll(v, 1) for k, v in self._last(probe).items()}
        altered = append_columns(first_columns(probe, X.shape[1] - self.count), shuffled)
        if names := column_names(probe):
            altered = with_names(altered, names)
        before, after = (self.transformer_.transform(table) for table in (probe, altered))
        self.dropped_ = all(
            get_column(before, j)
            .reset_index(drop=True)
            .equals(get_column(after, j).reset_index(drop=True))
            for j in range(before.shape[1])
        )
        return self._restored(output, X)

    def transform(self, X: Table) -> Table:
        return self._restored(self.transformer_.transform(X), X)

    def _restored(self, output: Table, X: Table) -> Table:
        return append_columns(output, self._last(X)) if self.dropped_ else output

    def _last(self, X: Table) -> dict[str, Array]:
        positions = range(X.shape[1] - self.count, X.shape[1])
        return {f"added_{j}": as_dense(get_column(X, j)) for j in positions}
