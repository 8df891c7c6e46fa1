"""Signs that X or the rows are not what the user thinks: leaked columns, and repeated rows."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.pipeline import Pipeline

from sktmle._typing import Array, Learner, Table, Vector
from sktmle.exceptions import DataWarning, MissingOutcomeWarning, warn
from sktmle.inputs import (
    Column,
    Outcome,
    TableEncoder,
    as_vector,
    by_row,
    column_labels,
    get_column,
    labels_of,
    read_labels,
    take,
)

_JUDGED_ROWS, _JUDGED_COLUMNS = 2000, 2000  # a rank correlation is then known within 0.03
# Rank correlations that make a near-copy. For T, that is one row in twenty changed.
_COPY_OF_T, _COPY_OF_Y = 0.9, 0.99
_SURE_COPY = 0.999  # a correlation that no baseline measurement reaches
_CLEAR = 4  # standard errors
_FEWEST_ROWS = 10  # off the commonest value, below which a match can be chance
_HASHED_COLUMNS = 32  # enough to tell rows apart, and quick on a wide table
_REPEATED_SHARE = 0.1  # of the rows; so many pairs make an error 5% too small


def warn_of_data(outcome: Outcome, groups: Vector, learners: dict[str, Learner]) -> None:
    if outcome.has_missing and learners.get("missingness_learner") is None:
        warn(
            f"Y is NaN in {outcome.missing.sum()} of {len(outcome)} rows, which are taken to be "
            "missing at random given X and T. Set missingness_learner (to 'default', say) to "
            "confirm this.",
            MissingOutcomeWarning,
        )
    # A Pipeline may leave out any column, so what X holds is then the user's own affair.
    if not any(isinstance(learner, Pipeline) for learner in learners.values()):
        for message in leaks(outcome, groups):
            warn(message, DataWarning)
    if message := repeated_rows(outcome):
        warn(message, DataWarning)


def leaks(outcome: Outcome, groups: Vector) -> list[str]:
    """Words for each column that copies T, Y or the user's ``groups``."""
    if (design := outcome.design).X.shape[1] > _JUDGED_COLUMNS:
        return []
    rows = np.flatnonzero(design.weight)
    if len(rows) > _JUDGED_ROWS:
        rows = np.random.default_rng(0).choice(rows, _JUDGED_ROWS, replace=False)
    try:
        encoder = TableEncoder().fit(table := take(design.X, rows))
        encoded = encoder.transform(table)
    except (TypeError, ValueError):  # a table that only the user's own learners can read
        return []
    names, seen = column_labels(design.X), outcome.observed[rows]
    sources = np.array([j for j, _ in encoder.sources()])
    treatment = design.treatment[rows]
    forms = (
        [treatment, *(1 * design.indicators[:, rows])] if len(design.levels) > 2 else [treatment]
    )
    copies_t = np.any([_copies(encoded, form, _COPY_OF_T) for form in forms], axis=0)
    copies_y = _copies(encoded[seen], outcome.y[rows][seen], _COPY_OF_Y, treatment[seen])
    messages = [
        f"Column {names[j]!r} of X is a copy or a near-copy of T, so the arms do not overlap and "
        "no effect can be told from it. Drop it."
        for j in np.unique(sources[copies_t])
    ] + [
        f"Column {names[j]!r} of X is a copy or a near-copy of Y. Unless it was measured before "
        "the treatment, it hides the effect: drop it."
        for j in np.unique(sources[copies_y])
    ]
    if design.groups is not None:
        labels = as_vector(groups, "groups", len(design)).to_numpy()[rows]
        messages += [
            f"Column {name!r} of X copies groups. Folds keep clusters whole, so the learners never "
            "see a held-out row's level, and cannot adjust for it. Add columns that describe the "
            "clusters; or, if T varies within them, leave out groups to adjust for the column."
            for j, name in enumerate(names)
            if _is_cluster_label(get_column(table, j), encoder.columns_[j], labels)
        ]
    return messages


def _copies(columns: Array, target: Array, least: float, treated: Array | None = None) -> Array:
    if (
        not len(target)
        or len(target) - np.unique(target, return_counts=True)[1].max() < _FEWEST_ROWS
    ):
        return np.zeros(columns.shape[1], dtype=bool)
    ranks = rankdata(np.column_stack([target, columns]), axis=0)
    ranks = ranks - ranks.mean(axis=0)
    ranks = ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-300)
    correlations = ranks[:, 0] @ ranks[:, 1:]
    is_copy = np.abs(correlations) > least
    if treated is not None and np.ptp(treated):
        # A baseline can be as close to Y as a copy is, but differs from it by the effect.
        rest = ranks[:, 1:] - np.outer(ranks[:, 0], correlations)
        shifts = np.abs((treated - treated.mean()) @ rest) / treated.std()
        is_baseline = shifts > _CLEAR * np.linalg.norm(rest, axis=0)
        is_copy &= ~is_baseline | (np.abs(correlations) > _SURE_COPY)
    return np.asarray(is_copy)


def _is_cluster_label(column: pd.Series, encoding: Column, groups: Array) -> bool:
    """A cluster's own amount, such as its size, is a fair covariate. Its label is not."""
    if column.dtype.kind in "iuf":
        return bool(np.array_equal(column.to_numpy(dtype=float, na_value=np.nan), groups))
    if labels_of(encoding) is None:
        return False
    by_level = pd.Series(pd.factorize(groups)[0]).groupby(read_labels(column)[0])
    return bool(
        ((by_level.transform("nunique") == 1) & (by_level.transform("size") > 1)).mean() > 0.5
    )


def repeated_rows(outcome: Outcome) -> str:
    """Words for rows that recur more regularly than independent draws can, or nothing.

    Let f(k) count the distinct rows that occur k times. However discrete the data, independent
    rows make k! f(k) log-convex, and copies make a spike in it.
    """
    design = outcome.design
    rows = np.flatnonzero(design.weight)
    n_distinct = 1 + np.sum(np.diff(np.sort(outcome.y[rows])) > 0)
    if design.groups is not None or n_distinct > (1 - _REPEATED_SHARE / 2) * len(rows):
        return ""
    cells = pd.util.hash_array(design.treatment) + by_row(design.X, _hashed_rows)[0]
    cells, values = cells[rows], pd.util.hash_array(pd.util.hash_array(outcome.y[rows]))
    counts = np.unique(cells + values, return_counts=True)[1]
    # A factorial design repeats X and T on purpose. Copies repeat Y too, more than chance does.
    shuffled = len(pd.unique(cells + np.random.default_rng(0).permutation(values)))
    n_designs = len(pd.unique(cells))
    if shuffled - len(counts) <= _CLEAR * np.sqrt(shuffled + len(counts) - 2 * n_designs):
        return ""
    f = np.r_[np.bincount(counts), 0].astype(float)
    k = np.arange(2, len(f) - 1)
    # The additions and the factor of 4 leave room for chance in small counts.
    is_spike = f[k] ** 2 > 4 * (k + 1) / k * (f[k - 1] + 3) * (f[k + 1] + 3)
    if (share := np.sum(is_spike * k * f[k]) / len(rows)) < _REPEATED_SHARE:
        return ""
    return (
        f"{share:.0%} of the rows seem to be copies of one another, as after a faulty join. The "
        "intervals take rows to be independent, and are too narrow. Drop the copies, or pass "
        "groups to say which rows belong together."
    )


def _hashed_rows(X: Table) -> list[Array]:
    """A number for each row, which depends on its values and not on the other rows."""
    hashes = np.zeros(X.shape[0], dtype=np.uint64)
    for j in np.unique(np.linspace(0, X.shape[1] - 1, _HASHED_COLUMNS).astype(int)):
        column = get_column(X, int(j))
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            own = pd.util.hash_array(column.to_numpy())
        else:
            codes, labels = read_labels(column)
            own = pd.util.hash_array(labels.to_numpy())[codes]
        hashes = pd.util.hash_array(hashes + own)
    return [hashes]
