"""Folds that are balanced in their strata and keep clusters whole."""

import copy
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd

from sktmle._typing import Array, Folds, Table
from sktmle.inputs._vectors import check_count
from sktmle.learners.engine._fitting import seed_splitter

Split: TypeAlias = tuple[Array, Array]  # positions of the training and of the held-out rows


def stratified_splits(strata: Array, n_folds: int, groups: Array | None, seed: int) -> list[Split]:
    """Deal the shuffled clusters of each stratum out to the folds in turn.

    A cluster counts in its rarest stratum. scikit-learn's splitters refuse strata smaller than
    the number of folds, and StratifiedGroupKFold is slow with many clusters.
    """
    clusters = np.arange(len(strata)) if groups is None else pd.factorize(groups)[0]
    codes = pd.factorize(strata)[0]  # by order of appearance, so that labels cannot matter
    rarity = np.argsort(np.argsort(np.bincount(codes), kind="stable"))[codes]
    stratum = np.full(clusters.max() + 1, rarity.max())
    np.minimum.at(stratum, clusters, rarity)
    shuffled = np.argsort(np.random.default_rng(seed).random(len(stratum)))
    fold = np.empty(len(stratum), dtype=int)
    fold[shuffled[np.argsort(stratum[shuffled], kind="stable")]] = np.arange(len(fold)) % n_folds
    return splits_of(fold[clusters])


def splits_of(folds: Array) -> list[Split]:
    return [
        (np.flatnonzero(folds != k), np.flatnonzero(folds == k))
        for k in np.flatnonzero(np.bincount(folds))
    ]


def make_splits(
    cv: Folds, X: Table, y: Array, strata: Array, groups: Array | None, seed: int
) -> list[Split]:
    """The splits that ``cv`` stands for: a count, a splitter or a list."""
    if isinstance(cv, Integral):
        splits = stratified_splits(strata, check_count(cv, "cv", 2), groups, seed)
        if len(splits) < 2:
            raise ValueError("Cross-validation needs 2 rows or clusters, and there is 1 sample.")
        return splits
    if hasattr(cv, "get_n_splits"):
        cv = copy.deepcopy(cv)
        seed_splitter(cv, seed)
        cv = cv.split(X, y, groups)
    elif not isinstance(cv, list | tuple):
        raise ValueError(
            f"cv must be a count, a splitter or a list of (train, test) splits; got {cv!r}."
        )
    positions = np.arange(len(y))
    try:
        splits = [(positions[train], positions[test]) for train, test in cv]
    except IndexError as error:
        raise ValueError(f"cv has splits that do not fit these {len(y)} rows: {error}") from error
    units = positions if groups is None else groups
    if any(np.isin(units[test], units[train]).any() for train, test in splits):
        raise ValueError(
            "cv puts a row or a cluster on both sides of a split. With groups, pass a number "
            "of folds or a splitter such as GroupKFold."
        )
    return splits
