"""A sparse sum of smooth terms, steps and their interactions: the presets' main learner.

Terms are added in rounds, as in MARS. Each has its own penalty, as in a smoothing-spline ANOVA.
"""

import numpy as np

from sktmle._typing import Array
from sktmle.learners._bases import ColumnBasis
from sktmle.learners._cuts import better_places, moved
from sktmle.learners._evidence import fit_block_ridge, leave_one_out
from sktmle.learners._preset_base import PresetLearner
from sktmle.learners._term_search import TermSearch
from sktmle.learners._terms import Factor, Term, Terms

_MAX_LINES = 1000
_MAX_SEARCHED_COLUMNS = 100
_MAX_ADDED_WIDTH = 250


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
        X = np.asfortranarray(X)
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
        search = (
            TermSearch(terms, searched, treatment, self.caution, self.smooth) if searched else None
        )

        lines: list[Term] = [(), *((Factor(j, "line"),) for j in self._bases if self.smooth)]
        variances, tried = dict.fromkeys(lines, 0.1), set(lines)
        coefficients: dict[Term, Array] = {}
        settled = False  # the last round only moved cuts
        for round_ in range(self.rounds + 1):
            blocks = [terms.block(term).scaled for term in variances]
            design, widths = np.hstack(blocks), [block.shape[1] for block in blocks]
            index = np.repeat(np.arange(len(widths)), widths)
            index = index if self.rounds else np.minimum(index, 1)
            start = [
                coefficients.get(t, np.zeros(k)) for t, k in zip(variances, widths, strict=True)
            ]
            prior = np.array(list(variances.values()))[: index.max() + 1]
            fit = fit_block_ridge(
                design, index, y, weight, self.binary, prior, np.concatenate(start)
            )
            coefficients = dict(
                zip(variances, np.split(fit.coefficients, np.cumsum(widths)[:-1]), strict=True)
            )
            if round_ == 0:
                self._plane, plane = coefficients, design @ fit.coefficients
            room = min(len(y), _MAX_ADDED_WIDTH) + len(lines) - design.shape[1]
            if search is None or round_ == self.rounds or room <= 0:
                break
            freedom = dict(zip(variances, fit.freedom, strict=True))
            variances = dict(zip(variances, fit.variances, strict=True))
            variances = {t: v for t, v in variances.items() if freedom[t] > 0.02 or not t}
            present = sorted(variances, key=lambda term: -freedom[term])
            residuals = weight * fit.residuals
            new = search.choose(search.propose(present, residuals, tried), design, fit, residuals)
            places = better_places(terms, {t: coefficients[t] for t in present}, fit, residuals)
            if not new and (settled or not places):
                break
            variances = {moved(t, places): v for t, v in (variances | new).items()}
            coefficients = {moved(t, places): c for t, c in coefficients.items()}
            tried, settled = set(variances), not new
        self._terms = {t: c for t, c in coefficients.items() if np.abs(c).max() > 1e-7}
        fitted = design @ fit.coefficients
        self._bend_limits, self._limits = _widened(fitted - plane), _widened(fitted)
        return fit.residuals if self.binary else leave_one_out(fit, design, weight)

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
