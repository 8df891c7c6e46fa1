"""An arm's law of Y given X, in the form that the odds bounds need.

That is its quantile t at a level, and the expected check loss about t. Any t gives valid bounds if
the propensity is right, and the true quantile gives sharp ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from sktmle._typing import Array
from sktmle.learners.densities import Distribution, weighted_quantiles
from sktmle.targeting import Support

_KNOTS = 32  # of a distribution function. Any law gives valid bounds, so a rough one will do
_TAIL = 1e-6  # the chances beyond which single precision has no normal score


class Hinged(Protocol):
    def hinge(self, level: float) -> tuple[Array, Array]:
        """Each row's quantile, and its expected check loss."""


def check_loss(residual: Array, level: float) -> Array:
    return np.asarray(residual * (level - (residual < 0)))


@dataclass(frozen=True)
class Gridded:
    """Distribution functions at shared knots, with all mass between the first and the last."""

    knots: Array
    table: Array  # knots by rows

    @classmethod
    def of(cls, distribution: Distribution, support: Support) -> "Gridded":
        chosen = support.spread(_KNOTS)
        is_large = support.counts[chosen] * _KNOTS >= support.counts.sum()
        masses = support.points[chosen][is_large]
        knots = np.unique(np.r_[support.points[chosen], np.nextafter(masses, -np.inf)])
        return cls(knots, np.array([distribution.cdf(knot).astype(np.float32) for knot in knots]))

    @classmethod
    def binary(cls, chance: Array) -> "Gridded":
        """With a jump at 0 and one at 1."""
        zero = 1 - np.clip(chance, 0, 1)
        return cls(np.array([0.0, 0.0, 1.0, 1.0]), np.array([0 * zero, zero, zero, 1 + 0 * zero]))

    @classmethod
    def empty(cls, n_rows: int) -> "Gridded":
        """For an arm that shows its whole population, where any law cancels."""
        return cls(np.array([0.0, 1.0]), np.zeros((2, n_rows)))

    def cdf(self, value: float) -> Array:
        k = int(np.clip(self.knots.searchsorted(value), 1, len(self.knots) - 1))
        along = np.clip((value - self.knots[k - 1]) / (self.knots[k] - self.knots[k - 1]), 0, 1)
        return np.asarray((1 - along) * self.table[k - 1] + along * self.table[k], dtype=float)

    def quantile(self, level: float) -> Array:
        return self._locate(level)[0]

    def hinge(self, level: float) -> tuple[Array, Array]:
        quantile, piece, low = self._locate(level)
        # The areas under the CDF up to t, and over it from there on.
        below = self._areas[piece, self._rows] + (quantile - self.knots[piece]) * (low + level) / 2
        above = self.knots[-1] - quantile - (self._areas[-1] - below)
        return quantile, np.maximum((1 - level) * below + level * above, 0)

    def _locate(self, level: float) -> tuple[Array, Array, Array]:
        """The quantile, the knot below it, and the CDF there."""
        piece = np.clip(
            np.add.reduce(self.table < level, dtype=np.int16) - 1, 0, len(self.knots) - 2
        )
        low, high = self.table[piece, self._rows], self.table[piece + 1, self._rows]
        # A law that is narrow beside the grid is much more nearly linear in its normal score.
        start, end = (ndtri(np.clip(part, _TAIL, 1 - _TAIL)) for part in (low, high))
        along = np.clip((ndtri(level) - start) / np.maximum(end - start, _TAIL), 0, 1)
        return self.knots[piece] + along * np.diff(self.knots)[piece], piece, low

    @cached_property
    def _rows(self) -> Array:
        return np.arange(self.table.shape[1])

    @cached_property
    def _areas(self) -> Array:
        pieces = (self.table[1:] + self.table[:-1]) * np.diff(self.knots)[:, None] / 2
        return np.vstack([np.zeros(len(self._rows)), np.cumsum(pieces, axis=0)])


@dataclass(frozen=True)
class ByMean:
    """For a fit that has only a regression: the outcomes seen among rows with a like prediction.

    Within such a cell, t either follows the prediction or is flat, as it is on a point mass. It
    minimises the weighted check loss, as in the quantile balancing of Dorn and Guo (2023).
    """

    cells: Array  # of each row
    mean: Array
    # For each cell, and for each of the two slopes: the sorted residuals, and their weighted CDF.
    residuals: list[list[tuple[Array, Array]]]

    @classmethod
    def of(cls, y: Array, mean: Array, weight: Array) -> "ByMean":
        """``weight`` is positive where y is seen."""
        seen = np.flatnonzero(weight > 0)
        # The fit flatters the loss by about cells / rows, which this keeps far below its error.
        count = int((weight.sum() ** 2 / (weight @ weight)) ** (1 / 3))
        cuts = np.unique(mean[seen])[1:]
        if len(cuts) >= 2 * count:
            levels = np.arange(1, max(count // 2, 1)) / max(count // 2, 1)
            cuts = weighted_quantiles(mean[seen], weight[seen], levels)
        cells = np.searchsorted(cuts, mean, side="right")
        used = np.unique(cells[seen])
        cells, residuals = np.minimum(np.searchsorted(used, cells), len(used) - 1), []
        for rows in (seen[cells[seen] == cell] for cell in range(len(used))):
            laws = [Support.of(y[rows] - slope * mean[rows], weight[rows]) for slope in (0, 1)]
            residuals.append([(law.points, law.ranks) for law in laws])
        return cls(cells, mean, residuals)

    def hinge(self, level: float) -> tuple[Array, Array]:
        best = []
        for laws in self.residuals:
            fits = []
            for slope, (points, ranks) in enumerate(laws):
                shift = points[ranks[:-1].searchsorted(level)]
                loss = np.diff(ranks, prepend=0) @ check_loss(points - shift, level)
                fits.append((loss, slope, shift))
            best.append(min(fits))
        loss, slope, shift = np.array(best)[self.cells].T
        return slope * self.mean + shift, loss
