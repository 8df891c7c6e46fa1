"""The chance of stopping in each of some ordered bins, given X, from one classifier."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sktmle._typing import Array, Learner, Table
from sktmle.inputs import append_columns, first_columns, get_column, take
from sktmle.learners.engine import (
    fit_learner,
    is_logistic,
    keeping_last_columns,
    predict_probabilities,
    prepared,
    subset,
    with_treatment,
)

_MAX_CELLS = 400_000_000  # of the table of hazard rows
_CHUNK_CELLS = 4_000_000  # 32 MB of hazard rows, predicted at a time
_LEAST_HAZARD = 1e-6


@dataclass
class DiscreteHazard:
    """P(a row stops in bin t | it reached bin t, X), for the first ``count`` bins.

    The classifier's table has a row for each observation and each of those bins that it reaches.
    It holds X, then the bin's number and any ``baseline``, then for logistic regressions an
    indicator of each bin. The last ``pooled`` columns of X stay last.
    """

    classifier: Learner  # None if the rows all stop at once, or none does
    count: int
    one_hot: bool = False
    odds_factor: float = 1.0  # undoes the sampling of rows
    baseline: Array | None = None  # each bin's unadjusted log odds
    pooled: int = 0

    @classmethod
    def fit(
        cls,
        learner: Learner,
        X: Table,
        bins: Array,
        weight: Array | None,
        groups: Array | None,
        *,
        count: int,
        max_rows: int | None,
        seed: int,
        stops: Array | bool = True,
        baseline: Array | None = None,
        pooled: int = 0,
    ) -> Self:
        """A row passes through as many as its ``bins``, and then ``stops`` or is censored."""
        model = cls(None, count, is_logistic(learner), baseline=baseline, pooled=pooled)
        bins = np.minimum(bins, count)
        if not (len(stopped := np.flatnonzero((bins < count) & stops)) and bins.any()):
            model.odds_factor = 1 / _LEAST_HAZARD if len(stopped) else _LEAST_HAZARD
            return model
        rows, at = model._training_rows(bins, stopped, X.shape[1], max_rows, seed)
        table = model._table(take(X, rows), at)
        model.classifier = fit_learner(
            prepared(keeping_last_columns(learner, table.shape[1] - X.shape[1]), seed),
            table,
            (bins[rows] == at).astype(int),
            subset(weight, rows),
            rows if groups is None else groups[rows],
        )
        return model

    def predict(self, X: Table) -> Array:
        """Rows by bins."""
        n, k = X.shape[0], self.count
        stop = np.full((n, k), 0.5)
        if self.classifier is not None:
            cells = n * k * (X.shape[1] + 1 + self.one_hot * k)
            for rows in np.array_split(np.arange(n), min(n, 1 + cells // _CHUNK_CELLS)):
                table = self._table(take(X, np.repeat(rows, k)), np.tile(np.arange(k), len(rows)))
                stop[rows] = predict_probabilities(self.classifier, table)[:, 1].reshape(-1, k)
        stop = stop * self.odds_factor / (stop * self.odds_factor + 1 - stop)
        return np.asarray(np.clip(stop, _LEAST_HAZARD, 1 - _LEAST_HAZARD))

    def _training_rows(
        self, bins: Array, stops: Array, n_columns: int, max_rows: int | None, seed: int
    ) -> tuple[Array, Array]:
        """The observation and the bin of each."""
        n_passes = int(bins.sum())
        n_kept_stops, n_kept_passes = len(stops), n_passes
        if max_rows is not None and len(stops) + n_passes > max_rows:
            n_kept_stops = min(len(stops), max_rows // 2)
            n_kept_passes = min(n_passes, max_rows - n_kept_stops)
        n_rows = n_kept_stops + n_kept_passes
        if n_rows * (n_columns + 1 + self.one_hot * self.count) > _MAX_CELLS:
            raise ValueError(
                f"n_bins gives {n_rows:,} hazard rows of {n_columns} columns, too many for "
                "memory. Lower n_bins, or set max_rows."
            )
        self.odds_factor = (n_kept_passes / n_passes) / (n_kept_stops / len(stops))
        rng = np.random.default_rng(seed)
        stops = np.sort(rng.choice(stops, n_kept_stops, replace=False))
        passes = np.sort(rng.choice(n_passes, n_kept_passes, replace=False))
        ends = np.cumsum(bins)
        passers = np.searchsorted(ends, passes, side="right")
        return np.r_[passers, stops], np.r_[passes - (ends - bins)[passers], bins[stops]]

    def _table(self, X: Table, at: Array) -> Table:
        columns = {"hazard_bin": at.astype(np.float32)}
        if self.baseline is not None:
            columns["hazard_baseline"] = self.baseline[at].astype(np.float32)
        if self.one_hot:
            for k in range(self.count):
                columns[f"hazard_bin_{k}"] = (at == k).astype(np.float32)
        if not self.pooled:
            return append_columns(X, columns)
        arms = [get_column(X, j).to_numpy(float) for j in range(X.shape[1])[-self.pooled :]]
        table = append_columns(first_columns(X, X.shape[1] - self.pooled), columns)
        return with_treatment(table, np.arange(1, self.pooled + 1) @ np.array(arms), self.pooled)


def survival(hazards: Array) -> Array:
    """Rows by bins: the chance of getting past each."""
    return np.asarray(np.cumprod(1 - hazards, axis=1))
