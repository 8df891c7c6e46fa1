"""Confounding that is still in a column of X after the fit, whatever the learners made of it.

A doubly robust estimate is off by the mean product of two errors: that of the weights, and that of
the outcome model. Within a group of rows, the first shows as weight that the group has too much of,
and the second as its mean residual. Their product over all groups estimates the bias that adjusting
for the groups would remove.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

from sktmle._typing import Array
from sktmle.checks._groupings import Aspect, Groupings
from sktmle.checks._words import named, number
from sktmle.inference import Value
from sktmle.inputs import Design, column_labels, get_column, take
from sktmle.nuisance import Overlap

# These keep the check within a tenth of a default fit's time.
_CELLS, _ROWS, _MOST_COLUMNS, _MOST_ESTIMATES = 2_000_000, (5_000, 100_000), 2_000, 9
_LEAST_BIAS = 1.0  # standard errors, which take a 95% interval's coverage to 0.83
_LEAST_Z, _CHANCE = 2.5, 0.05  # beyond which a bias is no accident; the second is for all columns
_NAMED = 3  # columns


class Leftover(NamedTuple):
    z: float
    bias: float  # in standard errors
    position: int  # of the estimate
    column: str
    aspect: Aspect


@dataclass(frozen=True)
class RawColumns:
    """A design's X, sorted into groups once for all its outcomes."""

    design: Design

    @cached_property
    def rows(self) -> Array:
        return self.design.counted_rows(int(np.clip(_CELLS // self.design.X.shape[1], *_ROWS)))

    @cached_property
    def groupings(self) -> list[tuple[str, Groupings]]:
        X = self.design.X
        X = (
            X
            if len(self.rows) == len(self.design) and isinstance(X, pd.DataFrame)
            else take(X, self.rows)
        )
        found = [(name, Groupings.of(get_column(X, j))) for j, name in enumerate(column_labels(X))]
        return [(name, own) for name, own in found if own is not None]

    def messages(
        self, overlap: Overlap, values: Sequence[Value], stderr: Array, index: pd.Index
    ) -> list[str]:
        """Words for each column that still predicts the residuals of both T and Y."""
        design = self.design
        if design.X is None or not design.has_covariates or design.X.shape[1] > _MOST_COLUMNS:
            return []
        positions = np.unique(np.linspace(0, len(values) - 1, _MOST_ESTIMATES).round().astype(int))
        found = [
            leftover
            for k in positions
            if 0 < stderr[k] < np.inf and values[k].has_influence
            for leftover in self._leftovers(overlap, values[k], stderr[k], k)
        ]
        worst: dict[str, Leftover] = {}
        for leftover in sorted(found, key=lambda one: -abs(one.bias) * min(one.z, 5)):
            worst.setdefault(leftover.column, leftover)
        return [_message(one, values, stderr, index) for one in list(worst.values())[:_NAMED]]

    def _leftovers(
        self, overlap: Overlap, value: Value, stderr: float, position: int
    ) -> list[Leftover]:
        design, rows = self.design, self.rows
        excess, residual = _errors(design, overlap, value, rows)
        if not (n_arms := excess.shape[1]):
            return []
        residual *= len(design.weighted_rows) / len(rows) / stderr
        share = design.weight * overlap.target.tilt
        share = share[rows] / share.sum()
        own = np.sum(excess * residual, axis=1)  # a row is never paired with itself
        table = np.column_stack([excess, residual, own, share, share**2])
        least_z = max(_LEAST_Z, norm.isf(_CHANCE / max(len(self.groupings), 1)))
        found = []
        for name, groupings in self.groupings:
            totals = groupings.totals(table)
            of_excess, of_residual = totals[:, :n_arms], totals[:, n_arms:-3]
            others = totals[:, -2] - totals[:, -1] / np.maximum(totals[:, -2], 1e-300)
            scale = np.divide(1, others, np.zeros(len(others)), where=others > 1e-3 / len(design))
            pairs = np.sum(of_excess * of_residual, axis=1) - totals[:, -3]
            biases = groupings.by_grouping(pairs * scale)
            for k in np.flatnonzero(np.abs(biases) > _LEAST_BIAS):
                group = groupings.groups[k][groupings.values]
                # The jackknife: what each row, or each cluster, adds to the sum over pairs.
                parts = np.sum(excess * of_residual[group] + residual * of_excess[group], axis=1)
                parts = (parts - 2 * own) * scale[group]
                parts -= (pairs * scale / np.maximum(totals[:, -2], 1e-300))[group] * share
                parts -= biases[k] * share / share.sum()
                parts = parts if design.groups is None else np.bincount(design.groups[rows], parts)
                if (z := abs(biases[k]) / np.linalg.norm(parts)) > least_z:
                    found.append(Leftover(z, biases[k], position, name, groupings.aspects[k]))
        return found


def _errors(design: Design, overlap: Overlap, value: Value, rows: Array) -> tuple[Array, Array]:
    """Rows by arms: the weight beyond the row's share, and its residual's part in the value."""
    excess, residual = [], []
    for level, arm in zip(overlap.levels, overlap.arms, strict=True):
        term = value.terms.get(design.levels.labels[level])
        if term is None or term.residuals is None:
            continue
        weighted = term.residuals * np.sqrt(arm.riesz_weight)
        scale = (value.influence @ weighted) / (weighted @ weighted) / len(design)
        excess.append(arm.riesz_weight[rows] / arm.riesz_weight.sum() - arm.share[rows])
        residual.append(scale * weighted[rows])
    return np.reshape(excess, (-1, len(rows))).T, np.reshape(residual, (-1, len(rows))).T


def _message(leftover: Leftover, values: Sequence[Value], stderr: Array, index: pd.Index) -> str:
    k, size = leftover.position, abs(leftover.bias)
    amount = "" if values[k].log_scale else f"{number(float(f'{size * stderr[k]:.2g}'))}, or "
    return (
        f"Column {leftover.column!r} of X still predicts both T and Y after the fit, through "
        f"{leftover.aspect.words}. That may leave {named(index, k)} too "
        f"{'high' if leftover.bias > 0 else 'low'} by about {amount}{size:.1f} standard errors, "
        f"which the interval does not show. {leftover.aspect.remedy}, and see that the learners "
        "get it."
    )
