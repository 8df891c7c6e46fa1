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
from sktmle.report._checks import Check, chance_limit

_IMBALANCE = 0.1  # in standard deviations: the customary limit


def check_balance(sample: Sample, overlap: Overlap) -> Check:
    """Standardised mean differences between the arms, or between the rows seen and all rows."""
    (X, names, n_encoded), arms = _covariates(sample), overlap.arms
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
    least = chance_limit(sample, after, terms / spread[suspects], len(table))
    worst = gaps.iloc[suspects].loc[lambda gap: gap > least].nlargest(5)
    listing = ", ".join(f"{name} ({gap:.2f})" for name, gap in worst.items())
    worry = f"Weighting leaves covariates out of balance, in standard deviations: {listing}."
    return table, [worry] if len(worst) else []


def _covariates(sample: Sample) -> tuple[Array, list[str], int]:
    """The encoded columns, and one more for each category whose levels they do not all hold.

    That one is the excess of T = 1 among the other rows of a row's level. It owes nothing to the
    row's own T, so it differs between the arms only if the levels do. Also returns the names, and
    the number of encoded columns.
    """
    counted = np.flatnonzero(sample.weight)
    encoder = TableEncoder().fit(take(sample.X, counted))
    blocks, names = [encoder.transform(sample.X)], list(encoder.get_feature_names_out())
    blocks[0][sample.weight == 0] = 0
    excess = sample.weight * (
        sample.treatment - np.average(sample.treatment, weights=sample.weight)
    )
    for j, (name, column) in enumerate(zip(column_labels(sample.X), encoder.columns_, strict=True)):
        if (labels := labels_of(column)) and len(labels.levels) == MAX_LEVELS:
            codes = read_labels(get_column(sample.X, j))[0]
            others = np.bincount(codes, sample.weight)[codes] - sample.weight
            rate = (np.bincount(codes, excess)[codes] - excess) / (others + 1)
            blocks.append(rate[:, None].astype(np.float32))
            names.append(f"{name} (all levels)")
    return np.hstack(blocks), names, blocks[0].shape[1]
