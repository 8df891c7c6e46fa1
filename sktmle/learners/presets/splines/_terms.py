"""The terms of the spline learner: products of lines, curves and steps of single columns."""

from typing import NamedTuple, TypeAlias

import numpy as np

from sktmle._typing import Array
from sktmle.learners.presets.splines._bases import ColumnBasis

_ONE = np.ones(1)


class Factor(NamedTuple):
    column: int
    kind: str  # "line", "curves", "above", "below", or "sign" (1 above and -1 below)
    cut: float = 0.0

    @property
    def is_step(self) -> bool:
        return self.kind not in ("line", "curves")


Term: TypeAlias = tuple[Factor, ...]


class Block(NamedTuple):
    """A term's columns, and how large each one's coefficient is expected to be."""

    columns: Array
    amplitudes: Array

    @property
    def scaled(self) -> Array:
        return np.asfortranarray(self.columns * self.amplitudes)


class Terms:
    """Evaluates terms on one table."""

    def __init__(self, bases: dict[int, ColumnBasis], X: Array) -> None:
        self.bases, self.X = bases, np.asfortranarray(X)
        self._curves: dict[int, Array] = {}
        self._orders: dict[int, Array] = {}

    def order(self, column: int) -> Array:
        if column not in self._orders:
            self._orders[column] = np.argsort(self.X[:, column])
        return self._orders[column]

    def lines(self, columns: list[int]) -> Array:
        return np.array([self.bases[j].line(self.X[:, j]) for j in columns]).T

    def with_sums(self, columns: list[int], weights: Array) -> "Terms":
        """The table with one more column for each column of weights."""
        sums = (self.lines(columns) @ weights).astype(np.float32)
        return Terms(self.bases, np.hstack([self.X, sums]))

    def block(self, term: Term, most: int = 20) -> Block:
        n_curved = sum(factor.kind == "curves" for factor in term)
        width = min(20 if n_curved > 1 else 12 if len(term) == 1 else 7, most)
        blocks = [self._factor(factor) for factor in term]
        columns, amplitudes = blocks[0] if term else (np.ones((len(self.X), 1)), _ONE)
        for other in blocks[1:]:
            if len(other.amplitudes) == 1 or len(amplitudes) == 1:  # nothing to choose among
                columns = columns[:, :width] * other.columns[:, :width]
                amplitudes = amplitudes[:width] * other.amplitudes[:width]
                continue
            products = np.outer(amplitudes, other.amplitudes)
            largest = np.argsort(-products, axis=None, kind="stable")[:width]
            left, right = np.unravel_index(largest, products.shape)
            columns, amplitudes = columns[:, left] * other.columns[:, right], products[left, right]
        return Block(columns, amplitudes)

    def total(self, coefficients: dict[Term, Array]) -> Array:
        total = np.zeros(len(self.X))
        for term, values in coefficients.items():
            columns, amplitudes = self.block(term)
            total += columns @ (amplitudes * values)
        return total

    def _factor(self, factor: Factor) -> Block:
        basis, x = self.bases[factor.column], self.X[:, factor.column]
        if factor.kind == "curves":
            if factor.column not in self._curves:
                self._curves[factor.column] = np.asfortranarray(basis.curves(x))
            return Block(self._curves[factor.column], basis.amplitudes)
        if factor.kind == "line":
            return Block(basis.line(x)[:, None], _ONE)
        if factor.kind == "sign":
            return Block(np.where(x > factor.cut, 1.0, -1.0)[:, None], _ONE)
        return Block(1.0 * ((x > factor.cut) == (factor.kind == "above"))[:, None], _ONE)
