"""Parts of the rows: folds that keep clusters whole, and subsamples that keep rare rows."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sktmle._typing import Array, Folds, Table
from sktmle.inputs import LIMITS, check_count
from sktmle.learners.engine._fitting import seed_splitter

DEFAULT_FOLDS = 5  # for cv=None, as in scikit-learn

Split: TypeAlias = tuple[Array, Array]  # positions of the training and of the held-out rows
# The rows that a learner takes whole: fewer if another, in the same stack, takes every row.
WHOLE, WHOLE_BESIDE_TREES = 200_000, 40_000
_GROWTH = 0.4  # ten times the rows give 2.5 times the sample
_LEAST_SHARE = 0.25  # of the sample, which any arm's events or non-events may fill


@dataclass(frozen=True)
class FoldSplits(Sequence[Split]):
    """Each fold against the others, in a byte a row. Five lists of positions would take 40."""

    labels: Array  # of each row, from 0 with no gaps
    n_folds: int

    @classmethod
    def of(cls, labels: Array) -> "FoldSplits":
        n_folds = int(labels.max()) + 1
        return cls(labels.astype(np.min_scalar_type(n_folds)), n_folds)

    def __len__(self) -> int:
        return self.n_folds

    def __getitem__(self, position: Any) -> Any:
        is_held_out = self.labels == range(self.n_folds)[position]
        return np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)


def stratified_folds(strata: Array, n_folds: int, groups: Array | None, seed: int) -> FoldSplits:
    """Deal the shuffled clusters of each stratum out to the folds in turn.

    A cluster counts in its rarest stratum. scikit-learn's splitters refuse strata smaller than
    the number of folds, and StratifiedGroupKFold is slow with many clusters.
    """
    codes = pd.factorize(strata)[0]  # by order of appearance, so that labels cannot matter
    ranks = np.argsort(np.argsort(np.bincount(codes), kind="stable"))
    stratum = rarity = ranks.astype(np.min_scalar_type(len(ranks)))[codes]  # bytes sort quickly
    if groups is not None:
        clusters = pd.factorize(groups)[0]
        stratum = np.full(clusters.max() + 1, rarity.max())
        np.minimum.at(stratum, clusters, rarity)
    shuffled = np.argsort(np.random.default_rng(seed).random(len(stratum)))
    fold = np.empty(len(stratum), dtype=np.min_scalar_type(n_folds))
    fold[shuffled[np.argsort(stratum[shuffled], kind="stable")]] = np.arange(len(fold)) % n_folds
    return FoldSplits.of(fold if groups is None else fold[clusters])


def stratified_splits(strata: Array, n_folds: int, groups: Array | None, seed: int) -> list[Split]:
    return list(stratified_folds(strata, n_folds, groups, seed))


def make_splits(
    cv: Folds, X: Table, y: Array, strata: Array, groups: Array | None, seed: int
) -> list[Split]:
    """The splits that ``cv`` stands for: a count, a splitter or the splits themselves."""
    cv = DEFAULT_FOLDS if cv is None else cv
    if isinstance(cv, Integral):
        splits = stratified_splits(strata, check_count(cv, "cv", 2), groups, seed)
        if len(splits) < 2:
            raise ValueError("Cross-validation needs 2 rows or clusters, and there is 1 sample.")
        return splits
    if hasattr(cv, "get_n_splits"):
        cv = copy.deepcopy(cv)
        seed_splitter(cv, seed)
        cv = cv.split(X, y, groups)
    elif isinstance(cv, str) or not isinstance(cv, Iterable):
        raise ValueError(
            f"cv must be a count, a splitter or an iterable of (train, test) splits; got {cv!r}."
        )
    positions = np.arange(len(y))
    pairs = list(islice(cv, LIMITS["cv"] + 1))
    if not pairs:
        raise ValueError(
            "cv gave no splits. A generator serves only once, so to fit again or to repeat, pass "
            "a list or the splitter itself."
        )
    if len(pairs) > LIMITS["cv"]:
        raise ValueError(f"cv is limited to {LIMITS['cv']:,} splits, and gives more.")
    try:
        splits = [(positions[train], positions[test]) for train, test in pairs]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"cv has splits that do not fit these {len(y)} rows: {error}") from error
    units = positions if groups is None else groups
    if any(np.isin(units[test], units[train]).any() for train, test in splits):
        raise ValueError(
            "cv puts a row or a cluster on both sides of a split. With groups, pass a number "
            "of folds or a splitter such as GroupKFold."
        )
    return splits


def sample_size(n_rows: int, whole: int) -> int:
    """All rows up to ``whole``, and then a number that grows ever more slowly."""
    return min(n_rows, int(whole * (n_rows / whole) ** _GROWTH))


def thinned(
    y: Array, arms: Array | None, weight: Array | None, size: int, seed: int, n_classes: int = 0
) -> tuple[Array, Array | None]:
    """The positions of about ``size`` rows, or up to twice that, and their weights.

    If most rows have one value of y, any other is an event. Of three or more classes, each is.
    Weights restore the events' share in each arm. The arms' own shares need no restoring, as the
    arm is a column of the model.
    """
    if size >= len(y):
        return np.arange(len(y)), weight
    arms = np.zeros(len(y), dtype=int) if arms is None else arms.astype(int)
    events = y != np.quantile(y, 0.5, method="lower")
    cells = y.astype(int) if n_classes > 2 else 2 * arms + (events & (events.mean() < 0.5))
    least = _LEAST_SHARE * size * min(4 / (cells.max() + 1), 1)
    rates = np.clip(least / np.maximum(np.bincount(cells), 1), size / len(y), 1)
    rows = np.flatnonzero(np.random.default_rng(seed).random(len(y)) < rates[cells])
    inverse = pd.Series(1 / rates[cells[rows]])
    inverse = (inverse / inverse.groupby(arms[rows]).transform("max")).to_numpy()
    if weight is not None:
        return rows, weight[rows] * inverse
    return rows, inverse if inverse.min() < 1 else None
