"""The balance of the covariates between the arms, before and after weighting."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.checks._models import Check, by_labels, chance_limit
from sktmle.inputs import (
    MOST_INDICATORS,
    Design,
    TableEncoder,
    by_row,
    column_labels,
    get_column,
    labels_of,
    read_labels,
    summed,
    take,
)
from sktmle.nuisance import Overlap
from sktmle.partitions import Partitioned
from sktmle.targeting import Arm

IMBALANCE = 0.1  # in standard deviations: the customary limit
_NAMED = 5  # of the columns that are out of balance
_HELD_CELLS = 10_000_000  # 80 MB: of a Dask table, enough to learn its columns' kinds and levels


def check_balance(design: Design, overlap: Overlap) -> Check:
    """Standardised mean differences of each arm from the control, or of the rows seen from all."""
    encoder, control, checks = _fitted_encoder(design), design.levels.control, {}
    for level in design.levels.listed(design.arms):
        if level != control:
            arms = [
                overlap.arms[design.arms.index(k)] for k in (control, level) if k in design.arms
            ]
            checks[design.levels.labels[level]] = _balance(design, encoder, arms, level)
    return by_labels(checks)


def profile(design: Design, weights: Array) -> pd.DataFrame | None:
    """How far the population's means lie from those of all rows, in standard deviations."""
    if design.X is None or not np.ptp(weights):
        return None
    columns = _Columns(design, _fitted_encoder(design), {})
    means, variances = columns.moments([None, weights])
    spread = np.sqrt(variances[0])
    shift = (means[1] - means[0]) / np.where(spread > 1e-6, spread, np.inf)
    return pd.DataFrame({"shift": shift}, columns.names)


def _fitted_encoder(design: Design) -> TableEncoder:
    most = _HELD_CELLS // design.X.shape[1] if isinstance(design.X, Partitioned) else len(design)
    return TableEncoder().fit(take(design.X, design.counted_rows(most)))


@dataclass(frozen=True)
class _Columns:
    """The encoded columns of X and then some more, which are only ever held a block at a time."""

    design: Design
    encoder: TableEncoder
    more: dict[str, Array]

    @property
    def names(self) -> pd.Index:
        return pd.Index([*self.encoder.get_feature_names_out(), *self.more], name="covariate")

    def moments(self, factors: list[Array | None]) -> tuple[Array, Array]:
        """Factors by columns: the means and variances, under the sampling weights times each."""
        vectors = self.design.sample_weight, *factors, *self.more.values()
        sums = summed(self.design.X, partial(_sums, self.encoder, len(factors)), *vectors)
        means, squares = sums[1:] / sums[0]
        return means, np.maximum(squares - means**2, 0)

    def values(self, positions: Array) -> Iterator[Array]:
        """These columns in turn. A long table is read again for every few of them."""
        count = max(_HELD_CELLS // len(self.design), _NAMED)
        for start in range(0, len(positions), count):
            chosen = partial(_chosen, self.encoder, positions[start : start + count])
            yield from by_row(self.design.X, chosen, *self.more.values())


def _sums(
    encoder: TableEncoder, n_factors: int, X: Table, weight: Array | None, *vectors: Array
) -> Array:
    """The weighted sums of the powers 0, 1 and 2, by factor and column."""
    values = np.column_stack([encoder.transform(X), *vectors[n_factors:]]).astype(float)
    weight = np.ones(len(values)) if weight is None else weight
    weights = np.array([weight if f is None else weight * f for f in vectors[:n_factors]])
    counts = np.outer(weights.sum(axis=1), np.ones(values.shape[1]))
    return np.array([counts, weights @ values, weights @ values**2])


def _chosen(encoder: TableEncoder, positions: Array, X: Table, *more: Array) -> list[Array]:
    return list(np.column_stack([encoder.transform(X), *more]).T[positions])


def _balance(design: Design, encoder: TableEncoder, arms: list[Arm], level: int) -> Check:
    columns = _Columns(design, encoder, _level_rates(design, encoder, design.treatment == level))
    # Of a lone arm, the other side is all rows.
    everyone: list[Array | None] = [None] * (2 - len(arms))
    before = everyone + [arm.seen for arm in arms]
    after = everyone + [arm.seen * arm.inverse_weight for arm in arms]
    means, variances = columns.moments([None, *before, *after])
    within, overall = np.sqrt(variances[1:3].mean(axis=0)), np.sqrt(variances[0])
    spread = np.select([within > 1e-6, overall > 1e-6], [within, overall], np.inf)
    table = pd.DataFrame(
        {"before": (means[2] - means[1]) / spread, "after": (means[4] - means[3]) / spread},
        columns.names,
    )
    # Weights that balance a level exactly leave the other rows of a treated row less treated.
    n_encoded = len(table) - len(columns.more)
    table.iloc[n_encoded:] = table.iloc[n_encoded:].clip(lower=0)
    gaps, worst = table["after"].abs().to_numpy(), []
    weights = [design.weight] * len(everyone) + [arm.riesz_weight for arm in arms]
    suspects = np.argsort(-gaps, kind="stable")[: np.sum(gaps > IMBALANCE)]
    for j, values in zip(suspects, columns.values(suspects), strict=True):
        first, second = (
            w / w.sum() * (values - m) for w, m in zip(weights, means[3:, j], strict=True)
        )
        terms = (second - first)[:, None] / spread[j]
        if gaps[j] > chance_limit(design, weights, terms, len(table) * (len(design.levels) - 1))[0]:
            worst.append(f"{table.index[j]} ({gaps[j]:.2f})")
        if len(worst) == _NAMED:
            break
    listing = ", ".join(worst)
    worry = f"Weighting leaves covariates out of balance, in standard deviations: {listing}."
    return table, [worry] if worst else []


def _level_rates(design: Design, encoder: TableEncoder, in_arm: Array) -> dict[str, Array]:
    """A column for each category whose levels the encoded columns do not all hold.

    It is the excess of the arm among the other rows of a row's level. It owes nothing to the row's
    own T, so it differs between the arms only if the levels do.
    """
    excess, rates = design.weight * (in_arm - np.average(in_arm, weights=design.weight)), {}
    for j, (name, column) in enumerate(zip(column_labels(design.X), encoder.columns_, strict=True)):
        if (labels := labels_of(column)) and len(labels.levels) == MOST_INDICATORS:
            codes = read_labels(get_column(design.X, j), labels.is_tidied)[0]
            others = np.bincount(codes, design.weight)[codes] - design.weight
            rate = (np.bincount(codes, excess)[codes] - excess) / (others + 1)
            rates[f"{name} (all levels)"] = rate.astype(np.float32)
    return rates
