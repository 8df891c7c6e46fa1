"""The folds of a causal fit."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from sktmle._typing import Array, Folds
from sktmle.exceptions import SmallSampleWarning, warn
from sktmle.inputs import Design, Outcome, check_count
from sktmle.learners.engine import DEFAULT_FOLDS, FoldSplits, Split, make_splits, stratified_folds
from sktmle.partitions import Partitioned


def arm_sizes(outcome: Outcome) -> dict[str, int]:
    """Each arm's number of independent units with an outcome. Too few is an error."""
    design = outcome.design
    sizes = {design.arm_name(arm): design.count_units(outcome.seen(arm)) for arm in design.arms}
    if min(sizes.values()) < 2:
        raise ValueError(
            f"Each arm needs at least 2 {_unit(design)} with an outcome, and has {sizes} "
            f"(n_samples={len(outcome)})."
        )
    return sizes


def make_folds(outcome: Outcome, cv: Folds, seed: int) -> Sequence[Split]:
    """Splits that hold out each row once, balanced in arm, missingness and a binary outcome."""
    design, cv = outcome.design, DEFAULT_FOLDS if cv is None else cv
    strata = 3 * design.treatment + outcome.strata
    if isinstance(cv, Integral):
        return _dealt(outcome, strata, check_count(cv, "cv", 2), seed)
    # A splitter cannot read a Dask table, and most need only to count its rows.
    X = np.empty((len(outcome), 0)) if isinstance(design.X, Partitioned) else design.X
    splits = make_splits(cv, X, design.treatment, strata, design.groups, seed)
    held_out = np.concatenate([test for _, test in splits] + [np.empty(0, dtype=int)])
    if not np.all(np.bincount(held_out, minlength=len(outcome)) == 1):
        raise ValueError(
            "cv must hold out each row exactly once. For repeated splits, set n_repeats."
        )
    return splits


def _dealt(outcome: Outcome, strata: Array, n_folds: int, seed: int) -> FoldSplits:
    design, sizes = outcome.design, arm_sizes(outcome)
    if min(sizes.values()) < n_folds:
        warn(
            f"The arms have {sizes} {_unit(design)} with an outcome, so cv={n_folds} was lowered "
            f"to {min(sizes.values())} folds.",
            SmallSampleWarning,
        )
        n_folds = min(sizes.values())
    splits = stratified_folds(strata, n_folds, design.groups, seed)
    if all(np.ptp(splits.labels[outcome.seen(arm)]) for arm in design.arms):
        return splits
    # Dealt by outcome too, the few clusters of an arm can all land in one fold.
    rarer = min(design.arms, key=lambda arm: outcome.seen(arm).sum())
    units = np.arange(len(outcome)) if design.groups is None else design.groups
    return stratified_folds(
        np.isin(units, units[outcome.seen(rarer)]), n_folds, design.groups, seed
    )


def fold_labels(splits: Sequence[Split]) -> Array:
    if isinstance(splits, FoldSplits):
        return splits.labels.astype(int)
    labels = np.empty(sum(len(test) for _, test in splits), dtype=int)
    for fold, (_, test) in enumerate(splits):
        labels[test] = fold
    return labels


def resampled_splits(splits: Sequence[Split], rows: Array) -> list[Split]:
    """The splits of a sample of the rows, in which every copy of a row stays in that row's fold."""
    if isinstance(splits, FoldSplits):
        moved = list(FoldSplits.of(splits.labels[rows]))
    else:
        moved = [(_places(train, rows), _places(test, rows)) for train, test in splits]
    return [(train, test) for train, test in moved if len(test)]


def _places(side: Array, rows: Array) -> Array:
    return np.flatnonzero(np.isin(rows, side))


def _unit(design: Design) -> str:
    return "rows" if design.groups is None else "clusters"
