"""The independent units of a sample, which are its rows or its clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from sktmle._typing import Array

# Beyond this many degrees of freedom, t is within about 1% of the normal.
_MANY_ROWS = 100


@dataclass(frozen=True)
class Units:
    """Units with no weight are not in the sample, and count for nothing."""

    clusters: Array | None  # of each row, numbered from 0
    weighted: Array  # for each unit: does it have weight?
    leverage: Array  # for each unit with weight: its largest share of any arm
    freedom: float  # Student's

    @classmethod
    def of(cls, weight: Array, groups: Array | None, arms: Sequence[Array]) -> "Units":
        """``arms`` holds each row's weight in each arm."""
        clusters = None if groups is None else np.unique(groups, return_inverse=True)[1]
        weighted = _summed(weight, clusters) > 0
        shares = np.array([_summed(arm, clusters)[weighted] / arm.sum() for arm in arms])
        # Welch's formula gives J - 2 for J like clusters split evenly, and fewer if an arm has few.
        # Unequal units are counted by the perplexity of their shares: with their plain number,
        # intervals cover too seldom, and with Kish's too often.
        spreads, counts = (shares**2).sum(axis=1), np.exp(entr(shares).sum(axis=1))
        welch = spreads.sum() ** 2 / np.sum(spreads**2 / np.maximum(counts - 1, 1))
        freedom = float(min(welch, max(weighted.sum() - 1, 1)))
        if weighted.sum() == np.count_nonzero(weight) and freedom > _MANY_ROWS:
            freedom = np.inf
        return cls(clusters, weighted, shares.max(axis=0), freedom)

    def totals(self, influence: Array) -> Array:
        """Units by estimates: each unit's centred part in each estimate's error."""
        totals = influence
        if self.clusters is not None:
            totals = np.column_stack([_summed(column, self.clusters) for column in influence.T])
        totals = totals if self.weighted.all() else totals[self.weighted]
        return np.asarray((totals - totals.mean(axis=0)) / len(influence))


def _summed(values: Array, clusters: Array | None) -> Array:
    return values if clusters is None else np.bincount(clusters, values)
