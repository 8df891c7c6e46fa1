"""The terms of the spline learner: products of lines, curves and steps of single columns."""

from copy import copy
from typing import NamedTuple, TypeAlias

import numpy as np

from sktmle._typing import Array
from sktmle.learners.presets.splines._bases import ColumnBasis

_ONE = np.ones(1)  # the amplitude of a term with a single column


class Factor(NamedTuple):
    column: int
    kind: str  # "line", "curves", "above", "below", or "sign" (1 above and -1 below)
    cut: float = 0.0

    @property
    def is_step(self) -> bool:
        return self.kind not in ("line", "curves")


Term: TypeAlias = tuple[Factor, ...]


class Block(NamedTuple):
    """A term's columns, and the expected size by which each has been multiplied."""

    columns: Array
    amplitudes: Array


class Terms:
    """Evaluates terms on one table, in one precision."""

    def __init__(self, bases: dict[int, ColumnBasis], X: Array, dtype: type = float) -> None:
        self.bases, self.X, self.dtype = bases, np.asfortranarray(X), dtype
        self._lines: dict[int, Array] = {}
        self._curves: dict[int, Array] = {}
        self._orders: dict[int, Array] = {}

    def order(self, column: int) -> Array:
        if column not in self._orders:
            self._orders[column] = _argsort(self.X[:, column])
        return self._orders[column]

    def line(self, column: int) -> Array:
        if column not in self._lines:
            self._lines[column] = self.bases[column].line(self.X[:, column], self.dtype)
        return self._lines[column]

    def lines(self, columns: list[int]) -> Array:
        return np.array([self.line(j) for j in columns]).T

    def with_sums(self, columns: list[int], weights: Array) -> "Terms":
        """The table with one more column for each column of weights."""
        wider, sums = copy(self), (self.lines(columns) @ weights).astype(np.float32)
        wider.X = side_by_side([self.X, sums])
        return wider

    def block(self, term: Term, most: int = 20) -> Block:
        if len(term) < 2:
            return self._factor(*term) if term else Block(self._column(np.ones(len(self.X))), _ONE)
        width = min(20 if sum(factor.kind == "curves" for factor in term) > 1 else 7, most)
        product = self._factor(term[0])
        for factor in term[1:]:
            product = _product(product, self._factor(factor), width)
        return product

    def total(self, coefficients: dict[Term, Array]) -> Array:
        total = np.zeros(len(self.X))
        for term, values in coefficients.items():
            total += np.dot(self.block(term).columns, values.astype(self.dtype))
        return total

    def _factor(self, factor: Factor) -> Block:
        j, kind, cut = factor
        if kind == "line":
            return Block(self.line(j)[:, None], _ONE)
        if kind == "curves":
            if j not in self._curves:
                self._curves[j] = self.bases[j].curves(self.line(j))
            return Block(self._curves[j], self.bases[j].amplitudes)
        step = self._column(self.X[:, j] <= cut if kind == "below" else self.X[:, j] > cut)
        return Block(2 * step - 1 if kind == "sign" else step, _ONE)

    def _column(self, values: Array) -> Array:
        return values.astype(self.dtype)[:, None]


def side_by_side(tables: list[Array]) -> Array:
    """As ``np.hstack``, but each column of the result is always contiguous."""
    shape = len(tables[0]), sum(table.shape[1] for table in tables)
    return np.concatenate(tables, 1, np.empty(shape, np.result_type(*tables), order="F"))


def _argsort(x: Array) -> Array:
    """Sorts values with their positions attached, as NumPy's argsort is slow with many ties."""
    if x.dtype != np.float32:
        return np.argsort(x)
    bits = x.view(np.int32)
    ranks = bits ^ ((bits >> 31) & (2**31 - 1))  # integers in the order of the floats
    return np.asarray(np.sort(ranks.astype(np.int64) << 32 | np.arange(len(x))) & (2**32 - 1))


def _product(left: Block, right: Block, width: int) -> Block:
    """The ``width`` largest products of a column of each."""
    if len(left.amplitudes) == 1 or len(right.amplitudes) == 1:  # nothing to choose among
        columns = left.columns[:, :width] * right.columns[:, :width]
        return Block(columns, left.amplitudes[:width] * right.amplitudes[:width])
    sizes = np.outer(left.amplitudes, right.amplitudes).ravel()
    largest = np.argsort(-sizes, kind="stable")[:width]
    columns = np.empty((len(left.columns), len(largest)), left.columns.dtype, order="F")
    for column, position in zip(columns.T, largest.tolist(), strict=True):
        i, j = divmod(position, len(right.amplitudes))
        np.multiply(left.columns[:, i], right.columns[:, j], out=column)
    return Block(columns, sizes[largest])
