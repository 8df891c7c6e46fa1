"""Chooses the next terms of the spline learner.

Most candidates are a present term times one more factor. The rest are pairs of columns, which may
matter together though neither does alone. Score statistics against the residuals make a shortlist.
A term then enters if its Bayes factor beats the log of the number of its rivals.
"""

from math import log
from typing import NamedTuple

import numpy as np

from sktmle._typing import Array
from sktmle.learners.presets.splines._cuts import Cut, CutGrid, cuts_of, with_squares
from sktmle.learners.presets.splines._products import largest
from sktmle.learners.presets.splines._ridge import BlockRidge, Candidates
from sktmle.learners.presets.splines._terms import Factor, Term, Terms, side_by_side

# Limits on a round's time: terms that may gain a factor, and columns that may be cut.
_N_PARENTS, _N_STEP_COLUMNS = 24, 24
_N_SMOOTH, _N_STEPS, _N_REUSED, _N_PAIRS = 20, 16, 6, 3  # places on the shortlist
_SHORTLIST_ROWS = 6000  # so that the shortlist's cost stops growing
_SIDES = ("above", "below")
_LEADING = 3  # columns of a block that the shortlist looks at


class _Leading(NamedTuple):
    """Some terms' leading columns, their squares and amplitudes, and where each term starts."""

    terms: list[Term]
    columns: Array
    squares: Array
    sizes: Array
    starts: Array

    def holding(self, columns: Array) -> "_Leading":
        return self._replace(columns=columns, squares=columns**2)


class TermSearch:
    """``treatment`` holds columns whose interactions are expected, and so cost nothing extra."""

    def __init__(
        self, terms: Terms, columns: list[int], treatment: range, term_penalty: float, smooth: bool
    ) -> None:
        self.terms, self.treatment, self.term_penalty = terms, treatment, term_penalty
        self.columns, self.smooth = columns, smooth
        # The shortlist is made on an even sample of the rows, and judged on all of them.
        self.rows = slice(None, None, 1 + len(terms.X) // _SHORTLIST_ROWS)
        self.sample = terms
        if self.rows.step > 1:
            self.sample = Terms(terms.bases, terms.X[self.rows], terms.dtype)
        self.grids: dict[int, CutGrid] = {}
        self.curved = {j for j in columns if terms.bases[j].is_curved}
        lines = [Factor(j, "line") for j in columns if j not in treatment]
        curves = [Factor(j, "curves") for j in columns if j in self.curved]
        flags = [side for j in columns if j not in self.curved for side in self._sides(j)]
        self.lines = self._leading([(factor,) for factor in lines])
        clipped = self.lines.columns.clip(-1, 1)  # halfway between a line and a step
        self.lines = self.lines.holding(clipped - clipped.mean(axis=0))
        self.factors = self._leading([(f,) for f in (lines + curves + flags if smooth else flags)])
        self.known: set[Cut] = set()  # the cuts in use, which cost little to use again

    def propose(self, present: list[Term], residuals: Array, tried: set[Term]) -> list[Term]:
        """The shortlist, from the present terms in order of importance and weighted residuals."""
        self.known = {cut for term in present for cut in cuts_of(term) if cut.column in self.curved}
        parts = [term[:k] + term[k + 1 :] for term in present for k in range(len(term))]
        # Among several levels, the rows outside one level have nothing in common.
        n_sides = 2 if len(self.treatment) == 1 else 1
        arms = [(side,) for j in self.treatment for side in self._sides(j)[:n_sides]]
        ranked = dict.fromkeys([(), *arms, *present[:12], *parts, *present])
        n_parents = _N_PARENTS + 2 * max(len(arms) - 2, 0)
        parents = self._leading([term for term in ranked if self._order(term) < 3][:n_parents])
        residuals = residuals[self.rows].astype(np.float32)[:, None]
        scores = parents.holding(parents.columns * residuals)
        sides: list[Term] = [
            (Factor(j, side, place),) for j, place in sorted(self.known) for side in _SIDES
        ]
        used = [f.column for term in present for f in term]
        columns = [j for j in dict.fromkeys(used + self.columns) if j in self.curved]
        shortlist: list[Term] = []
        for candidates, count in (
            (self._products(scores, self.factors), _N_SMOOTH),
            (self._products(scores, self._leading(sides)), _N_REUSED),
            (self._steps(scores, columns[:_N_STEP_COLUMNS]), _N_STEPS),
            (self._pairs(residuals), 2 * _N_PAIRS),
        ):
            terms = dict.fromkeys(tuple(sorted(term)) for term in candidates)
            fresh = [t for t in terms if t not in tried and len({f.column for f in t}) == len(t)]
            shortlist += fresh[:count]
        return list(dict.fromkeys(shortlist))

    def choose(
        self, shortlist: list[Term], design: Array, fit: BlockRidge, residuals: Array
    ) -> dict[Term, float]:
        """The terms that earn their place, each given those before it, with their variances."""
        if not shortlist:
            return {}
        blocks = [self.terms.block(term).columns for term in shortlist]
        candidates = Candidates(blocks, design, fit, residuals)
        costs = [self._cost(term) for term in shortlist]
        merits = candidates.log_bayes_factors() - costs
        chosen = {}
        for k in np.argsort(-merits, kind="stable")[: (merits > 0).sum()]:
            log_factor, variance = candidates.log_bayes_factor(k)
            if log_factor > costs[k]:
                chosen[shortlist[k]] = variance
                candidates.admit(k, variance)
        return chosen

    def _cost(self, term: Term) -> float:
        cuts = sum(1 if c in self.known else 3.5 for c in cuts_of(term) if c.column in self.curved)
        rivals = self._order(term) * log(len(self.columns) + 1) + cuts
        return float(self.term_penalty * (rivals + 0.5 * (len(term) > self._order(term))))

    def _order(self, term: Term) -> int:
        return sum(factor.column not in self.treatment for factor in term)

    def _sides(self, column: int) -> list[Factor]:
        """The indicators of the two values of a binary column, if it is searched."""
        if column not in self.columns:
            return []
        return [Factor(column, side, self.terms.bases[column].centre) for side in _SIDES]

    def _leading(self, terms: list[Term]) -> _Leading:
        blocks = [self.sample.block(term, _LEADING) for term in terms or [()]]
        sizes = [block.amplitudes[:_LEADING] for block in blocks]
        columns = side_by_side([block.columns[:, :_LEADING] for block in blocks])
        starts = np.cumsum([0] + [len(size) for size in sizes[:-1]])
        return _Leading(terms, columns, columns**2, np.concatenate(sizes), starts)

    def _products(self, scores: _Leading, factors: _Leading) -> list[Term]:
        """Parents times these factors, the most promising first."""
        if not factors.terms:
            return []
        prior = 20 * np.outer(scores.sizes, factors.sizes) ** 2
        squared = _score_statistics(scores, factors)
        gain = (squared * prior / (1 + prior) - np.log1p(prior)) / 2
        gain = np.add.reduceat(np.add.reduceat(gain, scores.starts), factors.starts, axis=1)
        gain -= np.array([self._cost(parent) / 2 for parent in scores.terms])[:, None]
        return [scores.terms[i] + factors.terms[j] for i, j in largest(gain, 8 * _N_SMOOTH)]

    def _steps(self, scores: _Leading, columns: list[int]) -> list[Term]:
        """The best cut of each column under each parent, as in growing a tree."""
        first = with_squares(scores.columns[:, scores.starts])
        costs = [self._cost(term) for term in scores.terms]
        found = [
            (statistic - costs[k], scores.terms[k], j, place)
            for j in columns
            for k, (statistic, place) in enumerate(self._best_cuts(first, j))
        ]
        best = sorted(found, key=lambda candidate: -candidate[0])[: 2 * _N_STEPS]
        # With no parent, the two sides of a cut differ only by the intercept.
        return [
            (*parent, Factor(j, side, place))
            for _, parent, j, place in best
            for side in (_SIDES if parent else _SIDES[:1])
        ]

    def _pairs(self, residuals: Array) -> list[Term]:
        """A saddle and a checkerboard for each pair whose product best follows the residuals."""
        scores = self.lines.holding(self.lines.columns * residuals)
        squared = np.triu(_score_statistics(scores, self.lines), 1)
        found: list[Term] = []
        for i, k in largest(squared, _N_PAIRS):
            if squared[i, k] < 6:
                break
            fixed, free = saddle = self.lines.terms[i] + self.lines.terms[k]
            for _ in range(3):  # each cut in turn, given the other
                j = free.column
                moments = with_squares(self.sample.block((fixed,)).columns * residuals)
                cuts = self._best_cuts(moments, j)
                place = cuts[0][1] if cuts else self.terms.bases[j].centre
                fixed, free = Factor(j, "sign", place), fixed
            found += [saddle, (fixed, free)] if self.smooth else [(fixed, free)]
        return found

    def _best_cuts(self, moments: Array, j: int) -> list[tuple[float, float]]:
        if j not in self.curved:
            return []
        if j not in self.grids:
            self.grids[j] = CutGrid.of(self.sample.X[:, j], self.sample.order(j))
        return self.grids[j].best(moments)


def _score_statistics(scores: _Leading, factors: _Leading) -> Array:
    """The squared z-score of the sum of each product of a column of each."""
    variances = np.maximum(scores.squares.T @ factors.squares, 1e-30)
    return np.asarray((scores.columns.T @ factors.columns) ** 2 / variances)
