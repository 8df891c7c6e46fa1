"""The chance of stopping in each of some ordered bins, given X, from one classifier."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sktmle._typing import Array, Learner, Table
from sktmle.inputs import append_columns, take
from sktmle.learners.engine import (
    fit_learner,
    is_logistic,
    keeping_last_columns,
    predict_probabilities,
    prepared,
    subset,
)

_MAX_CELLS = 400_000_000  # of the table of hazard rows
_CHUNK_CELLS = 4_000_000  # 32 MB of hazard rows, predicted at a time
_LEAST_HAZARD = 1e-6


@dataclass
class DiscreteHazard:
    """P(a row stops in bin t | it reached bin t, X), for the first ``count`` bins.

    The classifier's table has a row for each observation and each of those bins that it reaches.
    It holds X, then the bin's number, then for logistic regressions an indicator of each bin.
    """

    classifier: Learner  # None if the rows all stop at once, or none does
    count: int
    one_hot: bool = False
    odds_factor: float = 1.0  # undoes the sampling of rows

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
    ) -> Self:
        """A row whose bin is ``count`` or more passes through them all."""
        model, bins = cls(None, count, is_logistic(learner)), np.minimum(bins, count)
        if bins.min() == count or bins.max() == 0:
            model.odds_factor = _LEAST_HAZARD if bins.any() else 1 / _LEAST_HAZARD
            return model
        rows, at = model._training_rows(bins, X.shape[1], max_rows, seed)
        columns = model._bin_columns(at)
        model.classifier = fit_learner(
            prepared(keeping_last_columns(learner, len(columns)), seed),
            append_columns(take(X, rows), columns),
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
                bins = self._bin_columns(np.tile(np.arange(k), len(rows)))
                table = append_columns(take(X, np.repeat(rows, k)), bins)
                stop[rows] = predict_probabilities(self.classifier, table)[:, 1].reshape(-1, k)
        stop = stop * self.odds_factor / (stop * self.odds_factor + 1 - stop)
        return np.asarray(np.clip(stop, _LEAST_HAZARD, 1 - _LEAST_HAZARD))

    def _training_rows(
        self, bins: Array, n_columns: int, max_rows: int | None, seed: int
    ) -> tuple[Array, Array]:
        """The observation and the bin of each."""
        stops, n_passes = np.flatnonzero(bins < self.count), int(bins.sum())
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

    def _bin_columns(self, at: Array) -> dict[str, Array]:
        columns = {"hazard_bin": at.astype(np.float32)}
        if self.one_hot:
            for k in range(self.count):
                columns[f"hazard_bin_{k}"] = (at == k).astype(np.float32)
        return columns


def survival(hazards: Array) -> Array:
    """Rows by bins: the chance of getting past each."""
    return np.asarray(np.cumprod(1 - hazards, axis=1))
