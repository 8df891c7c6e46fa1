"""The lasso over all indicators 1[x ≥ a, z ≥ b, ...] on a grid, without a table of them.

Cumulative sums of the residuals give every indicator's gradient. Only those that could enter the
fit are built, a block of rows at a time, and scikit-learn's solver works on their Gram matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from sktmle._typing import Array
from sktmle.exceptions import ignoring
from sktmle.targeting import blocks, log_loss

_CHUNK_CELLS = 2_000_000  # of rows by indicators, held at a time
_N_ENTRANTS, _MAX_STEPS = 40, 30  # indicators that may join in a step, and steps for a penalty
_DAMPINGS = 4.0 ** np.arange(7)  # the last makes the least curvature the largest there can be
_SLACK = 1.02  # an indicator stays out unless its gradient exceeds the penalty by this factor


class Steps(NamedTuple):
    """A sum of indicators. A row of ``corners`` is each one's (column, least code) pairs."""

    corners: Array
    coefficients: Array
    intercept: float

    def indicators(self, codes: Array) -> Iterator[tuple[slice, Array]]:
        size = 1 + _CHUNK_CELLS // (1 + self.corners[..., 0].size)
        for rows in blocks(len(codes), size):
            inside = codes[rows][:, self.corners[..., 0]] >= self.corners[..., 1]
            yield rows, inside.all(axis=2).astype(float)

    def score(self, codes: Array) -> Array:
        parts = [block @ self.coefficients for _, block in self.indicators(codes)]
        return np.asarray(self.intercept + np.concatenate(parts))


@dataclass(frozen=True)
class IndicatorLasso:
    """``codes`` count the knots at or below each value, and ``weight`` sums to 1."""

    codes: Array
    y: Array
    weight: Array
    binary: bool
    degree: int
    n_knots: int
    max_terms: int

    def constant(self) -> Steps:
        mean = self.weight @ self.y
        intercept = logit(np.clip(mean, 1e-6, 1 - 1e-6)) if self.binary else mean
        return Steps(np.empty((0, self.degree, 2), dtype=int), np.empty(0), float(intercept))

    def largest_penalty(self) -> float:
        """The one at which the first indicator enters."""
        residuals = self.weight * (self.y - self.weight @ self.y)
        return float(self._steepest(residuals, 0.0)[0].max(initial=0))

    def solve(self, penalty: float, fit: Steps) -> Steps:
        """Proximal Newton steps from ``fit``, on a working set that grows as it must."""
        if not penalty:  # even the largest is 0, so no indicator improves on the constant
            return fit
        score, moved = fit.score(self.codes), np.inf
        for _ in range(_MAX_STEPS):
            mean = expit(score) if self.binary else score
            residuals = self.weight * (self.y - mean)
            entrants = self._steepest(residuals, _SLACK * penalty)[1]
            corners = np.r_[fit.corners, entrants[: self.max_terms - len(fit.corners)]]
            corners = corners[np.sort(np.unique(corners, axis=0, return_index=True)[1])]
            if not len(corners) or (len(corners) == len(fit.corners) and moved < 0.02):
                break
            start = np.r_[fit.coefficients, np.zeros(len(corners) - len(fit.corners))]
            curvature = self.weight * (np.maximum(mean * (1 - mean), 1e-4) if self.binary else 1)
            last, before = score, self._objective(fit, score, penalty)
            for damping in _DAMPINGS:  # a full step overshoots in a small group unlike the rest
                stiff = damping * curvature
                fit = self._step(
                    Steps(corners, start, 0.0), stiff, stiff * last + residuals, penalty
                )
                score = fit.score(self.codes)
                if not self.binary or self._objective(fit, score, penalty) < before + 1e-7:
                    break
            moved = damping * np.abs(score - last).max() * self.binary
        return fit

    def _objective(self, fit: Steps, score: Array, penalty: float) -> float:
        """The penalised log loss, for a 0/1 target."""
        return log_loss(score, self.y, self.weight) + penalty * np.abs(fit.coefficients).sum()

    def _step(self, start: Steps, curvature: Array, pull: Array, penalty: float) -> Steps:
        """The weighted lasso of pull / curvature on these indicators."""
        count, total = len(start.corners), curvature.sum()
        gram, moment, sums = np.zeros((count, count)), np.zeros(count), np.zeros(count)
        for rows, block in start.indicators(self.codes):
            gram += block.T @ (block * curvature[rows, None])
            moment, sums = moment + pull[rows] @ block, sums + curvature[rows] @ block
        # A trace of ridge makes the solution unique where indicators agree on every row.
        gram += 1e-6 * total * np.eye(count) - np.outer(sums, sums) / total
        root = cholesky(gram)
        target = solve_triangular(root, moment - sums * pull.sum() / total, trans="T")
        with ignoring(category=ConvergenceWarning):  # the next step goes on from here
            path = lasso_path(
                root,
                target,
                alphas=[penalty / count],
                coef_init=start.coefficients,
                precompute=False,
                tol=1e-5,
            )
        found = path[1][:, 0]
        used = np.abs(found) > 1e-9
        return Steps(start.corners[used], found[used], (pull.sum() - sums @ found) / total)

    def _steepest(self, residuals: Array, least: float) -> tuple[Array, Array]:
        """The largest gradients over ``least``, and their indicators."""
        sizes, corners = [np.empty(0)], [np.empty((0, self.degree, 2), dtype=int)]
        for order in range(1, self.degree + 1):
            # Each further column halves the knots, so that the grids stay small.
            tops = self.codes.max(axis=0).astype(int)
            strides = -(-np.maximum(tops, 1) // max(self.n_knots >> (order - 1), 1))
            coarse = (self.codes // strides.astype(self.codes.dtype)).T.copy()
            for columns in map(list, combinations(np.flatnonzero(tops), order)):
                shape = tops[columns] // strides[columns] + 1
                cells = np.ravel_multi_index(tuple(coarse[columns]), shape)
                sums = np.flip(np.bincount(cells, residuals, shape.prod()).reshape(shape))
                for axis in range(order):
                    sums = sums.cumsum(axis)
                # Rounding lets ties fall the same way whatever the order of the rows.
                gradient = np.abs(np.flip(sums)[(slice(1, None),) * order]).round(12)
                over = np.argwhere(gradient > least)
                best = over[np.argsort(-gradient[tuple(over.T)], kind="stable")[: _N_ENTRANTS // 8]]
                found = np.zeros((len(best), self.degree, 2), dtype=int)
                found[:, :order, 0], found[:, :order, 1] = columns, (best + 1) * strides[columns]
                sizes.append(gradient[tuple(best.T)])
                corners.append(found)
        best = np.argsort(-np.concatenate(sizes), kind="stable")[:_N_ENTRANTS]
        return np.concatenate(sizes)[best], np.concatenate(corners)[best]
