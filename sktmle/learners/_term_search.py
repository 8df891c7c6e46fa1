"""Chooses the next terms of the spline learner.

Most candidates are a present term times one more factor. The rest are pairs of columns, which may
matter together though neither does alone. Score statistics against the residuals
make a shortlist. A term then enters if its Bayes factor beats the log of the number of its rivals.
"""

import numpy as np

from sktmle._typing import Array
from sktmle.learners._evidence import BlockRidge
from sktmle.learners._terms import Factor, Term, Terms

_N_PARENTS, _N_SMOOTH, _N_STEPS, _N_STEP_COLUMNS = 24, 20, 8, 24
_N_PAIRS = 3
_SHORTLIST_ROWS = 6000
_SIDES = ("above", "below")
_LEADING = 3  # columns of a block that the shortlist looks at
_STRENGTHS = np.array([3, 10, 30, 100, 1e3, 1e4])  # prior over sampling variance


class TermSearch:
    """``treatment`` is a column whose interactions are expected, and so cost nothing extra."""

    def __init__(
        self, terms: Terms, columns: list[int], treatment: int | None, caution: float, smooth: bool
    ) -> None:
        self.terms, self.treatment, self.caution = terms, treatment, caution
        self.columns, self.smooth = columns, smooth
        # The shortlist is made on an even sample of the rows, and judged on all of them.
        self.rows = slice(None, None, 1 + len(terms.X) // _SHORTLIST_ROWS)
        self.sample = terms if self.rows.step == 1 else Terms(terms.bases, terms.X[self.rows])
        curved = [j for j in columns if len(terms.bases[j].amplitudes)]
        self.factors = [Factor(j, "line") for j in columns if j != treatment]
        self.factors += [Factor(j, "curves") for j in curved]
        self.factors += [side for j in columns if j not in curved for side in self._sides(j)]
        self.factors = [f for f in self.factors if smooth or f.kind in _SIDES]
        self.leading = self.factors and self._side_by_side([(factor,) for factor in self.factors])
        self.orders = {j: np.argsort(self.sample.X[:, j]) for j in curved}
        self.paired = [j for j in columns if j != treatment]
        self.lines = self.paired and self._side_by_side([(Factor(j, "line"),) for j in self.paired])

    def propose(self, present: list[Term], residuals: Array, tried: set[Term]) -> list[Term]:
        """The shortlist, from the present terms in order of importance and weighted residuals."""
        parts = [term[:k] + term[k + 1 :] for term in present for k in range(len(term))]
        arms = [(side,) for side in self._sides(self.treatment)]
        ranked = dict.fromkeys([(), *arms, *present[:12], *parts, *present])
        parents = [term for term in ranked if self._order(term) < 3][:_N_PARENTS]
        left, sizes, starts = self._side_by_side(parents)
        left = left * residuals[self.rows].astype(np.float32)[:, None]
        smooth = self._smooth_candidates(parents, left, sizes, starts)
        used = [f.column for term in present for f in term]
        columns = [j for j in dict.fromkeys(used + self.columns) if j in self.orders]
        steps = self._step_candidates(parents, left[:, starts], columns[:_N_STEP_COLUMNS])
        pairs = self._pair_candidates(left[:, 0])
        shortlist: list[Term] = []
        for candidates, count in ((smooth, _N_SMOOTH), (steps, 2 * _N_STEPS), (pairs, len(pairs))):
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
        blocks = [self.terms.block(term).scaled for term in shortlist]
        ends = np.cumsum([block.shape[1] for block in blocks])
        spans = np.split(np.arange(ends[-1]), ends[:-1])
        candidates = np.hstack(blocks)
        score = candidates.T @ residuals / np.sqrt(fit.noise)
        root = np.sqrt(fit.curvature)[:, None]
        candidates *= root
        overlap = (design * root).T @ candidates
        # What the candidates could add, once the present terms have had their say.
        information = candidates.T @ candidates - overlap.T @ fit.covariance @ overlap

        def merit(k: int) -> tuple[float, float]:
            energy, directions = np.linalg.eigh(information[np.ix_(spans[k], spans[k])])
            if energy[-1] < 1e-8:
                return -np.inf, 0.0
            variances = _STRENGTHS[:, None] / energy[-1]
            inflation = 1 + variances * np.maximum(energy, 0)
            explained = variances * (score[spans[k]] @ directions) ** 2 / inflation
            evidence = (explained - np.log(inflation)).sum(axis=1) / 2
            return evidence.max() - self._cost(shortlist[k]), variances[evidence.argmax(), 0]

        chosen, merits = {}, np.array([merit(k)[0] for k in range(len(shortlist))])
        for k in np.argsort(-merits, kind="stable")[: (merits > 0).sum()]:
            gain, variance = merit(k)
            if gain > 0:
                chosen[shortlist[k]], span = variance, spans[k]
                precision = information[np.ix_(span, span)] + np.eye(len(span)) / variance
                transfer = np.linalg.solve(precision, information[span]).T
                score = score - transfer @ score[span]
                information = information - transfer @ information[span]
        return chosen

    def _cost(self, term: Term) -> float:
        cuts = sum(f.kind in (*_SIDES, "sign") and f.column in self.orders for f in term)
        rivals = self._order(term) * np.log(len(self.columns) + 1) + 3.5 * cuts
        return float(self.caution * (rivals + 0.5 * (len(term) > self._order(term))))

    def _order(self, term: Term) -> int:
        return sum(factor.column != self.treatment for factor in term)

    def _sides(self, column: int | None) -> list[Factor]:
        """The indicators of the two values of a binary column, if it is searched."""
        if column is None or column not in self.columns:
            return []
        return [Factor(column, side, self.terms.bases[column].centre) for side in _SIDES]

    def _side_by_side(self, terms: list[Term]) -> tuple[Array, Array, Array]:
        """The terms' leading columns, their amplitudes, and where each term starts."""
        blocks = [self.sample.block(term) for term in terms]
        sizes = [block.amplitudes[:_LEADING] for block in blocks]
        columns = np.hstack([block.columns[:, :_LEADING] for block in blocks], dtype=np.float32)
        return columns, np.concatenate(sizes), np.cumsum([0] + [len(s) for s in sizes[:-1]])

    def _smooth_candidates(
        self, parents: list[Term], left: Array, sizes: Array, starts: Array
    ) -> list[Term]:
        if not self.leading:
            return []
        right, right_sizes, right_starts = self.leading
        squared = (left.T @ right) ** 2 / np.maximum((left**2).T @ right**2, 1e-30)
        prior = 20 * np.outer(sizes, right_sizes) ** 2
        gain = (squared * prior / (1 + prior) - np.log1p(prior)) / 2
        gain = np.add.reduceat(np.add.reduceat(gain, starts), right_starts, axis=1)
        gain -= np.array([self._cost(parent) / 2 for parent in parents])[:, None]
        best = np.argsort(-gain, axis=None, kind="stable")[: 8 * _N_SMOOTH]
        rows, columns = np.unravel_index(best, gain.shape)
        return [(*parents[i], self.factors[j]) for i, j in zip(rows, columns, strict=True)]

    def _step_candidates(self, parents: list[Term], left: Array, columns: list[int]) -> list[Term]:
        """The best cut of each column under each parent, as in growing a tree."""
        found = [
            (statistic - self._cost(parent), parent, j, cut)
            for j in columns
            for parent, (statistic, cut) in zip(parents, self._best_cuts(left, j), strict=False)
        ]
        best = sorted(found, key=lambda candidate: -candidate[0])[: 4 * _N_STEPS]
        # With no parent, the two sides of a cut differ only by the intercept.
        return [
            (*parent, Factor(j, side, cut))
            for _, parent, j, cut in best
            for side in (_SIDES if parent else _SIDES[:1])
        ]

    def _pair_candidates(self, residuals: Array) -> list[Term]:
        """A saddle and a checkerboard for each pair whose product best follows the residuals."""
        if len(self.paired) < 2:
            return []
        right = np.clip(self.lines[0], -1, 1)
        right -= right.mean(axis=0)
        left = right * residuals[:, None]
        statistic = np.triu((left.T @ right) ** 2 / np.maximum((left**2).T @ right**2, 1e-30), 1)
        best = np.argsort(-statistic, axis=None, kind="stable")[:_N_PAIRS]
        found = []
        for position in best[statistic.flat[best] > 6]:
            pair = [Factor(self.paired[k], "line") for k in divmod(position, len(self.paired))]
            if self.smooth:
                found.append(tuple(pair))
            for _ in range(3):  # each cut in turn, given the other
                other = self.sample.block((pair[0],)).columns
                j = pair[1].column
                cuts = self._best_cuts(other * residuals[:, None], j) if j in self.orders else []
                cut = cuts[0][1] if cuts else self.terms.bases[j].centre
                pair = [Factor(j, "sign", cut), pair[0]]
            found.append(tuple(pair))
        return found

    def _best_cuts(self, left: Array, j: int) -> list[tuple[float, float]]:
        """For each column of ``left``, the score statistic and place of its best cut along j."""
        order = self.orders[j]
        x = self.sample.X[order, j]
        grid = x[np.linspace(0, len(x) - 1, 200).astype(int)]
        ends = np.unique(x.searchsorted(grid, "right"))
        values, starts = left[order], np.r_[0, ends[:-1]]
        sums = np.add.reduceat(values, starts).cumsum(axis=0)
        squares = np.add.reduceat(values**2, starts).cumsum(axis=0)
        share = squares[:-1] / np.maximum(squares[-1], 1e-30)
        balance = share * (1 - share)
        variance = np.maximum(balance * squares[-1], 1e-30)
        statistic = (sums[:-1] - share * sums[-1]) ** 2 / variance
        statistic[balance < 0.03] = 0
        return [
            (statistic[at, k], (float(x[ends[at] - 1]) + float(x[ends[at]])) / 2)
            for k, at in enumerate(statistic.argmax(axis=0) if len(statistic) else ())
        ]
