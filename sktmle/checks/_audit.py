"""Signs that X or the rows are not what the user thinks: leaked columns, and repeated rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.pipeline import Pipeline

from sktmle._typing import Array, Learner, Table, Vector
from sktmle.checks._stand_ins import stand_in_message
from sktmle.exceptions import Attempts, DataWarning, MissingOutcomeWarning, warn
from sktmle.inputs import (
    Column,
    Design,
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


def warn_of_data(
    outcomes: Mapping[Hashable, Outcome],
    groups: Vector,
    learners: dict[str, Learner],
    attempts: Attempts,
) -> None:
    """The outcomes share one design."""
    design = next(iter(outcomes.values())).design
    # A Pipeline may leave out any column, so what X holds is then the user's own affair.
    is_selected = any(isinstance(learner, Pipeline) for learner in learners.values())
    sample = None if is_selected else _Sample.of(design)

    def warn_of_outcome(name: Hashable, outcome: Outcome) -> None:
        if outcome.has_missing and learners.get("missingness_learner") is None:
            warn(
                f"Y is NaN in {outcome.missing.sum()} of {len(outcome)} rows, which are taken to "
                "be missing at random given X and T. Set missingness_learner (to 'default', say) "
                "to confirm this. If Y is a time that some rows have not reached yet, that is "
                "censoring, and would bias this fit: use SurvivalEffect.",
                MissingOutcomeWarning,
            )
        columns = outcome.columns().items()
        copies = [text for pair in columns for text in sample.copies_of(*pair)] if sample else []
        for message in filter(None, [stand_in_message(outcome.observed_values), *copies]):
            warn(message, DataWarning)

    for message in sample.copies_of_t() if sample else ():
        warn(message, DataWarning)
    attempts.each(outcomes, warn_of_outcome)
    of_groups = sample.copies_of_groups(groups) if sample else []
    for message in filter(None, [*of_groups, repeated_rows(list(outcomes.values()))]):
        warn(message, DataWarning)


@dataclass(frozen=True)
class _Sample:
    """Some rows of X, in which to look for columns that copy T, Y or the user's ``groups``."""

    design: Design
    rows: Array
    table: Table
    encoder: TableEncoder
    encoded: Array

    @classmethod
    def of(cls, design: Design) -> "_Sample | None":
        if design.X.shape[1] > _JUDGED_COLUMNS:
            return None
        rows = np.flatnonzero(design.weight)
        if len(rows) > _JUDGED_ROWS:
            rows = np.random.default_rng(0).choice(rows, _JUDGED_ROWS, replace=False)
        try:
            encoder = TableEncoder().fit(table := take(design.X, rows))
            return cls(design, rows, table, encoder, encoder.transform(table))
        except (TypeError, ValueError):  # a table that only the user's own learners can read
            return None

    @cached_property
    def ranks(self) -> Array:
        return _unit_ranks(self.encoded)

    def _names(self, is_copy: Array) -> list[str]:
        sources, names = np.array([j for j, _ in self.encoder.sources()]), column_labels(self.table)
        return [names[j] for j in np.unique(sources[is_copy])]

    def copies_of_t(self) -> list[str]:
        design, forms = self.design, [self.design.treatment[self.rows]]
        forms += list(1 * design.indicators[:, self.rows]) if len(design.levels) > 2 else []
        called = "T" if design.uptake is None else "the instrument"
        is_copy = np.any([_copies(self.ranks, form, _COPY_OF_T) for form in forms], axis=0)
        return [
            f"Column {name!r} of X is a copy or a near-copy of {called}, so the arms do not "
            "overlap and no effect can be told from it. Drop it."
            for name in self._names(is_copy)
        ]

    def copies_of(self, called: str, outcome: Outcome) -> list[str]:
        if not (seen := outcome.observed[self.rows]).any():
            return []
        ranks, rows = self.ranks if seen.all() else _unit_ranks(self.encoded[seen]), self.rows[seen]
        is_copy = _copies(ranks, outcome.y[rows], _COPY_OF_Y, self.design.treatment[rows])
        return [
            f"Column {name!r} of X is a copy or a near-copy of {called}. Unless it was measured "
            "before the treatment, it hides the effect: drop it."
            for name in self._names(is_copy)
        ]

    def copies_of_groups(self, groups: Vector) -> list[str]:
        if self.design.groups is None:
            return []
        labels = as_vector(groups, "groups", len(self.design)).to_numpy()[self.rows]
        return [
            f"Column {name!r} of X copies groups. Folds keep clusters whole, so the learners never "
            "see a held-out row's level, and cannot adjust for it. Add columns that describe the "
            "clusters; or, if T varies within them, leave out groups to adjust for the column."
            for j, name in enumerate(column_labels(self.table))
            if _is_cluster_label(get_column(self.table, j), self.encoder.columns_[j], labels)
        ]


def _unit_ranks(columns: Array) -> Array:
    """Centred and of length 1, so that their products are rank correlations."""
    ranks = rankdata(columns, axis=0).astype(float)
    ranks -= ranks.mean(axis=0)
    return np.asarray(ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-300))


def _copies(ranks: Array, target: Array, least: float, treated: Array | None = None) -> Array:
    if len(target) - np.unique(target, return_counts=True)[1].max() < _FEWEST_ROWS:
        return np.zeros(ranks.shape[1], dtype=bool)
    correlations = (own := _unit_ranks(target)) @ ranks
    is_copy = np.abs(correlations) > least
    if treated is not None and np.ptp(treated):
        # A baseline can be as close to Y as a copy is, but differs from it by the effect.
        rest = ranks - np.outer(own, correlations)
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


def repeated_rows(outcomes: Sequence[Outcome]) -> str:
    """Words for rows that recur more regularly than independent draws can, or nothing.

    Let f(k) count the distinct rows that occur k times. However discrete the data, independent
    rows make k! f(k) log-convex, and copies make a spike in it.
    """
    if (design := outcomes[0].design).groups is not None:
        return ""
    rows, values = np.flatnonzero(design.weight), np.uint64(0)
    for outcome in outcomes:
        n_distinct = 1 + np.sum(np.diff(np.sort(outcome.y[rows])) > 0)
        if n_distinct > (1 - _REPEATED_SHARE / 2) * len(rows):
            return ""
    for outcome in outcomes:
        values = pd.util.hash_array(values + pd.util.hash_array(outcome.y[rows]))
    cells = (pd.util.hash_array(design.treatment) + by_row(design.X, _hashed_rows)[0])[rows]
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
