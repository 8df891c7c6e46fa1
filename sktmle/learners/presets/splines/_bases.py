"""The functions of one column from which the spline learner builds its terms."""

from dataclasses import dataclass, field, replace

import numpy as np

from sktmle._typing import Array

_N_WAVES = 14
_SAMPLE_ROWS = 1500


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
    def fit(cls, x: Array, curved: bool) -> "ColumnBasis":
        low, high = float(x.min()), float(x.max())
        if len(x) > _SAMPLE_ROWS:
            x = np.r_[low, high, x[:: 1 + len(x) // _SAMPLE_ROWS]]
        x = x.astype(float)
        margin = (high - low) / 2
        basis = cls(float(x.mean()), float(x.std()) or 1.0, (low - margin, high + margin))
        if not curved or not np.any((x > low) & (x < high)):
            return basis
        z = basis.line(x)
        # The shifted log that makes the 5%, 50% and 95% points symmetric, kept finite on z.
        lower, middle, upper = np.quantile(z, [0.05, 0.5, 0.95])
        curvature = lower + upper - 2 * middle
        pole = (lower * upper - middle**2) / curvature if abs(curvature) > 0.3 else np.inf
        pole = min(pole, z.min() - 0.02) if curvature > 0.3 else max(pole, z.max() + 0.02)
        basis = replace(basis, skew=-1 / pole)
        warped = basis._warp(z)
        basis = replace(basis, span=(float(warped.min()), float(warped.max())))
        waves, known = basis._waves(x), 2
        residualiser = np.vstack(
            [
                -np.linalg.lstsq(waves[:, :known], waves[:, known:], rcond=None)[0],
                np.eye(waves.shape[1] - known),
            ]
        )
        curves = waves @ residualiser
        energy, directions = np.linalg.eigh(curves.T @ curves / len(x))
        keep = np.flatnonzero(energy > 1e-9 * energy[-1])[::-1][: _N_WAVES - 2]
        if energy[-1] < 1e-12:
            return basis
        rotation = residualiser @ directions[:, keep] / np.sqrt(energy[keep])
        return replace(basis, rotation=rotation, amplitudes=np.sqrt(energy[keep] / energy[-1]))

    def line(self, x: Array) -> Array:
        return np.asarray((x.clip(*self.limits) - self.centre) / self.scale, dtype=float)

    def curves(self, x: Array) -> Array:
        return np.asarray(self._waves(x) @ self.rotation)

    def is_heavy_tailed(self, x: Array) -> bool:
        # NumPy squares far faster than it takes a fourth power.
        return self.is_curved and bool(np.mean((self.line(x) ** 2) ** 2) > 4.5)

    def logged(self, x: Array) -> Array:
        """The column made symmetric, with its tails drawn in."""
        return np.asarray(np.arcsinh(self._warp(self.line(x))))

    def _warp(self, z: Array) -> Array:
        return np.log(np.maximum(1 + self.skew * z, 1e-3)) / self.skew if self.skew else z

    def _waves(self, x: Array) -> Array:
        z = self.line(x)
        position = (self._warp(z) - self.span[0]) / (self.span[1] - self.span[0])
        position = np.clip(0.1 + 0.8 * position, 0, 1)
        # Cosines that shrink with the square of their frequency act as a cubic smoothing spline.
        frequency = np.arange(1, _N_WAVES + 1)
        cosines = np.polynomial.chebyshev.chebvander(np.cos(np.pi * position), _N_WAVES)[:, 1:]
        return np.column_stack([np.ones(len(z)), z, position, cosines / frequency**2])
