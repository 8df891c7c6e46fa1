"""The highly adaptive lasso (Benkeser and van der Laan 2016)."""

from dataclasses import KW_ONLY, dataclass
from math import comb
from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from sktmle._docstrings import fill_doc
from sktmle._typing import Array, Folds, Seed, Table, Vector
from sktmle.exceptions import LearnerWarning, warn
from sktmle.inputs import as_groups, as_weights, check_count
from sktmle.learners.engine import Split, draw_seed, make_splits
from sktmle.learners.lasso._indicator_lasso import IndicatorLasso, Steps

_PENALTIES = 0.7 ** np.arange(26)  # as shares of the largest
_PATIENCE = 2  # penalties in a row that may do worse before the path stops
_MAX_SUBSETS, _MAX_KNOTS = 20_000, 10_000  # each step passes over every set of columns and its grid

_SHARED_DOC = """
    It is a lasso over the indicators that one column, or each of several, is at or above a knot.
    The penalty bounds the fit's variation, and is chosen by cross-validation. X must be numeric,
    with no gaps. Memory grows with the size of X and with ``max_terms`` squared, and no further.

    Parameters
    ----------
    max_degree : int, default=2
        The most columns in one indicator. Time grows with the number of such sets of columns.
    n_knots : int, default=32
        The most knots in a column. Each further column in an indicator halves their number.
    max_terms : int, default=1000
        The most indicators in the fit. A fit that reaches it warns.
    cv : int, splitter or list of splits, default=5
    random_state : int, default=None
        Seeds the folds.

    Attributes
    ----------
    knots_ : list of ndarray, each column's knots.
    alpha_ : float, the chosen penalty. With more than two classes, one for each.
    n_terms_ : int, the number of indicators in the fit.
"""


@dataclass(eq=False, repr=False)
class _HighlyAdaptiveLasso(BaseEstimator):
    max_degree: int = 2
    _: KW_ONLY
    n_knots: int = 32
    max_terms: int = 1000
    cv: Folds = 5
    random_state: Seed = None

    def _fit(self, X: Array, y: Array, targets: list[Array], weight: Any, groups: Vector) -> Self:
        """One lasso for each target, which is real, or 0/1 for a classifier."""
        weight, groups = as_weights(weight, len(y)), as_groups(groups, len(y))
        weight = np.ones(len(y)) if weight is None else weight
        self._check_sizes(X.shape[1])
        self.knots_ = [_knots(column, weight, self.n_knots) for column in X.T]
        strata = y if isinstance(self, ClassifierMixin) else np.zeros(len(y))
        splits = make_splits(self.cv, X, y, strata, groups, draw_seed(self.random_state))
        codes = self._codes(X)
        penalties, self._fits = zip(
            *(self._path(codes, t, weight, splits) for t in targets), strict=True
        )
        self.alpha_ = penalties[0] if len(targets) == 1 else np.array(penalties)
        self.n_terms_ = sum(len(fit.corners) for fit in self._fits)
        if max(len(fit.corners) for fit in self._fits) >= self.max_terms:
            message = f"The fit was held to max_terms={self.max_terms}. More may fit better."
            warn(message, LearnerWarning)
        return self

    def _check_sizes(self, n_columns: int) -> None:
        degree = min(check_count(self.max_degree, "max_degree", 1), n_columns)
        check_count(self.max_terms, "max_terms", 1)
        knots = check_count(self.n_knots, "n_knots", 1)
        if (count := sum(comb(n_columns, k + 1) for k in range(degree))) > _MAX_SUBSETS:
            raise ValueError(
                f"max_degree={self.max_degree} gives {count:,} sets of these {n_columns} columns, "
                f"and the limit is {_MAX_SUBSETS:,}. Lower it, or select columns."
            )
        if knots > _MAX_KNOTS or max(((knots >> k) + 2) ** (k + 1) for k in range(degree)) > 1e7:
            raise ValueError(
                f"n_knots={knots} with max_degree={self.max_degree} gives too large a grid."
            )

    def _path(
        self, codes: Array, y: Array, weight: Array, splits: list[Split]
    ) -> tuple[float, Steps]:
        """Lower the penalty while the held-out loss falls, and fit all rows with the best."""
        binary, degree = isinstance(self, ClassifierMixin), min(self.max_degree, codes.shape[1])
        centre = 0.0 if binary else np.average(y, weights=weight)
        scale = 1.0 if binary else np.sqrt(np.average((y - centre) ** 2, weights=weight)) or 1.0
        y = (y - centre) / scale

        def problem(rows: Array) -> IndicatorLasso:
            rows = rows[weight[rows] > 0]
            shares = weight[rows] / weight[rows].sum()
            sizes = degree, self.n_knots, self.max_terms
            return IndicatorLasso(codes[rows], y[rows], shares, binary, *sizes)

        def loss(fit: Steps, rows: Array) -> float:
            score = fit.score(codes[rows])
            terms = np.logaddexp(0, score) - y[rows] * score if binary else (y[rows] - score) ** 2
            return float(weight[rows] @ terms)

        whole = problem(np.arange(len(y)))
        folds = [(problem(train), test) for train, test in splits if weight[train].any()]
        penalties, losses = whole.largest_penalty() * _PENALTIES, list[float]()
        fits = [fold.constant() for fold, _ in folds]
        for penalty in penalties:
            fits = [fold.solve(penalty, fit) for (fold, _), fit in zip(folds, fits, strict=True)]
            losses.append(sum(loss(fit, test) for (_, test), fit in zip(folds, fits, strict=True)))
            if len(losses) - np.argmin(losses) > _PATIENCE:
                break
        fit = whole.constant()
        for penalty in penalties[: np.argmin(losses) + 1]:
            fit = whole.solve(penalty, fit)
        return scale * penalty, Steps(
            fit.corners, scale * fit.coefficients, centre + scale * fit.intercept
        )

    def _codes(self, X: Array) -> Array:
        pairs = zip(self.knots_, X.T, strict=True)
        return np.column_stack([k.searchsorted(x, "right").astype(np.int16) for k, x in pairs])

    def _scores(self, X: Table) -> Array:
        check_is_fitted(self)
        codes = self._codes(validate_data(self, X, reset=False))
        return np.column_stack([fit.score(codes) for fit in self._fits])


@fill_doc(shared=_SHARED_DOC)
class HighlyAdaptiveLassoRegressor(RegressorMixin, _HighlyAdaptiveLasso):
    """The highly adaptive lasso, by least squares.

    {shared}

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import HighlyAdaptiveLassoRegressor
    >>> X = np.random.default_rng(0).integers(4, size=(200, 2))
    >>> model = HighlyAdaptiveLassoRegressor(random_state=0).fit(X, 5.0 * (X[:, 0] >= 2))
    >>> model.predict([[1, 0], [2, 0]]).round(1)
    array([0., 5.])
    """

    def fit(self, X: Table, y: Vector, sample_weight: Vector = None, groups: Vector = None) -> Self:
        """Choose the penalty and fit. The folds keep ``groups`` whole."""
        X, y = validate_data(self, X, y, y_numeric=True)
        return self._fit(X, y, [y.astype(float)], sample_weight, groups)

    def predict(self, X: Table) -> Array:
        """The conditional mean."""
        return self._scores(X)[:, 0]


@fill_doc(shared=_SHARED_DOC)
class HighlyAdaptiveLassoClassifier(ClassifierMixin, _HighlyAdaptiveLasso):
    """The highly adaptive lasso, on the log odds. More classes are each fitted against the rest.

    {shared}

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import HighlyAdaptiveLassoClassifier
    >>> X = np.random.default_rng(0).integers(2, size=(200, 2))
    >>> model = HighlyAdaptiveLassoClassifier(random_state=0).fit(X, X[:, 0] != X[:, 1])
    >>> model.predict([[0, 1], [1, 1]])
    array([ True, False])
    """

    def fit(self, X: Table, y: Vector, sample_weight: Vector = None, groups: Vector = None) -> Self:
        """Choose the penalty and fit. The folds keep ``groups`` whole."""
        X, y = validate_data(self, X, y)
        check_classification_targets(y)
        self.classes_, y = np.unique(y, return_inverse=True)
        classes = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        return self._fit(X, y, [1.0 * (y == k) for k in classes], sample_weight, groups)

    def predict_proba(self, X: Table) -> Array:
        """The probability of each class."""
        scores = self._scores(X)
        chances = expit(scores * [-1, 1] if len(self.classes_) == 2 else scores)
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    def predict(self, X: Table) -> Array:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])


def _knots(x: Array, weight: Array, count: int) -> Array:
    """Midway between neighbouring values, so that rounding moves no row across one.

    They are evenly spaced among the distinct values, and the nearest go beside any value that
    many rows share.
    """
    values, positions = np.unique(x[weight > 0].astype(float), return_inverse=True)
    gaps = np.arange(len(values) - 1)
    if len(gaps) > count:
        gaps = np.arange(1, count + 1) * len(values) // (count + 1) - 1
        shares = np.bincount(positions, weight[weight > 0]) / weight.sum()
        for tied in np.flatnonzero(shares > max(0.05, 2 / count)):
            beside = np.unique(np.clip([tied - 1, tied], 0, len(values) - 2))
            gaps[np.argsort(np.abs(gaps - tied + 0.5), kind="stable")[: len(beside)]] = beside
    return np.unique(values[gaps] / 2 + values[gaps + 1] / 2)
