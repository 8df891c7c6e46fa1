"""What the sample variance of influence values misses, and how much to add for it.

Each allowance is a variance. ``benchmarks.stress`` measures the coverage without each of them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sktmle._typing import Array
from sktmle.targeting import blocks, rowwise

# The models' view of a variance counts as this many rows: little, unless the sample's rests on few.
_PRIOR_ROWS = 3
# Where the models expect more than this many times the sample's variance, they are not believed.
_MOST_SHORTFALL = 10
# A unit that holds nearly all of an arm would have an unbounded jackknife term.
_MOST_LEVERAGE = 0.75
# The Edgeworth expansion of a t statistic: (z⁴ + 2 z² - 3) / 18 at the 95% level.
_SKEWNESS_TERM = 1.08
# A standard error that is 2% short costs half a point of coverage. So much is let pass, which
# leaves ordinary data with the textbook's standard error.
NEGLIGIBLE = 1.02
# The remainder is computed as if two errors always agreed in sign. They agree only in part: half
# its square is about the squared bias on the panel's rough tuning designs.
_REMAINDER_SHARE = 0.5


@dataclass(frozen=True)
class Allowances:
    """What to add to one estimate's variance."""

    unsampled: float = 0.0  # the variance of rare rows that the sample did not draw
    overlap: float = 0.0  # that of the rows with too little chance of being in an arm
    bias: float = 0.0  # the largest likely size of the second-order remainder

    @classmethod
    def total(cls, arms: Iterable["Allowances"]) -> "Allowances":
        """Arms share no rows, so their variances add. Their biases may agree in sign."""
        return cls(*np.sum([[arm.unsampled, arm.overlap, arm.bias] for arm in arms], axis=0))

    def times(self, factor: float) -> "Allowances":
        """Those of the estimate times this factor."""
        square = factor * factor
        return Allowances(square * self.unsampled, square * self.overlap, abs(factor) * self.bias)

    @property
    def remainder(self) -> float:
        return _REMAINDER_SHARE * self.bias**2


@dataclass(frozen=True)
class Weighting:
    """How an arm's rows stand for the population."""

    riesz_weight: Array  # the weight of each row's residual
    unclipped: Array  # what it would be with no clipping to speak of
    expected: Array  # each row's part in the expected sum of squared Riesz weights
    thin: Array  # the rows with too little chance of being in the arm
    weight_error: Array | None = (
        None  # each row's share, times the relative error of its inverse weight
    )

    def allowances(
        self,
        residual: Array,
        noise: Array | None = None,
        spread: Array | float = 0.0,
        gain: float = 1.0,
    ) -> Allowances:
        """``noise`` is each row's expected squared residual, if the outcome model gives one.

        ``spread`` is the likely error of each row's prediction, and ``gain`` is the factor by which
        targeting magnified the residuals.
        """
        thin = self.thin
        bias = 0.0 if self.weight_error is None else float(np.sum(self.weight_error * spread))
        if not (thin.any() or noise is not None or gain > 1):
            return Allowances(bias=bias)
        observed = rowwise(lambda w, r: np.square(w * r), self.riesz_weight, residual)
        overlap = max((gain**2 - 1) * observed.sum(), 0.0)
        if thin.any():
            scale = self.typical(residual**2) if noise is None else noise
            weights = self.unclipped[thin]
            factors = _jackknife_factors(weights / self.unclipped.sum())
            rare = np.sum(self.expected * scale, where=thin)
            unclipped = max(rare, factors @ (weights * residual[thin]) ** 2)
            overlap = max(unclipped - observed[thin].sum(), overlap)
            observed[thin] = 0
        if noise is None:
            return Allowances(0.0, overlap, bias)
        ordinary = (self.expected * ~thin if thin.any() else self.expected) @ noise
        return Allowances(_unsampled(observed, float(ordinary)), overlap, bias)

    def times(self, factor: Array) -> "Weighting":
        """The weighting of a mean in which each row counts by this factor too."""
        return replace(
            self,
            riesz_weight=self.riesz_weight * factor,
            unclipped=self.unclipped * factor,
            expected=self.expected * factor**2,
            weight_error=None if self.weight_error is None else self.weight_error * factor,
        )

    def typical(self, values: Array) -> float:
        """The mean over the population, as the arm's rows show it."""
        return float(self.unclipped @ values / self.unclipped.sum())


def _unsampled(squares: Array, expected: float) -> float:
    """A variance that rests on few rows has usually missed the rare ones with large weights."""
    if not 0 < (observed := squares.sum()) < expected:
        return 0.0
    n_rows = 1 / sum(np.sum(np.square(squares[rows] / observed)) for rows in blocks(len(squares)))
    shortfall = min(expected - observed, _MOST_SHORTFALL * observed)
    return float(shortfall * _PRIOR_ROWS / (_PRIOR_ROWS + n_rows))


def _jackknife_factors(leverage: Array) -> Array:
    return np.asarray(1 / np.square(1 - np.minimum(leverage, _MOST_LEVERAGE)))


def few_rows_factor(totals: Array, leverage: Array, count: int, unsampled: float) -> float:
    """The factor on a variance when few of the ``count`` units, or a few unequal ones, carry it.

    The fit is drawn toward a unit in proportion to its leverage, which the jackknife undoes
    (CR3 of MacKinnon, Nielsen and Webb). And under skewness a low estimate comes with a low error.
    The units outside a subgroup have no leverage, and share its last total equally.
    """
    if not (scale := np.linalg.norm(totals)) > 0:
        return 1.0
    jackknife = cubes = sixths = 0.0
    if n_outside := count - len(leverage):
        each = totals[-1] / scale / np.sqrt(n_outside)
        jackknife, cubes, sixths = n_outside * each ** np.array([2, 3, 6])
    for rows in blocks(len(leverage)):
        parts = totals[: len(leverage)][rows] / scale
        squares = parts * parts
        jackknife += _jackknife_factors(leverage[rows]) @ squares
        cubes += squares @ parts
        sixths += (squares * squares) @ squares
    jackknife *= ((count - 1) / count) ** 2
    skewness_squared = beyond_chance(cubes, sixths) ** 2
    factor = (jackknife + unsampled / scale**2) * (1 + _SKEWNESS_TERM * skewness_squared) ** 2
    return float(np.maximum(factor / NEGLIGIBLE**2, 1))


def beyond_chance(cubes: float, sixths: float) -> float:
    """A sum of cubes, less what each unit adds alone: one large term of either sign is no skew."""
    return float(np.copysign(np.sqrt(max(cubes**2 - sixths, 0)), cubes))
