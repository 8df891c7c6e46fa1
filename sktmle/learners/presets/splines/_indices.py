"""Projection pursuit: a weighted sum of columns along which a fit's residuals bend or jump.

A score that assigns treatment is the usual case. Terms of one column at a time only approximate it.
"""

from copy import copy
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from sktmle._typing import Array
from sktmle.learners.presets.splines._bases import ColumnBasis
from sktmle.learners.presets.splines._cuts import CutGrid, with_squares
from sktmle.learners.presets.splines._products import cross_products, largest, times
from sktmle.learners.presets.splines._ridge import BlockRidge, Candidates
from sktmle.learners.presets.splines._terms import side_by_side

_TRIAL_ROWS = 6000  # on which starts are tried, so that their cost stops growing
# Limits on the search's time: columns paired, bins, starts, columns joining a step, and steps.
_N_PAIRED, _N_BINS, _N_STARTS, _N_ENTRANTS, _MAX_STEPS = 8, 8, 2, 10, 8
_PROMISING = 24  # a start's chi-squared on 7 degrees of freedom; chance gives it once in 900
_ENTRY = 5  # the squared z-score with which a column joins an index
_COST_OF_CUT, _COST_OF_COLUMN = 3.5, 2.0  # in log likelihood
# Times the root of the number of rows. With many rows some index always helps a little, and crowds
# out the plain terms that would have done as well.
_COST_OF_INDEX = 0.4
_BANDWIDTHS = 0.5, 0.3, 0.2, 0.15, 0.1  # over which a jump counts as a slope, step by step


class Index(NamedTuple):
    """The columns' weights, and the function of their sum that the residuals follow."""

    weights: Array
    merit: float
    basis: ColumnBasis
    cut: float
    variances: dict[int, float]  # of the curves (0) and the step (1), if each earns its place
    coefficients: Array

    def link(self, z: Array, bandwidth: float) -> Array:
        curves, blurred = _curves(z, self.basis), ndtr((z - self.cut) / bandwidth)
        return np.asarray(times(curves, self.coefficients[:-1]) + self.coefficients[-1] * blurred)


@dataclass(frozen=True)
class Pursuit:
    """``lines`` are the standardised columns, and ``residuals`` are weighted."""

    lines: Array
    design: Array
    fit: BlockRidge
    residuals: Array

    def starts(self) -> list[Array]:
        """The most promising directions.

        Those tried are parts of the fit's plane, and the residuals' principal Hessian directions
        (Li 1992).
        """
        rows = slice(None, None, 1 + len(self.lines) // _TRIAL_ROWS)
        lines, residuals = np.asfortranarray(self.lines[rows]), self.residuals[rows]
        count = lines.shape[1]
        fitted = self.fit.fitted[rows]
        gram = lines.T @ lines + len(lines) / 100 * np.eye(count)
        plane = np.linalg.solve(gram, times(lines.T, fitted - fitted.mean()))
        steepest, axes = np.argsort(-np.abs(plane), kind="stable"), np.eye(count)
        subsets = [
            *combinations(steepest[:_N_PAIRED], 2),
            *combinations(steepest[:6], 3),
            *(steepest[:size] for size in (4, 6, 10, 20, count) if size <= count),
        ]
        starts = [plane * axes[list(subset)].sum(axis=0) for subset in subsets]
        bounded = np.clip(lines, -2, 2)
        hessian = cross_products(bounded, bounded, residuals)
        for i, j in largest(np.abs(np.triu(hessian, 1)), 3):
            starts += [axes[i] + axes[j], axes[i] - axes[j]]
        starts += list(np.linalg.eigh(hessian)[1].T[[0, -1]])
        statistics = _unevenness(np.array(starts, lines.dtype) @ lines.T, residuals)
        best = np.argsort(-statistics, kind="stable")[:_N_STARTS]
        return [starts[k] for k in best if statistics[k] > _PROMISING]

    def refined(self, weights: Array) -> Index | None:
        """Alternate between the link and the weights, and keep the best that was seen."""
        best, misses = None, 0
        for step in range(_MAX_STEPS):
            if np.count_nonzero(weights) < 2 or not (scale := times(self.lines, weights).std()):
                break
            if (index := self._linked(weights / scale)) is None:
                break
            misses = 0 if best is None or index.merit > best.merit + 0.5 else misses + 1
            best = index if best is None or index.merit > best.merit else best
            if misses == 2 or (step >= 2 and best.merit < 0):
                break
            weights = self._turned(index, _BANDWIDTHS[min(step, len(_BANDWIDTHS) - 1)])
        return best

    def _linked(self, weights: Array) -> Index | None:
        z = times(self.lines, weights)
        basis = ColumnBasis.fit(z, curved=True)
        cuts = CutGrid.of(z, np.argsort(z)).best(with_squares(self.residuals[:, None]))
        if not basis.is_curved or not cuts:
            return None
        blocks = _link_blocks(z, basis, cut := cuts[0][1])
        candidates = Candidates(blocks, self.design, self.fit, self.residuals)
        total, variances = 0.0, {}
        for order in ((0, 1), (1, 0)):
            rest, gained, used = copy(candidates), 0.0, {}
            for k in order:
                log_factor, variance = rest.log_bayes_factor(k)
                if (gain := log_factor - _COST_OF_CUT * k) > 0:
                    gained, used[k] = gained + gain, variance
                    rest.admit(k, variance)
            if gained > total:
                total, variances = gained, used
        if not variances:
            return None
        merit = total - _COST_OF_INDEX * len(z) ** 0.5 - _COST_OF_COLUMN * np.count_nonzero(weights)
        return Index(weights, merit, basis, cut, variances, candidates.coefficients(variances))

    def _turned(self, index: Index, bandwidth: float) -> Array:
        """A Gauss-Newton step on the weights, with the largest held still and the rest selected."""
        z, pivot = times(self.lines, index.weights), np.abs(index.weights).argmax()
        above, below = (index.link(z + s * bandwidth / 2, bandwidth / 2) for s in (1, -1))
        slope = (above - below) / bandwidth
        blocks = _link_blocks(z, index.basis, index.cut)
        columns = self._movable(index, z, times(side_by_side(blocks), index.coefficients), slope)
        columns = columns[columns != pivot]
        slopes = list((self.lines.T[columns] * slope.astype(np.float32))[:, :, None])
        candidates = Candidates(blocks + slopes, self.design, self.fit, self.residuals)
        first = len(index.coefficients)
        # So that the solution is the weights themselves, which can be sparse, and not their change.
        candidates.score += candidates.information[:, first:] @ index.weights[columns]
        rest, variances = copy(candidates), dict(index.variances)
        for k, variance in variances.items():
            rest.admit(k, variance)
        for _ in columns:
            squared = rest.score[first:] ** 2 / (np.diag(rest.information)[first:] + 1)
            squared[[k - 2 for k in variances if k > 1]] = 0
            if squared.max() < _ENTRY:
                break
            variances[k := 2 + int(squared.argmax())] = 1.0
            rest.admit(k, 1.0)
        weights = np.zeros(len(index.weights))
        weights[columns] = candidates.coefficients(variances)[first:]
        weights[pivot] = index.weights[pivot]
        return weights

    def _movable(self, index: Index, z: Array, link: Array, slope: Array) -> Array:
        """The columns in the index, and the few others toward which it most wants to turn."""
        weight = self.fit.curvature
        link -= np.average(link, weights=weight) + z * (weight * z @ link) / (weight * z @ z)
        left = self.residuals / np.sqrt(self.fit.noise) - weight * link
        pull = np.abs(times(self.lines.T, left * (slope - slope.mean())))
        used = index.weights != 0
        return np.argsort(-np.where(used, np.inf, pull), kind="stable")[: used.sum() + _N_ENTRANTS]


def best_index(pursuits: list[Pursuit]) -> tuple[int, Index] | None:
    """An index that is worth its parameters, if there is one, after its pursuit's position."""
    starts = [pursuit.starts() for pursuit in pursuits]
    for rank in range(_N_STARTS):
        refined = [(k, pursuits[k].refined(s[rank])) for k, s in enumerate(starts) if s[rank:]]
        if worthy := [(k, index) for k, index in refined if index and index.merit > 0]:
            return max(worthy, key=lambda pair: pair[1].merit)
    return None


def _link_blocks(z: Array, basis: ColumnBasis, cut: float) -> list[Array]:
    return [_curves(z, basis), (z > cut).astype(np.float32)[:, None]]


def _curves(z: Array, basis: ColumnBasis) -> Array:
    return basis.curves(basis.line(z, np.float32))


def _unevenness(projections: Array, residuals: Array) -> Array:
    """For each row, the chi-squared of the residuals' sums in bins along it."""
    centred = projections - projections.mean(axis=1, keepdims=True)
    spread = np.sqrt(np.einsum("ij,ij->i", centred, centred) / len(residuals))[:, None]
    moments = np.column_stack([residuals, residuals**2]).astype(np.float32)
    edges = ndtri(np.arange(1, _N_BINS) / _N_BINS).tolist()
    below = [(centred < edge * spread).astype(np.float32) @ moments for edge in edges]
    total = np.broadcast_to(moments.sum(axis=0, dtype=float), below[0].shape)
    sums, squares = np.diff([*below, total], axis=0, prepend=0).T
    # The floor keeps out the rounding errors that are all there is in an empty bin.
    return np.asarray(np.sum(sums**2 / np.maximum(squares, 1e-4 * total[0, 1] + 1e-30), axis=1))
