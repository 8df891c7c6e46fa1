"""Rows for the bootstrap."""

import numpy as np

from sktmle._typing import Array


def bootstrap_rows(n_rows: int, groups: Array | None, rng: np.random.Generator) -> Array:
    """Rows drawn with replacement: whole clusters, if there are clusters."""
    if groups is None:
        return np.sort(rng.integers(n_rows, size=n_rows))
    n_clusters = groups.max() + 1
    copies = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
    return np.repeat(np.arange(n_rows), copies[groups])
