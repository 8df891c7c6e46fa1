"""A conditional density from a classifier, by the hazard factorisation."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from sktmle._typing import Array, Learner, Seed, Table, Vector
from sktmle.inputs import append_columns, check_count, take
from sktmle.learners.densities._base import LatentDensity
from sktmle.learners.densities._laws import Polygon
from sktmle.learners.engine import (
    check_gives_probabilities,
    fit_learner,
    is_logistic,
    keeping_last_columns,
    last_step,
    predict_probabilities,
    prepared,
    subset,
)

_MAX_CELLS = 400_000_000  # of the table of hazard rows
_CHUNK_CELLS = 4_000_000  # 32 MB of hazard rows, predicted at a time


@dataclass(eq=False, repr=False)
class BinnedHazardDensity(LatentDensity):
    """A histogram of Y for each X, from the hazards P(Y in bin t | Y not in an earlier bin, X).

    One classifier is fitted to a table with a row for each observation and each bin that it
    reaches (Díaz 2017, Appendix B). The table is X, then the bin's number, then for logistic
    regressions an indicator of each bin. Every point mass is a bin of its own.

    Parameters
    ----------
    classifier : classifier with ``predict_proba``, default=None
        None means logistic regression.
    n_bins : int or array-like, default=10
        The number of bins, or their increasing edges. An outer bin is added where training
        outcomes lie beyond the edges.
    slope : float, default=inf
        The Denby-Mallows slope: 0 gives bins of equal width, infinity bins of equal mass.
    max_rows : int, default=None
        Fit on about this many hazard rows at most. They are sampled, and the predicted odds
        are corrected for it.
    point_masses : "auto" or array-like, default="auto"
        The values of Y that have positive probability. "auto" takes those of at least 2% of
        the rows and 5 rows.
    random_state : int, default=None
        Seeds the sampling, and the classifier if it has no seed.

    Attributes
    ----------
    classifier_ : the fitted classifier, or None if there is a single bin.
    edges_ : ndarray, the edges of the bins that are not point masses.
    point_masses_ : ndarray

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import BinnedHazardDensity
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> density = BinnedHazardDensity(n_bins=8).fit(X[:, :1], X.sum(axis=1))
    >>> density.predict_cdf(X[:3, :1], [-1, 0, 1]).shape
    (3, 3)
    """

    classifier: Learner = None
    _: KW_ONLY
    n_bins: Any = 10
    slope: float = np.inf
    max_rows: int | None = None
    point_masses: Vector = "auto"
    random_state: Seed = None

    def _learner(self) -> Learner:
        return LogisticRegression(max_iter=1000) if self.classifier is None else self.classifier

    def _fit_latent(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None, seed: int
    ) -> None:
        check_gives_probabilities(self._learner(), "classifier")
        latent = self._axis.spread_out(y)
        self.edges_ = self._edges(y, np.ones(len(y)) if weight is None else weight)
        knots = np.r_[self._axis.latent(self.edges_), self._axis.bounds.ravel()]
        self._knots = np.unique(knots[np.isfinite(knots)])
        bins = np.clip(np.searchsorted(self._knots, latent, "right") - 1, 0, len(self._knots) - 2)
        # Whoever reaches the last occupied bin stops there, so it needs no hazard.
        self._n_hazards = int(bins.max())
        self._one_hot = is_logistic(self._learner())
        self.classifier_, self._odds_factor = None, 1.0
        if bins.min() == bins.max():
            return
        rows, at = self._hazard_rows(bins, X.shape[1], seed)
        classifier = keeping_last_columns(self._learner(), len(self._bin_columns(at[:1])))
        self.classifier_ = fit_learner(
            prepared(classifier, seed),
            append_columns(take(X, rows), self._bin_columns(at)),
            (bins[rows] == at).astype(int),
            subset(weight, rows),
            rows if groups is None else groups[rows],
        )

    def _edges(self, y: Array, weight: Array) -> Array:
        if not (isinstance(self.slope, Real) and float(self.slope) >= 0):
            raise ValueError(f"slope must be a number from 0 to infinity; got {self.slope!r}.")
        free = ~np.isin(y, self.point_masses_)
        if np.ndim(self.n_bins) == 0:
            n_bins = check_count(self.n_bins, "n_bins", 1)
            edges = denby_mallows_edges(y[free], weight[free], n_bins, self.slope)
        else:
            edges = np.asarray(self.n_bins, dtype=float)
            if len(edges) < 2 or not (np.isfinite(edges).all() and np.all(np.diff(edges) > 0)):
                raise ValueError("n_bins, as edges, must be two or more finite, increasing values.")
            ends = y[free].min(initial=edges[0]), y[free].max(initial=edges[-1])
            edges = np.unique(np.r_[edges, ends])
        if len(edges) == 1:
            edges = edges[0] + np.array([-1, 1]) * self._tails.scale / len(y)
        return edges

    def _hazard_rows(self, bins: Array, n_columns: int, seed: int) -> tuple[Array, Array]:
        """The observation and the bin of each training row."""
        stops = np.flatnonzero(bins < self._n_hazards)
        n_passes = int(bins.sum())
        n_kept_stops, n_kept_passes = len(stops), n_passes
        if self.max_rows is not None and len(stops) + n_passes > self.max_rows:
            n_kept_stops = min(len(stops), check_count(self.max_rows, "max_rows", 2) // 2)
            n_kept_passes = min(n_passes, self.max_rows - n_kept_stops)
        n_rows = n_kept_stops + n_kept_passes
        if n_rows * (n_columns + 1 + self._one_hot * self._n_hazards) > _MAX_CELLS:
            raise ValueError(
                f"n_bins gives {n_rows:,} hazard rows of {n_columns} columns, too many for "
                "memory. Lower n_bins, or set max_rows."
            )
        self._odds_factor = (n_kept_passes / n_passes) / (n_kept_stops / len(stops))
        rng = np.random.default_rng(seed)
        stops = np.sort(rng.choice(stops, n_kept_stops, replace=False))
        passes = np.sort(rng.choice(n_passes, n_kept_passes, replace=False))
        ends = np.cumsum(bins)
        passers = np.searchsorted(ends, passes, side="right")
        return np.r_[passers, stops], np.r_[passes - (ends - bins)[passers], bins[stops]]

    def _bin_columns(self, at: Array) -> dict[str, Array]:
        columns = {"hazard_bin": at.astype(np.float32)}
        if self._one_hot:
            for k in range(self._n_hazards):
                columns[f"hazard_bin_{k}"] = (at == k).astype(np.float32)
        return columns

    def _law(self, X: Table) -> Polygon:
        n, k = X.shape[0], self._n_hazards
        levels = np.ones((n, len(self._knots)), dtype=np.float32, order="F")
        levels[:, : k + 1] = 0
        if self.classifier_ is not None:
            cells = n * k * (X.shape[1] + 1 + self._one_hot * k)
            for rows in np.array_split(np.arange(n), min(n, 1 + cells // _CHUNK_CELLS)):
                bins = self._bin_columns(np.tile(np.arange(k), len(rows)))
                table = append_columns(take(X, np.repeat(rows, k)), bins)
                stop = predict_probabilities(self.classifier_, table)[:, 1].reshape(-1, k)
                stop = stop * self._odds_factor / (stop * self._odds_factor + 1 - stop)
                levels[rows, 1 : k + 1] = 1 - np.cumprod(1 - np.clip(stop, 1e-6, 1 - 1e-6), axis=1)
        return Polygon(self._knots, levels)


def binned_hazard_library(
    classifiers: Any,
    n_bins: Iterable[int] = (5, 10, 20),
    slopes: Iterable[float] = (1.0, np.inf),
) -> list[tuple[str, BinnedHazardDensity]]:
    """Every combination of classifier, number of bins and slope, as a named library.

    Parameters
    ----------
    classifiers : list or dict
        Classifiers, (name, classifier) pairs, or a dict of them.
    n_bins : list of int, default=(5, 10, 20)
    slopes : list of float, default=(1.0, inf)

    Returns
    -------
    list of (name, BinnedHazardDensity), ready for ``SuperLearnerDensity``.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sktmle import binned_hazard_library
    >>> [name for name, _ in binned_hazard_library({"glm": LogisticRegression()}, [5, 9], [0])]
    ['glm_bins5_slope0', 'glm_bins9_slope0']
    """
    if hasattr(classifiers, "fit"):
        classifiers = [classifiers]
    named: dict[str, Learner] = {}
    for item in classifiers.items() if isinstance(classifiers, Mapping) else classifiers:
        name, classifier = (
            item if isinstance(item, tuple) else (type(last_step(item)).__name__.lower(), item)
        )
        named[f"{name}{len(named) + 1}" if name in named else name] = classifier
    counts, slants = ([v] if np.isscalar(v) else list(v) for v in (n_bins, slopes))
    return [
        (f"{name}_bins{k}_slope{c:g}", BinnedHazardDensity(clone(model), n_bins=k, slope=c))
        for (name, model), k, c in product(named.items(), counts, slants)
    ]


def denby_mallows_edges(y: Array, weight: Array, n_bins: int, slope: float) -> Array:
    """Where the parallel lines x + slope * F = constant cut the empirical CDF, F.

    x is the outcome scaled to [0, 1]. Slope 0 gives bins of equal width, and infinity bins of
    equal mass (Díaz 2017, Appendix B).
    """
    values, index = np.unique(y, return_inverse=True)
    if len(values) < 2:
        return values
    mass = np.bincount(index, weight)
    ranks = np.cumsum(mass) - mass / 2
    x, ecdf = ((v - v[0]) / (v[-1] - v[0]) for v in (values, ranks))
    position = ecdf if np.isinf(slope) else (x + slope * ecdf) / (1 + slope)
    return np.asarray(np.interp(np.linspace(0, 1, n_bins + 1), position, values))
