"""Point masses, by stretching the outcome's axis.

Each point mass is given an interval of a latent axis. A continuous law there is then a mixed
law for Y, with a density against counting measure on the masses and length elsewhere.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sktmle._typing import Array


def find_point_masses(y: Array, weight: Array | None = None) -> Array:
    """The values held by 5 rows and by 2% of the rows or of their weight, or by most rows."""
    values, counts = np.unique(y, return_counts=True)
    shares = counts / len(y)
    if weight is not None:
        shares = np.maximum(shares, np.bincount(values.searchsorted(y), weight) / weight.sum())
    return values[((counts >= 5) & (shares >= 0.02)) | (counts > len(y) / 2)]


def weighted_quantiles(values: Array, weight: Array, levels: Array) -> Array:
    """Quantiles by linear interpolation between the middles of the rows' weights."""
    order = np.argsort(values, kind="stable")
    ranks = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    return np.asarray(np.interp(levels, ranks, values[order]))


def spread_of(values: Array) -> float:
    """A positive scale that outliers and ties leave alone."""
    distinct = np.unique(values)
    lower, upper = np.quantile(distinct, [0.25, 0.75])
    return float(upper - lower) or float(abs(distinct[0])) or 1.0


@dataclass(frozen=True)
class Axis:
    """A non-decreasing map from Y to the latent axis, which jumps at each point mass."""

    masses: Array
    bounds: Array  # masses by 2: the latent interval of each
    is_open: Array  # for each stretch of Y around the masses: does it hold training rows?
    offsets: Array
    transform: Callable[[Array], Array] | None
    floor: float  # of the transformed outcome
    unit: float

    @classmethod
    def fit(
        cls, y: Array, masses: Array, transform: Callable[[Array], Array] | None = None
    ) -> "Axis":
        free = y[~np.isin(y, masses)]
        base_free, base_masses = (_apply(transform, values) for values in (free, masses))
        in_order = base_free[np.argsort(free)]
        if not np.isfinite(base_free).all() or (np.diff(in_order) < 0).any():
            raise ValueError(
                f"transform must be finite and increasing on y, which runs from {y.min():g} to "
                f"{y.max():g}. 'asinh' and 'normal_scores' suit any outcome."
            )
        finite = np.r_[base_free, base_masses[np.isfinite(base_masses)]]
        spread = spread_of(finite) if len(finite) else 1.0
        # A mass outside the transform's domain, as 0 is for the log, sits just below the rest.
        floor = -np.inf if np.isfinite(base_masses).all() else finite.min(initial=0) - spread / 10
        base_masses = np.maximum(base_masses, floor)
        is_open = np.bincount(np.searchsorted(masses, free), minlength=len(masses) + 1) > 0
        counts = np.array([max((y == mass).sum(), 0.5) for mass in masses])
        offsets, bounds = np.zeros(len(masses) + 1), np.zeros((len(masses), 2))
        for j, (base, count) in enumerate(zip(base_masses, counts, strict=True)):
            bounds[j] = offsets[j] + is_open[j] * base + np.array([0, 3 * spread * count / len(y)])
            offsets[j + 1] = bounds[j, 1] - is_open[j + 1] * base
        # A mass at either end takes in all of the latent axis beyond it.
        offsets[0] = offsets[0] if is_open[0] else -np.inf
        offsets[-1] = offsets[-1] if is_open[-1] else np.inf
        return cls(masses, bounds, is_open, offsets, transform, floor=floor, unit=spread_of(y))

    def latent(self, y: Array, *, left: bool = False) -> Array:
        """The latent value of each y, or its limit from the left."""
        base = np.maximum(_apply(self.transform, y), self.floor)
        if not len(self.masses):
            return base
        stretch = np.searchsorted(self.masses, y, side="left" if left else "right")
        return np.where(self.is_open[stretch], base, 0) + self.offsets[stretch]

    def slope(self, y: Array) -> Array:
        is_open = self.is_open[np.searchsorted(self.masses, y)]
        if self.transform is None:
            return is_open.astype(float)
        step = 1e-6 * np.where(y == 0, self.unit, np.abs(y))
        above, below = (_apply(self.transform, y + side * step) for side in (1, -1))
        with np.errstate(invalid="ignore"):
            rise = np.maximum(above, self.floor) - np.maximum(below, self.floor)
        return np.where(is_open & np.isfinite(rise), rise / (2 * step), 0.0)

    def spread_out(self, y: Array) -> Array:
        """Latent training values: the rows of a mass are spread evenly over its interval."""
        latent = self.latent(y).copy()
        for mass, (lower, upper) in zip(self.masses, self.bounds, strict=True):
            rows = np.flatnonzero(y == mass)
            # Multiples of the golden ratio fill an interval evenly, whatever the rows' order.
            fractions = (0.5 + np.arange(len(rows)) * (np.sqrt(5) - 1) / 2) % 1
            latent[rows] = lower + (upper - lower) * fractions
        return latent


def _apply(transform: Callable[[Array], Array] | None, y: Array) -> Array:
    if transform is None:
        return np.asarray(y)
    with np.errstate(all="ignore"):
        base = np.asarray(transform(y), dtype=float)
    return np.where(np.isnan(base), -np.inf, base)
