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
from sktmle.checks._audit import repeated_rows
from sktmle.checks._groupings import Aspect, Groupings
from sktmle.checks._words import named, number
from sktmle.inference import Value
from sktmle.inputs import Design, Outcome, column_labels, get_column, is_frame, take
from sktmle.nuisance import Overlap

# These keep the check within a tenth of a default fit's time.
_CELLS, _ROWS, _MOST_COLUMNS, _MOST_ESTIMATES = 2_000_000, (5_000, 50_000), 2_000, 9
_TEXT_CELLS = 20  # of numbers, which take as long to group as one of text
_LEAST_BIAS = 1.0  # standard errors, which take a 95% interval's coverage to 0.83
# A bias is no accident beyond this many of its own errors: under 1% of sound fits get so far, even
# with 200 rows and one model wrong. With many columns, their joint chance sets the limit instead.
_LEAST_Z, _CHANCE = 2.75, 0.05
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
        first = take(self.design.X, self.design.weighted_rows[:1])
        width = first.shape[1]
        if is_frame(first) or first.dtype.kind not in "biuf":
            width += _TEXT_CELLS * sum(
                get_column(first, j).dtype.kind in "OUS" for j in range(width)
            )
        return self.design.counted_rows(int(np.clip(_CELLS // width, *_ROWS)))

    @cached_property
    def groupings(self) -> list[tuple[str, Groupings]]:
        X = take(self.design.X, self.rows)
        found = [(name, Groupings.of(get_column(X, j))) for j, name in enumerate(column_labels(X))]
        return [(name, own) for name, own in found if own is not None]

    def messages(
        self,
        outcome: Outcome,
        overlap: Overlap,
        values: Sequence[Value],
        stderr: Array,
        index: pd.Index,
    ) -> list[str]:
        """Words for each column that still predicts the residuals of both T and Y."""
        design = self.design
        if design.X is None or not design.has_covariates or design.X.shape[1] > _MOST_COLUMNS:
            return []
        positions = np.unique(np.linspace(0, len(values) - 1, _MOST_ESTIMATES).round().astype(int))
        found = [
            leftover
            for k in map(int, positions)
            if 0 < stderr[k] < np.inf and values[k].has_influence
            for leftover in self._leftovers(overlap, values[k], float(stderr[k]), k)
        ]
        if found and repeated_rows([outcome]):  # copies agree in everything, and have their warning
            return []
        worst: dict[str, Leftover] = {}
        for leftover in sorted(found, key=lambda one: -abs(one.bias) * min(one.z, 5)):
            worst.setdefault(leftover.column, leftover)
        return [_message(one, values, stderr, index) for one in list(worst.values())[:_NAMED]]

    def _leftovers(
        self, overlap: Overlap, value: Value, stderr: float, position: int
    ) -> list[Leftover]:
        design, rows = self.design, self.rows
        excess, residual = _by_arm(design, overlap, value, rows)
        if not excess.size:
            return []
        residual *= len(design.weighted_rows) / len(rows) / stderr
        share = design.weight * overlap.target.tilt
        share = share[rows] / share.sum()
        errors = _Errors(
            excess, residual, share, None if design.groups is None else design.groups[rows]
        )
        least_z = max(_LEAST_Z, norm.isf(_CHANCE / max(len(self.groupings), 1)))
        found = []
        for name, groupings in self.groupings:
            for k in np.flatnonzero(np.abs(errors.rough_biases(groupings)) > _LEAST_BIAS):
                bias, error = errors.bias(groupings.groups[k][groupings.values])
                if abs(bias) > max(_LEAST_BIAS, least_z * error):
                    z = abs(bias) / error if error else np.inf
                    found.append(Leftover(z, bias, position, name, groupings.aspects[k]))
        return found


@dataclass(frozen=True)
class _Errors:
    """The sampled rows' errors. A row is never paired with itself, nor with its own cluster."""

    excess: Array  # rows by arms: the weight beyond the row's share
    residual: Array  # rows by arms: the weighted residual's part in the estimate
    share: Array  # of the population, given X
    clusters: Array | None

    @cached_property
    def _table(self) -> Array:
        own = np.sum(self.excess * self.residual, axis=1)
        return np.column_stack([self.excess, self.residual, own, self.share, self.share**2])

    def rough_biases(self, groupings: Groupings) -> Array:
        """For all of a column's groupings at once, with no regard to clusters."""
        totals = groupings.totals(self._table)
        (excess, residual), (own, share, squares) = np.hsplit(totals[:, :-3], 2), totals.T[-3:]
        others = share - squares / np.maximum(share, 1e-300)
        return groupings.by_grouping(self._over(np.sum(excess * residual, axis=1) - own, others))

    def bias(self, group: Array) -> tuple[float, float]:
        """From each row's group. Its standard error is the jackknife's, which errs high."""
        table = own = np.vstack([self.excess.T, self.residual.T, self.share])
        if self.clusters is not None:
            pairs = group.astype(np.int64) * (self.clusters.max() + 1) + self.clusters
            own = _group_totals(table, pd.factorize(pairs)[0])
        others = _group_totals(table, group) - own
        excess, residual = np.hsplit(self._over(others[:-1], others[-1]).T, 2)
        terms = np.sum(self.excess * residual, axis=1)
        means = self._over(np.bincount(group, terms), np.bincount(group, self.share))
        parts = terms + np.sum(self.residual * excess, axis=1)
        parts -= self.share * (means[group] + terms.sum() / self.share.sum())
        parts = parts if self.clusters is None else np.bincount(self.clusters, parts)
        return float(terms.sum()), float(np.linalg.norm(parts))

    def _over(self, totals: Array, shares: Array) -> Array:
        """Zero for a group that holds next to none of the population."""
        return np.asarray(totals / np.where(shares > self.share.mean() / 1000, shares, np.inf))


def _group_totals(table: Array, group: Array) -> Array:
    """The table is quantities by rows. Each entry becomes the total over its row's group."""
    group = group.astype(np.intp)  # NumPy would otherwise convert it for each quantity
    return np.array([np.bincount(group, quantity)[group] for quantity in table])


def _by_arm(design: Design, overlap: Overlap, value: Value, rows: Array) -> tuple[Array, Array]:
    """The excess weights and the residuals, of the arms on which the value rests."""
    excess, residual = [], []
    for level, arm in zip(overlap.levels, overlap.arms, strict=True):
        term = value.terms.get(design.levels.labels[level])
        if term is None or term.residuals is None:
            continue
        weighted = term.residuals * np.sqrt(arm.riesz_weight)
        scale = (value.influence @ weighted) / (weighted @ weighted) / len(design)
        excess.append(arm.riesz_weight[rows] / arm.riesz_weight.sum() - arm.share[rows])
        # An error that all rows share does no harm, as the excess weights sum to zero.
        shared = arm.riesz_weight[rows] * (weighted.sum() / arm.riesz_weight.sum())
        residual.append(scale * (weighted[rows] - shared))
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
