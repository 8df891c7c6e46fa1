"""A sparse sum of smooth terms and their interactions: the presets' main learner.

Terms are added in rounds, as in MARS: a candidate is a present term times a line or the curves
of one more column. Each term has its own penalty, as in a smoothing-spline ANOVA.
"""

from typing import Any, TypeAlias

import numpy as np

from sktmle._typing import Array
from sktmle.learners._bases import ColumnBasis
from sktmle.learners._evidence import BlockRidge, fit_block_ridge, leave_one_out
from sktmle.learners._preset_base import PresetLearner

Factor: TypeAlias = tuple[int, str]  # a column, and "line", "curves", "high" or "low"
Term: TypeAlias = tuple[Factor, ...]
Block: TypeAlias = tuple[Array, Array]  # a term's columns, and their expected amplitudes

_MAX_LINES = 500
_MAX_FACTOR_COLUMNS = 100
_SCREENED = 3  # leading columns of a block that the search looks at
_PER_ROUND = 8


class SparseSplines(PresetLearner):
    """``rounds=0`` gives ridge regression, with its penalty set by marginal likelihood."""

    def __init__(
        self,
        binary: bool = False,
        *,
        rounds: int = 5,
        caution: float = 0.6,
        random_state: Any = None,
    ) -> None:
        self.binary = binary
        self.rounds = rounds
        self.caution = caution
        self.random_state = random_state

    def _fit(
        self, X: Array, y: Array, weight: Array, groups: Array | None, rng: np.random.Generator
    ) -> Array:
        spread = X.std(axis=0)
        strength = np.abs((y - y.mean()) @ X) / np.where(spread > 0, spread, np.inf)
        ranked = [int(j) for j in np.argsort(-strength, kind="stable") if spread[j]][:_MAX_LINES]
        searched = ranked[:_MAX_FACTOR_COLUMNS] if self.rounds else []
        self._bases = {j: ColumnBasis.fit(X[:, j], j in searched) for j in sorted(ranked)}
        factors = _Factors(self._bases, X)
        blocks = {
            term: factors.block(term) for term in [(), *(((j, "line"),) for j in self._bases)]
        }
        variances: dict[Term, float] = {}
        coefficients: dict[Term, Array] = {}
        search = _Search(factors, searched)
        tried = set(blocks)
        for round_ in range(self.rounds + 1):
            terms = list(blocks)
            widths = [len(amplitudes) for _, amplitudes in blocks.values()]
            design = np.hstack([columns * amplitudes for columns, amplitudes in blocks.values()])
            index = np.repeat(np.arange(len(terms)), widths)
            index = index if self.rounds else np.minimum(index, 1)
            start = np.array([variances.get(t, 0.1) for t in terms])[: index.max() + 1]
            guess = [coefficients.get(t, np.zeros(k)) for t, k in zip(terms, widths, strict=True)]
            fit = fit_block_ridge(
                design,
                index,
                y,
                weight,
                self.binary,
                start,
                np.concatenate(guess),
                4 if self.binary and round_ else 7,
            )
            coefficients = dict(
                zip(terms, np.split(fit.coefficients, np.cumsum(widths)[:-1]), strict=True)
            )
            if round_ == self.rounds:
                break
            variances = dict(zip(terms, fit.variances, strict=True))
            freedom = dict(zip(terms, fit.freedom, strict=True))
            blocks = {
                t: b
                for t, b in blocks.items()
                if freedom[t] > 0.02 or len(b[1]) == 1 >= len(t) or not t
            }
            room = min(len(y) // 2, 250) + len(ranked) - sum(len(a) for _, a in blocks.values())
            new = search.best(blocks, freedom, fit, weight, tried, self.caution) if room > 0 else []
            if not new:
                break
            tried.update(new)
            blocks.update({term: factors.block(term) for term in new})
        self._terms = {t: c for t, c in coefficients.items() if np.abs(c).max() > 1e-7}
        return fit.residuals if self.binary else leave_one_out(fit, design, weight)

    def _score(self, X: Array) -> Array:
        factors, score = _Factors(self._bases, X), np.zeros(len(X))
        for term, coefficients in self._terms.items():
            columns, amplitudes = factors.block(term)
            score += columns @ (amplitudes * coefficients)
        return score


class _Factors:
    """The blocks of terms on one table."""

    def __init__(self, bases: dict[int, ColumnBasis], X: Array) -> None:
        self.bases, self.X = bases, X
        self._curves: dict[int, Array] = {}

    def kinds(self, column: int) -> list[str]:
        is_curved = self.bases[column].rotation is not None
        return ["line", "curves"] if is_curved else ["line", "high", "low"]

    def factor(self, column: int, kind: str, keep: bool = True) -> Block:
        basis, x = self.bases[column], self.X[:, column]
        if kind == "curves" and basis.amplitudes is not None:
            curves = self._curves[column] if column in self._curves else basis.curves(x)
            if keep:
                self._curves[column] = curves
            return curves, basis.amplitudes
        line = basis.line(x)
        values = {"line": line, "high": 1.0 * (line > 0), "low": 1.0 * (line <= 0)}[kind]
        return values[:, None], np.ones(1)

    def block(self, term: Term) -> Block:
        columns, amplitudes = np.ones((len(self.X), 1)), np.ones(1)
        n_curved = sum(kind == "curves" for _, kind in term)
        width = 20 if n_curved > 1 else 12 if len(term) == 1 else 7
        for factor in term:
            other, sizes = self.factor(*factor)
            products = np.outer(amplitudes, sizes)
            largest = np.argsort(-products, axis=None, kind="stable")[:width]
            left, right = np.unravel_index(largest, products.shape)
            columns, amplitudes = columns[:, left] * other[:, right], products[left, right]
        return columns, amplitudes


class _Search:
    """Ranks the candidate terms by their Bayes factors against the residuals."""

    def __init__(self, factors: _Factors, columns: list[int]) -> None:
        self.factors = [(j, kind) for j in columns for kind in factors.kinds(j)]
        self.blocks = _stacked([factors.factor(*f, keep=False) for f in self.factors])

    def best(
        self,
        blocks: dict[Term, Block],
        freedom: dict[Term, float],
        fit: BlockRidge,
        weight: Array,
        tried: set[Term],
        caution: float,
    ) -> list[Term]:
        if not self.factors:
            return []
        parents = sorted((t for t in blocks if len(t) < 3), key=lambda t: -freedom[t])[:30]
        left, left_sizes, left_starts = _stacked([blocks[term] for term in parents])
        right, right_sizes, right_starts = self.blocks
        left = left * (weight * fit.residuals).astype(np.float32)[:, None]
        squared = (left.T @ right) ** 2 / np.maximum((left**2).T @ right**2, 1e-30)
        evidence = np.zeros((len(parents), len(self.factors)))
        for strength in (3, 10, 30, 300):
            prior = strength * np.outer(left_sizes, right_sizes) ** 2
            gain = (squared * prior / (1 + prior) - np.log1p(prior)) / 2
            gain = np.add.reduceat(np.add.reduceat(gain, left_starts), right_starts, axis=1)
            evidence = np.maximum(evidence, gain)
        # A main effect competes with fewer candidates than an interaction, so it needs less.
        rivals = np.array(
            [len(self.factors) * (len(parents) if term else 0.25) for term in parents]
        )
        evidence -= caution * np.log(np.maximum(rivals, 1))[:, None]
        chosen: dict[Term, None] = {}
        for flat in np.argsort(-evidence, axis=None, kind="stable"):
            row, column = divmod(int(flat), len(self.factors))
            if evidence[row, column] <= 0 or len(chosen) == _PER_ROUND:
                break
            term = tuple(sorted((*parents[row], self.factors[column])))
            if term not in tried and len({j for j, _ in term}) == len(term):
                chosen[term] = None
        return list(chosen)


def _stacked(blocks: list[Block]) -> tuple[Array, Array, Array]:
    """The leading columns of the blocks side by side, their amplitudes, and where each starts."""
    if not blocks:
        return np.empty(0), np.empty(0), np.empty(0)
    sizes = [amplitudes[:_SCREENED] for _, amplitudes in blocks]
    columns = np.hstack([block[:, :_SCREENED] for block, _ in blocks], dtype=np.float32)
    return columns, np.concatenate(sizes), np.cumsum([0] + [len(s) for s in sizes[:-1]])
