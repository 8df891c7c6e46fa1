"""Each row's predicted hazards of an event and of censoring, at any time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sktmle._typing import Array, Table
from sktmle.inputs import as_array
from sktmle.targeting import KaplanMeier, movable


@dataclass(frozen=True)
class CumulativeHazard:
    edges: Array
    table: Array  # edges by rows

    @classmethod
    def unadjusted(cls, n_rows: int) -> Self:
        return cls(np.empty(0), np.empty((0, n_rows)))

    @classmethod
    def given(cls, hazards: Table, times: Array, n_rows: int, name: str) -> Self:
        """From a table of rows by times that was made elsewhere."""
        table = as_array(hazards, float)
        if table.shape != (shape := (n_rows, len(times))):
            raise ValueError(f"{name} must hold tables of shape {shape}; got {table.shape}.")
        if not np.all(np.abs(table - 0.5) < 0.5 + 1e-9):
            raise ValueError(f"{name} must hold hazards, which lie between 0 and 1.")
        return cls(times, np.cumsum(-np.log1p(-movable(table.T)), axis=0))

    def at(self, marginal: KaplanMeier, time: float) -> Array:
        """Between the edges it rises as the arm's marginal one does, and so too past the last."""
        k = self.edges.searchsorted(time, "right")
        start = float(marginal.cumulative(self.edges[k - 1])) if k else 0.0
        before = self.table[k - 1].astype(float) if k else np.zeros(self.table.shape[1])
        rise = float(marginal.cumulative(time)) - start
        if k == len(self.edges) or not rise:
            return before + rise
        share = rise / (marginal.cumulative(self.edges[k]) - start)
        return np.asarray(before + share * (self.table[k] - before))

    def take(self, rows: Array) -> "CumulativeHazard":
        return CumulativeHazard(self.edges, self.table[:, rows])


@dataclass(frozen=True)
class Hazards:
    """An arm's prediction of a censored outcome."""

    event: CumulativeHazard
    censoring: CumulativeHazard

    def take(self, rows: Array) -> "Hazards":
        return Hazards(self.event.take(rows), self.censoring.take(rows))
