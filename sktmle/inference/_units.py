"""The independent units of a sample, which are its rows or its clusters, and sums over them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import entr

from sktmle._typing import Array
from sktmle.targeting import blocks

# Beyond this many degrees of freedom, t is within about 1% of the normal.
_MANY_ROWS = 100
_BLOCK_UNITS = 8192  # whose products are taken at once, so that no table of all is made


@dataclass(frozen=True, eq=False)
class Shares:
    """How an arm's weight is spread over the units."""

    of_units: Array
    leverage: Array  # how far each unit draws the arm's fit toward itself: its share, for a mean

    @cached_property
    def spread(self) -> float:
        return float(self.of_units @ self.of_units)

    @cached_property
    def count(self) -> float:
        """The perplexity. The plain count gives intervals that are short, and Kish's long ones."""
        return float(np.exp(entr(self.of_units).sum()))


@dataclass(frozen=True, eq=False)
class Units:
    """Those of all rows, or of a subgroup, whose estimates owe nothing to the other rows.

    Units with no weight are not in the sample. Arrays by unit leave them out.
    """

    clusters: Array | None  # of each row, numbered from 0
    weighted: Array  # for each row or cluster: does it have weight?
    are_single_rows: bool
    parent: "Units | None" = None  # of a subgroup: the units of all rows,
    rows: Array | None = None  # the subgroup's positions among those rows,
    positions: Array | None = None  # and its units' positions among those units

    @classmethod
    def of(cls, weight: Array, groups: Array | None) -> "Units":
        clusters = None if groups is None else np.unique(groups, return_inverse=True)[1]
        weighted = _summed(weight, clusters) > 0
        return cls(clusters, weighted, bool(weighted.sum() == np.count_nonzero(weight)))

    def within(self, rows: Array) -> "Units":
        members, clusters = rows, None
        if self.clusters is not None:
            members, clusters = np.unique(self.clusters[rows], return_inverse=True)
        weighted = self.weighted[members]
        positions = self._ranks[members[weighted]]
        return Units(clusters, weighted, self.are_single_rows, self, rows, positions)

    @property
    def whole(self) -> "Units":
        return self.parent or self

    @property
    def n_rows(self) -> int:
        return len(self.weighted if self.clusters is None else self.clusters)

    @cached_property
    def count(self) -> int:
        """The number of units in the whole sample."""
        return self.parent.count if self.parent else int(self.weighted.sum())

    @cached_property
    def _ranks(self) -> Array:
        return np.asarray(np.cumsum(self.weighted) - 1)

    @cached_property
    def unclustered(self) -> "Units":
        """Each row as a unit of its own."""
        if self.clusters is None:
            return self
        if self.parent and self.rows is not None:
            return self.parent.unclustered.within(self.rows)
        return Units(None, self.weighted[self.clusters], are_single_rows=True)

    def sums(self, values: Array) -> Array:
        """By unit, from values by row."""
        sums = _summed(values, self.clusters)
        return sums if self.weighted.all() else sums[self.weighted]

    def shares(self, weight: Array) -> Shares:
        shares = self.sums(weight) / weight.sum()
        return Shares(shares, shares)

    def freedom(self, arms: Sequence[Shares]) -> float:
        """Welch's formula: J - 2 for J like clusters split evenly, and fewer if an arm has few."""
        spreads, counts = np.array([[arm.spread, arm.count] for arm in arms]).T
        welch = spreads.sum() ** 2 / np.sum(spreads**2 / np.maximum(counts - 1, 1))
        freedom = float(min(welch, max(self.count - 1, 1)))
        return np.inf if self.are_single_rows and freedom > _MANY_ROWS else freedom

    def totals(self, influence: Array) -> Array:
        """Each unit's centred part in an estimate's error.

        For a subgroup, a last entry has the sum of squares of all the units outside it.
        """
        totals = self.sums(influence) / len(influence)
        totals -= (mean := totals.sum() / self.count)
        if self.parent is None:
            return totals
        return np.append(totals, -mean * np.sqrt(self.count - len(totals)))

    def covariance(self, *influences: Array) -> Array:
        """That of some estimates, from the influence values of each."""
        totals = np.array([self.totals(influence) for influence in influences])
        return np.asarray(totals @ totals.T * self.count / (self.count - 1))

    def variance(self, influence: Array) -> float:
        return float(self.covariance(influence)[0, 0])

    def on_all_rows(self, values: Array) -> Array:
        """A subgroup's values by row, with zeros for the other rows."""
        return _scattered(values, self.rows, self.whole.n_rows)

    def on_all_units(self, values: Array) -> Array:
        return _scattered(values, self.positions, self.count)


def _summed(values: Array, clusters: Array | None) -> Array:
    return values if clusters is None else np.bincount(clusters, values)


def _scattered(values: Array, positions: Array | None, size: int) -> Array:
    if positions is None:
        return values
    whole = np.zeros(size, values.dtype)
    whole[positions] = values
    return whole


def cross_products(units: Sequence[Units], columns: Iterable[Array], centred: bool) -> Array:
    """The products of columns by unit. Those of subgroups are kept sparse."""
    count, kept = units[0].count, list(columns)
    if all(own.parent is None for own in units):
        pieces = (
            np.array([column[rows] for column in kept]) for rows in blocks(count, _BLOCK_UNITS)
        )
        products = sum(matrix @ matrix.T for matrix in pieces)
    else:
        positions = [np.arange(count) if own.positions is None else own.positions for own in units]
        starts = np.cumsum([0, *map(len, kept)])
        parts = np.concatenate(kept), np.concatenate(positions), starts
        sparse_matrix = sparse.csr_array(parts, (len(kept), count))
        products = (sparse_matrix @ sparse_matrix.T).toarray()
    sums = np.array([column.sum() for column in kept])
    return np.asarray(products - np.outer(sums, sums) / count if centred else products)


def as_correlation(covariance: Array) -> Array:
    """Estimates with no usable variance count as independent, which widens a band."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(scale > 0, scale, np.inf)
    matrix = np.nan_to_num(covariance / np.outer(scale, scale))
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix)
