"""The spline learner's columns: those of X, logged if heavy-tailed, and weighted sums of them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtrc
from scipy.stats import false_discovery_control
from sklearn.linear_model import Ridge

from sktmle._typing import Array
from sktmle.learners.presets.splines._bases import ColumnBasis
from sktmle.learners.presets.splines._terms import Terms, side_by_side

_MAX_LINES = 1000  # a ridge fit's time grows with the cube of its columns
_MAX_SEARCHED = 100  # the search's time grows with their square, as it tries all pairs
# A search refits its lines in every round. Of more columns than this, it keeps only those that
# stand out from chance, at this false discovery rate, and never fewer than the last number.
_WIDE, _FALSE_DISCOVERIES, _FEWEST_KEPT = 250, 0.5, 20
_KEPT_BESIDE_FACTORS = 10  # of the columns that they explain, in case one matters in itself
_JUDGED_CELLS = 5_000_000  # on which columns are ranked, so that its cost stops growing
_FEWEST_SHARING = 30  # columns; fewer can be searched one by one
_MAX_FACTORS = 24  # principal components; each is one more column to search
_SHARED = 0.5  # of a column's variance, which the factors must explain


class Roles(NamedTuple):
    """The columns that get a line, those searched for terms, and the sets that an index may sum."""

    lined: list[int]
    unlogged: list[int]  # the same, with each logged column as it was
    searched: list[int]
    summed: list[list[int]]


@dataclass
class Layout:
    """After the columns of X come the logged ones as they were, and then the sums."""

    bases: dict[int, ColumnBasis]
    logged: dict[int, ColumnBasis]
    sums: list[tuple[list[int], Array]] = field(default_factory=list)  # columns and their weights

    @classmethod
    def fit(
        cls, X: Array, y: Array, *, search: bool, log_tails: bool, pooled: int, reach: float
    ) -> tuple["Layout", Terms, Roles]:
        """Lines go on beyond a column's range by ``reach`` times its length."""
        ranked, n_kept = _ranked(X, y, search, pooled)
        ranked = ranked[: max(n_kept, _WIDE)]
        covariates = [j for j in ranked if search and j < X.shape[1] - pooled]
        positions, loadings = shared_factors(X, covariates)
        shared = [covariates[k] for k in positions]
        replaced = set(shared[_KEPT_BESIDE_FACTORS:])
        lined = [j for j in ranked[:n_kept] if j not in replaced]
        searched = lined[: _MAX_SEARCHED * search]
        bases = {j: ColumnBasis.fit(X[:, j], j in searched, reach) for j in lined + shared}
        logged = {
            j: basis for j, basis in bases.items() if log_tails and basis.is_heavy_tailed(X[:, j])
        }
        layout = cls(bases, logged)
        terms = layout.terms(X, np.float32)
        unlogged = list(range(X.shape[1], terms.X.shape[1]))
        bases |= {
            j: ColumnBasis.fit(terms.X[:, j], j in logged, reach) for j in [*logged, *unlogged]
        }
        factors: list[int] = []
        if shared:
            turn = curved_axes(terms.lines(shared) @ loadings, y)
            terms, factors = layout.add_sums(terms, shared, loadings @ turn)
        summed = [factors + [j for j in covariates if j in searched and j not in shared]]
        # A score may add skewed amounts as they are, or their logs, as a ratio does.
        originals = dict(zip(logged, unlogged, strict=True))
        summed += [[originals.get(j, j) for j in summed[0]]] * bool(logged)
        as_given = [originals.get(j, j) for j in lined]
        return layout, terms, Roles(lined + factors, as_given + factors, factors + searched, summed)

    def add_sums(self, terms: Terms, columns: list[int], weights: Array) -> tuple[Terms, list[int]]:
        """The table with a new column for each column of weights, and their positions."""
        self.sums.append((columns, weights))
        wider = terms.with_sums(columns, weights)
        added = list(range(terms.X.shape[1], wider.X.shape[1]))
        self.bases |= {j: ColumnBasis.fit(wider.X[:, j], curved=True) for j in added}
        return wider, added

    def terms(self, X: Array, dtype: type = float) -> Terms:
        if self.logged:
            X = side_by_side([X, X[:, list(self.logged)].astype(np.result_type(X, np.float32))])
        terms = Terms(self.bases, X, dtype)
        for j, basis in self.logged.items():
            terms.X[:, j] = basis.logged(terms.X[:, j])
        for columns, weights in self.sums:
            terms = terms.with_sums(columns, weights)
        return terms


def _ranked(X: Array, y: Array, bends: bool, pooled: int) -> tuple[list[int], int]:
    """The columns that vary, by their bearing on y and with any treatment first. And how many of
    them to keep."""
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
    strength = ((y - y.mean()).astype(X.dtype) @ X / spread) ** 2 / (len(y) * y.var() or 1)
    if bends:
        strength = np.maximum(strength, dependence(X, y))
    strength[len(strength) - pooled :] = np.inf
    ranked = [int(j) for j in np.argsort(-strength, kind="stable") if spread[j] < np.inf]
    if not bends or len(ranked) <= max(_WIDE, min(len(y) / 2, _MAX_LINES)):
        return ranked, _MAX_LINES
    p_values = np.minimum(3 * chdtrc(1, strength[ranked]), 1)  # each is the best of three tests
    n_clear = np.sum(false_discovery_control(p_values) < _FALSE_DISCOVERIES)
    return ranked, int(np.clip(n_clear, _FEWEST_KEPT, _MAX_LINES))


def dependence(X: Array, y: Array) -> Array:
    """Each column's largest squared z-score: for a slope in y, a bend, or a change of spread.

    A column that matters only in a product with another shows in the last.
    """
    rows = _judged_rows(X)
    z, y = _standardised(X[rows]).clip(-2.5, 2.5), _standardised(y[rows])
    bends = _standardised(np.abs(z))
    pairs = (y, _standardised(z)), (y, bends), (_standardised(np.abs(y)), bends)
    return np.asarray(np.max([(a @ b) ** 2 for a, b in pairs], axis=0) / len(y))


def shared_factors(X: Array, columns: list[int]) -> tuple[Array, Array]:
    """Which of these columns a few factors mostly explain, by position, and their loadings.

    Both are empty unless there are many such columns. Factors count if they stand clear of what
    independent columns would give (the edge of the Marchenko-Pastur law).
    """
    nothing = np.empty(0, dtype=int), np.empty((0, 0))
    if min(len(X), len(columns)) < _FEWEST_SHARING:
        return nothing
    z = _standardised(X[_judged_rows(X), columns])
    n_rows, n_columns = z.shape
    leading = n_columns - min(_MAX_FACTORS, n_columns // 5), n_columns - 1
    variances, vectors = eigh((z.T @ z).astype(float) / n_rows, subset_by_index=leading)
    variances, vectors = variances[::-1], vectors.T[::-1]
    clear = variances > 1.2 * (1 + np.sqrt(n_columns / n_rows)) ** 2
    shared = np.flatnonzero(variances[clear] @ vectors[clear] ** 2 > _SHARED)
    if len(shared) < max(_FEWEST_SHARING, 4 * clear.sum()):
        return nothing
    return shared, (vectors[clear][:, shared] / np.sqrt(variances[clear])[:, None]).T


def curved_axes(factors: Array, y: Array) -> Array:
    """The rotation of the factors that makes y's best quadratic a sum over single axes."""
    rows = slice(None, None, 1 + factors.size * factors.shape[1] // _JUDGED_CELLS)
    factors, (i, j) = factors[rows], np.triu_indices(factors.shape[1])
    ridge = Ridge(alpha=10).fit(np.hstack([factors[:, i] * factors[:, j], factors]), y[rows])
    half = np.zeros((factors.shape[1],) * 2)
    half[i, j] = ridge.coef_[: len(i)]
    return np.linalg.eigh(half + half.T)[1]


def _judged_rows(X: Array) -> slice:
    return slice(None, None, 1 + X.size // _JUDGED_CELLS)


def _standardised(values: Array) -> Array:
    values = (values - values.mean(axis=0)).astype(np.float32, copy=False)
    spread = np.sqrt(np.einsum("i...,i...->...", values, values) / len(values))
    values /= np.where(spread > 1e-6, spread, np.inf)
    return values
