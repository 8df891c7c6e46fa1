"""A conditional density from a classifier, by the hazard factorisation."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.utils import Tags

from sktmle._typing import Array, Learner, Seed, Table, Vector
from sktmle.inputs import append_columns, check_count
from sktmle.learners.densities._base import LatentDensity
from sktmle.learners.densities._discrete_hazard import DiscreteHazard, survival
from sktmle.learners.densities._laws import Law, Polygon, Recalibrated
from sktmle.learners.densities._location_scale import FoldAverage, LocationScaleDensity
from sktmle.learners.densities._residual_hazard import RankHistogram
from sktmle.learners.engine import (
    check_gives_probabilities,
    check_regressor,
    inherit_input_tags,
    last_step,
)

_REGRESSOR_FOLDS = 5  # ten gain about 0.02 nats on a thousand rows, at twice the cost
_SKEWED = 3  # times as long as the other, a tail would take all of a regressor's attention


@dataclass(eq=False, repr=False)
class BinnedHazardDensity(LatentDensity):
    """A histogram of Y for each X, from the hazards P(Y in bin t | Y not in an earlier bin, X).

    Without a regressor, all rows share the bins. One classifier is fitted to a table with a row
    for each observation and each bin that it reaches (Díaz 2017, Appendix B). The table is X, then
    the bin's number, then for logistic regressions an indicator of each bin. Every point mass is a
    bin of its own.

    With a regressor, the bins lie about its held-out prediction, and so follow each row. Within a
    bin, and in the tails, the density has the shape of all the residuals together. The classifier
    also sees the prediction, and is believed only as far as held-out rows bear it out. Choose this
    whenever X predicts Y well.

    Parameters
    ----------
    classifier : classifier with ``predict_proba``, default=None
        None means logistic regression.
    regressor : regressor, default=None
        It is fitted on each of five folds, and new rows get the mean of those fits.
    n_bins : int, "auto" or array-like, default=10
        The number of bins. "auto" grows from 8 to 20 with the rows. With a regressor, the number
        is made even and at least 4. Without one, it may be the increasing edges, and an outer bin
        is then added where training outcomes lie beyond them.
    slope : float, default=inf
        The Denby-Mallows slope: 0 gives bins of equal width, infinity bins of equal mass. It is
        for a density without a regressor.
    outcome_transform : "auto", or as for ``LocationScaleDensity``, default="auto"
        The scale on which the regressor predicts Y. "auto" is "normal_scores" if Y has a point
        mass or is very skewed. It is None otherwise, or if the regressor refuses those scores.
    max_rows : int or "auto", default=None
        Fit on about this many hazard rows at most. They are sampled, and the predicted odds
        are corrected for it. "auto" is 15 n^0.75 for n observations.
    point_masses : "auto" or array-like, default="auto"
        The values of Y that have positive probability. "auto" takes those of at least 2% of
        the rows and 5 rows.
    random_state : int, default=None
        Seeds the sampling and the folds, and the learners if they have no seed.

    Attributes
    ----------
    classifier_ : without a regressor, the fitted classifier, or None if there is a single bin.
    edges_ : without a regressor, the edges of the bins that are not point masses.
    regressor_ : with a regressor, the fit that predicts the transformed Y.
    point_masses_ : ndarray

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sktmle import BinnedHazardDensity
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> density = BinnedHazardDensity(regressor=LinearRegression()).fit(X[:, :1], X.sum(axis=1))
    >>> density.predict_cdf(X[:3, :1], [-1, 0, 1]).shape
    (3, 3)
    """

    classifier: Learner = None
    regressor: Learner = None
    _: KW_ONLY
    n_bins: Any = 10
    slope: float = np.inf
    outcome_transform: Any = "auto"
    max_rows: Any = None
    point_masses: Vector = "auto"
    random_state: Seed = None

    def _learner(self) -> Learner:
        return LogisticRegression(max_iter=1000) if self.classifier is None else self.classifier

    def _fit_latent(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None, seed: int
    ) -> None:
        check_gives_probabilities(self._learner(), "classifier")
        for name in ("classifier_", "edges_", "regressor_"):  # of an earlier fit of the other kind
            self.__dict__.pop(name, None)
        self._base: LocationScaleDensity | None = None  # about whose location the bins lie
        fit = self._fit_fixed_bins if self.regressor is None else self._fit_about_prediction
        fit(X, y, weight, groups, seed)

    def _n_bins(self, n_rows: int) -> int:
        if _is_auto(self.n_bins):
            return int(np.clip(1.3 * n_rows**0.25, 8, 20))
        return check_count(self.n_bins, "n_bins", 1)

    def _max_rows(self, n_rows: int) -> int | None:
        if _is_auto(self.max_rows):
            return int(15 * n_rows**0.75)
        return None if self.max_rows is None else check_count(self.max_rows, "max_rows", 2)

    def _fit_about_prediction(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None, seed: int
    ) -> None:
        if np.ndim(self.n_bins) or self.slope != np.inf:
            raise ValueError(
                "With a regressor the bins follow each row's prediction, so n_bins cannot give "
                "edges, and slope does not apply."
            )
        n_bins, max_rows = self._n_bins(len(y)), self._max_rows(len(y))
        regressor, transform = self.regressor, self.outcome_transform
        check_regressor(regressor, "regressor")
        if not hasattr(regressor, "fit_residuals"):
            regressor = FoldAverage(regressor, _REGRESSOR_FOLDS, seed)

        def fitted(transform: Any) -> tuple[LocationScaleDensity, Array, Array]:
            base = LocationScaleDensity(
                regressor, outcome_transform=transform, point_masses=self.point_masses_
            )
            base._fit_axis(y)
            return base, *base._fit_held_out(X, y, weight, groups, seed)

        short, long = np.sort(np.diff(np.quantile(y, [0.01, 0.5, 0.99])))
        found = None
        if _is_auto(transform) and (len(self.point_masses_) or long > _SKEWED * short):
            with suppress(Exception):  # a Poisson or gamma loss refuses negative scores
                found = fitted("normal_scores")
        base, location, ranks = found or fitted(None if _is_auto(transform) else transform)
        self._base, self._axis, self._tails = base, base._axis, base._tails
        self._middle, self._unit = location.mean(), location.std() + base.sigma_
        self.regressor_, X = base.regressor_, self._with_centre(X, location)
        self._ranks = RankHistogram.fit(
            self._learner(), X, ranks, weight, groups, n_bins=n_bins, max_rows=max_rows, seed=seed
        )

    def _with_centre(self, X: Table, location: Array) -> Table:
        """The prediction is standardised, so that the unit of y cannot matter to a classifier."""
        return append_columns(X, {"hazard_centre": (location - self._middle) / self._unit})

    def _fit_fixed_bins(
        self, X: Table, y: Array, weight: Array | None, groups: Array | None, seed: int
    ) -> None:
        if not (self.outcome_transform is None or _is_auto(self.outcome_transform)):
            raise ValueError("outcome_transform is the scale of a regressor, and there is none.")
        latent = self._axis.spread_out(y)
        self.edges_ = self._edges(y, np.ones(len(y)) if weight is None else weight)
        knots = np.r_[self._axis.latent(self.edges_), self._axis.bounds.ravel()]
        self._knots = np.unique(knots[np.isfinite(knots)])
        bins = np.clip(np.searchsorted(self._knots, latent, "right") - 1, 0, len(self._knots) - 2)
        # Whoever reaches the last occupied bin stops there, so it needs no hazard.
        count, most = int(bins.max()), self._max_rows(len(y))
        self._hazard = DiscreteHazard.fit(
            self._learner(), X, bins, weight, groups, count=count, max_rows=most, seed=seed
        )
        self.classifier_ = self._hazard.classifier

    def _edges(self, y: Array, weight: Array) -> Array:
        if not (isinstance(self.slope, Real) and float(self.slope) >= 0):
            raise ValueError(f"slope must be a number from 0 to infinity; got {self.slope!r}.")
        free = ~np.isin(y, self.point_masses_)
        if np.ndim(self.n_bins) == 0:
            edges = denby_mallows_edges(y[free], weight[free], self._n_bins(len(y)), self.slope)
        else:
            edges = np.asarray(self.n_bins, dtype=float)
            if len(edges) < 2 or not (np.isfinite(edges).all() and np.all(np.diff(edges) > 0)):
                raise ValueError("n_bins, as edges, must be two or more finite, increasing values.")
            ends = y[free].min(initial=edges[0]), y[free].max(initial=edges[-1])
            edges = np.unique(np.r_[edges, ends])
        if len(edges) == 1:
            edges = edges[0] + np.array([-1, 1]) * self._tails.scale / len(y)
        return edges

    def _law(self, X: Table) -> Law:
        if self._base is not None:
            law = self._base._law(X)
            return Recalibrated(law, self._ranks.predict(self._with_centre(X, law.location)))
        levels = np.ones((X.shape[0], len(self._knots)), dtype=np.float32, order="F")
        levels[:, 0] = 0
        levels[:, 1 : self._hazard.count + 1] = 1 - survival(self._hazard.predict(X))
        return Polygon(self._knots, levels)

    def __sklearn_tags__(self) -> Tags:
        learners = [self._learner()] + ([] if self.regressor is None else [self.regressor])
        return inherit_input_tags(super().__sklearn_tags__(), learners)


def _is_auto(setting: object) -> bool:
    return isinstance(setting, str) and setting == "auto"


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
