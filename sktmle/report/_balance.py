"""The balance of the covariates between the arms, before and after weighting."""

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.inputs._columns import MAX_LEVELS, labels_of
from sktmle.inputs._encoder import TableEncoder
from sktmle.inputs._reading import read_labels
from sktmle.inputs._sample import Sample
from sktmle.inputs._table import column_labels, get_column, take
from sktmle.nuisance._clipping import Overlap
from sktmle.report._checks import Check, by_labels, chance_limit
from sktmle.targeting._arm import Arm

_IMBALANCE = 0.1  # in standard deviations: the customary limit


def check_balance(sample: Sample, overlap: Overlap) -> Check:
    """Standardised mean differences of each arm from the control, or of the rows seen from all."""
    encoder, X = _encoded(sample)
    control, checks = sample.levels.control, {}
    for level in sample.arms:
        if level != control:
            arms = [
                overlap.arms[sample.arms.index(k)] for k in (control, level) if k in sample.arms
            ]
            checks[sample.levels.labels[level]] = _balance(sample, encoder, X, arms, level)
    return by_labels(checks)


def profile(sample: Sample, weights: Array) -> pd.DataFrame | None:
    """How far the population's means lie from those of all rows, in standard deviations."""
    if sample.X is None or not np.ptp(weights):
        return None
    encoder, X = _encoded(sample)
    centred = X - np.average(X, axis=0, weights=sample.weight)
    spread = np.sqrt(np.average(centred**2, axis=0, weights=sample.weight))
    shift = np.average(centred, axis=0, weights=sample.weight * weights)
    names = pd.Index(list(encoder.get_feature_names_out()), name="covariate")
    return pd.DataFrame({"shift": shift / np.where(spread > 1e-6, spread, np.inf)}, names)


def _encoded(sample: Sample) -> tuple[TableEncoder, Array]:
    encoder = TableEncoder().fit(take(sample.X, np.flatnonzero(sample.weight)))
    X = encoder.transform(sample.X)
    X[sample.weight == 0] = 0
    return encoder, X


def _balance(sample: Sample, encoder: TableEncoder, X: Array, arms: list[Arm], level: int) -> Check:
    rates, n_encoded = _level_rates(sample, encoder, sample.treatment == level), X.shape[1]
    X, names = np.column_stack([X, *rates.values()]), [*encoder.get_feature_names_out(), *rates]
    before = [arm.weight * arm.seen for arm in arms]
    after = [arm.leverage for arm in arms]
    if len(arms) == 1:
        before, after = [sample.weight, *before], [sample.weight, *after]

    def means(weights: list[Array], values: Array) -> Array:
        return np.array([weight @ values / weight.sum() for weight in weights])

    spread = np.sqrt(np.maximum(means(before, X**2) - means(before, X) ** 2, 0).mean(axis=0))
    spread = np.where(spread > 1e-6, spread, np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf))
    columns = {"before": before, "after": after}
    table = pd.DataFrame(
        {name: np.diff(means(weights, X), axis=0)[0] / spread for name, weights in columns.items()},
        index=pd.Index(names, name="covariate"),
    )
    # Weights that balance a level exactly leave the other rows of a treated row less treated.
    table.iloc[n_encoded:] = table.iloc[n_encoded:].clip(lower=0)
    gaps = table["after"].abs()
    suspects = np.flatnonzero(gaps > _IMBALANCE)
    if not len(suspects):
        return table, []
    values, (first, second) = X[:, suspects], (w[:, None] / w.sum() for w in after)
    terms = second * (values - second.T @ values) - first * (values - first.T @ values)
    least = chance_limit(
        sample, after, terms / spread[suspects], len(table) * (len(sample.levels) - 1)
    )
    worst = gaps.iloc[suspects].loc[lambda gap: gap > least].nlargest(5)
    listing = ", ".join(f"{name} ({gap:.2f})" for name, gap in worst.items())
    worry = f"Weighting leaves covariates out of balance, in standard deviations: {listing}."
    return table, [worry] if len(worst) else []


def _level_rates(sample: Sample, encoder: TableEncoder, in_arm: Array) -> dict[str, Array]:
    """A column for each category whose levels the encoded columns do not all hold.

    It is the excess of the arm among the other rows of a row's level. It owes nothing to the row's
    own T, so it differs between the arms only if the levels do.
    """
    excess, rates = sample.weight * (in_arm - np.average(in_arm, weights=sample.weight)), {}
    for j, (name, column) in enumerate(zip(column_labels(sample.X), encoder.columns_, strict=True)):
        if (labels := labels_of(column)) and len(labels.levels) == MAX_LEVELS:
            codes = read_labels(get_column(sample.X, j))[0]
            others = np.bincount(codes, sample.weight)[codes] - sample.weight
            rate = (np.bincount(codes, excess)[codes] - excess) / (others + 1)
            rates[f"{name} (all levels)"] = rate.astype(np.float32)
    return rates
