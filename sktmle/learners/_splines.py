"""A sparse sum of smooth terms, steps and their interactions: the presets' main learner.

Terms are added in rounds, as in MARS. Each has its own penalty, as in a smoothing-spline ANOVA.
"""

from typing import NamedTuple

import numpy as np

from sktmle._typing import Array
from sktmle.learners._bases import ColumnBasis
from sktmle.learners._cuts import better_places, moved
from sktmle.learners._evidence import BlockRidge, fit_block_ridge, leave_one_out
from sktmle.learners._preset_base import PresetLearner
from sktmle.learners._term_search import TermSearch
from sktmle.learners._terms import Factor, Term, Terms

_MAX_LINES = 1000
_MAX_SEARCHED_COLUMNS = 100
_MAX_ADDED_WIDTH = 250


class _Model(NamedTuple):
    ridge: BlockRidge
    design: Array
    coefficients: dict[Term, Array]
    fitted: Array


class SparseSplines(PresetLearner):
    """``rounds=0`` gives ridge regression, with its penalty set by marginal likelihood.

    ``caution`` scales the evidence that a new term needs. ``tame`` takes heavy-tailed columns on a
    log-like scale. ``pooled`` says that the last column is the treatment.
    """

    def __init__(
        self,
        binary: bool = False,
        *,
        rounds: int = 6,
        caution: float = 1.0,
        smooth: bool = True,
        tame: bool = True,
        pooled: bool = False,
    ) -> None:
        self.binary = binary
        self.rounds = rounds
        self.caution = caution
        self.smooth = smooth
        self.tame = tame
        self.pooled = pooled

    def _fit(self, X: Array, y: Array, weight: Array, groups: Array | None) -> Array:
        terms, search = self._prepare(np.asfortranarray(X), y)
        lines: list[Term] = [(), *((Factor(j, "line"),) for j in self._bases if self.smooth)]
        model = self._refit(terms, dict.fromkeys(lines, 0.1), {}, y, weight)
        self._plane, plane = model.coefficients, model.fitted
        width, settled = min(len(y), _MAX_ADDED_WIDTH) + len(lines), False
        for _ in range(self.rounds):
            if search is None or model.design.shape[1] >= width:
                break
            fit, tried = model.ridge, model.coefficients
            freedom = dict(zip(tried, fit.freedom, strict=True))
            variances = dict(zip(tried, fit.variances, strict=True))
            variances = {t: v for t, v in variances.items() if freedom[t] > 0.02 or not t}
            present = sorted(variances, key=lambda term: -freedom[term])
            residuals = weight * fit.residuals
            shortlist = search.propose(present, residuals, set(tried))
            new = search.choose(shortlist, model.design, fit, residuals)
            places = better_places(terms, {t: tried[t] for t in present}, fit, residuals)
            if not new and (settled or not places):
                break
            settled = not new  # so that only one round in a row does nothing but move cuts
            variances = {moved(t, places): v for t, v in (variances | new).items()}
            start = {moved(t, places): c for t, c in tried.items()}
            model = self._refit(terms, variances, start, y, weight)
        self._terms = {t: c for t, c in model.coefficients.items() if np.abs(c).max() > 1e-7}
        self._bend_limits, self._limits = _widened(model.fitted - plane), _widened(model.fitted)
        if self.binary:
            return model.ridge.residuals
        return leave_one_out(model.ridge, model.design, weight)

    def _prepare(self, X: Array, y: Array) -> tuple[Terms, TermSearch | None]:
        """Rank the columns by their correlation with y, and fit the bases of the best."""
        spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
        strength = np.abs((y - y.mean()).astype(X.dtype) @ X) / spread
        treatment = X.shape[1] - 1 if self.pooled else None
        strength[-1] += np.inf if self.pooled else 0
        ranked = [int(j) for j in np.argsort(-strength, kind="stable") if spread[j] < np.inf]
        searched = ranked[:_MAX_SEARCHED_COLUMNS] if self.rounds else []
        self._bases = {j: ColumnBasis.fit(X[:, j], j in searched) for j in ranked[:_MAX_LINES]}
        self._tamers = {
            j: basis
            for j, basis in self._bases.items()
            if self.tame and basis.is_heavy_tailed(X[:, j])
        }
        X = self._tamed(X)
        self._bases |= {j: ColumnBasis.fit(X[:, j], curved=True) for j in self._tamers}
        terms = Terms(self._bases, X)
        if not searched:
            return terms, None
        return terms, TermSearch(terms, searched, treatment, self.caution, self.smooth)

    def _refit(
        self,
        terms: Terms,
        variances: dict[Term, float],
        start: dict[Term, Array],
        y: Array,
        weight: Array,
    ) -> _Model:
        """Fit these terms, from their prior variances and whichever coefficients are known."""
        blocks = {term: terms.block(term).scaled for term in variances}
        design, widths = np.hstack([*blocks.values()]), [b.shape[1] for b in blocks.values()]
        index = np.repeat(np.arange(len(widths)), widths)
        index = index if self.rounds else np.minimum(index, 1)  # plain ridge has one penalty
        prior = np.array([*variances.values()])[: index.max() + 1]
        guess = np.concatenate([start.get(t, np.zeros(b.shape[1])) for t, b in blocks.items()])
        ridge = fit_block_ridge(design, index, y, weight, self.binary, prior, guess)
        coefficients = np.split(ridge.coefficients, np.cumsum(widths)[:-1])
        by_term = dict(zip(variances, coefficients, strict=True))
        return _Model(ridge, design, by_term, design @ ridge.coefficients)

    def _tamed(self, X: Array) -> Array:
        X = np.array(X, dtype=np.result_type(X, np.float32), order="F") if self._tamers else X
        for j, basis in self._tamers.items():
            X[:, j] = basis.tamed(X[:, j])
        return X

    def _score(self, X: Array) -> Array:
        terms = Terms(self._bases, self._tamed(X))
        plane = terms.total(self._plane)
        if not self.rounds:
            return plane
        # Products of curves can explode where there were no rows, so the fit may stray from the
        # linear one, and from its own range, only a little further than it did in training.
        bend = np.clip(terms.total(self._terms) - plane, *self._bend_limits)
        return np.asarray(np.clip(plane + bend, *self._limits))


def _widened(values: Array) -> tuple[float, float]:
    margin = np.ptp(values) / 5
    return values.min() - margin, values.max() + margin
