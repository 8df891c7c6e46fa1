"""The functions of one column from which the spline learner builds its terms."""

from dataclasses import dataclass, field, replace
from math import sqrt

import numpy as np

from sktmle._typing import Array

_N_WAVES = 14  # the last cosine has a 200th of the first one's size
_SAMPLE_ROWS = 1500  # enough to find a column's shape, however long it is
# Cosines that shrink with the square of their frequency act as a cubic smoothing spline.
_WAVE_SIZES = np.r_[1, 1, 1, 1 / np.arange(1, _N_WAVES + 1) ** 2]


@dataclass(frozen=True)
class ColumnBasis:
    """A straight line, and curves that are uncorrelated with it and ever more wiggly."""

    centre: float
    scale: float
    limits: tuple[float, float]  # beyond which the line stays level
    skew: float = 0.0
    span: tuple[float, float] = (0.0, 1.0)
    rotation: Array | None = None
    amplitudes: Array = field(default_factory=lambda: np.empty(0))  # the curves' expected sizes

    @property
    def is_curved(self) -> bool:
        return len(self.amplitudes) > 0

    @classmethod
    def fit(cls, x: Array, curved: bool, reach: float = 0.5) -> "ColumnBasis":
        low, high = float(x.min()), float(x.max())
        if len(x) > _SAMPLE_ROWS:
            x = np.concatenate([[low, high], x[:: 1 + len(x) // _SAMPLE_ROWS]])
        x, margin = x.astype(float), (high - low) * reach
        deviations = x - (centre := float(x.sum()) / len(x))
        scale = sqrt(deviations @ deviations / len(x)) or 1.0
        basis = cls(centre, scale, (low - margin, high + margin))
        return basis._with_curves(x) if curved and ((x > low) & (x < high)).any() else basis

    def _with_curves(self, x: Array) -> "ColumnBasis":
        z = np.sort(self.line(x))
        # The shifted log that makes the 5%, 50% and 95% points symmetric, kept finite on z.
        ranks = (len(z) - 1) * np.array([0.05, 0.5, 0.95])
        lower, middle, upper = np.interp(ranks, np.arange(len(z)), z).tolist()
        curvature = lower + upper - 2 * middle
        pole = (lower * upper - middle**2) / curvature if abs(curvature) > 0.3 else np.inf
        pole = min(pole, z[0] - 0.02) if curvature > 0.3 else max(pole, z[-1] + 0.02)
        basis = replace(self, skew=-1 / float(pole))
        basis = replace(basis, span=tuple(basis._warp(z[[0, -1]]).tolist()))
        ends = np.flatnonzero(np.concatenate([[True], z[1:] > z[:-1], [True]]))  # of runs of ties
        waves, shares = basis._waves(z[ends[:-1]]), (ends[1:] - ends[:-1]) / len(z)
        gram = (waves * shares) @ waves.T * _WAVE_SIZES * _WAVE_SIZES[:, None]
        # The first two, the constant and the line, are orthonormal already.
        residualiser = np.vstack([-gram[:2, 2:], np.eye(len(gram) - 2)])
        energy, directions = np.linalg.eigh(residualiser.T @ gram @ residualiser)
        keep = np.flatnonzero(energy > 1e-9 * energy[-1])[::-1][: _N_WAVES - 2]
        if energy[-1] < 1e-12:
            return basis
        rotation = residualiser @ directions[:, keep] / np.sqrt(energy[keep])
        return replace(basis, rotation=rotation, amplitudes=np.sqrt(energy[keep] / energy[-1]))

    def line(self, x: Array, dtype: type = float) -> Array:
        return np.asarray((x.clip(*self.limits) - self.centre) / self.scale, dtype=dtype)

    def curves(self, z: Array) -> Array:
        """The curves at their expected sizes, from the line's values and in the same precision."""
        weights = _WAVE_SIZES[:, None] * self.rotation * self.amplitudes
        return np.asarray(weights.T.astype(z.dtype) @ self._waves(z)).T

    def is_heavy_tailed(self, x: Array) -> bool:
        # NumPy squares far faster than it takes a fourth power.
        return self.is_curved and bool(np.mean((self.line(x) ** 2) ** 2) > 4.5)

    def logged(self, x: Array) -> Array:
        """The column made symmetric, with its tails drawn in."""
        return np.asarray(np.arcsinh(self._warp(self.line(x))))

    def _warp(self, z: Array) -> Array:
        return np.log(np.maximum(1 + self.skew * z, 1e-3)) / self.skew if self.skew else z

    def _waves(self, z: Array) -> Array:
        """One row for each of: a constant, the line, the position in the span, and its cosines."""
        waves = np.empty((len(_WAVE_SIZES), len(z)), z.dtype)
        position = (self._warp(z) - self.span[0]) / (self.span[1] - self.span[0])
        position = (0.1 + 0.8 * position).clip(0, 1)
        cosines, known = waves[2:], 1  # by frequency, from 0
        cosines[0], cosines[1] = 1, np.cos(np.pi * position)
        while count := min(known, _N_WAVES - known):
            # cos(a + b) = 2 cos(a) cos(b) - cos(a - b) doubles the frequencies that are known.
            new = cosines[known + 1 : known + 1 + count]
            np.multiply(2 * cosines[known], cosines[1 : count + 1], out=new)
            new -= cosines[known - count : known][::-1]
            known += count
        waves[0], waves[1], waves[2] = 1, z, position
        return waves
