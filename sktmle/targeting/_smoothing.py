"""A local quadratic fit, which smooths a pseudo-outcome into a dose-response curve."""

import numpy as np

from sktmle._typing import Array

# The kernel's standard deviation spans this share of the rows, times n to the power of -1/5. That
# is about the best width for a local line, whose main bias the quadratic term then removes.
_WIDTH = 0.45


def bandwidth(ordered: Array, at: float) -> float:
    """From sorted doses: wider where they are sparse, and wide enough for three distinct ones."""
    level = (ordered.searchsorted(at) + ordered.searchsorted(at, "right")) / 2 / len(ordered)
    share = _WIDTH * len(ordered) ** -0.2
    levels = np.clip([level - share, level + share], 0.01, 0.99)
    low, high = ordered[(levels * (len(ordered) - 1)).astype(int)]
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > 0]
    third = np.sort(abs(distinct - at))[:3][-1]
    return float(max((high - low) * share / np.ptp(levels), third / 2) or 1.0)


def local_quadratic(
    dose: Array, values: Array, weight: Array, at: float, width: float
) -> tuple[Array, Array]:
    """Each row's weight in the fit at this dose, and its residual from that local fit."""
    distance = np.clip((dose - at) / width, -10, 10)
    basis = np.vander(distance, 3, increasing=True)
    weighted = basis.T * (weight * np.exp(-(distance**2) / 2))
    smoother = np.linalg.pinv(weighted @ basis, hermitian=True) @ weighted
    return smoother[0], values - basis @ (smoother @ values)
